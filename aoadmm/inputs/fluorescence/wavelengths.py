"""Telling which modes are emission and excitation."""

import re
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import matching
from aoadmm.inputs.arithmetic import means, values_of
from aoadmm.inputs.labels import Labelled, labels_of, shape_of

# The nanometres that fluorimeters cover, from the deep ultraviolet to the near infrared.
SHORTEST, LONGEST = 150, 1800
FEWEST_POINTS = 3
_NAMES = [
    re.compile(rf"(?:^|[^a-z])(?:{short}(?:ax|wl|wavelengths?)?(?![a-z])|{stem})", re.IGNORECASE)
    for short, stem in (("em", "emis"), ("exc?", "excit"))
]


class Wavelengths(NamedTuple):
    modes: tuple[int, int]
    """Those of emission and of excitation."""
    emission: np.ndarray
    excitation: np.ndarray
    order: int

    @property
    def others(self) -> tuple[int, ...]:
        return tuple(mode for mode in range(self.order) if mode not in self.modes)

    def spread(self, matrix: np.ndarray) -> np.ndarray:
        """Return an emission × excitation matrix as an array that broadcasts against the data."""
        return matching.with_axes_at(matrix, self.modes, self.order)

    def mean_scan(self, values: Any, unlisted: str | None = None) -> np.ndarray:
        """Return the emission × excitation matrix of the means over all other modes."""
        mean = means(values, self.others, unlisted).squeeze(self.others)
        return mean if self.modes[0] < self.modes[1] else mean.T


def nanometres(labels: np.ndarray | None) -> np.ndarray | None:
    """Return labels as floats, if they can be wavelengths."""
    if labels is None or len(labels) < FEWEST_POINTS:
        return None
    scale = matching.as_numbers(np.asarray(labels))
    if scale is None or not SHORTEST <= scale.min() <= scale.max() <= LONGEST:
        return None
    return scale if len(np.unique(scale)) == len(scale) else None


def _emits_along_rows(source: Labelled, axes: Wavelengths) -> bool:
    """Light comes out at longer wavelengths than it went in. Where ranges overlap, data tells."""
    rows, columns = axes.emission, axes.excitation
    ahead = rows.min() + rows.max() - columns.min() - columns.max()
    shared = min(rows.max(), columns.max()) - max(rows.min(), columns.min())
    tensor, unclear = source.tensor, shared > min(np.ptp(rows), np.ptp(columns)) / 2
    if unclear and hasattr(tensor, "factors"):
        first, second = (abs(to_numpy(tensor.factors[m])) for m in axes.modes)
        light = first @ second.T
    elif unclear and (isinstance(tensor, np.ndarray) or name_of(tensor) != "numpy"):
        values = abs(values_of(tensor, None))
        light = np.nan_to_num(axes.mean_scan(np.where(np.isinf(values), np.nan, values)))
    else:
        return bool(ahead >= 0)
    return bool((light * np.sign(rows[:, None] - columns)).sum() >= 0)


def wavelengths_of(source: Labelled) -> Wavelengths | None:
    """Find the two modes by their names, or else as the last two whose labels are nanometres."""
    if not source.labels:
        return None
    order, names = len(shape_of(source.tensor)), source.mode_names or ()
    scales = {m: s for m in range(order) if (s := nanometres(labels_of(source, m))) is not None}
    named = [next((m for m, n in enumerate(names) if p.search(n)), None) for p in _NAMES]
    rest = [mode for mode in scales if mode not in named]
    if len(rest) < named.count(None):
        return None
    excitation = rest.pop() if named[1] is None else named[1]
    emission = rest.pop() if named[0] is None else named[0]
    if emission == excitation or not {emission, excitation} <= scales.keys():
        return None
    axes = Wavelengths((emission, excitation), scales[emission], scales[excitation], order)
    if named != [None, None] or _emits_along_rows(source, axes):
        return axes
    return Wavelengths((excitation, emission), axes.excitation, axes.emission, order)


def sample_mode(source: Labelled) -> int:
    """Return the first mode that is no wavelength of fluorescence."""
    axes = wavelengths_of(source)
    return axes.others[0] if axes and axes.others else 0


def required_wavelengths(source: Labelled, purpose: str) -> Wavelengths:
    if axes := wavelengths_of(source):
        return axes
    order = len(shape_of(source.tensor))
    names = source.mode_names or [f"mode {mode}" for mode in range(order)]
    found = [n for m, n in enumerate(names) if nanometres(labels_of(source, m)) is not None]
    raise ValueError(
        f"{purpose} needs an emission and an excitation mode whose labels are wavelengths in nm "
        f"({SHORTEST} to {LONGEST}), but {'only ' + ', '.join(found) if found else 'no mode'} "
        "has such labels"
    )
