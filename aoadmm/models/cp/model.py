"""The CP model: a sum of outer products, whose blocks are its factors."""

from dataclasses import dataclass

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, at_least, conj, real
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import diagonal, plus_diagonal
from aoadmm.backend.stacks import start_of
from aoadmm.losses import Loss
from aoadmm.solver.balance import column_shares, evening
from aoadmm.solver.grams import ByRow, Gram, Shared, Thin
from aoadmm.solver.linear import Linear, derivatives, entry_misfit
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.dense import full_tensor
from aoadmm.tensors.products import (
    Factors,
    Memo,
    column_sums,
    hadamard_gram,
    khatri_rao_t,
    model_squares,
    others,
    product,
    unpack,
)


@tree
@dataclass(frozen=True, eq=False)
class CP(Linear):
    """One Gram serves complete data. Where there are gaps or weights, each row has its own."""

    multilinear = True

    tensor: Tensor
    weighted: Tensor | None = None
    """The values times their weights, unless all weights are 0 or 1."""
    shrink: float | None = None
    """For a start on incomplete data: adds ``shrink / 2 * Σ ‖component‖²`` to the loss."""

    @property
    def plain_data(self) -> Tensor | None:
        return self.tensor if self.tensor.complete and self.tensor.in_one_piece else None

    @property
    def entries(self) -> Entries | None:
        return self.tensor if isinstance(self.tensor, Entries) and not self.implicit_zeros else None

    def loads_kernels(self, block: Array) -> bool:
        return self.tensor.loads_kernels(block)

    def shared_gram(self, blocks: Blocks, index: int, memo: Memo, weight: Array) -> Gram:
        return shared_gram(blocks, index, memo, weight)

    def design_sums(self, blocks: Blocks, index: int) -> Array:
        return column_sums(others(blocks, index))[:, None]

    def weight_grams(self, blocks: Blocks, index: int, memo: Memo) -> Array:
        return self.tensor.weight_grams(blocks, index, memo)

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        tensor = self.tensor
        if tensor.complete:
            return shared_gram(blocks, index, memo), tensor.mttkrps(blocks, index, memo)
        packed, rhs = tensor.normal_equations(self.weighted or tensor, blocks, index, memo)
        matrices = unpack(packed, blocks[index].shape[2])
        if self.shrink is not None:
            sizes = diagonal(hadamard_gram(blocks, index, memo))[:, None]
            matrices = plus_diagonal(matrices, self.shrink * sizes)
        return ByRow(matrices), rhs

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        skipped = self.tensor.implicit_zeros
        total, squares = self.tensor.totals(entry_misfit, [blocks], 0, loss, skipped)
        if skipped:
            squares = at_least(squares + model_squares(blocks), 0)
            if loss._zero_slope is None:
                total = squares / 2
            else:
                total = at_least(total + loss._zero_slope * column_sums(blocks).sum(1), 0)
        return total[:, None, None], squares[:, None, None]

    def exact_squares(self, blocks: Blocks) -> float:
        return self.tensor.exact_squares(start_of(blocks))

    def expanded(self, blocks: Blocks) -> Array:
        return full_tensor(start_of(blocks))

    def gauged(self, plan: Plan, blocks: Blocks, moves: Blocks) -> tuple[Array, ...]:
        logs = list(map(column_shares, blocks, moves))
        excess = evening(plan, np.ones((1, len(blocks)))).tolist()
        return tuple(
            move - block * sum(share * log for share, log in zip(row, logs, strict=True))
            for block, move, row in zip(blocks, moves, excess, strict=True)
        )

    def gradient(self, blocks: Blocks, index: int, loss: Loss, memo: Memo) -> tuple[Array, Array]:
        return self.slopes(blocks, blocks, index, loss, memo)

    def slopes(
        self, blocks: Blocks, probes: Blocks, index: int, loss: Loss, memo: Memo
    ) -> tuple[Array, Array]:
        """Return the loss's gradient and curvature in one factor of components that are added.

        Their other factors are ``probes``. With the model's own, that is the gradient in a block.
        """
        tensor, rest = self.tensor, others(probes, index)
        if loss.is_least_squares and tensor.complete:
            crossed = product(
                f.mT @ conj(p) for f, p in zip(others(blocks, index), rest, strict=True)
            )
            slope = blocks[index] @ crossed - tensor.mttkrps(probes, index, memo)
            return slope, column_sums([abs2(probe) for probe in rest])[:, None]
        skipped = tensor.implicit_zeros
        slope, bend = tensor.totals(_slopes, [blocks, probes], index, loss, skipped)
        return slope + loss._zero_slope * column_sums(rest)[:, None] if skipped else slope, real(
            bend
        )


def shared_gram(factors: Blocks, mode: int, memo: Memo, weight: Array | None = None) -> Gram:
    """Return the Gram of fully observed least squares, times ``weight``, in its cheaper shape."""
    rest = others(factors, mode)
    if weight is None and 2 * product(f.shape[1] for f in rest) < rest[0].shape[2]:
        left = khatri_rao_t(rest)
        return Thin(None, left, conj(left.mT))
    matrix = hadamard_gram(factors, mode, memo)
    return Shared(matrix if weight is None else matrix * weight)


def _slopes(
    block: Entries, factors: Factors, probes: Factors, mode: int, loss: Loss, skipped: bool
) -> tuple[Array, Array]:
    data, model = block.values, block.model(factors)
    slope, bend = derivatives(loss, data, model)
    slope = block.weigh(slope - loss._zero_slope if skipped else slope)
    squared = [probe * conj(probe) for probe in probes]
    return block.mttkrp(slope, probes, mode), block.mttkrp(
        block.weigh(bend) + 0 * slope, squared, mode
    )
