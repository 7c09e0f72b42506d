"""Least squares, for which the model's ``G`` and ``F`` are exact."""

from dataclasses import dataclass
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.control import tree
from aoadmm.losses import Loss
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.model import Blocks, Model
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Memo


@tree
@dataclass(frozen=True, eq=False)
class Quadratic(Form):
    model: Model
    loss: Loss
    total: float | None
    """The data's sum of squares; None where weights make the loss another sum."""

    @property
    def squares(self) -> float | None:
        return self.total

    @property
    def plain_data(self) -> Tensor | None:
        return self.model.plain_data if self.total else None

    def update(self, visit: Visit, memory: Any) -> Update:
        gram, rhs = self.model.quadratic(visit.blocks, visit.index, visit.memo)
        how = visit.steps, self.model.loads_kernels(visit.start)
        block, duals = visit.subproblem(gram).solve(rhs, visit.start, visit.duals, *how)
        return Update(block, duals, None, (gram, rhs))

    def measure(self, blocks: Blocks) -> tuple[Array, Array]:
        if self.model.has_misfit:
            return self.model.misfit(blocks, self.loss)
        return self.model.expanded_misfit(blocks, 0, 0.0 if self.total is None else self.total)

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        gram, rhs = self.model.quadratic(blocks, index, memo)
        return gram.times(blocks[index]) - rhs, gram.diagonal()
