"""What people put around a matrix: more labels, more header, remarks, and marks for gaps."""

import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aoadmm.io import ReadError

BODY = "A,1,2,3\nB,3,4,5\nC,5,6,10\n"
VALUES = [[1, 2, 3], [3, 4, 5], [5, 6, 10]]


@pytest.mark.parametrize(
    "remarks",
    [
        "unit,mg/L,mg/L,ug/L",
        ",mg/L,ug/L,ng/L",
        "code,(ppm),(ppb),(%)",
        "method,ICP,ICP,AAS",
        ",%,%,%\nDry weight basis,,,",
        "Blank corrected",
        "unit,mg/L,mg/L,ug/L\nLOD,0.1,0.01,0.5",
        "group,ctrl,ctrl,drug\nsex,M,F,M",
        "nm,,,\n,1,2,3",
    ],
)
def test_lines_below_the_header_are_no_samples(save, read, labels, remarks):
    data = read(save("a.csv", f"site,N,P,Fe\n{remarks}\n{BODY}"))
    assert_array_equal(data, VALUES)
    assert labels(data) == [["A", "B", "C"], ["N", "P", "Fe"]]
    assert any("skipped line 2" in note for note in data.notes)


def test_a_setting_among_wavelengths_is_no_sample(save, read, labels):
    data = read(save("a.csv", "nm,250,255,260\nseconds,0.1,0.1,0.1\n300,1,2,3\n305,4,5,6\n"))
    assert labels(data)[0] == [300, 305]
    assert "header_rows=1" in data.warnings[-1]


@pytest.mark.parametrize("gaps", [",,", "NA,NA,NA"])
def test_a_first_sample_of_gaps_is_a_sample(save, read, gaps):
    assert_array_equal(
        read(save("a.csv", f"site,N,P,Fe\nZ,{gaps}\n{BODY}")), [[np.nan] * 3, *VALUES]
    )


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["250 nm", "255.5 nm"], [250, 255.5]),
        (["0min", "15min"], [0, 15]),
        (["1000 cm-1", "998 cm-1"], [1000, 998]),
        (["30 s", "1 min"], ["30 s", "1 min"]),
        (["1A", "2A"], ["1A", "2A"]),
    ],
)
def test_labels_in_one_unit_are_numbers(save, read, labels, given, expected):
    assert labels(read(save("a.csv", f"x,{','.join(given)}\na,1,2\nb,3,4\n")))[1] == expected


def test_columns_of_text_label_the_rows_or_are_left_out(save, read, labels):
    data = read(save("a.csv", "id,group,N,when,P\nA,x,1,2024-01-05,2\nB,x,3,2024-01-06,4\n"))
    assert_array_equal(data, [[1, 2], [3, 4]])
    assert labels(data) == [["A", "B"], ["N", "P"]]
    assert any("'group', 'when'" in note for note in data.notes)
    data = read(save("a.csv", "type,context,s1,s2\nC>A,ACA,5,0\nC>A,ACC,3,7\nC>G,ACA,0,2\n"))
    assert labels(data)[0] == ["C>A / ACA", "C>A / ACC", "C>G / ACA"]
    assert labels(read(save("a.csv", ",name,N,P\n0,x,1,2\n1,y,3,4\n")))[0] == ["x", "y"]


@pytest.mark.parametrize("columns", [2, "2", "site,Visit", ["site", "visit"]])
def test_numbered_label_columns_are_asked_for(save, read, labels, columns):
    path = save("a.csv", "site,visit,N,P\nA,1,5,6\nA,2,7,8\nB,1,9,0\n")
    with pytest.raises(ReadError, match="label_columns="):
        read(path)
    data = read(path, label_columns=columns)
    assert_array_equal(data, [[5, 6], [7, 8], [9, 0]])
    assert labels(data)[0] == ["A / 1", "A / 2", "B / 1"]


