"""The solver's fit, with tensorly's rule for stopping."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.control import compiled
from aoadmm.solver.descent import Descent, Scored
from aoadmm.solver.fit import EXACT, Fit
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Problem
from aoadmm.solver.run import Limits, Run
from aoadmm.tensors.products import Factors

# The best error stands still while sweeps do not beat it. After this many, that is convergence.
LONGEST_STALL = 30


@dataclass(frozen=True)
class Criterion:
    """tensorly's test on the fall of the relative error in one sweep."""

    tol: float
    absolute: bool

    def met(self, before: float, after: float) -> bool:
        return (abs(before - after) if self.absolute else before - after) < self.tol

    @property
    def reason(self) -> str:
        return f"converged: the error changed by less than tol={self.tol:g} a sweep"


@compiled
def _orthonormal(plan: Plan, factors: Factors) -> tuple[Array, ...]:
    return tuple(
        tl.qr(factor)[0] if m in plan.free and len(factor) >= plan.rank else factor
        for m, factor in enumerate(factors)
    )


class TensorlyFit(Fit):
    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        seed: int,
        singular: bool,
        *,
        criterion: Criterion,
        warm: bool = False,
        orthogonal: int = 0,
    ) -> None:
        """With ``warm``, the given start is improved as one that the solver generates is.

        The first ``orthogonal`` sweeps start from orthonormal factors.
        """
        super().__init__(problem, limits, seed, singular)
        self.criterion, self.warm, self.orthogonal = criterion, warm, orthogonal

    def start(self, number: int) -> Run:
        if self.warm and self.limits.n_iter_max and self.problem.plan.free:
            return Run(self._best_draw(number, self._warmed(self._first_factors(number, False))))
        return super().start(number)

    def _first_factors(self, number: int, generated: bool, draw: int = 0) -> tuple[Array, ...]:
        # A further draw must not repeat the given start, which only start 0 makes use of.
        return super()._first_factors(number + bool(draw), generated, draw)

    def error(self, squares: float) -> float:
        return math.sqrt(squares / (self.problem.summary.squares or 1.0))

    def recorded_start(self, run: Run) -> Run:
        """Return a run whose record describes the start of ``run``, which is left as it is."""
        best = run.progress.best
        best = best if best.exact else self._descent(run).score(best.factors)
        start = Run(dataclasses.replace(run.progress, best=best))
        start.record(self.limits.elapsed)
        return start

    def completed(self, run: Run, watch: Callable[[Run], bool] = lambda _: False) -> Run:
        """Sweep until the run has a reason to stop."""

        def between_sweeps(run: Run) -> bool:
            stop = watch(run)
            if not stop:
                self._orthogonalise(run)
            return stop

        self._orthogonalise(run)
        self.advance(run, between_sweeps)
        return run

    def _orthogonalise(self, run: Run) -> None:
        progress, plan = run.progress, self.problem.plan
        due = progress.sweeps < min(self.orthogonal, self.limits.n_iter_max)
        if due and plan.free and not run.reason:
            self._descent(run).move_to(_orthonormal(plan, progress.state.factors), cold=True)
            # That is no descent step, so momentum and earlier models say nothing about the next.
            progress.best, progress.latest = Scored(progress.best.factors), math.inf
            progress.rises, run.judged_from = 2, progress.sweeps

    def _flat(self, run: Run, sweeps: int) -> bool:
        """Say whether each of the last so many sweeps met the criterion."""
        if not self.criterion.tol or len(run.squares) - run.judged_from <= sweeps:
            return False
        squares, error = run.squares, self.error
        return all(
            self.criterion.met(error(squares[-2 - i]), error(squares[-1 - i]))
            for i in range(sweeps)
        )

    def _settled(self, run: Run, descent: Descent) -> str:
        if not self._flat(run, 1):
            return ""
        best, total, tol = run.progress.best, self.problem.summary.squares, self.criterion.tol
        error = self.error(best.squares)
        if error < max(tol, 8 * descent.plan.eps) and not best.violation:
            return EXACT if error < 8 * descent.plan.eps else self.criterion.reason
        # Momentum makes single sweeps gain nothing, and the best error hides one that overshot.
        slack = tol * error * total + descent.noise(best.objective)
        near = run.progress.latest - best.objective <= slack
        return self.criterion.reason if self._flat(run, 2 if near else LONGEST_STALL) else ""
