"""Meeting several hard constraints at once, where no single projection does."""

import functools

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps
from aoadmm.backend.control import compiled, repeat
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.products import Factors

# Rounds of projections between two looks at the violation, and the most looks.
ROUNDS, LOOKS = 10, 40
# Give up on a factor once a look has not cut its violation to this share.
PROGRESS = 0.97


def tolerance(factor: Array) -> float:
    """Return the violation that counts as none, relative to the factor's largest entry."""
    return max(1e-11, 8 * eps(factor))


@compiled
def _projected(mode: Mode, factor: Array, rounds: int) -> tuple[Array, Array]:
    factor = repeat(rounds, functools.partial(Mode.project, mode), factor)
    return factor, mode.violation(factor)


def make_feasible(plan: Plan, factors: Factors) -> tuple[tuple[Array, ...], float, bool]:
    """Project in turn. Return the factors, the violation that is left, and whether they moved."""
    result, worst, moved = list(factors), 0.0, False
    for index in plan.tangled:
        mode, factor = plan.modes[index], factors[index]
        violation, limit = float(_projected(mode, factor, 0)[1]), tolerance(factor)
        for _ in range(LOOKS):
            if not violation > limit:
                break
            factor, left = _projected(mode, factor, ROUNDS)
            before, violation, moved = violation, float(left), True
            if violation > PROGRESS * before:
                break
        result[index] = factor
        worst = max(worst, violation if violation > max(1e-9, 4 * limit) else 0.0)
    return tuple(result), worst, moved
