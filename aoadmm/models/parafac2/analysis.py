"""The data and the residuals of a fitted PARAFAC2 model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoadmm.analysis.residuals import Profile, Residuals, residuals_of
from aoadmm.analysis.validation.data import fitted_data, relative_error, stated, warn_of_other_data
from aoadmm.fitting.misfit import Misfit, SliceErrors, slice_errors
from aoadmm.inputs.labels import common_labels, labels_of
from aoadmm.inputs.observed import Observed
from aoadmm.models.parafac2.observed import fitted_slices
from aoadmm.models.parafac2.result import Parafac2Factorization
from aoadmm.results.components import on_host
from aoadmm.results.description import mode_name


@fitted_data.register
def _(
    model: Parafac2Factorization, data: Any, mode: int, given: Mapping[str, Any]
) -> tuple[Observed, dict[str, Misfit]]:
    mask, entry_weights, loss = stated(model, given)
    stacked = fitted_slices(model, data, mask, entry_weights, None)
    misfit = stacked.misfit(model)
    warn_of_other_data(model, relative_error(misfit, float(np.sum(on_host(stacked.values) ** 2))))
    return stacked.observed(loss), {"": misfit}


@residuals_of.register
def _(
    model: Parafac2Factorization, data: Any, mask: Any, unlisted: str | None
) -> dict[str, Residuals]:
    """The rows go by their positions in the slices, unless all slices label them alike."""
    stacked, (count, lengths, width) = fitted_slices(model, data, mask, None, unlisted), model.shape
    entries = np.full((count, max(lengths), width), np.nan)
    for target, own in zip(entries, stacked.split(stacked.residuals(model)), strict=True):
        target[: len(own)] = own
    labels = (
        labels_of(model, 0),
        common_labels(model.labels and model.labels[1]),
        labels_of(model, 2),
    )
    profiles = []
    for mode in range(3):
        rest = tuple({0, 1, 2} - {mode})
        counts = np.sum(entries == entries, rest)
        rms = np.sqrt(np.nansum(entries**2, rest) / np.where(counts, counts, np.nan))
        name = mode_name(model, mode) + ", by position" * (mode == 1 and labels[1] is None)
        profiles.append(Profile(name, labels[mode], rms))
    return {"": Residuals(profiles, entries)}


@slice_errors.register
def _(fitted: Parafac2Factorization, model: Any, data: Any, mode: int) -> dict[str, SliceErrors]:
    stacked, (a, b, c) = data.stacked, fitted._stacked()
    squares = np.bincount(stacked.owners, (on_host(stacked.values) ** 2).sum(1))
    # The slices' profiles all have the same cross product.
    usual = ((a.T @ a) * (b.T @ b) * (c.T @ c)).sum() / len(a) ** 2
    return {"": SliceErrors(stacked.misfit(model).squares, squares, usual)}
