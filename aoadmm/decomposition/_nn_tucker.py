"""``non_negative_tucker``, ``non_negative_tucker_hals`` and their classes."""

from dataclasses import dataclass, field
from typing import Any

from aoadmm._support.caller import warn_caller
from aoadmm.decomposition import _arguments
from aoadmm.decomposition._estimator import Decomposition
from aoadmm.decomposition._tucker_call import fitted, listed_modes
from aoadmm.inputs.labels import shape_of, unwrap
from aoadmm.prox import L1, NonNegative
from aoadmm.solver.options import Solver


def _finished(model: Any, errors: list[Any], normalize: bool, return_errors: bool) -> Any:
    if normalize:
        model.normalize()
    return (model, errors) if return_errors else model


def non_negative_tucker(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 10,
    init: Any = "svd",
    tol: float | None = 1e-4,
    random_state: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
    normalize_factors: bool = False,
    *,
    differentiable: bool = False,
) -> Any:
    """Fit a non-negative Tucker model, in place of tensorly's ``non_negative_tucker``.

    The results, and the arguments not listed here, are as in `tucker`. AO-ADMM takes the place of
    multiplicative updates, so entries can be exactly 0.

    Parameters
    ----------
    normalize_factors : bool
        Give the factors' columns unit norm, and the core their scale.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import non_negative_tucker
    >>> core, factors = non_negative_tucker(np.random.default_rng(0).random((6, 8, 7)), (2, 3, 2))
    >>> all(array.min() >= 0 for array in (core, *factors))
    True
    """
    found = fitted(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
        differentiable=differentiable,
        constraints=NonNegative(),
    )
    return _finished(*found, normalize_factors, return_errors)


def non_negative_tucker_hals(
    tensor: Any,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 1e-8,
    sparsity_coefficients: Any = None,
    core_sparsity_coefficient: float | None = None,
    fixed_modes: Any = None,
    random_state: Any = None,
    verbose: bool = False,
    normalize_factors: bool = False,
    return_errors: bool = False,
    exact: bool = False,
    algorithm: str = "fista",
    *,
    differentiable: bool = False,
) -> Any:
    """Fit a non-negative Tucker model, in place of tensorly's ``non_negative_tucker_hals``.

    The results, and the arguments not listed here, are as in `non_negative_tucker`.

    Parameters
    ----------
    sparsity_coefficients : float, list or dict, optional
        The strength of an L1 penalty on each free factor.
    core_sparsity_coefficient : float, optional
        The same on the core. As in tensorly, ``algorithm="active_set"`` ignores it.
    fixed_modes : list of int, optional
        The modes that keep the factors of ``init``. The last may be among them.
    exact : bool
        Unused.
    algorithm : {"fista", "active_set"}
        ADMM updates the core under either.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import non_negative_tucker_hals
    >>> tensor = np.random.default_rng(0).random((6, 8, 7))
    >>> model, errors = non_negative_tucker_hals(tensor, (2, 3, 2), return_errors=True)
    >>> bool(errors[-1] < 0.5)
    True
    """
    if algorithm not in ("fista", "active_set"):
        raise ValueError(
            f"unknown algorithm {algorithm!r}; the known ones are fista and active_set"
        )
    source = unwrap(tensor)
    order, fixed = len(shape_of(source.tensor)), listed_modes(fixed_modes, source, "fixed_modes")
    strengths: dict[Any, float] = _arguments.by_mode(
        sparsity_coefficients, "sparsity_coefficients", order, source.mode_names
    )
    if on_core := _arguments.number(core_sparsity_coefficient, "core_sparsity_coefficient"):
        if algorithm == "fista":
            strengths["core"] = on_core
        else:
            warn_caller('core_sparsity_coefficient is ignored under algorithm="active_set"')
    free = [key for key in (*range(order), "core") if key not in fixed]
    sparse = [key for key in free if key in strengths]
    # Acceleration would only hasten the drift of scale into a block that has no penalty.
    quick = len(sparse) in (0, len(free))
    found = fitted(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        svd=svd,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
        differentiable=differentiable,
        fixed=fixed,
        constraints={
            k: [NonNegative(), *([L1(strengths[k])] if k in sparse else [])] for k in free
        },
        solver=Solver(extrapolation=quick, compression=quick),
    )
    return _finished(*found, normalize_factors, return_errors)


@dataclass(eq=False, repr=False)
class Tucker_NN(Decomposition):
    """`non_negative_tucker` as a class, with the same arguments and an unused ``svd``.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import Tucker_NN
    >>> Tucker_NN((2, 2)).fit(np.random.default_rng(0).random((6, 8))).decomposition_.rank
    (2, 2)
    """

    rank: Any = None
    n_iter_max: int = 100
    init: Any = "svd"
    svd: Any = "truncated_svd"
    tol: float | None = 1e-4
    random_state: Any = None
    verbose: bool = False
    normalize_factors: bool = False
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return non_negative_tucker

    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in super()._options().items() if name != "svd"}

    def __repr__(self) -> str:
        return f"Rank-{self.rank} Non-Negative Tucker decomposition."


@dataclass(eq=False, repr=False)
class Tucker_NN_HALS(Decomposition):
    """`non_negative_tucker_hals` as a class, with the same arguments.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import Tucker_NN_HALS
    >>> Tucker_NN_HALS((2, 2)).fit(np.random.default_rng(0).random((6, 8))).decomposition_.rank
    (2, 2)
    """

    rank: Any = None
    n_iter_max: int = 100
    init: Any = "svd"
    svd: Any = "truncated_svd"
    tol: float | None = 1e-8
    sparsity_coefficients: Any = None
    core_sparsity_coefficient: float | None = None
    fixed_modes: Any = None
    random_state: Any = None
    verbose: bool = False
    normalize_factors: bool = False
    return_errors: bool = False
    exact: bool = False
    algorithm: str = "fista"
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return non_negative_tucker_hals

    def __repr__(self) -> str:
        return f"Rank-{self.rank} Non-Negative Tucker decomposition."
