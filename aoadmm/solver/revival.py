"""Giving a component that has died a new direction."""

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, real_dtype_name, to_numpy
from aoadmm.backend.columns import column_norms
from aoadmm.backend.control import compiled
from aoadmm.solver.descent import Descent
from aoadmm.solver.plan import Plan
from aoadmm.solver.start import random_factor
from aoadmm.tensors.products import Factors

# A component is dead below this share of the largest one's size.
DEAD = 1e-7


@compiled
def _norms(factors: Factors) -> Array:
    return tl.stack([column_norms(factor) for factor in factors])


@compiled
def _replaced(plan: Plan, factors: Factors, fresh: Factors, dead: Array) -> tuple[Array, ...]:
    return tuple(
        mode.project(tl.where(dead > 0, new, old)) if new is not None else old
        for mode, old, new in zip(plan.modes, factors, fresh, strict=True)
    )


def revive(descent: Descent, seed: int) -> bool:
    """Restart the dead components, and say whether there were any.

    One factor's column is set to 0 and the others are drawn afresh. That factor's next update
    then fits the residual along the new direction. The best model so far is kept meanwhile.
    """
    plan, progress = descent.plan, descent.progress
    if len(plan.free) < 2 or not plan.solver.revival:
        return False
    factors = progress.state.factors
    norms = to_numpy(_norms(factors)).astype(float)
    sizes = norms.prod(0)
    dead = (sizes <= DEAD * sizes.max()) & (np.delete(norms, plan.free, 0) > 0).all(0)
    if not dead.any():
        return False
    elastic = [m for m in plan.free if plan.modes[m].elastic]
    elastic.sort(key=lambda m: bool(plan.modes[m].hard))  # a signed factor can follow any residual
    carrier = elastic[0] if elastic else min(plan.free, key=lambda m: norms[m, dead].min())
    rng = np.random.default_rng([seed, progress.sweeps, descent.rough])
    even = (descent.summary.squares**0.5 or 1.0) ** (1 / len(factors))
    fresh: list[Array] = [None] * len(factors)
    for m in plan.free:
        # Spiky columns are unlike the living ones, which share much of the data's mean.
        columns = random_factor(rng, factors[m].shape, descent.form.tensor, plan) ** 3
        size = even if dead.all() else np.median(norms[m, ~dead])
        scale = 0.0 if m == carrier else size / np.linalg.norm(columns, axis=0)
        fresh[m] = asarray(columns * scale, factors[m])
    flags = asarray(dead, factors[0], real_dtype_name(factors[0]))
    descent.move_to(_replaced(plan, factors, tuple(fresh), flags), cold=descent.form.descends)
    progress.latest = np.inf
    return True
