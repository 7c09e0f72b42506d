"""ENVI files, written here byte by byte as the format describes them."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aoadmm
from aoadmm.inputs.stores import mapping_of
from aoadmm.io import ReadError

pytestmark = pytest.mark.filterwarnings("error")

CUBE = np.einsum("i,j,k->ijk", [1, 2, 3], [1, 5, 7, 4], [2, 3, 11, 13, 17]).astype("i2")
WAVELENGTHS = [400, 410.5, 420, 430, 440]
LISTED = "wavelength = {400, 410.5,\n 420, 430, 440}\n"


@pytest.fixture
def envi(save):
    """``envi(more fields)`` writes a header and a data file, and returns the header's path."""

    def write(fields="", cube=CUBE, interleave="bsq", big=False, names=("a.hdr", "a.img")):
        order = {"bsq": "bls", "bil": "lbs", "bip": "lsb"}[interleave.lower()]
        stored = np.einsum(f"lsb->{order}", cube)
        save(names[1], b"pad" + stored.astype(">i2" if big else "<i2").tobytes())
        sizes = "lines = {}\nsamples = {}\nbands = {}\n".format(*cube.shape)
        layout = f"interleave = {interleave}\nbyte order = {int(big)}\nheader offset = 3\n"
        return save(names[0], f"ENVI\n{sizes}{layout}data type = 2\n{fields}", "cp1252")

    return write


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("big", [False, True])
@pytest.mark.parametrize("interleave", ["bsq", "Bil", "BIP"])
def test_each_interleave_and_byte_order(envi, read, labels, interleave, big, stream):
    data = read(envi(LISTED, interleave=interleave, big=big), stream=stream)
    assert_array_equal(data, CUBE)
    assert data.mode_names == ("row", "column", "wavelength")
    assert labels(data) == [None, None, WAVELENGTHS]
    assert (mapping_of(data.tensor) is not None) == stream
    assert_allclose(aoadmm.factorize(data, 1, random_state=0).to_tensor(), CUBE, rtol=1e-4)


@pytest.mark.parametrize(
    "names", [("a.hdr", "a"), ("a.hdr", "a.dat"), ("a.raw.hdr", "a.raw"), ("A.HDR", "A.BSQ")]
)
def test_either_file_may_be_given(envi, read, names):
    folder = envi(names=names).parent
    for name in names:
        assert_array_equal(read(folder / name), CUBE)


def test_a_table_beside_a_header_stays_a_table(envi, save, read):
    envi()
    assert_array_equal(read(save("a.csv", ",a,b\nx,1,2\ny,3,4\n")), [[1, 2], [3, 4]])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("reflectance scale factor = 100", CUBE / 100),
        (
            "data gain values = {1,2,3,4,5}\ndata offset values = {0,0,1,0,0}",
            CUBE * np.arange(1, 6) + [0, 0, 1, 0, 0],
        ),
    ],
)
def test_bad_bands_ignored_values_and_scales(envi, read, labels, scale, expected, stream):
    stored, expected = CUBE.copy(), expected.astype(float)
    stored[0, 1], expected[0, 1] = -9999, np.nan
    fields = f"{LISTED}bbl =\n{{1, 0, 1.0, 1, 0}}\nData Ignore Value = -9.999e+003\n{scale}\n"
    data = read(path := envi(fields, stored, "bil"), stream=stream)
    assert data.layout == ("streamed" if stream else "dense")
    assert_allclose(data, expected[:, :, [0, 2, 3]], rtol=1e-6)
    assert labels(data)[2] == [400, 420, 430]
    assert_allclose(read(path, variable="all", stream=stream), expected, rtol=1e-6)


def test_a_large_cube_stays_on_disk(envi, read, monkeypatch):
    monkeypatch.setattr("aoadmm.io._arrays.memory_limit", lambda: 1000)
    assert mapping_of(read(envi()).tensor) is not None


def test_bands_without_wavelengths(envi, read, labels):
    assert labels(read(envi("bbl = {1,0,1,1,1}\n")))[2] == [1, 3, 4, 5]
    assert labels(read(envi("band names = {R, G, B, µ, T}\n")))[2] == list("RGBµT")
    repeated = read(envi(LISTED.replace("430", "420")))
    assert repeated.mode_names[2] == "band"
    assert "repeats a wavelength" in repeated.warnings[0]


def test_a_spectral_library(envi, read, labels):
    fields = f"file type = ENVI Spectral Library\nspectra names = {{a, b, c}}\n{LISTED}"
    data = read(envi(fields, CUBE[:, 0, :, None], names=("a.hdr", "a.sli")))
    assert_array_equal(data, CUBE[:, 0])
    assert labels(data) == [["a", "b", "c"], WAVELENGTHS]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("lines = 2000000000", "cut short"),
        ("interleave = tiled", "interleave 'tiled' is not read"),
        ("data type = 7", "data type '7' is not read"),
        ("file type = TIFF", "file type 'tiff' is not read"),
        ("file compression = 1", "file compression"),
        ("wavelength = {1, 2}", "'wavelength' has 2 entries, not 5"),
        ("bbl = {0,0,0,0,0}", "every band as bad"),
        ("bbl = {1, 1", "damaged"),
    ],
)
def test_a_wrong_header_is_refused(envi, read, field, message):
    with pytest.raises(ReadError, match=message):
        read(envi(field + "\n"))


def test_files_that_do_not_match(envi, save, read):
    header = envi("bands = 4\n")
    assert "the rest was left out" in read(header).warnings[0]
    save("a.dat", b"0")
    with pytest.raises(ReadError, match=r"a\.dat, a\.img; give the path of one"):
        read(header)
    with pytest.raises(ReadError, match="no data file"):
        read(header.rename(header.with_name("b.hdr")))
    with pytest.raises(ReadError, match="no ENVI header"):
        read(header.with_suffix(".img"))


def test_the_extra_is_named(envi, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "spectral.io.envi", None)
    with pytest.raises(ImportError, match=r"needs spectral.*'io' extra"):
        read(envi())
