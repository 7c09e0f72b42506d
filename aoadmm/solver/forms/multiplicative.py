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
from aoadmm.backend.control import tree
from aoadmm.losses import Loss
from aoadmm.prox._base import Separable
from aoadmm.prox._entries import NonNegative
from aoadmm.solver.forms.base import Form, Turn, Update
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, column_sums, others
from aoadmm.tensors.sparse import Sparse

# A step goes on by this power of its multiplier, taken within a factor of REACH. Above 1 it cycles.
OVERSHOOT, REACH = 0.9, 4.0
# Entries keep this share of their column's mean, from which they can grow back in a few sweeps.
FLOOR = 1e-6
# The gain is judged over this many sweeps. The first span does not count: it starts at a saddle.
SPAN = 5
# The opening ends when a sweep gains less than this share, or after this many sweeps a component:
# the higher the rank, the more of these a Newton sweep costs.
LEAST_GAIN, SWEEPS_A_COMPONENT = 2e-4, 6


def applies(loss: Loss, plan: Plan) -> bool:
    """Say whether the constraints are only bounds, on which a multiplier can be projected."""
    modes = [plan.modes[m] for m in plan.free]
    bounds = all(
        mode.convex and not mode.penalties and split.separable is Separable.ENTRIES
        for mode in modes
        for split in mode.splits
    )
    wanted = plan.solver.extrapolation and plan.valued and len(modes) > 1
    return wanted and bounds and loss._zero_slope is not None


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

    def update(self, turn: Turn, memory: Any) -> Update:
        factors, index, start, complete = turn.factors, turn.index, turn.start, self.tensor.complete
        up, *gaps = self.tensor.total(_pulls, [factors], index, self.loss, complete)
        down = column_sums(others(factors, index)) if complete else gaps[0]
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


def _pulls(
    block: Entries, factors: Factors, mode: int, loss: Loss, complete: bool
) -> tuple[Array, ...]:
    """Return the gradient's negative part, and with gaps its positive part, both times α."""
    alpha, floor = 1 / (loss._zero_slope or 1), tiny(block.values) ** 0.5
    tuned = block.pattern.tuned(factors[mode]) if isinstance(block, Sparse) else None
    if tuned and tuned.mode == mode and alpha == 1:
        up = tuned.ratio_mttkrp(block.weigh(block.values), factors, floor)
    else:
        model = block.model(factors)
        model += floor
        ratio = block.values / model
        up = block.mttkrp(block.weigh(ratio if alpha == 1 else ratio**alpha), factors, mode)
    if complete:
        return (up,)
    weights = block.values * 0 + 1 if block.weights is None else block.weights
    return up, block.mttkrp(weights, factors, mode)
