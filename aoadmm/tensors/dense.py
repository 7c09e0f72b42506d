"""Dense tensors, read through reshaped views and never copied.

The MTTKRP is a dimension tree. The axes are cut into two groups, and one GEMM contracts a whole
group. Its result serves every mode of the other group, so a sweep needs two GEMMs at any order.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm._support.constants import remembered
from aoadmm.backend import Array
from aoadmm.backend.arrays import astype, conj, dtype_name, to_numpy
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import block_entries, contiguous, stored_axes
from aoadmm.backend.stacks import map_nests, restacked, side_by_side, times
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.products import Factors, Memo, khatri_rao_t, pair_products
from aoadmm.tensors.subspaces import imputed, leading_vectors, project_all, truncated


@remembered
def _cut(shape: tuple[int, ...]) -> int:
    """Return where to cut the axes so that the two groups' partial results are smallest."""
    return min(range(1, len(shape)), key=lambda c: math.prod(shape[:c]) + math.prod(shape[c:]))


def _mttkrp(values: Array, factors: Factors, axis: int, memo: Memo, key: str) -> Array:
    """Contract every axis of ``values`` but one with the columns of its factor."""
    shape = tuple(values.shape)
    cut = _cut(shape)
    left = axis < cut
    first, last = (0, cut) if left else (cut, len(shape))
    far = factors[cut:] if left else factors[:cut]

    def contract_far_group() -> Array:
        matrix = values.reshape(math.prod(shape[:cut]), -1)
        columns = conj(khatri_rao_t(far))
        if matrix.dtype != columns.dtype:  # real weights with complex factors
            matrix = astype(matrix, dtype_name(columns))
        return columns @ (matrix.T if left else matrix)

    partial = memo.of((key, left), far, contract_far_group)
    width = len(partial)
    if axis + 1 < last:
        after = contiguous(conj(khatri_rao_t(factors[axis + 1 : last])))
        partial = times(partial.reshape(width, -1, after.shape[1]), after[:, :, None])
    if axis > first:
        before = contiguous(conj(khatri_rao_t(factors[first:axis])))
        partial = times(before[:, None, :], partial.reshape(width, before.shape[1], -1))
    return partial.reshape(width, -1).T


