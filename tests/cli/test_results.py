import csv
import errno
import os
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import aoadmm
from aoadmm._support import progress
from aoadmm.cli import _commands
from benchmarks.bench_uniqueness import angle, noisy, shares, spectra


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)


def test_each_mode_has_a_labelled_table_of_the_models_factor(run):
    Path("a.csv").write_text("shop,nm\n007,250\n007,-1.5\nZürich,250\n", "utf-8")
    assert run("fit a.csv --modes shop,nm -r 2 --out o").status == 0
    assert set(contents("o")) == {"model.npz", "report.html", "mode0_shop.csv", "mode1_nm.csv"}
    model = aoadmm.load("o/model.npz")
    for mode, (name, labels) in enumerate(
        {"shop": ["007", "Zürich"], "nm": ["-1.5", "250"]}.items()
    ):
        table = pd.read_csv(f"o/mode{mode}_{name}.csv", dtype=str)
        assert table[name].tolist() == labels
        assert_array_equal(table.iloc[:, 1:].astype(float), model.factors[mode])


def test_indices_keep_the_files_numbering(run):
    Path("a.tns").write_text("1 0 5\n2 1 6\n")
    run("fit a.tns -r 1 --out o")
    assert [pd.read_csv(f"o/mode{m}.csv").iloc[:, 0].tolist() for m in (0, 1)] == [[1, 2], [0, 1]]


def test_labels_stay_text(run):
    labels = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "a;=1+1", "<script>f()</script>", "\x1b[2J"]
    names = ["../../<b>up", '=A1"']
    with open("a.csv", "w", newline="") as file:
        csv.writer(file).writerows([names, *([label, n % 2] for n, label in enumerate(labels))])
    done = run(f"fit a.csv --modes '{','.join(names)}' --unlisted missing -r 1 --out o")
    assert set(os.listdir()) == {"a.csv", "x.npy", "o"}
    assert {"mode0_b_up.csv", "mode1_A1.csv"} < set(contents("o"))
    for name in ("mode0_b_up.csv", "mode1_A1.csv"):
        for delimiter in ",;":
            rows = csv.reader(Path("o", name).read_text().splitlines(), delimiter=delimiter)
            cells = [cell for row in rows for cell in (row if delimiter == ";" else row[:1])]
            assert not any(cell[0] in "=+-@" for cell in cells)
    page = Page("o/report.html")
    assert not {"script", "b"} & set(page.tags)
    assert any("<script>f()</script>" in text for text in page.texts)
    assert "\x1b" not in done.out + done.err
    assert set(aoadmm.load("o/model.npz").labels[0]) == set(labels)


@pytest.mark.parametrize(
    "array",
    [
        np.zeros((3, 20)),
        np.ones((1, 20), bool),
        np.arange(60).reshape(3, 20) * 1e-150,
        np.arange(60).reshape(3, 20) * (1 + 2j),
        np.random.default_rng(0).normal(size=(2, 3000)),
    ],
    ids=["zero", "constant", "tiny", "complex", "long"],
)
def test_the_page_is_whole_and_needs_nothing_else(run, array):
    np.save("x.npy", array)
    assert run("fit x.npy -r 2 --max-iter 5 --out o").status == 0
    page = Page("o/report.html")
    assert page.tags.count("svg") == 2 * 2 + 3
    assert not {"src", "href"} & {name for name, _ in page.attributes}
    drawn = " ".join(value for name, value in page.attributes if name in ("d", "points", "width"))
    assert "nan" not in drawn and "inf" not in drawn
    assert Path("o/report.html").stat().st_size < 100_000


def test_earlier_results_are_replaced_only_by_force(run):
    run("fit x.npy --modes a,b,c -r 1 --out o")
    Path("o/mode7_mine.csv").write_text("my own notes")
    before = contents("o")
    done = run("fit x.npy -r 2 --out o")
    assert (done.status, "--force" in done.err, contents("o")) == (1, True, before)
    assert run("fit x.npy -r 2 --out o --force").status == 0
    tables = {name for name in contents("o") if name.endswith(".csv")}
    assert tables == {"mode0.csv", "mode1.csv", "mode2.csv", "mode7_mine.csv"}
    assert aoadmm.load("o/model.npz").rank == 2


