"""``parafac``'s ``sparsity``: the data as a low-rank model plus a few entries of any size."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.columns import largest
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.stacks import fetch, inners, start_of
from aoadmm.decomposition._call import Call
from aoadmm.fitting.setup import Setup
from aoadmm.search.starts import as_given
from aoadmm.search.surrogates import clip_sizes
from aoadmm.solver.driver import Run
from aoadmm.solver.fit import Fit
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.model import Blocks
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors, Memo
from aoadmm.tensors.summary import sum_of_squares

# Cutting the largest entries down leaves a useful start while they are at most this share.
MOST_CLIPPED = 0.25


def _cutoff(sizes: Array, count: int) -> Array:
    sizes = sizes.reshape(-1, 1)
    return largest(sizes, min(count, len(sizes)))[0]


def _residual(tensor: Dense, factors: Factors, count: int) -> tuple[Array, Array]:
    """Return the residual, and the mask of its ``count`` largest entries."""
    residual = tensor.weigh(tensor.values - tensor.model(factors))
    sizes = tl.abs(residual)
    return residual, sizes >= _cutoff(sizes, count) if count else sizes < 0


@compiled
def sparse_component(tensor: Dense, factors: Factors, count: int) -> Array:
    residual, chosen = _residual(tensor, factors, count)
    return tensor.in_mode_order(tl.where(chosen, residual, 0))


@tree
@dataclass(frozen=True, eq=False)
class Trimmed(Form):
    """Least squares without the ``count`` largest residuals, for a batch of one start."""

    model: Any
    loss: Any
    plain: Any
    """The form of least squares on all the entries."""
    count: int

    def _cleaned(self, blocks: Blocks, memo: Memo) -> Form:
        def clean() -> Form:
            residual, chosen = _residual(self.model.tensor, start_of(blocks), self.count)
            tensor = self.model.tensor.map(lambda values, _: values - tl.where(chosen, residual, 0))
            return dataclasses.replace(
                self.plain, model=dataclasses.replace(self.model, tensor=tensor)
            )

        return memo.of("cleaned", [], clean)  # once a sweep

    def update(self, visit: Visit, memory: Any) -> Update:
        return (
            self._cleaned(visit.blocks, visit.memo).update(visit, memory)._replace(quadratic=None)
        )

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        return self._cleaned(blocks, memo).slopes(blocks, index, memo)

    def measure(self, blocks: Blocks) -> tuple[Array, Array]:
        residual, chosen = _residual(self.model.tensor, start_of(blocks), self.count)
        kept = tl.where(chosen, 0, residual).reshape(1, 1, -1)
        return inners(kept, kept) / 2, inners(kept, kept)


def _clipped(call: Call, setup: Setup, count: int) -> Fit:
    problem: Any = setup.problem
    limit = _cutoff(tl.abs(problem.tensor.values), count + 1)
    tensor = problem.tensor.map(functools.partial(clip_sizes, limit))
    summary = dataclasses.replace(problem.summary, squares=sum_of_squares(tensor))
    # A start that was generated from the data is led by its spikes.
    given = [None if call.generated and m in call.free else f for m, f in enumerate(problem.given)]
    problem = dataclasses.replace(problem.with_data(tensor, summary), given=tuple(given))
    return call.fit(dataclasses.replace(setup, problem=problem), call.generated)


def trimmed(call: Call, setup: Setup, plain: Fit, count: int) -> Fit:
    """Return the fit that leaves ``count`` entries out.

    Its sweeps are slow and easily trapped, so it goes on from the best of the start, the plain
    fit, which is tensorly's answer, and a fit to clipped data, which no spike can capture.
    """
    form, (run,) = plain.loop.form, plain.begin([0])
    fit, starts = call.fit(setup, form=Trimmed(form.model, form.loss, form, count)), [run.state]
    plain.complete([run])
    starts.append(run.state)
    if call.limits.n_iter_max and count <= MOST_CLIPPED * setup.problem.summary.count:
        other = _clipped(call, setup, count)
        other.complete(runs := other.begin([0]))
        starts.append(runs[0].state)
    states = [as_given(fit.loop, start.best.blocks) for start in starts]
    best = min(states, key=lambda state: fetch([state.best.objective]).item())
    return dataclasses.replace(fit, start=lambda *_: [Run(best)])
