"""A quadratic model of the loss around the current factor, solved by the same ADMM.

It keeps nothing the size of the data, so it serves every layout.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, conj, eps, full, log1p, real, tiny
from aoadmm.backend.columns import clip
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import branch, sums, unanimous
from aoadmm.backend.tracing import quotient
from aoadmm.losses import Loss
from aoadmm.losses._base import defines
from aoadmm.solver import tuning
from aoadmm.solver.admm import Duals, Subproblem
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.grams import ByRow, Diagonal, Gram
from aoadmm.solver.linear import Linear, derivatives
from aoadmm.solver.model import Blocks
from aoadmm.solver.stacked import prox_at
from aoadmm.tensors.base import Entries
from aoadmm.tensors.products import Factors, unpack


class Curvature(Enum):
    ROWS = "rows"
    """Each row's own Hessian: ``rank²`` operations an entry."""
    SHARED = "shared"
    """The Gram times a bound on the curvature. For least squares this imputes the gaps."""
    DIAGONAL = "diagonal"
    """A diagonal bound on each row's Hessian, the one behind multiplicative updates."""


@tree
@dataclass(frozen=True, eq=False)
class Newton(Form):
    model: Linear
    loss: Loss
    curvature: Curvature
    bound: float = 1.0
    """For `Curvature.SHARED`, the most that weight times curvature can be."""

    @property
    def _safe(self) -> bool:
        return self.curvature is Curvature.SHARED or self.loss.majorises

    def memory(self, blocks: Blocks) -> Any:
        if self._safe:
            return None
        return tuple(full((*b.shape[:2], 1), tuning.ROW_DAMPING, real(b)) for b in blocks)

    def _at_zeros(self, visit: Visit) -> Array:
        """Return the gradient that the loss would have if all the data were 0."""
        return self.loss._zero_slope * self.model.design_sums(visit.blocks, visit.index)

    def _local_model(self, visit: Visit) -> tuple[Array, Gram]:
        blocks, index, model = visit.blocks, visit.index, self.model
        sets, reach = [blocks], None
        if self.curvature is Curvature.DIAGONAL:
            size = tl.abs(visit.start)
            floor = size.mean((1, 2), keepdims=True) * 1e-6 + tiny(size) ** 0.25
            reach = size + 0.05 * size.mean(2, keepdims=True) + floor
            sets.append([tl.abs(f) for f in visit.with_block(reach)])
        function = _slopes if reach is None else _slopes_bounded
        options = self.loss, model.implicit_zeros, self.curvature is Curvature.ROWS
        slope, *bend = model.totals(function, sets, index, *options)
        if model.implicit_zeros:
            slope = slope + self._at_zeros(visit)
        if self.curvature is Curvature.SHARED:
            return slope, model.shared_gram(blocks, index, visit.memo, self.bound)
        relief = self._relief(visit, slope)
        if reach is not None:
            return slope, Diagonal(bend[0] / reach if relief is None else bend[0] * relief / reach)
        matrices = unpack(bend[0], visit.start.shape[2])
        if relief is not None:
            matrices *= tl.sqrt(relief)[..., None]
            matrices *= tl.sqrt(relief)[..., None, :]
        return slope, ByRow(matrices)

    def _relief(self, visit: Visit, slope: Array) -> Array:
        """Return what to scale the curvature by where an entry is far too small.

        Under KL a Newton step can at most double such an entry, however small. With this it goes
        most of the way at once, as under a multiplicative update.
        """
        if (power := self.loss._zero_slope) is None:
            return None
        multiplier = at_least(1 - quotient(slope, self._at_zeros(visit) + tiny(slope)), 1) ** power
        lag = 1.0 if visit.mode.only_bounds else tuning.MULTIPLICATIVE_LAG
        return lag / at_least(multiplier, lag)

    def update(self, visit: Visit, memory: Any) -> Update:
        slope, gram = self._local_model(visit)
        start, mode, duals, steps = visit.start, visit.mode, visit.duals, visit.steps
        damping, splits = (None, None) if self._safe else (memory[visit.index], mode.weighted)
        problem = visit.subproblem(gram, damping, splits)
        if not self._safe:
            if mode.by_rows or mode.regularisers or splits:
                volume = 0 if not mode.volumes else start @ mode.volume_gram(start)
                duals = _aligned(visit, problem, slope + volume)
            elif mode.convex and len(visit.plan.free) > 1:
                steps *= tuning.TIED_STEPS
        bent = gram.times(start)
        block, duals = problem.solve(bent - slope, start, duals, steps)
        if damping is None:
            return Update(block, duals)
        step = block - start
        gains = self._searched(visit, step, slope, gram)
        if self.loss.positive:
            # A divergence is a small difference of terms as large as its curvature times the
            # model's square. Within their rounding the longer step wins, or noise would choose.
            size = (
                (start * bent).sum(2, keepdims=True)
                if gains[0].shape[1] > 1
                else sums(start * bent)
            )
            slack = tuning.TRIAL_ROUNDING * eps(start) * tl.abs(size)
            gains = [
                gain - trial * slack for gain, trial in zip(gains, tuning.TRIALS, strict=False)
            ]
        by_row = gains
        if mode.regularisers or not mode.by_rows:
            # The step solves the model, which bounds the change of any convex regulariser along
            # it. It is also the price that a row pays for a constraint that ties it to others.
            rise = -real(conj(step) * (slope + gram.times(step) + problem.pull * step))
            rise = rise.sum(2, keepdims=True) if gains[0].shape[1] > 1 else sums(rise)
            by_row = [
                gain + trial * rise for gain, trial in zip(gains, tuning.TRIALS, strict=False)
            ]
        share = own = _best_trial(by_row)
        if not mode.by_rows:
            share = _best_trial([sums(gain) for gain in (by_row if mode.regularisers else gains)])
            if not mode.convex:
                share = share * 0 + 1  # ADMM must be free to move on; the loop keeps the best model
        tightened = tl.where(own < 0.5, tuning.ROW_DAMPING_TIGHTEN, own * 0 + 1)
        damping = damping * tl.where(own == 1, tuning.ROW_DAMPING_EASE, tightened)
        damping = clip(damping, *tuning.ROW_DAMPING_RANGE)
        memory = (*memory[: visit.index], damping, *memory[visit.index + 1 :])
        return Update(tl.where(share == 1, block, start + share * step), duals, memory)

    def _searched(self, visit: Visit, step: Array, slope: Array, gram: Gram) -> list[Array]:
        """Return the change of each row's loss at each trial; only a full step if non-convex.

        Shorter steps are not measured while the loss bends too little for one of them to win.
        """
        trials = tuning.TRIALS[: None if visit.mode.convex else 1]
        if len(trials) == 1 or self.loss.divergence_order == 1:  # KL's share most of their work
            return self._trial_changes(visit, step, trials)
        # A branch that cannot look takes both ways, so there one pass measures them all.
        looks = unanimous(step[:1, :1, :1] == 0) is not None
        change, *known = self._trial_changes(visit, step, trials[: 1 if looks else None])
        allowed = real(conj(step) * (slope + gram.times(step) / (1 + trials[1])))
        allowed = allowed.sum(2, keepdims=True) if change.shape[1] > 1 else sums(allowed)
        shorter = branch(
            sums(1 * ~(change <= allowed)) == 0,
            lambda: [trial * change for trial in trials[1:]],
            lambda: known or self._trial_changes(visit, step, trials[1:]),
        )
        return [change, *shorter]

    def _trial_changes(self, visit: Visit, step: Array, trials: tuple[float, ...]) -> list[Array]:
        """Return the change of each row's loss at these shares of a step.

        Where rows have no loss of their own, a subclass returns one number for each start.
        """
        model = self.model
        options = self.loss, model.implicit_zeros, tuning.TRIALS.index(trials[0]), len(trials)
        found = model.totals(_trials, [visit.blocks, visit.with_block(step)], visit.index, *options)
        changes = [change[..., None] for change in found]
        if not model.implicit_zeros:
            return changes
        linear = step @ self._at_zeros(visit).mT
        return [change + trial * linear for change, trial in zip(changes, trials, strict=True)]


