"""The products of data with a Tucker model. None of them forms a Kronecker product of factors.

A model is a list of its factors and then its core, which is flattened to one row. On dense data in
memory, None may stand for a factor that is the identity.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm._support.constants import remembered
from aoadmm.backend import Array
from aoadmm.backend.arrays import astype, conj, dtype_name, full, is_complex
from aoadmm.backend.linalg import adjoint, contiguous, rows_times, take_columns
from aoadmm.backend.sharding import on_shards
from aoadmm.backend.sparse import add_rows, fold_blocks, put_rows, rows_from, take_rows
from aoadmm.backend.stacks import each_start
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.cores import contracted, expanded, folded, ranks_of, unfolded, without
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors, Memo, others, pair_products
from aoadmm.tensors.sharded import Sharded
from aoadmm.tensors.sparse.layout import Sparse
from aoadmm.tensors.subspaces import _slabs, _sum_of_products

# How many numbers a run of sparse entries, or a slab of repeated columns, may hold at once.
RUN_NUMBERS, SLAB_NUMBERS = 2**18, 2**21


def _by_rows(array: Array, axes: Sequence[int], mode: int) -> Array:
    """Unfold an array whose axes are these modes."""
    order = [mode, *others(range(len(axes)), mode)]
    return tl.transpose(array, [axes.index(m) for m in order]).reshape(
        array.shape[axes.index(mode)], -1
    )


@remembered
def repeated_columns(ranks: tuple[int, ...]) -> np.ndarray:
    """Return, for each of some factors, the columns that make it one of a CP model."""
    return np.indices(ranks).reshape(len(ranks), -1)


def _projection(block: Entries, values: Array, factors: Factors, mode: int) -> Array:
    """Return a mode's unfolding of ``values``, once the other modes are `contracted`."""
    rest = without(factors, mode)
    if isinstance(block, Sharded):

        def local(part: Array, own: Factors) -> Array:
            return _by_rows(contracted(part, own), block.modes, mode)

        return on_shards(local, block.sharding, values, rest, mode=mode)
    if isinstance(block, Dense):
        return _by_rows(contracted(values, [rest[m] for m in block.modes]), block.modes, mode)
    if values.dtype != (like := factors[mode - 1]).dtype:
        values = astype(values, dtype_name(like))
    columns = repeated_columns(tuple(f.shape[1] for f in others(factors, mode)))
    step, slabs = max(32, SLAB_NUMBERS // sum(block.shape)), []
    for first in range(0, columns.shape[1], step):
        pairs = zip(others(factors, mode), columns[:, first : first + step], strict=True)
        wide = [take_columns(factor, index) for factor, index in pairs]
        slabs.append(block.mttkrp(values, [*wide[:mode], None, *wide[mode:]], mode))
    return slabs[0] if len(slabs) == 1 else tl.concatenate(slabs, axis=1)


def leanest_mode(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Return the mode that its factor shrinks most."""
    return min(range(len(shape)), key=lambda m: ranks[m] / shape[m])


def _coordinates(block: Entries, values: Array, factors: Factors) -> Array:
    """Return ``values`` with every mode `contracted`, as one row."""
    if type(block) is Dense:
        small = contracted(values, [factors[m] for m in block.modes])
        return block.in_mode_order(small).reshape(1, -1)
    ranks = ranks_of(block.shape, factors)
    mode = min(range(len(ranks)), key=lambda m: block.shape[m] / ranks[m])  # the least projection
    return folded(adjoint(factors[mode]) @ _projection(block, values, factors, mode), ranks, mode)


def designs(core: Array, factors: Factors, indices: Sequence[Array], mode: int) -> Array:
    """Return what a mode's rows are multiplied by, to give the model at some entries."""
    ranks = [factor.shape[1] for factor in factors]
    first, *rest = sorted(others(range(len(ranks)), mode), key=lambda m: -ranks[m])
    matrix = tl.transpose(core.reshape(ranks), [first, *rest, mode]).reshape(ranks[first], -1)
    found = take_rows(factors[first], indices[first]) @ matrix
    for m in rest:
        rows = take_rows(factors[m], indices[m])
        found = rows_times(rows, found.reshape(len(found), ranks[m], found.shape[1] // ranks[m]))
    return found


def in_runs(
    blocks: Factors, indices: Sequence[Array], mode: int, add: Callable[..., Array], sums: Array
) -> Array:
    """Fold ``add(sums, start, rows, designs)`` over runs of listed entries."""
    *factors, core = map(contiguous, blocks)
    width = max(core.shape[1] // max(f.shape[1] for f in others(factors, mode)), *sums.shape[1:], 8)

    def step(sums: Array, start: Array, length: int) -> Array:
        own = [rows_from(index, start, length) for index in indices]
        return add(sums, start, own[mode], designs(core, factors, own, mode))

    return fold_blocks(len(indices[0]), math.ceil(RUN_NUMBERS / width), step, sums)


def model_at(blocks: Factors, indices: Sequence[Array]) -> Array:
    """Return the model at listed entries."""
    mode = min(range(len(indices)), key=lambda m: blocks[m].shape[1])
    factor = contiguous(blocks[mode])

    def add(model: Array, start: Array, rows: Array, design: Array) -> Array:
        return put_rows(model, start, tl.einsum("er,er->e", take_rows(factor, rows), design))

    return in_runs(blocks, indices, mode, add, full((len(indices[0]),), 0, factor))


@remembered
def _core_pairs(ranks: tuple[int, ...], packed: bool) -> np.ndarray:
    """Return where each pair of the core's entries is, among all products of the modes' pairs."""
    size = math.prod(ranks)
    first, second = np.triu_indices(size) if packed else np.indices((size, size)).reshape(2, -1)
    places = np.zeros(len(first), np.intp)
    for rank, index in zip(ranks, repeated_columns(ranks), strict=True):
        a, b = index[first], index[second]
        if packed:
            a, b = np.minimum(a, b), np.maximum(a, b)
            places = places * (rank * (rank + 1) // 2) + a * rank - a * (a + 1) // 2 + b
        else:
            places = (places * rank + a) * rank + b
    return places


@dataclass(frozen=True, eq=False)
class Through(Entries):
    """Entries, whose methods take a Tucker model in place of CP's factors.

    The core counts as one more mode, of one row, to which every entry belongs.
    """

    block: Entries

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", self.block.values)
        object.__setattr__(self, "weights", self.block.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.block.shape

    @property
    def stored(self) -> int:
        return self.block.stored

    @property
    def complete(self) -> bool:
        return self.block.complete

    def _core(self, blocks: Factors) -> Array:
        return blocks[-1].reshape(ranks_of(self.shape, blocks))

    def model(self, factors: Factors) -> Array:
        block = self.block
        if isinstance(block, Sparse):
            return model_at(factors, block.pattern.indices)
        assert isinstance(block, Dense)
        core = tl.transpose(self._core(factors), block.modes)
        by_axis = [factors[m] for m in block.modes]
        if isinstance(block, Sharded):
            local = lambda _, own: expanded(core, own)  # noqa: E731
            return on_shards(local, block.sharding, None, by_axis, summed=False)
        return expanded(core, by_axis)

    def _listed_sums(
        self, values: Array, blocks: Factors, mode: int, terms: Callable[[Array], Array]
    ) -> Array:
        """Add up ``values`` times the ``terms`` of the designs, in each row of sparse data."""
        assert isinstance(self.block, Sparse)

        def add(sums: Array, start: Array, rows: Array, design: Array) -> Array:
            return add_rows(sums, rows, rows_from(values, start, len(rows)), terms(design))

        sums = full((self.shape[mode], terms(blocks[mode][:1]).shape[1]), 0, blocks[mode])
        return in_runs(blocks, self.block.pattern.indices, mode, add, sums)

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        if mode == len(self.shape):
            return _coordinates(self.block, values, factors[:-1])
        ranks = ranks_of(self.shape, factors)
        if isinstance(self.block, Sparse) and not projection_fits(self, ranks, mode):
            return self._listed_sums(values, factors, mode, conj)
        core = unfolded(factors[-1], ranks, mode)
        return _projection(self.block, values, factors[:-1], mode) @ adjoint(core)

    def row_sums(self, values: Array, mode: int) -> Array:
        return values.sum()[None] if mode == len(self.shape) else self.block.row_sums(values, mode)

    def row_grams(self, weights: Array, factors: Factors, mode: int) -> Array:
        block = self.block
        if mode == len(self.shape):
            pairs = [conj(pair_products(factor)) for factor in factors[:-1]]
            places = _core_pairs(ranks_of(self.shape, factors), not is_complex(factors[-1]))
            return take_columns(_coordinates(block, weights, pairs), places)
        if isinstance(block, Sparse):
            return self._listed_sums(weights, factors, mode, pair_products)
        assert isinstance(block, Dense)
        core, axis = tl.transpose(self._core(factors), block.modes), block.modes.index(mode)
        by_axis = without([factors[m] for m in block.modes], axis)
        local = functools.partial(_dense_grams, core, axis)
        if isinstance(block, Sharded):
            return on_shards(local, block.sharding, weights, by_axis, mode=mode)
        return local(weights, by_axis)


@remembered
def _upper(rank: int) -> np.ndarray:
    return np.ravel_multi_index(np.triu_indices(rank), (rank, rank))


def _dense_grams(core: Array, axis: int, weights: Array, factors: Factors) -> Array:
    axes, rank = range(core.ndim), core.shape[axis]
    design, weights = (_by_rows(x, axes, axis) for x in (expanded(core, factors), weights))
    if is_complex(design):
        return ((design * weights[:, None]) @ adjoint(design)).reshape(len(weights), -1)
    if len(weights) > rank:  # the rows then repay a table of the products
        return weights @ tl.concatenate([design[a] * design[a:] for a in range(rank)]).T
    grams = (design * weights[:, None]).reshape(-1, design.shape[1]) @ design.T
    return take_columns(grams.reshape(len(weights), -1), _upper(rank))


@dataclass(frozen=True)
class Viewed:
    """A function for `Tensor.total` that sees each block `Through` a Tucker model."""

    function: Callable[..., Any]

    def __call__(self, block: Entries, *arguments: Any) -> Any:
        return self.function(Through(block), *arguments)


def projection_fits(tensor: Tensor, ranks: Sequence[int], mode: int) -> bool:
    """Say whether a mode's projection is small, or else smaller than the data."""
    size = tensor.shape[mode] * math.prod(ranks) // ranks[mode]
    return isinstance(tensor, Compressed) or size <= max(4 * SLAB_NUMBERS, 2 * tensor.stored)


def _projected_block(block: Entries, factors: Factors, mode: int) -> tuple[Array]:
    return (_projection(block, block.values, factors, mode),)


def against_design(tensor: Dense, blocks: Factors, mode: int) -> Array:
    """Return a mode's unfolding times the adjoint of the rest of the model, written out.

    That pass is only as wide as this mode's own rank, so it suits the leanest mode.
    """
    rest, slabs = (
        [m for m in tensor.modes if m != mode],
        _slabs(tensor.values, tensor.modes.index(mode)),
    )
    core = tl.transpose(blocks[-1].reshape(ranks_of(tensor.shape, blocks)), [mode, *rest])
    design = expanded(core, [None, *(blocks[m] for m in rest)])
    return _sum_of_products(slabs, design.reshape(len(design), len(slabs), -1).swapaxes(0, 1))


def projected(tensor: Tensor, stacks: Factors, mode: int, memo: Memo) -> Array:
    """Return each start's unfolding of the data, once the other modes are `contracted`.

    On dense data one product with the leanest mode's factor serves all the others.
    """

    def compute() -> Array:
        if isinstance(tensor, Compressed):
            small = projected(tensor.core, _reduced(tensor, stacks, memo), mode, memo)
            return small if tensor.bases[mode] is None else tensor.bases[mode] @ small
        if type(tensor) is not Dense:
            return tensor.totals(_projected_block, [stacks], mode)[0]
        lean, axes = leanest_mode(tensor.shape, ranks_of(tensor.shape, stacks)), tensor.modes
        far = [stacks[m] if m == lean != mode else None for m in axes]
        rest = [None if m in (lean, mode) else stacks[m] for m in axes]
        if far[axes.index(lean)] is None:
            alone = lambda own, _: _by_rows(contracted(tensor.values, own), axes, mode)  # noqa: E731
            return each_start(alone, rest, stacks[mode])

        def first() -> Array:
            return each_start(lambda own: contracted(tensor.values, own), far)

        partial = memo.of(("data", True), far, first)
        return each_start(lambda x, own: _by_rows(contracted(x, own), axes, mode), partial, rest)

    if isinstance(tensor, Compressed):
        return compute()
    return memo.of("projected", without(stacks, mode), compute)


def _reduced(tensor: Compressed, stacks: Factors, memo: Memo) -> list[Array]:
    def reduced(mode: int, basis: Array) -> Array:
        return memo.of(("reduced", mode), [stacks[mode]], lambda: adjoint(basis) @ stacks[mode])

    return [stacks[m] if b is None else reduced(m, b) for m, b in enumerate(tensor.bases)]


def coordinates(tensor: Tensor, stacks: Factors, memo: Memo) -> Array:
    """Return each start's product of the data with the adjoints of all factors, as a core.

    It follows from the last projection of a sweep, without a pass.
    """
    if isinstance(tensor, Compressed):
        return coordinates(tensor.core, _reduced(tensor, stacks, memo), memo)
    ranks, last = ranks_of(tensor.shape, stacks), memo.get("projected", ((), None))[0]
    present = [m for m, stack in enumerate(stacks) if stack is not None]
    known = [m for m in present if last and last[m] is None]
    mode = known[0] if known else min(present, key=lambda m: tensor.shape[m] / ranks[m])
    return folded(adjoint(stacks[mode]) @ projected(tensor, stacks, mode, memo), ranks, mode)
