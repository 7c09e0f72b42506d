"""The jackknife's refits under least squares, all in one batch on one tensor.

A start's flags of the slices that it keeps are one more block, the last, which is fixed. So they
follow it through the loop, and all starts share the passes over the data.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.analysis.validation.refits import TOL, Refits, refits_of
from aoadmm.analysis.validation.resampling import Factors
from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import asarray, broadcast_to, eye, full, real_dtype_name, to_numpy
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import as_batch, taken
from aoadmm.fitting.family import Given
from aoadmm.fitting.runner import batch_size
from aoadmm.fitting.setup import set_up
from aoadmm.inputs.observed import Observed, computing_on
from aoadmm.losses import Loss
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.result import Factorization
from aoadmm.results.components import on_host
from aoadmm.search.space import Space
from aoadmm.search.starts import usual_rule
from aoadmm.solver.driver import Limits, drive, runs_of, state_of
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.grams import ByRow, Gram
from aoadmm.solver.loop import Loop, init
from aoadmm.solver.model import Blocks, Model
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Problem
from aoadmm.tensors.products import Memo


@tree
@dataclass(frozen=True, eq=False)
class LeftOut(Model):
    """A slice whose row of the factor is taken as 0 adds nothing to the others' ``G`` and ``F``.

    Its squares stay in the loss, as a constant.
    """

    multilinear = True

    whole: CP
    mode: int
    at_zero: bool
    """Whether the rows that are left out rest at 0, so that they can share the others' Gram."""

    @property
    def like(self) -> Array:
        return self.whole.like

    @property
    def work(self) -> float:
        return self.whole.work

    def _zeroed(self, blocks: Blocks, memo: Memo) -> Blocks:
        factor = blocks[self.mode]
        rows = memo.of("kept rows", [factor], lambda: factor * blocks[-1])
        return (*blocks[: self.mode], rows, *blocks[self.mode + 1 : -1])

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        gram, rhs = self.whole.quadratic(self._zeroed(blocks, memo), index, memo)
        if index != self.mode:
            return gram, rhs
        kept, (count, _, rank) = blocks[-1], rhs.shape
        if isinstance(gram, ByRow):
            gram = gram if self.at_zero else ByRow(gram.matrices * kept[..., None])
        elif not self.at_zero:
            matrix = gram.times(broadcast_to(eye(rank, rhs)[None], (count, rank, rank)))
            gram = ByRow(matrix[:, None] * kept[..., None])
        return gram, rhs * kept

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        return self.whole.misfit(self._zeroed(blocks, Memo()), loss)


def _rests_at_zero(problem: Problem, mode: int) -> bool:
    own = problem.plan.modes[mode]
    if own.fixed or not own.by_rows or not all(term.degree for term in own.regularisers):
        return False
    zeros = full((1, *problem.shapes[mode]), 0, problem.like)
    return problem.plan.valued and not to_numpy(own.project(zeros)).any()


@dataclass(frozen=True)
class BatchRefits(Refits):
    space: Space
    size: int
    """How many fit in memory together."""

    def _loop(self, mode: int, kept: np.ndarray) -> Loop:
        form, plan, summary = self.space.real[:3]
        model = LeftOut(form.model, mode, _rests_at_zero(self.space.problem, mode))
        # The constant in the loss must not loosen the tolerance.
        misfit = min(max(self.model.report.errors[-1] ** 2, 1e-8), 1.0)
        rule: Any = usual_rule(self.space)
        rule = replace(rule, tol=float(rule.tol * misfit / (misfit + 1 - kept.mean())))
        plan = replace(plan, modes=(*plan.modes, Mode(fixed=True)))
        return Loop.of(Quadratic(model, form.loss, form.squares), plan, summary, rule)

    def from_model(
        self, mode: int, kept: np.ndarray, sweeps: int, companions: Sequence[int] = ()
    ) -> list[Factors]:
        problem, fits = self.space.problem, []
        with computing_on(name_of(problem.like)):
            loop, host = self._loop(mode, kept), self.space.host(self.space.real, revives=False)
            for rows in np.split(kept[:, :, None], range(self.size, len(kept), self.size)):
                flags = asarray(rows, problem.like, real_dtype_name(problem.like))
                blocks = list(taken(as_batch(problem.given), [0] * len(rows)))
                blocks[mode] = blocks[mode] * flags if loop.form.model.at_zero else blocks[mode]
                runs = runs_of(init(loop, (*blocks, flags)), range(len(rows)))
                drive(loop, runs, sweeps, host, tracks=False)
                found = [on_host(block) for block in state_of(runs).best.blocks[:-1]]
                found[mode] = found[mode] * rows
                fits += [problem.outward(own) for own in zip(*found, strict=True)]
        return fits


@refits_of.register
def _(model: Factorization, observed: Observed, constraints: Any, seed: int) -> Refits:
    """A batch needs a loss that is precise beside a constant, and takes no pass of its own."""
    terms = Refits(model, observed, constraints, seed).terms
    setup = set_up(CPFamily(), observed, model.rank, init=Given(model._as_fitted()), **terms)
    matched = dict(enumerate(map(list, setup.record.constraints)))
    space = setup.space(Limits(0, TOL, None, time.perf_counter()), seed).on_host(False)
    with computing_on(name_of(space.problem.like)):
        if space.form.squares is None or space.real.tracks:
            return Refits(model, observed, matched, seed)
        return BatchRefits(model, observed, matched, seed, space, batch_size(setup, space.form))
