"""ENVI's images and spectral libraries: a file of raw numbers, and a header that describes it."""

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm._support.words import counted, listing, shape_text
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._arrays import streams
from aoadmm.io._labels import as_scale, label_texts
from aoadmm.io._request import Request, quoted
from aoadmm.io._stores.packing import unpacked
from aoadmm.io._text import checked_encoding, open_text

DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex")
# The order in which each interleave stores the rows (0), the columns (1) and the bands (2).
_STORED_ORDER = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_LIBRARY = "envi spectral library"
_FILE_TYPES = ("envi", "envi standard", "envi classification", "other", _LIBRARY)
_KEY = re.compile(r"\n[^=\n]*=")
_IGNORED = "data ignore value"

Header = dict[str, Any]


def header_beside(path: Path) -> Path | None:
    """Return the header of a data file: ``a.img.hdr`` or ``a.hdr`` for ``a.img``."""
    stems = [path.name] + [path.stem] * (path.suffix.lower() in DATA_SUFFIXES)
    for header in (path.with_name(stem + end) for stem in stems for end in (".hdr", ".HDR")):
        if header.is_file():
            with open(header, "rb") as file:
                if b"ENVI" in file.read(16):
                    return header
    return None


def _files(request: Request) -> tuple[Path, Path]:
    """Return the header and the data file, given either."""
    path = request.path
    if path.suffix.lower() != ".hdr":
        if (header := header_beside(path)) is None:
            raise request.error(f"there is no ENVI header beside it, such as {path.stem}.hdr")
        return header, path
    found = sorted(
        other
        for other in path.parent.iterdir()
        if other.name.startswith(path.stem)
        and other.name.removeprefix(path.stem).lower() in DATA_SUFFIXES
        and other.is_file()
    )
    if not found:
        raise request.error(f"there is no data file beside this header, such as {path.stem}.img")
    if len(found) > 1:
        names = listing(other.name for other in found)
        raise request.error(f"several files could hold its data: {names}; give the path of one")
    return path, found[0]


def _header(envi: Any, request: Request) -> Header:
    """Parse a tidied copy: spectral knows only the locale's encoding, and warns of capitals."""
    with open_text(request, checked_encoding(request)) as file:
        text = _KEY.sub(lambda key: key[0].lower(), re.sub(r"=\s*\{", "= {", file.read()))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.hdr")
        copy.write_text(text, errors="replace")
        header = envi.read_envi_header(copy)
    envi.check_compatibility(header)
    for field, known in {
        "file type": _FILE_TYPES,
        "interleave": tuple(_STORED_ORDER),
        "data type": tuple(envi.envi_to_dtype),
        "byte order": ("0", "1"),
        "file compression": ("0",),
    }.items():
        header[field] = str(header.get(field, known[0])).lower()
        if header[field] not in known:
            cause = f"the {field} {quoted(header[field])} is not read"
            raise request.error(f"{cause}; it can be {listing(known)}")
    return header


def _mapped(path: Path, layout: Any, interleave: str, request: Request) -> np.memmap:
    """Return the data file as rows × columns × bands."""
    shape, order = (layout.nrows, layout.ncols, layout.nbands), _STORED_ORDER[interleave]
    claimed = layout.offset + math.prod(shape) * np.dtype(layout.dtype).itemsize
    if claimed != (held := path.stat().st_size):
        cause = f"the header's shape {shape_text(shape)} takes {claimed:,} bytes"
        cause += f", but {path.name} has {held:,}"
        if claimed > held:
            raise request.error(f"{cause}; the file is cut short or damaged")
        request.warn(f"{cause}; the rest was left out")
    stored = np.memmap(path, layout.dtype, "r", layout.offset, tuple(shape[m] for m in order))
    return stored.transpose(np.argsort(order))


