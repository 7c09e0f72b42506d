"""Changing one import: each function at its defaults, against tensorly's at its own.

Both clocks stop when the call returns. A side misses if its error is 0.2% above the other's.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorly.decomposition

import aoadmm.decomposition
from benchmarks import problems
from benchmarks.calls import drop_in, error
from benchmarks.harness import Call, Options, Row
from benchmarks.race import whole_calls

CALLS: dict[str, dict[str, Any]] = {
    "parafac": {},
    "non_negative_parafac": {},
    "non_negative_parafac_hals": {},
    "constrained_parafac": {"non_negative": True},
}


def _row(
    case: str, name: str, tensors: Sequence[np.ndarray], options: Options, **given: Any
) -> Row:
    def call(module: Any, tensor: np.ndarray, seed: int) -> Any:
        return getattr(module, name)(tensor, random_state=seed, **CALLS[name], **given)

    ours, theirs = (
        functools.partial(call, module) for module in (aoadmm.decomposition, tensorly.decomposition)
    )
    return whole_calls(case, tensors, ours, (f"tensorly {name}", theirs), error, options)


def run(options: Options) -> Iterator[Row]:
    seeds, pines = options.seeds, problems.indian_pines()
    pines, rank = (pines[:40, :40, :50].copy(), 5) if options.quick else (pines, 30)
    data = {
        "uniform 9×8×7": ([np.random.default_rng(seed).random((9, 8, 7)) for seed in seeds], 3),
        "planted 9×8×7": ([problems.planted((9, 8, 7), 3, seed) for seed in seeds], 3),
        "Indian Pines": ([pines] * len(seeds), rank),
    }
    for (title, (tensors, rank)), name in itertools.product(data.items(), CALLS):
        for init in ("svd", "random"):
            if options.wants(case := f"{name}, {title}, rank {rank}, {init} start"):
                yield _row(case, name, tensors, options, rank=rank, init=init)


def calls(options: Options) -> Iterator[Call]:
    data = {"planted 9×8×7": (functools.partial(problems.planted, (9, 8, 7), 3), 3)}
    if not options.quick:
        data["uniform 9×8×7"] = lambda: np.random.default_rng(0).random((9, 8, 7)), 3
        data["Indian Pines"] = problems.indian_pines, 30
    for title, (load, rank) in data.items():
        for name, settings in CALLS.items():
            yield drop_in(f"{name}, {title}, rank {rank}", load, name, rank, **settings)
