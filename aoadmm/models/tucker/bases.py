"""From the subspaces of a plain Tucker model to factors and a core that meet constraints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import full, tiny
from aoadmm.backend.control import compiled, repeat
from aoadmm.backend.stacks import inners
from aoadmm.models.tucker import tuning
from aoadmm.models.tucker.model import Tucker
from aoadmm.search import tuning as search_tuning
from aoadmm.search.conform import nearest_columns
from aoadmm.search.draws import extreme_rows
from aoadmm.solver import tuning as solver_tuning
from aoadmm.solver.admm import Control, Duals, Subproblem
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.products import Memo
from aoadmm.tensors.subspaces import exact_vectors
from aoadmm.tensors.summary import sum_of_squares


def orthogonal_iteration(model: Tucker, modes: Sequence[int], squares: float) -> dict[int, Array]:
    """Give each mode in turn the leading directions of the data, projected on the others'.

    See De Lathauwer, De Moor and Vandewalle (2000), "On the best rank-1 and rank-(R1, R2, ..., RN)
    approximation of higher-order tensors".
    """
    found, before = dict[int, Array](), math.inf
    for _ in range(search_tuning.WARM_SWEEPS):
        for m in modes:
            small: Any = model.tensor.projected({k: x for k, x in found.items() if k != m})
            found[m] = exact_vectors(small.values, small.modes.index(m), model.ranks[m])
        left = squares - sum_of_squares(small.projected({m: found[m]}))
        if before - left <= search_tuning.WARM_TOL * abs(left):
            break
        before = left
    return found


def interpolating(basis: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Return the basis of the same subspace that is the identity at its most extreme rows.

    If the subspace has a non-negative basis, this one is nearly so, and its cone is wide enough for
    the core to be non-negative too.
    """
    chosen = extreme_rows((basis.T * weights).T)
    return basis @ np.linalg.pinv(basis[np.sort(chosen)])


def concentrating(core: np.ndarray, modes: Sequence[int]) -> dict[int, np.ndarray]:
    """Return a rotation for each of ``modes`` that gathers a core's squares in few entries.

    They raise the sum of fourth powers, as in Kiers (1997), "Three-mode orthomax rotation".
    """
    turns = {m: np.eye(core.shape[m]) for m in modes}
    core, before = core / (np.abs(core).max() or 1), 0.0
    for _ in range(search_tuning.CORE_SWEEPS):
        for m in modes:
            moved = np.moveaxis(core, m, 0)
            rows = moved.reshape(len(moved), -1)
            left, _, right = np.linalg.svd(rows @ (rows * np.abs(rows) ** 2).conj().T)
            turns[m] = turns[m] @ (turn := left @ right)
            core = np.moveaxis((turn.conj().T @ rows).reshape(moved.shape), 0, m)
        if (now := (np.abs(core) ** 4).sum()) <= before * (1 + tuning.ROTATION_GAIN):
            break
        before = now
    return turns


@compiled
def conformed_factors(plan: Plan, factors: Blocks, drawn: tuple[int, ...]) -> tuple[Array, ...]:
    """Make factors feasible. Those ``drawn`` take the signs and scales that distort them least."""

    def conformed(mode: Mode, factor: Array) -> Array:
        if plan.modes[-1].non_negative:
            return nearest_columns(mode, factor)[0]
        (kept, cosine), (turned, other) = (nearest_columns(mode, sign * factor) for sign in (1, -1))
        return tl.where(other > cosine + 1e-5, turned, kept)

    return tuple(
        f if mode.fixed or not mode.hard else conformed(mode, f) if m in drawn else mode.project(f)
        for m, (mode, f) in enumerate(zip(plan.modes, factors, strict=False))
    )


@compiled
def best_core(model: Tucker, plan: Plan, factors: Blocks, share: float | None) -> Array:
    """Return about the least-squares core of some factors, under its signs and bounds alone.

    Given the ``share`` of the entries that is observed, their Gram is taken as that of the whole's.
    """
    mode, memo = plan.modes[-1].relaxed(), Memo()
    core = full((len(factors[0]), 1, math.prod(model.ranks)), 0, factors[0])
    at = (*factors, core), len(factors), memo
    gram, rhs = (
        model.quadratic(*at) if share is None else (model.shared_gram(*at, share), model.rhs(*at))
    )
    problem = Subproblem(gram, mode, plan, Control())
    return problem.solve(rhs, core, Duals.cold(core, mode, plan), solver_tuning.STEPS_ALONE)[0]


@compiled
def conformed_core(plan: Plan, blocks: Blocks, drawn: tuple[int, ...]) -> tuple[Array, ...]:
    """Make the core feasible. If that limits its size, a ``drawn`` factor makes up for it."""
    mode, (*factors, core) = plan.modes[-1], blocks
    takers = [m for m in drawn if plan.modes[m].scale_invariant]
    if takers and not mode.scale_invariant:
        size = lambda x: tl.sqrt(inners(x, x)) + tiny(x) ** 0.5  # noqa: E731
        unit = core / size(core)
        scaled = repeat(search_tuning.SCALE_ROUNDS, lambda x: unit * size(mode.project(x)), core)
        factors[takers[0]] = factors[takers[0]] * (size(core) / size(scaled))
        core = scaled
    return *factors, mode.project(core)


def upward_signs(core: np.ndarray, modes: Sequence[int]) -> dict[int, np.ndarray]:
    """Return signs for the slices of ``modes`` that make most of a core's squares positive."""
    signs, leans = {m: np.ones(core.shape[m]) for m in modes}, core.real * np.abs(core.real)
    for m in [*modes, *modes]:
        rest = tuple(axis for axis in range(core.ndim) if axis != m)
        flips = np.where(leans.sum(rest, keepdims=True) < 0, -1, 1)
        signs[m], leans = signs[m] * flips.ravel(), leans * flips
    return signs
