"""Timing aoadmm to a peer's accuracy."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import aoadmm
from benchmarks import problems
from benchmarks.harness import Row, median, race
from benchmarks.peers import Peer

WITHIN = 1.001
# Below this many entries a fit takes milliseconds, so both sides run each seed several times.
SMALL, REPEATS = 10**5, 7


def time_to_reach(
    tensor: Any,
    rank: int,
    goal: float,
    recompute: Callable[[aoadmm.Factorization], float],
    watched: str = "errors",
    **options: Any,
) -> tuple[float, aoadmm.Factorization]:
    """Return the seconds until a fit reaches ``goal``, set-up included, and its model.

    A callback stops the fit when the report's ``watched`` list says so. The time is infinite
    unless ``recompute``, which must not use the report, confirms it from the returned factors.
    """

    def reached(model: aoadmm.Factorization) -> bool:
        return bool(getattr(model.report, watched)[-1] <= goal)

    start = time.perf_counter()
    model = aoadmm.factorize(tensor, rank, callback=reached, **options)
    seconds = time.perf_counter() - start
    return (seconds if recompute(model) <= goal else math.inf), model


def against(
    peer: Peer, case: str, tensor: np.ndarray, rank: int, at_least: float, seeds: Sequence[int]
) -> Row:
    """Race a non-negative fit to within 0.1% of the peer's final error, from each of its starts.

    Both clocks stop at that goal. The row is that of the start against which aoadmm does worst.
    """
    rows, curves = [], {}
    seeds = list(seeds) * (REPEATS if tensor.size < SMALL else 1)
    recompute = functools.partial(_error, tensor)
    for start in peer.starts:
        runs = seeds if start == "random" else [seed for seed in seeds if seed == seeds[0]]
        courses = [peer.fit(tensor, rank, start, seed) for seed in runs]
        goals = [WITHIN * course.errors[-1] for course in courses]
        theirs = median(c.time_to(goal) for c, goal in zip(courses, goals, strict=True))
        fits = [
            time_to_reach(tensor, rank, goal, recompute, constraints="non_negative", random_state=s)
            for s, goal in zip(seeds, itertools.cycle(goals))
        ]
        note = (
            f"its final error {median(c.errors[-1] for c in courses):.5g} "
            f"after {median(c.seconds[-1] for c in courses):.3g} s"
        )
        ours = median(seconds for seconds, _ in fits)
        rows.append(race(case, ours, f"{peer.name}, {start} start", theirs, at_least, note))
        curves[rows[-1].peer] = courses[0].seconds, courses[0].errors
    report = aoadmm.factorize(
        tensor, rank, constraints="non_negative", random_state=0, max_time=rows[-1].theirs
    ).report
    worst, *rest = sorted(rows, key=lambda row: row.ratio)
    worst.note += "".join(f"; {row.ratio:.3g}× against {row.peer}, {row.note}" for row in rest)
    worst.curves = {"aoadmm": (report.times, report.errors), **curves}
    return worst


def _error(tensor: np.ndarray, model: aoadmm.Factorization) -> float:
    return problems.error(tensor, model.factors)
