"""The manual's examples run, in a folder with the files that they name, and its links hold."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from matplotlib import pyplot

import noxfile
from aoadmm.cli import main
from benchmarks import __main__ as benchmarks
from tests.scans import absorbance_of, bell, simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def write_scans(folder):
    scans = simulate(6, (280, 620, 8), (240, 450, 10), heights=(10, 1, 0.5, 0))
    names, *scales = scans.data.labels
    water = pd.DataFrame(scans.scatter.mean(0), *scales)
    for name, scan in zip(names, scans.data.tensor, strict=True):
        for path in (f"scans/{name}.csv", f"new/{name}.csv", f"aqualog/{name}PEM.dat"):
            (folder / path).parent.mkdir(exist_ok=True)
            pd.DataFrame(scan, *scales).to_csv(folder / path)
        water.to_csv(folder / f"aqualog/{name}BEM.dat")
        absorbance_of([name]).to_csv(folder / f"aqualog/{name}ABS.dat", header=False)
    for day in ("mon", "tue"):
        water.to_csv(folder / f"water_{day}.csv")
    (sheet,) = (text for kind, text in blocks(ROOT / "docs/fluorescence.md") if kind == "text")
    (folder / "sheet.csv").write_text(sheet + "".join(f"{x},water_tue.csv,\n" for x in names[2:]))
    return pd.DataFrame(scans.factors[0], names)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("examples"), np.random.default_rng(0)
    amounts = write_scans(folder)
    (20 * amounts @ rng.random((3, 12))).round().add_prefix("g").to_csv(folder / "genes.csv")
    (amounts @ amounts.T).to_csv(folder / "kinship.csv")
    for name, rank in {"scene": 4, "scan": 5}.items():
        cube = np.einsum("ir,jr,kr->ijk", *rng.random((3, 16, rank)) ** 2)
        np.save(folder / f"{name}.npy", cube + 0.01 * rng.random(cube.shape))
    zarr.save_array(folder / "scan.zarr", np.load(folder / "scan.npy"))
    (folder / "runs").mkdir()
    spectra = rng.random((2, 9))
    for shift in range(4):
        peaks = bell(np.arange(20 + shift)[:, None], np.array([7, 11]) + shift, 2)
        np.save(folder / f"runs/{shift}.npy", peaks * rng.uniform(1, 2, 2) @ spectra)
    rows = pd.DataFrame(rng.integers(1, 6, (400, 4)), columns=["shop", "item", "week", "sold"])
    rows.drop_duplicates(["shop", "item", "week"]).to_csv(folder / "sales.csv", index=False)
    rows.drop_duplicates(["shop", "item"]).to_csv(folder / "u.data", index=False, header=False)
    table = pd.DataFrame(rng.random((8, 5)).round(2).astype(str), list("abcdefgh"), list("vwxyz"))
    table.iloc[1, :3] = "n.d.", "<0.1", "-999"
    table.to_csv(folder / "water.csv")
    return folder


def run_command(line, monkeypatch):
    """Installing, checking and timing take too long, so of those only the arguments are tried."""
    program, *words = shlex.split(line.split("&&")[-1], comments=True)
    if Path(program).name == "aoadmm":
        assert main(words) == 0, line
    elif Path(program).name == "nox" and words:
        assert hasattr(noxfile, words[1]), line
        if words[1] == "benchmarks":
            monkeypatch.setattr(sys, "argv", ["benchmarks", *words[3:]])
            assert benchmarks._arguments().suites
    elif program == "python":
        assert (ROOT / f"{words[1].replace('.', '/')}.py").exists(), line
    else:
        assert Path(program).name in ("nox", "pip"), line


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda x: x.name)
def test_the_examples_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "examples"))
    names = {"__name__": "__main__"}
    for kind, text in blocks(page):
        assert kind in ("python", "sh", "text")
        if kind == "python":
            exec(text, names)
        for line in text.replace("\\\n", "").splitlines() if kind == "sh" else ():
            run_command(line, monkeypatch)
    pyplot.close("all")
    if "model" in names:
        assert names["model"].report.errors[-1] < 1
    if "slopes" in names:  # PyTorch's gradient, and JAX's
        assert names["strength"].grad.item() == pytest.approx(float(names["slopes"][0]), rel=1e-2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
