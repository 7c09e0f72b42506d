"""Corrections of a measurement: Raman units, dilution and the inner-filter effect."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm._support.words import listing
from aoadmm.analysis.preparation.samples import Samples, paired
from aoadmm.analysis.preparation.selection import labels_or_indices
from aoadmm.inputs import matching
from aoadmm.inputs.arithmetic import values_of
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.ridges import line_of
from aoadmm.inputs.fluorescence.wavelengths import Wavelengths, nanometres, required_wavelengths
from aoadmm.inputs.labels import Labelled, labels_of, unwrap
from aoadmm.inputs.steps import Step

# Water's Raman peak is integrated over this emission, at this excitation, in nm.
RAMAN_EXCITATION, RAMAN_EMISSION = 350.0, (371.0, 428.0)
# The peak's area changes by about 1% a nm of excitation, so no other may stand in beyond this.
RAMAN_SLACK = 5.0
# Above this absorbance at the two wavelengths together, the correction is no longer accurate.
MOST_ABSORBANCE = 1.5
_ENDING = re.compile(r"[\W_]*abs(orbance)?\W*$", re.IGNORECASE)


def positive_number(value: Any, name: str, wanted: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be {wanted}, but got {value!r}")
    return float(value)


def raman_area(blank: Labelled) -> float:
    """Return the area of the water Raman peak in a blank, or in the mean of several."""
    axes = required_wavelengths(blank, "the Raman peak of the blank")
    column = int(abs(axes.excitation - RAMAN_EXCITATION).argmin())
    lines = line_of("raman1", np.array([axes.excitation[column], RAMAN_EXCITATION]))
    low, high = np.array(RAMAN_EMISSION) + lines[0] - lines[1]
    order = np.argsort(axes.emission)
    emission = axes.emission[order]
    spectrum = axes.mean_scan(values_of(blank.tensor, None))[order, column]
    points = np.concatenate([[low], emission[(low < emission) & (emission < high)], [high]])
    area = float(np.trapezoid(np.interp(points, emission, spectrum, np.nan, np.nan), points))
    if abs(axes.excitation[column] - RAMAN_EXCITATION) > RAMAN_SLACK or np.isnan(area):
        raise ValueError(
            f"Raman units need the blank at excitation {RAMAN_EXCITATION:g} nm and emission "
            f"{RAMAN_EMISSION[0]:g} to {RAMAN_EMISSION[1]:g} nm, with no gaps; "
            "or give the peak's area as raman"
        )
    if area <= 0:
        raise ValueError(f"the blank has no Raman peak: its area is {area:.3g}")
    return area


def _span(values: np.ndarray, one: str, many: str) -> str:
    low, high = values.min(), values.max()
    return f"{one} of {low:.6g}" if low == high else f"{many} of {low:.6g} to {high:.6g}"


def _positive_for_each(values: list[Any], samples: Samples, name: str, wanted: str) -> np.ndarray:
    alike = all(value is values[0] for value in values)
    names = (name if alike else f"{name} of sample {label}" for label in samples.names)
    return np.array([positive_number(*pair, wanted) for pair in zip(values, names, strict=True)])


def raman_step(
    raman: Any,
    groups: Any,
    blanks: Sequence[Labelled],
    places: np.ndarray | None,
    samples: Samples,
) -> Step:
    """Divide by the areas that are given, or by that of the blank at each sample's place."""
    if raman is True:
        if not blanks:
            raise ValueError("raman needs a blank to measure the Raman peak in, or the peak's area")
        own = [0] * len(samples.kept) if places is None else places.tolist()
        measured = {place: raman_area(blanks[place]) for place in set(own)}
        given = [measured[place] for place in own]
    elif isinstance(raman, Mapping):
        listed = list(raman.values())
        given = [listed[place] for place in samples.by_group(raman, groups, "raman")]
    else:
        given = samples.each(raman, "raman")
    areas = _positive_for_each(given, samples, "raman", "True, or the area of the Raman peak")
    text = f"converted to Raman units, by {_span(areas, 'a peak area', 'peak areas')}"
    return Step("raman", text, (samples.spread(1 / areas),))


