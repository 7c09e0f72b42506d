"""The solver's loop as a pure function, for other programs to compile and differentiate."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import tensorly as tl

from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import (
    asarray,
    dtype_name,
    eps,
    floating,
    is_complex,
    isfinite,
    real,
    real_dtype_name,
    tiny,
)
from aoadmm.backend.control import compiled, pure_call, repeat
from aoadmm.backend.linalg import inner, matmul_eps
from aoadmm.backend.sparse_formats import recognise
from aoadmm.backend.stacks import as_batch, branch, start_of
from aoadmm.backend.tracing import detached, is_traced, root, traced_beside, with_known_shape
from aoadmm.fitting.terms import combined_on, with_sign
from aoadmm.inputs import arguments, dense
from aoadmm.losses import Loss
from aoadmm.losses._base import as_loss
from aoadmm.models.cp.forms import choose_form
from aoadmm.prox._user import has_value
from aoadmm.search.conform import lifted, projected
from aoadmm.solver import tuning
from aoadmm.solver.loop import Loop, State, init, measured, step
from aoadmm.solver.model import Blocks
from aoadmm.solver.momentum import Steady
from aoadmm.solver.options import Solver
from aoadmm.solver.plan import Mode, Plan
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.sharded import keep_shards
from aoadmm.tensors.summary import Summary


def refine(
    tensor: Array,
    factors: Sequence[Array],
    n_iter: int,
    *,
    constraints: Any = None,
    loss: Any = "least_squares",
    mask: Array | None = None,
) -> list[Array]:
    """Take ``n_iter`` sweeps of `factorize`'s solver from ``factors``, as a pure function.

    It reads no value and makes no report, so ``jax.jit``, ``jax.vmap`` and ``torch.compile`` can
    trace it. Gradients reach the tensor, the factors, each penalty's strength and Huber's delta.

    Parameters
    ----------
    tensor : dense array of order 2 or more
        On NumPy, PyTorch or JAX. Its values are not checked, and NaN does not mark a gap. A NumPy
        array moves to the library that traces another argument.
    factors : sequence of arrays
        The start: one of shape ``(length, rank)`` for each mode.
    n_iter : int
        The number of sweeps. Under ``jax.jit`` it must be static.
    constraints, loss
        As in `factorize`.
    mask : array, optional
        True or 1 where an entry is observed. It broadcasts against the tensor.

    Returns
    -------
    list of arrays
        The factors of the best sweep, with the tensor's array type, device and dtype. They are
        NaN if no sweep had a finite objective, as when an observed entry is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> matrix = rng.random((8, 2)) @ rng.random((2, 9))
    >>> start = [rng.random((n, 2)) for n in matrix.shape]
    >>> w, h = aoadmm.refine(matrix, start, 100, constraints="non_negative")
    >>> np.allclose(w @ h.T, matrix)
    True
    """
    n_iter, loss = arguments.whole_number(n_iter, "n_iter", 0), as_loss(loss)
    values = floating(_dense(tensor, "the tensor"), gradients=True)
    dense.check_shape(tuple(values.shape))
    specs = arguments.constraints_by_mode(constraints, values.ndim, None)
    if name_of(values) == "numpy":
        values = _where_traced(values, factors, mask, [loss, *itertools.chain(*specs)])
    with pure_call(name_of(values)):
        data = _layout(values, mask)
        like, shape = data.like, data.shape
        if is_complex(like) and not loss.allows_complex:
            raise ValueError(f"the {type(loss).__name__} loss has no meaning for complex data")
        start = _start(factors, shape, like)
        rank = start[0].shape[1]
        combined = [
            combined_on(with_sign(terms, loss), (length, rank), like, f"mode {m}", traced=True)
            for m, (terms, length) in enumerate(zip(specs, shape, strict=True))
        ]
        modes = tuple(Mode.of(each, False) for each in combined)
        # Only trying a user's prox out would tell a projection from a penalty without a value.
        valued = all(t._kind is not None or has_value(t) for mode in modes for t in mode.terms)
        floor = tiny(like) ** tuning.REFINE_CURVATURE
        plan = Plan(modes, Solver(), rank, matmul_eps(like), valued, floor)
        return list(_refined(data, start, loss, plan, n_iter))


def _dense(values: Any, name: str) -> Array:
    if recognise(values) or hasattr(values, "mask"):
        raise TypeError(
            f"refine takes plain dense arrays, but {name} is a {type(values).__name__} that is "
            "sparse, masked or labelled; convert it, or use factorize(init=...)"
        )
    return dense.as_array(with_known_shape(values), name)


def _where_traced(values: Array, factors: Any, mask: Any, terms: list[Any]) -> Array:
    """Move NumPy data to the library that is tracing another argument, if one is."""
    others = [mask, *(factors if isinstance(factors, list | tuple) else ())]

    def note(strength: Any) -> Any:
        others.append(strength)
        return strength

    for term in terms:
        if hasattr(term, "_map_strengths") and not isinstance(term, type):
            term._map_strengths(note)
    traced = next(filter(is_traced, others), None)
    return values if traced is None else asarray(values, traced, dtype_name(values))


def _layout(values: Array, mask: Any) -> Dense:
    if mask is None:
        return keep_shards(Dense.of(values))
    mask = _dense(mask, "mask")
    dense.check_broadcasts(tuple(mask.shape), tuple(values.shape), "mask")
    seen = traced_beside(mask != 0, values, real_dtype_name(values))
    values = tl.where(seen > 0, values, 0)
    # The sum has the shape of the values, and is divided among devices as they are.
    return keep_shards(Dense.of(values, seen + 0 * real(detached(values))))


def _start(factors: Any, shape: tuple[int, ...], like: Array) -> tuple[Array, ...]:
    if not isinstance(factors, list | tuple) or any(factor is None for factor in factors):
        raise TypeError(
            f"factors must be a list with an array for each mode, but got a "
            f"{type(factors).__name__} without them; of a model, pass model.factors"
        )
    arrays = [_dense(factor, "a factor") for factor in factors]
    found = [tuple(array.shape) for array in arrays]
    rank = found[0][-1] if found and len(found[0]) == 2 else 0
    if not rank or found != [(length, rank) for length in shape]:
        wanted = ", ".join(f"({length}, rank)" for length in shape)
        raise ValueError(f"factors have shapes {found}, but the tensor needs [{wanted}]")
    if any(map(is_complex, arrays)) and not is_complex(like):
        raise ValueError("factors are complex but the tensor is real")
    return tuple(traced_beside(array, like) for array in arrays)


@compiled
def _refined(tensor: Dense, start: Blocks, loss: Loss, plan: Plan, n_iter: int) -> Blocks:
    # The form is chosen by the shape alone, as if a mask hid nothing.
    size, values = float(math.prod(tensor.shape)), detached(tensor.values)
    summary = Summary(size, inner(values, values), size)
    if loss.has_kink:
        loss = loss._rounded(tuning.REFINE_ROUNDING * _typical(tensor))
    loop = Loop.of(choose_form(tensor, loss, plan, summary), plan, summary, None, rough=True)
    loop = replace(loop, momentum=Steady(tuning.REFINE_MOMENTUM) if loop.momentum else None)
    blocks = projected(plan, as_batch(start))
    if n_iter:
        best = repeat(
            n_iter, functools.partial(_step, loop, _rounding(tensor, loss)), _init(loop, blocks)
        ).best
        blocks = tuple(tl.where(isfinite(best.objective), b, math.nan) for b in best.blocks)
    feasible = [
        repeat(tuning.REFINE_PROJECTIONS, mode.project, block) if len(mode.hard) > 1 else block * 1
        for mode, block in zip(plan.modes, blocks, strict=True)
    ]
    return start_of(feasible)


def _typical(tensor: Dense) -> Array:
    """Return the size of the observed non-zeros, as a mean that a few huge ones barely move."""
    sizes = tl.abs(tensor.values)
    count = (sizes > 0).sum()
    return ((root(sizes).sum() + (count == 0)) / (count + (count == 0))) ** 2


def _rounding(tensor: Dense, loss: Loss) -> Array:
    """Return how far rounding moves a divergence, whose terms are far larger than their sum."""
    if not loss.positive:
        return 0.0
    values = detached(tensor.values)
    terms = tl.where(values > 0, tl.abs(loss.value(values, 2 * values)), 0)
    return tuning.TRIAL_ROUNDING * eps(values) * detached(terms).sum()


def _init(loop: Loop, blocks: Blocks) -> State:
    def at(blocks: Blocks) -> State:
        state = init(loop, blocks)
        # A rho that followed the residuals would follow rounding in the end, as would its slope.
        duals = tuple(each._replace(boosts=()) for each in state.iterate.duals)
        return init(loop, blocks, duals)

    state = at(blocks)
    if not loop.form.loss.positive:
        return state
    other = at(lifted(loop.plan, blocks))
    lower = measured(loop, other.best).objective < measured(loop, state.best).objective
    return branch(lower, lambda: other, lambda: state)


def _step(loop: Loop, rounding: Array, state: State) -> State:
    """Take a step in which a tie goes to the later sweep, whose derivative has settled further."""
    best = state.best
    best = best._replace(objective=best.objective + loop.noise(best.objective) + rounding)
    state = step(loop, state._replace(best=best))
    # The objective only decides between models, and its slope may be infinite.
    objective, squares, latest = map(detached, (*state.best[2:4], state.latest))
    best = state.best._replace(objective=objective, squares=squares)
    return state._replace(best=best, latest=latest)
