"""The form of a coupled model: a block's problem is the sum of those that its parts would pose.

Each part keeps the form that suits its loss and layout. If all are exact, so is the sum. Otherwise
the sum is a local model, and Newton's form guards the step with the parts' true losses.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import conj, eps, full, real
from aoadmm.backend.control import repeat, tree
from aoadmm.backend.stacks import branch, sums
from aoadmm.losses import Loss
from aoadmm.models.cp.coupled.model import Axis, Coupled, PartModel, added, added_grams
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.admm import Duals
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.forms.newton import Curvature, Newton
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.forms.splitting import Splitting
from aoadmm.solver.grams import Gram
from aoadmm.solver.model import Blocks
from aoadmm.tensors.products import Memo


@tree
@dataclass(frozen=True, eq=False)
class Joint(Form):
    model: Coupled
    loss: Loss
    """A stand-in: each part has its own."""
    forms: tuple[Any, ...]
    """Each part's form."""

    @property
    def squares(self) -> float | None:
        parts = self.model.parts
        if any(f.squares is None or p.symmetric for f, p in zip(self.forms, parts, strict=True)):
            return None
        return sum(part.weight * part.squares for part in parts)

    @property
    def descends(self) -> bool:
        return all(form.descends for form in self.forms)

    @property
    def kept_entries(self) -> int:
        return sum(form.kept_entries for form in self.forms)

    def positive(self, index: int) -> bool:
        return any(part.loss.positive and index in part.modes for part in self.model.parts)

    def memory(self, blocks: Blocks) -> Any:
        """Keep the damping of each block's rows, and the dual of each part that is split."""
        dampings = [
            None
            if self._safe(index)
            else full((*b.shape[:2], 1), solver_tuning.ROW_DAMPING, real(b))
            for index, b in enumerate(blocks)
        ]
        duals = [form.memory(blocks) if form.kept_entries else None for form in self.forms]
        return tuple(dampings), tuple(duals)

    def _using(self, index: int) -> list[tuple[PartModel, Any]]:
        pairs = zip(self.model.parts, self.forms, strict=True)
        return [(part, form) for part, form in pairs if index in part.modes]

    def _safe(self, index: int) -> bool:
        """Say whether a block's local model lies above the loss."""
        return all(
            isinstance(form, Splitting)
            or (part.modes.count(index) == 1 and (isinstance(form, Quadratic) or form._safe))
            for part, form in self._using(index)
        )

    def update(self, visit: Visit, memory: Any) -> Update:
        forms = [form for _, form in self._using(visit.index)]
        if self._safe(visit.index) and all(isinstance(form, Quadratic) for form in forms):
            return (
                Quadratic(self.model, self.loss, None).update(visit, None)._replace(memory=memory)
            )
        solver = visit.plan.solver
        if self.positive(visit.index) and visit.mode.by_rows and not solver.inner_iterations:
            solver = replace(solver, inner_iterations=max(visit.steps, solver_tuning.STEPS_NEWTON))
            visit = visit._replace(plan=replace(visit.plan, solver=solver))
        axes = self.model.axes(visit.blocks, visit.index, visit.memo)
        rhos = {
            at.number: form.rho(_own(visit, at))
            for at in axes
            if isinstance(form := self.forms[at.number], Splitting)
        }

        def round_(state: tuple[Array, Duals, Any]) -> tuple[Array, Duals, Any]:
            block, kept, (dampings, duals) = state
            memo = Memo() if rhos else visit.memo  # nothing may outlive a traced round
            now = visit._replace(blocks=visit.with_block(block), duals=kept, memo=memo)
            own = self, visit.index, rhos, [*duals]
            step = _Step(self.model, self.loss, Curvature.ROWS, 1.0, *own)  # type: ignore[arg-type]
            block, kept, moved, _ = step.update(now, dampings)
            return block, kept, (moved or dampings, tuple(step.duals))

        state = visit.start, visit.duals, memory
        if not rhos:
            return Update(*round_(state))
        alone = len(visit.plan.free) == 1
        rounds = solver_tuning.SPLITTING_ROUNDS_ALONE if alone else solver_tuning.SPLITTING_ROUNDS
        return Update(*repeat(rounds, round_, state))

    def slopes(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Array, Array]:
        rank = blocks[index].shape[2]
        found = [
            [part.spread(x, axis, rank) for x in self.forms[number].slopes(views, axis, own)]
            for number, part, axis, views, own in self.model.axes(blocks, index, memo)
        ]
        return added([each[0] for each in found]), added([each[1] for each in found])


