"""Which modes of a model are the pixels of an image, and the maps that follow."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoadmm._support.words import shape_text
from aoadmm.backend.arrays import asarray
from aoadmm.inputs.arithmetic import means
from aoadmm.inputs.labels import PLACES, mode_number
from aoadmm.inputs.matching import as_numbers, take
from aoadmm.results.components import on_host
from aoadmm.results.loadings import Loadings

# What is called down and across, in that order.
_SPATIAL = (
    PLACES,
    ("row", "col"),
    ("y", "x"),
    ("line", "sample"),
    ("height", "width"),
    ("lat", "lon"),
    ("latitude", "longitude"),
)
_PAIR = re.compile(r"(-?[\d.]+) / (-?[\d.]+)")
# Nothing with a shorter side, or whose pixels fill less of their grid, is taken for an image.
SHORTEST_SIDE, LEAST_FILLED = 6, 0.2
# Data is thinned to this many pixels along a side, and to this many entries, to be drawn.
MOST_PIXELS, MOST_ENTRIES = 256, 2**24


class Comparison(NamedTuple):
    """Means over the other modes, and the residual's root mean square. Gaps are NaN."""

    data: np.ndarray
    model: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class Image:
    modes: tuple[int, ...]
    """The modes down and across, or the one that was unfolded from them."""
    shape: tuple[int, int]
    places: np.ndarray | None = None
    """For an unfolded mode, the index of each pixel in it, or -1."""
    flipped: bool = False
    """Whether the first row is the lowest, as that of rising latitudes."""

    @property
    def _shown(self) -> list[np.ndarray]:
        step = math.ceil(max(self.shape) / MOST_PIXELS)
        rows, columns = (np.arange(0, length, step) for length in self.shape)
        return [rows[::-1] if self.flipped else rows, columns]

    def _folded(self, pixels: np.ndarray) -> np.ndarray:
        assert self.places is not None
        return np.append(pixels, np.nan)[self.places[np.ix_(*self._shown)]]

    def map(self, model: Any, every: Sequence[Loadings], number: int) -> np.ndarray:
        """Return a component over the pixels. Under a core, it is a column of the third mode."""
        if self.places is not None:
            found = self._folded(every[self.modes[0]].columns[:, number])
        else:
            down, across = (
                every[m].columns[i] for m, i in zip(self.modes, self._shown, strict=True)
            )
            if model._has_components:
                found = np.outer(down[:, number], across[:, number])
            else:
                core = np.moveaxis(on_host(model.core), self.modes, (0, 1))
                found = down @ core[:, :, number] @ across.T
        return abs(found) if np.iscomplexobj(found) else found

    def mapped_mode(self, model: Any) -> int | None:
        """Return a mode that has a column for each map, if there is one."""
        if model._has_components or self.places is not None:
            return self.modes[0]
        return 3 - sum(self.modes) if len(model.factors) == 3 else None

    def compare(self, model: Any, tensor: Any, seen: Any = None) -> Comparison:
        """Set a dense array beside its model. ``seen`` is 0 for entries that the fit left out."""
        if self.places is None:
            kept = dict(zip(self.modes, map(np.sort, self._shown), strict=True))
        else:
            pixels = np.unique(self.places[np.ix_(*self._shown)])
            kept = {self.modes[0]: pixels[pixels >= 0]}
        rest = tuple(mode for mode in range(len(model.shape)) if mode not in kept)
        size = math.prod(map(len, kept.values())) * math.prod(model.shape[m] for m in rest)
        step = math.ceil((size / MOST_ENTRIES) ** (1 / max(len(rest), 1)))
        kept |= {mode: np.arange(0, model.shape[mode], step) for mode in rest}
        thin, seen = copy.copy(model), np.broadcast_to(1 if seen is None else seen, model.shape)
        thin.factors = [asarray(on_host(f)[kept[m]], f) for m, f in enumerate(model.factors)]
        thin.shape = tuple(map(len, thin.factors))
        for mode, places in kept.items():
            if len(places) < model.shape[mode]:
                tensor, seen = take(tensor, places, mode), take(seen, places, mode)
        data, fitted = np.where(seen != 0, np.asarray(tensor), np.nan), on_host(thin.to_tensor())
        squares = abs(data - fitted) ** 2
        if np.iscomplexobj(data):
            data, fitted = abs(data), abs(fitted)
        # The model's mean is over the same entries as the data's, where a pixel has any.
        fitted = np.where(np.isnan(data) & ~np.isnan(data).all(rest, keepdims=True), np.nan, fitted)
        found = [means(each, rest).squeeze(rest) for each in (data, fitted, squares)]
        found[2] = np.sqrt(found[2])
        return Comparison(*(self._arranged(each, kept) for each in found))

    def _arranged(self, values: np.ndarray, kept: dict[int, np.ndarray]) -> np.ndarray:
        if self.places is None:
            values = values if self.modes[0] < self.modes[1] else values.T
            return values[::-1] if self.flipped else values
        pixels = np.full(self.places.max() + 1, np.nan)
        pixels[kept[self.modes[0]]] = values
        return self._folded(pixels)


