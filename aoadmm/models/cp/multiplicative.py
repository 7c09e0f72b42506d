"""Multiplicative updates, which open a fit under the KL or an α-divergence.

Far from a solution a Newton step gains little more than one of these, at ten times the cost. But
they slow down near it, and barely move an entry that is near 0, so they never finish a fit.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, tiny
from aoadmm.backend.columns import clip
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.stacks import each_start
from aoadmm.losses import Loss
from aoadmm.models.cp import tuning
from aoadmm.models.cp.model import CP
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, column_sums, model_squares, others
from aoadmm.tensors.sparse.unfolded import Unfolded


def applies(tensor: Tensor, loss: Loss, plan: Plan) -> bool:
    """Say whether these updates pay: under mere bounds, on data with many zeros.

    On data without zeros the components overlap, and the updates soon crawl.
    """
    wanted = plan.solver.extrapolation and plan.valued and len(plan.free) > 1
    possible = tensor.complete and all(plan.modes[m].only_bounds for m in plan.free)
    if loss._zero_slope is None or not (wanted and possible):
        return False
    count = float(_count_non_zeros(tensor))
    return (
        tuning.OPENING_WORK / plan.rank <= count <= tuning.OPENING_DENSITY * math.prod(tensor.shape)
    )


def _non_zeros(block: Entries, _: int) -> tuple[Array]:
    return (tl.sign(block.values).sum(),)


@compiled
def _count_non_zeros(tensor: Tensor) -> Array:
    return tensor.total(_non_zeros, [], 0)[0]


@tree
@dataclass(frozen=True, eq=False)
class Multiplicative(Form):
    model: CP
    loss: Loss

    @property
    def descends(self) -> bool:
        return False  # momentum on top of the overshoot would oscillate

    def measure(self, blocks: Blocks) -> tuple[Array, Array]:
        """Do without BLAS, whose threads would spin on the cores that the sparse kernels need."""
        tensor = self.model.tensor
        if not (self.loss.divergence_order == 1 and tensor.implicit_zeros):
            return super().measure(blocks)
        loss, squares = tensor.totals(_kl_sums, [blocks], 0)
        loss, squares = loss + column_sums(blocks).sum(1), squares + model_squares(blocks)
        return at_least(loss, 0)[:, None, None], at_least(squares, 0)[:, None, None]

    def _pull(self, visit: Visit) -> Array:
        """Under KL, the modes on one side of an unfolded tensor share a pass.

        That is expectation maximisation: the pass divides each count among the components, and
        every factor on the side is then a margin of those shares.
        """
        tensor, blocks, index = self.model.tensor, visit.blocks, visit.index
        if not (isinstance(tensor, Unfolded) and self.loss.divergence_order == 1):
            return tensor.totals(_pull, [blocks], index, self.loss)[0]
        axis = tensor.axis_of(index)

        def shared() -> tuple[Blocks, Array]:
            pair = each_start(tensor.pair, blocks)
            return blocks, tensor.matrix.totals(_pull, [pair], axis, self.loss)[0]

        then, partial = visit.memo.of(("shares", axis), tensor.across(blocks, index), shared)
        return each_start(functools.partial(tensor.sides[axis].mttkrp, mode=index), partial, then)

    def update(self, visit: Visit, memory: Any) -> Update:
        blocks, index, start = visit.blocks, visit.index, visit.start
        up, down = self._pull(visit), column_sums(others(blocks, index))[:, None]
        # The loss at a zero is model / α, and 1 / α is also the exponent of a safe update.
        multiplier = (up / (down + tiny(start))) ** (self.loss._zero_slope or 1)
        block = start * multiplier
        if all(split._is_non_negativity for split in visit.mode.splits):
            # The plain update gets each row's total right, so only the shares in it overshoot.
            total, reach = (block * down).sum(2), tuning.OVERSHOOT_REACH
            block = block * clip(multiplier, 1 / reach, reach) ** tuning.OVERSHOOT
            block = block * (total / ((block * down).sum(2) + tiny(start)))[..., None]
        block = at_least(block, tuning.OPENING_FLOOR * block.mean(1, keepdims=True))
        return Update(visit.mode.project(tl.where(down > 0, block, start)), visit.duals, memory)


def _kl_sums(block: Entries, factors: Factors, _: int) -> tuple[Array, Array]:
    """Return the loss less the model's sum, and the squared residual less the model's squares."""
    data, model = block.values, block.model(factors)
    ratio = clip(block.ratios(model), tiny(data), tiny(data) ** (-1 / 3))  # as `KL.value` does
    logs = tl.log(ratio)
    logs -= 1
    logs *= data
    model *= -2
    model += data
    model *= data
    return logs.sum(), model.sum()


def _pull(block: Entries, factors: Factors, mode: int, loss: Loss) -> tuple[Array]:
    """Return the gradient's negative part, times α."""
    if (alpha := 1 / (loss._zero_slope or 1)) == 1:
        return (block.ratio_mttkrp(factors, mode),)
    return (block.mttkrp(block.ratios(block.model(factors)) ** alpha, factors, mode),)
