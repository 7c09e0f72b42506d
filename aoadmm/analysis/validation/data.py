"""Finding a model's own data as its fit saw it."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend.arrays import eps
from aoadmm.fitting.misfit import Misfit, misfit_by_slice
from aoadmm.fitting.new_slices import present
from aoadmm.inputs.data import backend_of, check_domain
from aoadmm.inputs.labels import Labelled, aligned, shape_of, unwrap
from aoadmm.inputs.observed import Observed, Reading, computing_on
from aoadmm.inputs.replay import as_it_was_fitted
from aoadmm.inputs.steps import steps_of
from aoadmm.losses import LeastSquares, Loss
from aoadmm.losses._base import as_loss
from aoadmm.results.base import Result

# Data on which the model's error differs from its report's by this share is not the fitted data.
OTHER_DATA = 0.02


def _in_double(tensor: Any) -> Any:
    """In double precision, which costs a CPU little, a refit knows its loss without a pass."""
    if type(tensor) is np.ndarray and tensor.dtype.kind in "fc":
        return tensor.astype(np.promote_types(tensor.dtype, np.float64), copy=False)
    return tensor


def _is_as_reported(model: Any, error: float) -> bool:
    reported = model.report.errors[-1]
    return abs(error - reported) <= OTHER_DATA * reported + 10 * eps(model._like) ** 0.5


def warn_of_other_data(model: Any, error: float) -> None:
    if not _is_as_reported(model, error):
        warn_caller(
            f"the model's relative error is {error:.3g} on this data, but was "
            f"{model.report.errors[-1]:.3g} in its fit; validate needs the data that was fitted, "
            "and for a model from a file also the fit's mask and entry_weights"
        )


def relative_error(misfit: Misfit, squares: float) -> float:
    if not 0 < squares < np.inf:
        raise ValueError("the data is all zeros, or too large or small to square; rescale it")
    return float(np.sqrt(misfit.squares.sum() / squares))


def stated(model: Any, given: Mapping[str, Any]) -> tuple[Any, Any, Loss]:
    """Return the mask, the weights and the loss: those that are ``given``, or else the model's."""
    record = model._record
    mask, weights = (
        getattr(record, n) if given[n] is None else given[n] for n in ("mask", "entry_weights")
    )
    loss = present(record.loss, "validate") if given["loss"] is None else as_loss(given["loss"])
    return mask, weights, loss


def fitted_array(
    model: Any, data: Any, axis: int, given: Mapping[str, Any], unlisted: str | None = None
) -> tuple[Reading, Misfit]:
    """Read one array. A bare one may be raw or prepared, and the model's error tells which."""
    unique = len(set(model.mode_names or ())) == len(model.shape)
    names, told = model.mode_names if unique else None, model._unlisted_in(unwrap(data), unlisted)
    mask, weights, loss = stated(model, given)
    frame = Labelled(np.broadcast_to(0.0, model.shape), names, model.labels)
    hiding = aligned(mask, frame, "mask"), aligned(weights, frame, "entry_weights")
    bare = model.steps and not steps_of(unwrap(data))
    same, attempts = sorted(shape_of(unwrap(data).tensor)) == sorted(model.shape), []
    for steps in [model.steps, ()] if bare and same else [model.steps]:
        source = as_it_was_fitted(Labelled(model, names, model.labels, told), steps, data, "data")
        source = Labelled(_in_double(source.tensor), source.mode_names, source.labels)
        with computing_on(backend_of(source.tensor)):
            own = Reading.of(source, *hiding, told, LeastSquares())
            misfit = misfit_by_slice(model, own.data.tensor, axis)
        attempts.append((own, misfit, relative_error(misfit, own.data.summary.squares)))
        if _is_as_reported(model, attempts[-1][2]):
            attempts.reverse()
            break
    own, misfit, error = attempts[0]
    warn_of_other_data(model, error)
    with computing_on(backend_of(source.tensor)):
        check_domain(own.data.tensor, loss)
    return replace(own, loss=loss), misfit


@functools.singledispatch
def fitted_data(
    model: Result, data: Any, mode: int, given: Mapping[str, Any]
) -> tuple[Observed, dict[str, Misfit]]:
    """Return the data, and the misfit of a mode's slices in each array that has the mode.

    ``given`` has any mask, entry weights and loss in place of the model's own. A kind of model
    whose data is not one array registers its own.
    """
    own, misfit = fitted_array(model, data, mode, given)
    return Observed.of(own), {"": misfit}
