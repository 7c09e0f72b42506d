"""``tucker``, ``partial_tucker`` and ``Tucker``."""

from dataclasses import dataclass, field
from typing import Any

from aoadmm.decomposition._estimator import Decomposition
from aoadmm.decomposition._tucker_call import fitted, listed_modes
from aoadmm.inputs.labels import shape_of, unwrap


def tucker(
    tensor: Any,
    rank: Any,
    fixed_factors: Any = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    return_errors: bool = False,
    svd: Any = "truncated_svd",
    tol: float | None = 1e-4,
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    *,
    differentiable: bool = False,
) -> Any:
    """Fit a Tucker model, in place of ``tensorly.decomposition.tucker``.

    Parameters
    ----------
    tensor : array
        Anything that `aoadmm.factorize` takes. NaN marks a missing entry.
    rank : sequence of int, int, float, "same" or None
        The core's shape, or one rank for all modes. A float is the model's size as a share of the
        tensor's, and None keeps the tensor's shape. Columns beyond a mode's length are 0.
    fixed_factors : list of int, optional
        The modes that keep the factors of ``init``, whose ranks then hold.
    n_iter_max : int
        The most sweeps over the data.
    init : {"svd", "random"}, TuckerTensor, (core, factors) or list of factors
    return_errors : bool
        Also return the relative error after each sweep, over the observed entries.
    svd : str or function
        Checked, and otherwise unused.
    tol : float
        Stop once that error changes by less than this a sweep.
    random_state : int or RandomState, optional
    mask : array, optional
        1 where an entry is observed.
    verbose : bool
    differentiable : bool
        Pass the solution's gradient on to the tensor, on PyTorch or under ``jax.grad``.

    Returns
    -------
    aoadmm.TuckerFactorization
        A ``TuckerTensor`` whose free factors are orthonormal.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import tucker
    >>> core, factors = tucker(np.random.default_rng(0).random((6, 8, 7)), (2, 3, 4))
    >>> core.shape, factors[1].shape
    ((2, 3, 4), (8, 3))
    """
    model, errors = fitted(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        svd=svd,
        tol=tol,
        random_state=random_state,
        mask=mask,
        verbose=verbose,
        differentiable=differentiable,
        fixed=listed_modes(fixed_factors, unwrap(tensor), "fixed_factors"),
    )
    return (model, errors) if return_errors else model


def partial_tucker(
    tensor: Any,
    rank: Any,
    modes: Any = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    tol: float | None = 1e-4,
    svd: Any = "truncated_svd",
    random_state: Any = None,
    verbose: bool = False,
    mask: Any = None,
    svd_mask_repeats: int = 5,
    *,
    differentiable: bool = False,
) -> Any:
    """Compress only some modes, in place of ``tensorly.decomposition.partial_tucker``.

    The arguments not listed here are as in `tucker`.

    Parameters
    ----------
    modes : list of int, optional
        The modes that get a factor; all by default. ``rank`` and ``init`` follow their order.
    svd_mask_repeats : int
        Unused: the sweeps fit the observed entries alone.

    Returns
    -------
    (core, factors), errors

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import partial_tucker
    >>> tensor = np.random.default_rng(0).random((6, 8, 7))
    >>> (core, factors), errors = partial_tucker(tensor, (2, 3), modes=[1, 2])
    >>> core.shape, len(factors)
    ((6, 2, 3), 2)
    """
    source = unwrap(tensor)
    modes = listed_modes(
        range(len(shape_of(source.tensor))) if modes is None else modes, source, "modes"
    )
    if not modes or len(set(modes)) < len(modes):
        raise ValueError(f"modes must list one or more modes, each once, but got {modes}")
    model, errors = fitted(
        tensor,
        rank,
        n_iter_max=n_iter_max,
        init=init,
        svd=svd,
        tol=tol,
        random_state=random_state,
        mask=mask,
        verbose=verbose,
        differentiable=differentiable,
        modes=modes,
    )
    return (model.core, [model.factors[mode] for mode in modes]), errors


@dataclass(eq=False, repr=False)
class Tucker(Decomposition):
    """`tucker` as a class, with the same arguments. It keeps its result as ``decomposition_``.

    Examples
    --------
    >>> import numpy as np
    >>> from aoadmm.decomposition import Tucker
    >>> Tucker((2, 2, 2)).fit_transform(np.random.default_rng(0).random((6, 8, 7))).rank
    (2, 2, 2)
    """

    rank: Any = None
    n_iter_max: int = 100
    init: Any = "svd"
    return_errors: bool = False
    svd: Any = "truncated_svd"
    tol: float | None = 1e-4
    fixed_factors: Any = None
    random_state: Any = None
    mask: Any = None
    verbose: bool = False
    differentiable: bool = field(default=False, kw_only=True)

    def _function(self) -> Any:
        return tucker

    def fit_transform(self, tensor: Any) -> Any:
        """Return what `tucker` does, with the errors only under ``return_errors``."""
        self.decomposition_ = self._function()(tensor, **self._options())
        return self.decomposition_

    def __repr__(self) -> str:
        return f"Rank-{self.rank} Tucker decomposition."