def _aligned(visit: Visit, problem: Subproblem, slope: Array) -> Duals:
    """Guess the first split's multiplier anew, from one proximal gradient step.

    Between sweeps the slope and the curvature change by orders of magnitude. From the multiplier
    of the last sweep, a few ADMM steps would often not even find a direction of descent.
    """
    mode, duals, start = problem.mode, visit.duals, visit.start
    if not (mode.splits and mode.convex):
        return duals
    rest, curvature = duals.multipliers[1:], problem.rhos[0] / tuning.RHO_SHARE
    target = start - (slope + mode.ridge * start - sum(rest)) / curvature
    first = curvature * (prox_at(mode.splits[0], 1 / curvature, start)(target) - target)
    return duals._replace(multipliers=(first, *rest))


def _best_trial(changes: list[Array]) -> Array:
    """Return the trial with the least change, or 0 if each is a rise. Ties go to the longer."""
    least, share = full(changes[0].shape, 0, changes[0]), full(changes[0].shape, 0, changes[0])
    for trial, change in reversed(list(zip(tuning.TRIALS, changes, strict=False))):
        better = change <= least
        least, share = tl.where(better, change, least), tl.where(better, trial, share)
    return share


def _unpinned(block: Entries, model: Array, slope: Array, bend: Array) -> Array:
    """Limit the curvature where the model has collapsed: it is huge, and would hold it there."""
    data = block.values
    count = block.stored if block.weights is None else tl.sign(block.weights).sum()
    reach = tl.where(
        data > 0, tuning.COLLAPSED * data, tuning.COLLAPSED_AT_ZERO * data.sum() / (count + 1)
    )
    limited = (model < reach) & (tl.abs(slope) < reach * bend)
    return tl.where(limited, quotient(tl.abs(slope), tl.where(limited, reach, 1)), bend)


