"""Choosing the ADMM penalty and the number of steps."""

import math

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import without_zeros
from aoadmm.prox._base import Constraint, Separable
from aoadmm.solver.plan import Mode, Plan

# The penalty as a share of the Gram's diagonal. Less takes longer steps along the directions in
# which components are alike; more settles sooner which entries are at their bounds.
SHARE = 0.2
# The same for a threshold or a norm bound, which leave fewer entries free than plain bounds do.
TIGHT_SHARE = 0.5
# For a matrix of this rank or more, under plain bounds, the steps cost as much as the data does.
# So it takes fewer, with a penalty that settles sooner.
MATRIX_RANK, MATRIX_STEPS, MATRIX_SHARE = 32, 3, 0.5
# A non-convex prox makes ADMM cycle unless the penalty is about as large as the curvature.
NON_CONVEX_SHARE = 1.0
# Balancing leaves a penalty alone while the squared residuals are within exp(this) of each other.
DEAD_ZONE = math.log(10)
# Inner steps: with one split, with several, and for each split when only one factor is free.
STEPS, SPLIT_STEPS, ALONE_STEPS = 5, 10, 25


def _plain_matrix(plan: Plan) -> bool:
    modes = plan.modes
    large = len(modes) == 2 and plan.rank >= MATRIX_RANK
    return large and not any(m.fixed or m.penalties or m.shaped for m in modes)


def sizes(diagonal: Array, eps: float) -> Array:
    """Return the Gram's diagonal, with a stand-in wherever nothing depends on an entry."""
    if diagonal.ndim == 1:
        return without_zeros(diagonal, eps**2)
    typical = diagonal.mean(1)[:, None]
    least = tl.where(typical > 0, typical, typical.max() + (typical.max() == 0)).min()
    return diagonal + tl.where(typical > 0, typical * eps**0.5, least)


def least_damping(plan: Plan) -> float:
    """Return the share of the diagonal that keeps a singular Gram positive definite."""
    return max(1e-10, 4 * plan.eps * plan.rank**0.5)


def papers_penalty(diagonal: Array, size: Array, split: Constraint, caution: float) -> Array:
    """Return ``trace(G) / rank``, or its stand-in where that is 0."""
    by_row = size.ndim == 2 and split.separable in (Separable.ENTRIES, Separable.ROWS)
    mean, stand_in = (x.mean(1)[:, None] if by_row else x.mean() for x in (diagonal, size))
    return tl.where(mean > 0, mean, stand_in) * (1.0 if split.convex else caution)


def penalty(size: Array, split: Constraint, plan: Plan, caution: float) -> Array:
    """Return the finest penalty under which the split's prox is still exact."""
    separable = split.separable
    plain = separable is Separable.ENTRIES and not getattr(split, "_sparsifying", False)
    share = (MATRIX_SHARE if _plain_matrix(plan) else SHARE) if plain else TIGHT_SHARE
    if not split.convex:
        share = NON_CONVEX_SHARE * caution
    if separable is Separable.ENTRIES or (separable is Separable.COLUMNS and size.ndim == 1):
        return share * size
    # ADMM's rate is best at the geometric mean of the extreme curvatures.
    geometric = split.convex or size.ndim == 2
    level = tl.log(size) if geometric else size
    if separable is Separable.COLUMNS:
        level = level.mean(0)
    elif separable is Separable.ROWS and size.ndim == 2:
        level = level.mean(1)[:, None]
    else:
        level = level.mean()
    return share * (tl.exp(level) if geometric else level)


def balances(mode: Mode, plan: Plan) -> bool:
    """Say whether a mode's penalties adapt to its residuals, which costs a few array passes."""
    tuned = plan.solver.column_penalty and not plan.solver.inner_tol and plan.valued
    return tuned and mode.convex and (len(mode.splits) > 1 or len(plan.free) == 1)


def boost_range(plan: Plan) -> tuple[float, float]:
    return (max(1e-4, 10 * least_damping(plan)) if len(plan.free) == 1 else 0.1), 1e5


def steps(mode: Mode, plan: Plan) -> int:
    if plan.solver.inner_iterations:
        return plan.solver.inner_iterations
    if len(plan.free) == 1:
        return ALONE_STEPS * max(1, len(mode.splits))
    if len(mode.splits) > 1:
        return SPLIT_STEPS
    return MATRIX_STEPS if _plain_matrix(plan) else STEPS
