"""``.tns`` files, in the FROSTT and the Tensor Toolbox format."""

import functools
import itertools
import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TextIO

import numpy as np

from aoadmm._support.memory import memory_limit
from aoadmm._support.words import counted, listing, shape_text
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._entries import Coords, check_mode_lengths, listed_tensor
from aoadmm.io._numbers import is_missing, is_number, numbers
from aoadmm.io._request import Request, quoted
from aoadmm.io._text import BLOCK, END_OF_FILE, open_text
from aoadmm.io._tns_arrow import Parsed, parse_block, parse_file

KINDS = ("tensor", "sptensor", "matrix", "ktensor")
# What GenTen may write after the kind.
INDEX_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
HEAD_LINES, MOST_MODES = 30, 32
LONGEST_LINE = 2**28
# At the most: a digit and a space become 8 bytes, twice over.
BYTES_HELD_PER_BYTE = 8
# An index takes a float's 53 bits at the most, as files may write it as 1.0e+00.
LARGEST_INDEX = 2**53
_COMMENT = re.compile(r"#.*|^\s*%.*")
_ENTRY = re.compile(r"^[^\S\n]*[^#\s]", re.MULTILINE)
# Integers are faster to parse, but older NumPy would truncate an index of 1.5 to 1.
_INDEX_TYPES = (
    (np.uint32, np.float64) if np.lib.NumpyVersion(np.__version__) >= "2.3.0" else (np.float64,)
)

Line = tuple[int, list[str]]


def _fields(line: str) -> list[str]:
    line = _COMMENT.sub("", line).replace(END_OF_FILE, "").replace("\ufeff", "")
    fields = line.replace(";", " ").replace('"', " ").split()
    if fields and "," in fields[0]:  # commas between the fields, and not in a value
        return line.replace(",", " ").replace('"', " ").split()
    return fields


def _blocks(file: TextIO, request: Request, skip: int) -> Iterator[tuple[int, str]]:
    """Yield runs of whole lines after line ``skip``, each with the number of its first."""
    first = 1
    while block := file.read(BLOCK):
        if not block.endswith("\n"):
            block += file.readline(LONGEST_LINE)
        count = block.count("\n")
        if len(block) >= LONGEST_LINE:
            raise request.error("the line is too long for a .tns file", first + count)
        if (skipped := max(0, skip + 1 - first)) <= count:
            yield first + skipped, block.split("\n", skipped)[-1]
        first += count


def _split(first: int, block: str) -> Iterator[Line]:
    lines = enumerate(block.split("\n"), first)
    return ((place, fields) for place, line in lines if (fields := _fields(line)))


def _lines(request: Request, skip: int = 0) -> Generator[Line, None, None]:
    with open_text(request) as file:
        for first, block in _blocks(file, request, skip):
            yield from _split(first, block)


def _line_at(request: Request, skip: int, entry: int) -> int:
    """Find an entry's line by reading again, which spares the first reading a list of them."""
    return next(itertools.islice(_lines(request, skip), entry, None))[0]


def _integers(line: Line, count: int, what: str, request: Request) -> list[int]:
    place, fields = line
    if len(fields) != count:
        raise request.error(
            f"expected {counted(count, 'number')} for {what}, but found {len(fields)}", place
        )
    if not all(re.fullmatch(r"[0-9]{1,30}", field) for field in fields):
        raise request.error(f"{what} must be whole, but found {quoted(' '.join(fields))}", place)
    return list(map(int, fields))


def _values(rows: list[Line], request: Request) -> np.ndarray:
    """Return all the fields of some lines as one vector."""
    cells = [cell for _, fields in rows for cell in fields]
    ends = np.cumsum([len(fields) for _, fields in rows])

    def line_at(cell: int) -> int:
        return rows[int(np.searchsorted(ends, cell, "right"))][0]

    # Programs write these files, and never group the thousands.
    comma = not any("." in cell for cell in cells) and any("," in cell for cell in cells)
    request = replace(request, decimal=request.decimal or ("," if comma else None))
    return numbers(cells, " ", line_at, request)


