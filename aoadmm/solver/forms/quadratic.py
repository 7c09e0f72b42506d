"""Least squares, for which ``G`` and ``F`` are exact."""

from dataclasses import dataclass
from typing import Any

from aoadmm.backend.control import tree
from aoadmm.losses import Loss
from aoadmm.solver.forms.base import Form, Turn, Update
from aoadmm.solver.grams import ByRow, Gram, shared_gram
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import unpack


@tree
@dataclass(frozen=True, eq=False)
class Quadratic(Form):
    """One Gram for complete data, and one for each row where there are gaps or weights."""

    tensor: Tensor
    loss: Loss
    total: float
    """The data's sum of squares."""
    weighted: Tensor | None = None
    """The values times their weights, unless all weights are 0 or 1."""

    @property
    def squares(self) -> float | None:
        return self.total if self.weighted is None else None

    def update(self, turn: Turn, memory: Any) -> Update:
        factors, index, memo = turn.factors, turn.index, turn.memo
        gram: Gram
        if self.tensor.complete:
            gram = shared_gram(factors, index, memo)
        else:
            packed = self.tensor.weight_grams(factors, index, memo)
            gram = ByRow(unpack(packed, turn.start.shape[1]))
        rhs = (self.weighted or self.tensor).data_mttkrp(factors, index, memo)
        factor, _, warm = turn.subproblem(gram).solve(rhs, turn.start, turn.warm, turn.steps)
        return Update(factor, warm, None, (gram, rhs))
