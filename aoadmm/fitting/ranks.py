"""One problem at several ranks, whose starts are swept together.

A start of a lower rank joins a batch with columns of zeros, where the model and the constraints
leave those alone. Between batches, starts are kept on the host, at their own rank and in the
solver's units.
"""

import copy
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend.arrays import asarray, full, to_numpy
from aoadmm.backend.stacks import compiles_each_shape, fetch
from aoadmm.fitting.checkpoint.schema import Ledger
from aoadmm.fitting.runner import Runner, batch_size, standing
from aoadmm.fitting.setup import Setup
from aoadmm.prox._base import Separable
from aoadmm.search.costs import sweep_cost
from aoadmm.search.race import objectives_of
from aoadmm.search.space import Space
from aoadmm.search.starts import as_given, fit_of
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver import stacked, tuning
from aoadmm.solver.driver import Limits, Run, runs_of, state_of
from aoadmm.solver.loop import init, regularised
from aoadmm.solver.model import Blocks
from aoadmm.solver.problem import Problem
from aoadmm.solver.stacked import prox_at

# A batch of a new shape costs JAX about as much as the fixed costs of this many batches.
COMPILATION = 30
# Starts are compared once they gain less than this many times tol a sweep, over so many sweeps.
# Tighter brings those that lose nearer their minima, so that agreement is truer, and costs time.
LOOSER = 10
WINDOW = 3


class Start(NamedTuple):
    blocks: list[np.ndarray]
    rank: int
    objective: float = np.inf
    """On the problem on which it was last swept."""


class Finished(NamedTuple):
    start: Start
    """Where it ended, in the blocks of the real loop."""
    run: Run
    runner: Runner
    interrupted: bool

    def standing(self) -> tuple[bool, float]:
        return standing(self.run)

    def model(self, objectives: Sequence[float] | None = None) -> Any:
        """Return the model; with a verdict if the ``objectives`` of all its rank's starts come."""
        if objectives is None:
            return self.runner.model_of(self.run)
        return self.runner.concluded(self.run, objectives, self.interrupted)

    @property
    def problem_blocks(self) -> list[np.ndarray]:
        like = self.runner.setup.problem.like
        own = self.runner.fit.problem_blocks([asarray(x, like) for x in self.start.blocks])
        return list(map(to_numpy, own))


def _ignores_zero_columns(problem: Problem) -> bool:
    """Say whether a column of zeros stays 0, costs nothing, and leaves the others as they are."""
    for mode, shape in zip(problem.plan.modes, problem.shapes, strict=True):
        terms = (*mode.terms, *mode.splits)
        if not all(
            t.uniform and t.separable in (Separable.ENTRIES, Separable.COLUMNS) for t in terms
        ):
            return False
        zeros = full((1, *shape), 0, problem.like)
        step = full((1, 1, 1), 1, zeros.real)
        found = [prox_at(split, step, zeros)(zeros) for split in mode.splits]
        found += [stacked.values(term, zeros) for term in mode.regularisers]
        if any(to_numpy(each).any() for each in found):
            return False
    return True


def _for_comparing(space: Space, looser: float) -> Surrogate:
    """Return the cheapest surrogate, set to go only as far as telling starts apart needs."""
    on, limits = space.cheapest._replace(window=WINDOW), space.limits
    if space.whole.form is space.form and limits.tol:
        on = on._replace(tol=looser * limits.tol, most=max(limits.n_iter_max, on.most))
    return on


def _stops(runner: Runner, goal: float | None, runs: Sequence[Run]) -> bool:
    if runner.callback is not None and runner.watch(None, Ledger(running=list(runs)), runs):
        return True
    return goal is not None and all(run.objective[-1] <= goal for run in runs)


