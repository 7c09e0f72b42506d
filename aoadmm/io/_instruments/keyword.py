"""Exports in which a keyword on a line of its own ends the settings and begins the matrix."""

import itertools
from dataclasses import replace

from aoadmm.inputs.dataset import Dataset
from aoadmm.io._numbers import is_number
from aoadmm.io._request import Request
from aoadmm.io._tables.matrix import read_matrix
from aoadmm.io._tables.rows import Table, filled, used_width

MAKERS = {"xydata": "JASCO", "data points": "Hitachi", "[data]": "Shimadzu"}


def read_after_keyword(table: Table, request: Request) -> Dataset | None:
    for (line, cells), (start, top) in itertools.pairwise(table.head):
        maker = MAKERS.get(cells[0].strip().casefold())
        scale = top[1 : used_width(top)]
        spectrum = len(scale) == 1  # two columns, with or without their titles
        if maker and used_width(cells) == 1 and scale and (spectrum or all(map(is_number, scale))):
            below = [row for row in filled(table.rows()) if row[0] > start]
            # What follows the last row of numbers is settings again.
            numeric = [n for n, row in below if is_number(row[0])]
            if not numeric:
                return None
            rows = [(start, top), *(row for row in below if row[0] <= numeric[-1])]
            request.note(
                f"read lines {start} to {numeric[-1]} as a {maker} export, "
                f"and left out the settings, which end on line {line}"
            )
            matrix = Table(rows.__iter__, table.delimiter)
            if spectrum and is_number(top[0]):
                return read_matrix(matrix, replace(request, labels="rows", header=0))
            return read_matrix(matrix, replace(request, labels="both", header=start))
    return None
