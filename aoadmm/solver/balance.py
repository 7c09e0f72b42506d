"""Moving a component's scale between its factors, to where its penalties are least.

The model stays the same. Alternating updates make this move only in tiny steps.
"""

import dataclasses
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, real, real_dtype_name
from aoadmm.backend.columns import column_norms
from aoadmm.backend.control import compiled
from aoadmm.prox import L1, L2Ball, Ridge, Separable
from aoadmm.prox._scale import _lets
from aoadmm.solver.admm import Warm
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.sweep import State

# Penalties other than L1 and Ridge are evaluated a column at a time, up to this rank.
MOST_COLUMNS = 32
NEWTON_STEPS = 3


def _free_columns(mode: Mode, shape: tuple[int, int]) -> np.ndarray:
    """Return the columns whose scale changes only penalties of known degree, or a norm bound."""
    free = np.full(shape[1], not mode.fixed)
    for term in mode.terms:
        by_column = term.separable in (Separable.ENTRIES, Separable.COLUMNS)
        if term in mode.penalties and term.degree:
            free &= by_column and (type(term) in (L1, Ridge) or shape[1] <= MOST_COLUMNS)
        elif type(term) is not L2Ball:
            free &= by_column and _lets(term, shape, grow=True)
    return free


def _scaling_terms(mode: Mode) -> list[Any]:
    return [term for term in mode.penalties if term.degree]


def roles(plan: Plan, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...], Any]:
    """Return the penalised modes, the norm-bounded ones, and the columns that can be balanced."""
    columns = np.ones(plan.rank, bool)
    payers: list[int] = []
    bounded: list[int] = []
    for m in plan.free if plan.solver.extrapolation and plan.valued else ():
        mode = plan.modes[m]
        ball, terms = any(type(t) is L2Ball for t in mode.terms), _scaling_terms(mode)
        if ball != bool(terms) and (free := _free_columns(mode, (shape[m], plan.rank))).any():
            (bounded if ball else payers).append(m)
            columns &= free
    if not payers or len(payers) + len(bounded) < 2 or not columns.any():
        return (), (), None
    return tuple(payers), tuple(bounded), columns


def _column_values(term: Any, factor: Array) -> Array:
    if type(term) is L1:
        return term.strength * tl.abs(factor).sum(0)
    if type(term) is Ridge:
        return term.strength / 2 * column_norms(factor) ** 2
    return tl.stack([real(term.value(factor[:, j : j + 1])) for j in range(factor.shape[1])])


@compiled
def balanced(
    plan: Plan, state: State, payers: tuple[int, ...], bounded: tuple[int, ...], columns: Any
) -> State:
    """Grow bounded columns to their bound, and equalise the slopes of the others' penalties."""
    logs = {}
    for m in bounded:
        radius = min(t.radius for t in plan.modes[m].terms if type(t) is L2Ball)
        logs[m] = -tl.log(column_norms(state.point[m]) / radius)
    values = {
        m: [(t.degree, _column_values(t, state.point[m])) for t in _scaling_terms(plan.modes[m])]
        for m in payers
    }
    logs.update({m: 0 * values[m][0][1] for m in payers})
    for _ in range(NEWTON_STEPS):
        levels, degrees = {}, {}
        for m in payers:
            slopes = [(p, p * value * tl.exp(p * logs[m])) for p, value in values[m]]
            slope = sum(s for _, s in slopes)
            levels[m], degrees[m] = tl.log(slope), sum(p * s for p, s in slopes) / slope
        excess = sum(levels[m] / degrees[m] for m in payers) - sum(logs.values())
        common = excess / sum(1 / degrees[m] for m in payers)
        logs.update({m: logs[m] + (common - levels[m]) / degrees[m] for m in payers})
    like = state.point[0]
    # A column that is 0, or that its penalty does not see, has no best scale.
    known = (sum(map(tl.abs, logs.values())) < 20) & (
        asarray(columns, like, real_dtype_name(like)) > 0
    )
    factors, point, warm = list(state.factors), list(state.point), list(state.warm)
    for m, log in logs.items():
        scale = tl.exp(tl.where(known, log, 0))
        factors[m], point[m] = factors[m] * scale, point[m] * scale
        warm[m] = Warm(
            tuple(multiplier / scale for multiplier in warm[m].multipliers),
            tuple(offset * scale for offset in warm[m].offsets),
            warm[m].boosts,
        )
    return dataclasses.replace(state, factors=tuple(factors), point=tuple(point), warm=tuple(warm))
