"""The search behind ``init="auto"``, for every model. It runs on the cheapest surrogate.

1. Where algebra finds a start that leaves no more than noise, that is the answer.
2. Otherwise unlike starts race: the worse half drops out again and again, as in Jamieson and
   Talwalkar (2016), "Non-stochastic best arm identification and hyperparameter optimization".
3. The model's moves are tried on the winner, for as long as one of them gains.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aoadmm.backend.stacks import fetch, joined, taken
from aoadmm.search import tuning
from aoadmm.search.draws import Draw
from aoadmm.search.space import Space
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.loop import State
from aoadmm.solver.model import Blocks
from aoadmm.solver.tuning import SAME_MINIMUM


class Attempt(NamedTuple):
    """One start that has been swept, as a batch of its own."""

    state: State
    objective: float

    @property
    def blocks(self) -> Blocks:
        return self.state.best.blocks


def objectives_of(state: State) -> np.ndarray:
    return np.nan_to_num(fetch([state.best.objective])[0], nan=math.inf, posinf=math.inf)


def blocks_of(start: Blocks | State) -> Blocks:
    return start.best.blocks if isinstance(start, State) else tuple(start)


@dataclass
class Search:
    space: Space
    on: Surrogate
    rng: np.random.Generator
    objectives: list[float] = field(default_factory=list)
    """Where each independent start ended, or dropped out."""
    finalists: list[Attempt] = field(default_factory=list)
    """The starts that were swept to their end."""
    tried: set[str] = field(default_factory=set)
    """The moves that are made only once, and have been."""
    earlier: tuple[int, int] = (0, 0)
    """The `votes` of a search that led to this one."""

    @classmethod
    def of(cls, space: Space, on: Surrogate | None = None, key: int = 0) -> "Search":
        return cls(space, on or space.cheapest, np.random.default_rng([space.seed, 3, key]))

    def gap(self, objective: float, share: float) -> float:
        """Return a share of an objective, or more where it is that of an exact fit."""
        eps = self.on.plan.eps
        floor = ((100 * eps) ** 2 if self.on.tracks else 8 * eps) * (self.on.form.squares or 0.0)
        return share * abs(objective) + floor

    def is_exact(self, best: Attempt) -> bool:
        if self.on.form.squares is not None:
            return abs(best.objective) <= self.gap(0, 0)
        squares = fetch([best.state.best.squares]).item()
        return squares <= 8 * self.on.plan.eps * self.on.summary.squares

    def agreeing(self, objective: float) -> int:
        limit = objective + self.gap(objective, SAME_MINIMUM)
        return sum(other <= limit for other in self.objectives)

    def votes(self, best: Attempt) -> tuple[int, int]:
        """Return how many starts reached the best objective, and how many there were."""
        if self.is_exact(best) or self.space.is_beyond_doubt(self, best.objective):
            return 0, 0
        return self.agreeing(best.objective), len(self.objectives)

    def is_disputed(self, best: Attempt) -> bool:
        """Say whether more starts than a pilot's were tried, and most have ended elsewhere."""
        agreed, tried = max(self.votes(best), self.earlier, key=lambda votes: votes[1])
        return 2 * agreed <= tried > tuning.PILOT

    def runners_up(self, best: Attempt) -> list[Attempt]:
        """Return the next best of the starts that were swept to their end."""
        others = (each for each in self.finalists if each is not best)
        return sorted(others, key=lambda each: each.objective)[: tuning.FINALISTS - 1]

    def ranked(self, objectives: np.ndarray) -> list[int]:
        """Put the best first: among equals the earliest, so that rounding does not decide."""
        least = objectives.min()
        ties = objectives <= least + self.gap(least, 1e-5)
        return np.argsort(np.where(ties, least, objectives), kind="stable").tolist()

    def race(self, start: Blocks | State, independent: bool = True) -> Attempt:
        """Return the best of a batch. Each heat is twice as long, with half the starts."""
        space, on, sweeps, ended = self.space, self.on, tuning.HEAT, list[float]()
        count = len(blocks_of(start)[0])
        if on.form is space.form and count > tuning.FINALISTS:
            # The winner's sweeps are then not lost, so the race can wait for slow starts.
            on = on._replace(tol=min(on.tol, max(tuning.RACE_TOL, space.limits.tol)))
        while count > tuning.FINALISTS:
            state = space.descend(on._replace(most=sweeps), start, onward=bool(ended))
            order = self.ranked(objectives := objectives_of(state))
            least, count = objectives[order[0]], (count + 1) // 2
            if objectives[order[count - 1]] <= least + self.gap(least, tuning.MOVE_GAIN):
                count = 1
            ended += objectives[order[count:]].tolist()
            start, sweeps = taken(state, order[:count]), 2 * sweeps
        state = space.descend(on if count > 1 else self.on, start, onward=bool(ended))
        order = self.ranked(objectives := objectives_of(state))
        found = [Attempt(taken(state, [place]), float(objectives[place])) for place in order]
        if independent:
            self.objectives += [*ended, *objectives.tolist()]
            self.finalists += found
        return found[0]

    def improve(self, best: Attempt) -> Attempt:
        """Try the model's moves, and begin again with them after each that gains."""
        space, left = self.space, tuning.MOVES + self.on.plan.rank // 4
        gained = best.objective < math.inf
        while gained and not (space.limits.expired() or self.is_exact(best)):
            moves, gained = itertools.chain(self._relaxed(best), space.moves(self, best)), False
            for start in itertools.islice(moves, left):
                other, left = self.race(start, independent=False), left - 1
                gained = other.objective < best.objective - self.gap(
                    best.objective, tuning.MOVE_GAIN
                )
                best = min(best, other, key=lambda attempt: attempt.objective)
                if gained or space.limits.expired():
                    self.objectives += [other.objective] * gained
                    break
        return best

    def _relaxed(self, best: Attempt) -> Iterator[Blocks]:
        """Let signs and places settle without the constraints that hold them, and conform again."""
        space, agreed = self.space, self.agreeing(best.objective)
        if space.traps and space.field > 1 and agreed < tuning.PILOT and "relax" not in self.tried:
            self.tried.add("relax")
            on = self.on._replace(plan=self.on.plan.relaxed())
            free = Search(space, on, self.rng, tried={"relax"})
            yield space.conform(free.improve(free.race(best.blocks)).blocks)

    def _drawn(self, round_: int, count: int) -> Blocks:
        space, first = self.space, round_ * tuning.FIELD + 1
        second = Draw.RANDOM if space.usual_draw is Draw.SINGULAR else space.usual_draw
        unlike = [] if round_ else [Draw.SINGULAR, second]
        kinds = [*unlike, *[space.raced_draw] * count][:count]
        draws = [(kind, 0, number) for number, kind in enumerate(kinds, first)]
        return space.draw(draws, [None] * len(space.problem.given))

    def _field(self, round_: int, size: int, known: Sequence[Blocks]) -> Blocks | State:
        """Return the starts of a race: the ``known`` ones, drawn ones, and the model's own."""
        space = self.space
        count = max(size - len(known), 0)
        blocks = joined([*known, self._drawn(round_, count)] if count else known)
        start, more = space.warm_up(blocks), space.entrants(self, round_)
        return joined([blocks_of(start), *more]) if more else start

    def _solved(self, blocks: Blocks, enough: float) -> Attempt:
        """Sweep a start that may need no search, for as long as that is cheaper than in the fit."""
        space, on = self.space, self.on
        if on.form is space.form and not any(mode.regularisers for mode in on.plan.modes):
            self.on = on._replace(floor=2 * enough)
        elif on.compressed and space.whole.form is space.form and space.limits.tol:
            self.on = on._replace(tol=min(on.tol, space.limits.tol))
        solved, self.on = self.race(blocks), on
        return solved

    def run(
        self, first: Callable[[], Blocks], races: bool = True
    ) -> tuple[Attempt, tuple[int, int]]:
        """Return the best start found, beside which ``first()`` is tried, and the `votes` for it.

        A caller that compares starts of its own needs no ``races`` larger than the pilot.
        """
        space, solved, known = self.space, None, []
        if (solution := space.solution) and solution.enough is not None:
            solved = self._solved(solution.blocks, enough := solution.enough + self.gap(0, 0))
            if solved.objective <= enough:
                return solved, (0, 0)
        elif solution:
            known.append(solution.blocks)
        known.insert(0, first())
        # What the others gain on it by less than a move must may be rounding, or further sweeps.
        margin = self.gap(solved.objective, tuning.MOVE_GAIN) if solved else 0.0
        found = [solved] if solved else []
        # Unless the model is known not to hold, a few starts that all agree spare the race.
        refuted = len(known) > 1 and space.whole.form is space.form
        field = space.field if races else min(space.field, tuning.PILOT)
        pilot = field > tuning.FINALISTS and not refuted
        for round_, size in enumerate([tuning.PILOT] * pilot + [field] * space.rounds):
            found.append(self.race(self._field(round_, size, [] if round_ else known)))
            best = min(found, key=lambda one: one.objective - margin * (one is solved))
            if best is found[-1] or not round_:
                found.append(best := self.improve(best))
            agreed, needed = self.votes(best)[0], tuning.PILOT if pilot and not round_ else 2
            if not 0 < agreed < needed or space.limits.expired():
                break
        return best, self.votes(best)