def _entry_slopes(
    block: Entries, factors: Factors, loss: Loss, skipped: bool, bends: bool
) -> tuple[Array, Array]:
    model = block.model(factors)
    if not bends and defines(loss, "gradient"):
        return block.weigh(loss.gradient(block.values, model)), None
    slope, bend = derivatives(loss, block.values, model)
    if loss.positive and loss._zero_slope is None:
        bend = _unpinned(block, model, slope, bend)
    return block.weigh(slope - loss._zero_slope if skipped else slope), block.weigh(bend)


def _slopes(
    block: Entries, factors: Factors, mode: int, loss: Loss, skipped: bool, bends: bool
) -> tuple[Array, ...]:
    slope, bend = _entry_slopes(block, factors, loss, skipped, bends)
    gradient = block.mttkrp(slope, factors, mode)
    return (gradient, block.row_grams(bend, factors, mode)) if bends else (gradient,)


def _slopes_bounded(
    block: Entries, factors: Factors, sizes: Factors, mode: int, loss: Loss, skipped: bool, _: bool
) -> tuple[Array, Array]:
    slope, bend = _entry_slopes(block, factors, loss, skipped, True)
    return block.mttkrp(slope, factors, mode), block.mttkrp(bend * block.model(sizes), sizes, mode)


def _trials(
    block: Entries,
    factors: Factors,
    step: Factors,
    mode: int,
    loss: Loss,
    skipped: bool,
    first: int,
    count: int,
) -> tuple[Array, ...]:
    model, move, trials = block.model(factors), block.model(step), tuning.TRIALS[first:][:count]
    if loss.divergence_order == 1:
        return _kl_trials(block, model, move, mode, skipped, trials)
    if loss.positive and defines(loss, "_change"):  # `Newton.update` allows for its rounding
        found = (loss._change(block.values, model, model + trial * move) for trial in trials)
        return tuple(block.row_sums(block.weigh(change), mode) for change in found)
    before = loss.value(block.values, model)
    # A rise within rounding is no rise. Otherwise a converged row would be damped for nothing.
    before += 4 * eps(model) * tl.abs(before)
    changes = []
    for trial in trials:
        change = loss.value(block.values, model + trial * move) - before
        if skipped:
            change -= (loss._zero_slope or 0) * trial * move
        changes.append(block.row_sums(block.weigh(change), mode))
    return tuple(changes)


def _kl_trials(
    block: Entries, model: Array, move: Array, mode: int, skipped: bool, trials: tuple[float, ...]
) -> tuple[Array, ...]:
    """Return the same from the relative move, with no difference of losses and few passes."""
    model += tiny(model) ** 0.5
    relative, data = move / model, block.weigh(block.values)
    linear = 0 if skipped else block.row_sums(block.weigh(move), mode)
    slack = 4 * eps(model) * block.row_sums(data, mode)
    changes = []
    for trial in trials:
        logs = log1p(at_least(relative, eps(model) - 1) if trial == 1 else relative * trial)
        if trial == 1:
            logs = tl.where(relative < tuning.KL_KEPT - 1, -1 / eps(model), logs)
        logs *= data
        changes.append(trial * linear - block.row_sums(logs, mode) - slack)
    return tuple(changes)
