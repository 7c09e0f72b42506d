"""Choosing the form that should reach the answer soonest."""

import math
from collections.abc import Callable

from aoadmm._support.memory import check_memory, memory_limit
from aoadmm.backend import Array
from aoadmm.backend.arrays import eps, is_complex
from aoadmm.backend.memory import device_memory
from aoadmm.losses import Loss
from aoadmm.losses._base import defines
from aoadmm.solver import tuning
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.newton import Curvature, Newton
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.forms.splitting import Splitting
from aoadmm.solver.linear import Linear
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.summary import Summary


def item_bytes(like: Array) -> int:
    return (4 if eps(like) > 1e-10 else 8) * (1 + is_complex(like))


def memory_of(like: Array) -> int:
    """Return the bytes of the place where a fit's arrays are."""
    return device_memory(like) or memory_limit()


def row_grams_pay(tensor: Tensor, plan: Plan, slowdown: float) -> bool:
    """Say whether a Gram for each row fits, and beats a form with ``slowdown`` times the sweeps."""
    rank, lengths = plan.rank, [tensor.shape[m] for m in plan.free] or [0]
    dense, whole = tensor.stored == math.prod(tensor.shape), isinstance(tensor, Entries)
    partial = tensor.stored / max(tensor.shape) if dense and whole and len(tensor.shape) > 2 else 0
    held = (5 * max(tensor.shape) + partial) * rank**2 * item_bytes(tensor.like)
    unit = 1 if dense else tuning.GATHER_COST
    visits = tensor.stored * len(lengths)
    rows = visits * unit * rank**2 + sum(lengths) * rank**2 * (rank / 2 + 15) * tuning.STACK_COST
    plain = (
        visits * (4 * unit * rank + tuning.ENTRY_COST) + sum(lengths) * rank * 5 * tuning.ENTRY_COST
    )
    return held <= tuning.MEMORY_SHARE * memory_of(tensor.like) and rows <= max(
        plain * slowdown, 1e8
    )


def form_of(
    model: Linear,
    loss: Loss,
    plan: Plan,
    summary: Summary,
    size: int,
    rows_pay: Callable[[float], bool] = bool,
) -> Form:
    """Return the form for a model of ``size`` entries, under any loss but complete least squares.

    ``rows_pay(slowdown)`` says whether a Gram for each row beats a form that needs so many times
    the sweeps. By default it does.
    """
    row_wise, smooth, name = plan.solver.row_wise, defines(loss, "gradient"), type(loss).__name__
    shared = tuning.SHARED_SLOWDOWN * summary.heaviest * size / summary.weight
    entries = model.entries
    if entries is None and not smooth:
        raise ValueError(
            f"the {name} loss has only a prox, which needs all the entries in memory; "
            "define its gradient(data, model) to use it on this tensor"
        )
    # Reweighting is quick to get near L1's minimum, but only Algorithm 2 settles on its kinks.
    kinked = loss.has_kink and len(plan.free) == 1
    if smooth and (entries is None or (row_wise and not kinked)):
        if rows_pay(shared if loss.curvature_bound else tuning.DIAGONAL_SLOWDOWN):
            if not loss.is_least_squares:
                return Newton(model, loss, Curvature.ROWS)
            free = summary.binary and model.multilinear
            return Quadratic(model, loss, summary.squares if free else None)
        if loss.curvature_bound:
            return Newton(model, loss, Curvature.SHARED, loss.curvature_bound * summary.heaviest)
        if loss.positive or entries is None:
            return Newton(model, loss, Curvature.DIAGONAL)
    assert entries is not None
    needed = 6 * entries.stored * item_bytes(model.like)
    advice = "use the Huber loss, or float32"
    check_memory(needed, f"the {name} loss on this tensor", advice, memory_of(model.like))
    by_row = row_wise and not entries.complete and rows_pay(shared)
    return Splitting(model, loss, by_row, summary.heaviest, not row_wise)
