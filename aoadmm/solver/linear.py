"""Models that are linear in each block, which can be fitted under any loss."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, at_least, eps, real, tiny, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.backend.linalg import diagonal, inner
from aoadmm.losses import Loss
from aoadmm.losses._base import defines
from aoadmm.solver.grams import ByRow, Gram
from aoadmm.solver.model import Blocks, Model
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, Memo, unpack


class Linear(Model):
    """With the other blocks held, each entry is an affine function of one row of a block.

    The coefficients are that entry's row of the block's *design*. Everything follows from `totals`,
    which shows the data through `Entries` whose ``model``, ``mttkrp``, ``row_grams`` and
    ``row_sums`` take this model's blocks. A subclass overrides the rest where it knows a short cut.
    """

    tensor: Tensor

    @property
    def like(self) -> Array:
        return self.tensor.like

    @property
    def work(self) -> float:
        return self.tensor.stored

    @property
    def has_misfit(self) -> bool:
        return self.tensor.visitable

    @property
    def cancels(self) -> bool:
        return self.implicit_zeros

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Blocks], index: int, *args: Any
    ) -> tuple[Array, ...]:
        """Add up ``function(entries, *sets, index, *args)`` over the data, for each start.

        It returns scalars, and arrays with a row for each row of the block at ``index``.
        """
        return self.tensor.totals(function, sets, index, *args)

    def shared_gram(self, blocks: Blocks, index: int, memo: Memo, weight: Array) -> Gram:
        """Return ``weight`` times the ``G`` that a block would have if no entry were hidden."""
        raise NotImplementedError

    @property
    def entries(self) -> Entries | None:
        """All the data as one array, zeros included, if it is in memory."""
        return None

    @property
    def implicit_zeros(self) -> bool:
        """Whether there are observed zeros that `totals` does not visit."""
        return self.tensor.implicit_zeros

    def design_sums(self, blocks: Blocks, index: int) -> Array:
        """Return the gradient in a block of the model's sum; one row, if all rows share it."""
        return self.totals(_design_sums, [blocks], index)[0]

    def weight_grams(self, blocks: Blocks, index: int, memo: Memo) -> Array:
        """Return the packed Gram of each row, over its observed entries and with their weights."""
        return self.totals(_weight_grams, [blocks], index)[0]

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        matrices = unpack(self.weight_grams(blocks, index, memo), blocks[index].shape[2])
        gram, slope = ByRow(matrices), self.totals(_residual_slope, [blocks], index)[0]
        return gram, gram.times(blocks[index]) - slope

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        total, squares = self.totals(entry_misfit, [blocks], 0, loss, False)
        return total[:, None, None], squares[:, None, None]

    def gradient(self, blocks: Blocks, index: int, loss: Loss, memo: Memo) -> tuple[Array, Array]:
        """Return the loss's gradient in a block, and the diagonal of its curvature."""
        slope, packed = self.totals(_gradient, [blocks], index, loss)
        return slope, real(diagonal(unpack(packed, slope.shape[2])))

    def expanded(self, blocks: Blocks) -> Array:
        """Return the dense array of a batch of one. With this, a fit can be differentiated."""
        raise NotImplementedError

    def gauged(self, plan: Plan, blocks: Blocks, moves: Blocks) -> tuple[Array, ...]:
        """Return small ``moves`` of a result's blocks, less what its usual form would undo."""
        return tuple(moves)

    def infinite_losses(self, blocks: Blocks, loss: Loss) -> int:
        if not loss.positive:
            return 0
        data, model = (asarray([1, 1], self.like), asarray([0, 1e-9], self.like))
        at_zero, near_zero = to_numpy(loss.value(data, model))
        return round(float(_zeros(self, blocks)[0])) if at_zero > 1.1 * near_zero else 0


def weights_of(block: Entries) -> Array:
    return tl.abs(block.values) * 0 + 1 if block.weights is None else block.weights


def _design_sums(block: Entries, factors: Factors, index: int) -> tuple[Array]:
    return (block.mttkrp(weights_of(block), factors, index),)


def _weight_grams(block: Entries, factors: Factors, index: int) -> tuple[Array]:
    return (block.row_grams(weights_of(block), factors, index),)


def _residual_slope(block: Entries, factors: Factors, index: int) -> tuple[Array]:
    return (block.mttkrp(block.weigh(block.model(factors) - block.values), factors, index),)


def _gradient(block: Entries, factors: Factors, index: int, loss: Loss) -> tuple[Array, Array]:
    slope, bend = map(block.weigh, derivatives(loss, block.values, block.model(factors)))
    return block.mttkrp(slope, factors, index), block.row_grams(bend, factors, index)


def entry_misfit(
    block: Entries, factors: Factors, _: int, loss: Loss, skipped: bool
) -> tuple[Array, Array]:
    """With ``skipped`` zeros, leave out what the entries would add if they were zeros too."""
    model = block.model(factors)
    if loss.is_least_squares and block.weights is None and not skipped:
        model -= block.values
        squares = inner(model, model)
        return squares / 2, squares
    residual = model - block.values
    if block.weights is not None:
        residual *= block.weights > 0
    squares = inner(residual, residual)
    values = abs2(residual) / 2 if loss.is_least_squares else loss.value(block.values, model)
    total = block.weigh(values).sum()
    if skipped:
        return total - (loss._zero_slope or 0) * model.sum().real, squares - inner(model, model)
    return total, squares


def _unreached(block: Entries, factors: Factors, _: int) -> tuple[Array]:
    return ((tl.sign(block.values) * (block.model(factors) <= 0)).sum(),)


@compiled
def _zeros(model: Linear, blocks: Blocks) -> Array:
    return model.totals(_unreached, [blocks], 0)[0]


def _secants(loss: Loss, data: Array, model: Array) -> tuple[Array, Array]:
    """Stand in for the derivatives of a loss that has only a prox, with its kink rounded off."""
    gap, size = model - data, tl.abs(model)
    nudge = eps(model) ** (1 / 3) * (size + size.mean()) + tiny(model) ** 0.5
    low, high = model - nudge * tl.sign(gap), model + nudge * tl.sign(gap)
    if loss.positive:
        low, high = at_least(low, 0), at_least(high, 0)
    rate = real(loss.value(data, high) - loss.value(data, low)) / (2 * nudge)
    return rate * tl.sign(gap), tl.abs(rate) / at_least(tl.abs(gap), nudge)


def derivatives(loss: Loss, data: Array, model: Array) -> tuple[Array, Array]:
    """Return each entry's slope and curvature, under any loss."""
    return loss._slopes(data, model) if defines(loss, "gradient") else _secants(loss, data, model)