@pytest.mark.parametrize("line", ["x.npy --out x.npy", "x.npy --out x.npy/o", ". --out . --force"])
def test_the_folder_is_checked_before_the_data_is_read(run, line):
    done = run(f"fit {line} -r 1")
    assert done.status == 1
    assert done.err.count("\n") == 1
    assert "--out" in done.err or "cannot write" in done.err


def test_a_full_disk_leaves_the_earlier_results_whole(run, monkeypatch):
    def fail(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    run("fit x.npy -r 1 --out o")
    before = contents("o")
    monkeypatch.setattr(_commands, "page", fail)
    done = run("fit x.npy -r 2 --out o --force")
    assert (done.status, "No space" in done.err, contents("o")) == (1, True, before)


def test_without_out_each_fit_gets_a_new_folder(run):
    Path("aoadmm-results/x-2").mkdir(parents=True)
    Path("aoadmm-results/x-2/report.html").write_text("mine")
    for folder in ("x", "x-3"):
        assert str(Path("aoadmm-results", folder, "report.html")) in run("fit x.npy -r 2").out
        assert aoadmm.load(f"aoadmm-results/{folder}/model.npz").rank == 2
    assert Path("aoadmm-results/x-2/report.html").read_text() == "mine"


@pytest.mark.parametrize("words", ["x.npy --no-save", "x.npy --json", "absent.npy"])
def test_a_command_that_saves_nothing_leaves_no_folder(run, words):
    run(f"fit {words} -r 2")
    assert [path.name for path in Path().iterdir()] == ["x.npy"]


def test_a_default_folder_that_cannot_be_made_does_not_cost_the_fit(run):
    Path("aoadmm-results").write_text("mine")
    done = run("fit x.npy -r 2")
    assert done.status == 0 and "will not be saved" in done.err and "Relative error" in done.out


def test_progress_in_a_log_is_a_few_plain_lines(run, monkeypatch):
    seconds = iter(range(10**6))
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    log = run("fit x.npy -r 2 --tol 0 --max-iter 100 --no-save").err
    lines = [line for line in log.split("\n") if line.startswith("fitting: sweep ")]
    assert "\r" not in log and 3 <= len(lines) <= 7 and "100/100, error" in lines[-1]


def test_references_are_matched_by_label_and_named_in_the_report(run):
    rng, rows = np.random.default_rng(0), [f"c{n}" for n in range(8)]
    table = pd.DataFrame(rng.random((8, 5)), rows, ["a", "b", "<i>c", "d", "e"]).rename_axis(
        "channel"
    )
    table[::-1].to_csv("references.csv")
    pd.DataFrame(np.outer(table["<i>c"], [1, 2, 3]), table.index, list("xyz")).to_csv("a.csv")
    assert "0: <i>c (1.000)" in run("fit a.csv -r 1 --references references.csv --out o").out
    assert "<i>c" in Page("o/report.html").texts and "i" not in Page("o/report.html").tags
    table[1:].to_csv("references.csv")
    assert "c0" in run("fit a.csv -r 1 --references 0=references.csv --out p").err


def test_the_command_unmixes_by_volume_and_shows_the_spread_without_it(run):
    rng = np.random.default_rng(0)
    truth = spectra(rng, 3)[::6]
    np.save("m.npy", noisy(rng, shares(rng, 3, 0.8, 150) @ truth.T, 0.01))
    assert "not unique" in run("fit m.npy -r 3 --non-negative --n-init 3 --out o").out
    assert ("class", "spread") in Page("o/report.html").attributes
    terms = "--constraint 0=simplex:over=rows --constraint 1=min_volume"
    assert run(f"fit m.npy -r 3 --non-negative {terms} --out p").status == 0
    assert angle(truth, aoadmm.load("p/model.npz").factors[1]) < 1
