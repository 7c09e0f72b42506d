"""The attributes by which netCDF, and those who follow it, mark gaps and pack values.

See "Attribute Conventions" in the NetCDF User's Guide.
"""

import functools
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm._support.words import counted
from aoadmm.io._dates import coarsest
from aoadmm.io._request import Request

# What netCDF leaves where nothing was written, if a file declares nothing else. Bytes have none.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# An attribute that marks gaps, in any letter case and with any separators.
_MARK = re.compile(r"(fill|(code)?missing(data)?|(data)?ignore|bad)values?|nodata(val(ue)?s?)?")
_LIMITS = ("valid_range", "valid_min", "valid_max")
# These count only in this spelling: NEON's Scale_Factor, for one, is a divisor.
_PACKING = ("scale_factor", "add_offset")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def _numbers(attributes: Mapping[str, Any], request: Request) -> dict[str, np.ndarray]:
    found = {}
    for name in attributes:
        if name not in _PACKING and _letters(name) in map(_letters, _PACKING):
            request.note(f"did not apply {name}, whose meaning differs between writers")
        known = name in (*_LIMITS, *_PACKING) or _MARK.fullmatch(_letters(name))
        if known and attributes[name] is not None:
            values = np.ravel(attributes[name])
            try:
                if values.dtype.kind not in "iuf":
                    values = np.array(
                        " ".join(map(text_of, values)).replace(",", " ").split(), float
                    )
            except ValueError:
                request.warn(f"ignored the attribute {name}, which is not a number")
                continue
            if len(values) and not np.isnan(values).all():
                found[name] = values
    return found


def _meant_type(
    stored: np.dtype, attributes: Mapping[str, Any], given: dict[str, np.ndarray], request: Request
) -> np.dtype:
    """Return the type that integers stand for. netCDF-3 can store only signed ones."""
    if stored.kind not in "iu":
        return stored
    declared = "".join(map(text_of, np.ravel(attributes.get("_Unsigned", "")))).lower()
    kind = {"true": "u", "false": "i"}.get(declared, stored.kind)
    lows, highs = (given.get("valid_range", given.get(end)) for end in ("valid_min", "valid_max"))
    if kind == "i" and not declared and highs is not None:
        low, high = 0 if lows is None else lows[0], highs[-1]
        in_true_units = highs.dtype.kind == "f" and given.keys() & _PACKING
        # A byte's limit of 255 is written either in a wider type, or in its own as -1.
        wider = stored.itemsize == 1 and 127 < high <= 255
        wrapped = high < 0 and lows is not None
        if low >= 0 and (wider or wrapped) and not in_true_units:
            request.note("read the integers as unsigned, as their valid range implies")
            kind = "u"
    return stored if kind == stored.kind else np.dtype(f"{kind}{stored.itemsize}")


def _as_stored(numbers: np.ndarray, dtype: np.dtype, stored: np.dtype) -> np.ndarray:
    """A mark of 1e20 must equal a float32 of 1e20, and one of -1 an unsigned byte of 255."""
    with np.errstate(over="ignore", invalid="ignore"):
        if dtype.kind == "f":
            return numbers.astype(dtype)
        if dtype == stored:
            return numbers
        return np.where(
            numbers.astype(stored) == numbers, numbers.astype(stored).astype(dtype), numbers
        )


def unpacked(values: Any, attributes: Mapping[str, Any], request: Request, netcdf: bool) -> Any:
    """Return values with NaN in their gaps and in their true units. Lazy ones stay lazy."""
    given = _numbers(attributes, request)
    default = DEFAULT_FILLS.get(values.dtype.str[1:]) if netcdf else None
    if default is not None and (values.dtype.kind == "f" or "_FillValue" not in attributes):
        given["netCDF's default fill value"] = np.array([default], values.dtype)
    stored, meant = values.dtype, _meant_type(values.dtype, attributes, given, request)
    if (not given and meant == stored) or stored.kind not in "iuf":
        return values
    loaded = isinstance(values, np.ndarray)
    if not loaded and not hasattr(values, "dask"):
        values = require("dask.array", "dask").from_array(values)
    if meant != stored:
        values = values.astype(meant)
    packing = {name: given.pop(name)[0] for name in _PACKING if name in given}
    types = [number.dtype for number in packing.values()] or [np.dtype(np.float32)]
    dtype = np.result_type(values.dtype, np.float32, *types)
    true = values
    if packing:
        true = values.astype(dtype) * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
        if packing.get("scale_factor", 1) != 1 or packing.get("add_offset", 0):
            request.note("applied " + " and ".join(f"{k} {v:g}" for k, v in packing.items()))
    gaps = []
    for name, numbers in given.items():
        # Limits belong to the stored values, but some give them in the true ones' type and units.
        in_true_units = name in _LIMITS and numbers.dtype.kind == "f" != values.dtype.kind
        compared = true if in_true_units else values
        numbers = _as_stored(numbers, compared.dtype, stored)
        tests = [compared == number for number in numbers]
        if name in _LIMITS:
            tests = [compared < numbers[0]] * (name != "valid_max")
            tests += [compared > numbers[-1]] * (name != "valid_min")
        gap = functools.reduce(operator.or_, tests)
        if not loaded or gap.any():
            gaps.append(gap)
            which = counted(int(gap.sum()), "value") if loaded else "values"
            shown = ", ".join(f"{number:g}" for number in numbers)
            # A mark of 0 is as often a writer's default as a true mark.
            zero = name not in _LIMITS and not numbers.all()
            request.note(f"read {which} as missing, by {name} ({shown})", warns=zero)
    if not gaps:
        return true
    return np.where(functools.reduce(operator.or_, gaps), dtype.type("nan"), true.astype(dtype))


def warn_of_unwritten(values: Any, fill: Any, request: Request) -> None:
    """In plain HDF5 and Zarr, a fill value is the entries' default, and need not mean a gap."""
    if fill and fill == fill and isinstance(values, np.ndarray) and (values == fill).any():
        mark = str(np.asarray(fill).item())
        if not request.missing:
            request.warn(
                f"{counted(int((values == fill).sum()), 'value')} equal the array's fill value; "
                f"if those were never measured, give --missing {mark!r}"
            )


def axis_labels(values: Any, attributes: Mapping[str, Any], request: Request) -> np.ndarray:
    """Return a coordinate's values as numbers, dates or text."""
    labels = np.asarray(values)
    if labels.dtype.kind in "iuf":
        labels = unpacked(labels, attributes, request, netcdf=False)
        time = {key: text_of(attributes[key]) for key in ("units", "calendar") if key in attributes}
        if " since " in time.get("units", ""):
            labels = _times(labels, time, request)
    if labels.dtype.kind == "M":
        return coarsest(labels)
    return labels if labels.dtype.kind in "biufU" else np.array(list(map(text_of, labels)))


def _times(counts: np.ndarray, attributes: dict[str, str], request: Request) -> np.ndarray:
    xarray = require("xarray", "io")
    # xarray would warn of a year with fewer than four digits.
    units = re.sub(r"(?<= since )\d+(?=-)", lambda year: year[0].zfill(4), attributes["units"])
    try:
        coded = xarray.Dataset({"t": ("n", counts, attributes | {"units": units})})
        return xarray.decode_cf(coded)["t"].values
    except (ValueError, OverflowError, ImportError):  # a calendar or a unit that cannot be decoded
        request.note(f"kept the times as numbers, in {attributes['units']!r}")
        return counts
