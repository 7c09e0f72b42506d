"""The loop of sweeps, and when to stop."""

import functools
import math
from collections.abc import Callable

import numpy as np

from aoadmm.solver import warmup
from aoadmm.solver.descent import Descent
from aoadmm.solver.revival import revive
from aoadmm.solver.run import LATEST_KEPT, Run
from aoadmm.solver.starter import Starter

# Convergence is judged over this many sweeps, as one that restarts the momentum gains nothing.
WINDOW = 5
# ADMM may wander above its best objective. It counts as settled after this many sweeps.
WANDER = 60
# A converged fit revives dead components, and goes on if that gains this share in so many sweeps.
TRIAL_GAIN, TRIAL_SWEEPS = 1e-4, 12
MOST_BREAKDOWNS = 6
EXACT = "converged: the fit is exact to rounding error"


class Fit(Starter):
    """Takes each start to its end."""

    @functools.cached_property
    def _inlier_share(self) -> float:
        """Outliers add a constant to a robust objective, which must not loosen ``tol``."""
        if not (self.problem.loss._robust and self.problem.summary.squares):
            return 1.0
        return min(1.0, self._warm_problem[2].rms / self.problem.summary.rms)

    def _settled(self, run: Run, descent: Descent) -> str:
        """Return why the fit has converged, or an empty string."""
        tol, progress, history = self.limits.tol, run.progress, run.objective
        best, total = progress.best, self.problem.summary.squares
        if not tol or not math.isfinite(best.objective):
            return ""
        if best.squares <= (8 * descent.plan.eps) ** 2 * total and not best.penalty:
            return "" if best.violation else EXACT
        judged, plan = len(history) - run.judged_from, descent.plan
        window = WINDOW if self.form.descends else LATEST_KEPT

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
                progress.best = descent.score_feasible(progress.best.factors)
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