def _listed(header: Header, field: str, count: int, request: Request) -> list[str]:
    """Return the entries of a field that has one for each band, or none if it is absent."""
    entries = list(filter(None, np.ravel(header.get(field, [])).tolist()))
    if len(entries) not in (0, count):
        cause = f"the header's {field!r} has {counted(len(entries), 'entry')}, not {count}"
        raise request.error(f"{cause}; correct or remove it")
    return entries


def _names(header: Header, field: str, count: int) -> np.ndarray | None:
    """Names are often a writer's remarks, which label nothing unless there is one of each."""
    names = np.ravel(header.get(field, []))
    return names if len(names) == len(set(names)) == count else None


def _band_axis(header: Header, count: int, request: Request) -> tuple[str, np.ndarray]:
    if listed := _listed(header, "wavelength", count, request):
        scale = as_scale(np.array(listed, float))
        if len(np.unique(scale)) == count:
            if unit := header.get("wavelength units"):
                request.note(f"the wavelengths are in {quoted(str(unit))}")
            return "wavelength", scale
        request.warn("the header repeats a wavelength, so the bands are not labelled by those")
    names = _names(header, "band names", count)
    return "band", np.arange(1, count + 1) if names is None else names


def _calibration(header: Header, count: int, request: Request) -> np.ndarray | None:
    """Return each band's gain and offset as two rows, unless they would change nothing."""
    gains = np.array(_listed(header, "data gain values", count, request) or ["1"] * count, float)
    offsets = np.array(
        _listed(header, "data offset values", count, request) or ["0"] * count, float
    )
    factor = float(np.ravel(header.get("reflectance scale factor", 1))[0])
    if (gains != 1).any() or offsets.any():
        unused = ", and not the reflectance scale factor" * (factor != 1)
        request.note(f"applied the data gain values and offset values{unused}", bool(unused))
        return np.array([gains, offsets])
    if factor in (0, 1):
        return None
    request.note(f"divided by the reflectance scale factor, {factor:g}")
    return np.array([gains / factor, offsets])


def _good_bands(header: Header, labels: np.ndarray, request: Request) -> np.ndarray:
    if request.variable not in (None, "all"):
        raise request.error("an ENVI file has one array; --variable 'all' keeps its bad bands")
    flags = [] if request.variable else _listed(header, "bbl", len(labels), request)
    good = np.array(flags or ["1"] * len(labels), float) != 0
    if not good.any():
        raise request.error("the header marks every band as bad; --variable 'all' keeps them")
    if not good.all():
        request.note(
            f"left out {counted(int((~good).sum()), 'band')} that the header marks as bad: "
            f"{listing(label_texts(labels[~good]), 8)}; --variable 'all' keeps them"
        )
    return good


def read_envi(request: Request) -> Dataset:
    envi = require("spectral.io.envi", "io")
    with request.parsing("an ENVI file"):
        header_path, path = _files(request)
        header = _header(envi, replace(request, path=header_path))
        values: Any = _mapped(path, envi.gen_params(header), header["interleave"], request)
        axes: dict[str, np.ndarray | None] = {"row": None, "column": None}
        if header["file type"] == _LIBRARY:
            values = values.squeeze(2)
            axes = {"spectrum": _names(header, "spectra names", len(values))}
        name, labels = _band_axis(header, values.shape[-1], request)
        good = _good_bands(header, labels, request)
        calibration = _calibration(header, len(labels), request)
        if not streams(values.shape, values.dtype, replace(request, path=path)):
            values = np.array(values, values.dtype.newbyteorder("="), order="C")
        elif _IGNORED in header or calibration is not None or not good.all():
            values = as_dask(values)
        if not good.all():
            values = np.take(values, np.flatnonzero(good), axis=-1)
        if _IGNORED in header:
            values = unpacked(values, {_IGNORED: header[_IGNORED]}, request, netcdf=False)
        if calibration is not None:
            gains, offsets = calibration[:, good].astype(np.result_type(values.dtype, np.float32))
            values = values * gains + offsets
        return Dataset(values, (*axes, name), (*axes.values(), labels[good]))
