"""A fit: runs that pass through stages of the loop, and the verdict on where they end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import fetch, numbers, peaks
from aoadmm.solver import loss_tracking, tuning
from aoadmm.solver.driver import Host, Run, drive, state_of
from aoadmm.solver.loop import End, Loop, init, measured, regularised
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.stationarity import stationarity
from aoadmm.solver.status import Status


def carry_on(loop: Loop, run: Run) -> None:
    """Begin a stage at the run's best model."""
    state = run.state
    fresh = init(loop, state.best.blocks, state.best.duals)
    run.restart(
        fresh._replace(best=state.best, sweeps=state.sweeps, rho_multiplier=state.rho_multiplier)
    )


@compiled
def _at_zero(plan: Plan, blocks: Blocks) -> tuple[tuple[Array, ...], Array]:
    """Return the blocks with the free ones at 0, and how far a projection would move them."""
    zeros = tuple(0 * block if m in plan.free else block for m, block in enumerate(blocks))
    return zeros, sum(peaks(abs(plan.modes[m].project(zeros[m]))) for m in plan.free)


class Stage(NamedTuple):
    name: str
    loop: Loop
    until: float = math.inf
    """The sweep after which a run moves on, if it has not ended before."""
    enter: Callable[[Loop, Run], None] = carry_on


class Verdict(NamedTuple):
    status: Status
    reason: str
    stationarity: float | None = None


