"""Which of a matrix's columns are labels, which are data, and whether it is a matrix at all."""

import difflib
import math
import re
from collections.abc import Sequence

from aoadmm._support.words import listing
from aoadmm.io._labels import tidy
from aoadmm.io._numbers import is_number, is_word
from aoadmm.io._request import Request, quoted

# A table with more columns, or more of values, than this is hardly a list of entries.
MOST_COLUMNS, MOST_VALUE_COLUMNS = 12, 6
# The least share of their combinations that numbered columns must have, to pass for modes.
FULL_GRID = 0.5
_ID = re.compile(
    r"(.*[ _.])?(id|index)|unnamed: 0|year|replicate|start|end|latitude|longitude", re.IGNORECASE
)

Cells = Sequence[Sequence[str]]
"""The cells of a table's body, by column."""


def column_name(cell: str) -> str:
    return " ".join(tidy(cell).lstrip("#").split())


def column_key(cell: str) -> str:
    return column_name(cell).casefold().replace("_", " ")


def places_of(
    wanted: Sequence[str], header: Sequence[str], line: int | None, request: Request
) -> list[int]:
    """Return where the wanted columns are. Their letter case counts only if it must."""
    places = []
    for name in wanted:
        found = [n for n, cell in enumerate(header) if column_name(cell) == column_name(name)] or [
            n for n, cell in enumerate(header) if column_key(cell) == column_key(name)
        ]
        if not found:
            names = {column_key(cell): column_name(cell) for cell in header if column_name(cell)}
            near = difflib.get_close_matches(column_key(name), names, 1)
            hint = f" (did you mean {names[near[0]]!r}?)" if near else ""
            numbered = "; with no header, give --header 0" if name.isdecimal() else ""
            known = listing(map(quoted, names.values()), 40)
            raise request.error(
                f"there is no column {name!r}{hint}; the columns are {known}{numbered}", line
            )
        if len(found) > 1:
            raise request.error(f"{len(found)} columns are called {name!r}; rename one", line)
        places += found
    return places


def holds_text(cells: Sequence[str], request: Request) -> bool:
    return not any(map(is_number, cells)) and any(is_word(cell, request) for cell in cells)


def counts_rows(cells: Sequence[str]) -> bool:
    """Return whether cells are the row numbers that pandas and R write."""
    return any(all(c.strip() == str(n) for n, c in enumerate(cells, first)) for first in (0, 1))


def fewest_distinguishing(columns: Cells, candidates: Sequence[int]) -> list[int] | None:
    """Return the first few of the candidates that give each row a label of its own."""
    for count in range(1, len(candidates) + 1):
        labels = list(zip(*(map(tidy, columns[c]) for c in candidates[:count]), strict=True))
        if len(set(labels)) == len(labels):
            return list(candidates[:count])
    return None


def _modes_and_values(columns: Cells, names: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return a long table's columns of labels and of values, or none if it is not like one."""
    rows, numbered = len(columns[0]), counts_rows(columns[0])
    if len(columns) > MOST_COLUMNS or any(map(is_number, names)):
        return [], []
    lengths = [len(set(cells)) for cells in columns]
    repeating = [c for c in range(len(columns) - 1) if 1 < lengths[c] <= rows / 2 and names[c]]
    if not (modes := fewest_distinguishing(columns, repeating)):
        return [], []
    values = [c for c in range(modes[-1] + 1, len(columns)) if any(map(is_number, columns[c]))]
    full = rows >= FULL_GRID * math.prod(lengths[c] for c in modes)
    if not 0 < len(values) <= MOST_VALUE_COLUMNS or not (full or (numbered and len(values) <= 2)):
        return [], []
    return modes, values


def long_table_flags(columns: Cells, names: Sequence[str]) -> str | None:
    """Return the flags that read a table as a list of entries, if it looks like one."""
    modes, values = _modes_and_values(columns, names)
    if not modes:
        return None
    return f"--modes {','.join(names[c] for c in modes)!r} and --value {names[values[0]]!r}"


def crossed_columns(columns: Cells) -> int:
    """Count the first columns, such as site and year, whose every combination occurs once."""
    rows, combinations = len(columns[0]), 1
    for count, cells in enumerate(columns[:-2], 1):
        combinations *= (length := len(set(cells)))
        if length in (1, rows) or combinations > rows:
            break
        if combinations == rows and fewest_distinguishing(columns, range(count)):
            return count
    return 1


def numbers_may_label(columns: Cells, name: str) -> bool:
    """Return whether the numbers in the first column look like labels, and not like readings."""
    first = [cell.strip() for cell in columns[0]]
    ids = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
    return ids or bool(_ID.fullmatch(column_name(name))) or crossed_columns(columns) > 1


def warn_of_labels_as_data(
    columns: Cells, names: Sequence[str], data: list[int], texts: list[int], request: Request
) -> None:
    """Say where the first column may not be the one column of labels that it was taken for."""
    if ids := [c for c in data if _ID.fullmatch(names[c]) or columns[c] == columns[0]]:
        request.warn(
            f"took the column {listing((quoted(names[c]) for c in ids), 5)} for data; if it holds "
            "labels, name it and the other columns of labels in --label-columns"
        )
    if names[0] and texts and texts[0] > data[0] and any(map(is_number, columns[0])):
        request.warn(
            f"took the numbers in {quoted(names[0])} for labels; if they are data, "
            f"give --label-columns {names[texts[0]]!r}"
        )
