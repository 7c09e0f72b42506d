import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from aoadmm.io import ReadError

EMISSION, EXCITATION = [300, 302.5, 304, 306], [250, 255, 260]
MAP = np.arange(12).reshape(4, 3) + 0.5
LOG = "\ns1_EX_250.00,\nInstrument   Cary Eclipse\n" + "[Excitation (nm)] , 250.0000\n" * 40


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def cary(names, columns, scale=EMISSION):
    rows = [
        [x for value in row for x in (nm, value)] for nm, row in zip(scale, columns, strict=True)
    ]
    head = (
        [x for name in names for x in (name, "")],
        ["Wavelength (nm)", "Intensity (a.u.)"] * len(names),
    )
    return lines([*row, ""] for row in [*head, *rows]) + LOG


BODY = [[nm, *row] for nm, row in zip(EMISSION, MAP, strict=True)]
SETTINGS = lines([f"Setting {n}", n] for n in range(12))
EXPORTS = {
    "cary": cary([f"s1_EX_{nm}.00" for nm in EXCITATION], MAP),
    "cary by excitation": cary([f"s1_EM_{nm}" for nm in EMISSION], MAP.T, EXCITATION),
    "aqualog": lines(
        [
            ["Sample - Blank", *EXCITATION],
            ["nm", "", "", ""],
            ["Normalized by 7.5", "", "", ""],
            *BODY,
        ],
        "\t",
    ),
    "jasco": SETTINGS
    + "XYDATA\n"
    + lines([["", *EXCITATION], *BODY])
    + "\n[Comments]\n"
    + SETTINGS,
    "hitachi": (SETTINGS + "Data points\n" + lines([["", *EXCITATION], *BODY])).replace(",", "\t"),
}
SHIMADZU = lines(
    ([f"{nm:f}  ", x] for scan in MAP.T for nm, x in zip(EMISSION, scan, strict=True)), "\t"
)


@pytest.mark.parametrize("european", [False, True])
@pytest.mark.parametrize("name", EXPORTS)
def test_a_fluorimeters_export(save, read, labels, name, european):
    text = EXPORTS[name].replace(",", ";").replace(".", ",") if european else EXPORTS[name]
    data = read(save("scan.txt", text))
    assert_array_equal(data, MAP)
    assert labels(data) == [EMISSION, EXCITATION]
    assert not data.warnings


@pytest.mark.parametrize("name", [*EXPORTS, "shimadzu"])
def test_a_folder_of_exports(save, read, name):
    paths = [save(f"scans/{sample}.txt", EXPORTS.get(name, SHIMADZU)) for sample in "ab"]
    assert_array_equal(read(paths[0].parent), [MAP, MAP])
    assert read(paths[0], modes="em,ex").mode_names == ("em", "ex")


def test_cary_with_several_samples_or_plain_spectra(save, read, labels):
    names = [f"{sample}_EX_{nm}" for sample in "ab" for nm in EXCITATION]
    data = read(save("a.csv", cary(names, np.hstack([MAP, 2 * MAP]))))
    assert_array_equal(data, [MAP, 2 * MAP])
    assert data.mode_names == ("sample", "emission", "excitation")
    data = read(save("b.csv", cary(["x", "y", "z"], MAP).replace("306,11.5", ",")))
    assert_array_equal(data, np.where(MAP == 11.5, np.nan, MAP))
    assert labels(data) == [EMISSION, ["x", "y", "z"]]


def cary_maps(samples, emission=EMISSION):
    names = [f"{sample}_EX_{nm}" for sample in samples for nm in EXCITATION]
    return cary(names, np.hstack([scale * MAP for scale in samples.values()]), emission)


def test_a_folder_of_cary_files_with_several_samples(save, read, labels):
    save("scans/day1.csv", cary_maps({"blank": 1, "a": 2}))
    save("scans/day2.csv", cary_maps({"b": 3, "blank": 4, "c": 5}))
    folder = save("scans/river.csv", cary_maps({"s1": 6})).parent
    data = read(folder)
    assert_array_equal(data, [scale * MAP for scale in range(1, 7)])
    assert data.mode_names == ("sample", "emission", "excitation")
    names = ["day1 / blank", "a", "b", "day2 / blank", "c", "river"]
    assert labels(data) == [names, EMISSION, EXCITATION]
    save(
        "scans/day3.csv",
        cary_maps({"d": 1, "e": 1}, np.add(EMISSION, 1)),
    )
    with pytest.raises(ReadError, match=r"day3\.csv: sample 'd': its emission labels"):
        read(folder)


def test_a_folder_of_cary_spectra_is_one_matrix(save, read, labels):
    save("abs/day1.csv", cary(["x", "y"], MAP[:, :2]))
    data = read(save("abs/z.csv", cary(["sample1"], MAP[::-1, 2:], EMISSION[::-1])).parent)
    assert_array_equal(data, MAP)
    assert data.mode_names == ("wavelength", "sample")
    assert labels(data) == [EMISSION, ["x", "y", "z"]]
    same = [save(f"same/{name}.csv", cary(["x", "y", "z"], MAP)) for name in "ab"]
    assert_array_equal(read(same), [MAP, MAP])