@dataclass(eq=False)
class Ranks:
    """The fits of one problem at each of ``ranks``, which rise."""

    ranks: Sequence[int]
    set_up: Callable[[int], Setup]
    limits: Limits
    """They hold for each batch."""
    seed: int
    callback: Callable[[Any], Any] | None = None
    starts: int = 1
    """How many will be swept together, which makes compressing pay sooner."""

    def __post_init__(self) -> None:
        self.highest = self.set_up(self.ranks[-1])
        self.shared = self.highest.space(self.limits, self.seed).for_batches(self.starts)
        self.pads = self.shared.nested and _ignores_zero_columns(self.highest.problem)
        self.setups = {rank: self._setup(rank) for rank in self.ranks}
        self._spaces: dict[int, Space] = {}

    def _setup(self, rank: int) -> Setup:
        own = self.highest if rank == self.ranks[-1] else self.set_up(rank)
        # Its own arrays may be copies, in other units.
        return replace(own, problem=replace(own.problem, parts=self.highest.problem.parts))

    def space(self, rank: int) -> Space:
        """Return a rank's space, whose clock starts now."""
        known = self._spaces.get(rank)
        if known is None or known.limits.tol != self.limits.tol or self.limits.max_time is not None:
            setup, seed = self.setups[rank], self.seed << 32 | rank
            limits = replace(self.limits, began=time.perf_counter())
            if self.shared.nested:
                self._spaces[rank] = self.shared.at_rank(setup.problem, limits, seed)
            else:
                self._spaces[rank] = setup.space(limits, seed)
        return self._spaces[rank]

    def starts_of(
        self, blocks: Blocks, ranks: Sequence[int], objectives: Sequence[float] = ()
    ) -> list[Start]:
        objectives, hosts = objectives or [np.inf] * len(ranks), list(map(to_numpy, blocks))
        return [
            Start(
                [host[place, :, : rank if self.pads else None] for host in hosts], rank, objective
            )
            for place, (rank, objective) in enumerate(zip(ranks, objectives, strict=True))
        ]

    def blocks(self, starts: Sequence[Start], rank: int) -> Blocks:
        """Return a batch of this rank."""
        blocks = []
        for each in zip(*(start.blocks for start in starts), strict=True):
            width = rank if self.shared.nested else each[0].shape[1]
            stack = np.zeros((len(each), len(each[0]), width), each[0].dtype)
            for own, block in zip(stack, each, strict=True):
                own[:, : block.shape[1]] = block
            blocks.append(asarray(stack, self.highest.problem.like))
        return tuple(blocks)

    def batches(self, ranks: Sequence[int], cheapest: bool) -> Iterator[list[int]]:
        """Group the places in ``ranks``, each group's highest rank first.

        A lower rank joins a batch while its zeros cost less than a batch of its own would.
        """
        problem, waiting = self.highest.problem, sorted(range(len(ranks)), key=lambda p: -ranks[p])
        order, shape = len(problem.shapes), [length for length, _ in problem.shapes]
        fixed = tuning.UPDATE_COST * order * (COMPILATION if compiles_each_shape() else 1)

        def cost(rank: int) -> float:
            on = self.shared.cheapest if cheapest else self.shared.whole
            entries = on.form.model.work * (1 if self.shared.shares_grams else rank * order / 2)
            return sweep_cost(entries, shape, self.setups[rank].problem.plan)

        while waiting:
            top, size = ranks[waiting[0]], 1
            for place in waiting[1 : batch_size(self.setups[top], self.space(top).form)]:
                if ranks[place] < top and (
                    not self.pads
                    or (cost(top) - cost(ranks[place])) * (len(waiting) - size) > fixed
                ):
                    break
                size += 1
            yield waiting[:size]
            waiting = waiting[size:]

    def descend(
        self, starts: Sequence[Start], drawn: Callable[[int], object] | None = None
    ) -> list[Start]:
        """Take starts to the minima of the cheapest surrogate.

        Those that were just drawn are warmed up first, and ``drawn`` is told how many are done.
        """
        found = list(starts)
        for places in self.batches([start.rank for start in starts], cheapest=True):
            ranks = [starts[place].rank for place in places]
            space, own = self.space(ranks[0]), ranks if self.pads else None
            blocks = self.blocks([starts[place] for place in places], ranks[0])
            batch = space.warm_up(blocks, places, own) if drawn else blocks
            state = space.descend(
                _for_comparing(space, LOOSER if drawn else LOOSER / 2), batch, places, own
            )
            ends = self.starts_of(state.best.blocks, ranks, objectives_of(state).tolist())
            for place, end in zip(places, ends, strict=True):
                found[place] = end
            if drawn:
                drawn(len(places))
        return found

    def finish(
        self,
        starts: Sequence[Start],
        searched: Sequence[int],
        goal: float | None = None,
        lifted: bool = False,
    ) -> list[Finished]:
        """Fit the real problem from each start, or only until it reaches a ``goal``.

        The ranks that are ``searched`` may go on searching. ``lifted`` starts have the real loop's
        blocks already.
        """
        found: dict[int, Finished] = {}
        batches = self.batches([start.rank for start in starts], cheapest=False)
        for places in batches if self.callback is None else ([p] for p in range(len(starts))):
            ranks = [starts[place].rank for place in places]
            space, blocks = self.space(ranks[0]), self.blocks([starts[p] for p in places], ranks[0])
            searches = ranks[0] == ranks[-1] and ranks[0] in searched and space.same_blocks
            fit = fit_of(space, "auto", search=searches)
            loop, runner = fit.stages[0].loop, Runner(fit, self.setups[ranks[0]], self.callback)
            if lifted:
                state = init(loop, blocks)
            elif self.limits.n_iter_max:
                state = space.lift(loop, init(space.cheapest.loop(), blocks))
            else:
                state = as_given(loop, space.real_blocks(blocks), False)
            runs = runs_of(state, range(len(places)), ranks if self.pads else None)
            watched = self.callback is not None or goal is not None
            watch = functools.partial(_stops, runner, goal) if watched else None
            interrupted = fit.complete(runs, watch, watched)
            fit.finish(runs)
            objectives = [standing(run)[1] for run in runs]
            ends = self.starts_of(state_of(runs).best.blocks, ranks, objectives)
            for place, end, run in zip(places, ends, runs, strict=True):
                found[place] = Finished(end, run, runner, interrupted and not run.end)
        return [found[place] for place in range(len(starts))]

    def tightened(self, tol: float) -> "Ranks":
        """Return the same fits with a lower ``tol``."""
        fits = copy.copy(self)
        fits.limits = replace(self.limits, tol=tol)
        return fits

    def measure(self, end: Finished) -> tuple[float, float]:
        """Return the loss and the objective, on this data, of a fit to data of its shape."""
        space = self.space(end.start.rank)
        problem, outward = space.problem, end.runner.setup.problem.outward(end.problem_blocks)
        pairs = zip(outward, problem.sizes or [1.0] * len(outward), strict=True)
        blocks = space.loop_blocks(
            tuple(asarray((x / size)[None], problem.like) for x, size in pairs)
        )
        loss = space.form.measure(blocks)[0]
        both = fetch([loss, regularised(loss, space.plan, blocks, space.plan.free)])
        return both[0].item(), both[1].item()
