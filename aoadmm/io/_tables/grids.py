"""Putting measurements on common axes: by label, by nearness, or by interpolation."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from aoadmm._support.words import listing, shape_text
from aoadmm.inputs.matching import SAME_POINT, least_step
from aoadmm.io._entries import Coords, count_entries
from aoadmm.io._labels import label_texts, sort_distinct
from aoadmm.io._request import ReadError, Request

# Grids interleave if together they have a step below this share of the least that one of them has.
# It leaves room for an instrument whose steps are uneven.
INTERLEAVED = 0.75

Axis = np.ndarray | None
Blame = Callable[[int, str], ReadError]
"""Makes the error for a cause that lies with one of the parts."""


def _groups(points: np.ndarray, step: float) -> np.ndarray | None:
    """Number sorted points so that near ones agree. Return None if none are, or if they drift."""
    starts = np.diff(points, prepend=-np.inf) >= SAME_POINT * step
    groups = np.cumsum(starts) - 1
    tight = (points - points[starts][groups] < SAME_POINT * step).all()
    return groups if tight and not starts.all() else None


def _snapped(axes: list[np.ndarray], what: str, request: Request) -> list[np.ndarray]:
    """Give points that nearly agree the value that the first axis with one of them has."""
    given = np.concatenate(axes)
    points, places = np.unique(given, return_inverse=True)
    if given.dtype.kind != "f" or (groups := _groups(points, least_step(axes))) is None:
        return axes
    first = np.unique(groups[places], return_index=True)[1]
    moved = given[first][groups[places]]
    request.note(
        f"merged the {what} that differ by up to {abs(moved - given).max():.3g}, "
        "a small share of their step"
    )
    return np.split(moved, np.cumsum([len(axis) for axis in axes])[:-1])


def _interleaved(axes: Sequence[np.ndarray]) -> tuple[int, int] | None:
    """Return two axes of which one has points between those of the other."""
    given = np.concatenate(axes)
    points, first = np.unique(given, return_index=True)
    if len(points) < 2 or (steps := np.diff(points)).min() >= INTERLEAVED * least_step(axes):
        return None
    owners = np.repeat(np.arange(len(axes)), [len(axis) for axis in axes])[first]
    one, other = sorted(owners[steps.argmin() :][:2].tolist())
    return one, other


def interpolated(values: np.ndarray, own: np.ndarray, grid: np.ndarray, mode: int) -> np.ndarray:
    """Interpolate linearly. Beyond the axis's ends, and next to a gap, the result is missing."""
    order = np.argsort(own)
    at = np.interp(grid, own[order], np.arange(len(own)), left=np.nan, right=np.nan)
    below, above = (order[f(np.nan_to_num(at)).astype(int)] for f in (np.floor, np.ceil))
    share, rows = at % 1, np.moveaxis(values, mode, -1)
    return np.moveaxis(rows[..., below] * (1 - share) + rows[..., above] * share, -1, mode)


def _describe(axis: np.ndarray) -> str:
    return listing(label_texts(axis[:3])) + ", …" * (len(axis) > 3)


