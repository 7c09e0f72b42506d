"""The readers leave the warning filters alone, and set off no warnings in other libraries."""

import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from aoadmm import io

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [["id", "a", "b"], ["x", 1.5, 2], ["y", 3, 4]]
VALUES = [[1.5, 2], [3, 4]]


def edited(path, old, new):
    with zipfile.ZipFile(path) as book, zipfile.ZipFile(path.with_stem("edited"), "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(old.encode(), new.encode()))
    return path.with_stem("edited")


def test_no_reader_changes_the_filters():
    sources = [path.read_text("utf-8") for path in Path(io.__file__).parent.rglob("*.py")]
    for call in ("catch_warnings", "simplefilter", "filterwarnings"):
        assert not any(call in source for source in sources)


def test_workbooks_in_two_threads(workbook):
    io.read(path := workbook(ROWS))
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(io.read, [path] * 30)), [VALUES] * 30)
    assert warnings.filters == filters


def test_what_follows_a_sheets_cells_is_not_parsed(workbook):
    extension = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    assert_array_equal(io.read(edited(workbook(ROWS), "</worksheet>", extension)), VALUES)


@pytest.mark.parametrize(
    ("new", "place"),
    [
        ('<row r="2000000000"/></sheetData>', "row '2000000000'"),
        ('<row r="1048577"><c><v>1</v></c></row></sheetData>', "row '1048577'"),
        ('<row r="4"><c r="XFE4"><v>1</v></c></row></sheetData>', "the cell 'XFE4'"),
        ('</sheetData><mergeCells><mergeCell ref="A3:A2000000000"/></mergeCells>', "the cell 'A2"),
    ],
)
def test_a_place_beyond_excels_last_is_refused(workbook, new, place):
    with pytest.raises(io.ReadError, match=f"has {place}.*1,048,576"):
        io.read(edited(workbook(ROWS), "</sheetData>", new))


def test_excels_last_column_and_any_declared_size_are_allowed(workbook):
    last = edited(workbook(ROWS), "</sheetData>", '<row r="4"><c r="XFD4"/></row></sheetData>')
    assert_array_equal(io.read(last), VALUES)
    assert_array_equal(io.read(edited(workbook(ROWS), '"A1:C3"', '"A1:C9999999"')), VALUES)


def test_a_deviation_of_one_value(save):
    data = io.read(save("a.csv", ",a,b\nx,1,2\nSD,5,7\n"))
    assert_array_equal(data, [[1, 2], [5, 7]])


def test_a_tns_block_of_only_comments(save):
    data = io.read(save("a.tns", "1 1 5\n2 2 7\n" + ("# " + "x" * 98 + "\n") * 25_000))
    assert_array_equal(data, [[5, 0], [0, 7]])


def test_netcdf_with_an_old_epoch_and_an_absent_grid_mapping(tmp_path):
    time = "t", [0, 1], {"units": "days since 1-1-1", "bounds": "edges"}
    arrays = {"v": (("t", "x"), VALUES, {"grid_mapping": "crs"}), "edges": (("t", "n"), np.eye(2))}
    xr.Dataset(arrays, {"t": time}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(io.read(tmp_path / "a.nc"), VALUES)


def test_zarr_with_text_beside_the_array(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("x", data=np.array(VALUES))
    with warnings.catch_warnings(action="ignore"):
        group.create_array("names", data=np.array(["a", "b"]))
    assert_array_equal(io.read(tmp_path / "a.zarr"), VALUES)