def _own(visit: Visit, at: Axis) -> Visit:
    """Return the visit as a part's form sees it."""
    plan = replace(visit.plan, modes=tuple(visit.plan.modes[m] for m in at.part.modes))
    return visit._replace(index=at.axis, blocks=at.views, plan=plan, memo=at.memo)


@dataclass(frozen=True, eq=False)
class _Step(Newton):
    """One update of one block."""

    joint: Any = None
    index: int = 0
    rhos: dict[int, Array] = field(default_factory=dict)
    duals: list[Array] = field(default_factory=list)
    """Those of the split parts, which the update moves on."""
    exact: list[tuple[Array, Gram]] = field(default_factory=list)
    """The slopes and Grams of the parts whose change they tell."""

    @property
    def _safe(self) -> bool:
        return self.joint._safe(self.index)

    def _local_model(self, visit: Visit) -> tuple[Array, Gram]:
        slopes, grams, rank = [], [], visit.start.shape[2]
        for at in self.joint.model.axes(visit.blocks, visit.index, visit.memo):
            form, own, part = self.joint.forms[at.number], _own(visit, at), at.part
            if isinstance(form, Newton):
                slope, gram = form._local_model(own)
            elif isinstance(form, Splitting):
                rho, dual = self.rhos[at.number], self.duals[at.number]
                pull, self.duals[at.number] = form.pull(at.views, at.axis, dual, rho)
                slope, gram = -pull, form.gram(own, rho)
            else:
                gram, rhs = part.model.quadratic(at.views, at.axis, at.memo)
                slope = gram.times(own.start) - rhs
            # A block that stands on k axes moves the model up to k times as far as on one.
            count = part.modes.count(visit.index)
            heavier = part if count == 1 else replace(part, weight=part.weight * count)
            slopes.append(part.spread(slope, at.axis, rank))
            grams.append(heavier.spread_gram(gram, at.axis, rank))
            if isinstance(form, Splitting) or (isinstance(form, Quadratic) and count == 1):
                self.exact.append((slopes[-1], grams[-1]))
        return added(slopes), added_grams(grams)

    def _trial_changes(self, visit: Visit, step: Array, trials: tuple[float, ...]) -> list[Array]:
        found = []
        for slope, gram in self.exact:
            linear, square = (
                real(conj(step) * x).sum(2, keepdims=True) for x in (slope, gram.times(step))
            )
            found.append([trial * (linear + trial / 2 * square) for trial in trials])
        for at in self.joint.model.axes(visit.blocks, visit.index, visit.memo):
            form, part = self.joint.forms[at.number], at.part
            if part.modes.count(visit.index) > 1:
                if at.axis == part.modes.index(visit.index) and not isinstance(form, Splitting):
                    found.append(_measured_changes(part, visit, step, trials))
            elif isinstance(form, Newton):
                changes = form._trial_changes(_own(visit, at), part.view(step, at.axis), trials)
                found.append([part.lengthened(change, at.axis) for change in changes])
        if any(changes[0].shape[1] == 1 for changes in found):
            found = [list(map(sums, changes)) for changes in found]
        return [added(each) for each in zip(*found, strict=True)]


def _measured_changes(
    part: PartModel, visit: Visit, step: Array, trials: tuple[float, ...]
) -> list[Array]:
    """Return the changes of a symmetric part's loss, in which no row has a share of its own."""
    before, squares = part.misfit(visit.blocks)
    # A rise within rounding is no rise. Each residual is known only to a share of the data.
    coarser = part.squares / (tl.abs(squares) + eps(step) ** 2 * part.squares + (part.squares == 0))
    before = before + 4 * eps(step) * tl.abs(before) * (
        1 + coarser ** (1 if part.model.cancels else 0.5)
    )

    def change(trial: float) -> Array:
        moved = visit.with_block(visit.start + trial * step)
        return part.weight * (part.misfit(moved)[0] - before)

    # Each trial is a pass. After a fall the chord stands in for them, as if the loss were convex.
    whole, rest = change(trials[0]), trials[1:]
    shorter = branch(whole <= 0, lambda: [t * whole for t in rest], lambda: list(map(change, rest)))
    return [whole, *shorter]
