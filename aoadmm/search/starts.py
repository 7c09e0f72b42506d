"""Where the runs of a fit begin, and when the search takes the first of them over."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import isfinite
from aoadmm.backend.stacks import as_batch, branch, joined, moved, taken
from aoadmm.search.conform import lifted, projected
from aoadmm.search.draws import Draw
from aoadmm.search.race import Attempt, Search, blocks_of, objectives_of
from aoadmm.search.space import Draws, Space, resumed
from aoadmm.search.surrogates import Surrogate
from aoadmm.search.tuning import FINALISTS, MOVE_GAIN, PILOT
from aoadmm.solver import loss_tracking, tuning
from aoadmm.solver.driver import Run, runs_of
from aoadmm.solver.fit import Fit, Stage, carry_on
from aoadmm.solver.loop import NEARLY_SETTLED, Loop, Rule, State, init, measured
from aoadmm.solver.model import Blocks
from aoadmm.solver.stopping import Plateau

T = TypeVar("T")


def as_given(loop: Loop, blocks: Sequence, sweeps: bool = True) -> State:
    """Begin at the caller's own factors, which are the model to beat."""
    state = init(loop, projected(loop.plan, tuple(blocks)))
    if sweeps and not loop.plan.valued:
        return state
    best = loss_tracking.measure_feasible(loop, state.best)
    best = branch(isfinite(best.objective), lambda: best, lambda: state.best)
    if sweeps and loop.form.loss.positive:
        other = init(loop, lifted(loop.plan, state.best.blocks))
        state = branch(
            measured(loop, other.best).objective >= best.objective, lambda: state, lambda: other
        )
    return state._replace(best=best)


