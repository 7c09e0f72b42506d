"""What the specifications of netCDF, HDF5, Zarr, AnnData and MATLAB say that a file means."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from aoadmm.io import ReadError
from aoadmm.io._read import read_quietly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = np.arange(60.0).reshape(5, 4, 3)
NAN = np.nan
PACKED = {
    "range": ("f4", [1, 2, -5, 11], {"valid_range": np.float32([0, 10])}, [1, 2, NAN, NAN]),
    "min": ("f8", [0, 2, -5, 11], {"valid_min": 0.0}, [0, 2, NAN, 11]),
    "max": ("i2", [0, 2, -5, 11], {"valid_max": np.int16(2)}, [0, 2, -5, NAN]),
    "marks": ("f8", [1, 2, -8, -9], {"missing_value": [-9.0, -8.0]}, [1, 2, NAN, NAN]),
    "wider mark": ("f4", [1, 2, 3, 1e20], {"missing_value": np.float64(1e20)}, [1, 2, 3, NAN]),
    "mark as text": ("f8", [1, 2, 3, -9], {"missing_value": "-9"}, [1, 2, 3, NAN]),
    "stored range": (
        "i2",
        [10, 20, 30, 40],
        {"scale_factor": 0.1, "add_offset": 1.0, "valid_range": np.int16([0, 30])},
        [2, 3, 4, NAN],
    ),
    "true range": (
        "i2",
        [10, 20, 30, 40],
        {"scale_factor": 0.1, "valid_range": [1.5, 3.5]},
        [NAN, 2, 3, NAN],
    ),
    "unsigned": (
        "i1",
        [1, -2, 3, -1],
        {"_Unsigned": "true", "_FillValue": np.int8(-1)},
        [1, 254, 3, NAN],
    ),
    "unsigned with a wider range": (
        "i1",
        [1, -56, 3, -1],
        {"_Unsigned": "true", "valid_range": np.int16([2, 300])},
        [NAN, 200, 3, 255],
    ),
    "range to 250": ("i1", [1, -56, 3, -1], {"valid_max": np.int16(250)}, [1, 200, 3, NAN]),
    "wrapped range": ("i1", [1, -56, 3, -1], {"valid_range": np.int8([0, -2])}, [1, 200, 3, NAN]),
    "range to 255 and a fill": (
        "i1",
        [1, -128, 3, -1],
        {"valid_range": np.int16([0, 255]), "_FillValue": np.int8(-1), "scale_factor": 0.5},
        [0.5, 64, 1.5, NAN],
    ),
    "declared signed": (
        "i1",
        [1, -56, 3, 4],
        {"_Unsigned": "false", "valid_range": np.int16([0, 255])},
        [1, NAN, 3, 4],
    ),
    "negative limit": ("i1", [-9, -56, 3, -7], {"valid_max": np.int8(-2)}, [-9, -56, NAN, -7]),
    "true range to 200": (
        "i1",
        [1, -5, 3, 100],
        {"scale_factor": 2.0, "valid_range": [0.0, 200.0]},
        [2, NAN, 6, 200],
    ),
}


def write_netcdf(path, values, attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("a", 2), file.createDimension("b", 2)
        variable = file.createVariable("x", values.dtype, ("a", "b"))
        variable[:] = values
        for name, value in attributes.items():
            setattr(variable, name, np.float64(value) if type(value) is float else value)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("case", PACKED)
def test_marks_ranges_and_packing(tmp_path, read, case, stream):
    dtype, stored, attributes, expected = PACKED[case]
    stored = np.array(stored, dtype).reshape(2, 2)
    write_netcdf(tmp_path / "a.nc", stored, attributes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attributes)
    for name in ("a.nc", "a.h5"):
        data = read(tmp_path / name, stream=stream)
        assert_allclose(np.ravel(data), expected, rtol=1e-6)
        assert any("as missing" in note for note in data.notes)


@pytest.mark.parametrize(
    "name",
    [
        "Data_Ignore_Value",
        "data ignore value",
        "NoDataValue",
        "nodata",
        "MissingValue",
        "_fillvalue",
    ],
)
def test_a_declared_gap_in_every_store(tmp_path, read, name):
    stored, attributes = np.int16([[1, 2], [-9999, 4]]), {name: -9999.0, "Scale_Factor": 100.0}
    write_netcdf(tmp_path / "a.nc", stored, attributes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attributes)
    zarr.create_array(tmp_path / "a.zarr", data=stored, attributes=attributes | {"bad_value": None})
    labelled = xr.DataArray(stored, dims=("a", "b"), name="x", attrs=attributes)
    labelled.to_zarr(tmp_path / "b.zarr", consolidated=False)
    labelled.to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        assert_array_equal(data := read(path), [[1, 2], [NAN, 4]])
        assert any("did not apply Scale_Factor" in note for note in data.notes)
        assert not data.warnings


@pytest.mark.parametrize(
    ("dtype", "fill", "attributes", "missing"),
    [
        ("i2", -32767, {}, 0.25),
        ("i4", -2147483647, {}, 0.25),
        ("f4", 9.969209968386869e36, {}, 0.25),
        ("i2", -32767, {"_FillValue": np.int16(-32768)}, 0),
        ("i1", -127, {}, 0),
    ],
)
def test_netcdfs_default_fill_values(tmp_path, read, dtype, fill, attributes, missing):
    write_netcdf(tmp_path / "a.nc", np.array([[1, 2], [3, fill]], dtype), attributes)
    assert read(tmp_path / "a.nc").missing == missing


@pytest.mark.parametrize("version", [2, 3])
def test_xarrays_zarr_however_it_is_reached(tmp_path, read, version):
    days = np.arange("2024-01-01", "2024-01-06", dtype="datetime64[D]")
    array = xr.DataArray(np.where(X == 7, NAN, X), {"day": days}, ("day", "b", "c"), name="x")
    path = tmp_path / "a.zarr"
    array.to_zarr(path, zarr_format=version, encoding={"x": {"_FillValue": -9999.0}})
    assert_array_equal(read(path), array)
    assert_array_equal(read(path / "x"), array)
    zarr.open_group(path, use_consolidated=False).create_array("unnamed", data=np.ones(2))
    assert_array_equal(read(path), array)
    assert_array_equal(read(path).labels[0], days)


def test_a_plain_fill_value_is_data_but_told(tmp_path, read):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (2, 2), "f4", fillvalue=-999)[0] = 1
    assert "missing='-999.0'" in read(tmp_path / "a.h5").warnings[0]
    assert read(tmp_path / "a.h5", missing=-999).missing == 0.5


@pytest.mark.parametrize("virtual", [False, True])
def test_hdf5_links(tmp_path, read, virtual):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["x"] = X
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=8192) as file:
        file["entry/flat"], file["entry/loop"] = X[0], h5py.SoftLink("/entry")
        if virtual:
            layout = h5py.VirtualLayout(X.shape, X.dtype)
            layout[...] = h5py.VirtualSource("frames.h5", "x", X.shape)
            file.create_virtual_dataset("entry/data", layout)
        else:
            file["entry/data"] = h5py.ExternalLink("frames.h5", "/x")
        file["alias"] = h5py.SoftLink("/entry/data")
    assert_array_equal(read(tmp_path / "a.h5"), X)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ReadError, match=r"'frames\.h5', which is absent"):
        read(tmp_path / "a.h5")
    assert_array_equal(read(tmp_path / "a.h5", variable="flat"), X[0])


def write_anndata(root, layout):
    def put(name, values):
        if isinstance(root, h5py.Group):
            root[name] = values.astype("S") if values.dtype.kind == "U" else values
        else:
            root.create_array(name, data=values)

    def matrix(name, values):
        if layout == "dense":
            return put(name, values)
        sparse = getattr(scipy.sparse, f"{layout}_array")(values)
        encoding = {"encoding-type": f"{layout}_matrix", "shape": list(values.shape)}
        root.require_group(name).attrs.update(encoding)
        for part in ("data", "indices", "indptr"):
            put(f"{name}/{part}", getattr(sparse, part))

    root.attrs["encoding-type"] = "anndata"
    matrix("X", X[:, :3, 0]), matrix("layers/counts", X[:, :3, 1]), matrix("raw/X", X[:, :, 2])
    put("obsm/X_pca", X[:, :2, 0]), put("uns/image", X)
    for frame, index in {"obs": "barcode", "var": "_index", "raw/var": "_index"}.items():
        root.require_group(frame).attrs["_index"] = index
    put("obs/barcode/values", np.array(list("vwxyz"))), put("obs/age", np.arange(5))
    table = {"CD4": X[:, 0, 0], "donor/codes": np.arange(5), "name": np.array(list("vwxyz"))}
    table |= {"CD3/values": np.arange(5), "CD3/mask": np.arange(5) == 1}
    root.require_group("obsm/protein").attrs["column-order"] = ["CD4", "donor", "name", "CD3"]
    for column, values in table.items():
        put(f"obsm/protein/{column}", values)
    put("var/_index", np.array(list("abc"))), put("raw/var/_index", np.array(list("abcd")))


@pytest.mark.parametrize(
    ("name", "layout"),
    [("a.h5ad", "csr"), ("a.h5ad", "csc"), ("a.h5ad", "dense"), ("a.zarr", "csr")],
)
def test_anndata(tmp_path, read, labels, name, layout):
    path = tmp_path / name
    if name == "a.zarr":
        write_anndata(zarr.open_group(path, mode="w"), layout)
    else:
        with h5py.File(path, "w") as file:
            write_anndata(file, layout)
    data = read(path)
    assert_array_equal(data, X[:, :3, 0])
    assert data.layout == ("dense" if layout == "dense" else "sparse")
    assert labels(data) == [list("vwxyz"), list("abc")]
    assert_array_equal(read(path, variable="layers/counts"), X[:, :3, 1])
    assert_array_equal(read(path, variable="X_pca"), X[:, :2, 0])
    table = read(path, variable="obsm/protein")
    assert_array_equal(table, np.c_[X[:, 0, 0], [0, NAN, 2, 3, 4]])
    assert labels(table) == [list("vwxyz"), ["CD4", "CD3"]]
    assert any("donor, name" in note for note in table.notes)
    for variable in ("raw/X", "raw"):
        assert_array_equal(raw := read(path, variable=variable), X[:, :, 2])
        assert labels(raw)[1] == list("abcd")


def cell(rows):
    cells = np.empty((len(rows), len(rows[0])), object)
    for place in np.ndindex(cells.shape):
        cells[place] = rows[place[0]][place[1]]
    return cells


def savemat73(path, variables):
    """Write structs, cells, text and arrays as MATLAB does."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, content in value.items():
                put(node, key, content)
        elif (value := np.asarray(value)).dtype.names:
            node, kind = group.create_group(name), "struct"
            for key in value.dtype.names:
                del put(node, key, value[key]).attrs["MATLAB_class"]
        elif value.dtype == object:
            store, kind = group.file.require_group("#refs#"), "cell"
            links = [put(store, str(len(store)), content).ref for content in value.T.ravel()]
            node = group.create_dataset(
                name, data=np.reshape(links, value.T.shape), dtype=h5py.ref_dtype
            )
        else:
            kind = "char" if value.dtype.kind == "U" else "double"
            if kind == "char":
                value = np.atleast_1d(value)
                value = value.view("u4").reshape(len(value), -1).astype("u2") * bool(value[0])
            empty = not value.size or (kind == "char" and not value.any())
            node = group.create_dataset(name, data=[0, 0] if empty else np.atleast_2d(value).T)
            node.attrs.update({"MATLAB_empty": 1} if empty else {})
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("include", ["includ", "include"])
@pytest.mark.parametrize("write", [scipy.io.savemat, savemat73])
def test_a_pls_toolbox_dataset(tmp_path, read, labels, write, include):
    fields = {
        "data": X,
        "label": cell(
            [[np.array(["s1 ", "s2 ", "s3 ", "s4 ", "s10"]), "code"], ["", ""], ["", ""]]
        ),
        "axisscale": cell([[np.arange(5.0), ""], [np.arange(300.0, 340, 10), "nm"], [[], ""]]),
        "title": cell([["Sample", ""], ["Emission", ""], ["", ""]]),
        include: cell([[[1.0, 2, 5], []], [[2.0, 3, 4], []], [[1.0, 3], []]]),
    }
    write(tmp_path / "a.mat", {"EEM": fields})
    data = read(tmp_path / "a.mat")
    assert_array_equal(data, X[np.ix_([0, 1, 4], [1, 2, 3], [0, 2])])
    assert data.mode_names == ("Sample", "Emission", "mode2")
    assert labels(data) == [["s1", "s2", "s10"], [310, 320, 330], [1, 3]]
    assert any("Sample: s3, s4" in note for note in data.notes)
    assert_array_equal(read(tmp_path / "a.mat", variable="EEM.data"), X)


