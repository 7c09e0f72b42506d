"""Values that are given for each sample: by position, by label, or by the sample's group."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.words import counted, listing
from aoadmm.analysis.preparation.selection import labels_or_indices
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import matching
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import wavelengths_of
from aoadmm.inputs.labels import Labelled, labels_of, unwrap
from aoadmm.inputs.steps import Step, cut_like


def paired(samples: np.ndarray, stems: np.ndarray) -> np.ndarray:
    """Return ``stems`` with the ending that makes them the samples' labels, if there is one.

    The ending is the same for all samples and has no digit, as the ``PEM`` of ``river3PEM``.
    """
    if samples.dtype.kind != "U" or stems.dtype.kind != "U":
        return stems
    ending, best, most = re.split(r"\d", samples[0])[-1], stems, 0
    for start in range(len(ending), -1, -1):
        if not np.char.endswith(samples, ending[start:]).all():
            break
        longer = np.char.add(stems, ending[start:])
        if (count := int(np.isin(samples, longer).sum())) > most:
            best, most = longer, count
    return best


@dataclass(frozen=True)
class Samples:
    """The samples of raw data, and which of them are left after its cuts."""

    mode: int | None
    """None for a single scan."""
    labels: np.ndarray
    kept: np.ndarray
    order: int

    @classmethod
    def of(cls, raw: Dataset, cuts: Sequence[Step]) -> "Samples":
        axes, order = wavelengths_of(raw), len(raw.shape)
        if axes and not axes.others:
            return cls(None, np.array(["the scan"]), np.arange(1), order)
        mode = axes.others[0] if axes else 0
        places = matching.with_axes_at(np.arange(raw.shape[mode]), [mode], order)
        kept = cut_like(places, [step for step in cuts if step.mode == mode]).ravel()
        return cls(mode, labels_or_indices(raw, mode), kept, order)

    @property
    def names(self) -> np.ndarray:
        return self.labels[self.kept]

    def each(self, given: Any, name: str) -> list[Any]:
        """Return a value for each sample that is left, from one for all, a list or a dict."""
        keys = None
        if isinstance(given, Mapping):
            keys, values = _as_labels(list(given)), list(given.values())
        elif isinstance(given, Labelled):
            keys, values = labels_of(given, 0), list(np.ravel(given.tensor))
        elif hasattr(given, "to_numpy") and np.ndim(given) == 1:  # pandas or xarray
            keys, values = _index_of(given), list(given.to_numpy())
        elif np.ndim(given := given if name_of(given) == "numpy" else to_numpy(given)) == 0:
            return [given[()] if isinstance(given, np.ndarray) else given] * len(self.kept)
        else:
            values = list(given)
        if keys is not None and self.mode is not None:
            keys = paired(self.names, keys)
            places = matching.positions(self.names, keys, name, spare=True, gaps=False)
            return values if places is None else [values[place] for place in places]
        if len(values) == len(self.labels):
            return [values[place] for place in self.kept]
        if len(values) != len(self.kept):
            raise ValueError(
                f"{name} has {counted(len(values), 'value')}, but the data has "
                f"{counted(len(self.labels), 'sample')}"
            )
        return values

    def by_group(self, given: Mapping[Any, Any], groups: Any, name: str) -> np.ndarray:
        """Return each sample's place in ``given``. Without groups, its keys are samples."""
        places = {key: place for place, key in enumerate(given)}
        if groups is None:
            try:
                return np.array(self.each(places, name))
            except ValueError as error:
                advice = "give groups, with each sample's key"
                raise ValueError(str(error).replace(matching.BY_POSITION, advice)) from None
        own = self.each(groups, "groups")
        keys, asked = _as_labels(list(given)), _as_labels(own)
        if absent := matching.among(keys, list(dict.fromkeys(own)))[1]:
            sample = self.names[next(i for i, key in enumerate(own) if key is absent[0])]
            raise ValueError(
                f"{name} has nothing for {str(absent[0])!r}, the group of sample {sample}; "
                f"its keys are {listing(given, 8)}"
            )
        found = matching.positions(asked, keys, name, spare=True, gaps=False)
        return np.arange(len(own)) if found is None else found

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return a number for each sample as an array that broadcasts against the data."""
        if self.mode is None or (values == values[0]).all():
            return np.full((1,) * self.order, values[0])
        return matching.with_axes_at(values, [self.mode], self.order)


def _as_labels(items: list[Any]) -> np.ndarray:
    plain = len(set(map(type, items))) == 1 and np.ndim(items[0]) == 0
    return np.array(items) if plain else np.fromiter(items, object)


def _index_of(vector: Any) -> np.ndarray | None:
    if hasattr(vector, "index"):
        return _as_labels(list(vector.index))
    labels = unwrap(vector).labels if hasattr(vector, "dims") else None
    return labels[0] if labels else None
