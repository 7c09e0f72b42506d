"""How a fitted model moves with its data, by implicit differentiation.

A solution is a fixed point of a proximal-gradient step. Let ``H`` be the Hessian of the smooth
terms and ``J`` the Jacobian of the prox, both in the step's metric, and ``B`` the derivative of the
smooth terms' gradient in the data. A gradient ``g`` in the blocks then gives ``−Bᵀ J u`` in the
data, where

    (J − J² + J H J) u = J g

That matrix is symmetric, and only products with it are needed. See Blondel and others (2022),
"Efficient and modular implicit differentiation".
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps, tiny
from aoadmm.backend.control import compiled, repeat_until
from aoadmm.backend.implicit import pullback
from aoadmm.losses import Loss
from aoadmm.solver import rho as rules
from aoadmm.solver.admm import Duals
from aoadmm.solver.linear import Linear, derivatives
from aoadmm.solver.model import Blocks
from aoadmm.solver.options import TUNED
from aoadmm.solver.plan import Plan
from aoadmm.solver.stationarity import proximal_map
from aoadmm.tensors.products import Memo

TOL, MOST_STEPS = 1e-4, 1000  # of the linear system
# Directions in which the objective is flatter than this, such as a component's share of its scale
# among the factors, count as not moving.
FLAT = 1e-6
ADMM_STEPS = 50  # for a prox that has no closed form


def _solve(times: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a symmetric system by conjugate residuals, whose norm never rises."""
    size, flat = abs(rhs).max() + tiny(rhs), max(FLAT, 100 * eps(rhs))
    rhs = rhs / size
    enough = TOL**2 * (rhs * rhs).sum()

    def step(state: Any) -> tuple[Any, Array]:
        x, residual, way, image, before = state
        bent = times(residual) + flat * residual
        now = (residual * bent).sum()
        # Without curvature this is no minimum, or what is left lies along a flat direction.
        going = (now > 0) & ((residual * residual).sum() > enough)
        way, image = residual + now / before * way, bent + now / before * image
        length = tl.where(going, now / ((image * image).sum() + tiny(rhs)), 0)
        return (x + length * way, residual - length * image, way, image, now), ~going

    return size * repeat_until(MOST_STEPS, step, (0 * rhs, rhs, 0 * rhs, 0 * rhs, 1 + enough))[0]


@compiled
def data_gradient(model: Linear, loss: Loss, plan: Plan, blocks: Blocks, slopes: Blocks) -> Array:
    """Return the gradient in dense data of a function whose ``slopes`` in a solution are given."""
    tensor: Any = model.tensor
    values, plan = tensor.in_mode_order(tensor.values), replace(plan, solver=TUNED)
    weights = 1 if tensor.weights is None else tensor.in_mode_order(tensor.weights)
    free = sorted(plan.free)
    ends = list(itertools.accumulate(math.prod(blocks[m].shape) for m in free))

    def joined(own: Sequence[Array]) -> Array:
        return tl.concatenate([block.reshape(-1) for block in own])

    def parted(vector: Array) -> dict[int, Array]:
        pairs = zip(free, itertools.pairwise([0, *ends]), strict=True)
        return {m: vector[a:b].reshape(blocks[m].shape) for m, (a, b) in pairs}

    def built(vector: Array) -> Array:
        own = parted(vector)
        return model.expanded([own.get(m, block) for m, block in enumerate(blocks)])

    def gradient(vector: Array, data: Array) -> Array:
        fitted, back = pullback(built, vector)
        fitted = fitted if tensor.weights is None else tl.where(weights > 0, fitted, 1)
        pulls = []
        for m, block in parted(vector).items():
            volume = plan.modes[m].volume_gram(block)
            pulls.append(plan.modes[m].ridge * block + (0 if volume is None else block @ volume))
        return back(weights * derivatives(loss, data, fitted)[0])[0] + joined(pulls)

    proxes, metrics = {}, []
    for m in free:
        mode, curvature = plan.modes[m], model.gradient(blocks, m, loss, Memo())[1]
        curvature = rules.curvatures(curvature + mode.ridge, plan.eps)
        duals = Duals.cold(blocks[m], mode, plan)._replace(
            boosts=(), states=(None,) * len(mode.splits)
        )
        proxes[m], metric = proximal_map(blocks[m], curvature, duals, mode, plan, ADMM_STEPS)
        metrics.append(metric + 0 * blocks[m])
    root, point = joined(metrics) ** 0.5, joined([blocks[m] for m in free])
    slope, bend = pullback(gradient, point, values)
    target = point - slope / root / root
    _, through = pullback(lambda y: joined([proxes[m](x) for m, x in parted(y).items()]), target)

    def jacobian(u: Array) -> Array:
        return through(u * root)[0] / root

    def times(u: Array) -> Array:
        v = jacobian(u)
        return v + jacobian(bend(v / root)[0] / root - v)

    slopes = pullback(lambda *moves: model.gauged(plan, blocks, moves), *blocks)[1](tuple(slopes))
    u = _solve(times, jacobian(joined([slopes[m] for m in free]) / root))
    return -bend(jacobian(u) / root)[1]
