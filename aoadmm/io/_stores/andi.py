"""ANDI mass spectrometry (ASTM E2077): netCDF that lists each scan's masses and intensities."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import counted
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._labels import as_scale
from aoadmm.io._request import Request
from aoadmm.io._stores.packing import unpacked

# A whole mass collects the points from this far below it to 0.7 above, as in Agilent's software.
# Hydrogen makes most organic ions heavier than their whole mass, and few are lighter.
BELOW_WHOLE = 0.3
# The variables' names lie within this much of a file's start.
HEADER_BYTES = 2**18
# What the standard puts for a value that is not known.
UNKNOWN = -9999
_POINTS = ("mass_values", "intensity_values")


def is_andi_file(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(HEADER_BYTES)
    return all(name.encode() in start for name in _POINTS)


def is_andi(group: Any) -> bool:
    return all(name in group for name in _POINTS) and (
        "scan_index" in group or "point_count" in group
    )


def _whole(masses: np.ndarray) -> np.ndarray:
    """Round first, or a float32 of 64.7 would fall below the edge at 64.7."""
    return np.floor((masses.astype(float) + BELOW_WHOLE).round(3))


def _points_by_scan(group: Any, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of points in each scan, and the places of all of them in the lists."""
    total = min(group[name].size for name in _POINTS)
    starts, counts = (
        group[name].values.astype(np.int64) if name in group else None
        for name in ("scan_index", "point_count")
    )
    counts = np.diff(group["scan_index"].values, append=total) if counts is None else counts
    before = counts.cumsum() - counts
    starts = before if starts is None else starts
    outside = (counts > 0) & ((starts < 0) | (starts + counts > total))
    if (faulty := outside | (counts < 0) | (before + counts > total)).any():
        cause = f"scan {faulty.argmax() + 1} lies outside the {counted(total, 'point')} listed"
        raise request.error(f"{cause}; the file is cut short or damaged")
    return counts, np.repeat(starts - before, counts) + np.arange(counts.sum())


def _values(group: Any, name: str, request: Request, places: Any = ...) -> np.ndarray:
    if name not in group:
        return np.empty(0)
    attributes = {"missing_value": UNKNOWN} | group[name].attrs
    return unpacked(group[name].values[places], attributes, request, netcdf=True)


def read_andi(group: Any, request: Request) -> Dataset:
    """Return scans × whole masses. What a scan does not list was below its threshold, so is 0."""
    request.check_memory(64 * max(group[name].size for name in _POINTS), "the list of points")
    counts, places = _points_by_scan(group, request)
    if not len(places):
        raise request.error("its scans hold no points")
    exact, intensities = (_values(group, name, request, places) for name in _POINTS)
    if not (np.isfinite(exact) & (exact >= 0)).all():
        raise request.error("a point has no mass, or a negative one; the file is damaged")
    masses = _whole(exact)
    quiet = replace(request, notes={})  # gaps in the settings are none in the data
    scanned = np.concatenate([_values(group, f"mass_range_{end}", quiet) for end in ("min", "max")])
    ends = np.append(_whole(scanned[scanned > 0]), [masses.min(), masses.max()])
    low, width = ends.min(), np.ptp(ends) + 1
    what = f"{counted(len(counts), 'scan')} of the masses from {low:g} to {ends.max():g}"
    request.check_memory(8 * len(counts) * width, what)
    shape = len(counts), int(width)
    cells = np.repeat(np.arange(shape[0]) * shape[1], counts) + (masses - low).astype(np.int64)
    matrix = np.bincount(cells, intensities, shape[0] * shape[1]).reshape(shape)
    request.note("read it as an ANDI run, with zero for a mass that a scan does not list")
    if (masses != exact).any():
        request.note(
            f"added up the intensities at each whole mass, from {BELOW_WHOLE:g} below it "
            f"to {1 - BELOW_WHOLE:g} above"
        )
    times = _values(group, "scan_acquisition_time", quiet).astype(float)
    timed = len(times) == len(np.unique(times[np.isfinite(times)])) == len(counts)
    labels = as_scale(times) if timed else None, int(low) + np.arange(shape[1])
    return Dataset(matrix, ("time", "mass"), labels)
