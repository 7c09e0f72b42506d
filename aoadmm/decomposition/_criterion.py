"""tensorly's rule for stopping."""

import math
from dataclasses import dataclass

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import numbers
from aoadmm.solver.loop import HALTED, NEARLY_SETTLED, SETTLED, End, Loop, State


@tree
@dataclass(frozen=True)
class Criterion:
    """Stop once the relative error falls by less than ``tol`` in a sweep."""

    tol: float
    absolute: bool
    sweeps: tuple[float, float] = (2.0, 30.0)
    """How many in a row must do so: momentum makes single sweeps gain nothing. The second holds
    while the sweeps' own models are above the best, whose error then stands still."""
    hasty: bool = False
    """Whether small primal residuals, which the form keeps as its memory, stop it too."""

    def init(self, like: Array, grace: int = 0) -> tuple[Array, ...]:
        """Return the last squared residual, and the sweeps in a row that have met the rule."""
        return 2 * like if grace == NEARLY_SETTLED else numbers(math.inf, like), numbers(
            -grace, like
        )

    def check(self, loop: Loop, state: State) -> tuple[tuple[Array, ...], Array]:
        (before, flat), best = state.rule_state, state.best
        total = loop.squares + (loop.squares == 0)
        before, error = (tl.sqrt(at_least(x, 0) / total) for x in (before, best.squares))
        met = (abs(before - error) if self.absolute else before - error) < self.tol
        flat = (flat + 1) * (met | (flat < 0))
        slack = self.tol * error * loop.squares + loop.noise(best.objective)
        near = (state.latest - best.objective <= slack) | (error < self.tol)
        end = state.end
        if self.hasty:
            small = (state.iterate.memory < self.tol) & (state.sweeps > 1)
            end = tl.where(small, HALTED, end)
        settled = (near & (flat >= self.sweeps[0])) | (flat >= self.sweeps[1])
        return (best.squares, flat), tl.where(settled, SETTLED, end)

    def reason(self, end: End, tol: float) -> str:
        if end == End.HALTED:
            return (
                "stopped as tensorly does, on primal residuals below tol_outer; tol_outer=0 goes on"
            )
        return f"the error changed by less than tol={self.tol:g} a sweep"
