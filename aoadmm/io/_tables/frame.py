"""Where a matrix is in its file: below the titles, above the remarks, and inside the margins."""

from aoadmm._support.words import counted, listing
from aoadmm.io._numbers import is_number, is_text, is_word
from aoadmm.io._request import Request, quoted
from aoadmm.io._tables.header import is_units
from aoadmm.io._tables.rows import HEAD_ROWS, Row, is_comment, used_width

LONG_TABLE = "if this is a long table, name its columns with --modes and --value"


def has_numbers(rows: list[Row]) -> bool:
    """Return whether several rows have the same width, and numbers beyond their first cell."""
    widths = [len(cells) for _, cells in rows if any(map(is_number, cells[1:]))]
    return len(widths) > len(set(widths))


def _spans(cells: list[str], width: int) -> bool:
    """Return whether a row is wide enough to be the header."""
    used = used_width(cells)
    count = sum(bool(cell.strip()) for cell in cells[1:]) + 1
    if used == width - 1 and cells[0].strip():  # R's header, or a title such as "Gain, 700"
        return count == used > 1 and (len(set(map(is_text, cells[:used]))) == 1 or width > 4)
    return used in (width - 1, width) and count >= max(2, (width + 1) // 2)


def _header_place(rows: list[list[str]], width: int, request: Request) -> int:
    for place, cells in enumerate(rows):
        if not _spans(cells, width):
            continue
        if place + 2 >= len(rows) or not cells[0].strip():
            return place
        # A title may happen to be as wide. Then another title or a true header follows it.
        below = rows[place + 1]
        cornerless = not below[0].strip() and request.labels != "columns"
        if cornerless and all(map(is_text, cells[:width])):
            # It is data with a gap if its text and its numbers lie as in the next row.
            own, following = (
                list(map(is_text, row[1:width])) for row in rows[place + 1 : place + 3]
            )
            cornerless = not (any(own) and own == following)
        worded = cornerless or all(is_word(cell, request) for cell in below)
        heads = used_width(below) == width and worded and not is_units(below)
        if not heads and max(len(cells), len(below)) >= width:
            return place
    return 0


def _footer_start(rows: list[Row], length: int) -> int:
    """Return where remarks begin below the table. A row that was cut short is not one."""
    start = len(rows)
    for place in range(len(rows) - 1, 1, -1):
        line, cells = rows[place]
        used = used_width(cells)
        if not is_text(cells[0]) or used > (2 if len(cells) < length - 1 else 1):
            break
        apart, prose = line > rows[place - 1][0] + 1, used == 1 and " " in cells[0].strip()
        # At full length it could be a row of gaps, so it must show both signs.
        if (apart or prose) if len(cells) < length else (apart and prose):
            start = place
    return start


def note_titles(titles: list[Row], request: Request) -> None:
    if titles:
        text = quoted(" ".join(titles[0][1]).strip())
        request.note(f"skipped {counted(len(titles), 'line')} above the table, from {text} on")


def find_table(rows: list[Row], request: Request) -> tuple[list[Row], list[Row], int]:
    """Return the rows above the table, the table's own, and its width."""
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
    if margin:
        rows, width = [(line, cells[margin:] or cells) for line, cells in rows], width - margin

    start = 0
    if request.header is None and request.labels not in ("rows", "none"):
        start = _header_place([cells for _, cells in rows], width, request)
    elif not request.header:
        start = next((n for n, (_, c) in enumerate(rows) if any(map(is_number, c[1:]))), 0)
    titles, rows = rows[:start], rows[start:]
    comments = {n: None for n, cells in rows[1:] if is_comment(cells) and used_width(cells) == 1}
    if comments:
        request.note(f"skipped the comment on line {listing(comments, 5)}")
        rows = [row for row in rows if row[0] not in comments]
    if (end := _footer_start(rows, length - margin)) < len(rows):
        request.warn(f"skipped the text from line {rows[end][0]} on, {quoted(rows[end][1][0])}")
    return titles, rows[:end], width
