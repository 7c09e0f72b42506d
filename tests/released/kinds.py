"""The calls whose results 1cd37c4 stored, for each of its four kinds of model.

The stored files belong to these very calls, so a case may be added but never changed.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import aoadmm
from aoadmm import Block, losses, prox
from tests.released.cases import (
    DATA,
    MATRIX,
    RANK,
    SEEN,
    SHAPE,
    START,
    estimators,
    factors_of,
    labelled,
    uniform,
)

__all__ = ["MATRIX", "RANK", "SHAPE", "uniform"]

SIDE = factors_of(SHAPE, RANK)[0] @ uniform(20, RANK, 5) * (0.9 + 0.2 * uniform(21, SHAPE[0], 5))
SLICES = [x[: SHAPE[1] - i % 3] for i, x in enumerate(DATA)]
SHARED_MASK = ~np.eye(*SHAPE[1:], dtype=bool)
HUGE = np.float32(1e9)


@dataclass(frozen=True)
class Call:
    function: str
    data: object
    options: dict = field(default_factory=dict)

    def __call__(self, **changes):
        options = {"constraints": "non_negative", "random_state": 0} | self.options | changes
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return getattr(aoadmm, self.function)(self.data, RANK, **options)

    def objective(self, model):
        return model.report.objective[-1]


def cp(data=DATA, **options):
    return Call("factorize", data, options)


def tucker(data=DATA, **options):
    return Call("factorize_tucker", data, options)


def parafac2(data=SLICES, **options):
    return Call("factorize_parafac2", data, options)


def blocks(cube=DATA, side=SIDE, mask=None, **terms):
    return {
        "cube": Block(cube, ("sample", "nm", "day"), mask=mask),
        "side": Block(side, ("sample", "gene"), **terms),
    }


def coupled(data=None, **options):
    return Call("factorize_coupled", data or blocks(), options)


def single(values):
    return values.astype("float32") * HUGE


KINDS = {"cp": cp, "coupled": coupled, "parafac2": parafac2, "tucker": tucker}
TABLE = pd.DataFrame(SIDE, list("abcdéfghi")).iloc[:1:-1]
PREPARED = aoadmm.prepare(labelled(DATA), scale="day")
CALLS = {name: make() for name, make in KINDS.items()} | {
    "cp_labelled": cp(labelled(DATA)),
    "cp_prepared": cp(PREPARED),
    "cp_masked": cp(mask=SHARED_MASK),
    "cp_fixed": cp(init=(None, START), fixed_modes=[1]),
    "cp_huge": cp(single(DATA), loss=losses.Huber(1e8)),
    "tucker_plain": tucker(constraints=None),
    "tucker_labelled": tucker(labelled(DATA)),
    "tucker_prepared": tucker(PREPARED),
    "tucker_masked": tucker(mask=SHARED_MASK),
    "tucker_kl": tucker(loss="kl"),
    "tucker_fixed": tucker(init=(None, [None, START[1], None]), fixed_modes=[1]),
    "tucker_huge": tucker(single(DATA)),
    "parafac2_plain": parafac2(constraints={0: "non_negative"}),
    "parafac2_labelled": parafac2(labelled(DATA)),
    "parafac2_prepared": parafac2(PREPARED),
    "parafac2_masked": parafac2(DATA, mask=SEEN),
    "parafac2_fixed": parafac2(init=(None, None, START[2]), fixed_modes=[2]),
    "parafac2_huge": parafac2(list(map(single, SLICES))),
    "coupled_labelled": coupled(blocks(labelled(DATA), TABLE)),
    "coupled_prepared": coupled(blocks(PREPARED)),
    "coupled_masked": coupled(blocks(mask=SHARED_MASK)),
    "coupled_kl": coupled(blocks(loss="kl", weight=0.5, components=[0])),
    "coupled_fixed": coupled(init={"nm": START[1]}, fixed_modes=["nm"]),
    "coupled_huge": coupled(blocks(single(DATA), single(SIDE))),
    "coupled_one_block": coupled({"cube": blocks()["cube"]}),
    "coupled_one_huge_block": coupled({"cube": blocks(single(DATA))["cube"]}),
    "coupled_symmetric": coupled({"links": Block(SIDE @ SIDE.T, ("node", "node"))}),
    "coupled_ridge": coupled(constraints=prox.Ridge(0.01)),
}
CHECKPOINTS = (
    {name: call for name, call in CALLS.items() if not name.endswith(("plain", "prepared"))}
    | {"parafac2_plain": CALLS["parafac2_plain"]}
    | {f"{name}_second_start": make(n_init=3) for name, make in KINDS.items()}
    | {f"finished_{name}": make() for name, make in KINDS.items()}
)


def saved_models():
    found = {name: call() for name, call in CALLS.items()}
    scalable = ("cp", "coupled", "parafac2")
    return found | {f"{name}_normalized": found[name].normalized() for name in scalable}


def pickled_objects(folder):
    found = {f"model_{name}": model for name, model in saved_models().items()}
    found["block"], found["dataset"] = Block(SIDE, ("sample", "gene"), weight=2.0), PREPARED
    found["match"] = aoadmm.compare(found["model_cp"], found["model_cp_masked"])
    for name in ("cp", "coupled", "parafac2"):
        data, options = CALLS[name].data, {"n_init": 2, "random_state": 0, "verbose": False}
        found[f"validation_{name}"] = aoadmm.validate(found[f"model_{name}"], data, random_state=0)
        found[f"selection_{name}"] = aoadmm.select_rank(data, [1, 2], **options)
    found["drop_in_cp"] = aoadmm.CP(RANK, random_state=0).fit(DATA)
    found["drop_in_tucker"] = aoadmm.Tucker([RANK] * 3, random_state=0).fit(DATA)
    found["drop_in_parafac2"] = aoadmm.Parafac2(RANK, random_state=0).fit(SLICES)
    return found | {f"fitted_{name}": one.fit(data) for name, (one, data) in estimators().items()}
