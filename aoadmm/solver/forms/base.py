"""What the sweep asks of a form: how a model and a loss give each block its ``G`` and ``F``."""

from dataclasses import replace
from typing import Any, NamedTuple

from aoadmm.backend import Array
from aoadmm.losses import Loss
from aoadmm.prox import Constraint
from aoadmm.solver import rho as rules
from aoadmm.solver.admm import Control, Duals, Subproblem
from aoadmm.solver.grams import Gram
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Memo


class Visit(NamedTuple):
    """What a sweep knows when it comes to a block."""

    index: int  # type: ignore[assignment]
    blocks: Blocks
    duals: Duals
    plan: Plan
    control: Control
    memo: Memo

    @property
    def mode(self) -> Mode:
        return self.plan.modes[self.index]

    @property
    def start(self) -> Array:
        return self.blocks[self.index]

    @property
    def steps(self) -> int:
        return rules.steps(self.mode, self.plan)

    def with_block(self, block: Array) -> tuple[Array, ...]:
        return (*self.blocks[: self.index], block, *self.blocks[self.index + 1 :])

    def subproblem(
        self, gram: Gram, damping: Array = None, splits: tuple[Constraint, ...] | None = None
    ) -> Subproblem:
        mode = self.mode if splits is None else replace(self.mode, splits=splits)
        if mode.volumes:
            gram = gram.plus(mode.volume_gram(self.start))
        return Subproblem(gram, mode, self.plan, self.control, self.duals.boosts, damping)


class Update(NamedTuple):
    block: Array
    duals: Duals
    memory: Any = None
    quadratic: tuple[Gram, Array] | None = None
    """``G`` and ``F``, where they give the loss exactly."""


class Form:
    """A frozen `tree` dataclass with at least these two fields."""

    model: Any
    loss: Loss

    @property
    def squares(self) -> float | None:
        """The data's sum of squares, if the loss follows from it and the last `Update`."""
        return None

    @property
    def plain_data(self) -> Tensor | None:
        """`Model.plain_data`, if the form is least squares on it and nothing more."""
        return None

    @property
    def descends(self) -> bool:
        """Whether a plain sweep should lower the objective, so that extrapolation is of use."""
        return True

    @property
    def kept_entries(self) -> int:
        """How many numbers its `memory` holds for a start, if that is as large as the data."""
        return 0

    def positive(self, index: int) -> bool:
        """Say whether a loss that needs a positive model depends on a block."""
        return self.loss.positive

    def memory(self, blocks: Blocks) -> Any:
        """Return the nest that the form keeps between updates, as it is at the start."""
        return None

    def update(self, visit: Visit, memory: Any) -> Update:
        raise NotImplementedError

    def measure(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return the loss and the sum of squared residuals, by a pass over the data."""
        return self.model.misfit(blocks, self.loss)

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        """Return the loss's gradient in a block, and the diagonal of its curvature."""
        return self.model.gradient(blocks, index, self.loss, memo)
