"""Subspace acceleration: runs of cheap sweeps between two on the data, which check them.

Alike components trade with each other for thousands of sweeps, while the space that they span
hardly moves. The data is then projected, in each long mode, on the span of the factor and of where
it is heading. At the factors themselves that core has the data's loss and gradient, and nearby
almost so. Where the span moves too, a wider core also has the data's leading directions.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import dtype_name
from aoadmm.backend.control import compiled
from aoadmm.backend.linalg import adjoint, plus_diagonal, spd_inverse
from aoadmm.backend.polar import orthonormal_basis
from aoadmm.backend.stacks import fetch, inners, numbers
from aoadmm.models.cp import tuning
from aoadmm.models.cp.model import CP
from aoadmm.search.conform import norms
from aoadmm.search.costs import core_cost, core_width, sweep_cost
from aoadmm.solver import loss_tracking, precision
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.driver import Host, Run, drive
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import NEARLY_SETTLED, End, Loop, State
from aoadmm.solver.plan import Plan
from aoadmm.solver.stopping import Above
from aoadmm.solver.sweep import Iterate
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.products import Memo, hadamard_gram


class _Subspace(NamedTuple):
    modes: tuple[int, ...]
    """The modes that are projected."""
    leading: int
    """How many of the data's leading directions it has in each."""
    exact: bool
    """Whether no constraint takes their factors out of the core's span. The objective is then
    the data's, so its sweeps count as the fit's own."""
    single: bool
    """Whether it is taken in single precision."""
    cost: float
    """That of one of its sweeps, over that of a sweep on the data."""
    longest: int


@compiled
def _within_span(state: State, modes: tuple[int, ...]) -> list[Array]:
    """Return the share of each mode's last step that only mixes the factor's own columns."""
    (blocks, point, *_), shares = state.iterate, []
    for m in modes:
        sizes = norms(point[m])
        unit, step = (x / (sizes + (sizes == 0)) for x in (point[m], point[m] - blocks[m]))
        mixing = adjoint(unit) @ step
        inverse = spd_inverse(plus_diagonal(adjoint(unit) @ unit, 1e-5))
        shares.append(inners(mixing, inverse @ mixing) / inners(step, step))
    return shares


@compiled
def _bases(iterate: Iterate, modes: tuple[int, ...], leading: Sequence[Array]) -> list[Array]:
    (blocks, point, duals, _), bases, memo = iterate, [], Memo()
    for place, m in enumerate(modes):
        # ADMM's multipliers add up to the gradient, which so costs no pass over the data.
        curvature = hadamard_gram(point, m, memo).diagonal(0, -2, -1)[:, None]
        pulls = [each / (curvature + (curvature == 0)) for each in duals[m].multipliers]
        heading = sum(pulls, tuning.SUBSPACE_STEP * (point[m] - blocks[m]))
        spanned = [point[m], heading] if pulls else [point[m]]
        spanned += [leading[place][None]] if leading else []
        bases.append(orthonormal_basis(tl.concatenate(spanned, axis=2)[0]))
    return bases


@compiled
def _on_core(plan: Plan, state: State, core: Compressed) -> State:
    """Go back to the best model, which the core spans, and keep the part of the step in it."""
    pairs = zip(state.iterate.blocks, core.bases, strict=True)
    blocks = tuple(b if basis is None else basis @ (adjoint(basis) @ b) for b, basis in pairs)
    blocks = precision.fixed_kept(plan, state.best.blocks, blocks)
    iterate = state.iterate._replace(blocks=blocks, point=state.best.blocks)
    return state._replace(iterate=iterate, point_loss=state.best.squares / 2 + 0 * state.point_loss)


