"""A CP model of a small array by algebra, on the host, for data that the model nearly fits.

The array is cut down to as many directions a mode as the rank. The generalized eigenvectors of two
mixtures of its slices then give a start, as in Leurgans, Ross and Abel (1993), "A decomposition for
three-way arrays". Levenberg-Marquardt steps finish it, as their whole matrix is small there.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoadmm.models.cp import tuning
from aoadmm.search import tuning as search_tuning
from aoadmm.solver.tuning import SAME_MINIMUM
from aoadmm.tensors.dense import Dense, full_tensor
from aoadmm.tensors.products import Memo, product
from aoadmm.tensors.subspaces import leading_vectors, project

Matrices = list[np.ndarray]


class Algebraic(NamedTuple):
    factors: Matrices
    enough: float | None
    """A loss that no model of this rank is expected to beat by more than rounding and noise.

    None if the model does not nearly hold.
    """


class Beyond(NamedTuple):
    """The first direction that is left out, in the mode in which it is largest."""

    variance: float
    """That of the white noise that would explain it."""
    share: float
    """Its sum of squares, over that of the last direction that is kept."""


def _truncated(
    values: np.ndarray, shape: Sequence[int], rank: int, rng: np.random.Generator
) -> tuple[np.ndarray, Matrices, Beyond]:
    """Return the coordinates in each mode's leading directions, those, and what lies beyond."""
    bases, variance, share = [], 0.0, 0.0
    for axis, length in enumerate(values.shape):
        basis = leading_vectors(values, axis, min(length, rank + 1), rng)
        values, rest = np.split(project(values, basis, axis), [rank], axis)
        edge = (math.sqrt(shape[axis]) + math.sqrt(rest.size)) ** 2  # of Marchenko and Pastur
        variance = max(variance, _squares(rest) / edge)
        share = max(share, _squares(rest) / (_squares(values.take(-1, axis)) + 1e-300))
        bases.append(basis[:, :rank])
    return np.ascontiguousarray(values), bases, Beyond(variance, share)


def _rank_one(terms: np.ndarray) -> Matrices:
    """Return the factors of a stack of arrays that each have about rank 1."""
    factors = []
    while terms.ndim > 2:
        flat = terms.reshape(*terms.shape[:2], -1)
        right = flat[np.arange(len(flat)), (flat**2).sum(2).argmax(1)]
        for _ in range(2):  # power iteration
            left = (flat @ right[..., None])[..., 0]
            left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
            right = (left[:, None] @ flat)[:, 0]
        factors.append(left.T)
        terms = right.reshape(len(terms), *terms.shape[2:])
    return [*factors, terms.T]


def _by_eigenvectors(
    core: np.ndarray, rank: int, rng: np.random.Generator | None
) -> Matrices | None:
    """Mix the slices at random, or else take the two leading mixtures.

    It needs two modes that hold the rank, and a third.
    """
    axes = np.argsort([-length for length in core.shape], kind="stable")
    turned = core.transpose(axes)
    if turned.shape[1] < rank or turned[0, 0].size < 2:
        return None
    slices = turned.reshape(rank * rank, -1)
    if rng is None:
        mixing = leading_vectors(slices, 1, 2, np.random.default_rng(0))
    else:
        mixing = rng.standard_normal((slices.shape[1], 2))
    first, second = (slices @ mixing).T.reshape(2, rank, rank)
    try:
        values, vectors = np.linalg.eig(np.linalg.solve(first.T, second.T).T)
        # A complex pair spans the same plane as its real and imaginary parts.
        factor = np.where(values.imag < 0, vectors.imag, vectors.real)
        terms = np.linalg.solve(factor, turned.reshape(rank, -1))
    except np.linalg.LinAlgError:  # the data has fewer components
        return None
    factors = [factor, *_rank_one(terms.reshape(turned.shape))]
    return [factors[place] for place in np.argsort(axes)]


def _balanced(factors: Matrices) -> Matrices:
    sizes = np.array([np.sqrt((factor * factor).sum(0)) for factor in factors]) + 1e-150
    even = np.exp(np.log(sizes).mean(0))
    return [factor * (even / size) for factor, size in zip(factors, sizes, strict=True)]


