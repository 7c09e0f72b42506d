"""Entry point for PARAFAC2 fits."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from aoadmm.fitting.entry import fit_model
from aoadmm.inputs.arguments import ZERO
from aoadmm.models.parafac2.family import Parafac2Family
from aoadmm.models.parafac2.result import Parafac2Factorization
from aoadmm.solver.options import TUNED, Solver


def factorize_parafac2(
    slices: Any,
    rank: int,
    *,
    constraints: Any = None,
    loss: Any = "least_squares",
    mask: Any = None,
    entry_weights: Any = None,
    unlisted: str = ZERO,
    init: Any = "auto",
    fixed_modes: Any = (),
    n_init: int = 1,
    n_iter_max: int = 2000,
    tol: float = 1e-6,
    max_time: float | None = None,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
    callback: Callable[[Parafac2Factorization], Any] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    solver: Solver = TUNED,
) -> Parafac2Factorization:
    """Fit ``slices[i] ≈ bs[i] @ diag(a[i]) @ c.T``, with all ``bs[i].T @ bs[i]`` equal.

    Each slice has its own profiles, which may shift and change shape, and its own length.

    Parameters
    ----------
    slices : list of matrices, dict of them, or array of order 3
        Real, of one width, and each with at least ``rank`` rows. NaN marks a missing entry. In an
        array, rows of NaN at a slice's end are padding. Columns are matched by label.
    rank : int
        The number of components.
    constraints : constraint, list or dict, optional
        As in `factorize`. Mode 0 is ``a`` and mode 2 is ``c``. Those on mode 1 apply to each of
        ``bs``, and a penalty there is summed over the slices.
    mask, entry_weights : optional
        One for each slice, in any form that ``slices`` takes, or one array for all of them.
    init : {"auto", "random", "svd"}, a fitted model, (a, bs, c), Parafac2Tensor or CPTensor
        ``"auto"`` compares unlike starts. A factor of None is generated.
    loss, unlisted, fixed_modes, n_init, n_iter_max, tol, max_time, random_state
        As in `factorize`.
    callback, verbose, checkpoint, solver
        As in `factorize`. The models that a callback sees need not agree yet.

    Returns
    -------
    Parafac2Factorization
        Its factors meet every hard constraint. The cross-products agree to rounding error, or
        within 1% if mode 1 has a hard constraint or a penalty that makes zeros. Where they cannot,
        the status is ``INFEASIBLE`` and there is a warning.

    Examples
    --------
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> spectra, time = rng.random((12, 2)), np.arange(40.0)[:, None]
    >>> peaks = [np.exp(-((time - [14, 22] - shift) ** 2) / 18) for shift in range(6)]
    >>> slices = [(b * rng.uniform(1, 3, 2))[: 40 - i] @ spectra.T for i, b in enumerate(peaks)]
    >>> model = aoadmm.factorize_parafac2(slices, 2, constraints="non_negative", random_state=0)
    >>> a, bs, c = model.factors
    >>> bs[5].shape, model.report.errors[-1] < 0.01
    ((35, 2), True)
    """
    options = dict(locals())
    return fit_model(Parafac2Family(), options.pop("slices"), **options)