def _sides(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the places of the names for down and across."""
    plain = [name.strip().casefold() for name in names]
    pair = next((pair for pair in _SPATIAL if set(pair) <= set(plain)), None)
    return pair and (plain.index(pair[0]), plain.index(pair[1]))


def _northwards(name: str, scale: np.ndarray | None) -> bool:
    return name.casefold().startswith("lat") and scale is not None and bool(scale[0] < scale[-1])


def _of_two_modes(every: Sequence[Loadings]) -> Image | None:
    if len(every) < 3 or not (modes := _sides([own.name for own in every])):
        return None
    scales = [None if every[m].labels is None else as_numbers(every[m].labels) for m in modes]  # type: ignore[arg-type]
    for mode, scale in zip(modes, scales, strict=True):
        if every[mode].slices or len(every[mode].columns) < SHORTEST_SIDE:
            return None
        if every[mode].labels is not None:
            steps = np.zeros(1) if scale is None else np.diff(scale)
            # Any table has rows and columns, so those are pixels only if they are just counted.
            if not ((steps == 1).all() if every[mode].name in PLACES else abs(steps).min() > 0):
                return None
    down, across = (len(every[mode].columns) for mode in modes)
    return Image(modes, (down, across), None, _northwards(every[modes[0]].name, scales[0]))


def _coordinates(labels: np.ndarray) -> np.ndarray | None:
    """Return labels that are pairs of numbers as two columns."""
    found = []
    for label in labels:
        match = _PAIR.fullmatch(label) if isinstance(label, str) else None
        pair = match.groups() if match else label
        try:
            down, across = map(float, pair if isinstance(pair, tuple) else ())
        except (TypeError, ValueError):
            return None
        found.append((down, across))
    return np.array(found)


def _of_pixels(mode: int, own: Loadings) -> Image | None:
    names = own.name.split("/")
    sides = _sides(names) if len(names) == 2 else (0, 1)
    if not sides or own.labels is None or (pairs := _coordinates(own.labels)) is None:
        return None
    (ys, rows), (xs, columns) = (np.unique(pairs[:, side], return_inverse=True) for side in sides)
    if min(len(ys), len(xs)) < SHORTEST_SIDE or len(pairs) < LEAST_FILLED * len(ys) * len(xs):
        return None
    places = np.full((len(ys), len(xs)), -1)
    places[rows, columns] = np.arange(len(pairs))
    return Image((mode,), (len(ys), len(xs)), places, _northwards(names[sides[0]].strip(), ys))


def asked_image(
    lengths: Sequence[int], names: Sequence[str] | None, modes: Any, shape: Any
) -> Image:
    """Return the image of two given modes, or of a given shape, which one mode must fill."""
    if shape is None:
        pair = [mode_number(mode, len(lengths), names, "the image") for mode in modes]
        if len(set(pair)) != len(pair) or len(pair) != 2:
            raise ValueError(f"an image has two modes, down and across, but got {list(modes)}")
        return Image(tuple(pair), (lengths[pair[0]], lengths[pair[1]]))
    if np.shape(shape) != (2,) or min(shape) < 1 or math.prod(shape) not in lengths:
        raise ValueError(
            f"the image's shape must be two lengths whose product is that of a mode "
            f"({shape_text(tuple(lengths))}), but is {shape}"
        )
    places = np.arange(math.prod(shape)).reshape(shape)
    return Image((list(lengths).index(places.size),), (shape[0], shape[1]), places)


def image_of(every: Sequence[Loadings]) -> Image | None:
    """Find an image by the names of two modes, or by labels that are pixels' coordinates."""
    unfolded = (_of_pixels(mode, own) for mode, own in enumerate(every))
    return _of_two_modes(every) or next(filter(None, unfolded), None)


def colour_range(values: np.ndarray, signed: bool = False) -> tuple[float, float]:
    """Return the ends of a map's colours, which a few pixels do not stretch."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return (-1, 1) if signed else (0, 1)
    low, high = np.percentile(finite, (0.5, 99.5))
    if high <= low:
        low, high = min(finite.min(), 0), max(finite.max(), 0)
    return (-max(-low, high), max(-low, high)) if signed else (float(low), float(high))


def is_signed(values: np.ndarray) -> bool:
    low, high = colour_range(values)
    return -low > 0.05 * abs(high)