@dataclass(frozen=True)
class Starts:
    """Start 0 is what ``init`` asks for, and the others are drawn."""

    space: Space
    """Where they are prepared, which for small data on a device is the host."""
    loop: Loop
    """The real problem's, in that space."""
    init: str
    """How the blocks that the problem does not have are generated."""
    search: bool
    """Whether start 0 is only a first draw, to be improved on even if the problem has it."""
    may_delay: bool = True
    _searched_at: set[int] = field(default_factory=set)

    @property
    def _sweeps(self) -> bool:
        return bool(self.space.limits.n_iter_max and self.space.problem.plan.free)

    @cached_property
    def _improves(self) -> bool:
        plan = self.space.problem.plan
        wanted = self.search and plan.solver.revival and plan.valued and self._sweeps
        return wanted and len(plan.free) == len(plan.modes) and self.space.worth_searching

    @property
    def searches(self) -> bool:
        """A random start gets none, as callers take its agreement with others as evidence."""
        return self._improves and self.init != "random"

    @cached_property
    def delay(self) -> int:
        """The fit's own sweeps that come before the search."""
        return self.space.delay if self.searches and self.may_delay else 0

    @property
    def _kind(self) -> Draw:
        return self._in_space(lambda: self.space.usual_draw) if self.init == "auto" else Draw.RANDOM

    @property
    def _first_draw(self) -> Draws:
        singular = self.init == "svd"
        return [
            (Draw.SINGULAR if singular else self._in_space(self.space.first_draw, self.init), 0, 0)
        ]

    def _in_space(self, function: Callable[..., T], *args: Any) -> T:
        with using(name_of(self.space.like)):
            return function(*args)

    def _handed_over(self, loop: Loop, state: State) -> State:
        """Return the state with which a stage's ``loop`` takes up one of the space's."""
        if loop.rule is self.loop.rule:  # the same loop, if on another backend
            return moved(state, loop.form.model.like)
        return resumed(loop, state)

    def __call__(self, loop: Loop, numbers: Sequence[int]) -> list[Run]:
        problem, runs = self.space.problem, []
        if 0 in numbers and self.searches:
            runs = [run := self._in_space(self._searched)]
            run.batch = self._handed_over(loop, run.batch)
        elif 0 in numbers:
            runs = [Run(self._begin(loop, self._first_draw, problem.given))]
        if rest := [number for number in numbers if number]:
            pairs = zip(problem.given, problem.plan.modes, strict=True)
            fixed = [block if mode.fixed else None for block, mode in pairs]
            runs += runs_of(self._begin(loop, [(self._kind, n, 0) for n in rest], fixed), rest)
        return runs

    def _begin(self, loop: Loop, draws: Draws, given: Sequence[Array | None]) -> State:
        space, like = self.space, loop.form.model.like
        if all(block is not None for block in given) and not self._improves:
            blocks = self._in_space(space.loop_blocks, as_batch(tuple(given)))
            return taken(as_given(loop, moved(blocks, like), self._sweeps), [0] * len(draws))
        if self._sweeps:
            return self._handed_over(loop, self._in_space(space.begin, self.loop, draws, given))
        blocks = self._in_space(lambda: space.real_blocks(space.draw(draws, given)))
        return as_given(loop, moved(blocks, like), False)

    def _first_blocks(self) -> Blocks:
        space, given = self.space, self.space.problem.given
        if any(block is None for block in given):
            return space.draw(self._first_draw, given)
        return projected(space.plan, as_batch(given))

    @cached_property
    def _rough(self) -> Any:
        """The first start, swept only so far that the fit can take it up soon."""
        return self.space.roughly(self._first_blocks())

    def _searched(self) -> Run:
        """Return the first start, which is the search's best unless that comes later."""
        space, loop = self.space, self.loop
        if self.delay:
            if space.opening and all(block is None for block in space.problem.given):
                return Run(resumed(loop, self._best_opened(space.opening)))
            return Run(space.lift(loop, self._rough))
        best, votes = (search := Search.of(space)).run(self._first_blocks)
        if (outsiders := space.outsiders(loop)) is not None:
            best, votes = self._decided([best, *search.runners_up(best)], outsiders)
            state = resumed(loop, best.state)
            if not loop.plan.intersections:  # it is feasible, and a first sweep may overshoot
                kept = state.iterate._replace(memory=best.state.iterate.memory)
                state = state._replace(best=best.state.best, iterate=kept)
            return Run(state, votes=votes)
        if search.on.form is loop.form and loop.rule and loop.momentum and loop.plan.steady:
            # The search has swept the real problem, so the fit only carries on with its momentum.
            rule_state = loop.rule.init(best.state.best.objective, NEARLY_SETTLED)
            zero = 0 * best.state.end
            state = best.state._replace(rule_state=rule_state, sweeps=zero, end=zero)
            return Run(state, votes=votes, rivals=[each.state for each in search.runners_up(best)])
        return Run(space.lift(loop, best.state), votes=votes)

    def _decided(
        self, finalists: Sequence[Attempt], outsiders: Blocks | None
    ) -> tuple[Attempt, tuple[int, int]]:
        """Let the real problem choose among the search's best and starts that are unlike them."""
        space, more = self.space, [] if outsiders is None else [outsiders]
        finalists = finalists[: max(1, FINALISTS - sum(len(blocks[0]) for blocks in more))]
        lifts = space.lift(self.loop, joined([each.blocks for each in finalists]))
        real = Search.of(space, space.real)
        best = real.race(joined([blocks_of(lifts), *more]))
        return best, real.votes(best)

    def _best_opened(self, opening: Surrogate) -> State:
        """Return the best of a few starts, after some cheap sweeps of each in turn.

        By then the worst minima show. See Biernacki, Celeux and Govaert (2003), "Choosing starting
        values for the EM algorithm for getting the highest likelihood in multivariate Gaussian
        mixture models".
        """
        space = self.space
        blocks = space.draw([(self._kind, 0, n) for n in range(PILOT)], space.problem.given)
        state = space.descend(opening._replace(tol=0.0, most=tuning.WINDOW), blocks, revives=False)
        return taken(state, [int(objectives_of(state).argmin())])

    def _challenger(self, on: Surrogate, run: Run) -> Attempt | None:
        space = self.space
        search = replace(Search.of(space, on, run.sweeps), earlier=run.votes)
        if space.field == 1 or not self.delay:
            return search.improve(Attempt(moved(run.state, space.like), run.objective[-1]))
        if space.same_blocks:  # the fit is only a sweep beyond a start that is in the race
            best, run.votes = search.run(lambda: blocks_of(self._rough))
            return best._replace(objective=-math.inf)
        own = search.race(self._rough, independent=False)
        best, run.votes = search.run(lambda: own.blocks)
        # The fit may also lag because of terms that only it has, and those may tell ties apart.
        cheap = space.affordable(space.real, False) > 1
        reached = max(own.objective, run.objective[-1]) if cheap else own.objective
        behind = reached > best.objective + search.gap(best.objective, MOVE_GAIN)
        if (outsiders := space.outsiders(self.loop)) is None and not behind:
            return None
        return self._decided([best, *search.runners_up(best) * cheap], outsiders)[0]

    def search_after_sweeps(self, on: Surrogate, loop: Loop, run: Run) -> None:
        """Let the search try to beat the first start, which goes on from whichever is better."""
        if run.number or run.sweeps in self._searched_at:
            return
        self._searched_at.add(run.sweeps)
        state, now = run.state, run.objective[-1]
        best = self._in_space(self._challenger, on, run)
        if best and best.objective < now - tuning.TRIAL_GAIN * abs(now):
            run.restart(resumed(loop, best.state)._replace(best=state.best, sweeps=state.sweeps))

    def after_opening(self, on: Surrogate, loop: Loop, run: Run) -> None:
        carry_on(loop, run)
        self.search_after_sweeps(on, loop, run)

    def stages(self, loop: Loop, opening: Surrogate | None) -> list[Stage]:
        """Return the stages of the fit itself, whose ``loop`` may be on another backend."""
        space, final = self.space, Stage("final", loop)
        if opening:
            if self.delay:
                on = space.opening or space.real
                final = final._replace(enter=functools.partial(self.after_opening, on))
            rule = Plateau.of_best(opening.tol, tuning.WINDOW)
            return [Stage("opening", Loop.of(*opening[:3], rule), opening.most), final]
        if self.delay:
            enter = functools.partial(self.search_after_sweeps, space.cheapest)
            later = [Stage("late", loop, enter=enter)] * (space.field == 1)
            return [Stage("early", loop, self.delay), *later, final._replace(enter=enter)]
        if self.searches and space.same_blocks and (real := space.outer or space).hides_components:
            on_data = self if real is space else replace(self, space=real, loop=loop)
            enter = functools.partial(on_data.search_after_sweeps, real.real)
            return [Stage("late", loop), final._replace(enter=enter)]
        return [final]


