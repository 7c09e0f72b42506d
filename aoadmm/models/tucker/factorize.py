"""Entry point for Tucker fits."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.fitting.entry import run, split_options
from aoadmm.fitting.gradients import connector, taken_off
from aoadmm.fitting.options import fitting_on
from aoadmm.fitting.runner import Runner
from aoadmm.fitting.setup import set_up
from aoadmm.fitting.terms import fixed_blocks
from aoadmm.inputs import arguments
from aoadmm.inputs.arguments import ZERO
from aoadmm.inputs.observed import Observed
from aoadmm.losses import LeastSquares
from aoadmm.models.tucker.arguments import CORE, ranks_of
from aoadmm.models.tucker.family import TuckerFamily
from aoadmm.models.tucker.ranks import Ranks, smallest_model
from aoadmm.models.tucker.result import TuckerFactorization
from aoadmm.solver.driver import Limits
from aoadmm.solver.options import TUNED, Solver

# The fits that choose ranks need only tell whether the error is met.
PROBING_TOL = 1e-4
# On complete data a plain one is nearly done after this many sweeps.
PROBING_SWEEPS = 3


def _wanted_error(ranks: Any, error: Any, init: Any) -> float | None:
    if (ranks is None) == (error is None):
        raise TypeError("give either ranks, or a relative_error for which to choose them")
    if error is None:
        return None
    if not 0 < (error := arguments.non_negative_number(error, "relative_error")) < 1:
        raise ValueError(f"relative_error must lie between 0 and 1, but got {error}")
    if not (isinstance(init, str) and init in arguments.GENERATED):
        raise ValueError("with relative_error, init must be auto, random or svd: a start has ranks")
    return error


def _probe(
    observed: Observed, terms: dict[str, Any], limits: Limits, ranks: Ranks, start: Any, plain: bool
) -> TuckerFactorization:
    """Fit some ranks roughly. One seed gives every call the same ones, as a checkpoint needs."""
    limits, own = replace(limits, tol=max(limits.tol, PROBING_TOL)), observed.first
    if plain:
        observed = replace(observed, arrays={"": replace(own, loss=LeastSquares())})
        terms = terms | {"constraints": None}
    if plain and own.data.tensor.complete:
        limits = replace(limits, n_iter_max=min(limits.n_iter_max, PROBING_SWEEPS))
    setup = set_up(TuckerFamily(), observed, ranks, **terms | {"init": start or terms["init"]})
    return Runner(setup.fit(limits, 0), setup).best(1)


def factorize_tucker(
    tensor: Any,
    ranks: Any = None,
    *,
    relative_error: float | None = None,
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
    callback: Callable[[TuckerFactorization], Any] | None = None,
    verbose: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    solver: Solver = TUNED,
    differentiable: bool = False,
) -> TuckerFactorization:
    """Fit a Tucker model: a small core, multiplied on each mode by a factor.

    The arguments not listed here are as in `factorize`.

    Parameters
    ----------
    ranks : sequence of int, int or dict
        The core's shape: a rank for each mode, one for all, or ``{mode: rank}``. None of them may
        be above its mode's length.
    relative_error : float, optional
        In place of ``ranks``: choose small ones at which ``‖data - model‖ / ‖data‖``, over the
        observed entries, is at most this. It warns if it finds none.
    constraints : constraint, list or dict, optional
        ``{mode: one or a list}``, where ``"core"`` counts as a mode. A constraint sees the core's
        entries as one column; the arrays of `prox.Box` and `prox.Fixed` may have the core's shape.
        Without a dict they hold for every factor, and for the core too if they treat each entry
        alone and alike, as ``"non_negative"`` and `prox.L1` do.
    loss : str or losses.Loss
        One that needs a positive model adds non-negativity to every factor and to the core.
    init : {"auto", "random", "svd"}, TuckerTensor or (core, factors)
        ``"auto"`` and ``"svd"`` begin in the unfoldings' leading subspaces. A core or a factor of
        None in a given start is generated.
    fixed_modes : modes
        These keep what ``init`` gives them. ``"core"`` may be among them.

    Returns
    -------
    TuckerFactorization
        If the core has no constraint, each factor that has none is orthonormal, and the core's
        slices along its mode are orthogonal, and fall in norm.

    Examples
    --------
    >>> import numpy as np
    >>> import aoadmm
    >>> rng = np.random.default_rng(0)
    >>> parts = [rng.random(size) for size in [(3, 4, 2), (9, 3), (8, 4), (7, 2)]]
    >>> tensor = np.einsum("abc,ia,jb,kc->ijk", *parts)
    >>> core, factors = aoadmm.factorize_tucker(tensor, relative_error=1e-6)
    >>> core.shape, np.allclose(factors[0].T @ factors[0], np.eye(3))
    ((3, 4, 2), True)
    """
    options = dict(locals())
    del options["tensor"], options["ranks"], options["relative_error"]
    tensor, traced = taken_off(tensor, options.pop("differentiable"))
    error, family = _wanted_error(ranks, relative_error, init), TuckerFamily()
    of_data, terms, running = split_options(family, options)
    observed = family.read(tensor, ranks, **of_data)
    shape, names, kind = observed.shape, observed.mode_names, init
    with fitting_on(observed.backend):
        if error is None:
            keys = [*[None] * len(shape), CORE]
            ranks = ranks_of(
                ranks, shape, names, len(shape) in fixed_blocks(fixed_modes, names, keys)
            )
        else:
            own = observed.first
            plain = own.loss.is_least_squares and not constraints
            probe = functools.partial(_probe, observed, terms, running.limits)
            ranks, terms["init"] = smallest_model(
                probe, own.data.tensor, error, plain, running.limits
            )
        setup = set_up(family, observed, ranks, **terms)
        setup = setup if error is None else replace(setup, init=kind)
        model = connector(setup, traced)(run(setup, running))
    if error is not None and model.report.errors[-1] > error:
        warn_caller(
            f"relative_error={error:g} was not met: the best model found, of ranks {model.rank}, "
            f"has an error of {model.report.errors[-1]:.4g}"
        )
    return model
