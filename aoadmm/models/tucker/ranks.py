"""Choosing the smallest Tucker model that meets a relative error."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aoadmm.backend import Array
from aoadmm.models.tucker.result import TuckerFactorization
from aoadmm.results.components import on_host
from aoadmm.solver.driver import Limits
from aoadmm.tensors.base import Tensor

Ranks = tuple[int, ...]
Start = tuple[Array, list[Array]]

FIRST_RANK = 4
# A mode has enough directions once its last one holds less than this share of the allowed squares.
NEGLIGIBLE = 1e-3
# Under constraints each further fit has ranks this many times as large. Less overshoots less.
GROWTH = 1.25
# A core may have this many entries even if the data has fewer.
SMALL_CORE = 2**18
# A cut aims this far below the allowed squares, so that rounding cannot take it above.
MARGIN = 1e-4


def _dropped(squares: np.ndarray) -> np.ndarray:
    """Return what a core loses if it is cut just after each entry, as a sum that cannot cancel."""
    lost, kept = np.zeros(squares.shape), squares
    for axis in range(squares.ndim):
        rest = kept.sum(tuple(range(axis + 1, squares.ndim)), keepdims=True)
        tails = np.roll(np.flip(np.cumsum(np.flip(rest, axis), axis), axis), -1, axis)
        tails[(slice(None),) * axis + (-1,)] = 0
        lost, kept = lost + tails, np.cumsum(kept, axis)
    return lost


def _shares(model: TuckerFactorization) -> np.ndarray:
    """Return each core entry's share of the data's squares. The factors are orthonormal."""
    sizes = np.abs(on_host(model.core))
    squares = (sizes / (sizes.max() or 1)) ** 2
    return squares * (max(0.0, 1 - model.report.errors[-1] ** 2) / (squares.sum() or 1))


def _cut(model: TuckerFactorization, error: float) -> Start:
    """Return the leading part with the fewest numbers that stays within ``error``."""
    ranks = np.ogrid[tuple(slice(1, rank + 1) for rank in model.rank)]
    numbers = math.prod(ranks) + sum(n * r for n, r in zip(model.shape, ranks, strict=True))
    spare = max(0.0, (1 - MARGIN) * error**2 - model.report.errors[-1] ** 2)
    costs = np.where(_dropped(_shares(model)) <= spare, numbers, np.inf)
    parts = tuple(slice(last + 1) for last in np.unravel_index(costs.argmin(), costs.shape))
    return model.core[parts], [f[:, part] for f, part in zip(model.factors, parts, strict=True)]


def _grown(ranks: Ranks, shape: Sequence[int], modes: Sequence[int], growth: float) -> Ranks:
    pairs = enumerate(zip(ranks, shape, strict=True))
    return tuple(min(n, math.ceil(r * growth)) if m in modes else r for m, (r, n) in pairs)


def _wanting(model: TuckerFactorization, error: float) -> list[int]:
    """Return the modes whose last direction still matters."""
    shares = _shares(model)
    return [m for m in range(shares.ndim) if shares.take(-1, m).sum() > NEGLIGIBLE * error**2]


def smallest_model(
    fit: Callable[[Ranks, Start | None, bool], TuckerFactorization],
    tensor: Tensor,
    error: float,
    plain: bool,
    limits: Limits,
) -> tuple[Ranks, Start]:
    """Return ranks and a start whose error is at most ``error``, or else the nearest found.

    ``fit(ranks, start, plain)`` is under the caller's constraints and loss unless it is ``plain``.
    Plain ranks double until they suffice, and the ordered core is cut back. Where that leaves the
    caller's own fit above the error, its ranks grow again.
    """
    shape, every = tensor.shape, range(len(tensor.shape))
    most = tuple(min(n, math.prod(shape) // n) for n in shape)

    def attempts(
        ranks: Ranks, start: Start | None, plain: bool, growth: float
    ) -> TuckerFactorization:
        best = model = fit(ranks, start, plain)
        while best.report.errors[-1] > error and not limits.expired():
            options = (_wanting(model, error) if plain else (), every)
            larger = (_grown(ranks, most, modes, growth) for modes in options)
            more = next((found for found in larger if found != ranks), ranks)
            if more == ranks or math.prod(more) > max(tensor.stored, SMALL_CORE):
                break
            model = fit(ranks := more, None, plain)
            best = min(best, model, key=lambda found: found.report.errors[-1])
        return best

    start = _cut(attempts(tuple(min(n, FIRST_RANK) for n in most), None, True, 2), error)
    if not (plain and tensor.complete):
        start = tuple(attempts(tuple(start[0].shape), start if plain else None, False, GROWTH))
    return tuple(start[0].shape), start
