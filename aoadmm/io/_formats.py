"""Telling a file's format, by its name and by its first bytes."""

import zipfile
from pathlib import PurePath

from aoadmm._support.words import listing
from aoadmm.io._request import Request
from aoadmm.io._stores.envi import header_beside
from aoadmm.io._stores.hdf5 import is_hdf5
from aoadmm.io._stores.tenx import is_tenx_folder
from aoadmm.io._stores.zarr import is_zarr
from aoadmm.io._text import COMPRESSED_SUFFIXES, only_member

SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "tns": (".tns",),
    "mtx": (".mtx", ".mm"),
    "csv": (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".psv", ".asc"),
    "xlsx": (".xlsx", ".xlsm"),
    "parquet": (".parquet", ".pq"),
    "netcdf": (".nc", ".nc4", ".cdf", ".netcdf"),
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".h5ad"),
    "zarr": (".zarr",),
    "envi": (".hdr", ".img", ".bsq", ".bil", ".bip", ".sli"),
}
TABLES = ("csv", "xlsx", "parquet")
_BY_SUFFIX = {suffix: name for name, suffixes in SUFFIXES.items() for suffix in suffixes}
_BY_MAGIC = {
    b"\x93NUMPY": "npy",
    b"MATLAB ": "mat",
    b"PAR1\x15": "parquet",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"%%MatrixMarket": "mtx",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _uncompressed(name: str) -> PurePath:
    path = PurePath(name)
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path


def plain_name(name: str) -> str:
    """Return ``a`` for ``a.csv`` and for ``a.csv.gz``."""
    return _uncompressed(name).stem


def format_of_name(name: str) -> str | None:
    return _BY_SUFFIX.get(_uncompressed(name).suffix.lower())


def _format_of_archive(request: Request) -> str | None:
    with request.parsing("a zip archive"), zipfile.ZipFile(request.path) as archive:
        names = set(archive.namelist())
        if "xl/workbook.xml" in names:
            return "xlsx"
        if names & {"zarr.json", ".zarray", ".zgroup"}:
            return "zarr"
        if all(name.endswith(".npy") for name in names):
            return "npz"
        return format_of_name(request.path.name) or format_of_name(only_member(archive, request))


def format_of(request: Request) -> str:
    """Return a file's or a store's format. Its content counts for more than its name."""
    path = request.path
    if path.is_dir():
        if is_zarr(path) or format_of_name(path.name) == "zarr":
            return "zarr"
        return "10x" if is_tenx_folder(path) else "folder"
    with open(path, "rb") as file:
        start = file.read(16)
    if not start:
        raise request.error("it is empty")
    if request.format:
        return request.format
    if start.startswith(_OLD_EXCEL):
        raise request.error("this is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    found = next((name for magic, name in _BY_MAGIC.items() if start.startswith(magic)), None)
    named = format_of_name(path.name)
    if start.startswith(b"PK\x03\x04"):
        found = _format_of_archive(request)
    elif not found and named != "mat" and is_hdf5(path):
        found = "hdf5"
    elif not found and header_beside(path):
        found = "envi"
    if not (found := found or named):
        raise request.error(
            f"cannot tell the format from the name; give --format, one of {listing(SUFFIXES)}"
        )
    return found
