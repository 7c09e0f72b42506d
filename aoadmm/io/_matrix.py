"""One matrix, with labels in its first row and column."""

import numpy as np

from aoadmm.io._arrays import is_monotonic
from aoadmm.io._dataset import Dataset
from aoadmm.io._labels import interpret, tidy
from aoadmm.io._numbers import is_missing, is_number, number, numbers
from aoadmm.io._request import Request, counted, quoted
from aoadmm.io._rows import (
    HEAD_ROWS,
    Row,
    filled,
    is_comment,
    one_table,
    table_kind,
    tables_of,
    used_width,
)

LONG_TABLE = "if this is a long table, name its columns with --modes and --value"
TOTALS = {"total", "totals", "grand total", "sum", "all"}
# Fewer numbers than this rise or fall steadily by chance too often.
SHORTEST_SCALE = 3


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _is_scale(cells: list[str]) -> bool:
    """Return whether cells are numbers that only rise or only fall, as wavelengths do."""
    for mark in ".,":
        values = [number(cell, mark) for cell in cells]
        if None not in values and len(values) >= SHORTEST_SCALE:
            return is_monotonic(np.array(values))
    return False


def has_numbers(rows: list[Row]) -> bool:
    """Return whether several rows have the same width, and numbers beyond their first cell."""
    widths = [len(cells) for _, cells in rows if any(map(is_number, cells[1:]))]
    return len(widths) > len(set(widths))


