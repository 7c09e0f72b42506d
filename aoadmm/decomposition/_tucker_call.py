"""What the Tucker functions share: from tensorly's arguments to a fit, and back to its results."""

import math
import numbers
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from aoadmm._support.caller import warn_caller
from aoadmm._support.memory import check_memory
from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.decomposition import _arguments
from aoadmm.decomposition._call import print_sweep, scalars
from aoadmm.decomposition._criterion import Criterion
from aoadmm.fitting.gradients import connector, taken_off
from aoadmm.fitting.options import fitting_on
from aoadmm.fitting.runner import Runner
from aoadmm.fitting.setup import set_up
from aoadmm.inputs import arguments
from aoadmm.inputs.data import backend_of
from aoadmm.inputs.labels import Labelled, aligned, mode_number, shape_of, unwrap
from aoadmm.inputs.observed import Observed, Reading
from aoadmm.losses import LeastSquares
from aoadmm.models.tucker.arguments import in_datas_order
from aoadmm.models.tucker.family import TuckerFamily
from aoadmm.models.tucker.result import TuckerFactorization
from aoadmm.solver.driver import Limits
from aoadmm.solver.options import TUNED, Solver
from aoadmm.solver.status import Status
from aoadmm.tensors.dense import Dense


class TooFewRanks(IndexError, ValueError):
    """A wrong value, for which tensorly raises an IndexError."""


def listed_modes(modes: Any, source: Labelled, name: str) -> list[int]:
    order = len(shape_of(source.tensor))
    modes = modes.tolist() if hasattr(modes, "tolist") else modes
    modes = [] if modes is None else [modes] if isinstance(modes, str | int) else modes
    return [mode_number(mode, order, source.mode_names, name) for mode in modes]


def _ranks(rank: Any, lengths: list[int], partial: bool) -> list[int]:
    """Return a rank for each of the modes with these lengths, with tensorly's warnings."""
    rank = rank.tolist() if hasattr(rank, "tolist") else rank
    if rank is None:
        warn_caller("rank is None, so the core keeps the tensor's size")
        return lengths
    if isinstance(rank, str) and rank != "same":
        raise ValueError(f'rank must be integers, a fraction or "same", but got {rank!r}')
    if isinstance(rank, str) or _arguments.is_fraction(rank):
        share = 1.0 if isinstance(rank, str) else _arguments.number(rank, "rank")
        return [
            min(r, n) for r, n in zip(validate_tucker_rank(lengths, share), lengths, strict=True)
        ]
    if isinstance(rank, numbers.Integral):
        message = f"rank is one integer, which is used for all {len(lengths)} modes"
        warn_caller(message, UserWarning if partial else RuntimeWarning)
        rank = [rank] * len(lengths)
    if len(rank := list(rank)) < len(lengths):
        raise TooFewRanks(f"rank lists {len(rank)}, but {len(lengths)} modes need one each")
    if len(rank) > len(lengths):
        warn_caller(f"rank lists {len(rank)} for {len(lengths)} modes; the rest are ignored")
    return [arguments.whole_number(r, "each rank", 1) for r in rank[: len(lengths)]]


def _start(init: Any, count: int, non_negative: bool) -> tuple[Any, list[Any]]:
    """Return the caller's core, if there is one, and factors."""
    if not isinstance(init, tuple | TuckerTensor) and hasattr(init, "__iter__"):
        init = None, list(init)
    try:
        core, factors = init
        factors = list(factors)
    except (TypeError, ValueError):
        raise ValueError(
            "init must be svd, random, a TuckerTensor, (core, factors) or a list of factors"
        ) from None
    if len(factors) != count or any(len(shape_of(factor)) != 2 for factor in factors):
        raise ValueError(f"init must have {count} factors, each a matrix")
    if non_negative:
        return None if core is None else abs(core), [abs(factor) for factor in factors]
    return core, factors


def _widened(array: Array, shape: Sequence[int]) -> Array:
    for axis, length in enumerate(shape):
        if more := length - array.shape[axis]:
            zeros = full((*array.shape[:axis], more, *array.shape[axis + 1 :]), 0, array)
            array = tl.concatenate([array, zeros], axis=axis)
    return array


