"""The loop: pure `init`, `step` and `stop` over an immutable state of many starts.

Nothing here reads a value or branches on one in Python, except through `branch`, which is exact.
So a device never waits, and a start's course does not depend on the others in its batch.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps as precision
from aoadmm.backend.arrays import isfinite
from aoadmm.backend.columns import at_most
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.stacks import branch, numbers
from aoadmm.solver import tuning
from aoadmm.solver.admm import Control, Duals
from aoadmm.solver.feasibility import make_feasible
from aoadmm.solver.forms.base import Form
from aoadmm.solver.model import Blocks
from aoadmm.solver.momentum import Momentum
from aoadmm.solver.plan import Plan
from aoadmm.solver.stacked import values
from aoadmm.solver.sweep import Iterate, sweep
from aoadmm.tensors.summary import Summary


class End(IntEnum):
    """Why the loop holds a start still. Checkpoints store these numbers."""

    NONE = 0
    SETTLED = 1
    """It has met the stopping rule."""
    IDLE = 2
    """Its sweeps have long stayed above its best objective."""
    HALTED = 3
    """The stopping rule has ended it, with no claim that it is at a minimum."""
    BROKEN = 4
    """A sweep was not finite."""


NEARLY_SETTLED = -1
"""The grace of a start that has just met a rule on a cheaper problem, and needs only confirming."""
# The same as plain floats, since torch.compile cannot convert an enumeration.
SETTLED, IDLE, HALTED, BROKEN = map(float, (End.SETTLED, End.IDLE, End.HALTED, End.BROKEN))
_Onward: TypeAlias = tuple[Iterate, Array, Array, Array, tuple[Array, ...], Array]


class Scored(NamedTuple):
    blocks: tuple[Array, ...]
    duals: tuple[Duals, ...]
    objective: Array
    squares: Array
    violation: Array
    """How far the blocks are from feasible; 0 if within tolerance."""


class State(NamedTuple):
    iterate: Iterate
    best: Scored
    """The best feasible model so far. It stays as it is once the start has an `end`."""
    latest: Array
    """The objective of the last sweep's model."""
    rises: Array
    """Sweeps in a row that raised it."""
    momentum: tuple[Array, ...]
    rho_multiplier: Array
    damping: Array
    point_loss: Array
    """The loss at ``iterate.point`` while it is tracked; NaN until it has been measured."""
    measured_loss: Array
    """What it was when it was last measured."""
    rule_state: tuple[Array, ...]
    """The stopping rule's own state."""
    sweeps: Array
    end: Array


class Rule(Protocol):
    """When to stop. A frozen `tree` dataclass, whose state is a tuple of numbers for each start."""

    def init(self, like: Array, grace: int = 0) -> tuple[Array, ...]:
        """Return the first state, from which the rule waits ``grace`` sweeps longer.

        If that is `NEARLY_SETTLED`, it may stop sooner than usual. ``like`` is then the objective
        that the next sweep should confirm, or infinite if it takes a sweep to learn that.
        """

    def check(self, loop: "Loop", state: State) -> tuple[tuple[Array, ...], Array]:
        """Return the next state, and each start's `End`."""

    def reason(self, end: End, tol: float) -> str:
        """Say in words what it saw."""


