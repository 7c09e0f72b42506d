"""Timing aoadmm to a peer's accuracy."""

import math
import time
from collections.abc import Callable
from typing import Any

import aoadmm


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
