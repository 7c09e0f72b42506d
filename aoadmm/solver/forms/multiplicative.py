"""Multiplicative updates, which open a fit under the KL or an α-divergence.

Far from a solution a Newton step gains little more than one of these, at ten times the cost. But
they slow down near it, and barely move an entry that is near 0, so they never finish a fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, tiny
from aoadmm.backend.columns import clip
from aoadmm.backend.control import compiled, tree
from aoadmm.losses import KL, Loss
from aoadmm.prox._base import Separable
from aoadmm.prox._entries import NonNegative
from aoadmm.solver.forms.base import Form, Turn, Update
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, column_sums, model_squares, others

# A step goes on by this power of its multiplier, taken within a factor of REACH. Above 1 it cycles.
OVERSHOOT, REACH = 0.9, 4.0
# Entries keep this share of their column's mean, from which they can grow back in a few sweeps.
FLOOR = 1e-6
# The gain is judged over this many sweeps. The first span does not count: it starts at a saddle.
SPAN = 5
# The opening ends when a sweep gains less than this share, or after this many sweeps a component:
# the higher the rank, the more of these a Newton sweep costs.
LEAST_GAIN, SWEEPS_A_COMPONENT = 2e-4, 6
# The least non-zeros times rank, below which a Newton sweep is cheap too, and their largest share.
LEAST_WORK, MOST_DENSITY = 10**5, 0.7


def only_bounds(mode: Mode) -> bool:
    """Say whether a mode's terms are bounds on entries, on which a multiplier can be projected."""
    by_entry = all(split.separable is Separable.ENTRIES for split in mode.splits)
    return by_entry and mode.convex and not mode.penalties


def applies(tensor: Tensor, loss: Loss, plan: Plan) -> bool:
    """Say whether these updates pay: under mere bounds, on data with many zeros.

    On data without zeros the components overlap, and the updates soon crawl.
    """
    wanted = plan.solver.extrapolation and plan.valued and len(plan.free) > 1
    possible = tensor.complete and all(only_bounds(plan.modes[m]) for m in plan.free)
    if loss._zero_slope is None or not (wanted and possible):
        return False
    count = float(_count_non_zeros(tensor))
    return LEAST_WORK / plan.rank <= count <= MOST_DENSITY * math.prod(tensor.shape)


def _non_zeros(block: Entries, _: int) -> tuple[Array]:
    return (tl.sign(block.values).sum(),)


@compiled
def _count_non_zeros(tensor: Tensor) -> Array:
    return tensor.total(_non_zeros, [], 0)[0]


@tree
@dataclass(frozen=True, eq=False)
class Multiplicative(Form):
    tensor: Tensor
    loss: Loss

    @property
    def descends(self) -> bool:
        return False  # momentum on top of the overshoot would oscillate

    def spent(self, objectives: Sequence[float], rank: int) -> bool:
        if len(objectives) >= SWEEPS_A_COMPONENT * rank or not math.isfinite(objectives[-1]):
            return True
        if len(objectives) < 2 * SPAN:
            return False
        return objectives[-1 - SPAN] - objectives[-1] <= SPAN * LEAST_GAIN * abs(objectives[-1])

    def measure(self, factors: Factors) -> tuple[Array, Array]:
        """Do without BLAS, whose threads would spin on the cores that the sparse kernels need."""
        if not (type(self.loss) is KL and self.tensor.implicit_zeros):
            return super().measure(factors)
        loss, squares = self.tensor.total(_kl_sums, [factors], 0)
        loss, squares = loss + column_sums(factors).sum(), squares + model_squares(factors)
        return at_least(loss, 0), at_least(squares, 0)

    def update(self, turn: Turn, memory: Any) -> Update:
        factors, index, start = turn.factors, turn.index, turn.start
        (up,) = self.tensor.total(_pull, [factors], index, self.loss)
        down = column_sums(others(factors, index))
        # The loss at a zero is model / α, and 1 / α is also the exponent of a safe update.
        multiplier = (up / (down + tiny(start))) ** (self.loss._zero_slope or 1)
        factor = start * multiplier
        if all(type(split) is NonNegative for split in turn.mode.splits):
            # The plain update gets each row's total right, so only the shares in it overshoot.
            total = (factor * down).sum(1)
            factor = factor * clip(multiplier, 1 / REACH, REACH) ** OVERSHOOT
            factor = factor * (total / ((factor * down).sum(1) + tiny(start)))[:, None]
        factor = at_least(factor, FLOOR * factor.mean(0))
        return Update(turn.mode.project(tl.where(down > 0, factor, start)), turn.warm, memory)


def _ratio(data: Array, model: Array) -> Array:
    """Return ``data / model``, which overwrites the model."""
    model += tiny(model) ** 0.5
    return data / model


def _kl_sums(block: Entries, factors: Factors, _: int) -> tuple[Array, Array]:
    """Return the loss less the model's sum, and the squared residual less the model's squares."""
    data, model = block.values, block.model(factors)
    ratio = clip(_ratio(data, model), tiny(data), tiny(data) ** (-1 / 3))  # as `KL.value` does
    logs = tl.log(ratio)
    logs -= 1
    logs *= data
    model *= -2
    model += data
    model *= data
    return logs.sum(), model.sum()


def _pull(block: Entries, factors: Factors, mode: int, loss: Loss) -> tuple[Array]:
    """Return the gradient's negative part, times α."""
    ratio, alpha = _ratio(block.values, block.model(factors)), 1 / (loss._zero_slope or 1)
    return (block.mttkrp(ratio if alpha == 1 else ratio**alpha, factors, mode),)
