"""How the sweep updates PARAFAC2's tall block: the bases in closed form, the profiles by ADMM."""

from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps, tiny
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import diagonal
from aoadmm.backend.stacks import peaks
from aoadmm.losses import Loss
from aoadmm.models.parafac2 import tuning
from aoadmm.models.parafac2.model import VARYING, BySlice
from aoadmm.prox import Constraint
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.admm import Subproblem
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.forms.newton import Newton
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.grams import Gram
from aoadmm.solver.model import Blocks
from aoadmm.tensors.products import Memo
from aoadmm.tensors.ragged import Ragged


@tree
@dataclass(frozen=True, eq=False)
class Procrustes(Quadratic):
    """Least squares on `Rotations`, whose bases are a polar factor."""

    model: Any

    def update(self, visit: Visit, memory: Any) -> Update:
        if visit.index:
            return Quadratic.update(self, visit, memory)
        gram, rhs = self.model.quadratic(visit.blocks, 0, visit.memo)
        return Update(self.model.profiles.layout.polar(rhs), visit.duals, None, (gram, rhs))

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        """The bases' gradient is the part that is tangent to the orthonormal matrices."""
        if index:
            return Quadratic.slopes(self, blocks, index, memo)
        layout, bases = self.model.profiles.layout, blocks[0]
        gram, rhs = self.model.quadratic(blocks, 0, memo)
        cross = layout.cross(bases, rhs)
        slope = layout.times(bases, (cross + cross.mT) / 2) - rhs
        return slope, layout.spread(diagonal(gram.matrices).sum(2, keepdims=True)) + 0 * slope


def _levels(layout: Ragged, by_slice: Array, by_columns: bool) -> Array:
    """Return a curvature for each slice's columns, by which its splits' rho is set.

    Where an amount is 0 so is the curvature, but the splits must still come to agree there.
    """
    usual = by_slice.mean(1, keepdims=True)
    top = peaks(usual, 2)
    usual = tl.where(usual > eps(usual) ** 2 * top + tiny(usual), usual, top + (top == 0))
    size = (by_slice / usual).mean(2, keepdims=True) + tuning.EMPTY_SLICE
    levels = by_slice + tuning.ABSENT_COMPONENT * size * usual
    return layout.spread(levels if by_columns else 0 * levels + levels.mean(2, keepdims=True))


def _slice_means(layout: Ragged, tall: Array) -> Array:
    return layout.sums(layout.trimmed(tall)) / layout.sums(layout.trimmed(0 * tall[..., :1] + 1))


@dataclass
class _Levelled(Gram):
    """A Gram that shows ADMM one diagonal for all rows of a slice."""

    gram: Gram
    levels: Array

    def diagonal(self) -> Array:
        return self.levels

    def times(self, block: Array) -> Array:
        return self.gram.times(block)

    def inverse(self, shift: Array) -> Gram:
        return self.gram.inverse(shift)


class _SlicedVisit(Visit):
    form: "Sliced"

    @property
    def steps(self) -> int:
        usual = solver_tuning.STEPS_NEWTON if self.form.by_rows else solver_tuning.STEPS
        return self.plan.solver.inner_iterations or usual

    def subproblem(
        self, gram: Gram, damping: Array = None, splits: tuple[Constraint, ...] | None = None
    ) -> Subproblem:
        layout, loss = self.form.model.layout, self.form.loss
        if isinstance(gram, BySlice):
            means = diagonal(gram.matrices)
        elif self.form.by_rows and loss.positive and loss._zero_slope is None:
            # Such a loss is so steep in a few rows that their mean would hold the others still.
            means = _slice_means(layout, gram.diagonal() ** (1 / 3)) ** 3
        else:
            means = _slice_means(layout, gram.diagonal())
        levels = _levels(layout, means, self.form.by_columns)
        return super().subproblem(_Levelled(gram, levels), damping)


@tree
@dataclass(frozen=True, eq=False)
class Sliced(Form):
    """Any form of `Profiles`, with one rho for the rows of each slice, as their splits need."""

    inner: Form
    by_columns: bool
    """Whether each column of a slice may still have its own."""

    @property
    def model(self) -> Any:  # type: ignore[override]
        return self.inner.model

    @property
    def loss(self) -> Loss:  # type: ignore[override]
        return self.inner.loss

    @property
    def squares(self) -> float | None:
        return self.inner.squares

    @property
    def descends(self) -> bool:
        return self.inner.descends

    @property
    def kept_entries(self) -> int:
        return self.inner.kept_entries

    @property
    def by_rows(self) -> bool:
        """Whether each row may refuse its step, which leaves the constraints that tie rows."""
        return isinstance(self.inner, Newton) and not self.inner._safe

    def memory(self, blocks: Blocks) -> Any:
        return self.inner.memory(blocks)

    def update(self, visit: Visit, memory: Any) -> Update:
        if visit.index != VARYING:
            return self.inner.update(visit, memory)
        own = _SlicedVisit(*visit)
        own.form = self
        update = self.inner.update(own, memory)
        return update._replace(block=visit.mode.project(update.block)) if self.by_rows else update

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        slope, curvature = self.inner.slopes(blocks, index, memo)
        if index != VARYING:
            return slope, curvature
        layout = self.model.layout
        return slope, _levels(layout, _slice_means(layout, curvature), self.by_columns)
