"""The sizes, signs and likeness of a model's components. They are small, so this is on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.implicit import values_of


class Rescaling(NamedTuple):
    """How factors differ from the fitted ones, to which the constraints apply.

    Column ``j`` of mode ``m`` is fitted column ``order[j]`` divided by ``scales[m, j]``.
    """

    order: np.ndarray
    scales: np.ndarray

    @classmethod
    def none(cls, modes: int, rank: int) -> "Rescaling":
        return cls(np.arange(rank), np.ones((modes, rank)))

    def then(self, order: np.ndarray, scales: np.ndarray) -> "Rescaling":
        """Return the effect of also dividing by ``scales``, and then putting in ``order``."""
        return Rescaling(self.order[order], (self.scales * scales)[:, order])


def on_host(array: Array) -> np.ndarray:
    """Return a copy in double precision."""
    array = to_numpy(values_of(array))
    return array.astype(np.promote_types(array.dtype, np.float64))


def unit_columns(factors: Sequence[Array]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the norm of each column of each mode, and the columns divided by it unless it is 0."""
    norms, units = [], []
    for factor in map(on_host, factors):
        peaks = np.abs(factor).max(0)
        factor /= np.where(peaks > 0, peaks, 1)  # so that squares neither overflow nor vanish
        lengths = np.linalg.norm(factor, axis=0)
        norms.append(peaks * lengths)
        units.append(factor / np.where(lengths > 0, lengths, 1))
    return np.array(norms), units


def cosines(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    """Return the cosine between each pair of components, given their unit columns."""
    return np.prod([a.conj().T @ b for a, b in zip(first, second, strict=True)], axis=0)


def overlaps(weights: Array, factors: Sequence[Array]) -> np.ndarray:
    """Return the components' inner products, in units where the largest has norm 1."""
    norms, units = unit_columns(factors)
    sizes = on_host(weights) * norms.prod(0)
    sizes = sizes / (np.abs(sizes).max() or 1)
    return (sizes.conj()[:, None] * cosines(units, units) * sizes).real


def holds_signs(constraints: Sequence[Any]) -> bool:
    """Say whether flipping a column could break one of the constraints."""
    return not all(c.sign_symmetric for c in constraints)


def _phases(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 1, np.sign(values))


def _leanings(units: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each column leans, and the sign that would turn it upwards."""
    leans = np.array([(unit * np.abs(unit)).sum(0) for unit in units])
    peaks = np.array([unit[np.abs(unit).argmax(0), range(unit.shape[1])] for unit in units])
    return leans, _phases(np.where(np.abs(leans) > 1e-6, leans, peaks))


def settled_signs(
    units: Sequence[np.ndarray], weights: np.ndarray, held: Sequence[bool]
) -> np.ndarray:
    """Return the sign, or phase, to divide each column by so that it points upwards.

    Their product must cancel the weight's, so the column that leans least takes what is left.
    """
    columns = np.arange(len(weights))
    leans, signs = _leanings(units)
    signs[list(held)] = 1
    clarity = np.where(np.array(held)[:, None], np.inf, np.abs(leans).round(6))
    signs[clarity.argmin(0), columns] /= signs.prod(0) * _phases(weights)
    return signs


def shared_signs(
    units: Sequence[np.ndarray], held: Sequence[bool], counts: np.ndarray
) -> np.ndarray:
    """Do as `settled_signs` for coupled models, which have each mode on ``counts`` of their axes.

    A mode turns only if each of its models has a mode of its own, to take what is left.
    """
    leans, signs = _leanings(units)
    takers = (counts == 1) & (counts.sum(0) == 1) & ~np.array(held)
    felt = counts > 0 if np.iscomplexobj(signs) else counts % 2 > 0
    signs[np.array(held) | felt[~takers.any(1)].any(0)] = 1
    for powers, own in zip(counts[takers.any(1)], takers[takers.any(1)], strict=True):
        least = np.where(own[:, None], np.abs(leans).round(6), np.inf).argmin(0)
        signs[least, range(signs.shape[1])] /= (signs ** powers[:, None]).prod(0)
    return signs
