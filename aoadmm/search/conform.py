"""Bringing factors that were found without some constraints under them."""

import functools

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, conj, real, tiny
from aoadmm.backend.control import compiled, repeat
from aoadmm.search import tuning
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.products import product


def norms(stack: Array) -> Array:
    return tl.sqrt(abs2(stack).sum(1, keepdims=True))


@compiled
def projected(plan: Plan, blocks: Blocks) -> tuple[Array, ...]:
    pairs = zip(plan.modes, blocks, strict=True)
    return tuple(block if mode.fixed else mode.project(block) for mode, block in pairs)


@compiled
def lifted(plan: Plan, blocks: Blocks) -> tuple[Array, ...]:
    """Raise the entries a little, for a divergence.

    Where the model is 0 and the data is not, Newton's steps would take hundreds of sweeps to leave.
    """
    pairs = zip(blocks, plan.modes, strict=True)
    return projected(
        plan, [b if m.fixed else b + tuning.LIFT * b.mean(1, keepdims=True) for b, m in pairs]
    )


def nearest_columns(mode: Mode, block: Array) -> tuple[Array, Array]:
    """Project columns at the scale that distorts them least. Also return each one's cosine."""
    unit = block / (norms(block) + tiny(block))
    if not mode.scale_invariant:
        rescale = lambda x: unit * norms(mode.project(x))  # noqa: E731
        block = repeat(tuning.SCALE_ROUNDS, rescale, block)
    found = mode.project(block)
    return found, real(conj(found) * unit).sum(1, keepdims=True) / (norms(found) + tiny(block))


@compiled
def conformed(plan: Plan, blocks: Blocks) -> tuple[Array, ...]:
    """Return feasible factors of nearly the same model, with the signs and scales that suit best.

    Each column takes the sign that its constraint prefers. If that would turn a component over,
    the factor that cares least gives way. A scale-invariant factor makes up for changes of size.
    """
    options = {
        m: [nearest_columns(plan.modes[m], s * blocks[m]) for s in (1, -1)] for m in plan.free
    }
    # Ties are broken by the mode's number, so that just one gives way.
    margins = {m: kept[1] - turned[1] + 1e-5 * (m + 1) for m, (kept, turned) in options.items()}
    least = functools.reduce(lambda a, b: tl.where(a < b, a, b), map(abs, margins.values()))
    over = product(map(tl.sign, margins.values())) < 0
    result = list(blocks)
    for m, (kept, turned) in options.items():
        turns = (margins[m] < 0) != (over & (abs(margins[m]) == least))
        result[m] = tl.where(turns, turned[0], kept[0])
    for m in [m for m in plan.free if plan.modes[m].scale_invariant][:1]:
        before, after = (product(map(norms, each)) for each in (blocks, result))
        result[m] = plan.modes[m].project(result[m] * tl.where(after > 0, before / after, 1))
    return tuple(result)
