"""Zarr stores: plain arrays, and the layouts of xarray and AnnData."""

import base64
import functools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aoadmm._support.extras import require
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._arrays import NUMERIC_KINDS, Variable, choose, streams, with_axes, with_parts
from aoadmm.io._request import Request
from aoadmm.io._stores.anndata import anndata_variables, is_anndata
from aoadmm.io._stores.netcdf import read_with_xarray
from aoadmm.io._stores.packing import axis_labels, unpacked, warn_of_unwritten


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _arrays(node: Any) -> Iterator[Any]:
    if hasattr(node, "shape"):
        yield node
    else:
        for _, member in sorted(node.members(max_depth=None)):
            if hasattr(member, "shape"):
                yield member


def _names(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(map(str, names)) if names and all(names) and len(names) == array.ndim else None


def _attributes(array: Any) -> dict[str, Any]:
    """Return the attributes, with ``_FillValue`` from where xarray keeps it in each format."""
    attributes = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.metadata.fill_value is not None:
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):  # a double, in base 64
        (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    return attributes


def _array(array: Any, arrays: list[Any], request: Request) -> Dataset:
    stored = array if streams(array.shape, array.dtype, request) else array[...]
    values = unpacked(stored, _attributes(array), request, netcdf=False)
    warn_of_unwritten(values, array.metadata.fill_value, request)
    if not (names := _names(array)):
        return Dataset(values)
    folder = array.path.rpartition("/")[0]
    beside = {(other.path, other.shape): other for other in arrays}
    axes = [
        beside.get((f"{folder}/{name}".lstrip("/"), (length,)))
        for name, length in zip(names, array.shape, strict=True)
    ]
    labels = (a if a is None else axis_labels(a[...], a.attrs, request) for a in axes)
    return Dataset(values, names, tuple(labels))


def _pickles(metadata: Any) -> bool:
    """Return whether a codec, at any depth, would unpickle the chunks."""
    if metadata.zarr_format == 2:
        codecs = [*(metadata.filters or ()), metadata.compressor]
        settings = [codec.get_config() for codec in codecs if codec is not None]
    else:
        settings = [codec.to_dict() for codec in metadata.codecs]
    return "pickle" in str(settings).lower()


def read_zarr(request: Request) -> Dataset:
    zarr = require("zarr", "io")
    with request.parsing("a Zarr store"):
        if request.path.is_dir():
            store = zarr.storage.LocalStore(request.path, read_only=True)
        else:
            store = zarr.storage.ZipStore(request.path, mode="r")
        try:
            root = zarr.open_group(store, mode="r", use_consolidated=False)
        except (ValueError, FileNotFoundError):
            root = zarr.open_array(store, mode="r")
        arrays = list(_arrays(root))
        if any(_pickles(array.metadata) for array in arrays):
            raise request.error("it holds pickled Python objects, which are never loaded")
        named = all(_names(array) or not array.ndim for array in arrays)
        if arrays and arrays[0] is not root and named:
            return read_with_xarray(store, request, engine="zarr", consolidated=False)
        variables = [
            Variable(a.path or "the array", a.shape, functools.partial(_array, a, arrays, request))
            for a in arrays
            if a.dtype.kind in NUMERIC_KINDS
        ]
        if is_anndata(root):
            variables = list(with_parts(anndata_variables(root, "", request), variables))
        return with_axes(choose(variables, request).load(), variables, request)