def test_a_column_of_ids_is_not_fitted_in_silence(save, read):
    data = read(save("a.csv", "gene,entrez_id,s1,s2\nx,7157,1,2\ny,672,3,4\n"))
    assert "'entrez_id'" in data.warnings[0]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@given(rows=st.integers(1, 2), columns=st.integers(1, 3), seed=st.integers(0, 99))
def test_what_pandas_writes_of_several_levels(tmp_path, read, labels, suffix, rows, columns, seed):
    def index(levels, names):
        if len(names) == 1:
            return pd.Index(levels[0], name=names[0])
        return pd.MultiIndex.from_product(levels[: len(names)], names=names)

    side = index([["u", "v", "w"], ["p", "q"]], ["site", "part"][:rows])
    top = index([["x", "y"], ["a", "b", "c"], ["k", "l"]], ["one", "two", "three"][:columns])
    frame = pd.DataFrame(np.random.default_rng(seed).integers(9, size=(len(side), len(top))))
    frame = frame.set_axis(side).set_axis(top, axis=1)
    path = tmp_path / f"a.{suffix}"
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path)
    data = read(path)
    assert_array_equal(data, frame)
    assert labels(data) == [[" / ".join(np.ravel(x)) for x in axis] for axis in (side, top)]


@pytest.mark.parametrize("lower", [["H1", "H2", "H3"], [1, 2, 3], [1, 2]])
def test_merged_header_rows_are_joined(workbook, read, labels, lower):
    n = len(lower)
    upper = [None, 2023, *[None] * (n - 1), 2024]
    body = [[shop, *range(k, k + 2 * n)] for k, shop in enumerate("ABC")]
    spans = [f"{a}2:{b}2" for a, b in (("B", "BCD"[n - 1]), ("BCDE"[n], "BCDEFG"[2 * n - 1]))]
    data = read(workbook([["Sales by half"], upper, ["shop", *lower * 2], *body], "A1:E1", *spans))
    assert_array_equal(data, [row[1:] for row in body])
    assert labels(data)[1] == [f"{year} / {part}" for year in (2023, 2024) for part in lower]


def test_repeated_labels_are_refused_until_told_what_they_mean(save, read, labels):
    path = save("a.csv", "gene,ctrl,ctrl,drug\ng1,1,3,5\ng2,7,NA,9\ng3,0,2,1\n")
    with pytest.raises(ReadError, match=r"'ctrl' occurs twice.*header_rows=2.*duplicates='mean'"):
        read(path)
    assert_array_equal(read(path, duplicates="mean"), [[2, 5], [7, 9], [1, 1]])
    assert labels(read(path, header_rows=2))[1] == ["ctrl / 1", "ctrl / 3", "drug / 5"]


def test_a_merged_cell_labels_each_of_its_rows(workbook, read):
    rows = [["shop", "item", "sold"], ["A", "tea", 1], ["B", "tea", 3], [None, "milk", 4]]
    data = read(workbook(rows, "A3:A4"), modes="shop,item", value="sold")
    assert_array_equal(data, [[0, 1], [4, 3]])
    assert "A3:A4" in data.notes[0]


