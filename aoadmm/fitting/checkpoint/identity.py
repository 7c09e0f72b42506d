"""Telling whether a checkpoint belongs to this call's data and settings."""

import dataclasses
import functools
import hashlib
import numbers
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend import name_of
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Memo

DEPTH = 6  # users' objects may refer to themselves


def _describe(value: Any, depth: int = DEPTH) -> Any:
    """Return plain data that is the same for the same setting in another process."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Number):
        return repr(complex(value))  # type: ignore[call-overload]
    if isinstance(value, np.ndarray) or name_of(value) != "numpy":
        host = np.ascontiguousarray(to_numpy(value))
        return hashlib.sha256(host.tobytes()).hexdigest() if host.dtype != object else "array"
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if not depth or isinstance(value, type | types.ModuleType):
        return name
    if isinstance(value, tuple | list):
        return [_describe(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return {str(key): _describe(item, depth - 1) for key, item in value.items()}
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return _describe([matrix.data, matrix.indices.astype(int), matrix.indptr.astype(int)])
    if isinstance(value, functools.partial):
        return _describe([value.func, value.args, value.keywords], depth - 1)
    if isinstance(value, types.FunctionType):
        # Arrays and numbers that it closes over are settings; a list may be a log that grows.
        held = [c.cell_contents for c in value.__closure__ or ()] + list(value.__code__.co_consts)
        kept = [item for item in held if isinstance(item, numbers.Number | np.ndarray)]
        return [name, _describe([kept, value.__defaults__], depth - 1)]
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that a field added later changes nothing.
        given = {
            field.name: found
            for field in dataclasses.fields(value)
            if (found := _describe(getattr(value, field.name), depth - 1))
            != _describe(field.default, 1)
        }
        return [name, given]
    public = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
    return [name, _describe(public, depth - 1)]


def described(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: _describe(value) for name, value in settings.items()}


def sketch_of(tensor: Tensor) -> np.ndarray:
    """Return the data and the weights, projected on fixed irregular vectors, in one pass each.

    Unlike a hash of bytes, it is the same for every layout, chunking and backend, up to rounding.
    """
    longest, probes = int(np.argmax(tensor.shape)), []
    for mode, length in enumerate(tensor.shape):
        index = np.arange(2 * length, dtype=np.int64).reshape(length, 2) + 1000 * (mode + 1)
        turns = (index * index % 1_000_003) * 7919 % 1_000_003 / 1_000_003
        probes.append(asarray(np.where(turns < 0.5, turns - 1.5, turns + 0.5), tensor.like))
    parts = [tensor.data_mttkrp(probes, longest, Memo())]
    if not tensor.complete:
        parts.append(tensor.weight_grams([p[None] for p in probes], longest, Memo())[0, :, :2])
    return np.stack([to_numpy(part) for part in parts])


def same_data(stored: np.ndarray, sketch: np.ndarray, eps: float) -> bool:
    if stored.shape != sketch.shape:
        return False
    size = np.abs(sketch).max(axis=(1, 2), keepdims=True)
    return bool((np.abs(stored - sketch) <= max(300 * eps, 1e-11) * size).all())


class Identity(NamedTuple):
    """What tells one problem's checkpoint from another's."""

    settings: dict[str, Any]
    """What decides the course of a fit, by argument. The first kind has no ``"model"``."""
    sketches: Sequence[np.ndarray]
    """A `sketch_of` for each array of data."""
    eps: float
    """The rounding error of a matrix product, within which sketches agree."""