@tree
@dataclass(frozen=True, eq=False)
class Dense(Entries):
    """``values`` has its axes in the order of memory; ``modes`` names the mode of each."""

    values: Array
    weights: Array | None
    modes: tuple[int, ...]

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Dense":
        """Wrap arrays of one shape. Only one with gaps in memory is copied."""
        modes = stored_axes(values)
        if weights is not None:
            weights = contiguous(tl.transpose(weights, modes))
        return cls(contiguous(tl.transpose(values, modes)), weights, modes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[self.modes.index(m)] for m in range(len(self.modes)))

    @property
    def complete(self) -> bool:
        return self.weights is None

    @property
    def in_one_piece(self) -> bool:
        return True

    def on_host(self) -> "Dense":
        values, weights = map_nests(to_numpy, (self.values, self.weights))
        return Dense(values, weights, self.modes)

    def cast(self, dtype: str) -> "Dense":
        return dataclasses.replace(self, values=astype(self.values, dtype))

    def _by_axis(self, factors: Factors) -> list[Array]:
        return [factors[mode] for mode in self.modes]

    def in_mode_order(self, values: Array) -> Array:
        """Return a view of an array like ``self.values`` with the axes as the user gave them."""
        return tl.transpose(values, [self.modes.index(m) for m in range(len(self.modes))])

    def model(self, factors: Factors) -> Array:
        return full_tensor(self._by_axis(factors))

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        return _mttkrp(values, self._by_axis(factors), self.modes.index(mode), Memo(), "")

    def data_mttkrp(self, factors: Factors, mode: int, memo: Memo) -> Array:
        return _mttkrp(self.values, self._by_axis(factors), self.modes.index(mode), memo, "data")

    def weight_grams(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        def pairs(m: int) -> Array:
            stack = stacks[m]
            return memo.of(("pairs", m), [stack], lambda: side_by_side(conj(pair_products(stack))))

        by_axis = [None if m == mode else pairs(m) for m in self.modes]
        wide = _mttkrp(self.weights, by_axis, self.modes.index(mode), memo, "weights")
        return restacked(wide, len(stacks[0]))

    def row_sums(self, values: Array, mode: int) -> Array:
        axis = self.modes.index(mode)
        return values.sum(tuple(a for a in range(values.ndim) if a != axis))

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        shape, limit = tuple(self.values.shape), block_entries(self.values)
        # At a low rank a pass is mostly entry-wise work, which gains more from staying in cache.
        limit *= min(max(sets[0][0].shape[-1], 8) / 32, 1) if sets else 1
        if self.stored <= 2 * limit:
            return function(self, *sets, mode, *args)
        axis = 0 if self.stored <= limit * shape[0] else shape.index(max(shape))
        cut_mode, step = self.modes[axis], max(1, int(limit * shape[axis] // self.stored))
        parts: list[list[Array]] = []
        for start in range(0, shape[axis], step):
            rows = slice(start, start + step)
            index = (slice(None),) * axis + (rows,)
            weights = None if self.weights is None else self.weights[index]
            cut = [[f[rows] if m == cut_mode else f for m, f in enumerate(s)] for s in sets]
            results = function(Dense(self.values[index], weights, self.modes), *cut, mode, *args)
            parts = parts or [[] for _ in results]
            for part, result in zip(parts, results, strict=True):
                summed = part and result.ndim and cut_mode != mode
                part.append(part.pop() + result if summed else result)
        return tuple(tl.concatenate(p) if p[0].ndim else tl.stack(p).sum() for p in parts)

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Dense":
        return dataclasses.replace(self, values=function(self.values, self.weights))

    def find(self, wrong: Callable[[Array], Array]) -> tuple[int, tuple[int, ...]]:
        found = wrong(self.values)
        if self.weights is not None:
            found = found & (self.weights > 0)
        return first_true(self.in_mode_order(found))

    def leading(self, mode: int, count: int, rng: np.random.Generator) -> Array:
        return leading_vectors(self.values, self.modes.index(mode), count, rng)

    def compress(self, sizes: Sequence[int], rng: np.random.Generator) -> Tensor | None:
        core, shape = self.values, self.shape
        bases: list[Array | None] = [None] * len(shape)
        # The mode that shrinks most goes first, so that the others have the least to read.
        # In a matrix one is enough, and the shorter has the smaller basis.
        sign = 1 if len(shape) > 2 else -1
        for mode in sorted(range(len(shape)), key=lambda m: sign * sizes[m] / shape[m]):
            # Once the other modes have as few entries, moving to a basis costs what it saves.
            if sizes[mode] < shape[mode] and math.prod(core.shape) > 2 * sizes[mode] * shape[mode]:
                axis = self.modes.index(mode)
                bases[mode], core = truncated(core, axis, sizes[mode], rng)
        return Compressed(Dense(core, None, self.modes), tuple(bases))

    def imputed(self, rank: int, rounds: int, rng: np.random.Generator) -> "Dense":
        """Return complete data, whose gaps are filled in from a few directions a mode."""
        assert self.weights is not None
        return Dense(imputed(self.values, self.weights > 0, rank, rounds, rng), None, self.modes)

    def projected(self, bases: Mapping[int, Array]) -> "Dense":
        by_axis = {self.modes.index(mode): basis for mode, basis in bases.items()}
        return Dense(project_all(self.values, by_axis), None, self.modes)


def full_tensor(factors: Factors) -> Array:
    """Return the model of the factors, by one GEMM."""
    shape = tuple(len(factor) for factor in factors)
    cut = _cut(shape)
    return (khatri_rao_t(factors[:cut]).T @ khatri_rao_t(factors[cut:])).reshape(shape)


def first_true(found: Array) -> tuple[int, tuple[int, ...]]:
    """Return the number of true entries, and the index of the first."""
    if not found.any():
        return 0, ()
    host = to_numpy(found)
    return int(host.sum()), tuple(map(int, np.unravel_index(host.argmax(), host.shape)))
