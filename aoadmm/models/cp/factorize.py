"""Entry point for CP fits."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from aoadmm.fitting.entry import fit_model
from aoadmm.inputs.arguments import ZERO
from aoadmm.models.cp.family import CPFamily
from aoadmm.models.cp.result import Factorization
from aoadmm.solver.options import TUNED, Solver


def factorize(
    tensor: Any,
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
    n_iter_max: int = 500,
    tol: float = 1e-6,
    max_time: float | None = None,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
    callback: Callable[[Factorization], Any] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    solver: Solver = TUNED,
    differentiable: bool = False,
) -> Factorization:
    """Fit a CP model: minimise ``Σ weight * loss(data, model) + Σ constraints(factor)``.

    Parameters
    ----------
    tensor : array of order 2 or more
        Dense, sparse, chunked or labelled, on NumPy, PyTorch or JAX. NaN marks a missing entry.
        Integers and booleans become float64, and half precision float32.
    rank : int
        The number of components.
    constraints : constraint, list or dict, optional
        One for all modes, a list of them for all modes, or ``{mode: one or a list}``. Each is an
        object from `aoadmm.prox`, its name (``"non_negative"``), or a function ``prox(x, step)``.
    loss : str or losses.Loss
        One that needs a positive model adds non-negativity to every mode.
    mask : array, optional
        True or 1 where an entry is observed. It broadcasts against the tensor.
    entry_weights : array, optional
        Multiplies each entry's loss, and broadcasts too. An entry of weight 0 is missing.
    unlisted : {"zero", "missing"}
        What the entries that a sparse tensor does not list are.
    init : {"auto", "random", "svd"}, CPTensor or (weights, factors)
        ``"auto"`` searches for a good start: by algebra where the model nearly holds, and otherwise
        by a race of unlike ones. ``"random"`` and ``"svd"`` draw one start. A generated start
        is first improved on a cheaper problem where that saves time. A given one is only made
        feasible; a factor of None in it is generated.
    fixed_modes : modes
        These keep the factors that ``init`` gives them, whatever their constraints.
    n_init : int
        The number of starts, of which the best is returned. All but the first are random. They
        run together, unless there is a callback.
    n_iter_max : int
        The most sweeps for each start, not counting those that look for it.
    tol : float
        Stop once the objective falls by less than this share a sweep. 0 runs every sweep.
    max_time : float, optional
        Stop after the sweep during which the call reaches this many seconds.
    random_state : int, Generator or RandomState, optional
        An integer gives the same start on every backend.
    callback : function, optional
        Called after each sweep with the best model of the current start. Returning True stops.
    verbose : bool
        Show progress on standard error: a bar on a terminal, and otherwise a few lines.
    checkpoint : path, optional
        A file to save the fit to every few seconds, and to resume from if it exists. One from
        other data or settings is refused; ``n_iter_max`` and ``max_time`` may be raised.
    solver : Solver
        The algorithm's settings.
    differentiable : bool
        Pass the solution's gradient on to the tensor, on PyTorch or under ``jax.grad``.

    Returns
    -------
    Factorization
        Its factors meet every hard constraint, and have the input's array type, device and dtype.

    Examples
    --------
    >>> import numpy as np
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) for n in (8, 9, 10)))
    >>> model = aoadmm.factorize(tensor, 2, constraints="non_negative", random_state=0)
    >>> model.report.converged, model.report.errors[-1] < 1e-6
    (True, True)
    """
    options = dict(locals())
    return fit_model(CPFamily(), options.pop("tensor"), **options)
