"""Driving a batch from the host, which looks at it only every few sweeps.

At a look it writes the history, lets the starts that have ended leave, and does the work that is
too rare to belong in every step: measuring a tracked loss, restarting after a breakdown, and
reviving dead components. Where reading costs nothing, it looks as soon as any of that is due.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray
from aoadmm.backend.replay import Compiler
from aoadmm.backend.stacks import (
    compiles_each_shape,
    fetch,
    gathered,
    reading_waits,
    taken,
)
from aoadmm.solver import loss_tracking, tuning
from aoadmm.solver.loop import End, Loop, State, advance
from aoadmm.solver.restarts import recover


@dataclass(frozen=True)
class Limits:
    n_iter_max: int
    tol: float
    max_time: float | None
    began: float
    """`time.perf_counter` when the caller's call began."""
    interrupted: Callable[[], bool] = bool
    """Says whether the caller wants the fit to end now."""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def expired(self) -> bool:
        return (self.max_time is not None and self.elapsed >= self.max_time) or self.interrupted()


@dataclass(eq=False)
class Run:
    """One start and its history, in the problem's units."""

    batch: State
    place: int = 0
    """Where in ``batch`` the start is."""
    number: int = 0
    """Which of a call's starts it is."""
    rank: int | None = None
    """How many components it has, if fewer than its batch. The other columns are 0."""
    objective: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    sweeps: int = 0
    earlier_seconds: float = 0.0
    """The time that earlier calls spent on it, if it is resumed."""
    stage: int = 0
    age: int = 0
    """Sweeps since it entered its stage, by which the work between sweeps is timed."""
    settled: float = math.inf
    """The objective at which it last settled with dead components, which were then revived."""
    end: End = End.NONE
    violation: float = 0.0
    """That of its best model, once it is finished."""
    votes: tuple[int, int] = (0, 0)
    """How many attempts of the search that led to it agreed, and how many there were."""
    rivals: Sequence[State] = ()
    """That search's runners-up, if it swept the real problem."""

    @property
    def state(self) -> State:
        """A batch of this start alone."""
        self.batch, self.place = taken(self.batch, [self.place]), 0
        return self.batch

    def restart(self, state: State) -> None:
        self.batch, self.place, self.age, self.end = state, 0, 0, End.NONE


def runs_of(state: State, numbers: Sequence[int], ranks: Sequence[int] | None = None) -> list[Run]:
    return [Run(state, i, number, ranks[i] if ranks else None) for i, number in enumerate(numbers)]


def state_of(runs: Sequence[Run]) -> State:
    return gathered([(run.batch, run.place) for run in runs])


@dataclass(frozen=True)
class Host:
    """What the host does besides sweeping."""

    limits: Limits
    revive: Callable[[Loop, State, dict[int, Run]], tuple[State, np.ndarray]] | None = None
    """Takes the runs that may be revived, by their place, and flags those that were."""
    rescale: Callable[[Loop, State], State] | None = None
    watch: Callable[[Sequence[Run]], bool] | None = None
    """Sees the running starts at each look, and may stop them."""
    each_sweep: bool = False
    """Whether it must see every sweep."""
    compiler: Compiler | None = None
    """Takes the sweeps, if they are to be compiled."""


def drive(loop: Loop, runs: Sequence[Run], most: int, host: Host, tracks: bool = True) -> bool:
    """Sweep until each run has an end, or ``most`` sweeps. Say whether that was interrupted.

    Without ``tracks``, a small loss is not worth the passes over the data that keep it accurate.
    """
    waiting = [run for run in runs if not run.end and run.sweeps < most]
    ages = sorted({run.age for run in waiting})
    groups = [[run for run in waiting if run.age == age] for age in ages]
    return any(_Batch(loop, group, most, host, tracks).finish() for group in groups)


