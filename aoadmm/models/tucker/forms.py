"""The forms of a Tucker model: those of any linear model, and one for a large core.

With gaps, or under another loss, the core's Gram is no Kronecker product, and has as many entries
as the square of the core's size. Where that is too costly, a Kronecker product stands in for it.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm._support.memory import expect_temporaries
from aoadmm.backend import Array
from aoadmm.backend.arrays import conj, tiny
from aoadmm.backend.control import tree
from aoadmm.losses import Loss
from aoadmm.models.tucker import tuning
from aoadmm.models.tucker.kronecker import Kronecker
from aoadmm.models.tucker.model import Tucker
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.forms import choice
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.forms.choice import form_of, item_bytes
from aoadmm.solver.forms.newton import Curvature, Newton, _entry_slopes
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.forms.splitting import Splitting
from aoadmm.solver.grams import Gram
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.rho import _SHARING
from aoadmm.tensors.base import Entries
from aoadmm.tensors.products import Factors
from aoadmm.tensors.sparse.layout import Sparse, non_zeros_of
from aoadmm.tensors.summary import Summary


@tree
@dataclass(frozen=True, eq=False)
class Marginal(Newton):
    """Damped steps on the core, with each entry's curvature as the product of its slices' sums.

    That is exact where the curvatures have rank 1, and close where gaps are scattered.
    """

    model: Tucker

    @property
    def _safe(self) -> bool:
        return False

    def _local_model(self, visit: Visit) -> tuple[Array, Gram]:
        model = self.model
        options = self.loss, model.implicit_zeros
        slope, total, *sums = model.totals(_marginals, [visit.blocks], visit.index, *options)
        if model.implicit_zeros:
            slope = slope + self._at_zeros(visit)
        total, found = total[:, None, None] + tiny(total) ** 0.5, iter(sums)
        matrices = [None if f is None else next(found) / total for f in model.factors(visit.blocks)]
        weight = total / math.prod(model.ranks[m] for m in model.identities)
        return slope, Kronecker(matrices, model.ranks, weight, model.even)


def _marginals(
    block: Entries, blocks: Factors, index: int, loss: Loss, skipped: bool
) -> tuple[Array, ...]:
    slope, bend = _entry_slopes(block, blocks, loss, skipped, True)
    bend = bend + 0 * tl.abs(slope)
    factors = [(m, f) for m, f in enumerate(blocks[:-1]) if f is not None]
    grams = ((f.T * block.row_sums(bend, m)) @ conj(f) for m, f in factors)
    return block.mttkrp(slope, blocks, index), bend.sum(), *grams


@tree
@dataclass(frozen=True, eq=False)
class LargeCore(Form):
    """The factors take the steps of another form, and the core `Marginal` ones."""

    factors: Form

    @property
    def model(self) -> Any:  # type: ignore[override]
        return self.factors.model

    @property
    def loss(self) -> Loss:  # type: ignore[override]
        return self.factors.loss

    @property
    def _core(self) -> Form:
        return Marginal(self.factors.model, self.factors.loss, Curvature.SHARED)

    def memory(self, blocks: Blocks) -> Any:
        return self.factors.memory(blocks), self._core.memory(blocks)

    def update(self, visit: Visit, memory: Any) -> Update:
        if visit.index < len(visit.blocks) - 1:
            block, duals, own, _ = self.factors.update(visit, memory[0])
            return Update(block, duals, (own, memory[1]))
        block, duals, own, _ = self._core.update(visit, memory[1])
        return Update(block, duals, (memory[0], own))


def _full_gram_pays(model: Tucker) -> bool:
    """Say whether the core's own Gram costs no more than the rest of a few sweeps."""
    tensor, ranks, size = model.tensor, model.ranks, math.prod(model.ranks)
    pairs = sorted(rank * (rank + 1) // 2 for rank in ranks)
    dense = tensor.stored == math.prod(tensor.shape)
    visit = len(ranks) * (
        solver_tuning.ENTRY_COST + (max(pairs) if dense else size + 10 * max(pairs))
    )
    own = (
        size**3
        + solver_tuning.ENTRY_COST * size**2
        + tensor.stored * (not dense) * math.prod(pairs[1:])
    )
    fits = 6 * size**2 * item_bytes(tensor.like) <= solver_tuning.MEMORY_SHARE * choice.memory_of(
        tensor.like
    )
    allowed = max(tuning.CORE_GRAM_SWEEPS * tensor.stored * visit, tuning.CORE_GRAM_COST)
    return fits and not model.identities and own <= allowed


def _needs_even_steps(plan: Plan) -> bool:
    """Say whether the core's ADMM adds to its Gram anything but a multiple of the diagonal."""
    core, solver = plan.modes[-1], plan.solver
    shared = any(2 in _SHARING.get(split.separable, ()) for split in core.splits)
    return shared or core.has_ridge or solver.proximal or not solver.column_penalty


def tucker_form(model: Tucker, loss: Loss, plan: Plan, summary: Summary) -> Form:
    """Return the form that should reach the answer soonest."""
    tensor = model.tensor
    if loss._zero_slope is not None and plan.solver.row_wise:
        tensor = non_zeros_of(tensor, plan.rank)
    if tensor.implicit_zeros and loss._zero_slope is None and not loss.is_least_squares:
        tensor = tensor.with_zeros_listed(f"the {type(loss).__name__} loss must visit every zero")
    if isinstance(tensor, Sparse):
        expect_temporaries(tensor.stored * item_bytes(tensor.like))
    model = dataclasses.replace(model, tensor=tensor, even=_needs_even_steps(plan))
    if loss.is_least_squares and tensor.complete:
        return Quadratic(model, loss, summary.squares)
    rows_pay = functools.partial(
        choice.row_grams_pay, tensor, dataclasses.replace(plan, modes=plan.modes[:-1])
    )
    form = form_of(model, loss, plan, summary, math.prod(tensor.shape), rows_pay)
    if (plan.modes[-1].fixed and not isinstance(form, Splitting)) or _full_gram_pays(model):
        return form
    if isinstance(form, Splitting):
        return dataclasses.replace(form, by_row=form.by_row and plan.modes[-1].fixed)
    return LargeCore(form)
