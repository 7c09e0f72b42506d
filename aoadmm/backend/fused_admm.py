"""The solver's ADMM steps under non-negativity, fused for NumPy arrays.

With ``t = H̃ - U``, the new block is ``max(t, 0)``, ``-U`` is ``min(t, 0)`` and ``H + U`` is
``|t|``. That is Douglas and Rachford's form of the same iteration, with one product a step.
"""

import math
from typing import Any

import numpy as np

from aoadmm.backend import numba_kernels
from aoadmm.backend.dispatch import Array
from aoadmm.backend.sparse_rows import over_rows, plain

# A smaller factor does not repay numba's import, and at a higher rank BLAS is nearly as fast.
LEAST_NUMBERS, MOST_RANK = 10**6, 128
# All steps are taken on this many numbers before the next, so that they stay in cache.
CACHED_NUMBERS = 2**17


def can_fuse(block: Array) -> bool:
    return isinstance(block, np.ndarray)


def non_negative_steps(
    inverse: Array,
    rho: Array,
    shift: float,
    steps: int,
    rhs: Array,
    start: Array,
    multiplier: Array,
    loaded: bool = False,
) -> tuple[Array, Array]:
    """Return the block and its multiplier after ``steps``, under a penalty ``shift * sum(H)`` too.

    ``loaded`` says that the fit imports numba in any case.
    """
    if shift:  # the penalty moves into F, and its share of the multiplier with it
        moved = rhs - shift, start, multiplier + shift
        block, multiplier = non_negative_steps(inverse, rho, 0.0, steps, *moved, loaded)
        return block, multiplier - shift
    (count, rows, rank), given = start.shape, (rhs, start, multiplier)
    pays = count == 1 and rank <= MOST_RANK and (loaded or rows * rank >= LEAST_NUMBERS)
    if pays and (kernels := numba_kernels.load("admm")):
        return _by_kernel(kernels.non_negative, inverse, rho, steps, *given)
    # With the rows along the last axis, NumPy's inner loops are long.
    how = inverse.mT * rho, rho.mT, steps
    if (parts := math.ceil(min(start.size / CACHED_NUMBERS, rows / 64))) <= 1:
        block, multiplier = _steps(*how, rhs.mT, start.mT, multiplier.mT)
        return block.mT, multiplier.mT
    block, multiplier = np.empty((2, count, rank, rows), start.dtype)
    for part in range(parts):
        cut = np.s_[..., rows * part // parts : rows * (part + 1) // parts]
        _steps(*how, *(x.mT[cut] for x in given), out=(block[cut], multiplier[cut]))
    return block.mT, multiplier.mT


def _steps(
    pull: Array,
    rho: Array,
    steps: int,
    rhs: Array,
    start: Array,
    multiplier: Array,
    *,
    out: tuple[Array, Array] = (None, None),
) -> tuple[Array, Array]:
    """``pull`` is ``ρ (G + ρ I)⁻¹``. The block and its multiplier go to ``out``, if given."""
    aim, below = np.divide(rhs, rho, order="C"), np.divide(multiplier, -rho, order="C")
    mirror, zero = np.subtract(start, below, order="C"), np.zeros(aim.shape, aim.dtype)
    target = np.empty_like(mirror)
    for step in range(steps):
        if step:
            np.abs(target, out=mirror)
        mirror += aim
        np.matmul(pull, mirror, out=target)
        target += below
        np.minimum(target, zero, out=below)  # quicker than against a scalar
    return np.subtract(target, below, out=out[0]), np.multiply(below, -rho, out=out[1])


def _by_kernel(
    kernel: Any, inverse: Array, rho: Array, steps: int, *stacks: Array
) -> tuple[Array, Array]:
    like, (_, rows, rank) = stacks[1], stacks[1].shape
    given = (plain(stack[0], like) for stack in (inverse, *stacks))
    factor, multiplier = (np.empty((rows, rank), like.dtype) for _ in range(2))

    def ends(count: int) -> list[int]:
        return [rows * part // count for part in range(count + 1)]

    work, rho = rows * rank**2 * (steps + 1), np.full(rank, rho[0, 0], like.dtype)
    over_rows(kernel, ends, work, rho, steps, *given, factor, multiplier)
    return factor[None], multiplier[None]
