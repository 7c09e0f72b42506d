import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aoadmm
from aoadmm.cli import _commands, _maps
from tests.cli.test_results import Page
from tests.scans import absorbance_of, simulate

SCANS = simulate(6, (280, 620, 5), (240, 450, 10), heights=(10, 1, 0.5, 0))
NAMES, EM, EX = SCANS.data.labels
FIT = "fit scans -r 3 --non-negative -q"


@pytest.fixture(autouse=True)
def folder(run):
    Path("scans").mkdir()
    for name, scan in zip(NAMES, SCANS.data.tensor, strict=True):
        pd.DataFrame(scan, EM, EX).to_csv(f"scans/{name}.csv")
    pd.DataFrame(SCANS.scatter.mean(0), EM, EX).to_csv("water.csv")
    absorbance_of(NAMES).to_csv("absorbance.csv", index_label="wavelength")


def test_a_raw_fit_names_the_flag(run):
    assert "--scatter auto" in run(FIT).err
    assert run(f"{FIT} --scatter auto").err == ""


def test_from_raw_files_to_the_export_and_new_scores(run):
    steps = "--blank water.csv --raman blank --absorbance absorbance.csv --scatter auto"
    done = run(f"{FIT} {steps} --keep emission=300:600 --drop sample=s0 --validate --out o --json")
    assert done.json["shape"] == [5, 61, 22] and len(done.json["steps"]) == 6
    assert len(done.json["validation"]["split_half"]) == 3
    assert "unit\tRU" in Path("o/openfluor.txt").read_text()
    fmax = pd.read_csv("o/fmax.csv", index_col=0)
    assert "--absorbance FILE" in run("score o/model.npz scans").err
    scored = run("score o/model.npz scans --absorbance absorbance.csv")
    table = pd.read_csv(io.StringIO(scored.out), index_col=0)
    assert_allclose(table.filter(like="fmax").loc[fmax.index], fmax, rtol=2e-3)
    line = "score o/model.npz scans/s2.csv --absorbance absorbance.csv --json --out o"
    assert_allclose(run(line).json["fmax"], fmax.loc[["s2"]], rtol=2e-3)
    assert pd.read_csv("o/scores.csv")["sample"].tolist() == ["s2"]
    assert "--force" in run(line).err and Path("o/fmax.csv").exists()


def test_the_report_and_tables_of_validation(run):
    Path("scans/s1.csv").rename("scans/=<b>.csv")
    done = run(f"{FIT} --scatter auto --validate --out o")
    page = Page("o/report.html")
    text = " ".join(page.texts)
    assert "passes split-half analysis" in done.out and "passes split-half analysis" in text
    assert "b" not in page.tags and "=<b>" in text
    assert (text.count("peak at"), text.count("root mean square")) == (3, 6)
    assert page.attributes.count(("class", "half other")) >= 3 * 2
    table = pd.read_csv("o/validation.csv", index_col=0)
    assert "'=<b>" in table.index and table["leverage"].sum() == pytest.approx(3)
    errors, factor = pd.read_csv("o/se_mode1_row.csv"), aoadmm.load("o/model.npz").factors[1]
    assert_allclose(errors.iloc[:, 1::2], factor / np.linalg.norm(factor, axis=0))
    assert run("fit x.npy -r 1 --out o --force").status == 0
    assert {path.name[:4] for path in Path("o").iterdir()} == {"mode", "repo"}


@pytest.mark.parametrize("header", [False, ["A"]])
def test_absorbance_may_be_a_file_for_each_sample(run, header):
    Path("abs").mkdir()
    for name, spectrum in absorbance_of(NAMES)[::-1].items():
        spectrum.to_csv(f"abs/{name}.csv", header=header, index_label="nm")
    found, expected = (
        run(f"{FIT} --absorbance {path} --max-iter 0 --json").json["objective"]
        for path in ("abs", "absorbance.csv")
    )
    assert found == pytest.approx(expected)


def test_contour_lines_of_a_cone_are_circles():
    scale = np.linspace(-1, 1, 41)
    ends = _maps._crossings(scale, scale, 0.6 - np.hypot(scale, scale[:, None])).reshape(-1, 2, 2)
    assert_allclose(np.linalg.norm(ends, axis=2), 0.6, atol=2e-3)
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum() == pytest.approx(1.2 * np.pi, 1e-2)


@pytest.mark.parametrize("blank", ["s5", "scans/s5.csv"])
def test_a_blank_among_the_inputs_is_no_sample(run, blank):
    assert run(f"{FIT} --blank {blank} --scatter 15 --json --max-iter 2").json["shape"][0] == 5


def test_any_array_is_prepared_validated_and_scored(run, planted):
    np.save("w.npy", np.ones(planted.shape))
    line = "fit x.npy -r 2 --keep 1=1-5 --scale 2 --entry-weights w.npy --validate --out o --json"
    assert run(line).json["validation"]["passed"]
    scores = run("score o/model.npz x.npy --json").json["scores"]
    assert_allclose(scores, aoadmm.load("o/model.npz").factors[0], atol=1e-4)
    np.save("new.npy", np.random.default_rng(0).random(planted.shape))
    assert "scores are doubtful" in run("score o/model.npz new.npy").err


