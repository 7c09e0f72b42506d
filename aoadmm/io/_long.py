"""Long tables: a row for each entry or event, and a column for each mode."""

import difflib
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aoadmm.io._dataset import Dataset, percent
from aoadmm.io._entries import count_entries, listed_tensor, merge_repeats, scatter
from aoadmm.io._labels import interpret, label_texts, sort_distinct, tidy
from aoadmm.io._numbers import numbers
from aoadmm.io._request import Request, counted, listing, quoted
from aoadmm.io._rows import (
    NUMBER_KINDS,
    Row,
    Table,
    cell_text,
    is_comment,
    one_table,
    parquet_frame,
    parquet_names,
    table_kind,
    tables_of,
    used_width,
)

# Few enough rows at a time to stay in the cache, and out of the garbage collector's way.
BATCH_ROWS = 512
BLANK = "(blank)"


@dataclass
class Column:
    """A mode's column: its distinct cells, and which of them each row has."""

    name: str
    texts: list[str]
    codes: np.ndarray

    def is_among(self, wanted: set[str]) -> np.ndarray:
        return np.array([text.casefold() in wanted for text in self.texts], bool)[self.codes]


@dataclass
class Events:
    columns: list[Column]
    cells: list[str] | np.ndarray | None
    """The value column, as text or as numbers."""
    lines: np.ndarray
    delimiter: str = ""

    def keep(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        for column in self.columns:
            column.codes = column.codes[rows]
        if isinstance(self.cells, list):
            self.cells = list(itertools.compress(self.cells, rows.tolist()))
        elif self.cells is not None:
            self.cells = self.cells[rows]


def _name(cell: str) -> str:
    return " ".join(tidy(cell).lstrip("#").split())


def _key(cell: str) -> str:
    return _name(cell).casefold().replace("_", " ")


def _matches(wanted: str, header: Sequence[str]) -> list[int]:
    exact = [n for n, cell in enumerate(header) if _name(cell) == _name(wanted)]
    return exact or [n for n, cell in enumerate(header) if _key(cell) == _key(wanted)]


def _places(
    wanted: Sequence[str], header: Sequence[str], line: int | None, request: Request
) -> list[int]:
    places = []
    for name in wanted:
        found = _matches(name, header)
        if not found:
            names = {_key(cell): _name(cell) for cell in header if _name(cell)}
            near = difflib.get_close_matches(_key(name), names, 1)
            hint = f" (did you mean {names[near[0]]!r}?)" if near else ""
            numbered = "; with no header, give --header 0" if name.isdecimal() else ""
            known = listing(map(quoted, names.values()), 40)
            raise request.error(
                f"there is no column {name!r}{hint}; the columns are {known}{numbered}", line
            )
        if len(found) > 1:
            raise request.error(f"{len(found)} columns are called {name!r}; rename one", line)
        places += found
    if len(set(places)) < len(places):
        raise request.error("--modes and --value name the same column twice")
    return places


def _header(tables: list[Table], wanted: Sequence[str], request: Request) -> tuple[Table, Row]:
    """Find the row that has the most of the wanted names."""
    if request.header == 0:
        table = one_table(tables, request)
        widths = [len(cells) for _, cells in table.head]
        return table, (0, [str(n + 1) for n in range(max(widths, key=widths.count))])
    keys, found = set(map(_key, wanted)), []
    for table in tables:
        try:
            rows = table.head
        except ValueError:  # a quote is open under this delimiter, but not under the likeliest
            continue
        if request.header is not None:
            rows = [row for row in itertools.islice(table.rows(), request.header)]
            rows = [row for row in rows if row[0] == request.header]
        scores = [(len(keys & set(map(_key, cells))), used_width(cells)) for _, cells in rows]
        if rows:
            best = max(range(len(rows)), key=scores.__getitem__)
            found.append((scores[best][0], table, rows[best]))
    if not found:
        raise request.error(f"there is no line {request.header} for --header")
    most = max(score for score, _, _ in found)
    fitting = [(table, row) for score, table, row in found if score == most]
    if most == len(keys):
        one_table([table for table, _ in fitting], request)
    return fitting[0]


def _whole_rows(table: Table, header: Row, request: Request) -> Iterator[Row]:
    """Yield the rows below the header, without blank rows, comments and a footer."""
    start, names = header
    width, named = len(names), used_width(names)
    footer: Row | None = None
    previous = start
    for row in itertools.dropwhile(lambda row: row[0] <= start, table.rows()):
        line, cells = row
        if len(cells) != width or width != named:
            used = used_width(cells)
            if not used or (len(cells) != width and is_comment(cells) and used < named):
                continue
            if len(cells) == 1 and (footer or line > previous + 1 or " " in cells[0].strip()):
                footer = footer or row
                continue
            if len(cells) < named or (used > named and table.delimiter and len(cells) != width):
                raise _ragged(row, named, table, request)
        if footer and used_width(cells):
            raise _ragged(footer, named, table, request)
        previous = line
        yield row
    if footer:
        request.warn(f"skipped the text from line {footer[0]} on, {quoted(footer[1][0])}")


def _ragged(row: Row, width: int, table: Table, request: Request) -> ValueError:
    line, cells = row
    advice = f"; put quotes around a cell that holds {table.delimiter!r}" * (len(cells) > width)
    found = counted(len(cells), "cell")
    return request.error(f"the row has {found}, but the header has {width}{advice}", line)


def _table_events(wanted: Sequence[str], order: int, request: Request) -> Events:
    table, header = _header(tables_of(request), wanted, request)
    places = _places(wanted, header[1], header[0] or None, request)
    books: list[dict[str, int]] = [defaultdict(itertools.count().__next__) for _ in range(order)]
    codes = [[np.empty(0, np.int32)] for _ in range(order)]
    cells: list[str] = []
    lines = [np.empty(0, np.int64)]
    rows = _whole_rows(table, header, request)
    while batch := list(itertools.islice(rows, BATCH_ROWS)):
        numbered, contents = zip(*batch, strict=True)
        lines.append(np.array(numbered))
        columns = [map(operator.itemgetter(place), contents) for place in places]
        for book, parts, column in zip(books, codes, columns, strict=False):
            parts.append(np.fromiter(map(book.__getitem__, column), np.int32, len(batch)))
        cells.extend(columns[order] if request.value else ())
    names = [_name(header[1][place]) for place in places]
    if request.header == 0:
        names = [f"column{name}" for name in names]
    found = [
        Column(name, list(map(tidy, book)), np.concatenate(parts))
        for name, book, parts in zip(names, books, codes, strict=False)
    ]
    events = Events(found, cells if request.value else None, np.concatenate(lines), table.delimiter)
    # Files that were joined end to end have their header again in the middle.
    again = np.all([c.is_among({c.name.casefold()}) for c in found], axis=0)
    if again.any():
        request.note(f"skipped the header's repeat on line {listing(events.lines[again], 5)}")
        events.keep(~again)
    return events


def _parquet_events(wanted: Sequence[str], order: int, request: Request) -> Events:
    header = parquet_names(request)
    names = [header[place] for place in _places(wanted, header, None, request)]
    frame = parquet_frame(request, names)
    if indexed := [name for name in names if name in frame.index.names]:
        frame = frame.reset_index(indexed)
    columns = []
    for name in names[:order]:
        codes, distinct = frame[name].factorize()
        if distinct.dtype.kind == "f":  # by way of text, so that float32's 0.1 stays 0.1
            distinct = list(map(float, distinct.to_numpy().astype(str)))
        texts = [tidy(cell_text(value)) for value in distinct]
        columns.append(Column(_name(name), [*texts, ""], codes % (len(texts) + 1)))
    events = Events(columns, None, np.arange(1, len(frame) + 1))
    if request.value:
        series = frame[names[order]]
        if series.dtype.kind in NUMBER_KINDS:
            events.cells = series.to_numpy(float, na_value=np.nan)
        if events.cells is None or np.isinf(events.cells).any():
            events.cells = list(map(cell_text, series.astype(object).where(series.notna(), None)))
    return events


def _settle_blanks(events: Events, request: Request) -> None:
    """Deal with the rows that lack a label."""
    blanks = np.array([column.is_among({""}) for column in events.columns])
    empty = np.logical_and.reduce(blanks)
    if isinstance(events.cells, list):
        empty[empty] = [not events.cells[row].strip() for row in np.flatnonzero(empty)]
    elif events.cells is not None:
        empty &= np.isnan(events.cells)
    if empty.any():
        events.keep(~empty)
        blanks = blanks[:, ~empty]
    if not (lacking := np.logical_or.reduce(blanks)).any():
        return
    first = int(lacking.argmax())
    line, name = int(events.lines[first]), events.columns[int(blanks[:, first].argmax())].name
    if request.blanks == "keep":
        for column in events.columns:
            column.texts = [text or BLANK for text in column.texts]
    elif request.blanks == "above" and first:
        for column, blank in zip(events.columns, blanks, strict=True):
            above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
            column.codes = column.codes[above]
    elif request.blanks == "skip" or (first and lacking[first:].all()):  # totals, or a footer
        tell = request.note if request.blanks else request.warn
        rows = counted(int(lacking.sum()), "row")
        tell(f"skipped {rows} with an empty label, first for {name!r} on line {line}")
        events.keep(~lacking)
    else:
        raise request.error(
            f"the label for {name!r} is empty; give --blanks skip to drop such rows, --blanks keep "
            "to make that a label, or --blanks above to take the label of the row above",
            line,
        )


def _axis(column: Column, events: Events, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Return a mode's sorted labels, and each row's index among them."""
    used = np.flatnonzero(np.bincount(column.codes))
    texts = [column.texts[code] for code in used]

    def line_of(text: str) -> int:
        return int(events.lines[np.argmax(column.codes == used[texts.index(text)])])

    labels, places = sort_distinct(interpret(texts, events.delimiter, line_of, request))
    if len(labels) < len(set(texts)):
        spellings: dict[int, str] = {}
        for text, place in zip(texts, places.tolist(), strict=True):
            if spellings.setdefault(place, text) != text:
                pair = f"{quoted(spellings[place])} and {quoted(text)}"
                request.warn(f"in {column.name!r}, took {pair} for the same label")
                break
    cases: dict[str, str] = {}
    for text in label_texts(labels) if labels.dtype.kind == "U" else ():
        if cases.setdefault(text.casefold(), text) != text:
            pair = f"{quoted(cases[text.casefold()])} and {quoted(text)}"
            request.warn(f"in {column.name!r}, {pair} differ only in case, and were kept apart")
            break
    index = np.zeros(len(column.texts), np.int32)
    index[used] = places
    return labels, index[column.codes]


def read_long(request: Request) -> Dataset:
    modes = request.modes or ()
    if len(modes) < 2:
        raise request.error("a long table needs two or more columns in --modes, as in --modes a,b")
    wanted = [*modes, request.value] if request.value else modes
    with request.parsing(table_kind(request)):
        gather = _parquet_events if request.format == "parquet" else _table_events
        events = gather(wanted, len(modes), request)
    _settle_blanks(events, request)
    if not len(events.lines):
        raise request.error("there are no rows below the header")

    def line_at(row: int) -> int:
        return int(events.lines[row])

    labels, coords = zip(*(_axis(c, events, request) for c in events.columns), strict=True)
    shape = tuple(map(len, labels))
    if events.cells is None:
        request.note(f"counted {counted(len(events.lines), 'row')}, as there is no --value")
        coords, values = count_entries(coords, shape)
    else:
        cells = events.cells
        if isinstance(cells, list):
            cells = numbers(cells, events.delimiter, line_at, request)
        coords, values = merge_repeats(coords, cells, shape, line_at, request)
    if len(values) == math.prod(shape):
        data = Dataset(scatter(coords, values, shape, 0))
    else:
        if request.unlisted is None and request.value:
            request.note(
                f"{percent(1 - len(values) / math.prod(shape))} of the combinations have no row, "
                "and count as zeros; if they were not measured, give --unlisted missing"
            )
        data = listed_tensor(coords, values, shape, None, request)
    return replace(data, mode_names=tuple(c.name for c in events.columns), labels=labels)
