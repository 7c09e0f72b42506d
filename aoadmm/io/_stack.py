"""Matrices in several files, stacked as samples and aligned by their labels."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aoadmm.io._dataset import Dataset, shape_text
from aoadmm.io._formats import TABLES, format_of_name, plain_name
from aoadmm.io._labels import label_texts, natural_key, sort_distinct, tidy
from aoadmm.io._matrix import has_numbers, read_matrix
from aoadmm.io._request import Request, counted, listing
from aoadmm.io._rows import tables_of

_PROSE = ("readme", "license", "licence", "notes")


def matrix_files(request: Request) -> list[Path]:
    """Return the tables in a folder, and say what else is there."""
    files: list[Path] = []
    others: list[Path] = []
    for path in sorted(request.path.iterdir(), key=lambda path: natural_key(path.name)):
        # Hidden files, and the lock files that Excel puts beside an open workbook.
        if path.name.startswith((".", "~$")) or path.is_dir():
            continue
        kind = format_of_name(path.name) or request.format
        table = kind in TABLES
        if table and (path.stem.lower() in _PROSE or path.suffix.lower() == ".txt"):
            table = not _is_prose(replace(request, path=path, format=kind, notes={}))
        (files if table else others).append(path)
    if not files:
        raise request.error("there are no CSV, TSV, xlsx or Parquet files in this folder")
    if others:
        request.warn(f"skipped what is not a table: {listing(path.name for path in others)}")
    return files


def _is_prose(request: Request) -> bool:
    try:
        with request.parsing("a table"):
            return not has_numbers(tables_of(request)[0].head)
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


def _align(
    mode: int, paths: Sequence[Path], matrices: Sequence[Dataset], request: Request
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """Return the labels that any of the files has, and where each file's own are among them."""
    kind = ("row", "column")[mode]
    given = [matrix.labels[mode] if matrix.labels else None for matrix in matrices]
    axes = [axis for axis in given if axis is not None]
    if len(axes) < len(given):
        bare = next(n for n, axis in enumerate(given) if axis is None)
        for path, axis, matrix in zip(paths, given, matrices, strict=True):
            if axis is not None or matrix.shape[mode] != matrices[bare].shape[mode]:
                raise replace(request, path=paths[bare]).error(
                    f"it has no {kind} labels by which to align it with {path.name} (see --labels)"
                )
        return None, [np.arange(matrices[0].shape[mode])] * len(given)
    kinds = {axis.dtype.kind for axis in axes}
    if len(kinds) > 1 and kinds != {"i", "f"}:
        axes = [np.array(label_texts(axis), str) for axis in axes]
    if all(np.array_equal(axis, axes[0]) for axis in axes):
        return axes[0], [np.arange(len(axes[0]))] * len(axes)
    labels, places = sort_distinct(np.concatenate(axes))
    split = np.split(places, np.cumsum([len(axis) for axis in axes])[:-1])
    shared = np.bincount(places) > 1
    for path, own in zip(paths, split, strict=True):
        if not shared[own].any():
            odd = path if len(paths) > 2 else paths[1]
            raise replace(request, path=odd).error(
                f"none of its {kind} labels is in any other file, so it cannot be aligned with "
                "them; correct the labels, or move the file away"
            )
    if short := [p.name for p, own in zip(paths, split, strict=True) if len(own) < len(labels)]:
        request.warn(
            f"the files' {kind}s differ, so they were aligned by label, with gaps as missing: "
            f"there are {len(labels):,} in all, and some are absent from {listing(short, 5)}"
        )
    else:
        request.note(f"the files have their {kind}s in different orders, and were aligned by label")
    return labels, split


def read_stack(paths: Sequence[Path], request: Request) -> Dataset:
    matrices, held = [], 0
    notes: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for path in paths:
        own = replace(request, path=path, format=request.format or format_of_name(path.name))
        own = replace(own, notes={})
        if own.format not in TABLES:
            raise own.error("only CSV, TSV, xlsx and Parquet matrices can be stacked")
        matrices.append(read_matrix(own))
        held += matrices[-1].tensor.nbytes
        request.check_memory(2 * held, f"a stack of {len(matrices):,} files")
        for note in own.notes.items():
            notes[note].append(path.name)
    for (text, warns), names in notes.items():
        (request.warn if warns else request.note)(f"{listing(names, 3)}: {text}")
    (rows, row_places), (columns, column_places) = (
        _align(mode, paths, matrices, request) for mode in (0, 1)
    )
    lengths = (max(int(own.max()) for own in p) + 1 for p in (row_places, column_places))
    shape = (len(paths), *lengths)
    request.check_memory(8 * math.prod(shape) + held, f"a tensor of shape {shape_text(shape)}")
    tensor = np.full(shape, np.nan)
    for sample, matrix, *places in zip(tensor, matrices, row_places, column_places, strict=True):
        sample[np.ix_(*places)] = matrix.tensor
    request.note(f"stacked {counted(len(paths), 'file')} along the first mode")
    return Dataset(tensor, ("sample", "row", "column"), (_sample_names(paths), rows, columns))