@tree
@dataclass(frozen=True, eq=False)
class Loop:
    """The parts of an iteration."""

    form: Form
    plan: Plan
    squares: float
    """The sum of the data's squares."""
    rms: float
    rule: Rule | None
    momentum: Momentum | None
    rough: bool = False
    """Whether it only improves a start, which need not meet several hard constraints at once."""
    tracked: bool = False
    """Whether the loss is followed by its changes, which stay accurate near an exact fit."""
    measuring: bool = False
    """Whether a tracked loss is measured at each sweep instead: on small data, or after drift."""
    damped: bool = False
    """Whether some start has broken down."""

    @classmethod
    def of(
        cls, form: Form, plan: Plan, summary: Summary, rule: Rule | None, rough: bool = False
    ) -> "Loop":
        several = len(plan.free) > 1 or form.squares is None
        ahead = plan.solver.extrapolation and plan.valued and form.descends and several
        momentum, rough = Momentum() if ahead else None, rough and bool(plan.intersections)
        return cls(form, plan, summary.squares, summary.rms, rule, momentum, rough)

    @property
    def jitter(self) -> float:
        """How far rounding moves a tracked loss, as a share of the data's squares."""
        # Factors jitter by a few roundings of their own; coarser products add about one.
        return max(30 * precision(self.form.model.like) ** 2, self.plan.eps**2)

    def noise(self, objective: Array) -> Array:
        """Return how much rounding alone can move an objective of this size."""
        if self.form.squares is None:
            return 2 * self.plan.eps * abs(objective)
        if self.tracked:
            return self.jitter * self.form.squares + self.plan.eps * abs(objective)
        return 2 * self.plan.eps * self.form.squares


def regularised(loss: Array, plan: Plan, blocks: Blocks, modes: tuple[int, ...]) -> Array:
    """Add the regularisers of some blocks to a loss."""
    return sum((values(t, blocks[m]) for m in modes for t in plan.modes[m].regularisers), loss)


@compiled
def init(loop: Loop, blocks: Blocks, duals: tuple[Duals, ...] | None = None) -> State:
    """Return the state before the first sweep. Its best model is ``blocks``, not yet measured."""
    like, iterate = blocks[0], Iterate.at(blocks, loop.form, loop.plan)
    if duals is not None:
        iterate = iterate._replace(duals=duals)
    zero, unknown = numbers(0, like), numbers(math.inf, like)
    return State(
        iterate=iterate,
        best=Scored(iterate.blocks, iterate.duals, unknown, unknown, zero),
        latest=unknown,
        rises=zero + 2,  # so that the first sweep has no momentum
        momentum=loop.momentum.init(like) if loop.momentum else (),
        rho_multiplier=zero + 1,
        damping=zero,
        point_loss=numbers(math.nan, like),
        measured_loss=zero,
        rule_state=loop.rule.init(like) if loop.rule else (),
        sweeps=zero,
        end=zero,
    )


@compiled
def measured(loop: Loop, model: Scored) -> Scored:
    """Return a model with its numbers taken by a pass over the data."""
    loss, squares = loop.form.measure(model.blocks)
    objective = regularised(loss, loop.plan, model.blocks, loop.plan.free)
    return model._replace(objective=objective, squares=squares)


def _control(loop: Loop, state: State) -> Control:
    plan, best, momentum, proximal = loop.plan, state.best, None, None
    if loop.momentum:
        momentum = state.momentum[0] * (state.rises < 2)
    if plan.solver.proximal and (order := len(plan.modes)) > 2:
        error = tl.sqrt(abs(best.squares) / loop.squares)
        proximal = (1e-7 + 0.01 * tl.where(error < 1, error, 1)) * loop.rms ** (2 - 2 / order)
        if loop.form.squares is None:  # into the loss's units
            unit = abs(2 * best.objective / best.squares)
            proximal = proximal * tl.where(isfinite(unit), unit, 1)
    rho_multiplier = None if plan.convex and loop.form.descends else state.rho_multiplier
    return Control(momentum, rho_multiplier, proximal, state.damping if loop.damped else None)


def _raised_rho(loop: Loop, state: State) -> Array:
    """Return the rho_multiplier after a rise, which momentum alone may have caused."""
    slightly = state.rho_multiplier
    if not loop.form.descends and len(loop.plan.free) > 1:
        slightly = at_most(state.rho_multiplier * 1.1, 1e3)
    if loop.plan.convex:
        return slightly
    much = at_most(state.rho_multiplier * 1.5, 1e6)
    if loop.momentum is None:
        return much
    return tl.where((state.rises > 0) | (state.momentum[0] < 0.05), much, slightly)


