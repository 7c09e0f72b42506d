"""MATLAB's ``.mat`` files: up to v7 through SciPy, and v7.3, which is HDF5.

Both are first brought to one form: a `Variable` for a numeric array, a dict for a struct or an
object, a list of those for an array of structs, an array of objects for a cell, an array of strings
for text, and None for anything else.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from aoadmm._support.extras import require
from aoadmm._support.words import listing, shape_text
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._arrays import NUMERIC_KINDS, Variable, choose, streams, with_axes, with_parts
from aoadmm.io._entries import from_sparse
from aoadmm.io._request import Request
from aoadmm.io._stores.hdf5 import is_hdf5
from aoadmm.io._stores.matlab_check import checked_contents
from aoadmm.io._stores.packing import text_of
from aoadmm.io._stores.pls import is_pls_dataset, read_pls_dataset

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _sptensor(name: str, fields: dict[str, Any], request: Request) -> Variable:
    """The Tensor Toolbox's sparse tensor."""
    shape = tuple(map(int, np.ravel(fields["size"].load())))

    def load() -> Dataset:
        subs, vals = (np.asarray(fields[part].load()) for part in ("subs", "vals"))
        coords = tuple(subs.reshape(-1, len(shape)).astype(np.int64).T - 1)
        return from_sparse(scipy.sparse.coo_array((vals.ravel(), coords), shape=shape), request)

    return Variable(name, shape, load)


def _variables(name: str, value: Any, request: Request) -> Iterator[Variable]:
    """Yield the numeric arrays in a value, through structs, objects and cells."""
    if isinstance(value, Variable):
        yield value
    elif isinstance(value, dict):
        inside = (v for key, x in value.items() for v in _variables(f"{name}.{key}", x, request))
        if all(isinstance(value.get(key), Variable) for key in ("subs", "vals", "size")):
            yield _sptensor(name, value, request)
        elif is_pls_dataset(value):
            load = functools.partial(read_pls_dataset, value, request)
            yield from with_parts([Variable(name, value["data"].shape, load)], inside)
        else:
            yield from inside
    elif isinstance(value, list):
        for number, fields in enumerate(value, 1):
            yield from _variables(f"{name}({number})", fields, request)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        for number, content in enumerate(value.ravel(order="F"), 1):
            yield from _variables(f"{name}{{{number}}}", content, request)


def _cell(name: str, contents: np.ndarray, convert: Callable[[str, Any], Any]) -> np.ndarray:
    cell = np.empty(contents.size, object)
    for place, content in enumerate(contents.ravel(order="F")):
        cell[place] = convert(f"{name}{{{place + 1}}}", content)
    return cell.reshape(contents.shape, order="F")


def _structs(
    name: str, fields: dict[str, np.ndarray], convert: Callable[[str, Any], Any]
) -> list[dict[str, Any]]:
    """Return an array of structs, given each field's contents in all of them."""
    structs = zip(*(contents.ravel(order="F") for contents in fields.values()), strict=True)
    return [
        {key: convert(f"{name}({number}).{key}", x) for key, x in zip(fields, own, strict=True)}
        for number, own in enumerate(structs, 1)
    ]


def _from_scipy(name: str, value: Any, request: Request) -> Any:
    convert = functools.partial(_from_scipy, request=request)
    if scipy.sparse.issparse(value):
        return Variable(name, value.shape, lambda: from_sparse(value, request))
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return None
    if value.dtype.kind in NUMERIC_KINDS:
        return Variable(name, value.shape, lambda: Dataset(np.asarray(value)))
    if value.dtype.names and value.size == 1:
        return {key: convert(f"{name}.{key}", value[key].item()) for key in value.dtype.names}
    if value.dtype.names:
        return _structs(name, {key: value[key] for key in value.dtype.names}, convert)
    if value.dtype == object:
        return _cell(name, value, convert)
    return value if value.dtype.kind == "U" else None


