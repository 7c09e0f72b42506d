"""One sweep over the free blocks: a pure function from iterate to iterate.

Extrapolation follows Ang, Cohen, Gillis and Hien (2021), "Accelerating block coordinate descent for
nonnegative tensor factorization": each update sees the extrapolated other blocks. The sweep's
model has those, and the last block's plain update. It is feasible, and under least squares its
loss comes without another pass over the data.
"""

from typing import Any, NamedTuple

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least
from aoadmm.backend.stacks import inners
from aoadmm.solver import tuning
from aoadmm.solver.admm import Control, Duals
from aoadmm.solver.forms.base import Form, Visit
from aoadmm.solver.grams import Gram
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.products import Memo


class Iterate(NamedTuple):
    blocks: tuple[Array, ...]
    """The plain updates."""
    point: tuple[Array, ...]
    """The extrapolated blocks, from which the next sweep starts."""
    duals: tuple[Duals, ...]
    memory: Any
    """The form's own state."""

    @classmethod
    def at(cls, blocks: Blocks, form: Form, plan: Plan) -> "Iterate":
        duals = tuple(Duals.cold(b, mode, plan) for b, mode in zip(blocks, plan.modes, strict=True))
        return cls(tuple(blocks), tuple(blocks), duals, form.memory(blocks))


def _extrapolated(new: Array, old: Array, momentum: Array, mode: Mode, positive: bool) -> Array:
    ahead = (new - old) * momentum
    ahead += new
    if positive:
        ahead = at_least(ahead, tuning.KEPT_SHARE * new)
    if mode.keeps_zeros:
        ahead = tl.where(new == 0, new, ahead)
    return mode.project(ahead)


def _change(gram: Gram, rhs: Array, old: Array, new: Array) -> Array:
    """Return the change in the loss. Its rounding error shrinks with the step."""
    return inners(new - old, gram.times((new + old) / 2) - rhs)


def sweep(
    form: Form, plan: Plan, iterate: Iterate, control: Control, tracked: bool
) -> tuple[Iterate, tuple[Array, ...], Array, Array]:
    """Return the next iterate, its model's blocks, and two numbers for each start.

    If ``form.squares`` is None, they are the model's loss and squared residual. If ``tracked``,
    they are the changes in the loss from the old point to the model and to the new point.
    Otherwise both are the loss less half the data's squares.
    """
    blocks, point, duals = list(iterate.blocks), list(iterate.point), list(iterate.duals)
    memory, memo = iterate.memory, Memo()
    to_point = to_model = 0.0
    for index in plan.free:
        if not plan.solver.dimension_tree:
            memo.pop(("data", True), None), memo.pop(("data", False), None)
        visit = Visit(index, tuple(point), duals[index], plan, control, memo)
        new, duals[index], memory, quadratic = form.update(visit, memory)
        point[index] = new
        if control.momentum is not None and plan.modes[index].extrapolates:
            how = control.momentum, plan.modes[index], form.positive(index)
            point[index] = _extrapolated(new, blocks[index], *how)
        blocks[index] = new
        if tracked and quadratic:
            if index == plan.free[-1]:
                to_model = to_point + _change(*quadratic, visit.start, new)
            to_point = to_point + _change(*quadratic, visit.start, point[index])
    model = visit.with_block(new)
    if form.squares is None or quadratic is None:
        to_model, to_point = form.measure(model)
    elif not tracked:
        gram, rhs = quadratic
        to_model = to_point = inners(new, gram.times(new) / 2 - rhs)
    return Iterate(tuple(blocks), tuple(point), tuple(duals), memory), model, to_model, to_point