class Stack:
    """Arrays of one order, each with its own labels, that are to become slices of one tensor."""

    def __init__(
        self, names: Sequence[str], arrays: Sequence[np.ndarray], blame: Blame, request: Request
    ) -> None:
        self.names, self.arrays, self.blame, self.request = names, list(arrays), blame, request
        self._places: list[list[np.ndarray]] = []

    def align(self, given: Sequence[Axis], kind: str) -> Axis:
        """Return the common labels of the next mode, given each array's own."""
        mode, axes = len(self._places), [axis for axis in given if axis is not None]
        labels: Axis = None
        if len(axes) < len(given):
            self._check_unlabelled(given, mode, kind)
        else:
            kinds = {axis.dtype.kind for axis in axes}
            if kinds <= {"i", "f"} and self.request.interpolate is not False:
                axes = self._on_one_grid(axes, mode, kind)
            elif len(kinds) > 1 and kinds != {"i", "f"}:
                axes = [np.array(label_texts(axis), str) for axis in axes]
            labels = axes[0]
        if all(np.array_equal(axis, axes[0]) for axis in axes):
            self._places.append([np.arange(self.arrays[0].shape[mode])] * len(given))
            return labels
        return self._united(axes, kind)

    def _check_unlabelled(self, given: Sequence[Axis], mode: int, kind: str) -> None:
        bare = next(n for n, axis in enumerate(given) if axis is None)
        for name, axis, array in zip(self.names, given, self.arrays, strict=True):
            if axis is not None or array.shape[mode] != self.arrays[bare].shape[mode]:
                cause = f"it has no {kind} labels by which to align it with {name} (see --labels)"
                raise self.blame(bare, cause)

    def _on_one_grid(self, axes: list[np.ndarray], mode: int, kind: str) -> list[np.ndarray]:
        axes = _snapped(axes, f"{kind} labels", self.request)
        grids = [tuple(axis.tolist()) for axis in axes]
        if self.request.interpolate and len(set(grids)) > 1:
            usual = grids.index(Counter(grids).most_common(1)[0][0])
            moved = [n for n, grid in enumerate(grids) if grid != grids[usual]]
            for n in moved:
                self.arrays[n] = interpolated(self.arrays[n], axes[n], axes[usual], mode)
            self.request.note(
                f"interpolated {listing((self.names[n] for n in moved), 5)} linearly to the {kind} "
                f"labels of {self.names[usual]}; what lies outside those was left out"
            )
            return [axes[usual]] * len(axes)
        if pair := _interleaved(axes):
            one, other = pair
            raise self.blame(
                other,
                f"its {kind} labels ({_describe(axes[other])}) are on another grid than those of "
                f"{self.names[one]} ({_describe(axes[one])}); give --interpolate to put all on one "
                "grid, or --no-interpolate to keep every label, with gaps",
            )
        return axes

    def _united(self, axes: list[np.ndarray], kind: str) -> np.ndarray:
        labels, places = sort_distinct(np.concatenate(axes))
        split = np.split(places, np.cumsum([len(axis) for axis in axes])[:-1])
        shared, plural = np.bincount(places) > 1, kind + ("es" if kind.endswith("s") else "s")
        for n, own in enumerate(split):
            if not shared[own].any() and self.request.interpolate is not False:
                raise self.blame(
                    n if len(axes) > 2 else 1,
                    f"none of its {kind} labels is in any of the others, so it cannot be aligned "
                    "with them; correct the labels, or leave it out",
                )
        if short := [n for n, own in zip(self.names, split, strict=True) if len(own) < len(labels)]:
            self.request.warn(
                f"the {plural} differ, so they were aligned by label, with gaps as missing: "
                f"there are {len(labels):,} in all, and some are absent from {listing(short, 5)}"
            )
        else:
            self.request.note(f"the {plural} are in different orders, and were aligned by label")
        self._places.append(split)
        return labels

    def tensor(self) -> np.ndarray:
        """Return the arrays along a new first mode, once every mode is aligned."""
        lengths = (max(int(own.max()) for own in places) + 1 for places in self._places)
        shape = (len(self.arrays), *lengths)
        needed = 8 * math.prod(shape) + sum(array.nbytes for array in self.arrays)
        self.request.check_memory(needed, f"a tensor of shape {shape_text(shape)}")
        tensor = np.full(shape, np.nan)
        for target, array, *places in zip(tensor, self.arrays, *self._places, strict=True):
            target[np.ix_(*places)] = array
        return tensor


def merge_near_labels(
    labels: Sequence[np.ndarray], coords: Coords, names: Sequence[str], request: Request
) -> tuple[tuple[np.ndarray, ...], Coords]:
    """Merge a long table's labels where two copies of one scale nearly agree.

    Most points must then have a twin, and no two rows may come to share a position.
    """
    axes = list(labels)
    for mode, axis in enumerate(labels):
        if axis.dtype.kind != "f" or len(axis) < 4 or request.interpolate is False:
            continue
        gaps = np.sort(np.diff(axis))
        groups = _groups(axis, gaps[1 + np.argmax(gaps[1:] / gaps[:-1])])
        if groups is None or 2 * np.count_nonzero(np.bincount(groups) > 1) <= groups[-1] + 1:
            continue
        merged = (*coords[:mode], groups[coords[mode]].astype(np.int32), *coords[mode + 1 :])
        shape = tuple(map(len, axes))
        if len(count_entries(merged, shape)[1]) == len(count_entries(coords, shape)[1]):
            axes[mode], coords = axis[np.unique(groups, return_index=True)[1]], merged
            request.note(
                f"merged the labels of {names[mode]!r} that differ by up to "
                f"{(axis - axes[mode][groups]).max():.3g}, a small share of their step; "
                "--no-interpolate keeps them apart"
            )
    return tuple(axes), coords
