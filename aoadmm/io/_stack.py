"""Matrices in several files, stacked as samples and aligned by their labels."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aoadmm._support.words import counted, listing
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.labels import labels_of
from aoadmm.inputs.matching import joined
from aoadmm.io._formats import TABLES, format_of_name, plain_name
from aoadmm.io._instruments import read_export
from aoadmm.io._labels import label_texts, natural_key, tidy
from aoadmm.io._request import ReadError, Request
from aoadmm.io._slices import Slices, stack_slices
from aoadmm.io._stores.andi import is_andi_file
from aoadmm.io._table import read_table
from aoadmm.io._tables.frame import has_numbers
from aoadmm.io._tables.grids import Stack
from aoadmm.io._tables.sources import tables_of

_PROSE = ("readme", "license", "licence", "notes")
_STACKED = "CSV, TSV, xlsx, Parquet or ANDI"


def is_run(path: Path, request: Request) -> bool:
    kind = format_of_name(path.name) or request.format
    return kind == "netcdf" and path.is_file() and is_andi_file(path)


def matrix_files(request: Request) -> list[Path]:
    """Return the ANDI runs in a folder, or else its tables, and say what else is there."""
    files: list[Path] = []
    others: list[Path] = []
    folders: list[str] = []
    for path in sorted(request.path.iterdir(), key=lambda path: natural_key(path.name)):
        # Hidden files, and the lock files that Excel puts beside an open workbook.
        if path.name.startswith((".", "~$")) or path.resolve() in request.aside:
            continue
        if path.is_dir():
            folders.append(path.name)
            continue
        kind = format_of_name(path.name) or request.format
        table = kind in TABLES
        if table and (path.stem.lower() in _PROSE or path.suffix.lower() == ".txt"):
            table = not _is_prose(replace(request, path=path, format=kind, notes={}))
        (files if table or (request.ragged and kind == "npy") else others).append(path)
    wanted = "a table"
    if runs := [path for path in others if is_run(path, request)]:
        others = [path for path in files + others if path not in runs]
        files, wanted = runs, "an ANDI run"
    if not files:
        inside = listing([*folders, *(path.name for path in others)], 5)
        advice = f"; give the path of what is to be read: {inside}" * bool(inside)
        raise request.error(f"there are no {_STACKED} files in this folder{advice}")
    if folders:
        request.note(f"did not look into the subfolder {listing(folders, 5)}")
    if others:
        request.warn(f"skipped what is not {wanted}: {listing(path.name for path in others)}")
    return files


def _is_prose(request: Request) -> bool:
    try:
        with request.parsing("a table"):
            tables = tables_of(request)
            return not has_numbers(tables[0].head) and read_export(tables, request) is None
    except ValueError:
        return request.path.stem.lower() in _PROSE


def _sample_names(paths: Sequence[Path]) -> np.ndarray:
    """Name samples by as little of their paths as tells them apart."""
    for names in ([plain_name(p.name) for p in paths], [p.name for p in paths], map(str, paths)):
        # A name in a legacy encoding has surrogates, which no output file can hold.
        texts = [tidy(name.encode(errors="replace").decode()) for name in names]
        if len(set(texts)) == len(paths):
            break
    return np.array(texts, str)


def _samples(data: Dataset, request: Request) -> dict[str, Dataset]:
    """Return the matrices of a file by their names in it. The only one needs none."""
    if len(data.shape) == 2:
        return {"": data}
    names, modes = labels_of(data, 0), data.mode_names or ()
    if len(modes) != 3 or modes[0] != "sample" or names is None or isinstance(data, Slices):
        raise request.error("it holds several samples, so it cannot be stacked; read it alone")
    labels = labels_of(data, 1), labels_of(data, 2)
    matrices = (Dataset(matrix, modes[1:], labels) for matrix in data.tensor)
    return dict(zip(label_texts(names), matrices, strict=True))


def _column_names(data: Dataset) -> list[str]:
    labels = labels_of(data, 1)
    return [] if labels is None else label_texts(labels)


def _spectra(data: Dataset) -> dict[str, Dataset]:
    """Return the columns of a matrix that has one for each sample, as `_samples` does."""
    names = _column_names(data) if data.shape[1] > 1 else [""]
    spectra = (Dataset(column, ("wavelength",), (labels_of(data, 0),)) for column in data.tensor.T)
    return dict(zip(names, spectra, strict=True))


def _hold_spectra(contents: Sequence[Dataset]) -> bool:
    """Files that all have the same several spectra are themselves the samples."""
    if any(data.mode_names != ("wavelength", "sample") for data in contents):
        return False
    names = {frozenset(_column_names(data)) for data in contents}
    return all(names) and (len(names) > 1 or contents[0].shape[1] == 1)


def _distinct(samples: Sequence[tuple[str, str]], request: Request) -> list[str]:
    """Name each sample as its file does, and put the file's name before one that repeats."""
    counts = Counter(own or file for file, own in samples)
    if twice := [name for name, count in counts.items() if count > 1]:
        request.note(f"added the file's name to {listing(twice, 5)}, which several files have")
    return [own if counts[own] == 1 else joined([file, own]) for file, own in samples]


