"""The sheets of an Excel workbook, as rows of text."""

import bisect
import html
import io
import re
import zipfile
from typing import Any

from aoadmm._support.extras import require
from aoadmm._support.words import listing
from aoadmm.io._numbers import Formula, Typed
from aoadmm.io._request import Request, quoted
from aoadmm.io._tables.rows import CELL_BYTES, Row, Table, cell_text, used_width

LAST_ROW, LAST_COLUMN = 2**20, b"XFD"
# The number of a row, or the place of a cell or a merged range, if it may lie beyond those.
_FAR = re.compile(
    rb"""\sr(?:ef)?=["'](?:[A-Z]+\d+:)?(?=[A-Z]{3}|[A-Z]*\d{7}|[\d.]+[eE])([A-Z]*)([\d.eE+]+)["']"""
)
_CELLS_END = re.compile(rb"</(\w+:)?sheetData>|<(\w+:)?sheetData ?/>")
# openpyxl's streaming mode shows neither merged cells nor a formula beside its value.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>(?P<formula>[^<]*)<[^>]*>)"
    rb"\s*(?:<(?:\w+:)?v>(?P<value>[^<]*))?"
)
_PLACE = re.compile(rb'\br="([A-Z]+\d+)"')


def _text(cell: Any) -> str:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7, shown as 007
    return cell_text(cell.value)


def _uncalculated(xml: bytes, stale: bool) -> dict[str, Formula]:
    """Return the formulas that have no result, by cell.

    Some writers store 0 for every result, and mark the workbook as ``stale``.
    """
    cells = [(m["attributes"], m["formula"] or b"", m["value"]) for m in _FORMULA.finditer(xml)]
    if not (stale and all(value == b"0" for _, _, value in cells)):
        cells = [cell for cell in cells if not cell[2] and b't="str"' not in cell[0]]
    return {
        place[1].decode(): Formula("=" + html.unescape(formula.decode()))
        for attributes, formula, _ in cells
        if (place := _PLACE.search(attributes))
    }


def _put(rows: dict[int, list[str]], line: int, column: int, text: str) -> None:
    cells = rows.setdefault(line, [])
    cells += [""] * (column - len(cells))
    cells[column - 1] = text


def _check_extent(title: str, xml: bytes, request: Request) -> None:
    """Refuse at once what Excel cannot hold, as openpyxl would visit every empty row before it."""
    start = max(xml.find(b"sheetData"), 0)  # the size that is declared above does not count
    for far in _FAR.finditer(xml, start):
        letters, row = far.groups()
        if float(row) > LAST_ROW or (len(letters), letters) > (len(LAST_COLUMN), LAST_COLUMN):
            place = f"{'the cell' if letters else 'row'} {quoted((letters + row).decode())}"
            raise request.error(
                f"the sheet {title!r} has {place}, but Excel stops at row {LAST_ROW:,} "
                f"and column {LAST_COLUMN.decode()}; the file is damaged"
            )


def _cells_only(xml: bytes) -> bytes:
    """Drop what follows the cells, such as validations, of which openpyxl would warn."""
    end = _CELLS_END.search(xml)
    return xml[: end.end()] + b"</%bworksheet>" % (end[1] or end[2] or b"") if end else xml


def _table(sheet: Any, xml: bytes, stale: bool, request: Request) -> Table:
    places = require("openpyxl.utils.cell", "io")
    _check_extent(sheet.title, xml, request)
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    sheet._get_source = lambda: io.BytesIO(_cells_only(xml))
    rows, width = {}, 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_text, row))
        if used := used_width(cells):
            rows[line], width = cells[:used], max(width, used)
            request.check_memory(CELL_BYTES * width * len(rows), "the sheet", line)
    for place, formula in _uncalculated(xml, stale).items():
        line, column = places.coordinate_to_tuple(place)
        _put(rows, line, column, formula)
    copied, numeric, lines = [], False, sorted(rows)
    for span in map(bytes.decode, _MERGED.findall(xml)):
        column, first, _, last = places.range_boundaries(span)
        text = "".join(rows.get(first, [])[column - 1 : column])
        below = lines[bisect.bisect(lines, first) : bisect.bisect(lines, last)]
        for line in below if text else ():
            _put(rows, line, column, rows[first][column - 1])
        if text and below:
            copied.append(span)
            numeric = numeric or isinstance(rows[first][column - 1], Typed) or text.isdecimal()
    width = max(map(len, rows.values()), default=0)
    even: list[Row] = [(n, rows[n] + [""] * (width - len(rows[n]))) for n in lines]
    notes = {f"repeated the merged cells {listing(copied, 5)} in each of their rows": numeric}
    return Table(even.__iter__, sheet=sheet.title, notes=notes if copied else {})


def excel_tables(request: Request) -> list[Table]:
    openpyxl = require("openpyxl", "io")
    with open(request.path, "rb") as file, zipfile.ZipFile(request.path) as archive:
        request.check_memory(sum(m.file_size for m in archive.infolist()), "the workbook")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if request.sheet is not None:
            wanted = request.sheet.strip().casefold()
            sheets = [s for s in book.worksheets if s.title.strip().casefold() == wanted]
            if not sheets:
                known = listing(book.sheetnames)
                raise request.error(f"there is no sheet {request.sheet!r}; --sheet can be {known}")
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        tables = [_table(s, archive.read(s._worksheet_path), stale, request) for s in sheets]
    for table in tables if request.sheet is None and len(book.worksheets) > 1 else ():
        table.notes[f"took the sheet {table.sheet!r}; --sheet chooses another"] = False
    return tables
