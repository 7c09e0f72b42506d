"""The starts and the cheaper problems of CP models, written for any number of arrays."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array, using
from aoadmm.backend.arrays import asarray, is_complex, to_numpy
from aoadmm.losses import LeastSquares, Loss
from aoadmm.models.cp import algebra, columns, fisher_scoring, multiplicative, seeding, tuning
from aoadmm.models.cp.acceleration import acceleration_for
from aoadmm.models.cp.forms import choose_form
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.moves import (
    filled,
    gaps_filled,
    reassign,
    redraw,
    replace_components,
    residual_terms,
    settled,
)
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import conformed, lifted, projected
from aoadmm.search.costs import core_cost, core_shape, sweep_cost
from aoadmm.search.draws import Draw
from aoadmm.search.race import Attempt, Search, blocks_of
from aoadmm.search.space import Draws, Solution, Space
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.balance import Rescale, column_balancer
from aoadmm.solver.driver import Host, Limits, Run
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.newton import Newton
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import Loop, State, init
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Problem
from aoadmm.solver.restarts import restart_at
from aoadmm.solver.tuning import UPDATE_COST
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.sparse.layout import Sparse
from aoadmm.tensors.summary import Summary, sum_of_squares, sum_of_values

FILL = 8  # written out, an array with this many entries for each non-zero is hardly larger


@dataclass(frozen=True, eq=False)
class CPSpace(Space):
    """With one plain array, the joint form is that array's own, and has all its fast paths."""

    given_form: Form | None = None
    """In place of the quickest."""
    shared: "CPSpace | None" = None
    """The space of the same arrays whose forms and projections serve this one too."""
    starts: int = 1

    nested = True

    # Each part by itself, and all together.

    def form_of(self, tensor: Tensor, loss: Loss, plan: Plan, summary: Summary) -> Form:
        return choose_form(tensor, loss, plan, summary)

    def join(self, each: Sequence[Surrogate]) -> Surrogate:
        """Return the surrogate of the whole problem, from one for each part."""
        return each[0]

    def split(self, form: Form, blocks: Blocks) -> list[tuple[Form, Blocks]]:
        """Return each part's form, and its views of the blocks."""
        return [(form, blocks)]

    @cached_property
    def plans(self) -> list[Plan]:
        return list(map(self.problem.plan_of, self.problem.parts))

    @cached_property
    def forms(self) -> list[Form]:
        if self.shared or self.given_form:
            return self.shared.forms if self.shared else [self.given_form]  # type: ignore[list-item]
        pairs = zip(self.problem.parts, self.plans, strict=True)
        return [self.form_of(part.tensor, part.loss, plan, part.summary) for part, plan in pairs]

    @cached_property
    def form(self) -> Form:
        return self.forms[0]

    def _replanned(self, each: Sequence[Surrogate]) -> list[Surrogate]:
        return [
            on._replace(plan=plan if on.form.loss is form.loss else plan.unregularised())
            for on, plan, form in zip(each, self.plans, self.forms, strict=True)
        ]

    @cached_property
    def wholes(self) -> list[Surrogate]:
        if self.shared:
            return self._replanned(self.shared.wholes)
        found = []
        for part, form, plan in zip(self.problem.parts, self.forms, self.plans, strict=True):
            direct = form.descends and part.loss.positive and not fisher_scoring.suits(form, plan)
            if direct or part.loss.is_least_squares:
                found.append(Surrogate.of(form, plan, part.summary))
            else:
                found.append(self.least_squares_for(part, plan))
        return found

    @cached_property
    def cores(self) -> list[Surrogate]:
        if self.shared:
            return self._replanned(self.shared.cores)
        if isinstance(self.outer, CPSpace):  # other forms than its own, which count as the data's
            pairs = zip(self.outer.cores, self.forms, strict=True)
            return [on._replace(form=copy.copy(form)) for on, form in pairs]
        rng = np.random.default_rng([self.seed, 0])
        if filled := self._filled(rng):
            return [filled]
        return [_compressed(whole, rng, self.starts) or whole for whole in self.wholes]

    def _filled(self, rng: np.random.Generator) -> Surrogate | None:
        """Return complete data for data with few gaps, whose filling hardly moves its minima."""
        form, plan, summary = (whole := self.wholes[0])[:3]
        tensor, wanted = form.model.tensor, plan.solver.compression and plan.valued
        gaps = 1 - summary.count / math.prod(tensor.shape)
        able = self.problem.plain and form.squares is not None and len(plan.free) == len(plan.modes)
        small = tensor.in_one_piece or tensor.stored <= tuning.ALGEBRA_ENTRIES
        few = summary.count < tensor.stored and gaps <= 2 * tuning.FEW_GAPS
        if not (few and able and wanted and small and isinstance(data := tensor.gathered(), Dense)):
            return None

        def complete(tensor: Dense) -> Surrogate:
            own = Summary(tensor.stored, sum_of_squares(tensor), tensor.stored)
            on = Surrogate.of(Quadratic(CP(tensor), LeastSquares(), own.squares), plan, own)
            return _compressed(on, rng, self.starts) or on

        # Subspaces fill gaps at little cost, but only well enough where the model nearly holds.
        if len(plan.modes) > 2:
            quick = complete(data.imputed(plan.rank, tuning.FILLING_ROUNDS, rng))
            found = self._by_algebra(quick)
            if found and found.enough is not None and (found.reached or gaps > tuning.FEW_GAPS):
                return quick
        if gaps > tuning.FEW_GAPS:
            return None
        drawn = self.draw([(Draw.RANDOM, 0, 0)], [None] * len(plan.modes))
        return complete(
            gaps_filled(data, settled(self, whole._replace(plan=plan.relaxed()), drawn))
        )

    @property
    def hides_components(self) -> bool:
        filled = self.cores[0].summary.count > self.wholes[0].summary.count
        return filled or super().hides_components

    @cached_property
    def whole(self) -> Surrogate:
        return self.join(self.wholes)

    @cached_property
    def cheapest(self) -> Surrogate:
        same = all(a.form is b.form for a, b in zip(self.cores, self.wholes, strict=True))
        return self.whole if same else self.join(self.cores)

    def shrunk(self) -> list[Surrogate]:
        each = list(map(_shrunk, self.wholes))
        return [
            self.join(
                [own[n] if own else whole for own, whole in zip(each, self.wholes, strict=True)]
            )._replace(tol=0.0, most=tuning.SHRINK_SWEEPS)
            for n in range(max(map(len, each)))
        ]

    @cached_property
    def opening(self) -> Surrogate | None:
        form, plan = self.form, self.plan
        model: Any = form.model
        if not (isinstance(form, Newton) and multiplicative.applies(model.tensor, form.loss, plan)):
            return None
        opening = multiplicative.Multiplicative(model, form.loss)
        most = tuning.OPENING_SWEEPS * plan.rank
        return Surrogate(opening, plan, self.problem.summary, search_tuning.WARM_TOL, most)

    def at_rank(self, problem: Problem, limits: Limits, seed: int) -> "CPSpace":
        return replace(self, problem=problem, limits=limits, seed=seed, shared=self.shared or self)

    def for_batches(self, starts: int) -> "CPSpace":
        return replace(self, starts=starts)

    def on_host(self, generated: bool) -> Space:
        return self if self.given_form or self.shared else super().on_host(generated)

    def core_problem(self) -> Problem | None:
        if not self.suits_host(self.cheapest):
            return None
        parts = [
            replace(part, tensor=on.form.model.tensor.on_host(), summary=on.summary)
            for part, on in zip(self.problem.parts, self.cores, strict=True)
        ]
        return replace(self.problem, parts=tuple(parts)) if all(p.tensor for p in parts) else None

    # Sweeping.

    def rescaler(self, on: Surrogate) -> Rescale | None:
        problem = self.problem
        return column_balancer(on.plan, problem.shapes, problem.incidence, problem.uses)

    def host(self, on: Surrogate, revives: bool = True) -> Host:
        revives = revives and on.plan.solver.revival and self.problem.degree > 1
        return Host(self.limits, self._revive if revives else None, self.rescaler(on))

    def _leading(self, mode: int, count: int) -> Array:
        """Return leading directions of a mode, from the compressed tensor if that has them."""
        core = self.cheapest.form.model.tensor
        if isinstance(core, Compressed) and (basis := core.bases[mode]) is not None:
            return basis[:, :count]
        return self.form.model.tensor.leading(
            mode, count, np.random.default_rng([self.seed, 4, mode])
        )

    def fit(self, stages: Sequence[Stage], starts: Any, generated: bool, own_rule: bool) -> Fit:
        fit = super().fit(stages, starts, generated, own_rule)
        faster = acceleration_for(fit.loop, self._leading, own_rule) if generated else None
        return replace(fit, drive=faster) if faster else fit

    def lift(self, loop: Loop, start: Blocks | State) -> State:
        scored = (
            isinstance(start, State) and self.problem.plain and self.whole.form is not self.form
        )
        if scored and fisher_scoring.suits(self.form, plan := loop.plan):
            blocks = fisher_scoring.reweight(plan, self.form, blocks_of(start), self._reweighted)
            return init(loop, blocks)
        return super().lift(loop, start)

    def _reweighted(self, form: Form, blocks: Blocks, tol: float) -> Blocks:
        on = Surrogate(form, self.plan, self.whole.summary, tol, search_tuning.HEAT, window=1)
        return self.descend(on, blocks, revives=False).best.blocks

    # Starts.

    @cached_property
    def known(self) -> tuple[np.ndarray, ...]:
        """For each block, the entries on which some observed value depends. The rest start at 0."""
        return columns.known_entries(self.problem, self.problem.parts)

    def batch_of(self, plan: Plan, starts: Sequence[columns.Factors]) -> Blocks:
        """Return feasible blocks, whose free entries are 0 where nothing depends on them."""
        stacks = [np.stack(each) for each in zip(*starts, strict=True)]
        for m in (m for m in plan.free if not self.known[m].all()):
            stacks[m] *= self.known[m]
        return projected(plan, tuple(asarray(stack, self.problem.like) for stack in stacks))

    @cached_property
    def _seeded(self) -> list[bool]:
        pairs = zip(self.wholes, self.plans, strict=True)
        return [seeding.suits(on.form.model.tensor, on.form.loss, plan) for on, plan in pairs]

    @property
    def usual_draw(self) -> Draw:
        return Draw.SEEDED if any(self._seeded) else Draw.RANDOM

    def _merged(self, views: Mapping[int, columns.Factors]) -> columns.Factors:
        """Put the parts' factors in the blocks. Where they overlap, the largest decides."""
        problem = self.problem
        if problem.plain:
            return views[0]
        dtype = complex if is_complex(problem.like) else float
        start = [np.zeros(shape, dtype) for shape in problem.shapes]
        for n in sorted(views, key=lambda n: problem.parts[n].summary.count):
            for axis, (m, factor) in enumerate(zip(problem.parts[n].blocks, views[n], strict=True)):
                size = (len(factor) / len(start[m])) ** 0.5 / np.linalg.norm(factor, axis=0)
                start[m][problem.parts[n].region(axis)] = factor * size
        return start

    def _drawn(self, kind: Draw, key: Sequence[int], rank: int | None) -> columns.Factors:
        rng, views = np.random.default_rng([self.seed, 1, *key]), {}
        for n, plan in enumerate(self.plans):
            own = Draw.RANDOM if kind is Draw.SEEDED and not self._seeded[n] else kind
            on = self.cores[n] if kind is Draw.SINGULAR and key[1] else self.wholes[n]
            narrow = replace(plan, rank=rank) if rank else plan
            found = columns.draw(own, on.form.model.tensor, narrow, rng)
            views[n] = (
                [np.pad(f, [(0, 0), (0, plan.rank - rank)]) for f in found] if rank else found
            )
        return self._merged(views)

    @cached_property
    def _sizes(self) -> list[tuple[float, bool]]:
        """The norm that each part's model should have, or under a divergence its sum."""
        sizes = []
        for form, _, summary, *_ in self.wholes:
            spread = math.prod(form.model.tensor.shape) / summary.count
            if form.loss.positive:
                sizes.append((sum_of_values(form.model.tensor) * spread, True))
            else:
                sizes.append((math.sqrt(summary.squares * spread), False))
        return sizes

    def draw(
        self, draws: Draws, given: Sequence[Array | None], ranks: Sequence[int] | None = None
    ) -> Blocks:
        held = [None if block is None else to_numpy(block) for block in given]
        starts = []
        for place, (kind, *key) in enumerate(draws):
            start = self._drawn(kind, key, ranks[place] if ranks else None)
            starts.append([x if own is None else own for x, own in zip(start, held, strict=True)])
        # Constraints change sizes, so the factors are measured once they are feasible.
        blocks = self.batch_of(self.plan, starts)
        drawn = [m for m, x in enumerate(held) if x is None]
        views = [own for _, own in self.split(self.form, blocks)]
        return columns.sized(self.problem, blocks, views, drawn, self._sizes)

    def conform(self, blocks: Blocks) -> Blocks:
        """Conform one part after another. Each makes up for what was done to its shared factors."""
        plan, before, blocks = self.whole.plan, blocks, list(blocks)
        left = set(plan.free)
        for part in sorted(self.problem.parts, key=lambda part: -len(part.blocks)):
            modes = list(dict.fromkeys(part.blocks))
            if not (mine := [m for m in modes if m in left]):
                continue
            for m in (m for m in modes if m in plan.free and m not in left):
                old, new = (to_numpy(x[m]) for x in (before, blocks))
                inner, squares = ((new.conj() * x).sum(1, keepdims=True) for x in (old, new))
                change = asarray(inner / (squares + (squares == 0)), blocks[m])
                blocks[mine[0]] = blocks[mine[0]] * change
            own = replace(plan, modes=tuple(plan.modes[m] for m in mine))
            for m, block in zip(mine, conformed(own, tuple(blocks[m] for m in mine)), strict=True):
                blocks[m] = block
            left -= set(mine)
        return lifted(plan, tuple(blocks)) if self.whole.form.loss.positive else tuple(blocks)

    def _by_algebra(self, on: Surrogate) -> algebra.Algebraic | None:
        """Solve a small, complete part under least squares, without its constraints."""
        form, plan = on[:2]
        tensor, bases = form.model.tensor, list[Any]([None] * len(plan.modes))
        size = math.prod(tensor.shape)
        if isinstance(tensor, Sparse) and tensor.complete and size <= FILL * tensor.stored:
            tensor = Dense.of(tensor.written_out())
        elif not tensor.in_one_piece and tensor.complete and size <= tuning.ALGEBRA_ENTRIES:
            tensor = tensor.compress(tensor.shape, np.random.default_rng(0)) or tensor
        if isinstance(tensor, Compressed):
            bases, tensor = list(tensor.bases), tensor.core
        suitable = isinstance(tensor, Dense) and tensor.complete and not is_complex(tensor.like)
        if not (suitable and form.squares and tensor.stored <= tuning.ALGEBRA_ENTRIES):
            return None
        values = np.ascontiguousarray(to_numpy(tensor.in_mode_order(tensor.values)), float)
        shape, rng = form.model.tensor.shape, np.random.default_rng([self.seed, 5])
        with using("numpy"):
            found = algebra.solve(values, shape, form.squares, plan.rank, rng)
        if found is None:
            return None
        pairs = zip(bases, found.factors, strict=True)
        return found._replace(factors=[f if b is None else to_numpy(b) @ f for b, f in pairs])

    @cached_property
    def solution(self) -> Solution | None:
        plan = self.cheapest.plan
        # The singular vectors of a matrix say nothing of where its constraints put its factors.
        turns = len(plan.modes) == 2 and any(mode.splits for mode in plan.modes)
        if (
            turns
            or not plan.solver.compression
            or (found := self._by_algebra(self.cores[0])) is None
        ):
            return None
        blocks = tuple(asarray(factor[None], self.problem.like) for factor in found.factors)
        return Solution(self.conform(blocks), found.enough)

    @property
    def delay(self) -> int:
        """Before a costly race, one sweep gives a callback or a time limit a model."""
        costly = 1 < self.field < search_tuning.FIELD and self.cheapest.compressed
        if costly and self.whole.form is self.form and self.limits.n_iter_max > 2:
            solved = self.solution and self.solution.enough is not None
            return int(not (solved or (self.outer or self).hides_components))
        return super().delay

    # Replacing components.

    def _revive(self, loop: Loop, state: State, runs: dict[int, Run]) -> tuple[State, np.ndarray]:
        """Restart components in the parts in which they have died. Flag the revived starts."""
        problem, blocks, plan = self.problem, state.iterate.blocks, loop.plan
        living = np.zeros((len(state.end), *problem.uses.shape), bool)
        for n, (_, views) in enumerate(self.split(loop.form, blocks)):
            sizes = to_numpy(columns.component_sizes(views))
            living[:, n, problem.uses[n]] = sizes > tuning.DEAD * sizes.max(1, keepdims=True)
        flags, starts = np.zeros(len(living), bool), None
        for place, run in runs.items():
            dead, terms = (problem.uses & ~living[place])[:, : run.rank], dict[int, None]()
            for column in np.flatnonzero(dead.any(0)).tolist():
                starts = starts or columns.on_host(blocks)
                own = problem.incidence[dead[:, column]]
                own = own * ~problem.incidence[living[place, :, column]].any(0)
                held = (
                    starts[place][m][:, column] for m in range(len(blocks)) if m not in plan.free
                )
                # With one factor of its own, a part's next update revives it if that pays.
                if (own[:, list(plan.free)].sum(1) > 1).any() and all(map(np.any, held)):
                    terms[column] = None
            if terms and starts:
                rng = np.random.default_rng([self.seed, 2, run.number, run.sweeps])
                positive = [form.loss.positive for form, _ in self.split(loop.form, blocks)]
                columns.renew(problem, starts[place], terms, living[place], positive, rng)
                flags[place] = True
        if not (starts and flags.any()):
            return state, flags
        moving = asarray(flags[:, None, None], state.end) > 0
        return restart_at(
            loop, state, self.batch_of(plan, starts), moving, loop.form.descends
        ), flags

    def moves(self, search: Search, best: Attempt) -> Iterator[Blocks]:
        yield from reassign(self, search, best)
        yield from replace_components(self, search, best)
        yield from redraw(self, search, best)

    def grown(self, blocks: Blocks) -> Blocks:
        on, rng = self.cheapest, np.random.default_rng([self.seed, 4])
        terms = residual_terms(self, on, blocks, rng)
        return filled(self, on, blocks, [self.plan.rank - 1], terms, rng)


