"""``parafac`` and its class."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from aoadmm.backend.implicit import NotDifferentiable
from aoadmm.backend.polar import orthonormal_basis
from aoadmm.decomposition import _start
from aoadmm.decomposition._arguments import is_fraction, number
from aoadmm.decomposition._call import Call, calling
from aoadmm.decomposition._estimator import Decomposition
from aoadmm.decomposition._outliers import sparse_component, trimmed
from aoadmm.fitting.warnings import thin_rows
from aoadmm.inputs.arguments import whole_number
from aoadmm.models.cp.result import Factorization
from aoadmm.prox import Ridge
from aoadmm.solver.driver import Run, drive
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.loop import Loop
from aoadmm.solver.loop import init as begin
from aoadmm.tensors.dense import Dense


def _orthogonal_sweeps(orthogonalise: Any, n_iter_max: int) -> int:
    """An integer, True among them, is the number of the last such sweep. Anything else is all."""
    if not orthogonalise:
        return 0
    if isinstance(orthogonalise, numbers.Integral) or str(orthogonalise) == "True":
        return whole_number(int(orthogonalise), "orthogonalise", 0) + 1
    return n_iter_max


def _from_orthonormal(loop: Loop, run: Run) -> None:
    """That is no descent step, so momentum and earlier models say nothing about the next."""
    state, plan = run.state, loop.plan
    blocks = [
        orthonormal_basis(b[0])[None] if m in plan.free and b.shape[1] >= plan.rank else b
        for m, b in enumerate(state.best.blocks)
    ]
    run.restart(begin(loop, tuple(blocks))._replace(sweeps=state.sweeps))


def _orthogonalised(fit: Fit, sweeps: int) -> Fit:
    """Give each of the first sweeps a stage of its own, which begins at orthonormal factors."""
    stages = [Stage("orthogonal", fit.loop, sweep, _from_orthonormal) for sweep in range(sweeps)]
    stages.append(Stage("final", fit.loop, enter=_from_orthonormal))
    return replace(fit, stages=stages, drive=drive)


def _outlier_count(sparsity: Any, call: Call) -> int | None:
    size, tensor = number(sparsity, "sparsity"), call.data.tensor
    if not size:
        return None
    if call.traced is not None:
        raise NotDifferentiable("differentiable=True does not go with sparsity; use a Huber loss")
    if not isinstance(tensor, Dense):
        raise ValueError(
            "sparsity ranks the residual at every entry, so it needs a dense tensor in memory; "
            'for outliers in other data use factorize(..., loss="l1")'
        )
    return int(size * math.prod(tensor.shape) if is_fraction(sparsity) else size)


def parafac(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    normalize_factors: bool = False,
    orthogonalise: bool | int = False,
    tol: float | None = 1e-8,
    random_state: Any = None,
    verbose: int = 0,
    return_errors: bool = False,
    sparsity: float | None = None,
    l2_reg: float = 0,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
    svd_mask_repeats: int = 5,
    linesearch: bool = False,
    callback: Callable[[Any, Any], Any] | None = None,
    *,
    differentiable: bool = False,
) -> Any:
    """Fit a CP model by least squares, in place of ``tensorly.decomposition.parafac``.

    Parameters
    ----------
    tensor : array of order 2 or more
        Real or complex, and of any kind that `aoadmm.factorize` takes. NaN marks a missing entry.
    rank : int, float or "same"
        A float is the model's parameters as a share of the tensor's entries; ``"same"`` is 1.0.
    n_iter_max : int
        The most sweeps over the full data.
    init : {"svd", "random"}, CPTensor or (weights, factors)
        A given start is never changed.
    svd : str or function
        It only picks tensorly's numerics, and has no effect.
    normalize_factors : bool
        Return columns of unit norm, with the scale in the weights.
    orthogonalise : bool or int
        Start sweeps 0 to this number from orthonormal factors. True counts as 1.
    tol : float or None
        Stop once the relative error changes by less than this a sweep. 0 or None runs every sweep.
    random_state : int, RandomState or Generator, optional
    verbose : int
        Print each sweep's error.
    return_errors : bool
        Return the errors too.
    sparsity : float or int, optional
        Fit the model plus a tensor with this many non-zeros; a float is a share of the entries.
    l2_reg : float
        Add ``l2_reg / 2 * ‖factor‖²`` for each mode to half the squared residual.
    mask : array, optional
        True or 1 where an entry is observed. Hidden entries are never read.
    cvg_criterion : {"abs_rec_error", "rec_error"}
        Whether ``tol`` bounds the size of the error's change, or its fall, so that a rise stops.
    fixed_modes : modes, optional
        These keep their starting factors.
    svd_mask_repeats : int
        How often the SVD start fills in the gaps afresh, beginning from the observed mean.
    linesearch : bool
        It only picks tensorly's numerics, and has no effect: the solver always extrapolates.
    callback : function, optional
        Called as ``callback(model, error)`` at the start and after each sweep. Returning True
        after a sweep stops the fit.
    differentiable : bool
        Pass the solution's gradient on to the tensor, on PyTorch or under ``jax.grad``.

    Returns
    -------
    model : Factorization
        A ``CPTensor``. With ``sparsity``, the pair ``(model, sparse_component)``.
    errors : list
        With ``return_errors``, the relative error over the observed entries after each sweep.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import parafac
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (6, 8, 7)))
    >>> (weights, factors), errors = parafac(tensor, 2, return_errors=True)
    >>> [factor.shape for factor in factors], bool(errors[-1] < 1e-6)
    ([(6, 2), (8, 2), (7, 2)], True)
    """
    ridge = number(l2_reg, "l2_reg")
    repeats = whole_number(svd_mask_repeats, "svd_mask_repeats", 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, but got {callback!r}")
    with calling(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        svd=svd,
        tol=tol,
        cvg_criterion=cvg_criterion,
        random_state=random_state,
        verbose=verbose,
        mask=mask,
        fixed_modes=fixed_modes,
        differentiable=differentiable,
    ) as call:
        count = _outlier_count(sparsity, call)
        orthogonal = _orthogonal_sweeps(orthogonalise, n_iter_max)
        if call.generated:
            factors = call.tensorlys_start(repeats=repeats)
            if n_iter_max and call.free and not call.singular:
                factors = _start.sized(factors, call.free[0], call.data)
        start = (None, factors) if call.generated else call.given_start()
        setup = call.set_up(dict.fromkeys(call.free if ridge else (), Ridge(ridge)), start)
        remedy = "set l2_reg, which is a Ridge penalty"
        call.notes.extend(
            thin_rows(call.observed, dict.fromkeys([] if ridge else call.free, call.rank), remedy)
        )
        fit = call.fit(setup, call.generated and not orthogonal)
        if orthogonal and n_iter_max and call.free:
            fit = _orthogonalised(fit, min(orthogonal, n_iter_max))
        if count:
            fit = trimmed(call, setup, fit, count)

        def shown(model: Factorization) -> Any:
            if count is None:
                return model
            return model, sparse_component(call.data.tensor, model._weighted_factors(), count)  # type: ignore[arg-type]

        def watch(model: Factorization) -> bool:
            return callback is not None and call.tell(
                callback, shown(model), model.report.errors[-1]
            )

        model = call.solved(setup, fit, normalize_factors, None if callback is None else watch)
        return (shown(model), call.errors_of(model)) if return_errors else shown(model)


@dataclass(repr=False, eq=False)
class CP(Decomposition):
    """`parafac` as a class, in place of ``tensorly.decomposition.CP``.

    Attributes
    ----------
    decomposition_, errors_
        After a fit, what `parafac` returns with ``return_errors=True``.

    Examples
    --------
    >>> import numpy as np
    >>> weights, factors = CP(rank=1, normalize_factors=True).fit_transform(np.ones((2, 3, 6)))
    >>> weights.round(6)
    array([6.])
    """

    rank: int | float | str
    n_iter_max: int = 100
    init: Any = "svd"
    svd: Any = "truncated_svd"
    normalize_factors: bool = False
    orthogonalise: bool | int = False
    tol: float | None = 1e-8
    random_state: Any = None
    verbose: int = 0
    sparsity: float | None = None
    l2_reg: float = 0
    mask: Any = None
    cvg_criterion: str = "abs_rec_error"
    fixed_modes: Any = None
    svd_mask_repeats: int = 5
    linesearch: bool = False
    callback: Callable[[Any, Any], Any] | None = None
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return parafac

    def __repr__(self) -> str:
        return f"Rank-{self.rank} CP decomposition."