def dilution_step(dilution: Any, samples: Samples) -> Step:
    wanted = "a positive factor, such as 2 for twice the volume"
    factors = _positive_for_each(samples.each(dilution, "dilution"), samples, "dilution", wanted)
    if (below := factors < 1).any():
        warn_caller(
            f"the dilution of {listing(samples.names[below], 5)} is below 1, which means "
            "concentrated; a sample that was diluted to twice its volume has the factor 2"
        )
    text = f"multiplied by {_span(factors, 'a dilution factor', 'dilution factors')}"
    return Step("dilution", text, (samples.spread(factors),))


def _spectra(absorbance: Any, data: Dataset, mode: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return rising wavelengths, and a row of absorbances for each sample of the data."""
    table = unwrap(absorbance)
    values = table.tensor.toarray() if matching.is_scipy(table.tensor) else table.tensor
    values = np.asarray(values, float)
    labels = [labels_of(table, axis) for axis in range(values.ndim)]
    if values.ndim == 3 and values.shape[2] == 1:  # a folder with a file for each sample
        values = values[:, :, 0]
    elif values.ndim == 3 and values.shape[2] == 2 and (values[:, :, 0] == values[0, :, 0]).all():
        values, labels[1] = values[:, :, 1], values[0, :, 0]  # with no header to tell its labels by
    scales = list(map(nanometres, labels[: values.ndim]))
    found = [(len(scale), axis, scale) for axis, scale in enumerate(scales) if scale is not None]
    if values.ndim > 2 or not found:
        raise ValueError(
            "absorbance must be a table of wavelength and sample whose labels give the wavelengths "
            "in nm, such as a DataFrame or what aoadmm.io.read returns"
        )
    _, axis, scale = max(found, key=lambda entry: entry[0])
    rows = np.moveaxis(values, axis, -1).reshape(-1, len(scale))
    names = labels[1 - axis] if values.ndim == 2 else None
    wanted = None if mode is None else labels_of(data, mode)
    if names is not None and wanted is not None:
        if names.dtype.kind == "U" and not matching.covers(names, wanted):
            stems = paired(wanted, np.array([_ENDING.sub("", name) for name in names]))
            names = stems if matching.overlap(stems, wanted) else names
        try:
            places = matching.positions(wanted, names, "absorbance", spare=True, gaps=False)
        except ValueError as error:
            advice = "name its spectra as the samples are named"
            raise ValueError(str(error).replace(matching.BY_POSITION, advice)) from None
        rows = rows if places is None else rows[places]
    if len(rows) != (count := 1 if mode is None else data.shape[mode]):
        raise ValueError(f"absorbance has {len(rows)} spectra, but the data has {count} samples")
    return np.sort(scale), rows[:, np.argsort(scale)]


def inner_filter_step(
    absorbance: Any, path_length: float, data: Dataset, axes: Wavelengths
) -> Step:
    """Multiply by ``10 ** ((A(emission) + A(excitation)) / 2)``, with ``A`` over 1 cm."""
    mode = axes.others[0] if axes.others else None
    scale, rows = _spectra(absorbance, data, mode)
    names = np.array(["the scan"]) if mode is None else labels_or_indices(data, mode)
    factors, total = [], np.zeros(len(rows))
    for own, points in zip(axes.modes, (axes.emission, axes.excitation), strict=True):
        if points.min() < scale[0] or points.max() > scale[-1]:
            raise ValueError(
                f"absorbance covers {scale[0]:g} to {scale[-1]:g} nm, but the scans need "
                f"{points.min():g} to {points.max():g} nm; keep only the wavelengths that it covers"
            )
        found = np.array([np.interp(points, scale, row) for row in rows]) / path_length
        if (faulty := ~(abs(found) < 20).all(1)).any():
            raise ValueError(
                f"the absorbance of {listing(names[faulty], 5)} has gaps, or values above 20; "
                "it must be decadic absorbance, not transmittance or a coefficient"
            )
        total += found.max(1)
        array, modes = (found[0], [own]) if mode is None else (found, [mode, own])
        factors.append(matching.with_axes_at(10 ** (array / 2), modes, axes.order))
    if (dark := total > MOST_ABSORBANCE).any():
        warn_caller(
            f"the absorbance of {listing(names[dark], 5)} at excitation and emission adds up to "
            f"more than {MOST_ABSORBANCE} a cm, where the inner-filter correction fails"
        )
    text = f"corrected the inner-filter effect, by factors of up to {10 ** (total.max() / 2):.3g}"
    return Step("inner_filter", text, tuple(factors))
