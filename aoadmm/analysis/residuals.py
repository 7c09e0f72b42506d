"""What a model of any kind leaves of its data, along each mode."""

import functools
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.fitting.misfit import misfit_by_slice, observed
from aoadmm.inputs.data import backend_of, read_data
from aoadmm.inputs.labels import Labelled, aligned, labels_of
from aoadmm.inputs.observed import computing_on
from aoadmm.inputs.replay import as_it_was_fitted
from aoadmm.results.base import Result, why_not
from aoadmm.results.description import mode_name
from aoadmm.tensors.dense import Dense


class Profile(NamedTuple):
    """The root mean square in each slice of a mode. It is NaN where nothing is observed."""

    name: str
    labels: np.ndarray | None
    rms: np.ndarray


class Residuals(NamedTuple):
    profiles: list[Profile]
    entries: np.ndarray | None
    """Of dense data, all of them, with NaN in the gaps."""


@functools.singledispatch
def residuals_of(model: Any, data: Any, mask: Any, unlisted: str | None) -> dict[str, Residuals]:
    """Return them by the names of the blocks. A model's only block has the name ``""``."""
    raise TypeError(why_not(model, "residuals"))


@residuals_of.register
def _(model: Result, data: Any, mask: Any, unlisted: str | None) -> dict[str, Residuals]:
    names = model.mode_names if len(set(model.mode_names or ())) == len(model.shape) else None
    fitted = Labelled(model, names, model.labels, unlisted or model._record.unlisted)
    source = as_it_was_fitted(fitted, model.steps, data, "the tensor")
    mask, entries = aligned(mask, source, "mask"), None
    with computing_on(backend_of(source.tensor)):
        layout = read_data(source, mask, None, model._unlisted_in(source, unlisted)).tensor
        profiles = [
            Profile(mode_name(model, m), labels_of(model, m), misfit_by_slice(model, layout, m).rms)
            for m in range(len(model.shape))
        ]
        if isinstance(layout, Dense):
            values, seen = (
                to_numpy(layout.in_mode_order(x)) for x in (layout.values, observed(layout))
            )
            entries = np.where(seen > 0, values - to_numpy(model.to_tensor()), np.nan)  # type: ignore[attr-defined]
    return {"": Residuals(profiles, entries)}
