"""A PARAFAC2 problem as the loop sees it: in the blocks and the form that suit it best."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.control import compiled
from aoadmm.losses import Loss
from aoadmm.models.parafac2 import tuning
from aoadmm.models.parafac2.agreement import Root, agreeing
from aoadmm.models.parafac2.each_slice import by_columns
from aoadmm.models.parafac2.forms import Procrustes, Sliced
from aoadmm.models.parafac2.model import VARYING, Profiles, Rotations
from aoadmm.prox import NonNegative, Ridge
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import form_of
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.problem import Problem
from aoadmm.tensors.ragged import Ragged
from aoadmm.tensors.slices import Slices


class View(NamedTuple):
    problem: Problem
    """Its tensor is `Slices`, and its plan has the three modes without the agreement."""
    form: Form
    plan: Plan
    root: Root

    @property
    def rotates(self) -> bool:
        return isinstance(self.form, Procrustes)

    @property
    def profiles(self) -> Profiles:
        return self.form.model.profiles if self.rotates else self.form.model

    def factors(self, blocks: Blocks) -> tuple[Array, ...]:
        """Return ``a``, the tall ``b`` and ``c``, with or without an axis of starts."""
        return self.form.model.expanded(blocks) if self.rotates else tuple(blocks)

    def blocks(self, factors: Blocks) -> tuple[Array, ...]:
        """Undo `factors`, as nearly as the slices agree."""
        return self.rotated(factors) if self.rotates else tuple(factors)

    def rotated(self, factors: Blocks) -> tuple[Array, ...]:
        """Return the blocks of `Rotations` that are nearest to some factors."""
        return _rotated(self.profiles.layout, factors, self.root)


@compiled
def _rotated(layout: Ragged, factors: Blocks, root: Root) -> tuple[Array, ...]:
    a, b, c = factors
    square = root.of(layout, b)
    return layout.polar(b @ square.mT), a, square, c


def rotating(problem: Problem, model: Profiles, root: Root) -> View:
    """Return least squares on complete data, with nothing but a ridge on the varying mode."""
    a, b, c = problem.plan.modes
    ridge, splits = b.ridge * len(model.layout.lengths), (NonNegative(),) * root.non_negative
    terms = (*splits, Ridge(ridge)) if ridge else splits
    modes = Mode(extrapolates=False), a, Mode(terms, splits, ridge, root.held is not None), c
    form = Procrustes(Rotations(model), problem.loss, model.squares)
    return View(problem, form, dataclasses.replace(problem.plan, modes=modes), root)


@compiled
def _stakes(data: Slices, loss: Loss) -> Array:
    """Return the size of each slice in the loss's units: under least squares, its squares."""
    aim = loss._start_values(data.values)
    return 8 * data.row_sums(
        data.weigh(abs(loss.value(data.values, aim / 2) - loss.value(data.values, aim))), 0
    )


def _prices(problem: Problem) -> np.ndarray:
    data: Any = problem.tensor
    if problem.loss.is_least_squares and data.complete:
        stakes = data.layout.sums((data.values[:, None] @ data.values[..., None])[None, :, 0])
    else:
        stakes = _stakes(data, problem.loss)
    stakes = np.nan_to_num(to_numpy(stakes).astype(float).ravel(), posinf=0.0)
    return tuning.DISAGREEMENT * (stakes + (stakes.mean() or 1.0)) / (2 * problem.plan.rank)


def splitting(problem: Problem, model: Profiles, root: Root) -> View:
    """Return any problem, with the agreement as a split."""
    (a, b, c), loss, summary = problem.plan.modes, problem.loss, problem.summary
    prices = _prices(problem) if b.splits else np.zeros(0)
    plan = dataclasses.replace(problem.plan, modes=(a, agreeing(b, model.layout, prices, root), c))
    form: Form
    if loss.is_least_squares:
        form = Quadratic(model, loss, model.squares if summary.binary else None)
    else:
        form = form_of(model, loss, plan, summary, math.prod(model.tensor.shape))
    return View(problem, Sliced(form, all(map(by_columns, b.splits))), plan, root)


def view_of(problem: Problem, root: Root) -> View:
    data: Any = problem.tensor
    varying, loss, summary = problem.plan.modes[VARYING], problem.loss, problem.summary
    weighted = None
    if loss.is_least_squares and not summary.binary:
        weighted = data.matrix.map(lambda values, weights: values * weights)
    model = Profiles(data.matrix, data.layout, summary.squares, weighted)
    if loss.is_least_squares and data.complete and not (varying.splits or varying.fixed):
        return rotating(problem, model, root)
    return splitting(problem, model, root)
