"""What a least-squares sweep costs, in the GEMM operations that take as long."""

import math
from collections.abc import Sequence

from aoadmm.search import tuning as search_tuning
from aoadmm.solver import tuning
from aoadmm.solver.plan import Plan


def sweep_cost(entries: float, shape: Sequence[int], plan: Plan) -> float:
    rank = plan.rank
    blocks = sum(shape[m] * rank * (tuning.FACTOR_COST + 16 * rank) for m in plan.free)
    return 4 * entries * rank + blocks + tuning.UPDATE_COST * len(plan.free)


def core_width(rank: int) -> int:
    """Return how many of a mode's leading directions a core keeps."""
    fewest, most = search_tuning.CORE_SPARE
    return rank + min(max(rank // 2 + 2, fewest), most)


def core_cost(sizes: Sequence[int], shape: Sequence[int], plan: Plan) -> float:
    """Return that on a core, whose factors keep their length and move to its bases and back."""
    pairs = zip(sizes, shape, strict=True)
    moving = sum(4 * kept * length * plan.rank for kept, length in pairs if kept < length)
    return sweep_cost(math.prod(sizes), shape, plan) + moving


def core_shape(shape: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """Return the shape of a core. A mode that would barely shrink stays whole."""
    widths = zip(map(core_width, ranks), shape, strict=True)
    return [width if 4 * width < 3 * length else length for width, length in widths]