def _careful_block(rows: list[Line], order: int, request: Request) -> Parsed:
    for place, fields in rows:
        if len(fields) != order + 1:
            raise request.error(
                f"expected {order} indices and a value, but found {counted(len(fields), 'field')}",
                place,
            )
    values = _values([(place, fields[-1:]) for place, fields in rows], request)
    indices = np.empty((len(rows), order))
    for row, (_, fields) in zip(indices, rows, strict=True):
        try:
            row[:] = list(map(float, fields[:-1]))
        except ValueError:
            row[:] = -1
    if not (valid := _valid_indices(indices)).all():
        place, fields = rows[int(valid.argmin())]
        found = quoted(" ".join(fields[:-1]))
        raise request.error(f"indices must be whole, from 0 to 2^53, but found {found}", place)
    return list(indices.T), values


def _valid_indices(indices: np.ndarray) -> np.ndarray:
    return ((indices >= 0) & (indices < LARGEST_INDEX) & (indices == np.floor(indices))).all(1)


def _numpy_block(block: str, order: int) -> Parsed | None:
    """Parse lines of plain numbers, with any spacing and comments. Return None for any others."""
    if not _ENTRY.search(block):  # NumPy would warn that there is no data
        return None
    for index_type in _INDEX_TYPES:
        layout = np.dtype([("indices", index_type, (order,)), ("value", np.float64)])
        try:
            table = np.loadtxt(block.split("\n"), layout, ndmin=1)
        except ValueError:
            continue
        valid = index_type is np.uint32 or _valid_indices(table["indices"]).all()
        if valid and not np.isinf(table["value"]).any():
            return list(table["indices"].T), table["value"]
    return None


def _parsed(first: int, block: str, order: int, request: Request) -> Parsed:
    """Try the parsers from the fastest to the most patient, which also names the faulty line."""
    found = None
    if request.decimal != ",":
        if len(block) > BLOCK / 2:  # or importing pyarrow takes longer than it saves
            found = parse_block(block.encode(), order)
        found = found or _numpy_block(block, order)
    return found or _careful_block(list(_split(first, block)), order, request)


def _at_once(request: Request, skip: int, order: int) -> Parsed | None:
    """Parse a large, clean file on all cores, if it is sure to fit in memory."""
    size = request.path.stat().st_size
    if request.decimal == "," or not BLOCK < size < memory_limit() / BYTES_HELD_PER_BYTE:
        return None
    return parse_file(request.path, order, skip)


def _entries(request: Request, skip: int, order: int) -> tuple[Coords, np.ndarray]:
    """Return the indices, as the file has them, and the values of the lines after ``skip``."""
    if found := _at_once(request, skip, order):
        return tuple(found[0]), found[1]
    columns: list[list[np.ndarray]] = [[np.empty(0, np.int32)] for _ in range(order)]
    parts, count = [np.empty(0)], 0
    with open_text(request) as file:
        for first, block in _blocks(file, request, skip):
            coords, values = _parsed(first, block, order, request)
            for column, indices in zip(columns, coords, strict=True):
                small = indices.max(initial=0) < 2**31
                column.append(indices.astype(np.int32 if small else np.int64))
            parts.append(values.copy())
            count += len(values)
            request.check_memory(2 * 8 * count * (order + 1), "the entries read so far", first)
    joined = tuple(np.concatenate(columns.pop(0), dtype=np.int64) for _ in range(order))
    return joined, np.concatenate(parts)


