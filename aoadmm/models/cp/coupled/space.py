"""What the search needs besides, where several arrays share factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from aoadmm._support.constants import cached_property
from aoadmm.models.cp import columns
from aoadmm.models.cp.coupled.form import Joint
from aoadmm.models.cp.coupled.model import Coupled, PartModel, rows_of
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
from aoadmm.solver.problem import leading_loss
from aoadmm.tensors.summary import Summary


@dataclass(frozen=True, eq=False)
class CoupledSpace(CPSpace):
    def _joint(self, forms: Sequence[Form], summaries: Sequence[Summary]) -> tuple[Joint, Summary]:
        loss, models = leading_loss([form.loss for form in forms]), []
        for part, form, summary in zip(self.problem.parts, forms, summaries, strict=True):
            weights = part.weight, part.weight if loss.is_least_squares else part.error_weight
            rows = rows_of(self.problem, part)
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

    @cached_property
    def solution(self) -> Solution | None:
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
        if lead is None or not wanted or not (own := self._by_algebra(self.cores[lead])):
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
        each = [
            own if n == lead else self._by_algebra(self.cores[n]) for n in range(len(problem.parts))
        ]
        pairs = zip(problem.parts, each, strict=True)
        enough = sum(
            p.weight * x.enough if x and x.enough is not None else -math.inf for p, x in pairs
        )
        return Solution(self.conform(blocks), None if own.enough is None else enough)

    def entrants(self, search: Search, round_: int) -> list[Blocks]:
        """Let every part use every component, and then put each where it is missed least."""
        from scipy.optimize import linear_sum_assignment

        problem = self.problem
        if problem.uses.all():
            return []
        parts = tuple(replace(part, columns=None) for part in problem.parts)
        free = replace(self, problem=replace(problem, parts=parts), shared=None)
        search = Search.of(free, key=round_)
        draws = [
            (Draw.RANDOM if round_ else Draw.SINGULAR, 0, 2 * round_),
            (free.usual_draw, 0, 2 * round_ + 1),
        ]
        blocks = search.improve(search.race(free.warm_up(free.draw(draws, problem.given)))).blocks
        costs = problem.uses.T @ costs_by_part(free, search.on, blocks)
        order = linear_sum_assignment(costs, maximize=True)[1]
        return [self.batch_of(self.plan, [[f[:, order] for f in columns.on_host(blocks)[0]]])]
