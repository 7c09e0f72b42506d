"""The jackknife's refits, which leave slices out, all in one batch on one tensor."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.analysis.validation.refits import SWEEPS, TOL, Refits, refits_of
from aoadmm.analysis.validation.resampling import Factors
from aoadmm.backend.arrays import asarray, full, real_dtype_name, to_numpy
from aoadmm.backend.stacks import as_batch, taken
from aoadmm.fitting.family import Given
from aoadmm.fitting.runner import batch_size
from aoadmm.fitting.setup import Setup, set_up
from aoadmm.inputs.observed import Observed
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.left_out import LeftOut, LeftOutForm
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.result import Factorization
from aoadmm.results.components import on_host
from aoadmm.search.starts import usual_rule
from aoadmm.solver.driver import Limits, drive, runs_of, state_of
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import Loop, init
from aoadmm.solver.plan import Mode


class Batch:
    def __init__(self, setup: Setup, seed: int, misfit: float) -> None:
        """``misfit`` is the model's squared relative error."""
        self.problem = setup.problem
        self.space = setup.space(Limits(SWEEPS, TOL, None, time.perf_counter()), seed)
        self.size = batch_size(setup, self.space.form)
        self.misfit = min(max(misfit, 1e-8), 1.0)

    def suits(self, mode: int) -> bool:
        """Say whether slices can be left out. A divergence takes unlisted ones for zeros."""
        skips = self.problem.tensor.implicit_zeros and not isinstance(self.space.form, Quadratic)
        return not skips or self.problem.plan.modes[mode].by_rows

    def _rests_at_zero(self, own: Mode, length: int) -> bool:
        if own.fixed or not own.by_rows or not all(term.degree for term in own.regularisers):
            return False
        zeros = full((1, length, self.problem.plan.rank), 0, self.problem.tensor.like)
        return self.problem.plan.valued and not to_numpy(own.project(zeros)).any()

    def _loop(self, mode: int, kept: np.ndarray) -> Loop:
        form, plan, summary = self.space.real[:3]
        own, exact = plan.modes[mode], isinstance(form, Quadratic)
        if not (exact or own.by_rows):  # dense data has its zeros again
            form = replace(form, model=CP(self.problem.tensor))  # type: ignore[type-var]
        # Whether the loss is precise enough beside the constant that left-out slices add.
        free = form.squares is not None and not self.space.real.tracks
        parts = LeftOut(form.model, mode, self._rests_at_zero(own, kept.shape[1]), free)
        rule: Any = usual_rule(self.space)
        share = self.misfit / (self.misfit + 1 - kept.mean()) if free else 1
        rule = replace(rule, tol=float(rule.tol * share * (1 if exact else 10)))
        flagged = replace(plan, modes=(*plan.modes, Mode(fixed=True)))
        return Loop.of(LeftOutForm(form, parts, form.loss), flagged, summary, rule)

    def from_model(self, mode: int, kept: np.ndarray, sweeps: int) -> list[Factors]:
        """Refit from the model itself, once for each row of flags."""
        problem, loop, fits = self.problem, self._loop(mode, kept), []
        host, given = self.space.host(self.space.real, revives=False), as_batch(problem.given)
        for rows in np.split(kept[:, :, None], range(self.size, len(kept), self.size)):
            flags = asarray(rows, problem.like, real_dtype_name(problem.like))
            blocks = list(taken(given, [0] * len(rows)))
            if loop.form.model.at_zero:
                blocks[mode] = blocks[mode] * flags
            runs = runs_of(init(loop, (*blocks, flags)), range(len(rows)))
            drive(loop, runs, sweeps, host, tracks=False)
            found = [on_host(block) for block in state_of(runs).best.blocks[:-1]]
            found[mode] = found[mode] * rows
            fits += [problem.outward(own) for own in zip(*found, strict=True)]
        return fits


@dataclass(frozen=True)
class BatchRefits(Refits):
    """A part that the batch cannot take is fitted by itself."""

    batch: Batch

    def from_model(
        self, mode: int, kept: np.ndarray, sweeps: int, companions: Sequence[int] = ()
    ) -> list[Factors]:
        if self.batch.suits(mode):
            return self.batch.from_model(mode, kept, sweeps)
        return super().from_model(mode, kept, sweeps)


@refits_of.register
def _(model: Factorization, observed: Observed, constraints: Any, seed: int) -> Refits:
    terms = Refits(model, observed, constraints, seed).terms
    setup = set_up(CPFamily(), observed, model.rank, init=Given(model._as_fitted()), **terms)
    matched = dict(enumerate(map(list, setup.record.constraints)))
    return BatchRefits(
        model, observed, matched, seed, Batch(setup, seed, model.report.errors[-1] ** 2)
    )