def _first_indices(lows: list[int], request: Request, sized: bool) -> tuple[int, ...]:
    """Return what each mode counts from. Without a shape, as in SPLATT, each goes by its own."""
    if request.index_base is not None:
        return (request.index_base,) * len(lows)
    zeros = [mode for mode, low in enumerate(lows) if low == 0]
    if sized or not zeros:
        return (1,) * len(lows)
    if len(zeros) < len(lows):
        request.warn(
            f"mode{'s' * (len(zeros) > 1)} {listing(zeros)} had index 0 and counted from 0, and "
            "the others from 1; --index-base 0 counts all from 0"
        )
    return tuple(int(mode not in zeros) for mode in range(len(lows)))


def _sparse(
    request: Request,
    skip: int,
    order: int,
    shape: tuple[int, ...] | None = None,
    count: int | None = None,
) -> Dataset:
    if count is not None:
        request.check_memory(8 * count * (order + 1), f"a list of {count:,} entries", skip)
    coords, values = _entries(request, skip, order)
    line_at = functools.partial(_line_at, request, skip)
    if count is not None and count != len(values):
        raise request.error(
            f"the header promises {counted(count, 'entry')}, but there are {len(values):,}",
            line_at(count) if len(values) > count else skip,
        )
    lows = [int(indices.min(initial=1)) for indices in coords]
    highs = [int(indices.max(initial=0)) for indices in coords]
    firsts = _first_indices(lows, request, shape is not None)
    for indices, first in zip(coords, firsts, strict=True):
        indices -= first
    if shape is None:
        shape = tuple(high + 1 - first for high, first in zip(highs, firsts, strict=True))
        if max(shape) > len(values) * 1000:  # one stray index: say where it is
            check_mode_lengths(shape, request, line_at(int(coords[np.argmax(shape)].argmax())))
    for mode, (indices, first, length) in enumerate(zip(coords, firsts, shape, strict=True)):
        if lows[mode] < first or highs[mode] >= first + length:
            entry = int(((indices < 0) | (indices >= length)).argmax())
            advice = "; if the file counts from 0, give --index-base 0" * int(indices[entry] < 0)
            raise request.error(
                f"index {indices[entry] + first} of mode {mode} is out of range, "
                f"which is {first} to {length - 1 + first}{advice}",
                line_at(entry),
            )
    return replace(listed_tensor(coords, values, shape, line_at, request), first_index=firsts)


def _dense_values(request: Request, skip: int, shape: tuple[int, ...]) -> np.ndarray:
    size, parts, count, last = math.prod(shape), [np.empty(0)], 0, skip
    request.check_memory(2 * 8 * size, f"a tensor of shape {shape_text(shape)}", skip)
    with open_text(request) as file:
        for first, block in _blocks(file, request, skip):
            lines = block.replace(END_OF_FILE, "").removesuffix("\n").split("\n")
            # A decimal comma in a line's only field must not split it.
            rows = [(n, line.partition("#")[0].split()) for n, line in enumerate(lines, first)]
            parts.append(_values(rows, request))
            count, last = count + len(parts[-1]), first + len(lines) - 1
            if count > size:
                break
    if count != size:
        found = "more" if count > size else f"only {count:,}"
        raise request.error(
            f"shape {shape_text(shape)} needs {size:,} values, but there are {found}", last
        )
    return np.concatenate(parts)


def _next(lines: Iterator[Line], what: str, request: Request) -> Line:
    if (line := next(lines, None)) is None:
        raise request.error(f"the file ends before {what}")
    return line


def _shape(lines: Iterator[Line], request: Request) -> tuple[int, tuple[int, ...]]:
    """Read an order and a shape, and return the shape's line and the shape."""
    line = _next(lines, "the number of modes", request)
    (order,) = _integers(line, 1, "the number of modes", request)
    if not 2 <= order <= MOST_MODES:
        raise request.error(f"there must be 2 to {MOST_MODES} modes, not {order}", line[0])
    line = _next(lines, "the shape", request)
    shape = tuple(_integers(line, order, f"the shape of {order} modes", request))
    if 0 in shape:
        raise request.error(f"the tensor is empty: its shape is {shape_text(shape)}", line[0])
    check_mode_lengths(shape, request, line[0])
    return line[0], shape


