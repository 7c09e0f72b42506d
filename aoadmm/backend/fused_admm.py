"""The solver's ADMM steps under non-negativity, fused for NumPy arrays.

With ``t = H̃ - U``, the new block is ``max(t, 0)`` and ``H + U`` is ``|t|``. So a step is one
product and one absolute value, which is Douglas and Rachford's form of the same iteration.
"""

from typing import Any

import numpy as np

from aoadmm.backend import numba_kernels
from aoadmm.backend.dispatch import Array
from aoadmm.backend.sparse_rows import over_rows, plain

# A smaller factor does not repay numba's import, and at a higher rank BLAS is nearly as fast.
LEAST_NUMBERS, MOST_RANK = 10**6, 128
# Up to this rank, a product that is three times as wide costs less than the additions it spares.
WIDE_RANK = 12
# All steps are taken on this many numbers before the next, so that they stay in cache.
CACHED_NUMBERS = 2**15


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
    half = np.zeros(inverse.shape, inverse.dtype)
    half.reshape(count, -1)[:, :: rank + 1] = 0.5
    maps = np.concatenate([half, inverse.mT * rho - half, inverse.mT], 2)
    size = max(64, CACHED_NUMBERS // (count * rank))
    if rows <= size:
        block, multiplier = _steps(maps, rho.mT, steps, rhs.mT, start.mT, multiplier.mT)
        return block.mT, multiplier.mT
    block, multiplier = np.empty((2, count, rank, rows), start.dtype)
    for first in range(0, rows, size):
        cut = np.s_[..., first : first + size]
        block[cut], multiplier[cut] = _steps(maps, rho.mT, steps, *(x.mT[cut] for x in given))
    return block.mT, multiplier.mT


def _steps(
    maps: Array, rho: Array, steps: int, rhs: Array, start: Array, multiplier: Array
) -> tuple[Array, Array]:
    """``maps`` takes ``t``, ``|t|`` and ``F``, one above the other, to the next ``t``."""
    rank, dual = rhs.shape[1], multiplier / rho
    target, mirror = start - dual, start + dual
    if rank <= WIDE_RANK:
        stacked = np.concatenate([target, mirror, rhs], 1)
        upper, middle = stacked[:, :rank], stacked[:, rank : 2 * rank]
        for _ in range(steps - 1):
            upper[...] = target = maps @ stacked
            np.abs(target, out=middle)
        target = maps @ stacked
    else:
        reflector, base = maps[..., rank : 2 * rank], maps[..., 2 * rank :] @ rhs
        for _ in range(steps):
            target *= 0.5
            target += base
            target += reflector @ mirror
            np.abs(target, out=mirror)
    block = np.maximum(target, 0)
    return block, (block - target) * rho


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
