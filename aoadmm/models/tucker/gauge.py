"""Moves between a Tucker model's factors and its core that leave the model as it is.

They keep the blocks' problems well conditioned, and put scale where its regularisers are least.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, conj, eps, eye
from aoadmm.backend.control import compiled
from aoadmm.backend.linalg import adjoint, cholesky_roots, plus_diagonal, spectrum
from aoadmm.backend.polar import avoids_svd
from aoadmm.backend.stacks import peaks
from aoadmm.prox import Separable
from aoadmm.prox._transposed import radius_of_row
from aoadmm.search.conform import norms
from aoadmm.solver.balance import (
    Columns,
    Rescale,
    balance,
    column_shares,
    free_columns,
    has_an_end,
    rescale,
    shrinks_with_gain,
)
from aoadmm.solver.loop import Loop, State
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.cores import folded, unfolded
from aoadmm.tensors.products import gram

_AGAINST_THE_CORE = (0, 12), (1, -12)
"""The move of a factor's columns against the core's slices."""


def rotatable(plan: Plan) -> tuple[int, ...]:
    """Return the modes in which any basis of a subspace is as good as another."""
    *modes, core = (not (mode.terms or mode.fixed) for mode in plan.modes)
    return tuple(m for m, free in enumerate(modes) if free and core)


def regauger(plan: Plan, model: Any) -> Rescale | None:
    """Return the moves for this problem, or None if it has none."""
    core, turned, balanced, normalised = plan.modes[-1], rotatable(plan), [], []
    by_slice = not core.fixed and all(
        term.separable is Separable.ENTRIES and term.degree is not None for term in core.terms
    )
    for m, shape in enumerate(shapes := list(zip(model.tensor.shape, model.ranks, strict=True))):
        mode = plan.modes[m]
        if not by_slice or m in turned or not free_columns(mode, shape).all():
            continue
        if has_an_end(_AGAINST_THE_CORE, (mode, core)):
            balanced.append(m)
        elif not (mode.radius or mode.homogeneous or core.homogeneous):
            normalised.append(m)
    filled, payer = _fillings(plan, shapes, balanced)
    moving = turned or balanced or normalised or filled or payer
    if not (plan.solver.extrapolation and plan.valued and moving):
        return None
    modes: Any = {"turned": turned, "balanced": tuple(balanced), "normalised": tuple(normalised)}
    radii = tuple(float(r or 1) for r in (*(m.radius for m in plan.modes[:-1]), _radius_of(core)))
    return functools.partial(_regauge, **modes, filled=filled, payer=payer, radii=radii)


def _radius_of(core: Mode) -> float | None:
    """Return the bound on the core's norm, if it has nothing else but signs."""
    radii = [radius_of_row(term) for term in core.terms if not term._is_non_negativity]
    return radii[0] if len(radii) == 1 and not core.fixed else None


def _fillings(
    plan: Plan, shapes: Sequence[tuple[int, int]], balanced: Collection[int]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the factors that should grow to their norm bounds, as the core's slices shrink.

    If the core has a bound too, also return a penalised factor that shrinks as the core grows.
    """
    *modes, core = plan.modes
    pairs, payer = list(enumerate(zip(modes, shapes, strict=True))), list[int]()
    if _radius_of(core):
        payer = [m for m, (mode, shape) in pairs if shrinks_with_gain(mode, shape).all()][:1]
    by_entry = all(term.separable is Separable.ENTRIES for term in core.terms)
    pays = payer or (by_entry and shrinks_with_gain(core, (1, 1)).all())
    bounded = (
        m
        for m, (mode, shape) in pairs
        if mode.radius and not mode.regularisers and free_columns(mode, shape).all()
    )
    return tuple(m for m in bounded if pays and m not in balanced), tuple(payer)


def _rotation(factor: Array, rows: Array) -> tuple[Array, Array]:
    """Return the matrix that makes a factor orthonormal and a core's ``rows`` orthogonal.

    Also return its inverse. Where eigenvectors would make the host wait, it does only the first.
    """
    if avoids_svd(factor):
        own = conj(gram(factor))
        top = peaks(abs(own))
        return cholesky_roots(plus_diagonal(own, (top * eps(top) ** 0.75 + (top == 0))[:, 0]))
    values, vectors = spectrum(conj(gram(factor)))
    top = peaks(values, 1)
    roots = tl.sqrt(at_least(values, top * eps(top) ** 0.75) + (top == 0))[:, None]
    there, back = vectors / roots, adjoint(vectors * roots)
    turn = spectrum(gram((back @ rows).mT))[1]
    return there @ turn, adjoint(turn) @ back


def _traded(state: State, divided: Columns, multiplied: Columns, sizes: Array) -> State:
    sizes = tl.where(abs(tl.log(sizes)) < 20, sizes, 1)
    return rescale(state, {divided: 1 / sizes, multiplied: sizes})


@compiled
def _regauge(
    loop: Loop,
    state: State,
    turned: tuple[int, ...],
    balanced: tuple[int, ...],
    normalised: tuple[int, ...],
    filled: tuple[int, ...],
    payer: tuple[int, ...],
    radii: tuple[float, ...],
) -> State:
    ranks = loop.form.model.ranks
    for m in (*balanced, *normalised, *filled):
        columns = Columns(m), Columns(len(ranks), ranks, m)
        if m in balanced:
            state = balance(loop, state, columns, (_AGAINST_THE_CORE,))
        else:
            sizes = norms(state.iterate.point[m])[:, 0] / radii[m]
            state = _traded(state, *columns, sizes)
    for m in payer:
        size = norms(state.iterate.point[-1].mT)[:, 0] / radii[-1]
        state = _traded(state, Columns(len(ranks)), Columns(m), size)
    blocks, point = list(state.iterate.blocks), list(state.iterate.point)
    for m in turned:
        there, back = _rotation(point[m], unfolded(point[-1], ranks, m))
        for each in (blocks, point):
            each[m] = each[m] @ there
            each[-1] = folded(back @ unfolded(each[-1], ranks, m), ranks, m)
    iterate = state.iterate._replace(blocks=tuple(blocks), point=tuple(point))
    return state._replace(iterate=iterate)


def gauged(plan: Plan, ranks: tuple[int, ...], blocks: Blocks, moves: Blocks) -> tuple[Array, ...]:
    """Return small moves of a real model, in the form that keeps it a higher-order SVD.

    A factor that cannot be turned keeps its columns' norms, where the core may take the scale.
    """
    found, turned = list(moves), rotatable(plan)

    def shift(m: int, matrix: Array) -> None:
        found[m] = found[m] - blocks[m] @ matrix
        found[-1] = found[-1] + folded(matrix @ unfolded(blocks[-1], ranks, m), ranks, m)

    for m in (m for m in plan.free if m < len(ranks)):
        if m in turned:
            shift(m, blocks[m].mT @ found[m])
        elif plan.modes[m].any_scale and plan.modes[-1].any_scale:
            shift(m, column_shares(blocks[m], found[m]) * eye(ranks[m], blocks[m]))
    for m in turned:
        rows = unfolded(blocks[-1], ranks, m)
        change, sizes = unfolded(found[-1], ranks, m) @ rows.mT, (rows * rows).sum(2)[:, None]
        gaps = sizes.mT - sizes
        tied = abs(gaps) <= eps(rows) ** 0.5 * (sizes + sizes.mT)
        shift(m, tl.where(tied, 0, (change + change.mT) / tl.where(tied, 1, gaps)))
    return tuple(found)