def _normal_equations(factors: Matrices, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper triangle of JᵀJ, and the gradient, for all factors' entries in a row."""
    grams = [factor.T @ factor for factor in factors]
    ends = np.cumsum([0, *(factor.size for factor in factors)])
    matrix, layout, memo = np.zeros((ends[-1],) * 2), Dense.of(residual), Memo()
    for m, n in itertools.combinations_with_replacement(range(len(factors)), 2):
        rest = product(gram for k, gram in enumerate(grams) if k not in (m, n))
        if m == n:
            block = np.eye(len(factors[m]))[:, None, :, None] * rest[:, None]
        else:
            block = factors[m][:, None, None] * (factors[n].T[:, :, None] * rest[:, None])
        matrix[ends[m] : ends[m + 1], ends[n] : ends[n + 1]] = block.reshape(-1, factors[n].size)
    slopes = [layout.data_mttkrp(factors, m, memo) for m in range(len(factors))]
    return matrix, np.concatenate([slope.ravel() for slope in slopes])


def _squares(values: np.ndarray) -> float:
    return float(np.vdot(values, values))


def affordable_steps(shape: Sequence[int], rank: int) -> int:
    unknowns = rank * sum(shape)
    cost = unknowns**3 + 100 * unknowns**2 + 20 * math.prod(shape) * rank
    return int(min(tuning.NEWTON_STEPS, tuning.NEWTON_COST // cost))


def refined(
    core: np.ndarray, factors: Matrices, outside: float, steps: int, tol: float
) -> tuple[float, Matrices, bool]:
    """Take damped Gauss-Newton steps. Return the misfit, the factors and whether they settled."""
    from scipy.linalg.lapack import dposv

    factors, damping = _balanced(factors), 1e-3
    squares = _squares(residual := full_tensor(factors) - core)
    cuts = np.cumsum([factor.size for factor in factors])[:-1]
    for _ in range(steps if math.isfinite(squares) else 0):
        matrix, slope = _normal_equations(factors, residual)
        diagonal, reached = matrix.diagonal().copy(), math.inf
        while not reached < squares:
            if damping > 1e8:
                return squares, factors, True
            np.fill_diagonal(matrix, diagonal * (1 + damping) + 1e-30)
            _, step, failed = dposv(matrix, slope)
            pairs = zip(factors, np.split(step, cuts), strict=True)
            trial = [factor - own.reshape(factor.shape) for factor, own in pairs]
            reached = math.inf if failed else _squares(residual := full_tensor(trial) - core)
            damping *= 6
        gain, squares = squares - reached, reached
        factors, damping = _balanced(trial), max(damping / 48, 1e-13)
        if gain < tol * (squares + outside) or squares < 1e-28:
            return squares, factors, True
    return squares, factors, False


def _variance_outside(core: np.ndarray, shape: Sequence[int], outside: float) -> float:
    turns = sum(kept * (length - kept) for kept, length in zip(core.shape, shape, strict=True))
    free = math.prod(shape) - core.size - turns
    return outside / free if free > 0 else 0.0


def _noise_in_core(core: np.ndarray, rank: int, variance: float) -> float:
    """Return about the most that a true model leaves of the core, if the noise is white."""
    left = max(core.size - rank * (sum(core.shape) - core.ndim + 1), 0)
    return variance * (1.2 * left + 3 * math.sqrt(2 * left))


def solve(
    values: np.ndarray, shape: Sequence[int], squares: float, rank: int, rng: np.random.Generator
) -> Algebraic | None:
    """Fit the projection ``values`` of real data that has this ``shape`` and sum of ``squares``."""
    size = math.sqrt(squares)
    core, bases, beyond = _truncated(values / size, shape, rank, rng)
    # No model of this rank can fit what lies outside the core.
    outside = max(1 - _squares(core), 0.0)
    variance = _variance_outside(core, shape, outside)
    enough: float | None
    if core.ndim == 2:
        if min(core.shape) < rank:
            return None
        left, sizes, right = np.linalg.svd(core)
        enough, factors = 0.0, [left * sizes**0.5, right.T * sizes**0.5]
    elif (found := _best_of_tries(core, rank, outside, variance, beyond, rng)) is None:
        return None
    else:
        enough, factors = found
    pairs = zip(bases, _balanced(factors), strict=True)
    factors = [basis @ factor * size ** (1 / core.ndim) for basis, factor in pairs]
    if enough is None:
        return Algebraic(factors, None)
    if beyond.share <= tuning.NEARLY_HOLDS:
        # If half the true entries are at a bound, half of those would gain by crossing it.
        enough += variance * rank * sum(shape) / 4
    return Algebraic(factors, (outside + enough) * (1 + SAME_MINIMUM) * squares / 2)


def _best_of_tries(
    core: np.ndarray,
    rank: int,
    outside: float,
    variance: float,
    beyond: Beyond,
    rng: np.random.Generator,
) -> tuple[float | None, Matrices] | None:
    """Return a misfit of the core that is known to be near the least, if any, and the factors.

    Unless what lies outside the core is white noise, the steps must succeed soon. They are then
    trusted only if the core stands well clear of the rest, and the model holds nearly all of it.
    """
    white = beyond.variance <= tuning.WHITE * variance + 1e-15
    clear = beyond.share <= tuning.NEARLY_HOLDS
    noise, found = _noise_in_core(core, rank, variance), []
    steps = affordable_steps(core.shape, rank)
    steps = steps if white else steps * tuning.DOUBTFUL_STEPS // tuning.NEWTON_STEPS
    for number in range(search_tuning.FINALISTS if steps else 1):
        start = _by_eigenvectors(core, rank, rng if number else None)
        if start is None and (steps < tuning.NEWTON_STEPS or outside == 0 < number):
            break
        start = start or [rng.standard_normal((n, rank)) / math.sqrt(n * rank) for n in core.shape]
        misfit, factors, settled = refined(core, start, outside, steps, tuning.NEWTON_TOL)
        if math.isfinite(misfit):
            found.append((misfit, factors))
        least, factors = min(found, key=lambda pair: pair[0], default=(math.inf, factors))
        near = 1e-3 * (least + outside) + 1e-15
        if (white or clear) and least <= noise + near < math.inf:
            return least, factors
        if not (white or (clear and settled and least <= tuning.NEARLY_HOLDS * (least + outside))):
            break
        if not white and sum(other <= least + near for other, _ in found) > 1:
            return least, factors
    if not found:
        return None
    return noise if white else None, min(found, key=lambda pair: pair[0])[1]