def read_stack(
    paths: Sequence[Path], request: Request, reader: Callable[[Request], Dataset] = read_table
) -> Dataset:
    contents, parts, held = [], [], 0
    notes: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for path in paths:
        own = replace(request, path=path, format=request.format or format_of_name(path.name))
        own = replace(own, modes=None, notes={})
        if own.format not in TABLES and reader is read_table:
            raise own.error(
                "only CSV, TSV, xlsx and Parquet matrices, or only ANDI runs, can be stacked"
            )
        contents.append(reader(own))
        parts.append(_samples(contents[-1], own))
        held += 8 * math.prod(contents[-1].shape)
        request.check_memory(2 * held, f"a stack of {len(contents):,} files")
        for note in own.notes.items():
            notes[note].append(path.name)
    for (text, warns), names in notes.items():
        request.notes[f"{listing(names, 3)}: {text}"] = warns
    if spectra := not request.ragged and _hold_spectra(contents):
        parts = list(map(_spectra, contents))
    files = _sample_names(paths).tolist()
    sources = [(place, name) for place, part in enumerate(parts) for name in part]
    samples = _distinct([(files[place], name) for place, name in sources], request)
    matrices = [matrix for part in parts for matrix in part.values()]
    kinds = matrices[0].mode_names or ()
    if any(matrix.mode_names != kinds for matrix in matrices):
        kinds = "row", "column"

    def blame(place: int, cause: str) -> ReadError:
        unequal = (
            request.flags and not (request.ragged or spectra) and f" {kinds[0]} labels" in cause
        )
        advice = ". With --model parafac2, each file keeps its own rows" * unequal
        file, name = sources[place]
        cause = f"sample {name!r}: {cause}" if name else cause
        return replace(request, path=paths[file]).error(cause + advice)

    if request.ragged:
        return stack_slices(samples, matrices, request, blame)
    titles = [joined([paths[place].name, name]) for place, name in sources]
    stack = Stack(titles, [matrix.tensor for matrix in matrices], blame, request)
    labels = [
        stack.align([matrix.labels[mode] if matrix.labels else None for matrix in matrices], kind)
        for mode, kind in enumerate(kinds)
    ]
    tensor, sample_axis = stack.tensor(), np.array(samples, str)
    stacked = counted(len(paths), "file")
    if len(samples) > len(paths):
        stacked = f"the {len(samples):,} samples of {stacked}"
    if spectra:
        request.note(f"put {stacked} side by side")
        return Dataset(np.ascontiguousarray(tensor.T), (*kinds, "sample"), (*labels, sample_axis))
    request.note(f"stacked {stacked} along the first mode")
    return Dataset(tensor, ("sample", *kinds), (sample_axis, *labels))
