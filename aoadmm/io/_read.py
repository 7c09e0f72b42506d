"""From a path to the reader of its format."""

import errno
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import counted, listing, shape_text
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import doubt, unnamed_wavelengths, with_roles
from aoadmm.inputs.labels import ROLES
from aoadmm.io._bundled import BUNDLED
from aoadmm.io._entries import listed_tensor
from aoadmm.io._formats import SUFFIXES, TABLES, format_of
from aoadmm.io._mtx import read_mtx
from aoadmm.io._numbers import marked_numbers, note_marked
from aoadmm.io._options import checked_options, in_arguments
from aoadmm.io._request import Request
from aoadmm.io._stack import is_run, matrix_files, read_stack
from aoadmm.io._stores.envi import read_envi
from aoadmm.io._stores.hdf5 import read_hdf5
from aoadmm.io._stores.matlab import read_mat
from aoadmm.io._stores.numpy import read_npy, read_npz
from aoadmm.io._stores.tenx import is_tenx_folder, read_tenx_folder
from aoadmm.io._stores.zarr import read_zarr
from aoadmm.io._table import read_table
from aoadmm.io._tables.columns import column_key
from aoadmm.io._tns import read_tns

PathLike = str | os.PathLike[str]

_READERS: dict[str, Callable[[Request], Dataset]] = {
    "npy": read_npy,
    "npz": read_npz,
    "mat": read_mat,
    "tns": read_tns,
    "mtx": read_mtx,
    "netcdf": read_hdf5,
    "hdf5": read_hdf5,
    "zarr": read_zarr,
    "envi": read_envi,
    "10x": read_tenx_folder,
}
_SYNONYMS = {suffix[1:]: name for name, suffixes in SUFFIXES.items() for suffix in suffixes}
# The options that choose a part of a file. To ignore one would be to fit other data than was meant.
_CHOOSERS = {
    "variable": ("npz", "mat", "netcdf", "hdf5", "zarr", "envi", "10x"),
    "sheet": ("xlsx", "folder"),
    "value": TABLES,
    "label_columns": (*TABLES, "folder"),
}


def _check_options(kind: str, request: Request) -> None:
    for option, kinds in _CHOOSERS.items():
        if getattr(request, option) is not None and kind not in kinds:
            flag = option.replace("_", "-")
            raise request.error(f"--{flag} does not apply to this input ({kind})")


def _named(data: Dataset, request: Request) -> Dataset:
    """Give the modes the names in ``modes``."""
    names, own = request.modes, data.mode_names or ()
    if names is None:
        return data
    if len(names) != len(data.shape):
        raise request.error(
            f"--modes has {counted(len(names), 'name')}, but the tensor has "
            f"{len(data.shape)} modes ({shape_text(data.shape)})"
        )
    if any(name in own and own[mode] != name for mode, name in enumerate(names)):
        raise request.error(f"the modes are {listing(own)}; --modes renames, but cannot reorder")
    return replace(data, mode_names=names)


def _with_gaps(data: Dataset, request: Request) -> Dataset:
    """Apply ``missing`` to an array. A table's cells are dealt with as they are parsed."""
    marks = np.array([float(mark) for mark in request.missing if mark.lower().endswith("inf")])
    if not len(marks := np.append(marks, marked_numbers(request))):
        return data
    values = data.tensor.data if data.layout == "sparse" else data.tensor
    if data.layout == "streamed":
        values = as_dask(values)
        request.note(f"read {listing(request.missing)} as missing")
    marked = np.isin(values, marks.astype(values.dtype) if values.dtype.kind == "f" else marks)
    note_marked(0 if data.layout == "streamed" else int(marked.sum()), request)
    values = np.where(marked, np.nan, values)
    if data.layout == "sparse":
        values = listed_tensor(data.tensor.coords, values, data.shape, None, request).tensor
    return replace(data, tensor=values)


def _checked(data: Dataset, request: Request) -> Dataset:
    if len(data.shape) < 2:
        found = shape_text(data.shape) or "one"
        raise request.error(f"a tensor of order 2 or more is needed, but found {found} numbers")
    if 0 in data.shape:
        raise request.error(f"the tensor is empty: its shape is {shape_text(data.shape)}")
    if data.layout == "dense" and not data.tensor.dtype.isnative:
        data = replace(data, tensor=data.tensor.astype(data.tensor.dtype.newbyteorder("=")))
    if data.layout != "streamed":
        dense = data.layout == "dense"
        if (infinite := np.isinf(data.tensor if dense else data.tensor.data)).any():
            first = int(infinite.argmax())
            indices = (c[first] for c in (() if dense else data.tensor.coords))
            position = np.unravel_index(first, data.shape) if dense else indices
            raise request.error(
                f"the entry at {tuple(map(int, position))} is infinite; "
                "if such entries are missing, give --missing 'inf,-inf'"
            )
    if data.missing == 1 and not (data.layout == "sparse" and data.tensor.nnz):
        raise request.error("every value is missing")
    return data


