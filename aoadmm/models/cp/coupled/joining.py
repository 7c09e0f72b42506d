"""Giving each named mode its rows, from the axes of all the blocks that have it."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoadmm.inputs import matching
from aoadmm.inputs.factors import _counts
from aoadmm.inputs.labels import Labelled, labels_of, shape_of


class _Axis(NamedTuple):
    block: str
    number: int
    length: int
    labels: np.ndarray | None

    def __str__(self) -> str:
        return f"block {self.block!r} (axis {self.number})"


@dataclass(frozen=True)
class Joined:
    """The modes, in the order in which the blocks first name them."""

    mode_names: tuple[str, ...]
    shape: tuple[int, ...]
    labels: tuple[np.ndarray | None, ...]
    rows: dict[str, tuple[np.ndarray | None, ...]]
    """For each axis of each block, the mode's row of each index; None if they are the same."""


def _extended(labels: np.ndarray, more: np.ndarray) -> np.ndarray:
    labels, more = matching.as_dates(labels), matching.as_dates(more)
    kinds = {labels.dtype.kind, more.dtype.kind}
    alike = len(kinds) == 1 or kinds <= set("iuf")
    return np.concatenate([labels, more], dtype=None if alike else object)


def _points(labels: np.ndarray) -> np.ndarray | None:
    """Return labels as the points of a scale, if they are numbers, quantities or times."""
    points = matching.as_dates(labels)
    if points.dtype.kind in "iufMm":
        return points
    if all(isinstance(label, datetime.datetime) for label in points):  # with a time zone
        return np.array([label.timestamp() for label in points])
    return matching.as_numbers(points)


def _direction(labels: np.ndarray) -> set[int]:
    """Return the ways in which labels run, if they are points of a scale: 1 up, and -1 down."""
    if (points := _points(labels)) is None:
        return set()
    return {way for way in (1, -1) if (points[::way][1:] > points[::way][:-1]).all()}


def _by_label(mode: str, axes: list[_Axis]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return all the labels, and each axis's places among them."""
    every = [np.asarray(axis.labels) for axis in axes]
    union, places = every[0], [np.arange(len(every[0]))]
    for axis, labels in zip(axes[1:], every[1:], strict=True):
        # The first axis's labels are the ones that may repeat, as the rest are added once each.
        subject = f"on mode {mode!r}, {axes[0] if _repeated(union) else axis}"
        found = matching.positions(labels, union, subject, spare=True, gaps=True)
        if found is not None and (twice := _repeated(labels)):
            raise ValueError(
                f"{subject} repeats the {matching.some(twice)}, so it cannot be joined"
            )
        found = np.arange(len(labels)) if found is None else found
        if (new := found < 0).any():
            found[new] = len(union) + np.arange(new.sum())
            union = _extended(union, labels[new])
        places.append(found)
    # Constraints on shape need a scale that stays in order.
    ways = set.intersection(*map(_direction, every))
    if ways and len(union) > len(every[0]) and (points := _points(union)) is not None:
        order = np.argsort(points)[:: max(ways)]
        union, places = union[order], [np.argsort(order)[each] for each in places]
    return union, places


def _repeated(labels: np.ndarray) -> list[object]:
    keys = labels.tolist()
    last = {key: place for place, key in enumerate(keys)}
    return [labels[place] for place, key in enumerate(keys) if last[key] != place]


def _joined(mode: str, axes: list[_Axis]) -> tuple[int, np.ndarray | None, list[np.ndarray]]:
    labelled = [axis for axis in axes if axis.labels is not None]
    # Beside real labels, the 0, 1, 2 that pandas gives to what has none are no labels.
    if real := [a for a in labelled if not _counts(np.asarray(a.labels))]:
        known = [np.asarray(axis.labels) for axis in real]
        labelled = [
            axis
            for axis in labelled
            if any(axis is other for other in real)
            or any(matching.overlap(np.asarray(axis.labels), labels) for labels in known)
        ]
    labels, places = _by_label(mode, labelled) if labelled else (None, [])
    found = {axis[:2]: each for axis, each in zip(labelled, places, strict=True)}
    first, length = (labelled or axes)[0], axes[0].length if labels is None else len(labels)
    for axis in (axis for axis in axes if axis[:2] not in found):
        if not all(np.array_equal(each, np.arange(length)) for each in places):
            raise ValueError(
                f"on mode {mode!r}, {axis} has no labels, and those of the other blocks differ "
                "from each other, so its rows cannot be told; label it too"
            )
        if axis.length != length:
            raise ValueError(
                f"mode {mode!r} has length {length} in {first}, but {axis.length} in {axis}; "
                "label both to join them by label, or fill the absent slices with NaN"
            )
    return length, labels, [found.get(axis[:2], np.arange(length)) for axis in axes]


def _refuse_strangers(mode_axes: dict[str, list[_Axis]], places: dict[tuple, np.ndarray]) -> None:
    """Refuse a block that names others' modes, but has not one row in common with them."""
    linked, strangers = set(), {}
    for mode, axes in mode_axes.items():
        for axis in axes:
            if rest := [other for other in axes if other.block != axis.block]:
                if any(np.isin(places[axis[:2]], places[other[:2]]).any() for other in rest):
                    linked.add(axis.block)
                else:
                    strangers[axis.block] = mode, axis, rest[0]
    for block, (mode, axis, other) in strangers.items():
        if block not in linked:
            raise ValueError(
                f"on mode {mode!r}, block {block!r} has the {matching.some(axis.labels)} and block "
                f"{other.block!r} the {matching.some(other.labels)}, with none in common; spell "
                "them alike, or pass plain arrays to match by position"
            )


def join(sources: Mapping[str, Labelled]) -> Joined:
    """Join the axes of one name: by label where they have labels, and otherwise by position."""
    mode_axes: dict[str, list[_Axis]] = {}
    for block, source in sources.items():
        pairs = zip(source.mode_names or (), shape_of(source.tensor), strict=True)
        for number, (mode, length) in enumerate(pairs):
            axis = _Axis(block, number, length, labels_of(source, number))
            mode_axes.setdefault(mode, []).append(axis)
    lengths, labels, places, rows = [], [], {}, {}
    for mode, axes in mode_axes.items():
        length, union, found = _joined(mode, axes)
        lengths.append(length)
        labels.append(union)
        for axis, each in zip(axes, found, strict=True):
            places[axis[:2]] = each
            rows[axis[:2]] = None if np.array_equal(each, np.arange(length)) else each
    _refuse_strangers(mode_axes, places)
    by_block = {
        block: tuple(rows[block, number] for number in range(len(source.mode_names or ())))
        for block, source in sources.items()
    }
    return Joined(tuple(mode_axes), tuple(lengths), tuple(labels), by_block)
