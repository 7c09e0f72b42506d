"""Telling which modes are emission and excitation."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import matching
from aoadmm.inputs.arithmetic import means, values_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import PLACES, ROLES, Labelled, labels_of, shape_of

# The nanometres that fluorimeters cover, from the deep ultraviolet to the near infrared.
SHORTEST, LONGEST = 150, 1800
FEWEST_POINTS = 3
# Rayleigh scatter reaches this many nm to both sides of the diagonal, so it tells nothing of them.
SCATTER_REACH = 15
# The side of the diagonal that is this many times as bright holds the fluorescence.
BRIGHTER = 2
# Failing that, the side that is this many times as large. At its square, the data is not read.
LARGER = 3
IN_READ = "read's modes=\""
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
    settled: bool = True
    """False if neither names nor evidence say which of the two is emission."""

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


def _light(tensor: Any, axes: Wavelengths) -> np.ndarray | None:
    """Return the mean scan's size above its baseline, where that is cheap to know."""
    if hasattr(tensor, "factors"):
        first, second = (abs(to_numpy(tensor.factors[m])) for m in axes.modes)
        light = first @ second.T
    elif type(tensor) is np.ndarray or name_of(tensor) != "numpy":
        values = abs(values_of(tensor, None))
        light = axes.mean_scan(np.where(np.isinf(values), np.nan, values))
    else:
        return None
    return None if np.isnan(light).all() else np.nan_to_num(light - np.nanquantile(light, 0.1))


def _emits_along_rows(tensor: Any, axes: Wavelengths) -> bool | None:
    """Light comes out at longer wavelengths than it went in. None if that decides nothing."""
    shift = axes.emission[:, None] - axes.excitation
    sides = shift > SCATTER_REACH, shift < -SCATTER_REACH
    areas = np.array([side.sum() for side in sides])
    if areas.max() < LARGER**2 * areas.min() and (light := _light(tensor, axes)) is not None:
        sums = np.array([light[side].clip(0).sum() for side in sides])
        lit = sums.argmax()
        if sums[lit] / areas[lit] > BRIGHTER * sums[1 - lit] / areas[1 - lit]:
            return not lit
    return bool(areas[0] > areas[1]) if areas.max() > LARGER * areas.min() else None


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
    found = named != [None, None] or _emits_along_rows(source.tensor, axes)
    turned = axes.emission.mean() < axes.excitation.mean() if found is None else not found
    modes = axes.modes[::-1] if turned else axes.modes
    return Wavelengths(modes, scales[modes[0]], scales[modes[1]], order, found is not None)


def unnamed_wavelengths(source: Labelled) -> Wavelengths | None:
    """Return the wavelengths of data that calls them only rows and columns."""
    names = source.mode_names or ()
    axes = wavelengths_of(source) if set(PLACES) <= set(names) else None
    return axes if axes and tuple(names[m] for m in sorted(axes.modes)) == PLACES else None


def with_roles(data: Dataset, axes: Wavelengths) -> Dataset:
    """Name the two modes, so that no later cut or fit can swap them."""
    roles = dict(zip(axes.modes, ROLES, strict=True))
    names = tuple(roles.get(mode, name) for mode, name in enumerate(data.mode_names or ()))
    return replace(data, mode_names=names, _renamed=True)


def doubt(source: Labelled, axes: Wavelengths, option: str) -> str:
    """Say what is assumed of wavelengths that are not settled, and how to settle them."""
    names = list(source.mode_names or [f"mode{mode}" for mode in range(axes.order)])
    guess = names[axes.modes[0]]
    names[axes.modes[0]], names[axes.modes[1]] = ROLES
    return (
        f"two modes look like wavelengths, but the data does not tell which is emission; {guess} "
        f"is taken for it. To settle that, name the modes, as in {option}{','.join(names)}"
        + '"'
        * option.endswith('"')
    )


def sample_mode(source: Labelled) -> int:
    """Return the first mode that is no wavelength of fluorescence."""
    axes = wavelengths_of(source)
    return axes.others[0] if axes and axes.others else 0


def required_wavelengths(source: Labelled, purpose: str) -> Wavelengths:
    if axes := wavelengths_of(source):
        if not axes.settled:
            warn_caller(doubt(source, axes, IN_READ))
        return axes
    order = len(shape_of(source.tensor))
    names = source.mode_names or [f"mode {mode}" for mode in range(order)]
    found = [n for m, n in enumerate(names) if nanometres(labels_of(source, m)) is not None]
    raise ValueError(
        f"{purpose} needs an emission and an excitation mode whose labels are wavelengths in nm "
        f"({SHORTEST} to {LONGEST}), but {'only ' + ', '.join(found) if found else 'no mode'} "
        "has such labels"
    )
