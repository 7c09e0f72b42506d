"""A whole fit: starts, the loop of sweeps, and when to stop."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from aoadmm.backend import Array
from aoadmm.losses import LeastSquares
from aoadmm.solver import seeding, warmup
from aoadmm.solver.descent import Descent, Progress, Scored
from aoadmm.solver.feasibility import make_feasible
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import choose_form
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Problem
from aoadmm.solver.revival import revive
from aoadmm.solver.start import first_factors, lifted
from aoadmm.solver.summary import Summary, sum_of_values

# Convergence is judged over this many sweeps, as one that restarts the momentum gains nothing.
WINDOW = 5
# ADMM may wander above its best objective. It counts as settled after this many sweeps.
WANDER = 60
# A converged fit revives dead components, and goes on if that gains this share in so many sweeps.
TRIAL_GAIN, TRIAL_SWEEPS = 1e-4, 12
MOST_BREAKDOWNS = 6
EXACT = "converged: the fit is exact to rounding error"


@dataclass(frozen=True)
class Limits:
    n_iter_max: int
    tol: float
    max_time: float | None
    began: float
    """`time.perf_counter` when the caller's call began."""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def expired(self) -> bool:
        return self.max_time is not None and self.elapsed >= self.max_time


@dataclass
class Run:
    """One start's descent and its record, in the problem's units."""

    progress: Progress
    objective: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    latest: list[float] = field(default_factory=list)
    """The objectives of the last few sweeps' own models, which may be above the best."""
    earlier_seconds: float = 0.0
    """The time that earlier calls spent on it, if it is resumed."""
    judged_from: int = 0
    """Sweeps before this one say nothing about convergence."""
    on_trial: str = ""
    """While a revived component is on trial, why the fit had converged before it."""
    converged: bool = False
    reason: str = ""
    interrupted: bool = False
    """Whether the reason for stopping holds for further starts too."""

    def record(self, seconds: float) -> None:
        self.objective.append(self.progress.best.objective)
        self.squares.append(self.progress.best.squares)
        self.times.append(seconds)
        self.latest = [*self.latest[-4 * WINDOW :], self.progress.latest]


