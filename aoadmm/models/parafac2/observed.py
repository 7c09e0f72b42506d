"""Slices that have been read, from which any part can be fitted again."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.fitting.misfit import Misfit
from aoadmm.inputs import matching
from aoadmm.inputs.labels import Labelled, labels_of
from aoadmm.inputs.observed import Observed, Reading, computing_on
from aoadmm.inputs.replay import as_it_was_fitted
from aoadmm.losses import LeastSquares, Loss
from aoadmm.models.parafac2.listing import (
    Arrangement,
    SliceList,
    is_listing,
    slice_list,
    slice_name,
)
from aoadmm.models.parafac2.reading import read_slices
from aoadmm.models.parafac2.result import Parafac2Factorization
from aoadmm.results.components import on_host
from aoadmm.tensors.slices import Slices


@dataclass(frozen=True, eq=False)
class Stacked:
    """The slices' rows, one above the other, on the host."""

    values: np.ndarray
    weights: np.ndarray
    """0 where an entry is not observed. The value is then 0 too."""
    lengths: tuple[int, ...]
    mode_names: tuple[str, ...] | None
    labels: tuple[Any, ...]
    like: Array

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The slice of each row."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum(self.lengths)[:-1])

    def part(self, mode: int, places: np.ndarray) -> "Stacked":
        """Return some of the slices, or some of the columns, in the order of ``places``."""
        labels = list(self.labels)
        labels[mode] = None if labels[mode] is None else labels[mode][places]
        if mode:
            values, weights = self.values[:, places], self.weights[:, places]
            return replace(self, values=values, weights=weights, labels=tuple(labels))
        rows = self.split(np.arange(len(self.values)))
        kept = np.concatenate([rows[place] for place in places])
        labels[1] = labels[1] and tuple(labels[1][place] for place in places)
        lengths = tuple(self.lengths[place] for place in places)
        cut = self.values[kept], self.weights[kept]
        return Stacked(*cut, lengths, self.mode_names, tuple(labels), self.like)

    def observed(self, loss: Loss) -> "SliceData":
        """Return them for a fit, on the backend that the data came from."""
        plain = bool((self.weights == 1).all())
        with using(name_of(self.like)):
            arrays = tuple(asarray(x, self.like) for x in self.split(self.values))
            weights = None if plain else [asarray(w, self.like) for w in self.split(self.weights)]
        given = tuple(Arrangement(Labelled(array)) for array in arrays)
        labels = self.labels if any(own is not None for own in self.labels) else None
        slices = SliceList(arrays, self.mode_names, labels, given)
        return SliceData.of_slices(slices, None, weights, loss)

    def residuals(self, model: Parafac2Factorization) -> np.ndarray:
        """Return the data less the model, with NaN where nothing is observed."""
        return np.where(self.weights > 0, self.values - model._parts()[""].to_tensor(), np.nan)

    def misfit(self, model: Parafac2Factorization) -> Misfit:
        seen, fitted = self.weights > 0, model._parts()[""].to_tensor()
        terms = (self.values - fitted) ** 2 * seen, fitted**2 * seen, seen
        return Misfit(*(np.bincount(self.owners, term.sum(1)) for term in terms))


@dataclass(frozen=True, eq=False)
class SliceData(Observed):
    """Its one array is `Slices`, whose second mode has all the slices' rows, padded."""

    @classmethod
    def of_slices(
        cls,
        source: SliceList,
        mask: Any,
        entry_weights: Any,
        loss: Loss,
        unlisted: str | None = None,
        least_rows: int = 0,
    ) -> "SliceData":
        with computing_on(source.backend):
            data = read_slices(source, mask, entry_weights, loss, least_rows)
        data = replace(data, hiding=(mask, entry_weights))
        own = Reading(source, data, loss, unlisted, (0, 1, 2), (None,) * 3)
        return cls({"": own}, source.mode_names, data.tensor.shape, source.labels, source.backend)

    @property
    def slices(self) -> Slices:
        return self.first.data.tensor  # type: ignore[return-value]

    @functools.cached_property
    def stacked(self) -> Stacked:
        data = self.slices
        values = np.concatenate(data.layout.slices(to_numpy(data.values)))
        weights = np.ones_like(values)
        if data.weights is not None:
            weights = np.concatenate(data.layout.slices(to_numpy(data.weights)))
        labels = self.labels or (None,) * 3
        return Stacked(values, weights, data.layout.lengths, self.mode_names, labels, data.like)

    @functools.cached_property
    def flat(self) -> Observed:  # type: ignore[override]
        stacked = self.stacked
        source = Labelled(on_host(stacked.values), ("rows", "columns"))
        with computing_on("numpy"):
            return Observed.of(Reading.of(source, None, stacked.weights, None, self.first.loss))

    def as_arrays(self, fixed: Collection[int]) -> tuple[Observed, Collection[int]]:
        own = self.first
        data = replace(own.data, tensor=self.slices.matrix, counts=own.data.counts[1:])
        matrix = Reading(own.source, data, own.loss, None, (1, 2), (None, None))
        labels = self.labels and (None, None, self.labels[2])
        return Observed({"": matrix}, self.mode_names, self.shape, labels, self.backend), {
            0,
            *fixed,
        }

    def slice_size(self, mode: int) -> float:
        lengths, width = self.slices.layout.lengths, self.shape[2]
        return (min(lengths) * width, width, sum(lengths))[mode]

    def unseen_warning(self, mode: int) -> str:
        return self.first.data.warnings[mode]

    def without(
        self, mode: int, kept: np.ndarray, shorten: bool
    ) -> tuple[Observed, dict[int, np.ndarray]]:
        stacked, loss = self.stacked, self.first.loss
        if shorten:
            flags = {mode: kept} if mode else {0: kept, 1: kept[stacked.owners]}
            return stacked.part(mode, np.flatnonzero(kept)).observed(loss), flags
        seen = kept if mode else kept[stacked.owners, None]
        return replace(stacked, weights=stacked.weights * seen).observed(loss), {}

    def with_entries(self, entries: Mapping[str, dict[str, Any]]) -> Observed:
        return replace(self.stacked, weights=entries[""]["entry_weights"]).observed(self.first.loss)


def fitted_slices(
    model: Parafac2Factorization, data: Any, mask: Any, entry_weights: Any, unlisted: str | None
) -> Stacked:
    """Return a model's own data as the fit saw it, or say how this data differs."""
    unlisted = unlisted or model._record.unlisted
    if model.steps and not (is_listing(data) or isinstance(data, SliceList)):
        fitted = replace(model._prepared_array(), unlisted=unlisted)
        data = as_it_was_fitted(fitted, model.steps, data, "the data")
    source = slice_list(data, unlisted, like=model)
    stacked = SliceData.of_slices(source, mask, entry_weights, LeastSquares()).stacked
    wanted, found = labels_of(model, 0), labels_of(source, 0)
    if wanted is not None and found is not None:
        order = matching.positions(wanted, found, "the data", spare=True, gaps=False)
        stacked = stacked if order is None else stacked.part(0, order)
    count, lengths, _ = model.shape
    if len(stacked.lengths) != count:
        raise ValueError(f"the data has {len(stacked.lengths)} slices but the model has {count}")
    for index, (length, own) in enumerate(zip(stacked.lengths, lengths, strict=True)):
        if length != own:
            name = slice_name(wanted, index)
            raise ValueError(f"{name} has {length} rows in the data but {own} in the model")
    return replace(stacked, mode_names=model.mode_names, labels=model.labels or stacked.labels)
