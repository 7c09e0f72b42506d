"""AnnData's layout in HDF5 (``.h5ad``) and in Zarr, as its "On-disk format" page specifies it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from aoadmm._support.words import listing
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import labels_of
from aoadmm.io._arrays import NUMERIC_KINDS, Variable, streams
from aoadmm.io._entries import from_sparse
from aoadmm.io._request import Request
from aoadmm.io._stores.packing import text_of


def is_anndata(group: Any) -> bool:
    if hasattr(group, "shape"):
        return False
    declared = text_of(group.attrs.get("encoding-type")) == "anndata"
    return declared or all(name in group for name in ("X", "obs", "var"))


def texts_of(node: Any) -> np.ndarray:
    return np.array(list(map(text_of, np.asarray(node[...]).tolist())), str)


def compressed_matrix(group: Any, shape: tuple[int, ...], by_row: bool, request: Request) -> Any:
    """Return the SciPy array whose three vectors a group holds."""
    request.check_memory(40 * group["data"].shape[0], "the sparse matrix")
    kind = scipy.sparse.csr_array if by_row else scipy.sparse.csc_array
    return kind(tuple(group[part][...] for part in ("data", "indices", "indptr")), shape=shape)


def _index(frame: Any) -> np.ndarray | None:
    if frame is None:
        return None
    if hasattr(frame, "shape"):  # before version 0.7, a table was one array of records
        return texts_of(frame[...][frame.dtype.names[0]]) if frame.dtype.names else None
    column = frame.get(text_of(frame.attrs.get("_index", "_index")))
    if column is None or hasattr(column, "shape"):
        return None if column is None else texts_of(column)
    if "categories" in column:
        return texts_of(column["categories"])[column["codes"][...]]
    return texts_of(column["values"])


def _columns(frame: Any) -> dict[str, Any]:
    """Return the values of a table's columns by name, with None for those that are not numbers."""
    columns = {}
    for name in map(text_of, frame.attrs["column-order"]):
        values = frame[name] if hasattr(frame[name], "shape") else frame[name].get("values")
        numeric = values is not None and _shape(values) and "categories" not in values.attrs
        columns[name] = values if numeric else None
    return columns


def _table(frame: Any, request: Request) -> Dataset:
    columns = _columns(frame)
    names = [name for name, values in columns.items() if values is not None]
    if others := [name for name in columns if name not in names]:
        request.note(f"left out the column {listing(others, 8)}, which holds no numbers")
    request.check_memory(16 * math.prod(_shape(frame)), "the table")
    vectors = [columns[name][...] for name in names]
    for place, name in enumerate(names):
        if not hasattr(frame[name], "shape"):  # a nullable column
            vectors[place] = np.where(frame[name]["mask"][...], np.nan, vectors[place])
    return Dataset(np.column_stack(vectors), labels=(None, np.array(names)))


def _shape(node: Any) -> tuple[int, ...]:
    """Return the shape of a matrix or of a table's numbers, and nothing for anything else."""
    if hasattr(node, "shape"):
        return tuple(node.shape or ()) if node.dtype.kind in NUMERIC_KINDS else ()
    if "column-order" in node.attrs:
        numeric = [values for values in _columns(node).values() if values is not None]
        return (*numeric[0].shape, len(numeric)) if numeric else ()
    return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))))


def _matrix(node: Any, axes: dict[str, Any], request: Request) -> Dataset:
    shape, labels = _shape(node), tuple(map(_index, axes.values()))
    if hasattr(node, "shape"):
        data = Dataset(node if streams(shape, node.dtype, request) else node[...])
    elif "column-order" in node.attrs:
        data = _table(node, request)
        labels = labels[0], labels_of(data, 1)
    else:
        encoding = text_of(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
        data = from_sparse(compressed_matrix(node, shape, "csr" in encoding, request), request)
    if any(own is not None and len(own) != n for own, n in zip(labels, shape, strict=True)):
        raise ValueError(f"the names do not fit a matrix of shape {shape}")
    return replace(data, mode_names=tuple(axes), labels=labels)


def anndata_variables(group: Any, prefix: str, request: Request) -> Iterator[Variable]:
    """Yield ``X``, and as parts that are taken only by name, what lies beside it."""
    obs, var = group.get("obs"), group.get("var")
    raw = group.get("raw")
    raw = {} if raw is None or hasattr(raw, "shape") else raw  # an absent one may be stored as null
    raw_axes = {"obs": obs, "var": raw.get("var", group.get("raw.var"))}
    found = {
        "X": (group.get("X"), {"obs": obs, "var": var}),
        "raw/X": (raw.get("X", group.get("raw.X")), raw_axes),
    }
    folders = {
        "layers": {"obs": obs, "var": var},
        "obsm": {"obs": obs, "column": None},
        "varm": {"var": var, "column": None},
        "obsp": {"obs": obs, "other_obs": obs},
    }
    for folder, axes in folders.items():
        if not hasattr(members := group.get(folder, {}), "shape"):
            found |= {f"{folder}/{name}": (members[name], axes) for name in members}
    for name, (node, axes) in found.items():
        if node is not None and len(shape := _shape(node)) == 2:
            load = functools.partial(_matrix, node, axes, request)
            yield Variable(prefix + name, shape, load, part=name != "X")