@pytest.mark.parametrize("write", [scipy.io.savemat, savemat73])
def test_an_array_of_structs(tmp_path, read, write):
    structs, path = np.empty((2, 2), [("X", object), ("name", object)]), tmp_path / "a.mat"
    for row, column in np.ndindex(2, 2):
        structs[row, column] = X[row + 2 * column, : 3 + row], "run"
    write(path, {"S": structs})
    with pytest.raises(ReadError, match=r"S\(1\)\.X \(3 × 3\), S\(2\)\.X \(4 × 3\)"):
        read(path)
    assert_array_equal(read(path, variable="S(2).X"), X[1])
    slices = read_quietly(path, {"variable": "S.X"}, flags=True, ragged=True)
    assert slices.lengths == [3, 4, 3, 4]
    assert_array_equal(slices.tensor[:, :3], X[:4, :3])
    write(path, {"S": structs, "Y": X[4]})
    assert_array_equal(read(path), X[4])


def test_a_v73_sptensor_is_the_tensor(tmp_path, read):
    fields = {"subs": np.argwhere(X > 50) + 1.0, "vals": X[X > 50, None], "size": X.shape}
    savemat73(tmp_path / "a.mat", {"T": fields})
    assert_array_equal(read(tmp_path / "a.mat"), np.where(X > 50, X, 0))


