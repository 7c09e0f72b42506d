"""The first factors. They are drawn on the host, so a seed gives the same ones on every backend."""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, broadcast_to, is_complex
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Tensor


class Draw(Enum):
    """The ways to generate a start."""

    RANDOM = "random"
    SINGULAR = "svd"
    SEEDED = "seeded"
    """At chosen entries of the data."""


def random_factor(
    rng: np.random.Generator, shape: tuple[int, int], tensor: Tensor, plan: Plan
) -> np.ndarray:
    """Draw entries of size about 1: signed for plain complete data, and otherwise positive."""
    if is_complex(tensor.like):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)
    if any(mode.hard for mode in plan.modes) or not tensor.complete:
        return rng.random(shape)
    return rng.standard_normal(shape)


def stacked(
    draws: Sequence[Sequence[np.ndarray]],
    given: Sequence[Array | None],
    unseen: Sequence[np.ndarray | None],
    like: Array,
) -> tuple[Array, ...]:
    """Return the batch of ``draws``, which fill the modes not ``given``. Unseen rows are 0."""
    drawn, blocks = iter(zip(*draws, strict=True)), []
    for factor, rows in zip(given, unseen, strict=True):
        if factor is None:
            stack = np.stack(next(drawn))
            stack[:, [] if rows is None else rows] = 0
            blocks.append(asarray(stack, like))
        else:
            blocks.append(broadcast_to(factor[None], (len(draws), *factor.shape)))
    return tuple(blocks)


def upright(basis: np.ndarray) -> np.ndarray:
    """Settle the columns' signs, on which the backends' LAPACKs differ."""
    peaks = basis[np.abs(basis).argmax(0), np.arange(basis.shape[1])]
    return basis * np.sign(peaks).conj()


def extreme_rows(rows: np.ndarray) -> list[int]:
    """Return the places of the rows that are nearest to a single component, one for each column.

    This is successive projection, as in Gillis and Vavasis (2014), "Fast and robust recursive
    algorithms for separable nonnegative matrix factorization". SciPy's pivoted QR picks the same
    rows, but its threads wait for those of NumPy.
    """
    rest, picks = rows.copy(), []
    for _ in range(rows.shape[1]):
        picks.append(pick := int(np.einsum("ij,ij->i", rest.conj(), rest).real.argmax()))
        row = rest[pick]
        rest -= np.outer(rest @ row.conj(), row / (row.conj() @ row or 1))
    return picks
