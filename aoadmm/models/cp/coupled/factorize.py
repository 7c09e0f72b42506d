"""Fitting several data sets that share factors."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aoadmm.fitting.entry import fit_model
from aoadmm.models.cp.coupled.family import CoupledFamily
from aoadmm.models.cp.coupled.result import CoupledFactorization
from aoadmm.solver.options import TUNED, Solver


def factorize_coupled(
    blocks: Mapping[str, Any],
    rank: int,
    *,
    constraints: Any = None,
    init: Any = "auto",
    fixed_modes: Any = (),
    n_init: int = 1,
    n_iter_max: int = 500,
    tol: float = 1e-6,
    max_time: float | None = None,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
    callback: Callable[[CoupledFactorization], Any] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    solver: Solver = TUNED,
) -> CoupledFactorization:
    """Fit a CP model to each block, with one factor for all the modes of one name.

    It minimises ``Σ block.weight * block.loss(data, model) + Σ constraints(factor)``.

    Parameters
    ----------
    blocks : dict
        A `Block` for each name. Data that names its own modes, such as a DataArray, may stand for
        one. Labelled axes of one name are joined by label, so a block may lack some of the
        slices. The others are joined by position, and must have one length.
    rank : int
        The number of components, in all blocks together.
    constraints : constraint, list or dict, optional
        As in `factorize`, with modes by name.
    init : {"auto", "random", "svd"}, CoupledFactorization or dict
        As in `factorize`. A dict gives the factors of some modes, and the rest are generated.
    fixed_modes, n_init, n_iter_max, tol, max_time, random_state, callback, verbose, checkpoint, \
solver
        As in `factorize`.

    Returns
    -------
    CoupledFactorization
        Its factors meet every hard constraint. They have the widest float dtype of the blocks.
        Dense NumPy blocks follow the others to PyTorch or JAX.

    Examples
    --------
    >>> import numpy as np
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> a, b, c, d = (rng.random((n, 2)) for n in (8, 9, 10, 11))
    >>> blocks = {
    ...     "eem": aoadmm.Block(np.einsum("ir,jr,kr->ijk", a, b, c), ("sample", "em", "ex")),
    ...     "rna": aoadmm.Block(a @ d.T, ("sample", "gene"), loss="kl"),
    ... }
    >>> model = aoadmm.factorize_coupled(blocks, 2, constraints="non_negative", random_state=0)
    >>> model.factors["sample"].shape, model["rna"].shape, model.report.errors[-1] < 1e-6
    ((8, 2), (8, 11), True)
    """
    options = dict(locals())
    return fit_model(CoupledFamily(checkpoint is not None), options.pop("blocks"), **options)