def with_results(path, result, stale):
    """Store a result for each formula, as a program that writes workbooks may."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            xml = re.sub(rb"</f><v\s*(/>|></v>)", b"</f><v>%d</v>" % result, xml)
            archive.writestr(name, xml if stale else xml.replace(b'fullCalcOnLoad="1"', b""))
    return path


def test_formulas_need_their_results(workbook, read):
    rows = [["shop", "item", "a", "b", "c"], ["A", "x", 1, 2, "=C2+D2"], ["B", "x", 3, 4, "=C3+D3"]]
    with pytest.raises(ReadError, match=r"line 2: .*formulas.*'=C2\+D2'.*missing='=\*'"):
        read(workbook(rows))
    assert read(workbook(rows), missing="=*").missing == 1 / 3
    assert_array_equal(read(workbook(rows), modes="shop,item", value="a"), [[1], [3]])
    with pytest.raises(ReadError, match="formulas"):
        read(with_results(workbook(rows), 0, stale=True))
    for result, stale in ((0, False), (7, True)):
        assert_array_equal(read(with_results(workbook(rows), result, stale)).tensor[:, 2], result)


@pytest.mark.parametrize("first", ["1,<0.01,3", "n.d.,n.d.,n.d.", "1,#DIV/0!,>100"])
def test_the_marks_that_a_refusal_names_leave_gaps(save, read, first):
    path = save("a.csv", f"site,N,P,Fe\nA,{first}\nB,3,<0.5,5\nC,5,<0.5,BDL\n")
    with pytest.raises(ReadError, match="line 2") as caught:
        read(path)
    data = read(path, missing=re.search(r"missing='(.*?)'", str(caught.value))[1])
    expected = [float(cell) if cell.isdecimal() else np.nan for cell in first.split(",")]
    assert_array_equal(data, [expected, [3, np.nan, 5], [5, np.nan, np.nan]])


def test_a_number_as_a_mark_in_any_format(tmp_path, save, read):
    expected = [[1, np.nan], [3, 4]]
    np.save(tmp_path / "a.npy", np.array([[1, -999], [3, 4]]))
    assert_array_equal(read(tmp_path / "a.npy", missing=-999), expected)
    assert_array_equal(read(tmp_path / "a.npy", missing=-999, stream=True), expected)
    assert_array_equal(read(save("a.csv", ";a;b\nx;1;-999,0\ny;3;4\n"), missing=[-999]), expected)
    tns = save("a.tns", "1 1 1\n1 2 -999\n2 1 3\n2 2 4\n")
    assert_array_equal(read(tns, missing="-999", unlisted="missing"), expected)


def test_a_long_table_read_as_a_matrix_is_told(tmp_path, read):
    cells = pd.MultiIndex.from_product([[1, 2, 3], [0.5, 1], [1, 2]], names=["cell", "t", "trial"])
    cells.to_frame(index=False).assign(rate=np.arange(12) / 7).to_csv(tmp_path / "a.csv")
    assert "modes='cell,t,trial' and value='rate'" in read(tmp_path / "a.csv").warnings[0]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (40, 8)), columns=list("abcdefgh"))
    counts.to_csv(tmp_path / "b.csv")
    assert not read(tmp_path / "b.csv").warnings


def test_a_spreadsheets_day_numbers(save, read, labels):
    text = "shop,{},sold\nA,45296,1\nA,45335.5,2\n"
    options = {"modes": "shop,Order Date", "value": "sold"}
    path = save("a.csv", text.format("Order Date"))
    assert read(path, **options).labels[1].astype(str).tolist() == [
        "2024-01-05T00:00:00",
        "2024-02-13T12:00:00",
    ]
    assert labels(read(path, dates="text", **options))[1] == [45296, 45335.5]
    data = read(save("b.csv", text.format("time")), modes="shop,time", value="sold")
    assert labels(data)[1] == [45296, 45335.5]
    assert "2024-01-05" in data.notes[0]


@given(times=st.lists(st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2100")), min_size=1))
def test_dates_need_no_extra(save, read, monkeypatch, times):
    texts = [f"{time.isoformat()}-03:30" for time in times]
    expected = np.unique(pd.to_datetime(texts, format="ISO8601", utc=True).tz_localize(None))
    path = save("a.csv", "a,b\n" + "".join(f"{text},x\n" for text in texts))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pandas", None)
        assert_array_equal(read(path, modes="a,b").labels[0], expected)


def test_a_message_leaves_the_files_own_text_alone(save, read):
    with pytest.raises(ReadError, match=r"--a\.csv, line 2: '5 --labels both' is not a number"):
        read(save("x --a.csv", ",a,b\nx,1,5 --labels both\ny,3,4\n"))


def test_labels_that_are_not_in_the_first_column_alone(save, read):
    path = save("a.csv", "N,P,Fe,site\n1,2,3,A\n3,4,5,B\n5,6,10,C\n")
    assert "label_columns='site'" in read(path).warnings[0]
    assert_array_equal(read(path, label_columns="site"), VALUES)
    pairs = save("b.csv", "x1,y1,x2,y2\n300,5,300,1\n302,2,302,8\n304,7,304,3\n")
    assert "'x2' for data" in read(pairs).warnings[0]


def test_crossed_columns_are_labels(save, read, labels):
    data = read(save("a.csv", "site,year,a,b\nN,2020,1,2\nN,2021,4,5\nS,2020,7,8\nS,2021,1,1\n"))
    assert_array_equal(data, [[1, 2], [4, 5], [7, 8], [1, 1]])
    assert labels(data)[0] == ["N / 2020", "N / 2021", "S / 2020", "S / 2021"]


@pytest.mark.parametrize("words", ["second run,,", "Mean ± SD,2 ± 1,3 ± 1"])
def test_a_row_of_words_within_a_scale(save, read, labels, words):
    data = read(save("a.csv", f"nm,a,b\n300,1,2\n302,3,4\n{words}\n304,5,6\n"))
    assert labels(data)[0] == [300, 302, 304]
    assert any("line 4" in warning for warning in data.warnings)


def test_rows_of_data_with_gaps_are_never_taken_for_a_header(save, read):
    data = read(save("a.csv", "a,b,c\n,1,2\n3,4,5\n6,7,8\n"), labels="columns")
    assert_array_equal(data, [[np.nan, 1, 2], [3, 4, 5], [6, 7, 8]])
    with pytest.raises(ReadError, match="no label"):
        read(save("b.csv", "w,0.1,0.2,,\nx,0.3,,0.4,0.5\ny,1,2,3,4\nz,5,6,7,8\n"))


READINGS = "0.5,2,A\n0.25,4,B\n0.75,3,C\n"


@pytest.mark.parametrize(
    ("text", "options", "columns"),
    [
        ("N,P,site\n" + READINGS, {}, ["N", "P"]),
        ("Survey\n\nN,P,site\nmg/L,mg/L,\n" + READINGS + "1.5,9,Total\n", {}, ["N", "P"]),
        ("N,site,P\n0.5,A,2\n0.25,B,4\n0.75,C,3\n", {}, ["N", "P"]),
        ("400,410,site\n" + READINGS, {}, [400, 410]),
        (READINGS, {"header": 0}, None),
    ],
)
def test_labels_to_the_right_of_the_readings(save, read, labels, text, options, columns):
    data = read(save("a.csv", text), **options)
    assert_array_equal(data, [[0.5, 2], [0.25, 4], [0.75, 3]])
    assert labels(data) == [["A", "B", "C"], columns]


@pytest.mark.parametrize("gap", ["", "<0.1"])
def test_a_gap_in_the_first_reading_is_no_label(save, read, labels, gap):
    data = read(save("a.csv", "N,P,site\n" + READINGS.replace("0.5", gap)), missing="<*")
    assert_array_equal(data, [[np.nan, 2], [0.25, 4], [0.75, 3]])
    assert labels(data) == [["A", "B", "C"], ["N", "P"]]


def test_labels_at_the_right_do_not_hide_a_doubt(save, read, labels):
    assert "header=0" in read(save("a.csv", READINGS + "0.1,7,D\n")).warnings[0]
    counts = read(save("a.csv", "N,P,site\n3,2,A\n0,4,B\n3,1,C\n"))
    assert_array_equal(counts, [[3, 2], [0, 4], [3, 1]])
    numbered = read(save("a.csv", "plot,N,P,site\n7,3,2,A\n2,0,4,B\n9,3,1,C\n"))
    assert labels(numbered)[0] == [7, 2, 9]
    assert any("label_columns='site'" in text for text in numbered.warnings)


def test_classes_at_the_right_are_left_out(save, read, labels):
    data = read(save("a.csv", "N,P,soil\n0.5,2,clay\n0.25,4,clay\n0.5,3,sand\n"))
    assert_array_equal(data, [[0.5, 2], [0.25, 4], [0.5, 3]])
    assert labels(data) == [None, ["N", "P"]]
    assert "first column for data" in data.warnings[0]