class Fit:
    """What the starts of one call share."""

    automatic = False
    """Whether the kind of start is left to the solver."""

    def __init__(self, problem: Problem, limits: Limits, seed: int, singular: bool) -> None:
        self.problem, self.limits, self.seed, self.singular = problem, limits, seed, singular
        self.form = choose_form(problem.tensor, problem.loss, problem.plan, problem.summary)

    @functools.cached_property
    def _warm_problem(self) -> tuple[Form, Plan, Summary]:
        problem = self.problem
        if type(problem.loss) is LeastSquares or (self.form.descends and problem.loss.positive):
            return self.form, problem.plan, problem.summary
        return warmup.least_squares_problem(
            problem.tensor, self.form, problem.plan, problem.summary
        )

    @functools.cached_property
    def _core(self) -> tuple[Form, float] | None:
        form, plan, _ = self._warm_problem
        return warmup.compressed(form, plan, np.random.default_rng([self.seed, 0]))

    @functools.cached_property
    def _inlier_share(self) -> float:
        """Outliers add a constant to a robust objective, which must not loosen ``tol``."""
        if not (self.problem.loss._robust and self.problem.summary.squares):
            return 1.0
        return min(1.0, self._warm_problem[2].rms / self.problem.summary.rms)

    def _first_factors(self, number: int, generated: bool, draw: int = 0) -> tuple[Array, ...]:
        problem = self.problem
        form, plan, summary = self.form, problem.plan, problem.summary
        given = problem.given
        if number:  # only the first start can make use of the caller's
            given = tuple(f if m.fixed else None for f, m in zip(given, plan.modes, strict=True))
        if generated:
            form, _, summary = self._warm_problem
        spread, by_sum = math.prod(form.tensor.shape) / summary.count, form.loss.positive
        size = 0.0
        if generated:
            size = sum_of_values(form.tensor) * spread if by_sum else summary.rms
            size *= 1 if by_sum else math.sqrt(spread * summary.count)
        return first_factors(
            form.tensor,
            plan,
            given,
            np.random.default_rng([self.seed, 1, number, draw]),
            singular=self.singular and not (number or draw),
            seeded=self.automatic and seeding.suits(form.tensor, form.loss, plan),
            size=size,
            by_sum=by_sum,
            unseen=problem.unseen,
        )

    def _warmed(self, factors: tuple[Array, ...]) -> Progress:
        """Run the stages that come before the first sweep on the real problem."""
        form, plan, summary = self._warm_problem
        factors = warmup.relaxed_start(
            factors, form, self._core, plan, summary, self.limits.expired
        )
        stages = warmup.shrunk_stages(form, plan, summary)
        if self._core:
            core, saving = self._core
            most = min(2000, round(warmup.MOST_SWEEPS * max(saving, 2)))
            stages.append((core, warmup.PATIENCE / saving, most))
        elif form is not self.form:
            stages.append((form, warmup.WARM_TOL, warmup.WARM_SWEEPS))
        progress = warmup.begin(factors, form, plan)
        for stage, tol, most in stages:
            descent = Descent(stage, plan, summary, progress, rough=True)
            done = warmup.rough_descent(descent, self.seed, tol, most, self.limits.expired)
            factors = done.best.factors
            progress = warmup.begin(factors, form, plan)
            progress.state = dataclasses.replace(progress.state, warm=done.state.warm)
            progress.caution = done.caution
        if form is self.form:
            return progress
        if self.problem.loss.positive:
            factors = lifted(plan, factors)
        return warmup.begin(factors, self.form, self.problem.plan)

    def _best_draw(self, number: int, progress: Progress) -> Progress:
        """Warm up further draws, until two agree, where a poor one is both likely and fatal."""
        form, plan, summary = self._warm_problem
        if not warmup.needs_draws(form, plan, summary):
            return progress

        def objective(drawn: Progress) -> float:
            return Descent(self.form, plan, summary, drawn).score(drawn.best.factors).loss

        least = objective(progress)
        for draw in range(1, warmup.MOST_DRAWS):
            if self.limits.expired():
                break
            other = self._warmed(self._first_factors(number, True, draw))
            found = objective(other)
            agree = abs(found - least) <= warmup.SAME_DRAW * abs(least)
            if found < least or math.isnan(least):
                least, progress = found, other
            if agree:
                break
        return progress

    def start(self, number: int) -> Run:
        problem, plan = self.problem, self.problem.plan
        generated = number > 0 or any(factor is None for factor in problem.given)
        factors = self._first_factors(number, generated)
        sweeps = bool(self.limits.n_iter_max and plan.free)
        if generated and sweeps:
            return Run(self._best_draw(number, self._warmed(factors)))
        run = Run(warmup.begin(factors, self.form, plan))
        descent = self._descent(run)
        run.progress.best = descent.score(*make_feasible(plan, factors)[:2])
        if sweeps and problem.loss.positive:
            other = lifted(plan, factors)
            if not descent.score(other).objective >= run.progress.best.objective:
                descent.move_to(other)
        if not math.isfinite(run.progress.best.objective) or (sweeps and not plan.valued):
            run.progress.best = Scored(factors)
        return run

    def _descent(self, run: Run) -> Descent:
        return Descent(self.form, self.problem.plan, self.problem.summary, run.progress)

    def _settled(self, run: Run, descent: Descent) -> str:
        """Return why the fit has converged, or an empty string."""
        tol, progress, history = self.limits.tol, run.progress, run.objective
        best, total = progress.best, self.problem.summary.squares
        if not tol or not math.isfinite(best.objective):
            return ""
        if best.squares <= (8 * descent.plan.eps) ** 2 * total and not best.penalty:
            return "" if best.violation else EXACT
        judged, plan = len(history) - run.judged_from, descent.plan
        window = WINDOW if self.form.descends else 4 * WINDOW

        # One free factor under convex constraints has one answer, so no wandering will do.
        certain = len(plan.free) == 1 and descent.convex and plan.valued
        share = tol * self._inlier_share / (10 if certain else 1)
        step = share * abs(best.objective) + descent.noise(best.objective)
        recent = [*run.latest[-window:], best.objective]
        if judged > window and max(recent) - min(recent) <= window * step * (1 if certain else 10):
            fall = history[-1 - window :]
            if max(fall) - min(fall) <= window * step:
                return f"converged: the objective fell by less than tol={tol:g} a sweep"
        if judged > WANDER and not certain and history[-1 - WANDER] == history[-1]:
            return f"converged: the objective has not fallen for {WANDER} sweeps"
        return ""

    def _verdict(self, run: Run, descent: Descent) -> str:
        """Like `_settled`, but first give dead components a chance."""
        progress, history = run.progress, run.objective
        if run.on_trial:
            before = history[run.judged_from - 1]
            if history[-1] < before - TRIAL_GAIN * abs(before):
                run.on_trial, run.judged_from = "", len(history)
            return run.on_trial if len(history) >= run.judged_from + TRIAL_SWEEPS else ""
        settled = self._settled(run, descent)
        if not settled:
            if warmup.revival_due(progress):
                revive(descent, self.seed)
            return ""
        if settled != EXACT and revive(descent, self.seed):
            run.on_trial, run.judged_from = settled, len(history)
            return ""
        return settled

    def advance(self, run: Run, watch: Callable[[Run], bool]) -> None:
        """Sweep until the run has a reason to stop. ``watch`` sees each sweep, and may stop it."""
        limits, progress, descent = self.limits, run.progress, self._descent(run)
        run.interrupted = False
        if not run.converged:  # a resumed run may have had a reason that holds no more
            run.reason = ""
        if not self.problem.plan.free:
            run.converged, run.reason = True, "converged: every mode is fixed"
        while not run.reason:
            if progress.sweeps >= limits.n_iter_max:
                run.reason = f"reached n_iter_max={limits.n_iter_max} before converging"
                break
            descent.step()
            if not math.isfinite(progress.best.objective):
                progress.best = descent.score(
                    *make_feasible(descent.plan, progress.best.factors)[:2]
                )
            run.record(run.earlier_seconds + limits.elapsed)
            if descent.opening:  # its slow steps say nothing about convergence
                run.judged_from = len(run.objective)
                if descent.opening.spent(run.objective, descent.plan.rank):
                    progress.opened, descent.opening = True, None
            settled = self._verdict(run, descent)
            if settled:
                run.converged, run.reason = True, settled
            elif progress.breakdowns >= MOST_BREAKDOWNS:
                run.reason = "stopped: the sweeps gave values that are not finite"
            if watch(run):
                run.reason, run.interrupted = run.reason or "stopped by the callback", True
            elif limits.expired():
                reason = f"reached max_time={limits.max_time:g} s before converging"
                run.reason, run.interrupted = run.reason or reason, True

    def finish(self, run: Run) -> None:
        """Make the record's last entry describe the best model exactly."""
        progress, best = run.progress, run.progress.best
        if not best.exact:
            progress.best = best = self._descent(run).score(best.factors, best.violation)
        if not math.isfinite(best.objective + best.squares):
            raise FloatingPointError(
                f"the objective is {best.objective} at every model tried; check that the loss and "
                "the constraints give finite values on this data"
            )
        seconds = run.times[-1] if run.times else self.limits.elapsed
        del run.objective[-1:], run.squares[-1:], run.times[-1:]
        run.record(seconds)
        if self.problem.plan.valued:
            # Tracked values carry rounding errors, which must not show as a rise.
            run.objective[:] = np.maximum.accumulate(run.objective[::-1])[::-1].tolist()
        if run.on_trial and not run.interrupted:
            run.converged, run.reason = True, run.on_trial
        if best.violation:
            run.converged = False
            run.reason = (
                f"infeasible: the constraints on a factor are still violated by "
                f"{best.violation:.1e} of its largest entry, and may contradict each other"
            )