def _cheaper(
    loop: Loop, state: State, kind: _Subspace, tracked: bool, leading: Sequence[Array]
) -> tuple[Loop, State]:
    """Return the loop on a subspace, and the state from which it starts."""
    point = state.best.blocks if kind.exact else state.iterate.point
    single = kind.single and not tracked
    found = _bases(state.iterate._replace(point=point), kind.modes, leading)
    bases = dict(zip(kind.modes, found, strict=True))
    core = loop.form.model.tensor.projected(bases)
    tensor = Compressed(core, tuple(map(bases.get, range(len(point)))))
    state = _on_core(loop.plan, state, tensor) if kind.exact else state
    form, rough = Quadratic(CP(tensor), loop.form.loss, loop.squares), bool(loop.plan.intersections)
    loop = dataclasses.replace(loop, form=form, rough=rough, tracked=tracked)
    if single:
        return precision.single(loop), precision.in_single(state, state.best.squares)
    return loop, state


def _carried_on(loop: Loop, state: State, trial: Run) -> State:
    """Go on from where those sweeps ended, with the best model that was measured on the data."""
    reached, unknown = trial.state, numbers(math.inf, state.end)
    if dtype_name(reached.end) != dtype_name(state.end):
        reached = precision.cast(reached, dtype_name(state.end))
    blocks, point = (
        precision.fixed_kept(loop.plan, *pair)
        for pair in zip(state.iterate[:2], reached.iterate[:2], strict=True)
    )
    return state._replace(
        iterate=reached.iterate._replace(blocks=blocks, point=point),
        momentum=reached.momentum,
        rises=reached.rises,
        point_loss=state.point_loss * math.nan,
        rule_state=loop.rule.init(unknown, NEARLY_SETTLED)
        if loop.rule and trial.end
        else state.rule_state,
    )


@dataclass
class _Pace:
    """When one run next looks whether to accelerate."""

    due: int
    pause: int = 1
    steady: bool = False
    """Whether its last run on a subspace was still gaining at the end."""