def usual_rule(space: Space) -> Plateau | None:
    """Return the stopping rule that follows from ``tol``."""
    problem, plan, tol = space.problem, space.plan, space.limits.tol
    if not tol:
        return None
    if problem.loss.discounts_outliers and problem.summary.squares:
        # Outliers add a constant to a robust objective, which must not loosen the tolerance.
        tol *= min(1.0, space.whole.summary.rms / problem.summary.rms)
    window = float(tuning.WINDOW if space.form.descends else tuning.WINDOW_SPLITTING)
    if problem.degree == 1 and len(plan.free) == 1 and plan.convex and plan.valued:
        # There is one answer, but among several arrays rounding can keep the sweeps above it.
        wanders = len(problem.parts) > 1 and space.form.descends
        return Plateau(tol / 10, window, 1.0, float(tuning.WANDER) if wanders else math.inf)
    return Plateau(tol, window, 10.0, float(tuning.WANDER))


def fit_of(space: Space, init: str, *, search: bool, rule: Rule | None = None) -> Fit:
    """Put a fit together. By default its stopping rule follows ``tol``."""
    problem, opening = space.problem, space.opening
    generated = search or any(block is None for block in problem.given)
    host = space.on_host(generated)
    loop = Loop.of(space.form, space.plan, problem.summary, rule or usual_rule(space))
    with using(name_of(host.like)):
        own = loop if host is space else replace(loop, form=host.form, plan=host.plan)
        starts = Starts(host, own, init, search, may_delay=rule is None or space.same_blocks)
        stages = starts.stages(loop, opening)
    return space.fit(stages, starts, generated, rule is None)
