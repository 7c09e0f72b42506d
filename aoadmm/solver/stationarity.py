"""How far a model is from a stationary point."""

import dataclasses
from collections.abc import Callable

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import inners, numbers
from aoadmm.solver import rho as rules
from aoadmm.solver.admm import Control, Duals, Subproblem
from aoadmm.solver.forms.base import Form
from aoadmm.solver.grams import Diagonal, Shared
from aoadmm.solver.loop import Scored
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.stacked import prox_at
from aoadmm.tensors.products import Memo


def proximal_map(
    block: Array, curvature: Array, duals: Duals, mode: Mode, plan: Plan, steps: int
) -> tuple[Callable[[Array], Array], Array]:
    """Return the prox of all a block's splits, near ``block``, and the metric that it uses."""
    if not mode.splits:
        return (lambda target: target), curvature
    if len(mode.splits) == 1 and duals.states[0] is None:
        split = (mode.weighted or mode.splits)[0]
        # Off a convex set, whether a point is fixed depends on the step, so that must be safe.
        metric = rules.finest(curvature, split) if split.convex else rules.largest(curvature, split)
        if not plan.valued and not plan.solver.column_penalty:  # the prox may ignore its step
            metric = rules.papers(curvature, curvature, split)
        return prox_at(split, 1 / metric, block), metric
    # The prox of a sum is itself a problem for ADMM, which a fit's duals have nearly solved.
    mode = dataclasses.replace(mode, ridge=0.0)
    problem = Subproblem(Diagonal(curvature), mode, plan, Control(), duals.boosts)
    return (lambda target: problem.solve(curvature * target, block, duals, steps)[0]), curvature


@compiled
def stationarity(form: Form, plan: Plan, model: Scored, first: bool = False) -> tuple[Array, Array]:
    """Return the size of a proximal-gradient step, relative to the block, in the worst block.

    Each entry's step is the inverse of its curvature, by which sizes are weighed too. So the
    measure is the same however the data is scaled, and however the factors share a scale.
    Also return the most that the step of one block promises to gain. The ``first`` free block
    may stand for all.
    """
    worst = gain = numbers(0, model.objective)
    memo = Memo()
    for index in plan.free[:1] if first else plan.free:
        block, mode = model.blocks[index], plan.modes[index]
        slope, curvature = form.slopes(model.blocks, index, memo)
        if (matrix := mode.volume_gram(block)) is not None:
            slope, curvature = slope + block @ matrix, curvature + Shared(matrix).diagonal()
        curvature = rules.curvatures(curvature + mode.ridge, plan.eps)
        slope = slope + mode.ridge * block
        steps = 5 * rules.steps(mode, plan)
        prox, metric = proximal_map(block, curvature, model.duals[index], mode, plan, steps)
        end = prox(block - slope / metric)
        step = inners(end - block, (end - block) * metric)
        size = inners(block, block * metric) + step
        share = tl.sqrt(step / (size + (size == 0)))
        worst, gain = tl.where(share <= worst, worst, share), at_least(gain, step / 2)
    return worst, gain