def _show(model: TuckerFactorization) -> None:
    print_sweep(model.report.n_iter, model.report.errors)


def fitted(
    tensor: Any,
    rank: Any,
    *,
    n_iter_max: Any,
    init: Any,
    tol: Any,
    random_state: Any,
    verbose: Any,
    differentiable: bool,
    svd: Any = "truncated_svd",
    mask: Any = None,
    modes: Sequence[int] | None = None,
    fixed: Sequence[int] = (),
    constraints: Any = None,
    solver: Solver = TUNED,
) -> tuple[TuckerFactorization, list[Array]]:
    """Return a model and its errors. Given ``modes``, only their factors mean anything."""
    began, sweeps = time.perf_counter(), arguments.whole_number(n_iter_max, "n_iter_max", 0)
    _arguments.check_svd(svd)
    generated, tol = isinstance(init, str), _arguments.number(tol, "tol", -math.inf)
    if generated and (fixed or init not in ("svd", "random")):
        needed = "fixed factors must come from init" if fixed else "init may be svd or random"
        raise ValueError(f"{needed}, or a TuckerTensor or (core, factors), but got {init!r}")
    tensor, traced = taken_off(tensor, differentiable)
    kind, source = init if generated else "given", unwrap(tensor)
    # tensorly's SVD start gives one answer without a seed, and programs rely on that.
    seed = 0 if kind != "random" and random_state is None else arguments.seed_of(random_state)
    with fitting_on(backend_of(source.tensor)):
        own_data = Reading.of(
            source, aligned(mask, tensor, "mask"), None, source.unlisted or "zero", LeastSquares()
        )
        observed, data = Observed.of(own_data), own_data.data
        shape = data.tensor.shape
        own = list(range(len(shape)) if modes is None else modes)
        start = (
            init
            if modes or not isinstance(init, TuckerTensor)
            else in_datas_order(init, source, fixed)
        )
        core, factors = (None, []) if generated else _start(start, len(own), bool(constraints))
        if factors and (fixed or constraints):  # where tensorly too goes by the start
            wanted = [shape_of(factor)[1] for factor in factors]
        else:
            wanted = _ranks(rank, [shape[m] for m in own], modes is not None)
        asked = tuple(dict(zip(own, wanted, strict=True)).get(m, n) for m, n in enumerate(shape))
        given = {m: f for m, f in zip(own, factors, strict=False) if shape_of(f)[1] == asked[m]}
        ranks = tuple(r if m in given else min(r, shape[m]) for m, r in enumerate(asked))
        if ranks != asked:
            size = math.prod(asked) + sum(map(math.prod, zip(shape, asked, strict=True)))
            check_memory(8.0 * size, f"a model of rank {asked}", "lower the rank")
            warn_caller(f"rank {asked} is above the shape {shape}; the further columns are 0")
        core = core if len(given) == len(own) else None
        kept = tuple(m for m in range(len(shape)) if m not in own)
        if type(data.tensor) is not Dense:
            given |= {m: np.eye(shape[m]) for m in kept}
            fixed, kept = [*fixed, *kept], ()
        init = core, [given.get(m) for m in range(len(shape))]
        terms: Any = {"constraints": constraints, "fixed_modes": [*fixed, *kept], "solver": solver}
        setup = replace(set_up(TuckerFamily(kept), observed, ranks, init=init, **terms), init=kind)
        limits, rule = Limits(sweeps, max(tol, 0.0), None, began), Criterion(tol, True)
        connected, fit = connector(setup, traced), setup.fit(limits, seed, rule if tol else None)
        model = Runner(fit, setup, _show if verbose else None).best(1)
        errors = scalars(model.report.errors[: model.report.n_iter], model.core)
        model = connected(model)
    with model._backend():
        model.core, model.rank = _widened(model.core, asked), asked
        for m in own:
            model.factors[m] = _widened(model.factors[m], (shape[m], asked[m]))
    if verbose:
        print(f"Tucker after {model.report.n_iter} iterations: {model.report.reason}")
    failed = model.report.status in (Status.INFEASIBLE, Status.DIVERGED)
    for note in [*data.warnings, *[model.report.reason] * failed]:
        warn_caller(note)
    return model, errors
