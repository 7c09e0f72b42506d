"""tensorly's coupled factorization of a tensor and a matrix."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import asarray, real_dtype_name
from aoadmm.backend.control import tree
from aoadmm.decomposition import _arguments
from aoadmm.fitting.entry import run
from aoadmm.fitting.gradients import taken_off
from aoadmm.fitting.options import Options, fitting_on
from aoadmm.fitting.setup import set_up
from aoadmm.inputs.labels import Labelled, aligned, shape_of, unwrap
from aoadmm.models.cp.coupled.blocks import Block
from aoadmm.models.cp.coupled.family import CoupledFamily
from aoadmm.models.cp.result import Factorization
from aoadmm.results.diagnosis import undiagnosed
from aoadmm.solver import tuning
from aoadmm.solver.loop import HALTED, End, Loop, State
from aoadmm.solver.options import TUNED
from aoadmm.solver.status import Status
from aoadmm.solver.stopping import Plateau
from aoadmm.tensors.dense import full_tensor


@tree
@dataclass(frozen=True)
class _Rule(Plateau):
    """It also stops once the squared residual is below ``floor``."""

    floor: float

    def check(self, loop: Loop, state: State) -> tuple[tuple[Array, ...], Array]:
        watch, end = super().check(loop, state)
        return watch, tl.where(state.best.objective < self.floor / 2, HALTED, end)

    def reason(self, end: End, tol: float) -> str:
        if end == End.HALTED:
            return f"stopped as tensorly does, on a squared residual below tol={tol:g}"
        return super().reason(end, tol)


def _is_model(value: Any) -> bool:
    pair = isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], list | tuple)
    return isinstance(value, CPTensor) or (pair and all(np.ndim(f) == 2 for f in value[1]))


def _weighted(model: Any) -> list[Array]:
    weights, factors = model
    return [*factors[:-1], factors[-1] if weights is None else factors[-1] * weights]


def _source(data: Any) -> Labelled:
    """Return the data without the names of its modes. A CP tensor is written out."""
    if _is_model(data):
        with using(name_of(data[1][0])):
            data = full_tensor(_weighted(data))
    source = unwrap(data)
    return Labelled(source.tensor, None, source.labels, source.unlisted)


def _start(init: Any, modes: tuple[str, ...]) -> Any:
    if isinstance(init, str) and init in ("svd", "random"):
        return "auto" if init == "svd" else init
    if not _is_model(tuple(init) if isinstance(init, list) else init):
        raise ValueError(f"unknown init {init!r}; give svd, random, or a CPTensor of tensor_3d")
    if len(init[1]) != len(modes):
        raise ValueError(f"init has {len(init[1])} factors, but tensor_3d has {len(modes)} modes")
    return dict(zip(modes, _weighted(init), strict=True))


def coupled_matrix_tensor_3d_factorization(
    tensor_3d: Any,
    matrix: Any,
    rank: int | float | str,
    init: Any = "svd",
    n_iter_max: int = 100,
    tol: float | None = 1e-6,
    normalize_factors: bool = False,
    *,
    mask: Any = None,
) -> tuple[Factorization, Factorization, list[Array]]:
    """Fit a tensor and a matrix with one first factor, in place of tensorly's function.

    `aoadmm.factorize_coupled` takes any blocks, losses and constraints.

    Parameters
    ----------
    tensor_3d, matrix : array or CPTensor
        Of any kind that `aoadmm.factorize` takes. NaN marks a missing entry.
    rank : int, float or "same"
        A float is the parameters of the tensor's model as a share of its entries.
    init : {"svd", "random"}, CPTensor or (weights, factors)
        ``"svd"`` searches for a start, and always gives the same one. Given factors are the
        tensor's.
    n_iter_max : int
        The most sweeps. It warns if they do not suffice.
    tol : float or None
        Stop once the squared residual falls by less than this share a sweep, or is below it.
    normalize_factors : bool
        Return columns of unit norm, with the scale in the weights.
    mask : array, optional
        True or 1 where an entry of the tensor is observed. tensorly has no such argument.

    Returns
    -------
    tensor_3d_pred, matrix_pred : Factorization
    rec_errors : list
        The sum of both squared residuals after each sweep.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> a, b, c, v = (rng.random((n, 2)) for n in (8, 9, 10, 11))
    >>> x, y, errors = coupled_matrix_tensor_3d_factorization((None, [a, b, c]), a @ v.T, 2)
    >>> y.shape, bool(errors[-1] < 1e-6)
    ((8, 11), True)
    """
    taken_off([tensor_3d, matrix])
    tensor, table = _source(tensor_3d), _source(matrix)
    shape, tol = shape_of(tensor.tensor), _arguments.number(tol, "tol", -math.inf)
    modes, rank = tuple(f"mode {m}" for m in range(len(shape))), _arguments.rank_of(rank, shape)
    if len(found := shape_of(table.tensor)) != 2:
        raise ValueError(f"matrix must have two axes, but has shape {found}")
    start, seed = _start(init, modes), None if isinstance(init, str) and init == "random" else 0
    options = Options.checked(1, n_iter_max, max(tol, 0.0), None, seed, None, False, None, TUNED)
    mask = aligned(mask, tensor if _is_model(tensor_3d) else tensor_3d, "mask")
    given = {
        "tensor_3d": Block(tensor, modes, mask=mask),
        "matrix": Block(table, (modes[0], "columns")),
    }
    observed = CoupledFamily().read(given, rank)
    with fitting_on(observed.backend), undiagnosed():
        setup = set_up(CoupledFamily(), observed, rank, init=start)
        window, floor = float(tuning.WINDOW), tol / setup.problem.unit
        rule = _Rule(tol, window, 10.0, float(tuning.WANDER), floor) if tol > 0 else None
        model = run(setup, options, functools.partial(setup.fit, rule=rule))
        report, like = model.report, model._like
        # The last entry is measured. Those before it were known only to rounding.
        squares = 2 * np.maximum.accumulate(report.objective[::-1])[::-1][: report.n_iter]
        errors = [asarray(value, like, real_dtype_name(like)) for value in squares]
    if report.status is Status.MAX_ITER and report.n_iter:
        warn_caller("Reached maximum iteration number without convergence.")
    first, second = (model[name] for name in given)
    if normalize_factors:
        first.normalize()
        second.normalize()
    return first, second, errors
