"""Finding the best model of each rank: from unlike starts, and from the rank below.

Where a model's ranks are nested, a rank's best model gives the next rank a start, with the
residual's best term added. What a rank gains by that is passed on in turn.
"""

import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aoadmm.fitting.ranks import Finished, Ranks, Start
from aoadmm.search.draws import Draw
from aoadmm.search.race import Search
from aoadmm.solver import tuning

# A new best model is passed on if it gains this share. Less chases components that fit noise.
PASSED_ON = 1e-3
# A rank needs no grown start if this many starts, and all that it has, agree on a model
UNANIMOUS = 3
# that leaves at most this share of the objective of the rank below, and so wastes no component.
CLEAR_GAIN = 0.8
# Starts are drawn this many to a rank at a time, so that a limit on time also limits their number.
DRAWN_AT_ONCE = 64


class Outcome(NamedTuple):
    best: Finished
    rivals: list[Start]
    """Where the rank's other starts ended, which is only near their minima."""


@dataclass
class Ladder:
    fits: Ranks
    init: str

    @property
    def _searches(self) -> bool:
        plan = self.fits.highest.problem.plan
        return bool(plan.solver.revival and plan.valued and self.fits.limits.n_iter_max)

    def _needs_search(self, rank: int) -> bool:
        """Say whether the search must help: no rank just below leads here, or a term traps."""
        space = self.fits.shared
        if self.init != "auto" or not self._searches:
            return False
        return not space.nested or (rank > 1 and (space.traps or rank - 1 not in self.fits.ranks))

    def _drawn(self, rank: int, numbers: range) -> list[Start]:
        space = self.fits.space(rank)
        kind = space.usual_draw if self.init == "auto" else Draw.RANDOM
        draws = [(Draw.SINGULAR if self.init == "svd" and not n else kind, n, 1) for n in numbers]
        return self.fits.starts_of(space.draw(draws, space.problem.given), [rank] * len(draws))

    def _searched(self, rank: int) -> Start:
        space = self.fits.space(rank)
        blocks = space.draw([(space.first_draw("auto"), 0, 0)], space.problem.given)
        if space.worth_searching and not (space.same_blocks and space.delay):
            blocks = Search.of(space).run(lambda: blocks, races=False)[0].blocks
        return self.fits.starts_of(blocks, [rank])[0]

    def _grown(self, start: Start) -> Start:
        fits, rank = self.fits, start.rank + 1
        return fits.starts_of(fits.space(rank).grown(fits.blocks([start], rank)), [rank])[0]

    def _above(self, start: Start, other: Start, share: float) -> bool:
        """Say whether a start is worse by over ``share``. Near an exact fit, none is."""
        on = self.fits.space(start.rank).cheapest
        floor = 1e3 * on.plan.eps * (on.form.squares or 0.0)
        return start.objective > other.objective + share * abs(other.objective) + floor

    def _keep(self, best: dict[int, Start], starts: Sequence[Start]) -> list[int]:
        """Put each start that beats its rank's in ``best``. Return the ranks that gain much."""
        gained = set()
        for start in starts:
            old = best.setdefault(start.rank, start)
            if self._above(old, start, 1e-5):  # so that rounding does not decide
                best[start.rank] = start
            if self._above(old, start, PASSED_ON):
                gained.add(start.rank)
        return sorted(gained)

    def _settled(self, best: dict[int, Start], drawn: Sequence[Start], rank: int) -> bool:
        own, lower = [start for start in drawn if start.rank == rank], best.get(rank - 1)
        if len(own) < UNANIMOUS or any(
            self._above(s, best[rank], tuning.SAME_MINIMUM) for s in own
        ):
            return False
        return lower is None or 0 <= best[rank].objective <= CLEAR_GAIN * lower.objective

    def _pass_on(self, best: dict[int, Start], drawn: Sequence[Start]) -> None:
        changed: Collection[int] = list(best)
        for _ in range(len(best) if self._searches and self.fits.shared.nested else 0):
            wanted = [rank for rank in best if not self._settled(best, drawn, rank)]
            sound = [best[rank] for rank in changed if math.isfinite(best[rank].objective)]
            starts = [self._grown(start) for start in sound if start.rank + 1 in wanted]
            if not starts:
                return
            changed = self._keep(best, self.fits.descend(starts))

    def compare(
        self, ranks: Sequence[int], numbers: range, tick: Callable[[int], object] = bool
    ) -> list[Outcome]:
        """Try the starts of these numbers at ``ranks``. ``tick`` is told of each batch's size."""
        fits, searched = self.fits, [rank for rank in ranks if self._needs_search(rank)]
        drawn, began = list[Start](), time.perf_counter()
        for place in range(0, len(numbers), DRAWN_AT_ONCE):
            some = numbers[place : place + DRAWN_AT_ONCE]
            more = [start for rank in ranks for start in self._drawn(rank, some)]
            drawn += fits.descend(more, tick) if fits.limits.n_iter_max else more
            if time.perf_counter() - began > (fits.limits.max_time or math.inf):
                break
        best: dict[int, Start] = {}
        self._keep(best, [*drawn, *fits.descend([self._searched(rank) for rank in searched])])
        self._pass_on(best, drawn)
        # Only a surrogate with the real objective can say which start is the best.
        judged = fits.limits.n_iter_max and fits.shared.whole.form is fits.shared.form
        others = [] if judged else [start for start in drawn if start is not best[start.rank]]
        ends, outcomes = fits.finish([*best.values(), *others], searched), []
        for rank in ranks:
            first, *rest = sorted((e for e in ends if e.start.rank == rank), key=Finished.standing)
            if judged:
                tried = sorted((s for s in drawn if s.rank == rank), key=lambda s: s.objective)
                shift = first.start.objective - best[rank].objective
                rivals = [s._replace(objective=s.objective + shift) for s in tried[1:]]
            else:
                rivals = [end.start for end in rest[: len(numbers) - 1]]
            outcomes.append(Outcome(first, rivals))
        return outcomes

    def climb(self, rank: int, lower: Finished | None, goal: float) -> Finished:
        """Fit one start, grown from ``lower`` if it can be, until its objective is at ``goal``."""
        fits, searched = self.fits, [rank] * self._needs_search(rank)
        if searched:
            start = self._searched(rank)
            start = start if fits.shared.nested else fits.descend([start])[0]
        elif self._searches and fits.shared.nested and lower and lower.start.rank == rank - 1:
            start = self._grown(lower.start)
            if fits.shared.cheapest.form is not fits.shared.form:
                start = fits.descend([start])[0]
        else:
            start = self._drawn(rank, range(1))[0]
            if fits.limits.n_iter_max:
                start = fits.descend([start], bool)[0]
        return fits.finish([start], searched, goal)[0]
