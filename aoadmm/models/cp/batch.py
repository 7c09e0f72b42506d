"""Sweeping a batch in which each start has its own tensor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, to_numpy
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.stacks import compiles_each_shape, fetch, inners, reading_waits, sums, taken
from aoadmm.losses import Loss
from aoadmm.models.cp.model import CP
from aoadmm.search.conform import lifted, projected
from aoadmm.solver import tuning
from aoadmm.solver.driver import Host, Run
from aoadmm.solver.fit import Fit, Stage, Verdict
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.newton import Curvature, Newton
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import End, Loop, Rule, State, advance, init, measured
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.stationarity import stationarity
from aoadmm.tensors.many import Many
from aoadmm.tensors.products import khatri_rao_t
from aoadmm.tensors.summary import Summary


def _rows(values: Array) -> Array:
    return values.reshape(*values.shape[:2], -1)


@tree
@dataclass(frozen=True, eq=False)
class ManyCP(CP):
    tensor: Many

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        values, weights = _rows(self.tensor.values), self.tensor.weights
        model = blocks[0] @ khatri_rao_t(blocks[1:])
        residual = model - values if weights is None else (model - values) * (_rows(weights) > 0)
        squares = inners(residual, residual)
        if loss.is_least_squares and weights is None:
            return squares / 2, squares
        each = abs2(residual) / 2 if loss.is_least_squares else loss.value(values, model)
        return sums(each if weights is None else each * _rows(weights)), squares


@compiled
def _squares(values: Array) -> Array:
    return inners(_rows(values), _rows(values))


def _outrun(owners: np.ndarray, objectives: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Flag the starts of each tensor whose best one has settled, and been reached by another."""
    least = np.full(owners.max() + 1, np.inf)
    np.fmin.at(least, owners, objectives)
    near = objectives <= least[owners] + tuning.SAME_MINIMUM * abs(least[owners])
    leads = objectives <= least[owners]
    return ((np.bincount(owners, near) > 1) & (np.bincount(owners, leads & settled) > 0))[owners]


@dataclass(frozen=True)
class _Judge(Fit):
    unreached: int = 0

    def _infinite_losses(self, run: Run) -> int:
        return self.unreached


class Ended(NamedTuple):
    """One start at its end, on the host."""

    factors: list[np.ndarray]
    objective: np.ndarray
    squares: np.ndarray
    times: np.ndarray
    sweeps: int
    verdict: Verdict


@dataclass(frozen=True)
class Batch:
    data: Many
    binary: bool
    """Whether every weight is 0 or 1."""
    loss: Loss
    plan: Plan
    rule: Rule | None
    host: Host

    def _loop(self, numbers: np.ndarray) -> Loop:
        data = Many(*taken((self.data.values, self.data.weights), numbers.tolist()))
        squares, size = _squares(data.values), float(data.stored)
        form: Form = Newton(ManyCP(data), self.loss, Curvature.ROWS)
        if self.loss.is_least_squares:
            weighted = None if self.binary else data.map(lambda values, weights: values * weights)
            form = Quadratic(ManyCP(data, weighted), self.loss, squares if self.binary else None)
        loop = Loop.of(form, self.plan, Summary(size, squares, size), self.rule)
        # Measuring every sweep costs one more small product, and is right near an exact fit too.
        return replace(loop, tracked=form.squares is not None, measuring=form.squares is not None)

    def swept(self, numbers: np.ndarray, blocks: Blocks) -> Iterator[tuple[int, Ended]]:
        """Take a start on each of these tensors to its end. Yield its place, as it gets there."""
        plan, limits, loop = self.plan, self.host.limits, self._loop(numbers)
        state = init(loop, (lifted if self.loss.positive else projected)(plan, blocks))
        state = state._replace(best=measured(loop, state.best))
        places, done, most = np.arange(len(numbers)), 0, limits.n_iter_max * bool(plan.free)
        history, times = [fetch(state.best[2:4])], [limits.elapsed]
        now, settled = history[0][0].copy(), np.zeros(len(numbers), bool)
        while len(places):
            trail: list[Array] = []
            for _ in range(min(tuning.LOOK_EVERY if reading_waits() else 4, most - done)):
                if self.host.rescale and not done % tuning.BALANCE_EVERY:
                    state = self.host.rescale(loop, state)
                state, done = (self.host.compiler or advance)(loop, state), done + 1
                trail += state.best[2:4]
                times.append(limits.elapsed)
            *found, ends = fetch([*trail, state.end])
            for pair in zip(found[::2], found[1::2], strict=True):
                history.append(np.zeros((2, len(numbers))))
                history[-1][:, places] = pair
            if trail:
                now[places], settled[places] = found[-2], ends > 0
            over = (ends > 0) | _outrun(numbers, now, settled)[places]
            over |= done >= most or limits.expired()
            # Leaving costs a copy of the rest, and on some backends a compilation.
            costly = compiles_each_shape() or self.host.compiler
            if over.mean() >= (1 if costly else 0.25):
                yield from self._ended(
                    loop, state, places, over, np.array(history), np.array(times)
                )
                if len(places := places[~over]):
                    state, loop = (
                        taken(state, np.flatnonzero(~over).tolist()),
                        self._loop(numbers[places]),
                    )

    def _ended(
        self, loop: Loop, state: State, places: Any, over: Any, history: Any, times: Any
    ) -> Iterator[tuple[int, Ended]]:
        best, limits = state.best, self.host.limits
        numbers = state.sweeps, state.end, best.violation, loop.squares
        found = fetch([*numbers, *stationarity(loop.form, loop.plan, best)]).T.tolist()
        blocks = list(map(to_numpy, best.blocks))
        unreached = np.zeros(len(over), int)
        if self.loss.positive:
            missed = _rows(to_numpy(loop.form.model.tensor.values)) > 0
            missed &= to_numpy(best.blocks[0] @ khatri_rao_t(best.blocks[1:])) <= 0
            unreached = missed.sum((1, 2))
        for n in np.flatnonzero(over).tolist():
            sweeps, end, violation, squares, distance, gain = found[n]
            kept = slice(min(int(sweeps), 1), int(sweeps) + 1)
            objective, left = history[kept, :, places[n]].T
            run = Run(state, n, 0, None, [objective[-1]], [left[-1]], sweeps=int(sweeps))
            run.end, run.violation = End(int(end)), violation
            stage = Stage("final", replace(loop, squares=squares))
            judge = _Judge([stage], list, self.host, int(unreached[n]))  # type: ignore[arg-type]
            distance = distance if distance <= 1 else 1.0
            verdict = Verdict(*judge._why(run, limits.expired(), distance, gain), distance)
            yield (
                places[n],
                Ended([x[n] for x in blocks], objective, left, times[kept], run.sweeps, verdict),
            )