def _with_wavelengths_named(data: Dataset, request: Request) -> Dataset:
    if not (axes := unnamed_wavelengths(data)):
        return data
    if not axes.settled:
        is_mask = data.layout == "dense" and np.isin(data.tensor, (0, 1)).all()
        request.note(doubt(data, axes, "--modes " if request.flags else 'modes="'), not is_mask)
        return data
    rows, columns = ROLES if axes.modes[0] < axes.modes[1] else ROLES[::-1]
    request.note(
        f"took the rows for {rows} and the columns for {columns}, as light is emitted at the "
        "longer wavelength; --modes gives other names"
    )
    return with_roles(data, axes)


def _one_slice(request: Request) -> Dataset:
    return _dispatch([request.path], replace(request, ragged=False, stream=False))


def _stacked(paths: list[Path], request: Request) -> Dataset:
    """A slice that keeps its rows may be in a file of any format."""
    if request.ragged:
        return _named(read_stack(paths, request, _one_slice), request)
    _check_options("folder", request)
    reader = _one_slice if all(is_run(path, request) for path in paths) else read_table
    return _named(read_stack(paths, request, reader), request)


def _dispatch(paths: list[Path], request: Request) -> Dataset:
    if len(paths) > 1:
        return _stacked(paths, request)
    if not request.path.exists():
        name = str(request.path).lower().replace("_", "-")
        if name not in BUNDLED:
            bundled = f"; the bundled data sets are {listing(BUNDLED)}" * ("." not in name)
            raise FileNotFoundError(
                errno.ENOENT, f"no such file or folder{bundled}", str(request.path)
            )
        _check_options("bundled", request)
        data = BUNDLED[name]()
        request.notes.update(dict.fromkeys(data.notes, False))
        return _named(_with_gaps(data, request), request)
    if not request.path.is_dir() and not request.path.is_file():
        raise request.error("a pipe or a device cannot be read; save the data to a file first")
    kind = format_of(request)
    _check_options(kind, request)
    if kind == "folder":
        return _stacked(matrix_files(request), request)
    request = replace(request, format=kind)
    if kind in TABLES:
        data = read_table(request)
        # A long table's modes are called as its header spells them.
        spelled = [column_key(name).removeprefix("column") for name in data.mode_names or ()]
        asked = [column_key(name).removeprefix("column") for name in request.modes or ()]
        return data if spelled == asked else _named(data, request)
    if kind == "mtx" and is_tenx_folder(request.path.parent):
        request.note(
            "this has a row for each gene; its folder gives a row for each cell, and names"
        )
    return _named(_with_gaps(_READERS[kind](request), request), request)


def _format_name(given: str) -> str:
    name = given.lower().lstrip(".")
    if (name := _SYNONYMS.get(name, name)) not in SUFFIXES:
        raise ValueError(f"unknown format {name!r}; the known ones are {listing(SUFFIXES)}")
    return name


def read_quietly(
    path: PathLike | Sequence[PathLike],
    options: dict[str, Any],
    *,
    flags: bool,
    ragged: bool = False,
    roles: bool = True,
    aside: frozenset[Path] = frozenset(),
) -> Dataset:
    """Do what `read` does but warn. With ``flags``, messages suit the command line."""
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    paths = [path for path in paths if not aside or path.resolve() not in aside]
    if not paths:
        raise ValueError("there is nothing to read: the list of paths is empty")
    try:
        options = checked_options(options)
    except ValueError as error:
        raise ValueError(str(error) if flags else in_arguments(str(error))) from None
    if "format" in options:
        options["format"] = _format_name(options["format"])
    request = Request(paths[0], flags=flags, ragged=ragged, aside=aside, **options)
    data = _checked(_dispatch(paths, request), request)
    if roles and not ragged and request.modes is None:
        data = _with_wavelengths_named(data, request)
    if request.stream and data.layout != "streamed":
        request.warn("this format cannot be streamed, so it was loaded")
    serious = tuple(note for note, warns in request.notes.items() if warns)
    return replace(data, notes=tuple(request.notes), warnings=serious)


