"""Refits that leave slices out, all in one batch on one tensor."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.analysis.validation.refits import SWEEPS, TOL, Refits, refits_of
from aoadmm.analysis.validation.resampling import Factors, in_pairs
from aoadmm.analysis.validation.result import PASS_MARK
from aoadmm.backend.arrays import asarray, full, real_dtype_name, to_numpy
from aoadmm.backend.stacks import fetch, start_of
from aoadmm.fitting.family import Given
from aoadmm.fitting.runner import batch_size
from aoadmm.fitting.setup import Setup, set_up
from aoadmm.inputs.observed import Observed
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.left_out import LeftOut, LeftOutForm
from aoadmm.models.cp.model import CP
from aoadmm.models.cp.result import Factorization
from aoadmm.results.components import on_host, unit_columns
from aoadmm.search.conform import lifted
from aoadmm.search.draws import Draw
from aoadmm.search.starts import usual_rule
from aoadmm.search.surrogates import Surrogate
from aoadmm.solver.driver import Limits, drive, runs_of, state_of
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import Loop, init, measured
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode
from aoadmm.solver.stopping import Plateau

# Each part gets this many random starts, of which the best after a rough descent goes on. It gets
# fewer where each start takes passes of its own over the data.
STARTS, COSTLY_STARTS = 4, 2
# A part whose starts have all missed gets this many times as many.
SECOND_TRY = 4
ROUGH_TOL, ROUGH_SWEEPS = 1e-4, 60

Stacks = Sequence[np.ndarray]


def _is_free(on: Surrogate) -> bool:
    """Say whether the loss is precise enough beside the constant that left-out slices add."""
    return on.form.squares is not None and not on.tracks


class Batch:
    def __init__(self, setup: Setup, seed: int, misfit: float) -> None:
        """``misfit`` is the model's squared relative error."""
        self.problem = problem = setup.problem
        self.space = setup.space(Limits(SWEEPS, TOL, None, time.perf_counter()), seed)
        self.real = Surrogate(self.space.form, problem.plan, problem.summary, TOL, SWEEPS)
        self.size = batch_size(setup, self.space.form)
        self.misfit = min(max(misfit, 1e-8), 1.0)

    def suits(self, mode: int) -> bool:
        """Say whether slices can be left out. A divergence takes unlisted ones for zeros."""
        skips = self.problem.tensor.implicit_zeros and not isinstance(self.real.form, Quadratic)
        return not skips or self.problem.plan.modes[mode].by_rows

    def _rests_at_zero(self, own: Mode, length: int) -> bool:
        if own.fixed or not own.by_rows or not all(term.degree for term in own.regularisers):
            return False
        zeros = full((1, length, self.problem.plan.rank), 0, self.problem.tensor.like)
        return self.problem.plan.valued and not to_numpy(own.project(zeros)).any()

    def _loop(self, on: Surrogate, mode: int, kept: np.ndarray, final: bool) -> Loop:
        form, plan, own = on.form, on.plan, on.plan.modes[mode]
        if not (isinstance(form, Quadratic) or own.by_rows):  # dense data has its zeros again
            form = replace(form, model=CP(self.problem.tensor))  # type: ignore[type-var]
        free = _is_free(on)
        parts = LeftOut(form.model, mode, self._rests_at_zero(own, kept.shape[1]), free)
        rule = usual_rule(self.space) if final else Plateau.of_best(TOL, on.window)
        assert rule is not None
        share = self.misfit / (self.misfit + 1 - kept.mean()) if free else 1
        rule = replace(rule, tol=float(rule.tol / TOL * on.tol * share))
        flagged = replace(plan, modes=(*plan.modes, Mode(fixed=True)))
        return Loop.of(LeftOutForm(form, parts, form.loss), flagged, on.summary, rule, not final)

    def _descend(
        self, on: Surrogate, blocks: Stacks, mode: int, kept: np.ndarray, final: bool = False
    ) -> tuple[Stacks, np.ndarray]:
        """Return the best blocks of each start, on the host, and their objectives."""
        loop, like = self._loop(on, mode, kept, final), self.problem.tensor.like
        host, found, objectives = self.space.host(on, revives=False), [], []
        for first in range(0, len(kept), self.size):
            part = slice(first, first + self.size)
            flags = asarray(kept[part, :, None], like, real_dtype_name(like))
            own = [asarray(block[part].copy(), like) for block in blocks]
            if loop.form.model.at_zero:
                own[mode] = own[mode] * flags
            state = init(loop, (*own, flags))
            if on.most:
                runs = runs_of(state, range(len(flags)))
                drive(loop, runs, on.most, host, tracks=False)
                state = state_of(runs)
            best = state.best if on.most else measured(loop, state.best)
            found.append([on_host(block) for block in best.blocks[:-1]])
            objectives.append(fetch([best.objective])[0])
        stacks = [np.concatenate(each) for each in zip(*found, strict=True)]
        return stacks, np.nan_to_num(np.concatenate(objectives), nan=np.inf, posinf=np.inf)

    def _copies(self, count: int) -> Stacks:
        return [np.broadcast_to(f, (count, *f.shape)) for f in map(on_host, self.problem.given)]

    def _outward(self, blocks: Stacks, mode: int, kept: np.ndarray) -> list[list[np.ndarray]]:
        own = [block * kept[:, :, None] if m == mode else block for m, block in enumerate(blocks)]
        return [self.problem.outward(start_of(own, place)) for place in range(len(kept))]

    def from_model(self, mode: int, kept: np.ndarray, sweeps: int) -> list[list[np.ndarray]]:
        """Refit from the model itself, once for each row of flags."""
        cheap = isinstance(self.real.form, Quadratic)
        on = self.real._replace(most=sweeps, tol=TOL if cheap else 10 * TOL)
        blocks, _ = self._descend(on, self._copies(len(kept)), mode, kept, final=True)
        return self._outward(blocks, mode, kept)

    def _on_device(self, change: Callable[[Blocks], Blocks], blocks: Stacks) -> Stacks:
        return list(map(on_host, change([asarray(block, self.problem.like) for block in blocks])))

    def _rough(self, mode: int, kept: np.ndarray, first: int) -> tuple[Stacks, np.ndarray]:
        """Take random starts through the cheaper problems that keep them out of traps."""
        space, plan = self.space, self.problem.plan
        pairs = zip(self.problem.given, plan.modes, strict=True)
        fixed = [factor if own.fixed else None for factor, own in pairs]
        drawn = space.draw([(Draw.RANDOM, first + n, 0) for n in range(len(kept))], fixed)
        blocks: Stacks = list(map(on_host, drawn))
        last = space.cheapest._replace(tol=ROUGH_TOL, most=ROUGH_SWEEPS)
        stages = [*space.shrunk(), last]
        if space.traps:
            relaxed = stages[0]._replace(plan=plan.relaxed(), tol=10 * ROUGH_TOL, most=ROUGH_SWEEPS)
            blocks = self._on_device(space.conform, self._descend(relaxed, blocks, mode, kept)[0])
        for stage in stages:
            blocks, reached = self._descend(stage, blocks, mode, kept)
        return blocks, reached

    def _best_of(
        self, on: Surrogate, starts: int, first: int, mode: int, kept: np.ndarray
    ) -> tuple[Stacks, np.ndarray]:
        """Fit each part from so many random starts, which are numbered from ``first``."""
        blocks, reached = self._rough(mode, np.repeat(kept, starts, axis=0), first)
        best = reached.reshape(len(kept), starts).argmin(1) + starts * np.arange(len(kept))
        blocks = [block[best] for block in blocks]
        if self.space.whole.form is not on.form and self.problem.loss.positive:
            blocks = self._on_device(functools.partial(lifted, self.problem.plan), blocks)
        return self._descend(on, blocks, mode, kept, final=True)

    def afresh(
        self, mode: int, kept: np.ndarray, agree: Callable[[list[list[np.ndarray]]], bool]
    ) -> list[list[np.ndarray] | None]:
        """Fit from random starts. None where they miss, as a better fit of that part is known.

        Small parts have local minima, which must not fail a sound model. So where the fits do not
        ``agree`` but refits from the model do, those refits' objectives are the ones to reach.
        """
        on, copies = self.real._replace(tol=10 * TOL), self._copies(len(kept))
        starts = STARTS if isinstance(self.space.cheapest.form, Quadratic) else COSTLY_STARTS
        slack = 1e-3 * (self.misfit if _is_free(on) else 1)
        blocks, reached = self._best_of(on, starts, 0, mode, kept)
        fits = self._outward(blocks, mode, kept)
        bound = self._descend(on._replace(most=0), copies, mode, kept, final=True)[1]
        if not agree(fits):
            near, lower = self._descend(on, copies, mode, kept, final=True)
            bound = lower if agree(self._outward(near, mode, kept)) else bound
        bound = bound + slack * abs(bound)
        if len(missed := np.flatnonzero(reached > bound)):
            more, first = SECOND_TRY * starts, starts * len(kept)
            blocks, reached[missed] = self._best_of(on, more, first, mode, kept[missed])
            for place, fit in zip(missed, self._outward(blocks, mode, kept[missed]), strict=True):
                fits[place] = fit
        return [fit if ok else None for fit, ok in zip(fits, reached <= bound, strict=True)]


