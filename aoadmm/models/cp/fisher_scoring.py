"""Fisher scoring: from a least-squares start to nearly the optimum of a likelihood.

Each round fixes every entry's weight at the inverse of its variance under the current model. Its
sweeps are then weighted least squares, which evaluates no loss and needs no line search. See
Nelder and Wedderburn (1972), "Generalized linear models".
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from aoadmm._support.memory import expect_temporaries
from aoadmm.backend.linalg import inner
from aoadmm.backend.stacks import fetch, joined, start_of, taken
from aoadmm.losses import LeastSquares, Loss
from aoadmm.losses._base import defines
from aoadmm.models.cp import tuning
from aoadmm.models.cp.model import CP
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import lifted
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import item_bytes
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.tensors.dense import Dense


def suits(form: Form, plan: Plan) -> bool:
    """It holds three arrays of the data's size, and a Gram for each row."""
    tensor = form.model.tensor
    small = tensor.stored <= tuning.SCORED_ENTRIES and plan.rank <= tuning.SCORED_RANK
    wanted = defines(form.loss, "_working") and plan.solver.row_wise and len(plan.free) > 1
    return wanted and small and isinstance(tensor, Dense)


def _weighted(tensor: Dense, loss: Loss, blocks: Blocks, plan: Plan) -> Quadratic:
    values, weights = loss._working(tensor.values, tensor.model(start_of(blocks)))
    weights = tensor.weigh(weights)
    products = dataclasses.replace(tensor, values=values * weights, weights=None)
    free = plan.eps <= solver_tuning.FREE_ACCURACY  # or else each sweep is measured
    squares = float(inner(values, products.values)) if free else None
    return Quadratic(CP(Dense(values, weights, tensor.modes), products), LeastSquares(), squares)


def reweight(
    plan: Plan,
    real: Form,
    blocks: Blocks,
    descend: Callable[[Quadratic, Blocks, float], Blocks],
) -> Blocks:
    """Return each start after the rounds that lowered its loss.

    ``descend`` sweeps on a form until they gain less than a share of its objective.
    """
    tensor, loss, found = real.model.tensor, real.loss, []
    assert isinstance(tensor, Dense)
    expect_temporaries(tensor.stored * item_bytes(tensor.like))

    def judged(start: Blocks) -> tuple[Blocks, float]:
        start = lifted(plan, start) if loss.positive else start
        value = fetch([CP(tensor).misfit(start, loss)[0]]).item()
        return start, np.inf if np.isnan(value) else value

    for place in range(len(blocks[0])):
        best, least = judged(taken(tuple(blocks), [place]))
        for _ in range(tuning.SCORING_ROUNDS):
            form = _weighted(tensor, loss, best, plan)
            other, value = judged(descend(form, best, search_tuning.WARM_TOL))
            gain = least - value
            if gain > 0:
                best, least = other, value
            if not gain > search_tuning.ROUGH_TOL * abs(least):
                break
        found.append(tuple(best))
    return joined(found)