def test_an_interrupted_validation_keeps_the_fit(run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_commands, "validate", interrupt)
    assert "not validated" in run("fit x.npy -r 1 --validate --out o").err
    assert aoadmm.load("o/model.npz").rank == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --scatter wide", "must be auto, a half-width"),
        (f"{FIT} --scatter raman3=4", "must be auto, a half-width"),
        (f"{FIT} --keep emission", "write MODE=FIRST:LAST"),
        (f"{FIT} --drop sample=s9", "unknown label s9"),
        (f"{FIT} --raman blank", "needs a --blank"),
        (f"{FIT} --blank absent.csv", "absent.csv: no such file"),
        (f"{FIT} --path-length 5", "--absorbance, which is not given"),
        (f"{FIT} --keep sample=s1..s3 --validate", "4 or more slices"),
        ("fit x.npy -r 1 --scatter auto", "wavelengths in nm"),
        ("score x.npy scans", "not a saved model"),
    ],
)
def test_refusals(run, line, message):
    done = run(line)
    assert done.status and re.search(message, done.err) and done.err.count("\n") == 1


def test_score_repeats_a_mask_that_all_samples_shared(run, planted):
    seen = np.random.default_rng(0).random(planted.shape[1:]) < 0.7
    np.save("seen.npy", seen)
    np.save("spoiled.npy", np.where(seen, planted, 5))
    assert run("fit spoiled.npy -r 2 --mask seen.npy --out o").status == 0
    scores = run("score o/model.npz spoiled.npy --json").json["scores"]
    assert_allclose(scores, aoadmm.load("o/model.npz").factors[0], rtol=1e-3, atol=1e-4)


def fmax_after(run, flags, inputs="day"):
    done = run(f"fit {inputs} -r 3 --non-negative -q --scatter 15 {flags} --out o --force")
    assert done.status == 0, done.err
    return pd.read_csv("o/fmax.csv", index_col=0).to_numpy()


def test_a_sample_sheet_and_files_paired_by_their_endings(run):
    water = SCANS.scatter.mean(0)
    expected = fmax_after(
        run, "--blank water.csv --raman blank --absorbance absorbance.csv", "scans"
    )
    Path("day").mkdir()
    lines = ["Rivers in May\n\nSample;Blank;Dilution;Site"]
    for number, (name, scan) in enumerate(zip(NAMES, SCANS.data.tensor, strict=True)):
        lamp, dilution = 1 + number % 2, 1 + number / 2
        values = lamp * ((scan - water) / dilution + water)
        pd.DataFrame(values, EM, EX).to_csv(f"day/{name}PEM.dat", sep="\t")
        pd.DataFrame(lamp * water, EM, EX).to_csv(f"day/{name}BEM.dat", sep="\t")
        absorbance_of([name]).to_csv(f"day/{name}ABS.dat", sep="\t", header=False)
        lines.append(f"{name};s{number % 2}BEM.dat;{str(dilution).replace('.', ',')};river")
    Path("day/sheet.csv").write_text("\n".join([lines[0], *lines[:0:-1]]))
    scans = " ".join(f"day/{name}PEM.dat" for name in NAMES)
    flags = "--raman blank --absorbance ABS.dat --sample-sheet day/sheet.csv"
    assert_allclose(fmax_after(run, flags, scans), expected, rtol=1e-3)
    assert "--sample-sheet" in run(f"score o/model.npz {scans} --absorbance ABS.dat").err
    assert_allclose(run(f"score o/model.npz {scans} {flags} --json").json["fmax"], expected, 5e-3)
    rows = [f"{name}PEM.dat,{1 + number / 2}" for number, name in enumerate(NAMES)]
    Path("day/sheet.csv").write_text("\n".join(["file,dilution factor", *rows]))
    assert_allclose(fmax_after(run, f"{flags} --blank BEM.dat"), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("name,day\ns0,1", "must name the column sample"),
        ("sample,dilution\ns0,2\ns0,3", "line 2: the sheet lists 's0' twice"),
        ("sample,dilution\ns0,2\ns1,-1", "line 3: dilution must be a positive number"),
        ("sample,dilution\ns0,2", "dilution lacks the labels s1"),
        ("sample,blank\ns0,water.csv", "blank lacks the labels s1"),
    ],
)
def test_a_faulty_sample_sheet_is_refused(run, sheet, message):
    Path("sheet.csv").write_text(sheet)
    assert message in run(f"{FIT} --sample-sheet sheet.csv").err


def test_files_have_the_names_of_the_wavelengths_and_of_rows_and_columns(run):
    run(f"{FIT} --scatter auto --keep row=300:600 --out o")
    named, placed = (pd.read_csv(f"o/mode1_{name}.csv") for name in ("emission", "row"))
    assert (named.columns[0], placed.columns[0]) == ("emission", "row")
    assert np.array_equal(named, placed) and Path("o/mode2_column.csv").exists()


def test_a_block_keeps_the_roles_of_its_rows_and_columns(run):
    pd.DataFrame(SCANS.factors[0], NAMES, list("abc")).to_csv("more.csv")
    flags = "--keep emission=280:400 --keep excitation=330:450 --constraint 'scans row=unimodal'"
    done = run(f"fit -r 1 -q --out o --block scans scans {flags} --block more more.csv")
    assert done.status == 0, done.err
    model = aoadmm.load("o/model.npz")
    assert model.labels["scans emission"].max() == 400
    assert model.factors["scans row"] is model.factors["scans emission"]
    assert model.normalized().factors["scans column"].shape == (13, 1)
    assert {"mode1_scans_row.csv", "mode1_scans_emission.csv"} <= {
        x.name for x in Path("o").iterdir()
    }