def test_a_v73_sparse_matrix_has_no_labels_from_its_parts(tmp_path, read):
    matrix = scipy.sparse.csc_array(np.ones((7, 6)))
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.update({"A/data": matrix.data, "A/ir": matrix.indices, "A/jc": matrix.indptr})
        file["A"].attrs["MATLAB_sparse"] = 7
    assert read(tmp_path / "a.mat").labels is None


@pytest.mark.parametrize("compress", [False, True])
def test_a_large_logical_sparse_matrix(tmp_path, read, compress):
    matrix = scipy.sparse.csc_array(([True], ([5], [7])), shape=(200_000, 200_000))
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix}, do_compression=compress)
    assert [index.tolist() for index in read(tmp_path / "a.mat").tensor.coords] == [[5], [7]]


def test_an_object_that_only_matlab_reads_is_passed_over(tmp_path, read):
    def tagged(kind, body):
        return struct.pack("<2I", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    def array(kind, *parts):
        return tagged(14, tagged(6, struct.pack("<2I", kind, 0)) + b"".join(parts))

    reference = array(13, tagged(5, struct.pack("<2i", 1, 1)), tagged(1, b""), tagged(6, bytes(4)))
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": X})
    names = (tagged(1, name) for name in (b"samples", b"MCOS", b"table"))
    path.write_bytes(path.read_bytes() + array(17, *names, reference))
    assert_array_equal(data := read(path), X)
    assert "samples" in data.notes[0]
    with pytest.raises(ReadError, match="writetable"):
        read(path, variable="samples")


@pytest.mark.parametrize(("header", "place"), [("zero", 1), ("one", 0)])
def test_a_tns_header_says_where_indices_start(save, read, header, place):
    data = read(save("a.tns", f"sptensor indices-start-at-{header}\n2\n3 3\n1\n1 1 5\n"))
    assert np.asarray(data)[place, place] == 5
