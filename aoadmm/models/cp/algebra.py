"""A CP model of a small array by algebra, on the host, for data that the model nearly fits.

The array is cut down to as many directions a mode as the rank. The generalized eigenvectors of two
mixtures of its slices then give a start, as in Leurgans, Ross and Abel (1993), "A decomposition for
three-way arrays". Arrays and factors come in stacks, so that many tensors are solved together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoadmm.models.cp import tuning
from aoadmm.models.cp.gauss_newton import Matrices, affordable_steps, balanced, refined
from aoadmm.search import tuning as search_tuning
from aoadmm.solver.tuning import SAME_MINIMUM
from aoadmm.tensors.subspaces import leading_vectors

# Beyond this length, a mode's directions are found quicker tensor by tensor than by one `eigh`.
SHORT = 64


class Algebraic(NamedTuple):
    factors: Matrices
    enough: float | None
    """A loss that no model of this rank is expected to beat by more than rounding and noise.

    None if the model does not nearly hold.
    """
    reached: bool = True
    """False if that loss is only what the noise promises, and the factors are still above it."""


def _squares(stack: np.ndarray) -> np.ndarray:
    flat = stack.reshape(len(stack), -1)
    return np.vecdot(flat, flat)


def _leading(stack: np.ndarray, axis: int, count: int, rng: np.random.Generator) -> np.ndarray:
    if len(stack) == 1 or stack.shape[axis] > SHORT:
        return np.stack([leading_vectors(each, axis - 1, count, rng) for each in stack])
    flat = np.moveaxis(stack, axis, 1).reshape(len(stack), stack.shape[axis], -1)
    return np.linalg.eigh(flat @ flat.mT)[1][..., : -count - 1 : -1]


def _projected(stack: np.ndarray, basis: np.ndarray, axis: int) -> np.ndarray:
    count, shape = len(stack), (*stack.shape[:axis], -1, *stack.shape[axis + 1 :])
    if axis == stack.ndim - 1:
        return (stack.reshape(count, -1, stack.shape[axis]) @ basis).reshape(shape)
    slabs = stack.reshape(count, math.prod(stack.shape[1:axis]), stack.shape[axis], -1)
    return (basis.mT[:, None] @ slabs).reshape(shape)


class Cores(NamedTuple):
    """Arrays of norm 1 in each mode's leading directions, and what the rest says of the noise."""

    values: np.ndarray
    bases: Matrices
    outside: np.ndarray
    """The squares outside the core, which no model of this rank can fit."""
    variance: np.ndarray
    """That of the white noise that would explain those."""
    white: np.ndarray
    """Whether no direction that is left out stands above that noise."""
    clear: np.ndarray
    """Whether the last direction that is kept stands well above the next."""
    rows: int
    """Of all factors of the whole array."""

    @classmethod
    def of(
        cls, values: np.ndarray, shape: Sequence[int], rank: int, rng: np.random.Generator
    ) -> "Cores":
        """``values`` may be projections already, of arrays that have this ``shape``."""
        bases, strongest, share = [], np.zeros(1), np.zeros(1)
        for axis, length in enumerate(values.shape[1:], 1):
            basis = _leading(values, axis, min(length, rank + 1), rng)
            values, rest = np.split(_projected(values, basis, axis), [rank], axis)
            # The largest direction of white noise, after Marchenko and Pastur.
            edge = (math.sqrt(shape[axis - 1]) + math.sqrt(rest[0].size)) ** 2
            beyond = _squares(rest) if rest.size else np.zeros(len(rest))
            strongest = np.maximum(strongest, beyond / edge)
            share = np.maximum(share, beyond / (_squares(values.take(-1, axis)) + 1e-300))
            bases.append(basis[..., :rank])
        outside = np.maximum(1 - _squares(values := np.ascontiguousarray(values)), 0)
        turns = sum(kept * (n - kept) for kept, n in zip(values.shape[1:], shape, strict=True))
        free = math.prod(shape) - values[0].size - turns
        variance = outside / free if free > 0 else 0 * outside
        white = strongest <= tuning.WHITE * variance + 1e-15
        return cls(
            values, bases, outside, variance, white, share <= tuning.NEARLY_HOLDS, sum(shape)
        )

    def noise(self, rank: int) -> np.ndarray:
        """Return about the most that a true model leaves of a core, if the noise is white."""
        shape = self.values.shape[1:]
        left = max(math.prod(shape) - rank * (sum(shape) - len(shape) + 1), 0)
        return self.variance * (1.2 * left + 3 * math.sqrt(2 * left))

    def enough(self, misfit: np.ndarray | float, rank: int) -> np.ndarray:
        """Return the loss, under constraints too, of a model that leaves this of the core."""
        # If half the true entries are at a bound, half of those would gain by crossing it.
        held = self.clear * self.variance * rank * self.rows / 4
        return (self.outside + misfit + held) * (1 + SAME_MINIMUM) / 2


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


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a stack of systems, with zeros for those that are singular."""
    sound = (np.linalg.slogdet(matrices)[1] > -np.inf)[:, None, None]
    found = np.linalg.solve(np.where(sound, matrices, np.eye(matrices.shape[1])), sides)
    return np.where(sound & np.isfinite(found), found, 0)


def _by_eigenvectors(
    cores: np.ndarray, rank: int, rng: np.random.Generator | None
) -> Matrices | None:
    """Mix the slices at random, or else take the two leading mixtures.

    It needs two modes that hold the rank, and a third. Data with fewer components gets zeros.
    """
    axes, count = np.argsort([-n for n in cores.shape[1:]], kind="stable"), len(cores)
    turned = cores.transpose(0, *(axes + 1))
    if turned.shape[2] < rank or turned[0, 0, 0].size < 2:
        return None
    slices = turned.reshape(count, rank * rank, -1)
    if rng is None:
        mixing = _leading(slices, 2, 2, np.random.default_rng(0))
    else:
        mixing = rng.standard_normal((slices.shape[2], 2))
    first, second = np.moveaxis(slices @ mixing, 2, 0).reshape(2, count, rank, rank)
    values, vectors = np.linalg.eig(pencil := _solved(first.mT, second.mT).mT)
    # A complex pair spans the same plane as its real and imaginary parts.
    factor = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    terms = _solved(factor * pencil.any((1, 2), keepdims=True), turned.reshape(count, rank, -1))
    rest = _rank_one(terms.reshape(count * rank, *turned.shape[2:]))
    factors = [factor, *(each.T.reshape(count, rank, -1).mT for each in rest)]
    return [factors[place] for place in np.argsort(axes)]


def starts(
    values: np.ndarray, squares: np.ndarray, rank: int, rng: np.random.Generator
) -> tuple[Matrices, np.ndarray] | None:
    """Return a start for each of many tensors, and an `Algebraic.enough` that is 0 if unknown."""
    order, sizes = values.ndim - 1, np.sqrt(squares)
    cores = Cores.of((values.T / sizes).T, values.shape[1:], rank, rng)
    if (factors := _by_eigenvectors(cores.values, rank, None) if order > 2 else None) is None:
        return None
    scales, enough = sizes[:, None, None] ** (1 / order), cores.enough(cores.noise(rank), rank)
    factors = [b @ f * scales for b, f in zip(cores.bases, balanced(factors), strict=True)]
    # A component that does not stand clear of the noise may be one of many that fit it.
    return factors, enough * squares * cores.clear


def solve(
    values: np.ndarray, shape: Sequence[int], squares: float, rank: int, rng: np.random.Generator
) -> Algebraic | None:
    """Fit the projection ``values`` of real data that has this ``shape`` and sum of ``squares``."""
    size, misfit, reached = math.sqrt(squares), None, True
    cores = Cores.of(values[None] / size, shape, rank, rng)
    if values.ndim == 2:
        if min(cores.values.shape[1:]) < rank:
            return None
        left, sizes, right = np.linalg.svd(cores.values[0])
        misfit, factors = 0.0, [left * sizes**0.5, right.T * sizes**0.5]
    elif (found := _best_of_tries(cores, rank, rng)) is None:
        return None
    else:
        misfit, factors, reached = found
    pairs = zip(cores.bases, balanced(factors), strict=True)
    factors = [basis[0] @ factor * size ** (1 / values.ndim) for basis, factor in pairs]
    enough = None if misfit is None else cores.enough(misfit, rank)[0] * squares
    return Algebraic(factors, enough, reached)


def _best_of_tries(
    cores: Cores, rank: int, rng: np.random.Generator
) -> tuple[float | None, Matrices, bool] | None:
    """Return a misfit of the core that is near the least, factors, and whether they reach it.

    Unless what lies outside the core is white noise, the steps must succeed soon. They are then
    trusted only if the core stands well clear of the rest, and the model holds nearly all of it.
    """
    core, outside, white, clear = cores.values[0], cores.outside[0], cores.white[0], cores.clear[0]
    noise, found = cores.noise(rank)[0], []
    steps = affordable_steps(core.shape, rank)
    steps = steps if white else steps * tuning.DOUBTFUL_STEPS // tuning.NEWTON_STEPS
    for number in range(search_tuning.FINALISTS if steps else 1):
        start = _by_eigenvectors(cores.values, rank, rng if number else None)
        start = [each[0] for each in start] if start and all(map(np.any, start)) else None
        if start is None and (steps < tuning.NEWTON_STEPS or outside == 0 < number):
            break
        start = start or [rng.standard_normal((n, rank)) / math.sqrt(n * rank) for n in core.shape]
        misfit, factors, settled = refined(core, start, outside, steps, tuning.NEWTON_TOL)
        if math.isfinite(misfit):
            found.append((misfit, factors))
        least, factors = min(found, key=lambda pair: pair[0], default=(math.inf, factors))
        near = 1e-3 * (least + outside) + 1e-15
        if (white or clear) and least <= noise + near < math.inf:
            return least, factors, True
        if not (white or (clear and settled and least <= tuning.NEARLY_HOLDS * (least + outside))):
            break
        if not white and sum(other <= least + near for other, _ in found) > 1:
            return least, factors, True
    if not found:
        return None
    return noise if white else None, min(found, key=lambda pair: pair[0])[1], False
