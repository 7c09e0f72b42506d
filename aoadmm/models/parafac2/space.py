"""The starts and moves of PARAFAC2, which are those of a small core with no constraint but signs.

The first start is swept there only until it has roughly settled, so that a callback or a time limit
gets a model soon. The search follows once the fit has taken some sweeps of its own.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, broadcast_to, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import joined, taken
from aoadmm.models.parafac2 import tuning
from aoadmm.models.parafac2.agreement import Agreement, Root
from aoadmm.models.parafac2.core import Core
from aoadmm.models.parafac2.draws import CoreStarts
from aoadmm.models.parafac2.fit import AgreeingFit
from aoadmm.models.parafac2.model import VARYING, Rotations
from aoadmm.models.parafac2.views import View, view_of
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import conformed, lifted, projected
from aoadmm.search.draws import Draw
from aoadmm.search.race import Attempt, Search, blocks_of, objectives_of
from aoadmm.search.space import Draws, Space
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.balance import Rescale, column_balancer
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.forms.base import Form
from aoadmm.solver.loop import Loop, State, init
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Problem
from aoadmm.solver.tuning import HOST_ENTRIES, TRIAL_GAIN
from aoadmm.tensors.products import Memo


@compiled
def _slice_losses(model: Rotations, blocks: Blocks) -> Array:
    gram, rhs = model.quadratic(blocks, 1, Memo())
    return (blocks[1] * (gram.times(blocks[1]) / 2 - rhs)).sum(2)


@dataclass(frozen=True, eq=False)
class Parafac2Space(Space):
    root: Root = dataclasses.field(default_factory=Root)
    most: int | None = None
    """The most sweeps for each descent on the core, if not the usual number."""

    same_blocks = False

    @cached_property
    def view(self) -> View:
        if self.outer:
            return self.core.constrained._replace(plan=self.outer.plan)
        return view_of(self.problem, self.root)

    @cached_property
    def form(self) -> Form:
        return self.view.form

    @property
    def plan(self) -> Plan:
        return self.view.plan

    @cached_property
    def core(self) -> Core:
        if isinstance(self.outer, Parafac2Space):
            core = self.outer.core
            view = core.view._replace(problem=self.problem)
            return Core(view, to_numpy(core.basis), to_numpy(core.image), core.squares)
        return Core.of(self.view, np.random.default_rng([self.seed, 0]))

    def core_problem(self) -> Problem | None:
        if not (self.worth_searching and self._complete):
            return None
        small = self.problem.shapes[0][0] * self.core.basis.shape[1] ** 2 <= HOST_ENTRIES
        return self.problem if small else None

    @property
    def _complete(self) -> bool:
        rows = sum(self.view.profiles.layout.lengths)
        return (
            self.problem.summary.binary
            and self.problem.summary.count == rows * self.problem.shapes[2][0]
        )

    @cached_property
    def _starts(self) -> CoreStarts:
        return CoreStarts(self.core)

    @property
    def worth_searching(self) -> bool:
        """Whether a start is swept on the core at all."""
        plan = self.problem.plan
        return bool(self.limits.n_iter_max and self.most != 0 and plan.solver.compression)

    def _on(self, view: View) -> Surrogate:
        most = (self.most or search_tuning.CORE_SWEEPS) * self.worth_searching
        how = tuning.SLICE_TOL, most, 0.0, tuning.SLICE_WINDOW
        return Surrogate(view.form, view.plan, view.problem.summary, *how, compressed=True)

    @cached_property
    def whole(self) -> Surrogate:
        return self._on(self.core.relaxed)

    @property
    def _rough(self) -> Surrogate:
        return self.whole._replace(tol=search_tuning.WARM_TOL, window=1)

    def rescaler(self, on: Surrogate) -> Rescale | None:
        model, rank = on.form.model, self.plan.rank
        profiles = model.profiles if isinstance(model, Rotations) else model
        slices, (rows, width) = len(profiles.layout.lengths), profiles.tensor.shape
        lengths = (slices, rows, width) if model is profiles else (rows, slices, rank, width)
        incidence = np.array([[0] * (len(lengths) - 3) + [1] * 3])
        return column_balancer(on.plan, [(length, rank) for length in lengths], incidence)

    def fit(self, stages: Sequence[Stage], starts: Any, generated: bool, own_rule: bool) -> Fit:
        host, blocks = super().fit(stages, starts, generated, own_rule).host, self.view.factors
        for term in self.plan.modes[VARYING].terms:
            if isinstance(term, Agreement):
                return AgreeingFit(stages, starts, host, term, problem_blocks=blocks)
        return Fit(stages, starts, host, problem_blocks=blocks)

    # Starts.

    def first_draw(self, init: str) -> Draw:
        return Draw.RANDOM if init == "random" else Draw.SEEDED

    def draw(
        self, draws: Draws, given: Sequence[Array | None], ranks: Sequence[int] | None = None
    ) -> Blocks:
        return self._starts.batch([(kind, [self.seed, 1, *key]) for kind, *key in draws], given)

    @property
    def traps(self) -> bool:
        return False

    def begin(self, loop: Loop, draws: Draws, given: Sequence[Array | None]) -> State:
        """Sweeps cannot change the signs of the amounts, so every start gets that move."""
        rough = self.descend(self._rough, self.draw(draws, given))
        state, found = self.descend(self.whole, blocks_of(rough)), []
        for place, objective in enumerate(objectives_of(state).tolist()):
            search = Search(self, self.whole, np.random.default_rng(0), tried={"unmix"})
            found.append(search.improve(Attempt(taken(state, [place]), objective)).blocks)
        return self.lift(loop, joined(found))

    def roughly(self, blocks: Blocks) -> State:
        return self.descend(self._rough, blocks)

    @property
    def _direct(self) -> bool:
        """Whether the core's constraints are all that the real problem has."""
        terms = (term for mode in self.problem.plan.modes for term in mode.terms)
        return self.view.rotates and all(term._is_non_negativity for term in terms)

    def loop_blocks(self, blocks: Blocks) -> Blocks:
        return self.view.blocks(blocks)

    def real_blocks(self, blocks: Blocks) -> Blocks:
        view, problem = self.view, self.problem
        plan, (bases, a, h, c) = problem.plan, self.core.expanded(blocks)
        known = [
            broadcast_to(given[None], own.shape) if mode.fixed else own  # type: ignore[index]
            for own, given, mode in zip((a, bases @ h, c), problem.given, plan.modes, strict=True)
        ]
        if self._direct:
            return bases, known[0], h, known[2]
        factors = (conformed if self.root.held is None else projected)(plan, known)
        if not problem.loss.is_least_squares and self.worth_searching:
            near = self.core.constrained
            on = self._on(near)._replace(most=search_tuning.WARM_SWEEPS)
            factors = near.factors(self.descend(on, near.blocks(factors)).best.blocks)
        if not problem.loss.positive:
            return view.blocks(factors)
        a, b, c = lifted(plan, factors)
        return view.blocks((a, view.profiles.layout.trimmed(b), c))

    def lift(self, loop: Loop, start: Blocks | State) -> State:
        return init(loop, self.real_blocks(blocks_of(start)))

    # The search.

    @property
    def field(self) -> int:  # type: ignore[override]
        return 2

    @property
    def rounds(self) -> int:
        return search_tuning.ROUNDS + 2

    @property
    def delay(self) -> int:
        """Where the core can do the work of the fit's own sweeps, those are lost."""
        sweeps = tuning.SLICE_WINDOW if self._direct else search_tuning.DELAY
        # A constraint that is not convex may hold the fit to a rough start's faults.
        return sweeps if self.problem.plan.convex and self.limits.n_iter_max > 2 * sweeps else 0

    def outsiders(self, loop: Loop) -> Blocks | None:
        """The core sees no gaps, no other loss, and no bound on a factor's size."""
        problem, count = self.problem, min(self.affordable(self.real, False), tuning.OUTSIDERS)
        free = all(mode.scale_invariant for mode in problem.plan.modes)
        if count == 1 or (self._complete and free and problem.loss.is_least_squares):
            return None
        drawn = self.draw([(Draw.RANDOM, n, 1) for n in range(count)], [None] * 3)
        return replace(self, most=0).real_blocks(drawn)

    def is_at_noise(self, search: Search, objective: float) -> bool:
        """Say whether the slices' agreement costs a model no more than noise would explain."""
        core, rank, (count, _, width) = self.core, self.plan.rank, self.problem.tensor.shape
        rest = max(core.squares - float((core.slices[:, :rank] ** 2).sum()), 0) / 2
        freedom = (sum(self.view.profiles.layout.lengths) - rank) * (width - rank)
        expected = rest / max(freedom, 1) * (count - 1) * rank * (rank - 1) / 2
        return objective - rest <= tuning.BEYOND_NOISE * expected + search.gap(objective, 1e-3)

    def is_beyond_doubt(self, search: Search, objective: float) -> bool:
        return self.view.rotates and self.is_at_noise(search, objective)

    def moves(self, search: Search, best: Attempt) -> Iterator[Blocks]:
        """Give each slice the signs of its amounts that suit it best, or find them all anew.

        A sweep cannot change one: on the way the component would have to leave the slice.
        """
        on, amounts = self.whole, self.whole.plan.modes[1]
        if not self.worth_searching or on.plan.rank == 1 or amounts.terms or amounts.fixed:
            return
        modes = (replace(m, fixed=m.fixed or index > 1) for index, m in enumerate(on.plan.modes))
        held = on._replace(plan=replace(on.plan, modes=tuple(modes)), most=tuning.SIGN_SWEEPS)
        trials = self.descend(held, self._starts.resigned(best.blocks)).best.blocks
        losses = np.nan_to_num(to_numpy(_slice_losses(on.form.model, trials)), nan=np.inf)
        if (losses[0] - losses.min(0)).sum() > search.gap(best.objective, TRIAL_GAIN):
            a = to_numpy(trials[1])[losses.argmin(0), np.arange(losses.shape[1])]
            yield best.blocks[0], asarray(a[None], trials[1]), *best.blocks[2:]
        if "unmix" not in search.tried and not self.is_at_noise(search, best.objective):
            search.tried.add("unmix")
            yield self._starts.unsigned(search.rng, self.problem.given)
