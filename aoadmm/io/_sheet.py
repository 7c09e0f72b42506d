"""A sample sheet: a row for each sample, with its blank, its Raman area and its dilution."""

import itertools
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import listing
from aoadmm.io._formats import TABLES, format_of
from aoadmm.io._labels import tidy
from aoadmm.io._numbers import numbers
from aoadmm.io._request import ReadError, Request, quoted
from aoadmm.io._tables.columns import column_key
from aoadmm.io._tables.rows import Row, filled
from aoadmm.io._tables.sources import one_table, table_kind, tables_of

_SPELLINGS = {
    "sample": ("sample", "samplename", "sampleid", "file", "filename"),
    "blank": ("blank", "blankfile", "blankname"),
    "raman": ("raman", "ramanarea"),
    "dilution": ("dilution", "dilutionfactor"),
}
_COLUMNS = {spelling: name for name, each in _SPELLINGS.items() for spelling in each}


def _names(header: Row) -> list[str | None]:
    return [_COLUMNS.get("".join(filter(str.isalnum, column_key(cell)))) for cell in header[1]]


def _is_header(row: Row) -> bool:
    return "sample" in (names := set(_names(row))) and len(names - {None}) > 1


def _positive(name: str, rows: list[Row], place: int, delimiter: str, request: Request) -> Any:
    """Return a column's numbers, with None for an empty cell."""
    cells = [cells[place] for _, cells in rows]
    try:
        values = numbers(cells, delimiter, lambda index: rows[index][0], request)
    except ReadError as error:  # its advice names flags, which are for the data
        raise ReadError(str(error).partition(", or if it stands")[0]) from None
    for (line, _), cell, value in zip(rows, cells, values, strict=True):
        if cell.strip() and not 0 < value < np.inf:
            raise request.error(f"{name} must be a positive number, but is {quoted(cell)}", line)
    if name == "dilution" and np.isnan(values).any():
        request.note("took a sample with an empty dilution to be undiluted")
        values = np.nan_to_num(values, nan=1.0)
    return [None if np.isnan(value) else value for value in values.tolist()]


def read_sheet(path: Path) -> tuple[dict[str, list[Any]], dict[str, bool]]:
    """Return the columns that the sheet has, and the reader's notes."""
    request = Request(path, flags=True)
    request = replace(request, format=format_of(request))
    if request.format not in TABLES:
        raise request.error("a sample sheet must be a CSV, TSV, xlsx or Parquet table")
    with request.parsing(table_kind(request)):
        if not (tables := [x for x in tables_of(request) if any(map(_is_header, x.head))]):
            raise request.error(
                "its header must name the column sample, and some of blank, raman and dilution"
            )
        table = one_table(tables, request)
        header, *rows = itertools.dropwhile(lambda row: not _is_header(row), filled(table.rows()))
    names = _names(header)
    if twice := [name for name in _SPELLINGS if names.count(name) > 1]:
        raise request.error(f"several columns could be the {twice[0]}", header[0])
    if others := [x for x, name in zip(header[1], names, strict=True) if x.strip() and not name]:
        request.note(f"did not use the column {listing(others, 5)}")
    if not rows:
        raise request.error("it lists no sample")
    for line, cells in rows:
        if any(map(str.strip, cells[len(names) :])):
            raise request.error("the row has more cells than the header", line)
    rows = [(line, cells + [""] * len(names)) for line, cells in rows]
    columns: dict[str, list[Any]] = {}
    for place, name in enumerate(names):
        if name in ("raman", "dilution"):
            columns[name] = _positive(name, rows, place, table.delimiter, request)
        elif name:
            columns[name] = [tidy(cells[place]) for _, cells in rows]
    counts = Counter(columns["sample"])
    for (line, _), sample in zip(rows, columns["sample"], strict=True):
        if not sample or counts[sample] > 1:
            cause = f"lists {quoted(sample)} twice" if sample else "has a row without a sample"
            raise request.error(f"the sheet {cause}", line)
    return columns, request.notes