class _Batch:
    def __init__(self, loop: Loop, runs: list[Run], most: int, host: Host, tracks: bool) -> None:
        self.state, self.most, self.host, self.age = state_of(runs), most, host, runs[0].age
        self.runs = dict(enumerate(runs))
        """The runs that have not left, by their place."""
        self.work = loop.form.model.work * loop.plan.rank
        wanted = self.state.point_loss, self.state.damping, self.state.best.objective
        point_loss, damping, known = fetch(wanted)
        needed = not loop.form.model.multilinear
        self.tracks = loop.form.squares is not None and (tracks or needed)
        tracked = needed or loop.plan.eps > tuning.FREE_ACCURACY or np.isfinite(point_loss).any()
        self.loop = dataclasses.replace(loop, damped=bool(damping.any()))
        if self.tracks and tracked:
            self._track()
            if np.isnan(point_loss).any():
                self.state = loss_tracking.remeasure(self.loop, self.state)
        self.trusted = self.state.best if np.isfinite(known).any() else None
        """The best models when the loss was last measured, if it has been."""

    def _track(self, drifted: bool = False) -> None:
        cheap = len(self.runs) * (self.work + tuning.PASS_COST) <= tuning.MEASURED_SWEEP
        measuring = (cheap or drifted) and not self.loop.form.model.cancels
        self.loop = dataclasses.replace(self.loop, tracked=True, measuring=measuring)

    @property
    def _may_drift(self) -> bool:
        return self.tracks and not self.loop.measuring

    def _flags(self, flags: np.ndarray) -> Array:
        return asarray(flags[:, None, None], self.state.end) > 0

    def _revival_due(self) -> bool:
        return self.age >= 4 and not self.age & (self.age - 1)

    def _look_due(self) -> bool:
        host, state = self.host, self.state
        if host.each_sweep or self._revival_due() or not self.age % tuning.REMEASURE_SWEEPS:
            return True
        if reading_waits():
            if self.age == 1 and self.tracks and not self.loop.tracked:
                return True  # a good start may need its loss tracked from the first
            every = tuning.LOOK_EVERY if self.age > tuning.LOOK_EVERY else 2  # most fits end soon
            return self.work >= tuning.HEAVY_SWEEP or not self.age % every
        if host.watch or np.count_nonzero(state.end):
            return True
        return self._may_drift and bool(np.count_nonzero(loss_tracking.is_stale(self.loop, state)))

    def finish(self) -> bool:
        host, limits = self.host, self.host.limits
        while self.runs:
            trail: list[Array] = []
            times, stopped = [limits.elapsed], False
            for _ in range(self.most - max(run.sweeps for run in self.runs.values())):
                every = tuning.BALANCE_EVERY
                if host.rescale and (self.age < every or not self.age % every):
                    self.state = host.rescale(self.loop, self.state)
                self.state = (host.compiler or advance)(self.loop, self.state)
                self._hand_out()  # or the runs would keep an older state in memory
                self.age += 1
                trail += self.state.best.objective, self.state.best.squares
                times.append(limits.elapsed)
                if (stopped := limits.expired()) or self._look_due():
                    break
            self._look(trail, times)
            if (host.watch and host.watch(list(self.runs.values()))) or stopped:
                return True
            self._let_go()
        return False

    def _look(self, trail: list[Array], times: list[float]) -> None:
        state, loop = self.state, self.loop
        stale = loss_tracking.is_stale(loop, state) if self._may_drift else state.end
        *history, sweeps, ends, stales = fetch([*trail, state.sweeps, state.end, stale])
        stales *= self._may_drift
        objective, squares = loss_tracking.without_negatives(
            np.array(history[::2]), np.array(history[1::2])
        )
        if reading_waits():  # the clock saw sweeps being queued, and only now sees them done
            times = np.linspace(times[0], self.host.limits.elapsed, len(times)).tolist()
        for place, run in self.runs.items():
            count = int(sweeps[place]) - run.sweeps
            run.objective += objective[:count, place].tolist()
            run.squares += squares[:count, place].tolist()
            run.times += [run.earlier_seconds + seconds for seconds in times[1 : count + 1]]
            run.end, run.age, run.sweeps = End(int(ends[place])), self.age, run.sweeps + count
        live = np.isin(np.arange(len(ends)), list(self.runs))
        moved = self._recover(live & (ends == End.BROKEN)) | self._revive()
        timely = not self.age % tuning.REMEASURE_SWEEPS or (self.age > 4 and self._revival_due())
        overdue = loop.tracked and self._may_drift and (moved or timely)
        if overdue or stales[live].any():
            self._remeasure(live, live & (stales > 0))
        self._hand_out()

    def _hand_out(self) -> None:
        for place, run in self.runs.items():
            run.batch, run.place = self.state, place

    def _remeasure(self, live: np.ndarray, stale: np.ndarray) -> None:
        """Measure the loss, and let the starts go on whose end was judged on a false one."""
        before, tracked = self.state, self.loop.tracked
        if not tracked:
            self._track()
        self.state = loss_tracking.remeasure(self.loop, before)
        now, then, said = fetch([self.state.measured_loss, before.measured_loss, before.point_loss])
        false = stale & (now * tuning.REMEASURE_FALL**2 < then) if tracked else stale
        # Nearly parallel components make even the changes inaccurate.
        rounding = 100 * self.loop.plan.eps * then + self.loop.jitter * self.loop.squares
        if (drifted := live & (np.abs(now - said) > tuning.DRIFT * now + rounding)).any():
            self._track(drifted=True)
        if (false := false | drifted).any():
            best = self.state.best
            trusted = self.trusted or best._replace(objective=best.objective + math.inf)
            self.state = loss_tracking.remeasure_best(
                self.loop, self.state, trusted, self._flags(false)
            )
        self.trusted = best = self.state.best
        objective, squares = loss_tracking.without_negatives(*fetch([best.objective, best.squares]))
        for place, run in self.runs.items():
            if stale[place] or false[place]:
                run.objective[-1], run.squares[-1] = objective[place].item(), squares[place].item()
            if false[place] and run.end != End.BROKEN:
                run.end = End.NONE

    def _recover(self, broken: np.ndarray) -> bool:
        if not broken.any():
            return False
        self.loop = dataclasses.replace(self.loop, damped=True)
        self.state = recover(self.loop, self.state, self._flags(broken))
        best = self.state.best
        ends, objective, squares = fetch([self.state.end, best.objective, best.squares])
        for place in np.flatnonzero(broken).tolist():
            run = self.runs[place]
            run.end = End(int(ends[place]))
            run.objective[-1], run.squares[-1] = objective[place].item(), squares[place].item()
        return True

    def _revive(self) -> bool:
        """Revive at sweeps 4, 8, 16 and so on, and at an end for as long as that has paid."""

        def due(run: Run) -> bool:
            if not run.end:
                return self._revival_due()
            paid = run.objective[-1] + tuning.TRIAL_GAIN * abs(run.objective[-1]) < run.settled
            return paid and run.end in (End.SETTLED, End.IDLE)

        runs = {place: run for place, run in self.runs.items() if due(run)}
        if self.host.revive is None or not runs:
            return False
        self.state, revived = self.host.revive(self.loop, self.state, runs)
        for place in np.flatnonzero(revived).tolist():
            if (run := self.runs[place]).end:
                run.settled, run.end = run.objective[-1], End.NONE
        return bool(revived.any())

    def _let_go(self) -> None:
        self.runs = {p: r for p, r in self.runs.items() if not r.end and r.sweeps < self.most}
        count, left = len(self.state.end), len(self.runs)
        worth = not (compiles_each_shape() or self.host.compiler) or (
            2 * left <= count and self.work >= tuning.RECOMPILED_SWEEP
        )
        if 0 < left < count and worth:
            self.state = taken(self.state, list(self.runs))
            self.trusted = self.trusted and taken(self.trusted, list(self.runs))
            self.runs = dict(enumerate(self.runs.values()))
