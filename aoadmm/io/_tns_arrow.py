"""Clean ``.tns`` lines through pyarrow, which is several times as fast as NumPy's parser.

Both round correctly, so a file gives the same numbers with and without the extra.
"""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from aoadmm.io._text import BLOCK

# One thread copies what the others parse, and cannot keep up with more.
MOST_THREADS = 8

Parsed = tuple[list[np.ndarray], np.ndarray]
"""Each mode's indices, and the values."""


def parse_block(block: bytes, order: int) -> Parsed | None:
    """Parse lines that have one delimiter and no comment. Return None for any others."""
    try:
        import pyarrow
        from pyarrow import csv
    except ImportError:
        return None
    sample = block[:1000].lstrip(b"\r\n").partition(b"\n")[0].rstrip(b"\r").decode("latin-1")
    delimiter = next((mark for mark in "\t, " if mark in sample), " ")
    types = {str(mode): pyarrow.uint32() for mode in range(order)} | {"value": pyarrow.float64()}
    if sample.endswith(delimiter):
        types["end"] = pyarrow.null()
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(block),
            csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char=False),
            csv.ConvertOptions(column_types=types, null_values=[""] if "end" in types else []),
        )
    except (pyarrow.ArrowInvalid, UnicodeError):
        return None
    columns = table.combine_chunks().columns[: order + 1]
    if not len(table) or any(column.null_count for column in columns):
        return None
    # By way of the buffers, as to_numpy would import pandas.
    *indices, values = (
        np.frombuffer(column.chunk(0).buffers()[1], kind, len(table))
        for column, kind in zip(columns, [np.uint32] * order + [np.float64], strict=True)
    )
    return None if np.isinf(values).any() else (indices, values)


def _cuts(path: Path, skip: int) -> list[int]:
    """Return where to cut the lines after line ``skip`` into blocks; nowhere if that is unclear."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        for _ in range(skip):
            line = file.readline(BLOCK)
            if not line.endswith(b"\n") or b"\r" in line[:-2]:
                return []
        cuts = [file.tell()]
        while cuts[-1] < size:
            file.seek(cuts[-1] + BLOCK)
            if len(file.readline(BLOCK)) == BLOCK:
                return []
            cuts.append(min(file.tell(), size))
    return cuts


def parse_file(path: Path, order: int, skip: int) -> Parsed | None:
    """Parse a file on all cores. Return None if it is compressed, UTF-16 or not clean."""

    def parse(span: tuple[int, int]) -> Parsed | None:
        with open(path, "rb") as file:
            file.seek(span[0])
            return parse_block(file.read(span[1] - span[0]), order)

    if len(cuts := _cuts(path, skip)) < 2:
        return None
    # Room for the shortest lines there can be. Pages that are never written cost nothing.
    most, count = (cuts[-1] + 1) // (2 * order + 2), 0
    columns = [np.empty(most, kind) for kind in [np.int64] * order + [np.float64]]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    try:
        for found in pool.map(parse, itertools.pairwise(cuts)):
            if found is None:
                return None
            for column, part in zip(columns, [*found[0], found[1]], strict=True):
                column[count : count + len(part)] = part
            count += len(found[1])
    finally:
        pool.shutdown(cancel_futures=True)
    for column in columns:
        column.resize(count, refcheck=False)
    return columns[:-1], columns[-1]
