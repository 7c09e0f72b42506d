"""Choosing the form of a CP model."""

import functools
import math

from aoadmm._support.memory import expect_temporaries
from aoadmm.backend import Array
from aoadmm.losses import Loss
from aoadmm.models.cp.model import CP
from aoadmm.solver import tuning
from aoadmm.solver.forms import choice
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import item_bytes
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.sparse.layout import Sparse, non_zeros_of
from aoadmm.tensors.sparse.unfolded import Unfolded, unfolded
from aoadmm.tensors.summary import Summary


def _times_weights(values: Array, weights: Array) -> Array:
    return values * weights


def choose_form(tensor: Tensor, loss: Loss, plan: Plan, summary: Summary) -> Form:
    """Return the form for a CP model of a tensor."""
    if loss._zero_slope is not None and plan.solver.row_wise:
        tensor = non_zeros_of(tensor, plan.rank)
    divergence = loss._zero_slope is not None and plan.rank <= tuning.UNFOLDED_RANK
    if plan.solver.dimension_tree and (loss.is_least_squares or divergence):
        tensor = unfolded(tensor, plan.rank)
    if loss.is_least_squares and tensor.complete:
        return Quadratic(CP(tensor), loss, summary.squares)
    if tensor.implicit_zeros and loss._zero_slope is None:
        tensor = tensor.with_zeros_listed(f"the {type(loss).__name__} loss must visit every zero")
    if isinstance(tensor, Sparse | Unfolded):
        expect_temporaries(tensor.stored * item_bytes(tensor.like))
    rows_pay = functools.partial(choice.row_grams_pay, tensor, plan)
    form = choice.form_of(CP(tensor), loss, plan, summary, math.prod(tensor.shape), rows_pay)
    if isinstance(form, Quadratic) and not summary.binary:
        return Quadratic(CP(tensor, tensor.map(_times_weights)), loss, None)
    return form
