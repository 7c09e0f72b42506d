"""What a checkpoint holds of a call in progress, under names of the format's own.

In format 2 the header has ``objectives`` (the last one of each finished start), ``best`` (the best
finished start, or null) and ``running`` (a list of starts). A start has the keys of `_FACTS`, its
``stage`` by name, and ``arrays``, which lists the archive's entries under each key of `_ARRAYS`.
Each entry has a first axis of length 1. A key that is absent or empty is begun afresh.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.backend.stacks import leaves, map_nests
from aoadmm.solver.driver import Run
from aoadmm.solver.fit import Fit
from aoadmm.solver.loop import End, init

_ARRAYS = {
    "factors": "iterate.blocks",
    "extrapolated": "iterate.point",
    "admm": "iterate.duals",
    "form": "iterate.memory",
    "model": "best.blocks",
    "model_admm": "best.duals",
    "model_objective": "best.objective",
    "model_squares": "best.squares",
    "model_violation": "best.violation",
    "last_objective": "latest",
    "rises": "rises",
    "momentum": "momentum",
    "rho_multiple": "rho_multiplier",
    "damping": "damping",
    "tracked_loss": "point_loss",
    "measured_loss": "measured_loss",
    "stopping": "rule_state",
}
"""Where each key's arrays are in the loop's state."""
_FACTS = {
    "start": "number",
    "objectives": "objective",
    "squared_residuals": "squares",
    "seconds": "times",
    "sweeps": "sweeps",
    "sweeps_in_stage": "age",
    "settled_at": "settled",
    "violation": "violation",
    "search_votes": "votes",
    "end": "end",
}
"""The same for the numbers of a `Run`."""


@dataclass
class Ledger:
    """Where a call with several starts stands."""

    objectives: list[float] = field(default_factory=list)
    """The last objective of each finished start."""
    best: Run | None = None
    running: list[Run] = field(default_factory=list)


def _at(state: Any, path: str) -> Any:
    return functools.reduce(getattr, path.split("."), state)


def _with(state: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return state._replace(**{name: _with(getattr(state, name), rest, value) if rest else value})


def encoded(fit: Fit, ledger: Ledger, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the ledger's part of the header, and put its arrays in ``arrays``."""

    def record(run: Run) -> dict[str, Any]:
        names: dict[str, list[str]] = {key: [] for key in _ARRAYS}
        for key, path in _ARRAYS.items():
            for number, leaf in enumerate(leaves(_at(run.batch, path))):
                names[key].append(f"start_{run.number}_{key}_{number}")
                arrays[names[key][-1]] = to_numpy(leaf)[run.place, None]
        facts = {key: getattr(run, name) for key, name in _FACTS.items()}
        return facts | {"stage": fit.stages[run.stage].name, "arrays": names}

    running = [record(run) for run in ledger.running]
    best = record(ledger.best) if ledger.best else None
    return {"objectives": ledger.objectives, "best": best, "running": running}


def _run(fit: Fit, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Run:
    names, like = [stage.name for stage in fit.stages], fit.loop.form.model.like
    stage = names.index(record["stage"] if record["stage"] in names else names[-1])
    stored = {key: [arrays[name] for name in listed] for key, listed in record["arrays"].items()}
    state = init(fit.stages[stage].loop, tuple(asarray(x, like) for x in stored["model"]))
    for key, path in _ARRAYS.items():
        fresh, found = _at(state, path), stored.get(key)
        if found and [x.shape for x in found] == [tuple(x.shape) for x in leaves(fresh)]:
            state = _with(state, path, map_nests(functools.partial(_next, iter(found)), fresh))
    state = state._replace(sweeps=state.sweeps + record["sweeps"], end=state.end + record["end"])
    run = Run(state, stage=stage, **{name: record[key] for key, name in _FACTS.items()})
    run.end, run.votes = End(run.end), (run.votes[0], run.votes[1])
    run.earlier_seconds = run.times[-1] if run.times else 0.0
    return run


def _next(stored: Any, like: Array) -> Array:
    return asarray(next(stored), like)


def decoded(fit: Fit, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Ledger:
    best = header["best"] and _run(fit, header["best"], arrays)
    return Ledger(header["objectives"], best, [_run(fit, run, arrays) for run in header["running"]])