def _kruskal(lines: Iterator[Line], shape: tuple[int, ...], request: Request) -> np.ndarray:
    def row(what: str) -> Line:
        line = _next(lines, what, request)
        if len(line[1]) != rank:
            raise request.error(f"expected {rank} numbers, but found {len(line[1])}", line[0])
        return line

    (rank,) = _integers(_next(lines, "the rank", request), 1, "the rank", request)
    needed = 8 * (math.prod(shape) + 2 * rank * math.prod(shape[:-1]))
    request.check_memory(needed, f"a tensor of shape {shape_text(shape)}")
    product = _values([row("the weights")], request)
    for mode, length in enumerate(shape):
        place, fields = _next(lines, f"factor {mode}", request)
        if fields[0].lower() != "matrix" or _shape(lines, request)[1] != (length, rank):
            raise request.error(f"expected a matrix of shape {length} × {rank}", place)
        rows = [row(f"the end of factor {mode}") for _ in range(length)]
        factor = _values(rows, request).reshape(length, rank)
        product = product @ factor.T if mode == len(shape) - 1 else product[..., None, :] * factor
    request.note(f"the file holds a CP model of rank {rank}, which was multiplied out")
    return product


def _toolbox(kind: str, lines: Iterator[Line], request: Request) -> Dataset:
    place, shape = _shape(lines, request)
    if kind == "sptensor":
        line = _next(lines, "the number of entries", request)
        (count,) = _integers(line, 1, "the number of entries", request)
        return _sparse(request, line[0], len(shape), shape, count)
    if kind == "ktensor":
        tensor = _kruskal(lines, shape, request)
    else:
        values = _dense_values(request, place, shape)
        tensor = values.reshape(shape, order="C" if kind == "matrix" else "F")
    return Dataset(tensor, first_index=(1,) * len(shape))


def _frostt(head: list[Line], request: Request) -> Dataset:
    place, fields = head[0]
    if len(fields) <= 2 and len(head) > 1 and fields[0] == str(len(head[1][1])) != "2":
        # An order, perhaps a count, and then a shape, as HiCOO's and GenTen's files begin.
        count = _integers(head[0], len(fields), "the header", request)[1:]
        place, shape = _shape(iter([(place, fields[:1]), head[1]]), request)
        return _sparse(request, place, len(shape), shape, *count)
    widths = [len(fields) for _, fields in head]
    width = max(widths, key=widths.count)
    if not 2 <= width - 1 <= MOST_MODES:
        raise request.error(
            f"expected 2 to {MOST_MODES} indices and a value, but found {counted(width, 'field')}",
            place,
        )
    return _sparse(request, place - 1, width - 1)


def _is_title(fields: list[str], width: int) -> bool:
    """Tell words above the data from a damaged first entry."""
    if is_number(fields[0]) or fields[0].lower() in KINDS:
        return False
    numeric = [is_number(field) or is_missing(field) for field in fields]
    return 2 * sum(numeric) <= len(fields) and not (len(fields) == width and numeric[-1])


def read_tns(request: Request) -> Dataset:
    with request.parsing("a .tns file"), closing(_lines(request)) as lines:
        head = list(itertools.islice(lines, HEAD_LINES))
        if not head:
            raise request.error("there are no entries in it")
        width = len(head[-1][1])
        while len(head) > 1 and _is_title(head[0][1], width):
            place, fields = head.pop(0)
            request.note(f"skipped line {place}, {quoted(' '.join(fields))}, as a title")
        if (kind := head[0][1][0].lower()) in KINDS:
            base = INDEX_BASES.get(" ".join(head[0][1][1:]).lower())
            if request.index_base is None:
                request = replace(request, index_base=base)
            return _toolbox(kind, itertools.chain(head[1:], lines), request)
        return _frostt(head, request)