@dataclass(frozen=True)
class SubspaceAcceleration:
    """Drives runs as `drive` does, and accelerates each where that promises to pay."""

    kind: _Subspace
    leading: Callable[[int, int], Array]
    """Returns so many of a mode's leading directions."""
    spent: MutableMapping[Run, float] = field(default_factory=WeakKeyDictionary)
    """Each run's uncounted time, in sweeps on the data. ``n_iter_max`` bounds that too."""

    def __call__(self, loop: Loop, runs: Sequence[Run], most: int, host: Host) -> bool:
        paces = {run: _Pace(run.sweeps + 2) for run in runs}
        while going := [run for run in runs if not run.end and run.sweeps < most]:
            for run in going:
                if run.sweeps >= paces[run].due and self._accelerate(
                    loop, run, paces[run], most, host
                ):
                    return True
            if drive(loop, going, min(most, *(paces[run].due for run in going)), host):
                return True
        return False

    def _accelerate(self, loop: Loop, run: Run, pace: _Pace, most: int, host: Host) -> bool:
        """Sweep on a subspace or not, and say when next. Say whether that was interrupted."""
        state, kind, spent = run.state, self.kind, self.spent.get(run, 0.0)
        known = [state.latest - state.best.objective, state.rises, state.point_loss]
        known += [] if kind.leading or pace.steady else _within_span(state, kind.modes)
        above, rises, point_loss, *shares = fetch(known)[:, 0]
        tracked, strays = math.isfinite(point_loss), any(x < tuning.SUBSPACE_MIXING for x in shares)
        # Near an exact fit, the rounding of a core would be most of the loss.
        exact = point_loss < tuning.SUBSPACE_ABOVE * loop.jitter * loop.squares
        if above > 0 or rises or strays or exact or spent >= host.limits.n_iter_max:
            pace.due = run.sweeps + pace.pause
            pace.pause = min(2 * pace.pause, tuning.SUBSPACE_PAUSE)
            return False
        # Early on the factors soon leave a core behind, and the caller may want to stop.
        length = min(kind.longest, tuning.SUBSPACE_GROWTH * run.sweeps)
        leading = [self.leading(m, kind.leading) for m in kind.modes if kind.leading]
        inner, start = _cheaper(loop, state, kind, tracked, leading)
        host, stopped, age = dataclasses.replace(host, revive=None), False, run.age
        if kind.exact and loop.rule:
            trial, first, run.batch = run, len(run.objective), start
            # After a larger fall the loss must be measured on the data, to stay accurate.
            rule = Above(loop.rule, run.squares[-1] / solver_tuning.REMEASURE_FALL)
            inner = dataclasses.replace(inner, rule=rule)
            stopped = drive(inner, [run], min(most - 1, run.sweeps + length), host, tracks=False)
            reached = run.state._replace(end=state.end)
            run.batch = loss_tracking.remeasure(loop, reached) if tracked else reached
            end, run.age, run.end = run.end, age, End.NONE  # only a sweep on the data ends a fit
        else:
            trial, first = Run(start, sweeps=run.sweeps), 0
            unseen = dataclasses.replace(host, watch=None, each_sweep=False)
            drive(inner, [trial], run.sweeps + length, unseen, tracks=False)
            end = trial.end
            self.spent[run] = spent + len(trial.objective) * kind.cost
            run.batch = state if end == End.BROKEN else _carried_on(loop, state, trial)
        gains = -np.diff([run.objective[first - 1], *trial.objective[first:]])
        late = gains[len(gains) // 2 :].sum()
        pace.steady = bool(not end and late > tuning.SUBSPACE_STEADY * gains.sum())
        pace.due, pace.pause = run.sweeps + (2 if end else 1), 1
        return stopped


def _cheapest(loop: Loop, leading: int) -> _Subspace | None:
    """Return the kind of core with the cheapest sweeps, if they are cheap enough."""
    plan, tensor = loop.plan, loop.form.model.tensor
    shape, full, kinds = tensor.shape, sweep_cost(tensor.stored, tensor.shape, plan), []
    widths = [leading + plan.rank * (2 if m.splits and not m.fixed else 1) for m in plan.modes]
    long = sorted((m for m, n in enumerate(shape) if 4 * widths[m] < 3 * n), key=shape.__getitem__)
    # Moving the longest factor to its basis and back may cost more than that saves.
    for modes in filter(None, (long, long[:-1])):
        sizes = [widths[m] if m in modes else n for m, n in enumerate(shape)]
        small, exact = core_cost(sizes, shape, plan), not any(plan.modes[m].splits for m in modes)
        single = not exact and precision.single_pays(loop, small)
        small /= solver_tuning.SINGLE_SPEED if single else 1
        between = full + 2.5 * tensor.stored * max(widths[m] for m in modes)
        between += sum(tuning.QR_COST * shape[m] * widths[m] ** 2 for m in modes)
        longest = round(tuning.SUBSPACE_TIME * between / small)
        if (
            small * tuning.SUBSPACE_SAVING <= full
            and math.prod(sizes) <= tuning.SUBSPACE_SIZE * tensor.stored
        ):
            kinds.append(
                _Subspace(tuple(sorted(modes)), leading, exact, single, small / full, longest)
            )
    return min(kinds, key=lambda kind: kind.cost, default=None)


def acceleration_for(
    loop: Loop, leading: Callable[[int, int], Array], unseen: bool
) -> SubspaceAcceleration | None:
    """Return what suits a fit, if that can save time. ``unseen`` sweeps may go uncounted."""
    plan = loop.plan
    wanted = plan.solver.compression and loop.rule and loop.momentum and len(plan.free) > 1
    if loop.form.plain_data is None or not (wanted and plan.convex):
        return None
    kinds = (_cheapest(loop, count) for count in (0, core_width(plan.rank)))
    narrow, wide = (kind if kind and (unseen or kind.exact) else None for kind in kinds)
    if narrow and wide and not narrow.exact and narrow.cost * tuning.SUBSPACE_SAVING > wide.cost:
        narrow = None
    return (
        SubspaceAcceleration(kind, functools.cache(leading)) if (kind := narrow or wide) else None
    )