def read(
    path: PathLike | Sequence[PathLike],
    *,
    format: str | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    modes: str | Sequence[str] | None = None,
    value: str | None = None,
    unlisted: str | None = None,
    duplicates: str | None = None,
    blanks: str | None = None,
    labels: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
    stream: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    totals: str | None = None,
    label_columns: int | str | Sequence[str] | None = None,
    header_rows: int | None = None,
    interpolate: bool | None = None,
) -> Dataset:
    """Read a tensor and its labels from a file, or from a folder of matrices.

    Each option is also a flag of the command line: ``index_base=0`` is ``--index-base 0``. What
    is not given is found from the file.

    Parameters
    ----------
    path : path, or list of paths
        A ``.npy``, ``.npz``, ``.mat``, ``.tns``, ``.mtx``, CSV, TSV, xlsx, Parquet, netCDF, HDF5,
        AnnData, Zarr or ENVI file; a fluorimeter's export; an ANDI run of a mass spectrometer;
        10x Genomics' counts; a folder or a list of matrices, which are stacked along a new first
        mode; or ``"indian-pines"`` or ``"kinetic"``, which come with tensorly.
    format : str, optional
        The format, as its usual extension, where the file's name does not tell.
    variable, sheet : str, optional
        Which array, or which sheet of a workbook. By default the one array of the highest order.
    modes : list of str, optional
        For a table, the columns that are the modes, which makes it a long table. For any other
        input, names for its modes.
    value : str, optional
        A long table's column of values. Without it, the rows are counted.
    unlisted : {"zero", "missing"}, optional
        What the entries that a long table or a sparse file does not list are; by default zero.
    duplicates : {"sum", "mean"}, optional
        How to merge entries at one position. By default they add up, or are refused if
        ``unlisted="missing"``.
    blanks : {"skip", "keep", "above"}, optional
        What to do with a long table's row that has an empty label.
    labels : {"both", "rows", "columns", "none"}, optional
        Which of a matrix's axes have labels.
    header : int, optional
        The header's line, from 1. With 0 there is none, and columns are called 1, 2, and so on.
    delimiter, decimal, encoding : str, optional
        How text is written: what separates cells, ``"."`` or ``","``, and a codec's name.
    dates : {"dmy", "mdy", "ymd", "text"}, optional
        How to read labels such as ``01/02/2024``.
    index_base : {0, 1}, optional
        What a ``.tns`` file counts from.
    stream : bool, optional
        Whether to leave a ``.npy``, v7.3 ``.mat``, netCDF, HDF5, Zarr or ENVI array on disk.
        By default, if it would take over a fifth of the memory.
    missing : str, number or list, optional
        More marks of a missing value, such as ``["n.d.", "<*", -999]``. ``*`` matches any text.
    totals : {"skip", "keep"}, optional
        What to do with labels such as ``Total``, ``Mean`` and ``SD``. By default they are skipped
        if their values are that statistic of the others.
    label_columns : int or list of str, optional
        How many of a matrix's first columns hold labels, or the names of those that do.
    header_rows : int, optional
        How many rows a matrix's header has.
    interpolate : bool, optional
        What to do with matrices on different numeric grids: interpolate them to the commonest
        grid, or keep every label. By default, labels within a tenth of a step are merged, and
        other grids that interleave are refused.

    Returns
    -------
    Dataset

    Raises
    ------
    ReadError
        If the file is damaged, ambiguous or too large.

    Warns
    -----
    UserWarning
        Where files were aligned, rows skipped or added up, or a spelling was judged by custom.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import aoadmm.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("Shop;Week;Sold\\n007;10;1,5\\n007;9;2\\nNA;9;\\nNA;10;4\\n")
    ...     data = aoadmm.io.read(path, modes=["shop", "week"], value="sold")
    >>> data
    Dataset(2 × 2 (Shop, Week), dense, 25% missing)
    >>> data.labels[0].tolist(), data.labels[1].tolist(), data.tensor.tolist()
    (['007', 'NA'], [9, 10], [[2.0, 1.5], [nan, 4.0]])
    """
    options = {name: given for name, given in locals().items() if name != "path"}
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    data = read_quietly(paths, options, flags=False)
    for note in data.warnings:
        warnings.warn(f"{Path(paths[0])}: {note}", stacklevel=2)
    return data
