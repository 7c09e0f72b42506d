"""Keeping and dropping indices, by label or by range."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from aoadmm._support.words import listing
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import matching
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import wavelengths_of
from aoadmm.inputs.labels import (
    ROLES,
    Labelled,
    conformed,
    describe_mode,
    is_xarray,
    labels_of,
    mode_number,
    unwrap,
)
from aoadmm.inputs.steps import Step, cut_like


def mode_of(data: Dataset, mode: Any, where: str) -> int:
    """Return a mode's number. The wavelengths answer to their roles, whatever their names."""
    known = mode in (data.mode_names or ())
    if not known and mode in (*ROLES, "sample") and (axes := wavelengths_of(data)):
        roles = dict(zip((*ROLES, "sample"), (*axes.modes, *axes.others), strict=False))
        mode = roles.get(mode, mode)
    return mode_number(mode, len(data.shape), data.mode_names, where)


def labels_or_indices(data: Dataset, mode: int) -> np.ndarray:
    """Return a mode's labels, or else its indices as the file numbers them."""
    labels = labels_of(data, mode)
    first = data.first_index[mode] if data.first_index else 0
    return np.arange(first, first + data.shape[mode]) if labels is None else np.asarray(labels)


def _in_range(labels: np.ndarray, ends: tuple[Any, ...], subject: str) -> np.ndarray:
    if len(ends) != 2:
        raise ValueError(
            f"{subject} has the tuple {ends!r}, but a tuple is a range (first, last); "
            "name labels in a list"
        )
    scale = labels if labels.dtype.kind in "Mm" else matching.as_numbers(labels)
    scale = matching.as_dates(labels) if scale is None else scale
    if scale.dtype.kind not in "fMm":  # names have no order but that of the data
        places = [None if e is None else named(labels, [e], subject).nonzero()[0] for e in ends]
        ends = tuple(None if p is None else p[-i] for i, p in enumerate(places))
        scale = np.arange(len(labels), dtype=float)
    try:
        kind = float if scale.dtype.kind == "f" else scale.dtype.type
        low, high = (None if end is None else kind(end) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(f"{subject} has the range {ends!r}, but labels like {labels[0]}") from None
    if low is not None and high is not None and low > high:
        low, high = high, low
    # Labels in single precision, or from arithmetic, must still be at the ends that they print as.
    slack = 1e-7 * abs(scale) * (labels.dtype.kind == "f") if kind is float else 0
    flags = np.ones(len(labels), bool)
    if low is not None:
        flags &= scale + slack >= low
    if high is not None:
        flags &= scale - slack <= high
    return flags


def named(labels: np.ndarray, wanted: list[Any], subject: str) -> np.ndarray:
    flags, absent = matching.among(labels, wanted)
    if absent:
        raise ValueError(
            f"{subject} has the unknown {matching.some(absent)}; there are {listing(labels, 8)}"
        )
    return flags


def _chosen(labels: np.ndarray, choice: Any, subject: str) -> tuple[np.ndarray, str]:
    """Return the flags of a range, a label, or a list of either, and those in words."""
    choice = choice if name_of(choice) == "numpy" else to_numpy(choice).tolist()
    single = isinstance(choice, tuple | str) or not np.iterable(choice)
    items = [choice] if single else list(choice)
    if any(isinstance(item, bool | np.bool_) for item in items) and labels.dtype != bool:
        raise ValueError(f"{subject} has True and False, but takes labels; pass labels[flags]")
    compound = labels.dtype == object and isinstance(labels[0], tuple)
    is_range = [isinstance(item, tuple) and (single or not compound) for item in items]
    names = [item for item, flag in zip(items, is_range, strict=True) if not flag]
    flags, words = named(labels, names, subject), list(map(str, names))
    for ends in (item for item, flag in zip(items, is_range, strict=True) if flag):
        flags |= _in_range(labels, ends, subject)
        low, high = (f"{end:g}" if isinstance(end, float) else end for end in ends)
        words.append(
            f"{'the first' if low is None else low} to {'the last' if high is None else high}"
        )
    return flags, listing(words, 8) or "nothing"


def selections(data: Dataset, keep: Any, drop: Any) -> Iterator[Step]:
    """Yield one step for each mode that is cut."""
    kept: dict[int, np.ndarray] = {}
    words: dict[int, list[str]] = {}
    for name, verb, choices in (("keep", "kept", keep), ("drop", "dropped", drop)):
        if choices is not None and not isinstance(choices, Mapping):
            raise TypeError(
                f"{name} must be a dict such as {{mode: (first, last)}} or {{mode: [labels]}}, "
                f"but got {choices!r}"
            )
        for key, choice in (choices or {}).items():
            mode = mode_of(data, key, name)
            labels, where = labels_or_indices(data, mode), describe_mode(mode, data.mode_names)
            flags, text = _chosen(labels, choice, f"on {where}, {name}")
            kept[mode] = kept.get(mode, True) & (flags if name == "keep" else ~flags)
            words.setdefault(mode, []).append(f"{verb} {text}")
            if not kept[mode].any():
                raise ValueError(
                    f"on {where}, {name} leaves nothing; "
                    f"the labels run from {labels[0]} to {labels[-1]}"
                )
    for mode, flags in kept.items():
        where, left = describe_mode(mode, data.mode_names), f"{flags.sum()} of {len(flags)}"
        yield Step(
            "select", f"{' and '.join(words[mode])} of {where}, leaving {left}", (flags,), mode
        )


def beside(extra: Any, data: Labelled, cuts: Sequence[Step], name: str) -> Any:
    """Return an array that goes with the data before its ``cuts``, for the data after them."""
    array = conformed(unwrap(extra), data, name, strict=is_xarray(extra)).tensor
    return cut_like(array if hasattr(array, "shape") else np.asarray(array), cuts)
