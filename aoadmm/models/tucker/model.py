"""The Tucker model: a core times a factor on each mode.

Its blocks are the factors and then the core, flattened to one row. On complete data the core's Gram
is the Kronecker product of the factors' Grams, which is never formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, at_least, full, real
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import adjoint, diagonal, plus_diagonal, take_columns
from aoadmm.backend.stacks import each_start, inners, numbers, start_of
from aoadmm.losses import Loss
from aoadmm.models.tucker.gauge import gauged
from aoadmm.models.tucker.kronecker import Kronecker
from aoadmm.solver.grams import ByRow, Gram, Shared
from aoadmm.solver.linear import Linear, derivatives, entry_misfit, weights_of
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.cores import across, expanded, outer, unfolded, without
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.multilinear import (
    Through,
    Viewed,
    against_design,
    coordinates,
    leanest_mode,
    projected,
    projection_fits,
    repeated_columns,
)
from aoadmm.tensors.products import Factors, Memo, gram, others, unpack


@tree
@dataclass(frozen=True, eq=False)
class Tucker(Linear):
    """Where there are gaps or weights, each row of a factor has a Gram, and the core a full one."""

    multilinear = True

    tensor: Tensor
    ranks: tuple[int, ...]
    even: bool = False
    """As in `Kronecker`."""
    identities: tuple[int, ...] = ()
    """The modes of a dense tensor whose factor is the identity. Their blocks are placeholders."""
    shrink: float = 0.0
    """For a start on incomplete data: pulls towards 0, as this weight at every entry would."""

    @property
    def entries(self) -> Entries | None:
        listed = isinstance(self.tensor, Entries) and not (self.implicit_zeros or self.identities)
        return Through(self.tensor) if listed else None  # type: ignore[arg-type]

    def factors(self, blocks: Blocks) -> list[Array]:
        return [None if m in self.identities else b for m, b in enumerate(blocks[:-1])]

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Blocks], index: int, *args: Any
    ) -> tuple[Array, ...]:
        sets, viewed = [[*self.factors(blocks), blocks[-1]] for blocks in sets], Viewed(function)
        if self.identities:  # an identity cannot be cut to the rows of a block
            whole: Any = self.tensor
            return each_start(lambda *own: viewed(whole, *own, index, *args), *sets)
        return self.tensor.totals(viewed, sets, index, *args)

    def grams(self, blocks: Blocks, memo: Memo) -> list[Array]:
        return memo.each("gram", self.factors(blocks), lambda f: None if f is None else gram(f))

    def shared_gram(self, blocks: Blocks, index: int, memo: Memo, weight: Array = None) -> Gram:
        grams, core = self.grams(blocks, memo), blocks[-1]
        if index == len(grams):
            one = numbers(1, core)
            return Kronecker(grams, self.ranks, one if weight is None else one * weight, self.even)
        left = unfolded(across(core, self.ranks, without(grams, index)), self.ranks, index)
        matrix = left @ adjoint(unfolded(core, self.ranks, index))
        return Shared(matrix if weight is None else matrix * weight)

    def expanded(self, blocks: Blocks) -> Array:
        *factors, core = start_of(blocks)
        return expanded(core.reshape(self.ranks), self.factors([*factors, core]))

    def gauged(self, plan: Plan, blocks: Blocks, moves: Blocks) -> tuple[Array, ...]:
        return gauged(plan, self.ranks, blocks, moves)

    def design_sums(self, blocks: Blocks, index: int) -> Array:
        core, pairs = blocks[-1], zip(self.factors(blocks), self.ranks, strict=True)
        sums = [full((len(core), r), 1, core) if f is None else f.sum(1) for f, r in pairs]
        if index == len(sums):
            return outer(sums)
        return outer(others(sums, index)) @ unfolded(core, self.ranks, index).mT

    def rhs(self, blocks: Blocks, index: int, memo: Memo) -> Array:
        factors, tensor = self.factors(blocks), self.tensor
        if tensor.complete and index == len(factors):
            return coordinates(tensor, factors, memo)
        if not (tensor.complete and projection_fits(tensor, self.ranks, index)):
            return self.totals(_normal_equations, [blocks], index, False)[0]
        if type(tensor) is Dense and index == leanest_mode(tensor.shape, self.ranks):
            own = [*factors, blocks[-1]]
            return each_start(lambda each: against_design(tensor, each, index), own)
        core = unfolded(blocks[-1], self.ranks, index)
        return projected(self.tensor, factors, index, memo) @ adjoint(core)

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        if self.tensor.complete:
            return self.shared_gram(blocks, index, memo), self.rhs(blocks, index, memo)
        rhs, packed = self.totals(_normal_equations, [blocks], index, True)
        pull = self.shrink * self.shared_gram(blocks, index, memo).diagonal()
        return ByRow(plus_diagonal(unpack(packed, blocks[index].shape[2]), pull)), rhs

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        skipped, core = self.implicit_zeros, blocks[-1]
        found = self.totals(entry_misfit, [blocks], 0, loss, skipped)
        total, squares = (x[:, None, None] for x in found)
        if not skipped:
            return total, squares
        own = inners(core, across(core, self.ranks, self.grams(blocks, Memo())))
        squares = at_least(squares + own, 0)
        if loss._zero_slope is None:
            return squares / 2, squares
        mass = core @ self.design_sums(blocks, len(self.ranks)).mT
        return at_least(total + loss._zero_slope * mass, 0), squares

    def gradient(self, blocks: Blocks, index: int, loss: Loss, memo: Memo) -> tuple[Array, Array]:
        slope, bend = self.totals(_slopes, [blocks], index, loss, self.implicit_zeros)
        if self.implicit_zeros:
            slope = slope + loss._zero_slope * self.design_sums(blocks, index)
        return slope, real(bend)

    def exact_squares(self, blocks: Blocks) -> float:
        """Take it from the CP model with a component for each fibre of the core."""
        *factors, core = start_of(blocks)
        mode = self.ranks.index(max(self.ranks))
        columns = repeated_columns(tuple(others(self.ranks, mode)))
        wide = [take_columns(f, c) for f, c in zip(others(factors, mode), columns, strict=True)]
        wide.insert(mode, factors[mode] @ unfolded(core, self.ranks, mode))
        return self.tensor.exact_squares(wide)


def _normal_equations(
    block: Entries, blocks: Factors, index: int, grams: bool
) -> tuple[Array, ...]:
    weights = block.weights
    rhs = block.mttkrp(block.values if weights is None else block.values * weights, blocks, index)
    if not grams:
        return (rhs,)
    return rhs, block.row_grams(weights_of(block), blocks, index)


def _slopes(
    block: Entries, blocks: Factors, index: int, loss: Loss, skipped: bool
) -> tuple[Array, Array]:
    slope, bend = derivatives(loss, block.values, block.model(blocks))
    slope = block.weigh(slope - loss._zero_slope if skipped else slope)
    gradient, bend = block.mttkrp(slope, blocks, index), block.weigh(bend + 0 * tl.abs(slope))
    if index < len(block.shape):
        return gradient, diagonal(unpack(block.row_grams(bend, blocks, index), gradient.shape[1]))
    return gradient, block.mttkrp(bend, [None if b is None else abs2(b) for b in blocks], index)