@dataclass(frozen=True)
class Fit:
    """The parts of a fit. A variant passes in other parts."""

    stages: Sequence[Stage]
    start: Callable[[Loop, Sequence[int]], list[Run]]
    """Makes the runs of these numbers, for the first stage."""
    host: Host
    drive: Callable[[Loop, Sequence[Run], int, Host], bool] = field(default=drive, kw_only=True)
    problem_blocks: Callable[[Blocks], Blocks] = field(default=tuple, kw_only=True)
    """Turns the loop's blocks into the problem's, where the loop has others."""

    @property
    def loop(self) -> Loop:
        return self.stages[-1].loop

    def begin(self, numbers: Sequence[int]) -> list[Run]:
        return self.start(self.stages[0].loop, numbers)

    def complete(
        self,
        runs: Sequence[Run],
        watch: Callable[[Sequence[Run]], bool] | None = None,
        each_sweep: bool = False,
    ) -> bool:
        """Sweep until each run has ended or is out of sweeps. Say whether that was interrupted."""
        host = replace(self.host, watch=watch, each_sweep=each_sweep)
        most = host.limits.n_iter_max if self.loop.plan.free else 0
        for number, stage in enumerate(self.stages):
            for run in runs:
                due = number and run.stage == number - 1 and run.sweeps < most
                if due and (run.end or run.sweeps >= self.stages[number - 1].until):
                    run.stage = number
                    stage.enter(stage.loop, run)
            group = [run for run in runs if run.stage == number]
            if self.drive(stage.loop, group, int(min(stage.until, most)), host):
                return True
        return False

    def finish(self, runs: Sequence[Run]) -> None:
        """Measure the best models whose numbers were only tracked, for the history's last entry."""
        state, loop = state_of(runs), self.loop
        known, tracked = np.isfinite(fetch([state.best.objective, state.point_loss]))
        tracked |= loop.plan.eps > tuning.FREE_ACCURACY and loop.form.squares is not None
        # A penalty may gain from nearly dependent columns, whose Grams lose digits.
        inexact = loop.form.model.cancels or (loop.plan.penalised and loop.form.squares)
        best = state.best
        if not known.all():
            best = loss_tracking.measure_feasible(loop, best)
        elif tracked.any() or inexact:
            best = loss_tracking.measure_exactly(loop, best)
        objective, squares, violation = fetch([best.objective, best.squares, best.violation])
        objective, squares = loss_tracking.without_negatives(objective, squares)
        state = state._replace(best=best)
        for place, run in enumerate(runs):
            run.batch, run.place, run.violation = state, place, float(violation[place])
            rounding = tuning.MEASURED_TO * eps(best.squares) * squares[place]
            if not (run.squares and abs(run.squares[-1] - squares[place]) <= rounding):
                run.objective[-1:] = [objective[place].item()]
                run.squares[-1:] = [squares[place].item()]
            run.times[-1:] = run.times[-1:] or [self.host.limits.elapsed]

    def zero_objective(self, run: Run) -> float:
        """Return the objective with the free blocks at 0, or infinity if that is not feasible."""
        loop, best = self.loop, run.state.best
        zeros, violation = _at_zero(loop.plan, best.blocks)
        if loop.form.loss.positive or fetch([violation]).item():
            return math.inf
        if loop.form.squares is not None and loop.form.model.multilinear:  # this takes no pass
            loss = numbers(loop.form.squares / 2, best.objective)
            return fetch([regularised(loss, loop.plan, zeros, loop.plan.free)]).item()
        return fetch([measured(loop, best._replace(blocks=zeros)).objective]).item()

    def verdicts(self, runs: Sequence[Run], interrupted: bool = False) -> list[Verdict]:
        """Judge finished runs."""
        for run in runs:
            if not math.isfinite(run.objective[-1] + run.squares[-1]):
                raise FloatingPointError(
                    f"the objective is {run.objective[-1]} at every model tried; check that the "
                    "loss and the constraints give finite values on this data"
                )
        loop = self.loop
        heavy = loop.form.model.work * loop.plan.rank >= tuning.HEAVY_SWEEP
        if not runs or (heavy and interrupted and not all(run.end for run in runs)):
            # The caller is waiting.
            return [Verdict(*self._why(run, interrupted, 1.0, math.inf)) for run in runs]
        # Under plain bounds least squares solves each block, so that the one updated first is the
        # furthest off. Where passes are costly, it stands for all.
        first = heavy and all(m.only_bounds for m in loop.plan.modes) and bool(loop.form.plain_data)
        distances, gains = fetch(stationarity(loop.form, loop.plan, state_of(runs).best, first))
        each = zip(runs, np.nan_to_num(distances, nan=1, posinf=1).tolist(), gains, strict=True)
        return [Verdict(*self._why(run, interrupted, d, gain), d) for run, d, gain in each]

    def _infinite_losses(self, run: Run) -> int:
        return self.loop.form.model.infinite_losses(run.state.best.blocks, self.loop.form.loss)

    def _stationary(self, run: Run, distance: float, gain: float) -> bool:
        """Where the residual is small, even a short step may gain much of the objective."""
        rounding = self.loop.plan.eps**0.5
        slack = tuning.STATIONARY * max(1e-3, max(self.host.limits.tol, self.loop.plan.eps) ** 0.5)
        return distance <= slack and (gain <= slack * abs(run.objective[-1]) or distance < rounding)

    def _why(self, run: Run, interrupted: bool, distance: float, gain: float) -> tuple[Status, str]:
        loop, limits = self.loop, self.host.limits
        if run.violation:
            return Status.INFEASIBLE, (
                f"infeasible: the constraints on a factor are still violated by "
                f"{run.violation:.1e} of its largest entry, and may contradict each other"
            )
        # The end of an opening stage, by its own rule, is not the end of the fit.
        end = run.end if self.stages[run.stage].loop.rule is loop.rule else End.NONE
        now = run.objective[-1]
        if not (end or interrupted) and now + tuning.TRIAL_GAIN * abs(now) >= run.settled:
            end = End.SETTLED  # it had settled, and its revived components have gained nothing
        if end == End.BROKEN:
            return Status.DIVERGED, "stopped: the sweeps gave values that are not finite"
        if not end and loop.plan.free:
            if not interrupted or (run.sweeps >= limits.n_iter_max > 0 and limits.expired()):
                return Status.MAX_ITER, f"reached n_iter_max={limits.n_iter_max} before converging"
            if limits.interrupted():
                return Status.STOPPED, "interrupted before converging"
            if limits.expired():
                return Status.MAX_TIME, f"reached max_time={limits.max_time:g} s before converging"
            return Status.STOPPED, "stopped by the callback"
        if count := self._infinite_losses(run):
            return Status.DIVERGED, (
                f"the loss is infinite: the model is 0 at {count:,} positive entries; loosen the "
                "constraints that make zeros, raise the rank, or use a loss that allows them"
            )
        if not end or loop.rule is None:
            return Status.CONVERGED, "converged: every mode is fixed"
        cause = loop.rule.reason(end, limits.tol)
        if end == End.HALTED:
            return Status.STOPPED, cause
        rounding = eps(loop.form.model.like)
        if run.squares[-1] <= (8 * rounding) ** 2 * loop.squares and distance < 1e3 * rounding:
            return Status.CONVERGED, "converged: the fit is exact to rounding error"
        if loop.plan.eps > rounding and run.squares[-1] <= (8 * loop.plan.eps) ** 2 * loop.squares:
            return Status.STALLED, (
                f"stalled: matrix products are rounded to {loop.plan.eps:.0e}, which limits "
                "the fit; call torch.set_float32_matmul_precision('highest')"
            )
        if self._stationary(run, distance, gain):
            return Status.CONVERGED, f"converged: {cause}"
        return Status.STALLED, (
            f"stalled: {cause}, but the model is not stationary ({distance:.1e}); try a lower tol, "
            "more starts with n_init, or Solver(inner_iterations=30)"
        )