NM, ABSORBANCE = list(range(260, 248, -2)), [0.1, 0.15, 0.3, 0.25, 0.4, 0.5]
POINTS = lines(zip(NM, ABSORBANCE, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        POINTS,
        "Wavelength,Abs\n" + POINTS,
        cary(["s1"], np.c_[ABSORBANCE], NM),
        SETTINGS + "XYDATA\n" + POINTS + "\n[Comments]\n" + SETTINGS,
        SETTINGS + "Data points\nnm,Abs\n" + POINTS,
    ],
    ids=["bare", "header", "cary", "jasco", "hitachi"],
)
def test_one_spectrum_is_labelled_by_its_wavelengths(save, read, labels, text):
    data = read(save("a.csv", text))
    assert_array_equal(data, np.c_[ABSORBANCE])
    assert labels(data)[0] == NM


def test_two_bare_columns_can_be_data(save, read):
    path = save("a.csv", POINTS)
    assert "labels='none'" in read(path).warnings[0]
    assert_array_equal(read(path, labels="none"), np.c_[NM, ABSORBANCE])


def test_shimadzu(save, read, labels):
    data = read(save("a.txt", SHIMADZU))
    assert_array_equal(data, MAP)
    assert labels(data) == [EMISSION, None]
    assert read(save("a.txt", SHIMADZU), labels="none").shape == (12, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHIMADZU[: SHIMADZU.rindex("306")], "line 11: the last scan has 3 of 4"),
        (SHIMADZU.replace("306.000000  \t10.5\n", ""), "line 8: expected 306"),
        (EXPORTS["cary"].replace("304,6.5", "304,high"), "line 5: 'high' is not a number"),
        (EXPORTS["cary"].replace("304,6.5", ",6.5"), "scan 1 lacks"),
        (EXPORTS["cary"].replace("\n304", "\nlamp off\n304"), "line 6: the scans go on"),
        (EXPORTS["cary"].replace("255.00", "250"), "two scans"),
    ],
    ids=range(6),
)
def test_a_damaged_export_is_refused(save, read, text, message):
    with pytest.raises(ReadError, match=message):
        read(save("a.txt", text))


COUNTS = np.array([[1, 0, 2], [0, 3, 0], [4, 0, 0], [90, 80, 70]])
FEATURES = {
    "id": ["E1", "E2", "E3", "CD3"],
    "name": ["TP53", "DUP", "DUP", "CD3"],
    "feature_type": ["Gene Expression"] * 3 + ["Antibody Capture"],
}
CELLS = ["AAAC-1", "AAAG-1", "AATT-1"]


def tenx_folder(folder, prefix="", old=False):
    folder.mkdir(exist_ok=True)
    opener, end = (open, "") if old else (gzip.open, ".gz")
    with opener(folder / f"{prefix}matrix.mtx{end}", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(COUNTS[: 4 - old]))
    features = [row[: 3 - old] for row in zip(*FEATURES.values(), strict=True)][: 4 - old]
    for name, rows in (("barcodes", zip(CELLS)), ("genes" if old else "features", features)):
        with opener(folder / f"{prefix}{name}.tsv{end}", "wt") as file:
            file.write(lines(rows, "\t"))
    return folder


def tenx_file(path, old=False):
    matrix = scipy.sparse.csc_array(COUNTS[: 4 - old])
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    names = {f"features/{name}": column for name, column in FEATURES.items()}
    if old:
        names = {"genes": FEATURES["id"][:3], "gene_names": FEATURES["name"][:3]}
    parts |= {name: np.array(texts, "S") for name, texts in (names | {"barcodes": CELLS}).items()}
    with h5py.File(path, "w") as file:
        file.create_group("GRCh38" if old else "matrix").update(parts)
    return path


@pytest.mark.parametrize("old", [False, True])
def test_10x_counts(tmp_path, read, labels, old):
    for path in (
        tenx_folder(tmp_path / "run", "GSM1_" * old, old),
        tenx_file(tmp_path / "a.h5", old),
    ):
        data = read(path)
        assert_array_equal(data, COUNTS[:3].T)
        assert labels(data) == [CELLS, ["TP53", "DUP / E2", "DUP / E3"]]
        assert any("Antibody" in note for note in data.notes) != old
        if not old:
            assert_array_equal(read(path, variable="all"), COUNTS.T)
            assert_array_equal(read(path, variable="antibody capture"), COUNTS[3:].T)


def test_a_10x_folder_that_does_not_add_up(tmp_path, read):
    folder = tenx_folder(tmp_path / "run", old=True)
    (folder / "barcodes.tsv").write_text("AAAC-1\n")
    with pytest.raises(ReadError, match="3 features and 1 barcode"):
        read(folder)
    with pytest.raises(ReadError, match="several runs"):
        read(tenx_folder(folder, "other_"))


def test_real_exports(shared_data, read, labels):
    folder = shared_data / "instruments"
    theirs = pd.read_csv(folder / "cary_eclipse.csv", header=1, nrows=186)
    assert_allclose(read(folder / "cary_eclipse.csv"), theirs.iloc[:, 1:94:2])
    theirs = pd.read_csv(folder / "aqualog.dat", sep="\t", skiprows=[1, 2], index_col=0)
    assert_allclose(read(folder / "aqualog.dat"), theirs)
    theirs = np.loadtxt(folder / "shimadzu.txt")[:, 1].reshape(-1, 181).T
    assert_array_equal(read(folder / "shimadzu.txt"), theirs)
    one, other = read(folder / "10x"), read(folder / "10x.h5")
    assert_array_equal(one, scipy.io.mmread(folder / "10x/matrix.mtx.gz").toarray().T)
    assert_array_equal(one, other)
    assert labels(one) == labels(other)
