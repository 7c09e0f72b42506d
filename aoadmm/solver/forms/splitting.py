"""The paper's Algorithm 2: a second ADMM split, on the model, for any loss with a prox.

The paper's letters are ``proxy`` (Ỹ) and ``dual`` (V). The proxy follows from the dual and the
model, so only the dual is kept, times its rho. The paper's rho of 1 suits only data of size 1;
here it is the loss's curvature at a typical residual.
"""

from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, eps, real, tiny
from aoadmm.backend.control import repeat, tree
from aoadmm.backend.stacks import each_start
from aoadmm.backend.tracing import power
from aoadmm.losses import Loss
from aoadmm.solver import tuning
from aoadmm.solver.admm import Duals
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.grams import ByRow, Gram
from aoadmm.solver.model import Blocks
from aoadmm.tensors.products import Factors, unpack


@tree
@dataclass(frozen=True, eq=False)
class Splitting(Form):
    model: Any
    """A `Linear` model whose ``entries`` are in memory."""
    loss: Loss
    by_row: bool
    """Whether each row has its own Gram. Otherwise gaps are filled in from the model."""
    heaviest: float
    as_printed: bool
    """Whether a round takes one ADMM step on the factor, and goes on from its ``fit``."""

    @property
    def descends(self) -> bool:
        return False

    @property
    def kept_entries(self) -> int:
        return self.model.entries.stored

    def memory(self, blocks: Blocks) -> Any:
        # Laid out, and divided among devices, as the data is.
        return each_start(lambda _: self.model.entries.values * 0, blocks)

    def _rho(self, factors: Factors) -> Array:
        tensor, data = self.model.entries, self.model.entries.values
        weight = tensor.stored if tensor.weights is None else tensor.weights.sum()

        def typical(values: Array) -> Array:
            """Return a power mean, which a few huge values barely move."""
            return (tensor.weigh(power(tl.abs(values), 0.25)).sum() / weight) ** 4

        gap = typical(tensor.model(factors) - data) + eps(data) ** 0.5 * typical(data)
        gap = gap + (gap == 0)
        rise = self.loss.value(data, data + gap) - self.loss.value(data, data)
        if not self.loss.positive:
            rise = (rise + self.loss.value(data, data - gap) - self.loss.value(data, data)) / 2
        curvature = 2 * typical(real(rise)) / gap / gap
        return at_least(tuning.SPLITTING_SHARE * curvature, tiny(data) ** 0.5)

    def rho(self, visit: Visit) -> Array:
        rho = visit.memo.of("rho", [], lambda: each_start(self._rho, visit.blocks)[:, None, None])
        return rho if visit.control.rho_multiplier is None else rho * visit.control.rho_multiplier

    def gram(self, visit: Visit, rho: Array) -> Gram:
        blocks, index, memo = visit.blocks, visit.index, visit.memo
        if not self.by_row:
            return self.model.shared_gram(blocks, index, memo, rho * self.heaviest)
        packed = self.model.weight_grams(blocks, index, memo)
        return ByRow(unpack(packed * rho, visit.start.shape[2]))

    def _scaled_pull(
        self, blocks: Blocks, index: int, dual: Array, rho: Array
    ) -> tuple[Array, Array]:
        tensor = self.model.entries

        def on_the_loss(factors: Factors, dual: Array, rho: Array) -> tuple[Array, Array]:
            model = tensor.model(factors)
            gap = self.loss.prox(tensor.values, model - dual, 1 / rho[0, 0]) - model
            dual = dual + gap
            return tensor.mttkrp(tensor.weigh(gap + dual), factors, index), dual

        pull, dual = each_start(on_the_loss, blocks, dual, rho)
        return rho * pull, dual

    def pull(self, blocks: Blocks, index: int, memory: Array, rho: Array) -> tuple[Array, Array]:
        """Take a step on the loss. Return the proxy's pull on a block, and the next memory."""
        by_start = rho.reshape(-1, *[1] * (memory.ndim - 1))
        pull, dual = self._scaled_pull(blocks, index, memory / by_start, rho)
        return pull, dual * by_start

    def update(self, visit: Visit, memory: Any) -> Update:
        rho = self.rho(visit)
        gram = self.gram(visit, rho)
        problem = visit.subproblem(gram)
        steps = 1 if self.as_printed else min(visit.steps, tuning.STEPS)

        def round_(state: tuple[Array, Array, Duals, Array]) -> tuple[Array, Array, Duals, Array]:
            block, fit, kept, dual = state
            pull, dual = self._scaled_pull(visit.with_block(fit), visit.index, dual, rho)
            block, fit, moved = problem.iterate(gram.times(fit) + pull, block, kept, steps)
            moved = moved._replace(boosts=kept.boosts)  # the inverse holds these
            return block, fit if self.as_printed else block, moved, dual

        alone = len(visit.plan.free) == 1
        rounds = tuning.SPLITTING_ROUNDS_ALONE if alone else tuning.SPLITTING_ROUNDS
        by_start = rho.reshape(-1, *[1] * (memory.ndim - 1))
        state = visit.start, visit.start, visit.duals, memory / by_start
        block, _, kept, dual = repeat(visit.steps if self.as_printed else rounds, round_, state)
        return Update(block, kept, dual * by_start)
