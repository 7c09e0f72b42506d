"""Meeting several hard constraints at once, where no single projection does."""

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, eps
from aoadmm.backend.control import repeat, repeat_until
from aoadmm.backend.stacks import branch, numbers
from aoadmm.solver import tuning
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan


def _projected(mode: Mode, block: Array) -> tuple[Array, Array, Array]:
    limit = max(1e-11, 8 * eps(block))

    def look(carry: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        block, violation, going = carry

        def closer() -> tuple[Array, Array, Array]:
            moved = repeat(tuning.PROJECTION_ROUNDS, mode.project, block)
            left = mode.violation(moved)
            return moved, left, (left > limit) & (left <= tuning.PROJECTION_PROGRESS * violation)

        after = branch(going, closer, lambda: carry)
        return after, ~after[2].any()

    violation = mode.violation(block)
    moves = violation > limit
    block, violation, _ = repeat_until(tuning.PROJECTION_LOOKS, look, (block, violation, moves))
    return block, tl.where(violation > max(1e-9, 4 * limit), violation, 0), moves


def make_feasible(plan: Plan, blocks: Blocks) -> tuple[tuple[Array, ...], Array, Array]:
    """Project in turn. Return the blocks, the violation that is left, and whether they moved."""
    result, worst = list(blocks), numbers(0, blocks[0])
    moved = worst > 0
    for index in plan.intersections:
        result[index], violation, moves = _projected(plan.modes[index], blocks[index])
        worst, moved = at_least(worst, violation), moved | moves
    return tuple(result), worst, moved
