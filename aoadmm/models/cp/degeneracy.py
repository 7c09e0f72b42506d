"""Seeing that components are on their way to cancelling, before the sweeps have taken them there.

Where no best model exists, sweeps gain so little that they meet any tolerance, while components
grow without limit. The factors' spans hardly move meanwhile. So the data is projected on those, and
Gauss-Newton steps, which cross such a plateau at once, show where the way leads.
"""

import numpy as np

from aoadmm.backend import using
from aoadmm.backend.arrays import asarray, is_complex
from aoadmm.models.cp import gauss_newton
from aoadmm.models.cp.moves import gaps_filled
from aoadmm.models.cp.result import Factorization
from aoadmm.results.components import cosines, on_host, overlaps, unit_columns
from aoadmm.results.diagnosis import CURES, cancelling
from aoadmm.solver.problem import Problem
from aoadmm.tensors.dense import Dense

# Only a model with two components whose cosine is below this is looked into.
OPPOSED = -0.2
# The steps end at this gain, which is far below what a sweep could see.
TOL = 1e-10


def degeneracy_ahead(problem: Problem, model: Factorization) -> list[str]:
    """Warn if the components of an unconstrained least-squares model will come to cancel."""
    tensor, plan, rank = problem.tensor, problem.plan, model.rank
    free = not any(mode.terms or mode.fixed for mode in plan.modes) and len(plan.modes) > 2
    suits = type(tensor) is Dense and problem.summary.binary and not is_complex(tensor.like)
    if not (free and suits and problem.loss.is_least_squares) or model._degeneracy():
        return []
    assert isinstance(tensor, Dense)
    sizes, units = unit_columns(model._blocks())
    steps = gauss_newton.affordable_steps([min(rank, length) for length in tensor.shape], rank)
    if cosines(units, units).min() > OPPOSED or not steps:
        return []
    weights = sizes.prod(0) / np.prod(problem.sizes or 1.0)
    if tensor.weights is not None:
        factors = (asarray(f[None], tensor.like) for f in (units[0] * weights, *units[1:]))
        tensor = gaps_filled(tensor, tuple(factors))
    bases, small = zip(*map(np.linalg.qr, units), strict=True)
    core = tensor.projected({m: asarray(basis, tensor.like) for m, basis in enumerate(bases)})
    size, values = problem.summary.squares**0.5, on_host(core.in_mode_order(core.values))
    start = [small[0] * weights / size, *small[1:]]
    with using("numpy"):
        values = np.ascontiguousarray(values / size)
        outside = model.report.errors[-1] ** 2
        ahead = gauss_newton.refined(values, start, outside, steps, TOL)[1]
    if not (found := cancelling(overlaps(np.ones(rank), ahead))):
        return []
    return [f"the model is on its way to degeneracy: if the fit goes on, {found}. {CURES}"]
