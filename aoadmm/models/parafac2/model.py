"""PARAFAC2: slice ``i`` is ``B[i] @ diag(a[i]) @ C.T``, and all ``B[i].T @ B[i]`` are equal.

There are two sets of blocks. `Profiles` has the ``B[i]`` themselves, as one tall block, and leaves
their agreement to a split. `Rotations` builds it in, with ``B[i] = P[i] @ H`` for orthonormal
``P[i]``, as in Kiers, ten Berge and Bro (1999), "PARAFAC2, part I: a direct fitting algorithm".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import contiguous, diagonal, outer_rows, plus_diagonal, spd_inverse
from aoadmm.losses import Loss
from aoadmm.models.cp.model import CP
from aoadmm.solver.grams import ByRow, Gram, Operator, Shared
from aoadmm.solver.linear import Linear
from aoadmm.solver.model import Blocks, Model
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Memo, gram, pair_products, unpack
from aoadmm.tensors.ragged import Ragged
from aoadmm.tensors.slices import Slices

AMOUNTS, VARYING, SHARED = range(3)
"""The modes, which are also the blocks of `Profiles`."""


@dataclass
class BySlice(Gram):
    """A matrix for each slice, which its rows share. So must they share a shift, or a scale."""

    layout: Ragged
    matrices: Array

    def diagonal(self) -> Array:
        return self.layout.spread(diagonal(self.matrices))

    def times(self, block: Array) -> Array:
        return self.layout.times(block, self.matrices)

    def inverse(self, shift: Array) -> Gram:
        shift = shift if shift.shape[1] == 1 else self.layout.heads(shift)
        return BySlice(self.layout, spd_inverse(plus_diagonal(self.matrices, shift)))

    def after_scaling(self, scale: Array) -> Operator:
        matrices = self.layout.heads(scale)[..., None] * self.matrices
        return lambda x, plus: self.layout.times(x, matrices) + plus


def _contracted(tensor: Tensor, tall: Array, c: Array, memo: Memo) -> Array:
    """Return the data times ``c``, which serves every block but ``c`` itself."""
    return memo.of("contracted", [c], lambda: contiguous(tensor.mttkrps([tall, c], 0, Memo())))


def _inner(c: Array, memo: Memo) -> Array:
    return memo.of("inner", [c], lambda: gram(c))


@tree
@dataclass(frozen=True, eq=False)
class Profiles(Linear):
    """The blocks are ``a``, the tall ``b`` and ``c``."""

    multilinear = True

    tensor: Tensor
    """The slices, one above the other. If it is compressed, it serves only least squares."""
    layout: Ragged
    squares: float
    """The sum of the data's squares, with any that compression has cut off."""
    weighted: Tensor | None = None
    """The values times their weights, unless all weights are 0 or 1."""

    @property
    def entries(self) -> Slices | None:
        data = self.tensor
        return Slices(data.values, data.weights, self.layout) if isinstance(data, Entries) else None

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Blocks], index: int, *args: Any
    ) -> tuple[Array, ...]:
        assert self.entries is not None
        return self.entries.totals(function, sets, index, *args)

    def _whole_gram(self, blocks: Blocks, index: int, inner: Array) -> Gram:
        a, b, _ = blocks
        if index == VARYING:
            return BySlice(self.layout, outer_rows(a, a) * inner[:, None])
        return ByRow(self.layout.cross(b, b) * inner[:, None])

    def _loadings(self, blocks: Blocks) -> Array:
        return blocks[1] * self.layout.spread(blocks[0])

    def shared_gram(self, blocks: Blocks, index: int, memo: Memo, weight: Array) -> Gram:
        if index == SHARED:
            return Shared(gram(self._loadings(blocks)) * weight)
        return self._whole_gram(blocks, index, _inner(blocks[2], memo) * weight)

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        (a, b, c), layout, tensor = blocks, self.layout, self.tensor
        if index == SHARED:
            loadings = self._loadings(blocks)
            if tensor.complete:
                return Shared(gram(loadings)), tensor.mttkrps([loadings, c], 1, Memo())
            return CP(tensor, self.weighted).quadratic([loadings, c], 1, Memo())
        image = _contracted(self.weighted or tensor, b, c, memo)
        other = b if index == AMOUNTS else layout.spread(a)
        rhs = layout.sums(image * b) if index == AMOUNTS else image * other
        if tensor.complete:
            return self._whole_gram(blocks, index, _inner(c, memo)), rhs
        packed = memo.of("rows", [c], lambda: contiguous(tensor.weight_grams([b, c], 0, Memo())))
        packed = packed * pair_products(other)
        return ByRow(unpack(layout.sums(packed) if index == AMOUNTS else packed, b.shape[2])), rhs

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        if isinstance(self.tensor, Entries):
            return CP(self.tensor).misfit([self._loadings(blocks), blocks[2]], loss)
        return self.expanded_misfit(blocks, SHARED, self.squares)


@tree
@dataclass(frozen=True, eq=False)
class Rotations(Model):
    """The blocks are the tall bases ``p``, ``a``, the square ``h`` and ``c``. Nothing is hidden.

    Given the bases, this is a CP model of the slices' coordinates in them, which are small.
    """

    multilinear = True

    profiles: Profiles

    @property
    def like(self) -> Array:
        return self.profiles.like

    @property
    def work(self) -> float:
        return self.profiles.work

    def expanded(self, blocks: Blocks) -> tuple[Array, ...]:
        """Return the blocks of `Profiles`."""
        p, a, h, c = blocks
        return a, p @ h, c

    def target(self, blocks: Blocks, memo: Memo) -> Array:
        """Return ``F`` of the bases. As their own Gram is fixed, its polar factor is the best."""
        p, a, h, c = blocks
        image = _contracted(self.profiles.tensor, p, c, memo)
        return self.profiles.layout.times(image, a[..., None] * h.mT[:, None])

    def bases_gram(self, blocks: Blocks, memo: Memo) -> Gram:
        _, a, h, c = blocks
        scaled = h[:, None] * a[:, :, None]
        return BySlice(self.profiles.layout, scaled @ _inner(c, memo)[:, None] @ scaled.mT)

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        (p, a, h, c), layout, tensor = blocks, self.profiles.layout, self.profiles.tensor
        if index == 0:
            return self.bases_gram(blocks, memo), self.target(blocks, memo)
        if index == 3:
            loadings = layout.times(p, h[:, None] * a[:, :, None])
            return Shared(gram(a) * gram(h)), tensor.mttkrps([loadings, c], 1, Memo())
        image = _contracted(tensor, p, c, memo)
        small = memo.of("coordinates", [p, c], lambda: layout.cross(p, image))
        if index == 1:
            return Shared(gram(h) * _inner(c, memo)), (small * h[:, None]).sum(2)
        return Shared(gram(a) * _inner(c, memo)), (small * a[:, :, None]).sum(1)

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        return self.profiles.misfit(self.expanded(blocks), loss)