def _load(name: str, shape: tuple[int, ...], sparse: bool, request: Request) -> Any:
    size = sum(shape) if sparse else math.prod(shape)
    request.check_memory(8 * size, f"the array {name} of shape {shape_text(shape)}")
    with open(request.path, "rb") as file:
        return _from_scipy(name, scipy.io.loadmat(file, variable_names=[name])[name], request)


def _numeric(name: str, shape: tuple[int, ...], sparse: bool, request: Request) -> Dataset:
    return _load(name, shape, sparse, request).load()


def _classic(request: Request) -> Iterator[tuple[str, Any]]:
    for name, shape, kind in checked_contents(request.path):
        if kind in ("numeric", "sparse"):
            load = functools.partial(_numeric, name, shape, kind == "sparse", request)
            yield name, Variable(name, shape, load)
        elif kind == "container":
            yield name, _load(name, shape, False, request)
        elif kind == "opaque":
            yield name, None


def _joined(values: Any) -> Any:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _hdf5_dense(node: Any, request: Request) -> Dataset:
    """HDF5 holds MATLAB's arrays with their modes reversed."""
    if streams(node.shape[::-1], complex if node.dtype.names else node.dtype, request):
        return Dataset(_joined(require("dask.array", "dask").from_array(node)).T)
    return Dataset(_joined(node[...]).T)


def _hdf5_sparse(node: Any, shape: tuple[int, int], request: Request) -> Dataset:
    request.check_memory(sum(2 * part.nbytes for part in node.values()), "the sparse matrix")
    rows, values = (node[part][...] if part in node else np.empty(0) for part in ("ir", "data"))
    arrays = _joined(values), rows.astype(np.int64), node["jc"][...].astype(np.int64)
    return from_sparse(scipy.sparse.csc_array(arrays, shape=shape), request)


def _is_field_of_many(node: Any) -> bool:
    """A field of an array of structs is a list of links, as a cell is, but has no class."""
    return getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs


def _from_hdf5(name: str, node: Any, request: Request) -> Any:
    convert, attributes = functools.partial(_from_hdf5, request=request), node.attrs
    kind = text_of(attributes.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
        return Variable(name, shape, lambda: _hdf5_sparse(node, shape, request))

    def follow(own: str, link: Any) -> Any:
        return convert(own, node.file[link])

    if not hasattr(node, "dtype"):
        if len(node) and all(map(_is_field_of_many, node.values())):
            return _structs(name, {key: links[...].T for key, links in node.items()}, follow)
        return {key: convert(f"{name}.{key}", member) for key, member in node.items()}
    if "MATLAB_empty" in attributes or not node.shape:
        return np.empty(0, str)
    if kind == "char":
        rows = np.atleast_2d(node[...].T).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if kind == "cell":
        return _cell(name, node[...].T, follow)
    numeric = node.dtype.kind in NUMERIC_KINDS or node.dtype.names == ("real", "imag")
    if numeric and kind in _NUMERIC_CLASSES:
        return Variable(name, node.shape[::-1], lambda: _hdf5_dense(node, request))
    return None


def read_mat(request: Request) -> Dataset:
    with request.parsing("a MATLAB file"):
        if not is_hdf5(request.path):
            values = dict(_classic(request))
        else:  # the file closes once nothing refers to it, so a streamed array keeps it open
            file = require("h5py", "io").File(request.path, "r")
            values = {n: _from_hdf5(n, x, request) for n, x in file.items() if n[0] != "#"}
        variables = [v for name, value in values.items() for v in _variables(name, value, request)]
        # Beside a plain matrix or tensor, an array of structs mostly holds settings or results.
        if any(v.order > 1 and "(" not in v.name for v in variables):
            variables = [replace(v, part=v.part or "(" in v.name) for v in variables]
        if opaque := [name for name, value in values.items() if value is None]:
            cause = f"only MATLAB can read {listing(opaque, 5)}"
            if not variables or request.variable in opaque:
                raise request.error(f"{cause}; save a plain array, or a table with writetable")
            request.note(f"{cause}, so that was passed over")
        return with_axes(choose(variables, request).load(), variables, request)
