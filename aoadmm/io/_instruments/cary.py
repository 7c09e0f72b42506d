"""Agilent Cary: a pair of columns for each scan, under its name, and then the method's log."""

import itertools
import re
from collections import defaultdict

import numpy as np

from aoadmm._support.words import counted
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._labels import as_scale, tidy
from aoadmm.io._numbers import is_number, numbers
from aoadmm.io._request import ReadError, Request, quoted
from aoadmm.io._tables.frame import note_titles
from aoadmm.io._tables.grids import Stack
from aoadmm.io._tables.rows import Row, Table, filled, used_width

# A scan of a 3-D run is named after its sample and the wavelength that was held.
_SCAN = re.compile(r"(?P<sample>.*)_(?P<held>EX|EM)_(?P<at>\d+(?:[.,]\d+)?)", re.IGNORECASE)


def _is_signature(names: list[str], titles: list[str]) -> bool:
    width = used_width(titles)
    # One scan differs from a table under a title by its unit, and the delimiter that ends a line.
    few = width < 4 and not (len(titles) == 3 and titles[0].strip().endswith("(nm)"))
    if few or width % 2 or used_width(names) != width - 1 or any(map(str.strip, names[1::2])):
        return False
    scale = all(
        t.strip().casefold().startswith(("wavelength", "wavenumber")) for t in titles[:width:2]
    )
    return scale or all(_SCAN.fullmatch(name.strip()) for name in names[:width:2])


def _scans(rows: list[Row], count: int, table: Table, request: Request) -> list[np.ndarray]:
    """Return each scan's wavelengths and readings as two rows. A short one has empty cells."""
    width = 2 * count
    for line, cells in rows:
        if len(cells) < width or used_width(cells) > width:
            cause = f"the row has {counted(used_width(cells), 'cell')}, but the header has {width}"
            raise request.error(cause, line)
    flat = [cell for _, cells in rows for cell in cells[:width]]
    values = numbers(flat, table.delimiter, lambda n: rows[n // width][0], request)
    scans: list[np.ndarray] = []
    for scan in values.reshape(len(rows), count, 2).transpose(1, 2, 0):
        placed = scan[0] == scan[0]
        if not placed.any() or len(np.unique(scan[0, placed])) < (scan == scan).any(0).sum():
            raise request.error(f"scan {len(scans) + 1} lacks or repeats a wavelength", rows[0][0])
        scans.append(scan[:, placed])
    return scans


def _stacked(names: list[str], arrays: list[np.ndarray], request: Request) -> Stack:
    def blame(place: int, cause: str) -> ReadError:
        return request.error(f"scan {quoted(names[place])}: {cause}")

    return Stack(names, arrays, blame, request)


def _side_by_side(
    names: list[str], scans: list[np.ndarray], request: Request
) -> tuple[np.ndarray, np.ndarray | None]:
    stack = _stacked(names, [scan[1] for scan in scans], request)
    scale = stack.align([as_scale(scan[0]) for scan in scans], "wavelength")
    return stack.tensor().T, scale


def _maps(names: list[str], scans: list[np.ndarray], request: Request) -> Dataset:
    """Return the matrix of each sample, or of the only one."""
    matches = [match for name in names if (match := _SCAN.fullmatch(name))]
    samples = defaultdict(list)
    for place, match in enumerate(matches):
        samples[match["sample"]].append(place)
    matrices, axes = [], []
    for places in samples.values():
        matrix, scale = _side_by_side(
            [names[p] for p in places], [scans[p] for p in places], request
        )
        held = as_scale(np.array([float(matches[p]["at"].replace(",", ".")) for p in places]))
        if len(np.unique(held)) < len(held):
            raise request.error(f"two scans of {names[places[0]]!r} share a wavelength; remove one")
        emission_held = matches[places[0]]["held"].upper() == "EM"
        matrices.append(matrix.T if emission_held else matrix)
        axes.append((held, scale) if emission_held else (scale, held))
    modes = "emission", "excitation"
    if len(samples) == 1:
        return Dataset(np.ascontiguousarray(matrices[0]), modes, axes[0])
    stack = _stacked(list(samples), matrices, request)
    labels = [stack.align([own[mode] for own in axes], kind) for mode, kind in enumerate(modes)]
    return Dataset(stack.tensor(), ("sample", *modes), (np.array(list(samples)), *labels))


def read_cary(table: Table, request: Request) -> Dataset | None:
    pairs = enumerate(itertools.pairwise(cells for _, cells in table.head))
    if (start := next((n for n, pair in pairs if _is_signature(*pair)), None)) is None:
        return None
    line, cells = table.head[start]
    names = list(map(tidy, cells[: used_width(cells) : 2]))
    if twice := [name for place, name in enumerate(names) if name in names[:place]]:
        raise request.error(f"two scans are called {quoted(twice[0])}; rename one", line)
    below = itertools.islice(filled(table.rows()), start + 2, None)
    rows = list(itertools.takewhile(lambda row: any(map(is_number, row[1])), below))
    if not rows:
        raise request.error("there are no rows below the header", line)
    if stray := next((n for n, cells in below if sum(map(is_number, cells)) > len(names)), None):
        raise request.error("the scans go on below a line of text; remove that line", stray)
    scans = _scans(rows, len(names), table, request)
    note_titles(table.head[:start], request)
    request.note("read it as a Cary export, without the log below the scans")
    if all(map(_SCAN.fullmatch, names)):
        return _maps(names, scans, request)
    matrix, scale = _side_by_side(names, scans, request)
    return Dataset(np.ascontiguousarray(matrix), ("wavelength", "sample"), (scale, np.array(names)))
