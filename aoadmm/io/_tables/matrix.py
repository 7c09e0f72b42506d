"""One matrix, with labels above its columns and beside its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aoadmm._support.words import counted, listing
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._arrays import SHORTEST_AXIS, is_monotonic
from aoadmm.io._dates import from_serials
from aoadmm.io._labels import tidy
from aoadmm.io._numbers import is_missing, is_number, is_text, is_word, number, numbers
from aoadmm.io._request import Request, quoted
from aoadmm.io._tables import columns, totals
from aoadmm.io._tables.axes import Axis, row_texts
from aoadmm.io._tables.columns import Cells
from aoadmm.io._tables.frame import LONG_TABLE, find_table, note_titles
from aoadmm.io._tables.header import Header, split_header
from aoadmm.io._tables.rows import Row, Table, carried_on, filled, used_width

# Fewer numbers than this rise or fall steadily by chance too often.
SHORTEST_SCALE = 3


def _is_scale(cells: list[str]) -> bool:
    """Return whether cells are numbers that only rise or only fall, as wavelengths do."""
    for mark in ".,":
        values = [number(cell, mark) for cell in cells]
        if None not in values and len(values) >= SHORTEST_SCALE:
            return is_monotonic(np.array(values))
    return False


def _which_labels(header: Header, body: list[Row], request: Request) -> str:
    line, top, side = header.line, header.levels[0], [cells[0] for _, cells in body]
    if request.labels:
        return request.labels
    if request.label_columns:
        return "rows" if request.header == 0 else "both"
    side_text, top_text = any(map(is_text, side)), any(map(is_text, top[1:]))
    if request.header == 0:
        return "rows" if side_text else "none"
    if not top[0] or len(header.levels) > 1:
        return "both"
    if side_text and is_text(top[0]):
        if not top_text and not request.header:
            tell = request.note if _is_scale(top[1:]) else request.warn
            tell("took the first row for labels; if it is data, give --labels rows")
        return "both"
    if top_text or is_text(top[0]) or request.header:
        if side_text or _is_scale(side) or all(cell.strip().isdecimal() for cell in side):
            tell = request.note if side_text or _is_scale(side) else request.warn
            tell("took the first column for labels; if it is data, give --labels columns")
            return "both"
        classes = columns.holds_text([cells[-1] for _, cells in body], request)
        if classes and is_text(top[0]) and len(set(side)) < len(side):
            request.warn("took the first column for data, as its numbers repeat; see --labels")
            return "columns"
        raise request.error(
            "the first column may be labels or data; give --labels both or --labels columns, "
            f"or, {LONG_TABLE}",
            line,
        )
    if _is_scale(top[1:]) and _is_scale(side):
        if not number(top[0], ".") or is_missing(top[0]):
            request.warn("took the first row and column for labels; if not, give --labels none")
            return "both"
        raise request.error(
            "the first row and column are numbers in order, so they may be labels or data; "
            "give --labels both or --labels none",
            line,
        )
    if side_text:
        return "both"
    if len(top) == 2 and len(side) + 1 >= SHORTEST_AXIS and _is_scale([top[0], *side]):
        request.warn("took the first column for a spectrum's labels; if not, give --labels none")
        return "rows"
    request.warn("found only numbers, and took none for labels; --labels says otherwise")
    return "none"


def _late_labels(rows: list[Row], width: int, request: Request) -> list[int]:
    """Return the columns of text that tell the rows apart, if the first column holds readings."""
    top = rows[0][1]
    if request.labels or request.label_columns or len(top) < width or not top[0].strip():
        return []
    below = rows if request.header == 0 else rows[1:]
    body = [
        cells[:width] for _, cells in below if len(cells) >= width and any(map(is_number, cells))
    ]
    side = [cells[0] for cells in body]
    if any(is_word(cell, request) for cell in side) or sum(map(is_number, side)) < 2:
        return []
    by_column = list(zip(*body, strict=True))
    texts = [c for c in range(1, width) if columns.holds_text(by_column[c], request)]
    if not texts or _is_scale(side) or columns.numbers_may_label(by_column, top[0]):
        return []
    return texts if columns.fewest_distinguishing(by_column, texts) else []


def _moved_first(rows: list[Row], moved: list[int], width: int) -> list[Row]:
    order = moved + [column for column in range(width) if column not in moved]
    return [
        (line, [cells[c] for c in order] + cells[width:] if len(cells) >= width else cells)
        for line, cells in rows
    ]


def _header_and_body(table: Table, request: Request) -> tuple[Header | None, list[Row], bool]:
    """Return the header, if any, the rows of data, and whether those have labels."""
    titles, rows, width = find_table(list(filled(table.rows())), request)
    if moved := _late_labels(rows, width, request):
        titles, rows = (_moved_first(part, moved, width) for part in (titles, rows))
        request.note(f"took the text in column {moved[0] + 1} for labels; see --label-columns")
        if request.header is None and not any(map(is_text, rows[0][1][len(moved) :])):
            request.warn("took the first row for labels; if it is data, give --header 0")
        request = replace(request, labels="rows" if request.header == 0 else "both")
    line, top = rows[0]
    if len(top) == width - 1 and request.labels in (None, "both") and request.header != 0:
        rows[0] = line, ["", *top]  # R writes no cell above the row labels
        request.note(f"took line {line} for a header with no corner; --header names another")
    trial = replace(request, notes={})  # its notes hold only if there is a header
    above, header, body = split_header(titles, rows, width, trial)
    for line, cells in [*rows[: len(header.levels) == 1], *body]:
        if len(cells) < width or used_width(cells) > width:
            found = counted(max(used_width(cells), min(len(cells), width)), "cell")
            raise request.error(f"the row has {found}, but the others have {width}", line)
    which = _which_labels(header, body, request)
    headed = which in ("both", "columns")
    note_titles(above if headed else titles, request)
    request.notes.update(trial.notes if headed else {})
    body = body if headed else rows
    if any(len(cells) != width for _, cells in body):
        body = [(line, (cells + [""] * width)[:width]) for line, cells in body]
    return header if headed else None, body, which in ("both", "rows")


def _label_columns(cells: Cells, names: list[str], line: int | None, request: Request) -> list[int]:
    if isinstance(request.label_columns, tuple):
        return columns.places_of(request.label_columns, names, line, request)
    if request.label_columns:
        return list(range(min(request.label_columns, len(names))))
    crossed = 1 if request.duplicates else columns.crossed_columns(cells)
    if numbered := [quoted(names[c]) for c in range(1, crossed) if any(map(is_number, cells[c]))]:
        request.warn(f"took {listing(numbered)} for labels too; --label-columns says otherwise")
    return list(range(crossed if numbered else 1))


def _without_interludes(body: list[Row], request: Request) -> list[Row]:
    """Drop the rows that are words: a heading within a scale, and the likes of mean ± SD."""
    bare = [row for row in body if used_width(row[1]) == 1 and is_text(row[1][0])]
    if bare and not all(is_number(cells[0]) for _, cells in body if used_width(cells) > 1):
        bare = []
    spreads = [row for row in body if "±" in row[1][-1] and totals.names_a_statistic(row[1][0])]
    skipped = dict(bare + spreads)
    for line, cells in skipped.items():
        request.warn(f"skipped line {line}, {quoted(cells[0])}, which has no plain numbers")
    return [row for row in body if row[0] not in skipped]


def _without_totals(
    values: np.ndarray,
    side: Sequence[Sequence[str]],
    top: Sequence[Sequence[str]],
    request: Request,
) -> tuple[list[int], list[int]]:
    """Return the rows and the columns that are data, given the parts of their labels."""
    row_names, column_names = totals.statistic_names(side), totals.statistic_names(top)
    plain = [c for c in range(values.shape[1]) if c not in column_names] or slice(None)
    rows = totals.ordinary_rows(values[:, plain], row_names, "row", request)
    kept = totals.ordinary_rows(values[rows].T, column_names, "column", request)
    return np.flatnonzero(rows).tolist(), np.flatnonzero(kept).tolist()


def _long_table_advice(cells: Cells, names: list[str], texts: list[int], request: Request) -> str:
    """Return how to read the table as a list of entries, and say so if it looks like one."""
    if not (flags := columns.long_table_flags(cells, names)):
        return LONG_TABLE
    advice = f"if this is a long table, give {flags}"
    if not request.labels and not request.label_columns:
        # Labels in several columns of text are also how a true matrix may be written.
        doubtful = not texts or len(cells) - len(texts) <= 3 or columns.counts_rows(cells[0])
        request.note(f"read the table as a matrix; {advice}", warns=doubtful)
    return advice


def read_matrix(table: Table, request: Request) -> Dataset:
    request = replace(request, label_columns=request.label_columns or table.label_columns)
    header, body, labelled = _header_and_body(table, request)
    body = _without_interludes(body, request) if labelled else body
    top_line = header.line if header else None
    if not body:
        raise request.error("there are labels but no values", top_line)
    lines = [line for line, _ in body]
    cells: list[Sequence[str]] = list(zip(*(row for _, row in body), strict=True))
    names = [header.name(c) if header else str(c + 1) for c in range(len(cells))]
    given = _label_columns(cells, names, top_line, request) if labelled else []
    others = [column for column in range(len(cells)) if column not in given]
    texts = [column for column in others if columns.holds_text(cells[column], request)]
    data, worded = sorted(set(others) - set(texts)), given + texts
    if request.blanks == "above":
        request.note("gave each empty label the one above it")
        cells = [carried_on(c) if n in worded else c for n, c in enumerate(cells)]
    long_table = _long_table_advice(cells, names, texts, request)
    if not data or (texts and len(data) == 1):
        found = "only one column" if data else "no column"
        raise request.error(f"{found} holds values, which makes no matrix; {long_table}", lines[0])

    flat = [row[column] for _, row in body for column in data]
    advice = "; a column of labels belongs in --label-columns"
    values = numbers(flat, table.delimiter, lambda n: lines[n // len(data)], request, advice)
    values = values.reshape(len(body), len(data))
    side = list(zip(*(map(tidy, cells[c]) for c in worded), strict=True)) if given else []
    top = [header.parts(column) for column in data] if header else []
    rows, kept = _without_totals(values, side, top, request)
    values = values[np.ix_(rows, kept)]

    beside = [[c[r] for r in rows] if n in worded else () for n, c in enumerate(cells)]
    left = row_texts(beside, names, given, texts, request)
    labels: list[np.ndarray | None] = [None, None]
    if given:
        advice = f"{long_table}; if more columns hold labels, name them in --label-columns"
        advice += "; --blanks above repeats the label above" * ("" in left)
        axis = Axis("row", left, [lines[r] for r in rows], advice)
        values, own = axis.applied(values, table.delimiter, request)
        labels[0] = from_serials(own, names[given[0]], request)
    if header:
        advice = "if the header has two rows, give --header-rows 2, or see --header and --labels"
        axis = Axis("column", [names[data[c]] for c in kept], [header.line] * len(kept), advice)
        turned, labels[1] = axis.applied(values.T, table.delimiter, request)
        values = turned.T
        if given and not request.label_columns and not request.labels:
            columns.warn_of_labels_as_data(cells, names, [data[c] for c in kept], texts, request)
    return Dataset(np.ascontiguousarray(values), ("row", "column"), tuple(labels))