def _compressed(whole: Surrogate, rng: np.random.Generator, starts: int) -> Surrogate | None:
    """Return least squares on a projection, if that makes a sweep of so many starts cheaper."""
    form, plan, tensor = whole.form, whole.plan, whole.form.model.tensor
    wanted = plan.solver.compression and len(plan.free) > 1 and plan.valued
    if not (wanted and form.squares and tensor.complete):
        return None
    if len(plan.modes) == 2 and any(mode.selects for mode in plan.modes):
        return None  # a dictionary's atoms reach far beyond the leading directions
    shape = tensor.shape
    spared = UPDATE_COST * len(plan.free) * (1 - 1 / starts)  # a batch pays that once
    sizes = core_shape(shape, [plan.rank] * len(shape))
    saving = (sweep_cost(tensor.stored, shape, plan) - spared) / (
        core_cost(sizes, shape, plan) - spared
    )
    core = tensor.compress(sizes, rng) if saving >= search_tuning.CORE_SAVING else None
    if core is None:
        return None
    return whole._replace(
        form=Quadratic(CP(core), form.loss, form.squares),
        tol=tuning.CORE_PATIENCE / saving,
        most=min(2000, round(whole.most * max(saving, 2))),
        compressed=isinstance(core, Compressed),
    )


def _shrunk(whole: Surrogate) -> list[Surrogate]:
    """Return problems that pull every component towards 0, ever less, if most of it is hidden.

    From a random start, a component can otherwise grow without limit where nothing is observed.
    """
    form, plan, summary = whole[:3]
    entries = math.prod(form.model.tensor.shape)
    wanted = isinstance(form, Quadratic) and plan.solver.row_wise and len(plan.free) > 1
    if not wanted or summary.count > search_tuning.SPARSELY_SEEN * entries:
        return []
    pulls = (share * summary.weight / entries for share in tuning.SHRINKS)
    models = (replace(form.model, shrink=pull) for pull in pulls)
    forms = (Quadratic(model, form.loss, form.squares) for model in models)
    return [whole._replace(form=each) for each in forms]
