"""``constrained_parafac``'s penalties, whose prox tensorly takes at step 1 and not at 1/ρ.

A value λ then acts as the strength λρ, where ρ = tr(G)/rank changes with the other factors. No
objective is minimised, and the answer depends on the path: on the start, on the dual being kept
unscaled by ρ, and on when the loop stops. So here the solver is set to take that same path.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.stacks import as_batch, inners, numbers
from aoadmm.backend.tracing import real_beside
from aoadmm.decomposition._call import Call
from aoadmm.decomposition._keywords import Rescaled
from aoadmm.decomposition._start import column_norms, sized
from aoadmm.fitting.terms import combined_on
from aoadmm.models.cp.forms import choose_form
from aoadmm.models.cp.result import Factorization
from aoadmm.prox import Cardinality, Constraint, NonNegative
from aoadmm.prox._builtin import Builtin
from aoadmm.solver.driver import Run
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.loop import init
from aoadmm.solver.model import Blocks
from aoadmm.solver.options import Solver
from aoadmm.tensors.dense import Dense


def depends_on_path(term: Constraint) -> bool:
    """Say whether other steps than tensorly's would end at another model, and maybe a worse one."""
    return not term.hard or isinstance(term, Rescaled | Cardinality)


@dataclass(frozen=True, eq=False)
class UnitStep(Builtin):
    """The prox of a ridge plus ``inner`` at step 1, whatever the step, and then ``rescale``."""

    inner: Constraint | None
    ridge: float = 0.0
    rescale: Rescaled | None = None

    def __post_init__(self) -> None:
        parts = [part for part in (self.inner, self.rescale) if part is not None]
        self._set(
            _parts=parts,
            hard=any(part.hard for part in parts),
            convex=all(part.convex for part in parts),
            sparsifying=self.inner is not None and self.inner.sparsifying,
        )

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        inner = self.inner and self.inner._map_strengths(change)
        return UnitStep(inner, change(self.ridge), self.rescale)

    def _project(self, x: Array) -> Array:
        for part in vars(self)["_parts"]:
            x = part._project(x)
        return x

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        share = 1 / (1 + self.ridge)
        proxes = [part._at_step(real_beside(share, like), like) for part in vars(self)["_parts"]]

        def prox(x: Array) -> Array:
            x = x * share
            for each in proxes:
                x = each(x)
            return x

        return prox


def _splits(terms: Sequence[Constraint], call: Call, mode: int) -> tuple[UnitStep, ...]:
    """Return a mode's splits. One with no terms still has one, as tensorly runs ADMM on it too."""
    tensor = call.data.tensor
    rescale = next((term for term in terms if isinstance(term, Rescaled)), None)
    rest = [term for term in terms if term is not rescale]
    combined = combined_on(rest, (tensor.shape[mode], call.rank), tensor.like, f"mode {mode}")
    first, *others = combined.splits or (None,)
    if rescale and any(term.hard and term.degree != 0 for term in rest):
        others, rescale = [*others, rescale], None  # dividing would undo the other constraint
    return UnitStep(first, combined.ridge, rescale), *map(UnitStep, others)


@tree
@dataclass(frozen=True, eq=False)
class Stepwise(Form):
    """Least squares that keeps the duals unscaled, and remembers a sweep's primal residuals."""

    model: Any
    loss: Any
    total: float | None

    @property
    def squares(self) -> float | None:
        return self.total

    def memory(self, blocks: Blocks) -> Any:
        return numbers(0, blocks[0])

    def update(self, visit: Visit, memory: Any) -> Update:
        gram, rhs = self.model.quadratic(visit.blocks, visit.index, visit.memo)
        problem = visit.subproblem(gram)
        rho, kept = problem.rhos[0], visit.duals
        kept = kept._replace(multipliers=tuple(dual * rho for dual in kept.multipliers))
        block, fit, kept = problem.iterate(rhs, visit.start, kept, visit.steps)
        kept = kept._replace(multipliers=tuple(each / rho for each in kept.multipliers))
        gap = tl.sqrt(inners(block - fit, block - fit) / inners(block, block))
        return Update(
            block, kept, gap if visit.index == visit.plan.free[0] else memory + gap, (gram, rhs)
        )


