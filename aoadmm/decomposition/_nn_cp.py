"""``non_negative_parafac``, ``non_negative_parafac_hals`` and their classes."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from aoadmm.decomposition import _start
from aoadmm.decomposition._call import Call, calling
from aoadmm.decomposition._estimator import Decomposition
from aoadmm.inputs.arguments import modes_of
from aoadmm.models.cp.result import Factorization
from aoadmm.prox import L1, Constraint, NonNegative
from aoadmm.solver.options import Solver


def _non_negative(
    call: Call, modes: Collection[int], strengths: dict[int, float], normalize: bool
) -> Factorization:
    terms: dict[int, list[Constraint]] = {mode: [NonNegative()] for mode in modes}
    strengths = {mode: s for mode, s in strengths.items() if mode not in call.fixed}
    for mode in sorted(strengths):
        if mode in terms:
            terms[mode].append(L1(strengths[mode]))
        else:
            del strengths[mode]
            call.notes.append(f"sparsity_coefficients is ignored on mode {mode}: not in nn_modes")
    if not strengths:
        setup = call.set_up(terms, call.solvers_start(terms, non_negative=True))
        return call.solved(setup, call.fit(setup, call.generated), normalize)
    # How hard a strength bites depends on how the factors share the scale, so that is kept as
    # tensorly has it. Momentum would hasten its drift into any factor that has no penalty.
    if call.generated:
        factors = call.tensorlys_start(exact=True, non_negative=True)
        start = None, _start.sized(factors, call.free[0], call.data)
    else:
        start = call.given_start()
    setup = call.set_up(terms, start, Solver(extrapolation=len(strengths) == len(call.free)))
    return call.solved(setup, call.fit(setup), normalize)


def non_negative_parafac(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 1e-6,
    random_state: Any = None,
    verbose: int = 0,
    normalize_factors: bool = False,
    return_errors: bool = False,
    mask: Any = None,
    cvg_criterion: str = "abs_rec_error",
    fixed_modes: Any = None,
    *,
    differentiable: bool = False,
) -> Any:
    """Fit a non-negative CP model, in place of ``tensorly.decomposition.non_negative_parafac``.

    The arguments and the results are as in `parafac`. AO-ADMM takes the place of multiplicative
    updates, so entries can be exactly 0, and a 0 in the start need not stay.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import non_negative_parafac
    >>> tensor = np.random.default_rng(0).random((6, 8, 7))
    >>> weights, factors = non_negative_parafac(tensor, 3)
    >>> all(factor.min() >= 0 for factor in factors)
    True
    """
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
        model = _non_negative(call, range(call.order), {}, normalize_factors)
        return (model, call.errors_of(model)) if return_errors else model


def non_negative_parafac_hals(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 1e-7,
    random_state: Any = None,
    sparsity_coefficients: Any = None,
    fixed_modes: Any = None,
    nn_modes: Any = "all",
    exact: bool = False,
    normalize_factors: bool = False,
    verbose: bool = False,
    return_errors: bool = False,
    cvg_criterion: str = "abs_rec_error",
    *,
    mask: Any = None,
    differentiable: bool = False,
) -> Any:
    """Fit a non-negative CP model, in place of tensorly's ``non_negative_parafac_hals``.

    The results, and the arguments not listed here, are as in `parafac`.

    Parameters
    ----------
    sparsity_coefficients : float, list or dict, optional
        For each non-negative mode, add this times the factor's sum to half the squared residual.
    nn_modes : "all", None or modes
        The modes that are non-negative.
    exact : bool
        It only picks tensorly's numerics, and has no effect.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import non_negative_parafac_hals
    >>> tensor = np.random.default_rng(0).normal(size=(6, 8, 7))
    >>> weights, factors = non_negative_parafac_hals(tensor, 3, nn_modes={0, 2})
    >>> [bool(factor.min() >= 0) for factor in factors]
    [True, False, True]
    """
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
        listed = range(call.order) if isinstance(nn_modes, str) and nn_modes == "all" else nn_modes
        modes = modes_of(listed, call.order, call.source.mode_names, "nn_modes")
        strengths = call.by_mode(sparsity_coefficients, "sparsity_coefficients")
        model = _non_negative(call, modes, strengths, normalize_factors)
        return (model, call.errors_of(model)) if return_errors else model


@dataclass(repr=False, eq=False)
class CP_NN(Decomposition):
    """`non_negative_parafac` as a class, in place of tensorly's ``CP_NN``.

    Attributes
    ----------
    decomposition_, errors_
        After a fit, what the function returns with ``return_errors=True``.

    Examples
    --------
    >>> import numpy as np
    >>> CP_NN(rank=1).fit(np.ones((4, 5, 6))).decomposition_.shape
    (4, 5, 6)
    """

    rank: int | float | str
    n_iter_max: int = 100
    init: Any = "svd"
    svd: Any = "truncated_svd"
    tol: float | None = 1e-6
    random_state: Any = None
    verbose: int = 0
    normalize_factors: bool = False
    mask: Any = None
    cvg_criterion: str = "abs_rec_error"
    fixed_modes: Any = None
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return non_negative_parafac

    def __repr__(self) -> str:
        return f"Rank-{self.rank} Non-Negative CP decomposition."


@dataclass(repr=False, eq=False)
class CP_NN_HALS(Decomposition):
    """`non_negative_parafac_hals` as a class, in place of tensorly's ``CP_NN_HALS``.

    Attributes
    ----------
    decomposition_, errors_
        After a fit, what the function returns with ``return_errors=True``.

    Examples
    --------
    >>> import numpy as np
    >>> bool(CP_NN_HALS(rank=1).fit(np.ones((4, 5, 6))).errors_[-1] < 1e-6)
    True
    """

    rank: int | float | str
    n_iter_max: int = 100
    init: Any = "svd"
    svd: Any = "truncated_svd"
    tol: float | None = 1e-7
    sparsity_coefficients: Any = None
    fixed_modes: Any = None
    nn_modes: Any = "all"
    exact: bool = False
    verbose: bool = False
    normalize_factors: bool = False
    cvg_criterion: str = "abs_rec_error"
    random_state: Any = None
    mask: Any = field(default=None, kw_only=True)
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return non_negative_parafac_hals

    def __repr__(self) -> str:
        return f"Rank-{self.rank} Non-Negative CP decomposition."