def _spans(cells: list[str], width: int) -> bool:
    """Return whether a row is wide enough to be the header."""
    used = used_width(cells)
    count = sum(bool(cell.strip()) for cell in cells[1:]) + 1
    if used == width - 1 and cells[0].strip():  # R's header, or a title such as "Gain, 700"
        return count == used > 1 and (len(set(map(_is_text, cells[:used]))) == 1 or width > 4)
    return used in (width - 1, width) and count >= max(2, (width + 1) // 2)


def _header_place(rows: list[list[str]], width: int) -> int:
    for place, cells in enumerate(rows):
        if not _spans(cells, width):
            continue
        if place + 2 >= len(rows) or not cells[0].strip():
            return place
        # A title may happen to be as wide. Then another title or a true header follows it.
        below = rows[place + 1]
        worded = not below[0].strip() or all(map(_is_text, below))
        heads = used_width(below) == width and worded and not _is_units(below)
        if not heads and max(len(cells), len(below)) >= width:
            return place
    return 0


def _table_rows(rows: list[Row], request: Request) -> tuple[list[Row], int]:
    """Drop the titles, the footer and the empty margins. Return the rest, and its width."""
    rows = [row for row in rows if row[0] >= (request.header or 0)]
    numeric = [c for _, c in rows[:HEAD_ROWS] if not is_comment(c) and any(map(is_number, c[1:]))]
    if not numeric:
        first = rows[0][0] if rows else request.header
        raise request.error(f"found no rows of numbers (see --delimiter); {LONG_TABLE}", first)
    lengths = [len(cells) for cells in numeric]
    length = max(reversed(lengths), key=lengths.count)
    width = max(used_width(cells) for _, cells in rows if len(cells) == length)
    margin = 0
    while not any(cells[margin].strip() for _, cells in rows if len(cells) == length):
        margin += 1
    rows, width = [(line, cells[margin:] or cells) for line, cells in rows], width - margin

    start = 0
    if request.header is None and request.labels not in ("rows", "none"):
        start = _header_place([cells for _, cells in rows], width)
    elif not request.header:
        start = next(n for n, (_, cells) in enumerate(rows) if any(map(is_number, cells[1:])))
    if start:
        text = quoted(" ".join(rows[0][1]).strip())
        request.note(f"skipped {counted(start, 'line')} above the table, from {text} on")
    rows = rows[start : start + 1] + [
        row for row in rows[start + 1 :] if not is_comment(row[1]) or used_width(row[1]) > 1
    ]
    if len(rows) > 2 and _is_units(rows[1][1]):
        request.note(f"skipped line {rows.pop(1)[0]}, below the header, as units")
    if (end := _footer_start(rows, length - margin)) < len(rows):
        request.warn(f"skipped the text from line {rows[end][0]} on, {quoted(rows[end][1][0])}")
    return rows[:end], width


def _is_units(cells: list[str]) -> bool:
    """Units have no row label and, unlike column labels, repeat."""
    unlabelled = is_missing(cells[0]) and cells[0].strip().upper() != "NA"
    return unlabelled and not any(map(is_number, cells)) and len(set(cells[1:])) < len(cells) - 1


def _footer_start(rows: list[Row], length: int) -> int:
    """Return where remarks begin below the table. A row that was cut short is not one."""
    start = len(rows)
    for place in range(len(rows) - 1, 1, -1):
        line, cells = rows[place]
        used = used_width(cells)
        if not _is_text(cells[0]) or used > (2 if len(cells) < length - 1 else 1):
            break
        apart, prose = line > rows[place - 1][0] + 1, used == 1 and " " in cells[0].strip()
        # At full length it could be a row of gaps, so it must show both signs.
        if (apart or prose) if len(cells) < length else (apart and prose):
            start = place
    return start


def _which_labels(rows: list[Row], request: Request) -> str:
    (line, top), side = rows[0], [cells[0] for _, cells in rows[1:]]
    if request.labels:
        return request.labels
    side_text, top_text = any(map(_is_text, side)), any(map(_is_text, top[1:]))
    if request.header == 0:
        return "rows" if side_text else "none"
    if not top[0].strip():
        return "both"
    if side_text and _is_text(top[0]):
        if not top_text and not request.header:
            tell = request.note if _is_scale(top[1:]) else request.warn
            tell("took the first row for labels; if it is data, give --labels rows")
        return "both"
    if top_text or _is_text(top[0]) or request.header:
        if side_text or _is_scale(side) or all(cell.strip().isdecimal() for cell in side):
            tell = request.note if side_text or _is_scale(side) else request.warn
            tell("took the first column for labels; if it is data, give --labels columns")
            return "both"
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
    request.warn("found only numbers, and took none for labels; --labels says otherwise")
    return "none"


def _axis(
    cells: list[str], lines: list[int], kind: str, delimiter: str, request: Request
) -> np.ndarray:
    texts = list(map(tidy, cells))
    if "" in texts:
        raise request.error(
            f"a {kind} has no label; see --labels and --header, or, {LONG_TABLE}",
            lines[texts.index("")],
        )
    labels = interpret(texts, delimiter, lambda text: lines[texts.index(text)], request)
    if len(set(texts)) > len(np.unique(labels)):  # two spellings of one number or date
        labels = np.array(texts, str)
    seen = set()
    for text, line in zip(texts, lines, strict=True):
        if text in seen:
            raise request.error(
                f"the {kind} label {quoted(text)} occurs twice; {LONG_TABLE}, "
                "and otherwise see --labels and --header",
                line,
            )
        seen.add(text)
    return labels


def _without_total(
    values: np.ndarray, cells: list[str], kind: str, request: Request
) -> tuple[np.ndarray, list[str]]:
    """Drop the last row if it is called a total and is one."""
    if len(values) < 2 or (name := tidy(cells[-1])).casefold() not in TOTALS:
        return values, cells
    rounding = 0.01 * np.nansum(np.abs(values[:-1]), axis=0)
    if (np.abs(np.nansum(values[:-1], axis=0) - values[-1]) > rounding).any():
        request.warn(f"kept the {kind} {quoted(name)} as data, as it is not the sum of the others")
        return values, cells
    request.warn(f"skipped the {kind} {quoted(name)}, which is the sum of the others")
    return values[:-1], cells[:-1]


def read_matrix(request: Request) -> Dataset:
    with request.parsing(table_kind(request)):
        tables = tables_of(request)
        if tables[0].sheet is not None:
            tables = [table for table in tables if has_numbers(table.head)] or tables
        table = one_table(tables, request)
        rows = list(filled(table.rows()))
    rows, width = _table_rows(rows, request)
    line, top = rows[0]
    if len(top) == width - 1 and request.labels in (None, "both") and request.header != 0:
        rows[0] = line, ["", *top]  # R writes no cell above the row labels
        request.note(f"took line {line} for a header with no corner; --header names another")
    for line, cells in rows:
        if len(cells) < width or used_width(cells) > width:
            found = counted(max(used_width(cells), min(len(cells), width)), "cell")
            raise request.error(f"the row has {found}, but the others have {width}", line)
        del cells[width:]
    which = _which_labels(rows, request)
    left = int(which in ("both", "rows"))
    header = rows.pop(0) if which in ("both", "columns") else None
    if not rows or width == left:
        raise request.error("there are labels but no values", line)
    lines, columns = [line for line, _ in rows], width - left
    cells = [cell for _, row in rows for cell in row[left:]]
    advice = f"leave a missing value empty or write NA, or, {LONG_TABLE}"
    values = numbers(cells, table.delimiter, lambda n: lines[n // columns], request, advice)
    values = values.reshape(len(rows), columns)
    labels: list[np.ndarray | None] = [None, None]
    if left:
        values, side = _without_total(values, [row[0] for _, row in rows], "row", request)
        labels[0] = _axis(side, lines[: len(side)], "row", table.delimiter, request)
    if header:
        values, top = _without_total(values.T, header[1][left:], "column", request)
        labels[1] = _axis(top, [header[0]] * len(top), "column", table.delimiter, request)
        values = values.T
    return Dataset(np.ascontiguousarray(values), ("row", "column"), tuple(labels))