def _better(loop: Loop, model: Scored, best: Scored, sound: Array) -> Scored:
    """Return ``model`` where, once it is feasible, it beats ``best``."""
    guarded = loop.plan.valued
    lower = model.objective <= best.objective if guarded else sound
    if loop.rough or not loop.plan.intersections:
        return branch(sound & lower, lambda: model, lambda: best)

    def feasible() -> Scored:
        blocks, violation, moved = make_feasible(loop.plan, model.blocks)
        near = model._replace(blocks=blocks, violation=violation)
        found = branch(moved, lambda: measured(loop, near), lambda: near)
        lower = found.objective <= best.objective if guarded else sound
        no_worse = (violation <= 2 * best.violation) | ~isfinite(best.objective)
        wins = isfinite(found.objective) & no_worse & (lower | (2 * violation < best.violation))
        return branch(wins, lambda: found, lambda: best)

    return branch(sound & (lower | (best.violation > 0)), feasible, lambda: best)


def _without_duals(model: Scored) -> Scored:
    return model._replace(duals=tuple(own.forgotten() for own in model.duals))


def step(loop: Loop, state: State) -> State:
    """Take one sweep, keep its model if that is the best, and decide how the next one starts."""
    form, plan, rule = loop.form, loop.plan, loop.momentum
    iterate, blocks, loss, second = sweep(
        form, plan, state.iterate, _control(loop, state), loop.tracked and not loop.measuring
    )
    point_loss, squares = state.point_loss, second
    if loop.measuring:
        loss, squares = form.measure(blocks)
    elif form.squares is not None:
        loss = loss + (point_loss if loop.tracked else form.squares / 2)
        point_loss, squares = point_loss + second if loop.tracked else point_loss, 2 * loss
    objective = regularised(loss, plan, blocks, plan.free)
    running = state.end == 0
    sound = running & (abs(objective) < math.inf)
    model = Scored(blocks, iterate.duals, objective, squares, state.best.violation)

    best = _better(loop, model, state.best, sound)

    def descended() -> _Onward:
        momentum = rule.after_descent(state.momentum) if rule else ()
        return iterate, objective, point_loss, state.rises * 0, momentum, state.rho_multiplier

    def rose() -> _Onward:
        rises, rho_multiplier = state.rises + 1, _raised_rho(loop, state)
        if rule is None:
            return iterate, objective, point_loss, rises, (), rho_multiplier
        if plan.convex:
            # Momentum can carry a column to nearly 0, from where the others' duals are far off.
            blown = (objective > tuning.BLOWN * abs(state.latest) + noise) & (state.rises < 2)
            back = branch(blown, lambda: best, lambda: model)
        elif form.squares is None:
            # Where the curvature changes much, old duals can throw the model far from any minimum.
            blown = loss > tuning.BLOWN * abs(best.objective) + noise
            back = branch(blown, lambda: _without_duals(best), lambda: model)
        else:
            back = model
        again = Iterate(back.blocks, back.blocks, back.duals, iterate.memory)
        known = back.squares / 2 if loop.tracked else point_loss
        return again, back.objective, known, rises, rule.after_rise(state.momentum), rho_multiplier

    noise = loop.noise(state.latest)
    onward = (
        branch(objective <= state.latest + noise, descended, rose) if plan.valued else descended()
    )
    return State(
        iterate=onward[0],
        best=best,
        latest=onward[1],
        point_loss=onward[2],
        rises=onward[3],
        momentum=onward[4],
        rho_multiplier=onward[5],
        damping=state.damping * tuning.DAMPING_DECAY if loop.damped else state.damping,
        measured_loss=state.measured_loss,
        rule_state=state.rule_state,
        sweeps=state.sweeps + running,
        end=branch(sound, lambda: state.end, lambda: tl.where(running, BROKEN, state.end)),
    )


def stop(loop: Loop, state: State) -> State:
    """Give an `End` to each running start that meets the stopping rule."""
    if loop.rule is None:
        return state
    memory, end = loop.rule.check(loop, state)
    return state._replace(
        rule_state=memory, end=branch(state.end == 0, lambda: end, lambda: state.end)
    )


@compiled
def advance(loop: Loop, state: State) -> State:
    return stop(loop, step(loop, state))
