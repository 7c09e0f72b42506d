"""What the formats that hold named arrays share: which array to take, and whether to load it."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.memory import memory_limit
from aoadmm._support.words import listing, shape_text
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._request import LOADED_SHARE, Request
from aoadmm.io._slices import stack_slices

NUMERIC_KINDS = "biufc"
# Deflate shrinks data by 1,032 at the most, so a file this much smaller than its array holds
# next to none of it.
MOST_COMPRESSION = 2000
# Any shorter vector is too likely to match a mode's length by chance.
SHORTEST_AXIS = 6
# The place of an array in a MATLAB cell, or of a struct among others.
_PLACE = re.compile(r"[{(]\d+[})]")


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, of which only the header has been read."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Dataset]
    part: bool = False
    """Whether it lies beside the data of some object, and so is taken only by name."""

    @property
    def order(self) -> int:
        """MATLAB stores scalars and vectors as matrices, but they are not data to factorize."""
        return 1 if len(self.shape) == 2 and min(self.shape) <= 1 else len(self.shape)

    def __str__(self) -> str:
        return f"{self.name} ({shape_text(self.shape) or 'a number'})"


def with_parts(own: Iterable[Variable], inside: Iterable[Variable]) -> Iterator[Variable]:
    """Yield an object's variables, and then as parts the other arrays that it is made of."""
    names = set()
    for variable in own:
        names.add(variable.name)
        yield variable
    for variable in inside:
        if variable.name not in names and variable.order > 1:
            yield replace(variable, part=True)


def _is_called(name: str, wanted: str) -> bool:
    """Match in any letter case, with or without the group or struct that holds the array."""
    return f"/{name}".casefold().endswith((f"/{wanted.casefold()}", f".{wanted.casefold()}"))


def choose(variables: Sequence[Variable], request: Request) -> Variable:
    """Return the variable that was asked for, or else the only one of the highest order."""
    if not variables:
        raise request.error("there is no array of numbers in it")
    if request.variable is None:
        if not (whole := [variable for variable in variables if not variable.part]):
            cause = f"it has no main array; --variable can be {listing(variables)}"
            raise request.error(cause)
        highest = max(variable.order for variable in whole)
        found = [variable for variable in whole if variable.order == highest]
    else:
        wanted = request.variable.strip().strip("/")
        found = [v for v in variables if v.name == wanted] or [
            v for v in variables if _is_called(v.name, wanted) or _is_called(v.name, f"{wanted}/X")
        ]
        if request.ragged and not found:
            found = [
                v
                for v in variables
                if _is_called(v.name.partition("{")[0], wanted)
                or _is_called(_PLACE.sub("", v.name), wanted)
            ]
    if not found:
        raise request.error(
            f"there is no numeric array {request.variable!r}; "
            f"--variable can be {listing(variables)}"
        )
    if len(found[0].shape) < 2 or (len(found) > 1 and found[0].order < 2):
        raise request.error(f"a matrix or a tensor is needed, but found only {listing(found)}")
    if len(found) > 1 and request.ragged and found[0].order == 2:
        names = [variable.name for variable in found]
        return Variable("", (), lambda: stack_slices(names, [v.load() for v in found], request))
    if len(found) > 1:
        raise request.error(
            f"several arrays could be the data: {listing(found)}; choose one with --variable"
        )
    if len(variables) > 1 and request.variable is None:
        others = listing((v.name for v in variables if v is not found[0] and v.order > 1), 6)
        advice = f"; --variable can also be {others}" * bool(others)
        request.note(f"took the array {found[0].name}{advice}")
    return found[0]


def with_axes(data: Dataset, variables: Sequence[Variable], request: Request) -> Dataset:
    """Label a mode with the file's only monotonic vector of its length, such as wavelengths."""
    if data.mode_names or data.labels:
        return data
    names = [f"mode{mode}" for mode in range(len(data.shape))]
    labels: list[np.ndarray | None] = [None] * len(names)
    for mode, length in enumerate(data.shape):
        vectors = [v for v in variables if v.order == 1 and math.prod(v.shape) == length]
        if length < SHORTEST_AXIS or data.shape.count(length) > 1 or len(vectors) != 1:
            continue
        axis = np.asarray(vectors[0].load()).ravel()
        if axis.dtype.kind in "iuf" and is_monotonic(axis):
            names[mode], labels[mode] = vectors[0].name, axis
            request.note(f"labelled mode {mode} with the vector {vectors[0].name}")
    if all(axis is None for axis in labels):
        return data
    return replace(data, mode_names=tuple(names), labels=tuple(labels))


def is_monotonic(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def bytes_in_fit(shape: Sequence[int], dtype: Any) -> int:
    """Return the bytes of an array once integers have become float64, as they do in a fit."""
    dtype = np.dtype(dtype)
    return math.prod(map(int, shape)) * (max(dtype.itemsize, 4) if dtype.kind in "fc" else 8)


def streams(shape: Sequence[int], dtype: Any, request: Request) -> bool:
    """Return whether an array is to stay on disk. Refuse one that the file cannot be holding."""
    needed = bytes_in_fit(shape, dtype)
    if len(shape) < 2 or not needed:
        request.check_memory(needed, f"a vector of {shape_text(tuple(shape))} entries")
        return False
    if request.stream:
        return True
    if needed <= LOADED_SHARE * memory_limit():
        return False
    files = request.path.rglob("*") if request.path.is_dir() else [request.path]
    hollow = needed > MOST_COMPRESSION * sum(file.stat().st_size for file in files)
    if request.stream is False or hollow:
        request.check_memory(needed, f"an array of shape {shape_text(tuple(shape))}")
    return request.stream is None
