"""tensorly's PARAFAC2."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tensorly.parafac2_tensor import Parafac2Tensor

from aoadmm._support.caller import warn_caller
from aoadmm._support.memory import check_memory
from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, full
from aoadmm.backend.stacks import as_batch, start_of
from aoadmm.decomposition import _arguments, _start
from aoadmm.decomposition._call import print_sweep, scalars
from aoadmm.decomposition._criterion import Criterion
from aoadmm.decomposition._estimator import Decomposition
from aoadmm.fitting.entry import run
from aoadmm.fitting.gradients import taken_off
from aoadmm.fitting.options import Options, fitting_on
from aoadmm.fitting.setup import set_up
from aoadmm.inputs import arguments
from aoadmm.losses import LeastSquares
from aoadmm.models.parafac2.family import Parafac2Family
from aoadmm.models.parafac2.listing import SliceList, slice_list
from aoadmm.models.parafac2.observed import SliceData
from aoadmm.models.parafac2.views import View
from aoadmm.results.diagnosis import undiagnosed
from aoadmm.search.starts import fit_of
from aoadmm.search.tuning import CORE_SWEEPS
from aoadmm.solver.options import TUNED, Solver

# A call with a larger tol wants a rough model at once, so its start is not improved first.
ROUGH_TOL = 1e-3


def _nn_modes(nn_modes: Any, source: SliceList) -> set[int]:
    if isinstance(nn_modes, str) and nn_modes == "all":
        nn_modes = range(3)
    listed = nn_modes.tolist() if hasattr(nn_modes, "tolist") else nn_modes
    if 1 in (modes := arguments.modes_of(listed, 3, source.mode_names, "nn_modes")):
        warn_caller(
            "as in tensorly, nn_modes makes only factors[1] non-negative on mode 1, and not the "
            "slices' profiles; aoadmm.factorize_parafac2 constrains those"
        )
    return modes


def _tensor_of(view: View, blocks: list[Array], source: SliceList, normalize: bool) -> Any:
    bases, *small = blocks if view.rotates else start_of(view.rotated(as_batch(blocks)))
    factors, like = view.problem.outward(small), bases
    weights = full((view.plan.rank,), 1, like)
    if normalize:
        norms = _start.column_norms(factors)
        factors = [f / asarray(n + (n == 0), like) for f, n in zip(factors, norms, strict=True)]
        weights = asarray(norms.prod(0), like)
    # Its own checks would take longer than a small fit, and can fail on float32's rounding.
    result = Parafac2Tensor.__new__(Parafac2Tensor)
    pairs = zip(view.profiles.layout.slices(bases), source.arrays, strict=True)
    result.weights, result.factors = weights, factors
    result.projections = [basis[: len(array)] for basis, array in pairs]
    result.shape, result.rank = tuple(tuple(x.shape) for x in source.arrays), view.plan.rank
    return result


def parafac2(
    tensor_slices: Any,
    rank: int,
    n_iter_max: int = 2000,
    init: Any = "random",
    svd: Any = "truncated_svd",
    normalize_factors: bool = False,
    tol: float | None = 1e-8,
    nn_modes: Sequence[int] | str | None = None,
    random_state: Any = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    n_iter_parafac: int = 5,
    linesearch: bool = True,
    mask: Any = None,
) -> Any:
    """Fit a PARAFAC2 model, in place of ``tensorly.decomposition.parafac2``.

    `aoadmm.factorize_parafac2` takes any constraint and loss.

    Parameters
    ----------
    tensor_slices : list of matrices, or array of order 3
        As in `aoadmm.factorize_parafac2`, but a slice may have fewer rows than the rank.
    rank : int
    n_iter_max : int
        The most sweeps over the data.
    init : {"random", "svd"}, Parafac2Tensor or CPTensor
        A generated start is first improved on a small core, unless ``tol`` is above 1e-3.
    svd : str or function
        Checked, and otherwise unused.
    normalize_factors : bool
        Return columns of unit norm, with the scale in the weights.
    tol : float or None
        Stop once the relative error changes by less than this in a sweep.
    nn_modes : modes or "all", optional
        The factors that are non-negative. On mode 1 that is ``factors[1]``, not the profiles.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Print the error after each sweep.
    return_errors : bool
    n_iter_parafac : int
        Times ``n_iter_max``, the most sweeps on the core. From 200 on, several starts are compared.
    linesearch : bool
        Whether sweeps are extrapolated. Those that compare starts always are.
    mask : array or list of matrices, optional
        True or 1 where an entry is observed. NaN is missing too.

    Returns
    -------
    Parafac2Tensor
        With the fit's `aoadmm.Report` as ``report``.
    errors : list
        With ``return_errors``, the relative error after each sweep.

    Examples
    --------
    >>> import numpy as np
    >>> slices = [np.outer([3.0, 4.0], [1.0, 0.0]), np.outer([0.0, 6.0, 8.0], [1.0, 0.0])]
    >>> weights, (a, b, c), projections = parafac2(slices, 1, normalize_factors=True)
    >>> abs(weights * a).round(3).ravel(), projections[1].shape
    (array([ 5., 10.]), (3, 1))
    """
    rank, tol = arguments.whole_number(rank, "rank", 1), _arguments.number(tol, "tol", -math.inf)
    _arguments.check_svd(svd)
    kind = init if isinstance(init, str) else "given"
    if isinstance(init, str) and init not in ("random", "svd"):
        raise ValueError(f"unknown init {init!r}; give random, svd, a Parafac2Tensor or a CPTensor")
    seed = 0 if kind == "svd" and random_state is None else random_state
    show = (
        (lambda model: print_sweep(model.report.n_iter, model.report.errors)) if verbose else None
    )
    options = Options.checked(1, n_iter_max, max(tol, 0.0), None, seed, show, False, None, TUNED)
    most = n_iter_max * arguments.whole_number(n_iter_parafac, "n_iter_parafac", 0)
    most = min(most, CORE_SWEEPS) * (tol <= ROUGH_TOL)
    thorough = most == CORE_SWEEPS
    kind = "auto" if thorough and kind == "svd" else kind
    taken_off(tensor_slices)
    source, loss, latest = slice_list(tensor_slices), LeastSquares(), list[Array]()
    positive = _nn_modes(nn_modes, source)

    family = Parafac2Family(positive_root=1 in positive)
    size = len(source.arrays) * rank * (rank + source.arrays[0].shape[1])
    check_memory(8.0 * size, f"rank {rank}", "lower the rank")
    observed = SliceData.of_slices(source, mask, None, loss, least_rows=rank)
    with fitting_on(source.backend), undiagnosed():
        setup = set_up(
            family,
            observed,
            rank,
            constraints=dict.fromkeys(positive - {1}, "non_negative"),
            init=init,
            solver=Solver(extrapolation=bool(linesearch) or thorough),
        )
        space = family.space(setup.problem, options.limits, options.seed)
        space = dataclasses.replace(space, most=most)
        rule = Criterion(tol, True, (1.0, 30.0)) if tol else None
        fit = fit_of(space, kind, search=kind == "auto", rule=rule)
        loop = fit.loop if linesearch else dataclasses.replace(fit.loop, momentum=None)

        def kept(blocks: Sequence[Array]) -> Sequence[Array]:
            latest[:] = blocks
            return space.view.factors(blocks)

        fit = dataclasses.replace(
            fit, stages=[fit.stages[0]._replace(loop=loop)], problem_blocks=kept
        )
        report = run(setup, options, lambda *_: fit).report
        result = _tensor_of(space.view, latest, source, normalize_factors)
        result.report, errors = report, report.errors[: report.n_iter]
        if verbose:
            print(f"PARAFAC2 after {report.n_iter} iterations: {report.reason}")
        return (result, scalars(errors, result.weights)) if return_errors else result


@dataclass(repr=False, eq=False)
class Parafac2(Decomposition):
    """`parafac2` as a class, in place of ``tensorly.decomposition.Parafac2``.

    Attributes
    ----------
    decomposition_, errors_
        After a fit, what `parafac2` returns with ``return_errors=True``.

    Examples
    --------
    >>> import numpy as np
    >>> Parafac2(rank=1).fit_transform([np.ones((2, 3)), np.ones((4, 3))]).shape
    ((2, 3), (4, 3))
    """

    rank: int
    n_iter_max: int = 2000
    init: Any = "random"
    svd: Any = "truncated_svd"
    normalize_factors: bool = False
    tol: float | None = 1e-8
    nn_modes: Sequence[int] | str | None = None
    random_state: Any = None
    verbose: bool | int = False
    return_errors: bool = False
    n_iter_parafac: int = 5
    linesearch: bool = False
    mask: Any = None

    def _function(self) -> Any:
        return parafac2

    def __repr__(self) -> str:
        return f"Rank-{self.rank} PARAFAC2 decomposition."
