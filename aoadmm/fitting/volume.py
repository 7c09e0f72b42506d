"""The numbers that `MinVolume` takes from the data's noise."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from aoadmm.backend.arrays import full, to_numpy
from aoadmm.prox import MinVolume
from aoadmm.prox._user import as_constraint
from aoadmm.solver.driver import Limits
from aoadmm.solver.plan import Mode

# The default strength, in variances of the noise for each sample. More pulls the columns inwards.
STRENGTH = 3.0
# Data counts as having at least this relative noise. With less, the volume would shrink too slowly.
LEAST_NOISE = 1e-3
# How far the plain model is fitted.
SWEEPS, TOL = 100, 1e-4


def noise_of(plain: Any) -> tuple[float, float]:
    """Return an entry's variance, in the loss's units and the data's, from a free `Setup`'s fit."""
    problem, fit = plain.problem, plain.fit(Limits(SWEEPS, TOL, None, time.perf_counter()), 0)
    fit.complete(runs := fit.begin([0]))
    fit.finish(runs)
    count, unknowns = problem.summary.count, sum(map(math.prod, problem.shapes))
    freedom = max(count - unknowns, count / 10)
    share = runs[0].squares[-1] / (problem.summary.squares or 1)
    boost = max(1, LEAST_NOISE**2 / max(share, 1e-300)) / freedom
    squares = sum(own.weight * own.data.summary.squares for own in plain.observed.arrays.values())
    variance = max(share, LEAST_NOISE**2) * (squares or 1) / freedom
    if problem.loss.is_least_squares:
        return variance * problem.summary.weight / count, variance
    return 2 * abs(runs[0].objective[-1]) * problem.unit * boost or variance, variance


def is_open(term: Any) -> bool:
    return isinstance(term, MinVolume) and None in (term.strength, term.delta)


def with_volumes(
    terms: Sequence[list[Any]],
    shapes: Sequence[tuple[int, int]],
    observed: Any,
    mode_of: Callable[[int, list[Any]], Mode],
    plain: Callable[[], Any],
) -> list[list[Any]]:
    """Fill in each block's terms. ``mode_of`` combines one's, and ``plain`` sets up a free fit."""
    listed = [[as_constraint(x) if isinstance(x, str | type) else x for x in own] for own in terms]
    if not any(is_open(term) for own in listed for term in own):
        return list(terms)
    (spread, variance), like = noise_of(plain()), observed.first.data.tensor.like
    count = sum(own.data.summary.count for own in observed.arrays.values())

    def row_squares(m: int) -> float:
        """Return the squared length of a block's rows, where a bound decides it."""
        mode = mode_of(m, [term for term in listed[m] if not isinstance(term, MinVolume)])
        if not mode.bounded:
            return 1.0
        block = to_numpy(mode.project(full((1, *shapes[m]), 1e3, like)))
        return float((abs(block) ** 2).sum()) / shapes[m][0] or 1.0

    def filled(m: int, term: Any) -> MinVolume:
        strength = STRENGTH * spread * count / shapes[m][0]
        delta = variance / math.prod(row_squares(k) for k in range(len(shapes)) if k != m)
        return MinVolume(strength if term.strength is None else term.strength, term.delta or delta)

    return [[filled(m, x) if is_open(x) else x for x in own] for m, own in enumerate(listed)]