@dataclass(frozen=True)
class BatchRefits(Refits):
    """A part that the batch cannot take, or misses, is fitted by itself."""

    batch: Batch

    def from_model(
        self, mode: int, kept: np.ndarray, sweeps: int, companions: Sequence[int] = ()
    ) -> list[Factors]:
        if self.batch.suits(mode):
            return self.batch.from_model(mode, kept, sweeps)
        return super().from_model(mode, kept, sweeps)

    def afresh(self, mode: int, kept: np.ndarray) -> list[Factors]:
        units = unit_columns(self.model._as_fitted())[1]

        def agree(fits: list[Factors]) -> bool:
            modes = [m for m in range(len(units)) if m != mode]
            return bool(in_pairs(fits, units, modes)[0].min() >= PASS_MARK)

        found = (
            self.batch.afresh(mode, kept, agree) if self.batch.suits(mode) else [None] * len(kept)
        )
        return [found[n] or self.half(mode, flags, n) for n, flags in enumerate(kept)]


@refits_of.register
def _(model: Factorization, observed: Observed, constraints: Any, seed: int) -> Refits:
    terms = Refits(model, observed, constraints, seed).terms
    setup = set_up(CPFamily(), observed, model.rank, init=Given(model._as_fitted()), **terms)
    matched = dict(enumerate(map(list, setup.record.constraints)))
    return BatchRefits(
        model, observed, matched, seed, Batch(setup, seed, model.report.errors[-1] ** 2)
    )
