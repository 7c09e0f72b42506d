"""The starts of a Tucker fit, and the cheaper problems on which they are swept.

The subspaces come from the unfoldings' singular vectors. Under constraints they get bases that
nearly meet them. A start is then improved on a small tensor that stands for the data.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, broadcast_to, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.backend.polar import basis_and_coordinates
from aoadmm.backend.stacks import fetch, inners, joined, numbers, start_of, taken
from aoadmm.losses import LeastSquares, Loss
from aoadmm.models.tucker import bases, tuning
from aoadmm.models.tucker.forms import tucker_form
from aoadmm.models.tucker.gauge import regauger, rotatable
from aoadmm.models.tucker.model import Tucker
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import lifted, projected
from aoadmm.search.costs import core_shape
from aoadmm.search.draws import Draw, random_factor, stacked, upright
from aoadmm.search.race import Attempt, Search, blocks_of, objectives_of
from aoadmm.search.space import Draws, Space, resumed
from aoadmm.search.surrogates import Surrogate, least_squares_target
from aoadmm.solver.balance import Rescale, shrinks_with_gain
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import NEARLY_SETTLED, Loop, State, init, regularised
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.problem import Problem
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.cores import expanded
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Memo
from aoadmm.tensors.summary import Summary, sum_of_squares


@compiled
def _sized(model: Tucker, plan: Plan, blocks: Blocks, index: int, size: float) -> Blocks:
    """Scale one block so that the model has this norm."""
    core = blocks[-1]
    now = tl.sqrt(abs(inners(core, model.shared_gram(blocks, len(blocks) - 1, Memo()).times(core))))
    scaled = blocks[index] * tl.where(now > 0, size / now, 1)
    return projected(plan, [scaled if m == index else b for m, b in enumerate(blocks)])


@compiled
def _penalties(plan: Plan, blocks: Blocks) -> Array:
    return regularised(numbers(0, blocks[0]), plan, blocks, plan.free)


def _sparse(mode: Mode) -> bool:
    return any(term.sparsifying for term in mode.terms)


@dataclass(frozen=True, eq=False)
class TuckerSpace(Space):
    completes: bool = True
    """Whether starts lie in the subspaces of a plain model of data with gaps."""

    def form_of(self, tensor: Tensor, loss: Loss, plan: Plan, summary: Summary) -> Form:
        return tucker_form(self.model_of(tensor), loss, plan, summary)

    @property
    def model(self) -> Tucker:
        return self.form.model

    @cached_property
    def _target(self) -> tuple[Tensor, Summary]:
        """The data for least squares."""
        (part,) = self.problem.parts
        if part.loss.is_least_squares or part.loss._zero_slope is not None:
            return self.model.tensor, part.summary
        return least_squares_target(part.tensor, part.loss, part.summary)

    @cached_property
    def plain(self) -> bool:
        """Whether only the subspaces matter, and not their bases."""
        plan = self.whole.plan
        return set(plan.free) <= {*rotatable(plan), len(plan.modes) - 1}

    def _on(self, tensor: Tensor, summary: Summary, plan: Plan, shrink: float = 0.0) -> Surrogate:
        model = replace(self.model, tensor=tensor, shrink=shrink)
        form = tucker_form(model, LeastSquares(), plan, summary)
        on = Surrogate.of(form, plan, summary)._replace(compressed=isinstance(tensor, Compressed))
        # Free subspaces on complete data settle at once, and have no plateaus to cross.
        free = tensor.complete and not any(mode.terms for mode in plan.modes)
        return on._replace(window=1) if free else on

    @cached_property
    def whole(self) -> Surrogate:
        if self.problem.loss.is_least_squares:
            return self.real
        return self._on(*self._target, self.plan.unregularised())

    @cached_property
    def _compressed(self) -> Compressed | None:
        """The data, with 0 in its gaps, in a few more directions than the ranks."""
        tensor = self._target[0]
        if isinstance(tensor, Compressed):
            return tensor
        sizes = core_shape(tensor.shape, self.model.ranks)
        if search_tuning.CORE_SAVING * math.prod(sizes) > tensor.stored:
            return None
        found = tensor.compress(sizes, np.random.default_rng([self.seed, 0]))
        return found if isinstance(found, Compressed) else None

    def _leading(self, mode: int) -> np.ndarray:
        small, rng = self._compressed, np.random.default_rng([self.seed, 2, mode])
        source = small.core if small else self._target[0]
        vectors = source.leading(mode, self.model.ranks[mode], rng)
        if small and small.bases[mode] is not None:
            vectors = small.bases[mode] @ vectors
        return upright(to_numpy(vectors))

    def _random(self, mode: int, rng: np.random.Generator, plan: Plan) -> np.ndarray:
        shape, core = (self.model.tensor.shape[mode], self.model.ranks[mode]), plan.modes[-1]
        factor = random_factor(rng, shape, self.model.tensor, plan)
        return (
            factor if plan.modes[mode].hard or core.hard or core.fixed else np.linalg.qr(factor)[0]
        )

    def _stacked(self, draws: Sequence[Sequence[np.ndarray]], given: Sequence[Array]) -> Blocks:
        return stacked(draws, given, self.problem.parts[0].unseen, self.model.like)

    def _core(self, on: Surrogate, factors: Blocks) -> Array:
        tensor, summary = self._target
        share = None if isinstance(on.form, Quadratic) else summary.weight / math.prod(tensor.shape)
        return bases.best_core(on.form.model, on.plan, tuple(factors), share)

    @property
    def _per_unknown(self) -> float:
        """How many entries are observed for each of the model's numbers."""
        pairs = enumerate(zip(self.model.tensor.shape, self.model.ranks, strict=True))
        own = sum(length * rank for m, (length, rank) in pairs if m in self.plan.free)
        return self.problem.summary.count / (own + math.prod(self.model.ranks))

    def _shrunk(self, plan: Plan) -> list[Surrogate]:
        """Return problems that pull the model towards 0, ever less, if little of it is observed.

        It could otherwise grow without limit in the gaps.
        """
        (tensor, summary), size = self._target, math.prod(self.model.tensor.shape)
        scarce = self._per_unknown < search_tuning.FEW_PER_UNKNOWN and len(plan.free) > 1
        if not (
            scarce and plan.solver.row_wise and summary.count <= search_tuning.SPARSELY_SEEN * size
        ):
            return []
        pulls = (share * summary.weight / size for share in tuning.SHRINKS)
        stages = (self._on(tensor, summary, plan, pull) for pull in pulls)
        return [on._replace(tol=0.0, most=tuning.SHRINK_SWEEPS) for on in stages]

    def shrunk(self) -> list[Surrogate]:
        return [] if self._completion is not None else self._shrunk(self.whole.plan)

    @cached_property
    def _completion(self) -> Compressed | None:
        """A plain model of data with gaps. Constraints are far quicker to bring in on that."""
        tensor, modes, plan = self._target[0], range(len(self.model.ranks)), self.whole.plan
        wanted = self.completes and len(plan.free) == len(plan.modes) and self.limits.n_iter_max
        if tensor.complete or not wanted:
            return None
        plan = replace(plan, modes=(Mode(),) * len(plan.modes), valued=True)
        whole, stages = self._on(*self._target, plan), self._shrunk(plan)
        if self.plain and not stages:
            return None
        rng = np.random.default_rng([self.seed, 3])
        doubtful = stages and plan.solver.revival and self._per_unknown < tuning.FEW
        draws = [[self._leading(m) for m in modes]]
        for _ in range(search_tuning.PILOT - 1 if doubtful else 0):
            draws.append([self._random(m, rng, plan) for m in modes])
        factors = self._stacked(draws, [None] * len(modes))
        blocks: Blocks = (*factors, self._core(whole, factors))
        for on in stages or [whole]:
            blocks = (state := self.descend(on, blocks)).best.blocks
        *found, core = start_of(blocks, int(objectives_of(state).argmin()))
        vectors, triangles = zip(*map(basis_and_coordinates, found), strict=True)
        return Compressed(Dense.of(expanded(core.reshape(self.model.ranks), triangles)), vectors)

    @property
    def _iterates(self) -> bool:
        """Whether the subspaces are the whole problem, and no smaller tensor stands for it."""
        model, plan = self.model, self.plan
        whole = all(m in plan.free or m in model.identities for m in range(len(plan.modes)))
        short = max(model.tensor.shape[m] for m in plan.free[:-1] or (0,)) <= tuning.EIGEN_LENGTH
        suits = type(model.tensor) is Dense and self.form.squares and model.tensor.complete
        wanted = plan.solver.compression and self.limits.n_iter_max and self.plain
        return bool(suits and wanted and whole and short and self.cheapest is self.whole)

    @cached_property
    def subspaces(self) -> dict[int, np.ndarray]:
        """An orthonormal basis for each free factor, with its main directions first."""
        modes = [m for m in self.plan.free if m < len(self.model.ranks)]
        if self._iterates:
            found = bases.orthogonal_iteration(self.model, modes, self._target[1].squares)
            return {m: upright(to_numpy(found[m])) for m in modes}
        if (model := self._completion) is None:
            return {m: self._leading(m) for m in modes}
        rng = np.random.default_rng(0)
        turns = {m: model.core.leading(m, self.model.ranks[m], rng) for m in modes}
        return {m: upright(to_numpy(model.bases[m] @ turn)) for m, turn in turns.items()}

    @property
    def _cheapens(self) -> bool:
        plan = self.whole.plan
        return len(plan.free) == len(plan.modes) and plan.solver.compression and plan.valued

    @cached_property
    def cheapest(self) -> Surrogate:
        (tensor, summary), plan = self._target, self.whole.plan
        if not self._cheapens:
            return self.whole
        small = self._compressed if tensor.complete else None
        if not self.plain and self._completion is not None:
            small, size = self._completion, math.prod(tensor.shape)
            # The penalties stay, or a spare column could grow without limit. They weigh as much
            # against all the entries as they did against the observed ones.
            modes = (mode.in_units(1.0, summary.weight / size) for mode in plan.modes)
            plan = (
                replace(plan, modes=tuple(modes))
                if any(m.regularisers for m in plan.modes)
                else plan
            )
            summary = Summary(size, sum_of_squares(small.core), size)
        if small is None:
            return self.whole
        return self._on(small, summary, plan)._replace(
            tol=search_tuning.WARM_TOL, most=search_tuning.CORE_SWEEPS
        )

    def core_problem(self) -> Problem | None:
        if not (self.model.tensor.complete and self.suits_host(on := self.cheapest)):
            return None
        core = on.form.model.tensor.on_host()
        return core and self.problem.with_data(core, self.problem.summary)

    @property
    def confirms(self) -> bool:
        return self.model.tensor.complete

    def rescaler(self, on: Surrogate) -> Rescale | None:
        return regauger(on.plan, self.model)

    def first_draw(self, init: str) -> Draw:
        return Draw.RANDOM if init == "random" else Draw.SINGULAR

    @property
    def usual_draw(self) -> Draw:
        """On complete data the subspaces are safe, and it is their bases that have local minima."""
        return Draw.SINGULAR if self.model.tensor.complete and not self.plain else Draw.RANDOM

    @property
    def raced_draw(self) -> Draw:
        return Draw.SINGULAR

    @property
    def worth_searching(self) -> bool:
        return not self.plain and self.field > 1

    def outsiders(self, loop: Loop) -> Blocks | None:
        """Another loss tells apart the bases that least squares leaves open, and so may gaps."""
        if self._faithful:
            return None
        drawn = self.begin(loop, [(Draw.RANDOM, 0, 0)], [None] * len(self.plan.modes))
        lifts = [self.lift(loop, blocks) for blocks in self._least_penalised()]
        return joined([blocks_of(state) for state in (drawn, *lifts)])

    def moves(self, search: Search, best: Attempt) -> Iterator[Blocks]:
        if self._faithful and "tighten" not in search.tried:
            search.tried.add("tighten")
            yield from self._least_penalised()

    @property
    def _faithful(self) -> bool:
        """Whether `cheapest` has about the real objective."""
        return self.problem.loss.is_least_squares and self.model.tensor.complete

    def _least_penalised(self) -> Iterator[Blocks]:
        """Race bases under penalties that begin strong, and weaken.

        A change of basis leaves the loss as it is, and sweeps make it at a speed in proportion to
        the penalties. Their strength here is set by the data, so it serves for any loss.
        """
        plan, on, count = self.plan, self.cheapest, self.field
        # A penalty has no least value while another block can take up the scale.
        absorbed = any(mode.any_scale for mode in plan.modes)
        pairs = zip(plan.modes, self.problem.shapes, strict=True)
        if not any(
            m.regularisers and not (absorbed and shrinks_with_gain(m, s).all()) for m, s in pairs
        ):
            return
        drawn = self.draw([(Draw.SINGULAR, 0, n) for n in range(count)], [None] * len(plan.modes))
        blocks = self.descend(on._replace(most=search_tuning.HEAT), drawn).best.blocks
        for share in tuning.PENALTY_SHARES:
            unit = fetch([_penalties(plan, blocks)]).min() / (share * on.summary.squares)
            if not 0 < unit < (1 if self.problem.loss.is_least_squares else math.inf):
                break
            strong = replace(plan, modes=tuple(m.in_units(1.0, float(unit)) for m in plan.modes))
            state = self.descend(self._on(on.form.model.tensor, on.summary, strong), blocks)
            order = objectives_of(state).argsort(kind="stable").tolist()
            blocks = taken(state, order[: (count := (count + 1) // 2)]).best.blocks
        if count < self.field:
            yield taken(blocks, [0])

    def _interpolates(self, mode: int) -> bool:
        own, core = self.plan.modes[mode], self.plan.modes[-1]
        return own.non_negative or _sparse(own) or core.non_negative

    def _factor(self, mode: int, kind: Draw, key: Sequence[int]) -> np.ndarray:
        rng, first = np.random.default_rng([self.seed, 1, *key, mode]), not any(key)
        if kind is not Draw.SINGULAR:
            return self._random(mode, rng, self.plan)
        basis = self.subspaces[mode]
        if self._interpolates(mode):
            return bases.interpolating(basis, 1.0 if first else rng.random(len(basis)))
        rank = basis.shape[1]
        return basis if first else basis @ np.linalg.qr(rng.standard_normal((rank, rank)))[0]

    def _turned(self, on: Surrogate, factors: Blocks, modes: Sequence[int]) -> Blocks:
        """Rotate the factors of ``modes`` so that the core is nearly sparse."""
        cores = to_numpy(self._core(on, factors)).reshape(-1, *self.model.ranks)
        turns = [bases.concentrating(core, modes) for core in cores]
        return tuple(
            f @ asarray(np.stack([own[m] for own in turns]), f) if m in modes else f
            for m, f in enumerate(factors)
        )

    def _signed(self, on: Surrogate, factors: Blocks, modes: Sequence[int]) -> Blocks:
        """Turn columns of ``modes`` over, so that a free core would be mostly positive."""
        free = on._replace(plan=replace(on.plan, modes=(*on.plan.modes[:-1], Mode())))
        cores = to_numpy(self._core(free, factors)).reshape(-1, *self.model.ranks)
        signs = [bases.upward_signs(core, modes) for core in cores]
        return tuple(
            f * asarray(np.stack([own[m] for own in signs])[:, None], f) if m in modes else f
            for m, f in enumerate(factors)
        )

    def draw(
        self, draws: Draws, given: Sequence[Array | None], ranks: Sequence[int] | None = None
    ) -> Blocks:
        plan, (*known, core) = self.plan, given
        modes = tuple(m for m, factor in enumerate(known) if factor is None)
        # Singular vectors would not match a given core.
        kinds = [kind if core is None else Draw.RANDOM for kind, *_ in draws]
        pairs = zip(kinds, draws, strict=True)
        found = [[self._factor(m, kind, key) for m in modes] for kind, (_, *key) in pairs]
        factors = self._stacked(found, known)
        if core is None:
            on, turning = self.cheapest, [m for m in modes if not self._interpolates(m)]
            if Draw.SINGULAR in kinds and turning and _sparse(plan.modes[-1]):
                factors = self._turned(on, factors, turning)
            factors = bases.conformed_factors(plan, factors, modes)
            signed = [m for m in modes if all(t.sign_symmetric for t in plan.modes[m].terms)]
            if signed and plan.modes[-1].non_negative:
                factors = self._signed(on, factors, signed)
            return bases.conformed_core(plan, (*factors, self._core(on, factors)), modes)
        factors = bases.conformed_factors(plan, factors, modes)
        blocks = (*factors, broadcast_to(core[None], (len(draws), *core.shape)))
        taker = max(modes, key=lambda m: plan.modes[m].scale_invariant)
        # Where the data leaves a lone free factor open, a start at 0 gives the least one.
        lone = plan.free == (taker,) and not plan.modes[taker].hard
        size = self._target[1].rms * math.sqrt(math.prod(self.model.tensor.shape))
        return _sized(self.model, plan, blocks, taker, 0.0 if lone else size)

    @property
    def traps(self) -> bool:
        return False  # its draws take bases that suit the constraints

    def begin(self, loop: Loop, draws: Draws, given: Sequence[Array | None]) -> State:
        """A completion is only for starts in its own subspaces: others are there to doubt it."""
        random, complete = draws[0][0] is Draw.RANDOM, self.model.tensor.complete
        if self.completes and random and not complete:
            return replace(self, completes=False).begin(loop, draws, given)
        if random and complete and self.plain and self.cheapest is self.whole and self._cheapens:
            # Too small to compress, random subspaces settle on the data instead.
            return self.lift(loop, self.descend(self.whole, self.draw(draws, given)))
        if self.problem.loss.positive and self.cheapest is self.whole:
            return self.lift(loop, self.warm_up(self.draw(draws, given)))
        state = super().begin(loop, draws, given)
        if random or not (self._iterates and loop.rule and all(x is None for x in given[-1:])):
            return state
        core = state.best.blocks[-1]  # the factors are orthonormal
        loss = (self.problem.summary.squares - inners(core, core)) / 2
        return state._replace(rule_state=loop.rule.init(loss, NEARLY_SETTLED))

    def lift(self, loop: Loop, start: Blocks | State) -> State:
        loss, blocks = self.problem.loss, blocks_of(start)
        if isinstance(start, State) and self.cheapest.plan is loop.plan:
            return super().lift(loop, start) if self.confirms else resumed(loop, start)
        if not (loss.is_least_squares or loss.positive or self.cheapest is self.whole):
            blocks = self.descend(self.whole, blocks).best.blocks
        return init(loop, lifted(loop.plan, blocks) if loss.positive else blocks)
