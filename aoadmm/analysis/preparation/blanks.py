"""Blanks: given as scans or named among the samples, one for all samples or one for each group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.memory import check_memory
from aoadmm._support.words import listing
from aoadmm.analysis.preparation.samples import Samples
from aoadmm.analysis.preparation.selection import beside, labels_or_indices, named
from aoadmm.inputs import dense, sparse
from aoadmm.inputs.arithmetic import means, values_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import sample_mode
from aoadmm.inputs.labels import Labelled, former_names, labels_of, shape_of, unwrap
from aoadmm.inputs.matching import take
from aoadmm.inputs.steps import Step


def _labels_in(blank: Any) -> list[Any]:
    """Return the labels of samples, if those are what stands for a blank."""
    names = [blank] if np.isscalar(blank) else blank
    return names if isinstance(names, list) and all(np.ndim(x) == 0 for x in names) else []


def _among_samples(data: Dataset, names: list[Any]) -> Labelled:
    if data.layout == "sparse":
        raise ValueError("a blank cannot be taken from a sparse tensor; pass it as an array")
    mode = sample_mode(data)
    places = named(labels_or_indices(data, mode), names, "blank").nonzero()[0]
    labels = tuple(None if m == mode else labels_of(data, m) for m in range(len(data.shape)))
    return Labelled(np.asarray(take(data.tensor, places, mode)), data.mode_names, labels)


def _labelled_blank(blank: Any, data: Dataset) -> Labelled:
    """Return a blank with its wavelengths. A plain array has those of the data."""
    given = unwrap(blank)
    if sparse.backend_of(given.tensor) or len(shape_of(given.tensor)) < 2:
        raise ValueError(
            "blank must be a dense scan, such as aoadmm.io.read returns, or the labels of samples"
        )
    given = Labelled(np.asarray(values_of(given.tensor, None)), former_names(given), given.labels)
    if given.labels or given.mode_names:
        return given
    order, found = len(data.shape), given.tensor.shape
    modes = [m for m in range(order) if len(found) == order or m != sample_mode(data)]
    if len(modes) != len(found):
        raise ValueError(f"blank has shape {found} but the tensor has shape {data.shape}")
    names = data.mode_names and tuple(data.mode_names[m] for m in modes)
    same = (data.shape[m] == n for m, n in zip(modes, found, strict=True))
    labels = tuple(labels_of(data, m) if s else None for m, s in zip(modes, same, strict=True))
    return Labelled(given.tensor, names, labels)


def blanks_of(blank: Any, raw: Dataset, cuts: Sequence[Step]) -> tuple[list[Labelled], list[Step]]:
    """Return each group's blank, and the step that takes those among the samples out of them."""
    given = list(blank.values()) if isinstance(blank, Mapping) else [blank]
    if not given:
        raise ValueError("blank is an empty dict")
    own = list(map(_labels_in, given))
    scans = [
        _among_samples(raw, names) if names else _labelled_blank(each, raw)
        for each, names in zip(given, own, strict=True)
    ]
    if not (names := list(dict.fromkeys(name for each in own for name in each))):
        return scans, []
    mode = sample_mode(raw)
    if (flags := named(labels_or_indices(raw, mode), names, "blank")).all():
        raise ValueError("every sample is a blank, so none would be left")
    earlier = next((step.arrays[0] for step in cuts if step.mode == mode), slice(None))
    text = f"set {listing(names, 5)} aside as the blank"
    return scans, [Step("select", text, (~flags[earlier],), mode)]


def _mean_scan(
    blank: Labelled, data: Dataset, cuts: Sequence[Step], mode: int | None
) -> tuple[np.ndarray, int]:
    """Return the mean of a blank's scans, to broadcast against the data, and their number."""
    labels = data.labels and tuple(None if m == mode else x for m, x in enumerate(data.labels))
    own_cuts = [step for step in cuts if step.mode != mode]
    array = beside(blank, replace(data, labels=labels), own_cuts, "blank")
    count = 1 if mode is None else shape_of(array)[mode]
    array = means(array, () if mode is None else (mode,))
    dense.check_broadcasts(array.shape, data.shape, "blank")
    if np.isnan(array).all():
        raise ValueError("every value of the blank is missing")
    return array, count


def blank_step(
    scans: Sequence[Labelled],
    places: np.ndarray | None,
    data: Dataset,
    cuts: Sequence[Step],
    samples: Samples,
) -> Step:
    """Subtract from each sample the scan at its place, or without ``places`` the only one."""
    used, own = np.unique(0 if places is None else places, return_inverse=True)
    arrays, counts = zip(
        *(_mean_scan(scans[p], data, cuts, samples.mode) for p in used), strict=True
    )
    if len(used) > 1:
        check_memory(8 * math.prod(data.shape), "a blank for each sample", "give one for all")
        stack = np.concatenate(np.broadcast_arrays(*arrays), samples.mode)
        text = f"subtracted each sample's own of {len(used)} blanks"
        return Step("blank", text, (stack.take(own, samples.mode),))
    what = "the blank" if counts[0] == 1 else f"the mean of {counts[0]} blanks"
    if counts[0] > 1 and places is None:
        warn_caller(
            f"{what} was subtracted from every sample; if they are of different days, "
            "give blank as a dict, and each sample's key as groups"
        )
    return Step("blank", f"subtracted {what}", (arrays[0],))
