"""The solver's own stopping rules."""

import math
from dataclasses import dataclass

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import branch, numbers
from aoadmm.solver.loop import HALTED, IDLE, NEARLY_SETTLED, SETTLED, End, Loop, Rule, State


@tree
@dataclass(frozen=True)
class Plateau:
    """Stop once the best objective has fallen by less than ``tol`` a sweep, over a window.

    The fields are floats, so that rules which differ only in them share a compiled program.
    """

    tol: float
    window: float
    calm: float
    """How many times that fall the sweeps' own models may be above the best, in the window."""
    wander: float
    """After this many sweeps with no such fall, stop wherever they are."""

    @classmethod
    def of_best(cls, tol: float, window: int) -> "Plateau":
        """Return the rule that looks at the best objective alone."""
        return cls(float(tol), float(window), 1.0, float(window))

    def init(self, like: Array, grace: int = 0) -> tuple[Array, ...]:
        """Return the objective at the last fall, the sweeps since, and the calm ones in a row."""
        if grace == NEARLY_SETTLED:
            credit = numbers(self.window - 1, like)
            return like * (1 + credit * self.tol), credit, credit
        waited = numbers(-grace, like)
        return numbers(math.inf, like), waited, waited

    def check(self, loop: Loop, state: State) -> tuple[tuple[Array, ...], Array]:
        (mark, idle, calm), best = state.rule_state, state.best.objective
        size, noise = abs(best), loop.noise(best)
        allowed, exact = self.window * (self.tol * size + noise), size < noise

        def fell() -> tuple[tuple[Array, ...], Array]:
            # Credited sweeps count as having used their share of the allowed fall.
            fresh = idle * ((idle < 0) | (mark == math.inf))
            used = allowed * (fresh * (fresh > 0) / self.window)
            return (best + used, fresh, fresh), state.end

        def flat() -> tuple[tuple[Array, ...], Array]:
            near = (state.latest - best <= self.calm * allowed) | (calm < 0)
            near = near & ((state.rises == 0) | (state.sweeps > 2))
            longer, calmer = idle + 1, (calm + 1) * near
            end = tl.where(longer >= self.wander, IDLE, state.end)
            return (mark, longer, calmer), tl.where((calmer >= self.window) | exact, SETTLED, end)

        # A first mark comes from a cheaper problem, whose objective may also have been too low.
        agrees = (best + allowed >= mark) & ((best <= mark + allowed) | (state.sweeps > 1))
        return branch(agrees | exact, flat, fell)

    def reason(self, end: End, tol: float) -> str:
        if end == End.IDLE:
            return f"the objective has not fallen for {self.wander:g} sweeps"
        return f"the objective fell by less than tol={tol:g} a sweep"


@tree
@dataclass(frozen=True)
class Above:
    """Another rule, which also halts once the squared residual is below ``floor``."""

    rule: Rule
    floor: float

    def init(self, like: Array, grace: int = 0) -> tuple[Array, ...]:
        return self.rule.init(like, grace)

    def check(self, loop: Loop, state: State) -> tuple[tuple[Array, ...], Array]:
        watch, end = self.rule.check(loop, state)
        return watch, tl.where(state.best.squares < self.floor, HALTED, end)

    def reason(self, end: End, tol: float) -> str:
        return self.rule.reason(end, tol)
