"""What the search needs to know of a model's problem: its starts, cheaper problems and moves."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import dtype_name, to_numpy
from aoadmm.backend.replay import Compiler
from aoadmm.backend.stacks import compiles_each_shape, fetch, map_nests, moved
from aoadmm.losses import LeastSquares, Loss
from aoadmm.search import tuning
from aoadmm.search.conform import lifted, projected
from aoadmm.search.draws import Draw, random_factor, stacked
from aoadmm.search.surrogates import Surrogate, least_squares_target
from aoadmm.solver import precision
from aoadmm.solver.balance import Rescale, column_balancer
from aoadmm.solver.driver import Host, Limits, Run, drive, runs_of, state_of
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import form_of
from aoadmm.solver.loop import NEARLY_SETTLED, End, Loop, State, advance, init, measured
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Part, Problem
from aoadmm.solver.tuning import DRIFT, ENTRY_COST, FACTOR_COST, GATHER_COST
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.summary import Summary

Draws = Sequence[tuple[Draw, int, int]]
"""For each start, its kind and two numbers that seed it."""


class Solution(NamedTuple):
    """A start that algebra has found."""

    blocks: Blocks
    enough: float | None
    """No search could do much better than an objective below this. With None, it only races."""


@dataclass(frozen=True, eq=False)
class Space:
    """One problem, as the search sees it. The defaults need only the model's ``G`` and ``F``.

    Starts are blocks of `cheapest`. They are those of the real loop too, if `same_blocks`.
    """

    problem: Problem
    limits: Limits
    seed: int
    model_of: Callable[[Any], Any]
    """Returns the model of an array."""
    outer: "Space | None" = dataclasses.field(default=None, kw_only=True)
    """The space of the data on a device, if this one has only its core, on the host."""

    same_blocks: ClassVar[bool] = True
    nested: ClassVar[bool] = False
    """Whether `grown` leads from a rank to the next."""

    # The real problem, and cheaper ones.

    def form_of(self, tensor: Tensor, loss: Loss, plan: Plan, summary: Summary) -> Form:
        tensor = tensor.with_zeros_listed("this model must visit every zero")
        return form_of(self.model_of(tensor), loss, plan, summary, math.prod(tensor.shape))

    @cached_property
    def form(self) -> Form:
        problem = self.problem
        return self.form_of(problem.tensor, problem.loss, problem.plan, problem.summary)

    @property
    def plan(self) -> Plan:
        """That of the real loop."""
        return self.problem.plan

    @property
    def real(self) -> Surrogate:
        """The real problem, set to be swept as far as a start needs."""
        return Surrogate.of(self.form, self.plan, self.problem.summary)

    def least_squares_for(self, part: Part, plan: Plan) -> Surrogate:
        """Return least squares whose answer is a start for a part's own loss."""
        tensor, summary = least_squares_target(part.tensor, part.loss, part.summary)
        # A regulariser's strength is in the units of the true loss, and suits no other.
        plan = plan.unregularised()
        return Surrogate.of(self.form_of(tensor, LeastSquares(), plan, summary), plan, summary)

    @cached_property
    def whole(self) -> Surrogate:
        """The surrogate on all the data: the real problem, if its sweeps find their own way."""
        problem = self.problem
        if problem.loss.is_least_squares or (self.form.descends and problem.loss.positive):
            return self.real
        return self.least_squares_for(problem.parts[0], self.plan)

    @property
    def cheapest(self) -> Surrogate:
        """The cheapest surrogate that has about the same local minima."""
        return self.whole

    def shrunk(self) -> list[Surrogate]:
        """Return problems that pull the model towards 0, ever less, if most of it is hidden."""
        return []

    @cached_property
    def opening(self) -> Surrogate | None:
        """A cheaper form of the real problem for its first sweeps, if there is one."""
        return None

    def at_rank(self, problem: Problem, limits: Limits, seed: int) -> "Space":
        """Return the space at a lower rank, which shares the surrogates of a `nested` one."""
        raise NotImplementedError

    def for_batches(self, starts: int) -> "Space":
        """Return the space for so many starts together, which may make compressing pay."""
        return self

    @property
    def like(self) -> Array:
        """An array of the backend on which starts are prepared."""
        like = self.problem.like
        return like if self.outer is None else np.zeros(1, dtype_name(like))

    def core_problem(self) -> Problem | None:
        """Return the problem on the host's copy of a small core, if the search needs no more."""
        return None

    def on_host(self, generated: bool) -> "Space":
        """Return the space in which starts are best prepared: launches dwarf small arithmetic.

        That is the host for small data, and for the core of a start that is ``generated``.
        """
        problem = self.problem.on_host()
        if problem is not self.problem:
            return replace(self, problem=problem)
        wanted = generated and self.limits.n_iter_max and problem.may_move
        plain = all(part.loss.is_least_squares for part in problem.parts)
        if not (wanted and plain) or (core := self.core_problem()) is None:
            return self
        return replace(
            self, problem=replace(core, given=map_nests(to_numpy, core.given)), outer=self
        )

    def suits_host(self, on: Surrogate) -> bool:
        return on.compressed and self.affordable(on, True) > tuning.FINALISTS

    # Sweeping.

    def rescaler(self, on: Surrogate) -> Rescale | None:
        return column_balancer(on.plan, self.problem.shapes, self.problem.incidence)

    def host(self, on: Surrogate, revives: bool = True) -> Host:
        return Host(self.limits, None, self.rescaler(on))

    def fit(self, stages: Sequence[Stage], starts: Any, generated: bool, own_rule: bool) -> Fit:
        """Return the real fit. It may have a ``generated`` start, and the solver's ``own_rule``."""
        return Fit(stages, starts, self.own_host())

    def own_host(self) -> Host:
        """Return the host of the fit's own sweeps, which alone are worth compiling."""
        compiles = self.plan.solver.compile and name_of(self.like) == "pytorch"
        return replace(self.host(self.real), compiler=Compiler(advance) if compiles else None)

    def descend(
        self,
        on: Surrogate,
        start: Blocks | State,
        numbers: Sequence[int] | None = None,
        ranks: Sequence[int] | None = None,
        *,
        revives: bool = True,
        onward: bool = False,
    ) -> State:
        """Sweep a batch on a surrogate, from blocks or from the best models of another.

        A batch that goes ``onward`` on the same one keeps its momentum, and its ends.
        """
        loop, host = on.loop(), self.host(on, revives)
        if not isinstance(start, State):
            state = init(loop, tuple(start))
        else:
            state = start._replace(sweeps=0 * start.sweeps) if onward else resumed(loop, start)
        if coarse := on.coarsens(loop):
            point = measured(loop, state.best._replace(blocks=state.iterate.point))
        first = precision.in_single(state, point.squares) if coarse else state
        runs = runs_of(first, numbers or range(len(state.end)), ranks)
        for run, end in zip(runs, fetch([state.end])[0].tolist() if onward else (), strict=False):
            run.end = End(int(end))
        self._drive(on, precision.single(loop) if coarse else loop, runs, host)
        if coarse:
            self._drive(on, loop, _in_double(on, loop, state, runs), host)
        return state_of(runs)

    def _drive(self, on: Surrogate, loop: Loop, runs: Sequence[Run], host: Host) -> None:
        # A race's starts are quicker one by one, in the fit's own program, than in new ones.
        singly = compiles_each_shape() and len(runs) <= 2 * tuning.FIELD
        for batch in [[run] for run in runs] if singly else [runs]:
            if on.most and not self.limits.expired():
                drive(loop, batch, on.most, host, on.tracks)

    # Starts.

    @property
    def usual_draw(self) -> Draw:
        return Draw.RANDOM

    def first_draw(self, init: str) -> Draw:
        return self.usual_draw if init == "auto" else Draw.RANDOM

    @property
    def raced_draw(self) -> Draw:
        """The kind of most starts in a race."""
        return Draw.RANDOM

    def draw(
        self, draws: Draws, given: Sequence[Array | None], ranks: Sequence[int] | None = None
    ) -> Blocks:
        """Return feasible starts of about the data's size, with the blocks that are ``given``."""
        problem, on = self.problem, self.whole
        drawn, starts = [m for m, block in enumerate(given) if block is None], []
        for _, *key in draws:
            rng = np.random.default_rng([self.seed, 1, *key])
            starts.append(
                [random_factor(rng, problem.shapes[m], problem.tensor, on.plan) for m in drawn]
            )
            for block, m in zip(starts[-1], drawn, strict=True):
                order = problem.incidence[problem.incidence[:, m].argmax()].sum()
                block *= (on.summary.rms / problem.shapes[m][1] ** 0.5) ** (1 / order)
        unseen = [*problem.parts[0].unseen, *[None] * len(given)][: len(given)]
        return projected(problem.plan, stacked(starts, given, unseen, problem.like))

    def conform(self, blocks: Blocks) -> Blocks:
        """Bring blocks that were found without some constraints under them."""
        return projected(self.whole.plan, tuple(blocks))

    @property
    def traps(self) -> bool:
        """Whether a constraint may hold a start to its first signs, places or zeros."""
        return any(mode.shaped or mode.selects for mode in self.cheapest.plan.modes)

    def warm_up(
        self, blocks: Blocks, numbers: Sequence[int] | None = None, ranks: Any = None
    ) -> Blocks | State:
        """Run the stages that keep a random start out of traps that no race would get it out of."""
        start: Blocks | State = blocks
        on, alone = self.cheapest, self.problem.degree == 1
        if (
            not on.plan.convex
            and self.traps
            and on.plan.solver.revival
            and (alone or self.field == 1)
        ):
            free = on._replace(plan=on.plan.relaxed(), tol=on.tol if alone else tuning.ROUGH_TOL)
            start = self.conform(self.descend(free, blocks, numbers, ranks).best.blocks)
        for stage in [*self.shrunk(), *self._tightened()]:
            start = self.descend(stage, start, numbers, ranks)
        return start

    def _tightened(self) -> Iterator[Surrogate]:
        """Yield problems in which `MinVolume` is stronger, ever less so. A weak one acts slowly."""
        on, shapes = self.cheapest, self.problem.shapes
        pairs = ((own, shapes[m][0]) for m in on.plan.free for own in on.plan.modes[m].volumes)
        shares = [strength * rows / on.summary.squares for (strength, _), rows in pairs if strength]
        boost = tuning.FIRST_VOLUME / max(shares) if shares and on.form.squares else 0
        while boost > 1.5:
            modes = tuple(mode.with_volume(boost) for mode in on.plan.modes)
            yield on._replace(plan=replace(on.plan, modes=modes), tol=on.tol / 10)
            boost /= 3

    def begin(self, loop: Loop, draws: Draws, given: Sequence[Array | None]) -> State:
        """Draw starts, and take each by itself through the cheaper problems to the real one."""
        numbers = [number for _, number, _ in draws]
        start = self.warm_up(self.draw(draws, given), numbers)
        if self.cheapest.form is not self.form:
            start = self.descend(self.cheapest, start, numbers)
        return self.lift(loop, start)

    def roughly(self, blocks: Blocks) -> Blocks | State:
        """Prepare the first start, where the search has a `delay`."""
        start = self.warm_up(blocks)
        if self.cheapest.form is self.form:
            return start
        return self.descend(self.cheapest._replace(most=2 * tuning.HEAT), start)

    def loop_blocks(self, blocks: Blocks) -> Blocks:
        """Return the real loop's blocks for the problem's own."""
        return blocks

    def real_blocks(self, blocks: Blocks) -> Blocks:
        """Return the real loop's blocks for a start, without a sweep."""
        return blocks

    @property
    def confirms(self) -> bool:
        """Whether a core's objective is about the data's, so that one sweep may confirm it."""
        return self.problem.plain

    def lift(self, loop: Loop, start: Blocks | State) -> State:
        """Return the state from which the real problem goes on."""
        if not isinstance(start, State):
            return init(loop, tuple(start))
        if self.whole.form is self.form:
            state = resumed(loop, start)
            if self.confirms and loop.rule and loop.plan.steady and self.cheapest is not self.whole:
                return state._replace(
                    rule_state=loop.rule.init(start.best.objective, NEARLY_SETTLED)
                )
            return state
        blocks = start.best.blocks
        return init(loop, lifted(loop.plan, blocks) if self.problem.loss.positive else blocks)

    # The search.

    @property
    def worth_searching(self) -> bool:
        """Whether the problem may have local minima."""
        return True

    def affordable(self, on: Surrogate, shares_grams: bool) -> int:
        """Return how many starts cost little more together than one does."""
        form, plan = on[:2]
        visits = len(plan.free) * (plan.rank if form.squares is not None else ENTRY_COST / 4)
        work = form.model.work * (1 if shares_grams else visits)
        if not on.compressed and any(part.tensor.implicit_zeros for part in self.problem.parts):
            work *= GATHER_COST
        blocks = sum(map(math.prod, self.problem.shapes)) * (FACTOR_COST + 16 * plan.rank)
        return 1 + int(tuning.FIELD_COST // (4 * work * plan.rank + blocks))

    @cached_property
    def field(self) -> int:
        """How many starts race."""
        count = max(self.affordable(self.cheapest, self.shares_grams), self.fewest_starts)
        return min(count, tuning.FIELD, tuning.PER_RANK * self.plan.rank)

    @property
    def fewest_starts(self) -> int:
        """How many are compared, whatever they cost."""
        return 1 + self.undersampled

    @property
    def shares_grams(self) -> bool:
        """Whether all rows of a block have one Gram on `cheapest`."""
        on, complete = self.cheapest, all(part.tensor.complete for part in self.problem.parts)
        return on.form.squares is not None and (complete or on.form is not self.whole.form)

    @cached_property
    def undersampled(self) -> bool:
        """Whether signed blocks are fitted to so few entries that one may just memorise some."""
        plan, unknowns = self.whole.plan, sum(map(math.prod, self.problem.shapes))
        few = self.problem.summary.count < tuning.FEW_PER_UNKNOWN * unknowns
        signed = not any(plan.modes[m].terms for m in plan.free)
        return signed and few and len(plan.free) > 2 and bool(self.shrunk())

    def outsiders(self, loop: Loop) -> Blocks | None:
        """Return starts of the real problem that owe nothing to `cheapest`, if that may mislead."""
        return None

    @property
    def hides_components(self) -> bool:
        """Whether the real problem may have components that `cheapest` does not show."""
        return self.whole.form is not self.form and not self.cheapest.compressed

    @property
    def rounds(self) -> int:
        """The most races. They end once two starts agree."""
        return tuning.ROUNDS if self.undersampled else 1

    @property
    def delay(self) -> int:
        """The fit's own sweeps before the search, where those may show that none is needed."""
        return tuning.DELAY if self.field == 1 and self.cheapest.form is self.form else 0

    @cached_property
    def solution(self) -> Solution | None:
        """A start by algebra, if the model has one."""
        return None

    def is_beyond_doubt(self, search: Any, objective: float) -> bool:
        """Say whether no model could fit much better, so that other starts need not agree."""
        return False

    def entrants(self, search: Any, round_: int) -> list[Blocks]:
        """Return the model's own further starts for a race. ``search`` is the `Search`."""
        return []

    def moves(self, search: Any, best: Any) -> Iterator[Blocks]:
        """Yield starts near the ``best`` `Attempt` that may lead lower, the likeliest first."""
        return iter(())

    def grown(self, blocks: Blocks) -> Blocks:
        """Fill the last component of one start, which is 0, from its residual."""
        raise NotImplementedError


def resumed(loop: Loop, state: State) -> State:
    """Begin at the best models of a loop with the same constraints, and with their duals."""
    kept = state.best.blocks, state.best.duals, state.rho_multiplier
    blocks, duals, rho_multiplier = moved(kept, loop.form.model.like)
    return init(loop, blocks, duals)._replace(rho_multiplier=rho_multiplier)


def _in_double(on: Surrogate, loop: Loop, began: State, runs: Sequence[Run]) -> list[Run]:
    """Bring runs back from single precision. Return those whose progress it could not show."""
    rough, hidden = precision.cast(state_of(runs), "float64"), []
    blocks = projected(on.plan, precision.fixed_kept(on.plan, began.best.blocks, rough.best.blocks))
    again = init(loop, blocks, rough.best.duals)._replace(rho_multiplier=rough.rho_multiplier)
    best = measured(loop, again.best)
    done = again._replace(best=best, momentum=rough.momentum, end=rough.end)
    found = fetch([best.squares, rough.best.squares]).T.tolist()
    for place, (run, (true, said)) in enumerate(zip(runs, found, strict=True)):
        run.batch, run.place = done, place
        # A nearly exact fit is lost in rounding, and so is one whose components cancel.
        if not abs(true - said) <= DRIFT * true or run.end == End.BROKEN:
            run.batch, run.sweeps, run.age, run.end = again, 0, 0, End.NONE
            hidden.append(run)
    return hidden