def _tensorly_takes(call: Call, terms: dict[int, list[Constraint]]) -> bool:
    """Say whether tensorly has an answer to this call, with which ours has to agree."""
    tensor = call.data.tensor
    keywords = (sum(term != Rescaled(by_peak=False) for term in each) for each in terms.values())
    return isinstance(tensor, Dense) and tensor.complete and max(keywords) <= 1


@compiled
def _through(splits: Sequence[UnitStep], factor: Array) -> Array:
    for split in reversed(splits):
        factor = split.prox(factor, None)
    return factor


def _true_terms(
    terms: dict[int, list[Constraint]], model: Factorization, call: Call
) -> tuple[tuple[Constraint, ...], ...]:
    """Return the constraints with the strengths that they have at ``model``."""
    norms = column_norms(model.factors)
    observed = call.data.summary.count / math.prod(call.data.tensor.shape)
    result = []
    for mode, listed in terms.items():
        rho = observed * (np.delete(norms, mode, 0).prod(0) ** 2).mean()
        result.append(tuple(t if t.hard else _stronger(t, float(rho)) for t in listed))
    return tuple(result)


def _stronger(penalty: Any, factor: float) -> Constraint:
    return dataclasses.replace(penalty, strength=min(penalty.strength * factor, 1e308))


def fit_unscaled(
    call: Call, terms: dict[int, list[Constraint]], steps: int, inner_tol: float
) -> Factorization:
    splits = {mode: _splits(listed, call, mode) for mode, listed in terms.items()}
    copying = _tensorly_takes(call, terms)
    if call.generated:
        tensor, drawn = call.data.tensor, call.tensorlys_start(exact=True)
        if not copying:  # clipping singular vectors, as tensorly would, often kills components
            drawn = [abs(f) if NonNegative() in terms[m] else f for m, f in enumerate(drawn)]
        if not (call.singular or isinstance(tensor, Dense)):  # it may be far too large for these
            drawn = sized(drawn, call.free[0], call.data)
        start = None, [_through(splits[m], asarray(f, tensor.like)) for m, f in enumerate(drawn)]
    else:
        start = call.given_start(spread=True)
    solver = Solver(
        inner_iterations=steps,
        # The solver's residuals are squared, and it reports none at a tolerance of 0.
        inner_tol=max(inner_tol**2, 1e-30),
        extrapolation=False,
        column_penalty=False,
        revival=False,
    )
    setup = call.set_up(splits, start, solver)
    plan = dataclasses.replace(setup.problem.plan, valued=False)
    problem = dataclasses.replace(setup.problem, plan=plan)
    setup = dataclasses.replace(setup, problem=problem)
    form = choose_form(problem.tensor, problem.loss, plan, problem.summary)
    form = Stepwise(form.model, form.loss, form.squares) if form.squares is not None else form
    rule = dataclasses.replace(call.criterion, sweeps=(1.0, 1.0), hasty=copying)
    fit = call.fit(setup, form=form, rule=rule if rule.tol else None)
    if call.limits.n_iter_max:  # ADMM needs no feasible start, and tensorly makes none
        state = init(fit.loop, as_batch(problem.given))
        fit = dataclasses.replace(fit, start=lambda *_: [Run(state)])
    model = call.solved(setup, fit)
    model.constraints = _true_terms(terms, model, call)
    if call.data.summary.squares and not column_norms(model.factors).all(0).any():
        call.notes.append(
            "the penalties have shrunk the model to 0; lower them, or use aoadmm.factorize, "
            "where a penalty's strength does not grow with the other factors"
        )
    return model
