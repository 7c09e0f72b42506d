"""What the search needs besides, where several arrays share factors."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend.arrays import asarray, real
from aoadmm.models.cp import columns, tuning
from aoadmm.models.cp.coupled.form import Joint
from aoadmm.models.cp.coupled.model import Coupled, PartModel, Rows, measured_parts
from aoadmm.models.cp.moves import costs_by_part
from aoadmm.models.cp.space import CPSpace
from aoadmm.search import tuning as search_tuning
from aoadmm.search.draws import Draw
from aoadmm.search.race import Search
from aoadmm.search.space import Solution
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.forms.base import Form
from aoadmm.solver.loop import Loop, State, init
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Part, leading_loss
from aoadmm.tensors.summary import Summary


@dataclass(frozen=True, eq=False)
class CoupledSpace(CPSpace):
    present: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    """For some blocks, the only rows that the parts may see. The others rest at 0."""

    def _rows(self, part: Part, axis: int) -> Rows | None:
        m, taken, like = part.blocks[axis], part.rows[axis], self.problem.like
        length = self.problem.shapes[m][0]
        if m not in self.present:
            return None if taken is None else Rows.of(taken, length, like)
        taken = np.arange(length) if taken is None else taken
        flags = np.isin(np.arange(length), taken)[:, None] & self.present[m]
        return Rows.of(taken, length, like)._replace(present=real(asarray(1.0 * flags, like)))

    def _joint(self, forms: Sequence[Form], summaries: Sequence[Summary]) -> tuple[Joint, Summary]:
        loss, models = leading_loss([form.loss for form in forms]), []
        for part, form, summary in zip(self.problem.parts, forms, summaries, strict=True):
            weights = part.weight, part.weight if loss.is_least_squares else part.error_weight
            rows = tuple(self._rows(part, axis) for axis in range(len(part.blocks)))
            places: Any = part.blocks, rows, part.columns
            models.append(PartModel(form.model, form.loss, *weights, summary.squares, *places))
        count = sum(summary.count for summary in summaries)
        summary = Summary(count, sum(own.error_weight * own.squares for own in models), count)
        model = Coupled(tuple(models), (self.plan.free or [0])[-1])
        return Joint(model, loss, tuple(forms)), summary

    @cached_property
    def form(self) -> Joint:
        return self._joint(self.forms, [part.summary for part in self.problem.parts])[0]

    def join(self, each: Sequence[Surrogate]) -> Surrogate:
        if all(on.form is form for on, form in zip(each, self.forms, strict=True)):
            return self.real
        same = all(on.form.loss is form.loss for on, form in zip(each, self.forms, strict=True))
        form, summary = self._joint([on.form for on in each], [on.summary for on in each])
        tol, most = max(on.tol for on in each), min(on.most for on in each)
        plan, compressed = self.plan, any(on.compressed for on in each)
        plan = plan if same else plan.unregularised()
        return Surrogate(form, plan, summary, tol, most, compressed=compressed)

    def split(self, form: Any, blocks: Blocks) -> list[tuple[Form, Blocks]]:
        pairs = zip(form.forms, form.model.parts, strict=True)
        return [(own, part.views(blocks)) for own, part in pairs]

    @cached_property
    def known(self) -> tuple[np.ndarray, ...]:
        known = columns.known_entries(self.problem, self.problem.parts)
        return tuple(each & self.present.get(m, True) for m, each in enumerate(known))

    def lift(self, loop: Loop, start: Blocks | State) -> State:
        state = super().lift(loop, start)
        if self.whole.form is self.form or not self.problem.loss.positive:
            return state
        return init(loop, self.batch_of(loop.plan, columns.on_host(state.best.blocks)))

    @property
    def rounds(self) -> int:
        return search_tuning.ROUNDS

    @property
    def delay(self) -> int:
        return 0

    @property
    def fewest_starts(self) -> int:
        return 2  # parts pull a start in unlike ways

    def _variant(self, parts: Iterable[Part], **changes: Any) -> "CoupledSpace":
        problem = replace(self.problem, parts=tuple(parts))
        return replace(self, problem=problem, **{"shared": self.shared or self, **changes})

    def _evened(self) -> "CoupledSpace | None":
        """Return the problem in which all parts weigh alike, if a matrix outweighs another.

        A matrix is indifferent to how its factors are turned, but resists each step of a turn.
        """
        parts, blocks = self.problem.parts, self.draw([(Draw.RANDOM, 0, 0)], self.problem.given)
        found = measured_parts(self.whole.form.model.parts, blocks)
        losses = np.array(
            [part.weight * loss for part, (loss, _) in zip(parts, found, strict=True)]
        )
        if not (np.isfinite(losses) & (losses > 0)).all():
            return None
        lengths, boosts = parts[losses.argmax()].tensor.shape, (losses.max() / losses).tolist()
        if sum(length > 1 for length in lengths) > 2 or max(boosts) < tuning.OUTWEIGHS:
            return None
        weights = [part.weight * boost for part, boost in zip(parts, boosts, strict=True)]
        pairs = zip(parts, weights, strict=True)
        return self._variant(replace(p, weight=x, error_weight=x) for p, x in pairs)

    def _by_parts(self) -> Solution | None:
        """Start from the algebra of the largest tensor that has every row and component."""
        problem = self.problem
        able = [
            n
            for n, part in enumerate(problem.parts)
            if len(part.blocks) > 2 and not (part.columns or part.symmetric)
            if all(rows is None for rows in part.rows)
        ]
        lead = max(able, key=lambda n: problem.parts[n].summary.count, default=None)
        wanted = self.plan.solver.compression and not self.cheapest.form.loss.positive
        if lead is None or not wanted or not (own := self._by_algebra(lead)):
            return None
        given: list[Any] = [None] * len(problem.shapes)
        for m, factor in zip(problem.parts[lead].blocks, own.factors, strict=True):
            given[m] = factor
        # The other factors follow from these, under no constraint that could hold a wrong sign.
        modes = tuple(Mode(fixed=factor is not None) for factor in given)
        on = self.cheapest._replace(plan=replace(self.cheapest.plan, modes=modes), most=3)
        free = replace(self, problem=replace(problem, plan=on.plan), shared=self.shared or self)
        blocks = free.draw([(Draw.RANDOM, 0, 0)], given)
        blocks = free.descend(on, blocks, revives=False).best.blocks if on.plan.free else blocks
        each = [own if n == lead else self._by_algebra(n) for n in range(len(problem.parts))]
        pairs = zip(problem.parts, each, strict=True)
        enough = sum(
            p.weight * x.enough if x and x.enough is not None else -math.inf for p, x in pairs
        )
        return Solution(self.conform(blocks), None if own.enough is None else enough)

    @cached_property
    def solution(self) -> Solution | None:
        if (even := self._evened()) is None:
            return self._by_parts()
        first = even.draw([(even.usual_draw, 0, 0)], self.problem.given)
        return Solution(Search.of(even).run(lambda: first)[0].blocks, -math.inf)

    def _led(self, round_: int) -> list[Blocks]:
        """Let the largest part lead, if it lacks rows that others have.

        The others follow it on the rows in common. Their own rows rest at 0, where under least
        squares they weigh nothing: free, they would hold on to the components that they met first.
        """
        problem = self.problem
        lead = max(problem.parts, key=lambda part: (len(part.blocks), part.summary.count))
        own, others = (
            columns.known_entries(problem, [lead]),
            [p for p in problem.parts if p is not lead],
        )
        loose = {m for part in others if part.loss.positive for m in part.blocks}
        flags = {m: own[m].any(1, keepdims=True) for m in set(lead.blocks) - loose}
        if not (flags := {m: x for m, x in flags.items() if (self.known[m] & ~x).any()}):
            return []
        shares = (1 if part is lead else tuning.FOLLOWING for part in problem.parts)
        parts = (
            replace(part, weight=part.weight * share, error_weight=part.error_weight * share)
            for part, share in zip(problem.parts, shares, strict=True)
        )
        led = self._variant(parts, present=flags)
        kind = led.usual_draw if round_ else Draw.SINGULAR
        blocks = led.draw([(kind, 0, 99 + round_)], problem.given)
        return [led.descend(led.cheapest, led.warm_up(blocks)).best.blocks]

    def _assigned(self, round_: int) -> list[Blocks]:
        """Let every part use every component, and then put each where it is missed least."""
        from scipy.optimize import linear_sum_assignment

        problem = self.problem
        if problem.uses.all():
            return []
        free = self._variant((replace(part, columns=None) for part in problem.parts), shared=None)
        search = Search.of(free, key=round_)
        draws = [
            (Draw.RANDOM if round_ else Draw.SINGULAR, 0, 2 * round_),
            (free.usual_draw, 0, 2 * round_ + 1),
        ]
        blocks = search.improve(search.race(free.warm_up(free.draw(draws, problem.given)))).blocks
        costs = problem.uses.T @ costs_by_part(free, search.on, blocks)
        order = linear_sum_assignment(costs, maximize=True)[1]
        return [self.batch_of(self.plan, [[f[:, order] for f in columns.on_host(blocks)[0]]])]

    def entrants(self, search: Search, round_: int) -> list[Blocks]:
        return [*self._led(round_), *self._assigned(round_)]
