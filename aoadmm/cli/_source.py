"""From the flags to one input: read, prepared, and placed on its backend."""

import dataclasses
import inspect
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import counted
from aoadmm.backend.arrays import to_backend
from aoadmm.backend.sparse_transfer import sparse_to_backend
from aoadmm.cli._companions import set_aside
from aoadmm.cli._console import in_flags, tell
from aoadmm.cli._preparation import needs_rows, prepared
from aoadmm.cli._terms import SideFiles, parse_loss
from aoadmm.cli._unfolding import unfolded
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.io import Dataset, ReadError, read
from aoadmm.io._formats import format_of_name
from aoadmm.io._read import read_quietly
from aoadmm.io._slices import Slices

_READ_OPTIONS = [name for name in inspect.signature(read).parameters if name != "path"]


@dataclass(frozen=True)
class Source:
    title: str
    raw: Dataset
    data: Dataset
    """As it was read and prepared."""
    placed: Dataset
    """On the backend and device, and in the dtype, that were asked for."""
    options: dict[str, Any]
    """Its loss, and its mask and entry weights if it has any."""


def _read_named(args: Namespace, **changes: Any) -> Dataset:
    options = {name: getattr(args, name) for name in _READ_OPTIONS}
    data = read_quietly(
        args.input,
        options | changes,
        flags=True,
        ragged=args.ragged,
        roles=args.mode_names is None,
        aside=set_aside(args),
    )
    if args.mode_names is None:
        return data
    names = tuple(name.strip() for name in args.mode_names.split(","))
    if len(names) != len(data.shape) or not all(names):
        raise ValueError(
            f"{title_of(args)}: --mode-names has {counted(len(list(filter(None, names))), 'name')}"
            f", but the data is {data}"
        )
    return dataclasses.replace(data, mode_names=names)


def read_input(args: Namespace, **changes: Any) -> Dataset:
    data = _read_named(args, **changes)
    if args.unfold and args.ragged:
        raise ValueError("--unfold does not apply to PARAFAC2, whose slices keep their own rows")
    return unfolded(data, args.unfold) if args.unfold else data


def read_aligned(args: Namespace, needs_rows: Callable[[Dataset], bool]) -> Dataset:
    """Read the input. Slices lose their own rows if steps of preparation need common ones."""
    data = read_input(args)
    if isinstance(data, Slices) and data.has_own_labels and needs_rows(data):
        args.ragged = False
        return read_input(args)
    return data


def _beside(name: str | None, args: Namespace, files: SideFiles) -> Dataset | None:
    """Read a mask or weights from their own file, or from an array or a column of the input."""
    if name is None:
        return None
    if Path(name).exists() or format_of_name(name):
        return files.read(name, args.ragged, stream=args.stream)
    if args.value is None:
        return read_input(args, variable=name)
    column = read_input(args, value=name)
    if column.layout == "sparse" and args.unlisted != "missing":
        raise ValueError(
            f"the column {name!r} says nothing of the combinations that have no row; "
            "give --unlisted missing"
        )
    return column


def _cast(data: Dataset, precision: str | None) -> Any:
    tensor, found = data.tensor, np.dtype(data.tensor.dtype)
    if precision is None:
        if data.layout == "streamed":
            return tensor
        precision = "float32" if found.name in ("float16", "float32", "complex64") else "float64"
    dtype = np.promote_types(precision, np.complex64) if found.kind == "c" else np.dtype(precision)
    if dtype == found:
        return tensor
    if data.layout == "streamed":
        tensor = as_dask(tensor)
    try:
        with np.errstate(over="raise"):
            if data.layout == "sparse":  # its astype would add up duplicates
                return type(tensor)((tensor.data.astype(dtype), tensor.coords), shape=data.shape)
            return tensor.astype(dtype)
    except FloatingPointError:
        raise ValueError(f"the values are too large for --dtype {precision}") from None


def _placed(data: Dataset, args: Namespace) -> Dataset:
    tensor = _cast(data, args.dtype)
    if data.layout != "streamed":
        move = sparse_to_backend if data.layout == "sparse" else to_backend
        tensor = move(tensor, args.backend, args.device)
    elif args.backend != "numpy":
        raise ValueError(
            f"a streamed array is fitted on NumPy, not {args.backend}; "
            "drop --backend, or load the array with --no-stream"
        )
    return dataclasses.replace(data, tensor=tensor)


def title_of(args: Namespace) -> str:
    first = args.input[0]
    return first if len(args.input) == 1 else f"{first} and {len(args.input) - 1} more"


def tell_notes(title: str, data: Dataset, quiet: bool) -> None:
    if not quiet:
        tell(f"Read {title}: {data}")
    for note in data.notes:
        if note in data.warnings:
            tell(f"aoadmm: warning: {note}")
        elif not quiet:
            tell(f"  {note}")


def source_of(args: Namespace, files: SideFiles) -> Source:
    loss = parse_loss(args.loss, files)
    raw = read_aligned(args, lambda data: needs_rows(args, data))
    hiding = {name: _beside(getattr(args, name), args, files) for name in ("mask", "entry_weights")}
    try:
        data, hiding = prepared(raw, args, files, hiding)
    except ReadError:
        raise
    except ValueError as error:
        raise ValueError(f"{title_of(args)}: {in_flags(error)}") from error
    given = {name: extra for name, extra in hiding.items() if extra is not None}
    raw, data = files.noted(raw), files.noted(data)
    return Source(title_of(args), raw, data, _placed(data, args), given | {"loss": loss})
