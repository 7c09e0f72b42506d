"""Single precision for the sweeps of a double-precision fit whose numbers are never reported."""

import dataclasses
import math
from typing import TypeVar

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import astype, dtype_name
from aoadmm.backend.control import compiled
from aoadmm.backend.linalg import matmul_eps
from aoadmm.backend.stacks import map_nests, numbers
from aoadmm.solver import tuning
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.loop import Loop, State
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan

T = TypeVar("T")
SINGLE_EPS = 2.0**-23


@compiled
def cast(nest: T, dtype: str) -> T:
    return map_nests(lambda x: astype(x, dtype), nest)


@compiled
def in_single(state: State, squares: Array) -> State:
    """Round a state, whose loss is then tracked from the ``squares`` at its point."""
    unknown = numbers(math.inf, state.end)
    best = state.best._replace(objective=tl.where(state.end > 0, state.best.objective, unknown))
    return cast(state._replace(best=best, latest=unknown, point_loss=squares / 2), "float32")


def fixed_kept(plan: Plan, old: Blocks, new: Blocks) -> tuple[Array, ...]:
    """Return the ``new`` blocks, but the fixed ones as they were before rounding."""
    return tuple(a if mode.fixed else b for mode, a, b in zip(plan.modes, old, new, strict=True))


def single_pays(loop: Loop, cost: float) -> bool:
    """Say whether least-squares sweeps of this cost can be taken in single precision, and gain."""
    plan, like = loop.plan, loop.form.model.like
    # A user's prox, or a table of bounds, may hold doubles of its own.
    terms = all(s._kind is not None and s.uniform for mode in plan.modes for s in mode.splits)
    return (
        cost > tuning.SINGLE_FROM * tuning.UPDATE_COST * len(plan.free)
        and dtype_name(like) == "float64"
        and terms
        and 1 / tuning.SINGLE_RANGE < loop.rms < tuning.SINGLE_RANGE
        and matmul_eps(astype(like[(slice(1),) * like.ndim], "float32")) <= SINGLE_EPS
    )


def single(loop: Loop) -> Loop:
    """Return a least-squares loop on a single-precision copy of its core."""
    model = dataclasses.replace(loop.form.model, tensor=loop.form.model.tensor.cast("float32"))
    form = Quadratic(model, loop.form.loss, loop.form.squares)
    plan = dataclasses.replace(loop.plan, eps=SINGLE_EPS)
    return dataclasses.replace(loop, form=form, plan=plan, tracked=True)
