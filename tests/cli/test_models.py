"""PARAFAC2, Tucker and coupled models, from files to a report and back to scores."""

import csv
import io
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import scipy.io

import aoadmm
from tests.problems import shifted_peaks

SLICES, (AMOUNTS, _, SPECTRA) = shifted_peaks(6, noise=0.001)
RNG = np.random.default_rng(0)
SCORES, GENES, LIPIDS = (RNG.random((n, 2)) ** 2 + 0.05 for n in (8, 9, 5))
NAMES = [f"s{n}" for n in range(8)]
HOSTILE = "=1+1<i>"


def table(path):
    return pd.read_csv(path, index_col=0)


def charts(folder):
    """Return the report's text, and its charts, each of which must be well-formed."""
    text = Path(folder, "report.html").read_text()
    found = [
        ElementTree.fromstring(f"<svg{x.split('</svg>')[0]}</svg>") for x in text.split("<svg")[1:]
    ]
    assert "nan" not in text and "<i>" not in text
    return text, found


def write_runs(folder="runs", jitter=0.013, slices=SLICES):
    Path(folder).mkdir()
    for n, x in enumerate(slices):
        times = pd.Index((np.arange(len(x)) / 10 + 1 + jitter * n).round(3), name="time")
        pd.DataFrame(x, times, 40 + np.arange(x.shape[1])).to_csv(f"{folder}/run{n}.csv")


def write_blocks():
    noise = 1 + 1e-3 * np.random.default_rng(1).standard_normal((8, 9))
    pd.DataFrame(SCORES @ GENES.T * noise, NAMES, [f"g{n}" for n in range(9)])[1:].to_csv("rna.csv")
    lipids = pd.DataFrame(SCORES[:, :1] @ LIPIDS[:, :1].T, NAMES, list("abcde"))
    lipids[:6][::-1].to_csv("fat.csv")


def test_parafac2_keeps_each_files_rows_and_scores_them_again(run):
    write_runs()
    line = "fit runs --model parafac2 --modes run,time,mz -r 2 --constraint run,mz=non_negative"
    record = run(f"{line} --out out --json").json
    assert record["model"] == "parafac2" and record["shape"] == [6, list(map(len, SLICES)), 8]
    assert record["missing"] == 0
    a, c = table("out/mode0_run.csv"), table("out/mode2_mz.csv")
    profiles = table("out/mode1_time.csv").loc["run3"].set_index("time")
    rebuilt, given = (profiles * a.loc["run3"]) @ c.T, table("runs/run3.csv")
    np.testing.assert_allclose(rebuilt, given, atol=0.005)
    np.testing.assert_array_equal(rebuilt.index, given.index)
    assert aoadmm.compare((None, [a, c]), (None, [AMOUNTS, SPECTRA])).score > 0.99
    text, drawn = charts("out")
    assert "PARAFAC2, rank 2" in text
    assert [n for x in drawn if (n := len(x.findall("polyline[@class='slice']")))] == [6, 6]
    for files in ("runs/run4.csv runs/run1.csv", "runs/run2.csv"):
        scores = table(io.StringIO(run(f"score out/model.npz {files}").out))
        np.testing.assert_allclose(scores.iloc[:, :2], a.loc[scores.index], rtol=2e-3)
        fitted = aoadmm.load("out/model.npz").to_slices()[n := int(scores.index[0][-1])]
        error = np.linalg.norm(fitted - SLICES[n]) / np.linalg.norm(SLICES[n])
        assert scores["relative_error"].iloc[0] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize(
    "source", ["each", "a.npz", "a.mat --variable x", "a.xlsx", "a.npy", "long"]
)
def test_slices_come_in_any_container(run, source):
    Path("each").mkdir()
    cell, padded, rows = np.empty(6, object), np.full((6, 30, 8), np.nan), []
    with pd.ExcelWriter("a.xlsx") as book:
        for n, x in enumerate(SLICES):
            np.save(f"each/{n}.npy", x)
            cell[n], padded[n, : len(x)] = x, x
            pd.DataFrame(x).add_prefix("m").add_prefix("t", axis=0).to_excel(
                book, sheet_name=f"s{n}"
            )
            rows += [(n, f"row {j} of {n}", k, value) for (j, k), value in np.ndenumerate(x)]
    np.savez("a.npz", *SLICES), np.save("a.npy", padded)
    scipy.io.savemat("a.mat", {"X": cell, "other": np.ones((3, 3))})
    pd.DataFrame(rows, columns=list("abcv")).to_csv("long.csv", index=False)
    source = source.replace("long", "long.csv --modes a,b,c --value v --unlisted missing")
    record = run(f"fit {source} --model parafac2 -r 2 --out out --json").json
    expected = aoadmm.factorize_parafac2(SLICES, 2, random_state=0).report.errors[-1]
    assert record["shape"][1] == list(map(len, SLICES))
    assert record["relative_error"] == pytest.approx(expected, rel=0.01) and charts("out")


def test_parafac2_repeats_its_steps_on_slices_of_other_lengths(run):
    write_runs()
    write_runs("new", slices=[SLICES[2], np.vstack([SLICES[1], np.zeros((9, 8))])])
    run("fit runs --model parafac2 -r 2 --keep 2=41:46 --drop 0=run0 --scale 2 --out out")
    assert table("out/mode1_row.csv").loc["run1", "row"].iloc[0] == 1.013
    scores, fitted = run("score out/model.npz new --json").json, table("out/mode0_sample.csv")
    np.testing.assert_allclose(scores["scores"], fitted.loc[["run2", "run1"]], rtol=2e-3)


def test_a_window_of_time_needs_one_grid_for_old_and_new(run):
    write_runs()
    line = "fit runs --model parafac2 -r 2 --keep 1=1.3:3.2 --out out"
    assert "--interpolate" in run(line).err
    assert run(f"{line} --interpolate").status == 0
    assert run("score out/model.npz runs/run3.csv").status == 1
    scores = run("score out/model.npz runs/run3.csv --interpolate --json").json["scores"]
    np.testing.assert_allclose(scores[0], table("out/mode0_sample.csv").loc["run3"], rtol=2e-3)


def test_a_folder_of_masks_hides_entries_of_the_slices(run):
    masks = [np.random.default_rng(n).random(x.shape) > 0.05 for n, x in enumerate(SLICES)]
    write_runs(slices=[np.where(m, x, 99) for m, x in zip(masks, SLICES, strict=True)])
    write_runs("masks", slices=[m * 1 for m in masks])
    line = "fit runs --model parafac2 -r 2 --mask masks --tol 1e-3 --json"
    assert run(line).json["relative_error"] < 0.02


def test_parafac2s_rank_and_validation_are_written(run):
    write_runs()
    record = run(
        "rank runs --model parafac2 --ranks 1-2 --n-init 1 --validate --out out --json"
    ).json
    assert (record["best"], record["alternative"]) == (2, None) and record["validation"]["passed"]
    errors, profiles = table("out/se_mode1_row.csv"), table("out/mode1_row.csv")
    assert errors.shape == (sum(map(len, SLICES)), 5)
    assert np.corrcoef(errors["component_1"], profiles["component_1"])[0, 1] ** 2 > 0.9999
    assert "Halves of component 1" in charts("out")[0]


def test_tuckers_files_rebuild_the_data(run, planted):
    line = f"fit x.npy -r 2,3,2 --non-negative --modes 'a,{HOSTILE},c' --max-iter 50 --out out"
    assert run(line).status == 0
    model, core = aoadmm.load("out/model.npz"), pd.read_csv("out/core.csv")
    assert model.rank == (2, 3, 2) and model.core_constraints == (aoadmm.prox.NonNegative(),)
    dense = np.zeros(model.rank)
    dense[tuple(core.iloc[:, :3].to_numpy().T)] = core["value"]
    factors = [table(path) for path in sorted(Path("out").glob("mode?_*.csv"))]
    np.testing.assert_allclose(np.einsum("abc,ia,jb,kc->ijk", dense, *factors), planted, atol=0.01)
    assert core.columns[1] == f"'{HOSTILE}" and "<h2>Core</h2>" in charts("out")[0]
    assert run("fit x.npy -r 2 --out out --force").status == 0 and not Path("out/core.csv").exists()


@pytest.mark.parametrize("source", ["x.npy", "x.tns"])
def test_tuckers_shares_and_scores_are_those_of_its_tensor(run, planted, source):
    data = planted * (np.random.default_rng(0).random(planted.shape) < 0.2)
    data[-1, -1, -1] = 1
    np.save("x.npy", data)
    np.savetxt("x.tns", np.column_stack([np.argwhere(data) + 1, data[data != 0]]), "%.17g")
    error = run(f"fit {source} --relative-error 0.6 --out out --json").json["relative_error"]
    model = aoadmm.load("out/model.npz")
    assert error <= 0.6 and pd.read_csv("out/core.csv")["share"].sum() == pytest.approx(
        1 - error**2
    )
    found = run(f"score out/model.npz {source} --samples 1 --json").json
    np.testing.assert_allclose(found["scores"], model.factors[1], atol=0.01)
    misfit, size = (np.linalg.norm(x, axis=(0, 2)) for x in (data - model.to_tensor(), data))
    np.testing.assert_allclose(found["relative_error"], misfit / size, atol=1e-3)


def test_the_core_takes_constraints_and_can_be_held(run):
    run("fit x.npy --model tucker -r 2 --constraint unit_norm --constraint core=l1:0.01 --out a")
    run("fit x.npy -r 2,2,2 --init a/model.npz --fixed-modes core,1 --out b")
    first, second = (aoadmm.load(f"{name}/model.npz") for name in "ab")
    assert first.core_constraints == (aoadmm.prox.L1(0.01),)
    np.testing.assert_array_equal(first.core, second.core)


def test_each_block_has_its_own_flags_and_the_fit_has_all(run):
    write_blocks()
    line = (
        f"fit --loss kl --block '{HOSTILE}' rna.csv --weight 2 --mode-names sample,gene -r 2 "
        "--block=fat fat.csv --loss least_squares --components 1 --non-negative "
        "--max-iter 40 --out out --json"
    )
    record, model = run(line).json, aoadmm.load("out/model.npz")
    assert record["blocks"]["fat"]["shape"] == [6, 5] and record["relative_error"] < 2e-3
    assert model.mode_names == ("sample", "gene", "fat column") and "weight 2" in repr(model)
    assert [type(model[b].loss).__name__ for b in model.blocks] == ["KL", "LeastSquares"]
    assert model["fat"].rank == 1 and all(model.constraints.values())
    scores = table("out/mode0_sample.csv")
    rebuilt = scores @ table("out/mode2_fat_column.csv").T
    np.testing.assert_allclose(rebuilt.loc[NAMES[:6]], table("fat.csv")[::-1], atol=2e-3)
    assert "share of fat" in charts("out")[0]
    found = run(f"score out/model.npz --block fat fat.csv --block '{HOSTILE}' rna.csv").out
    rows = {row["sample"]: row for row in csv.DictReader(io.StringIO(found))}
    assert rows["s7"]["relative_error_fat"] == rows["s0"][f"relative_error_{HOSTILE}"] == ""
    assert float(rows["s3"]["relative_error_fat"]) < 0.01
    for name, row in rows.items():
        assert float(row["component_1"]) == pytest.approx(scores.loc[name, "component_1"], 0.01)


def test_plain_inputs_are_blocks_that_share_their_first_mode(run, planted):
    np.save("y.npy", planted[:, :, 0])
    line = "rank x.npy y.npy --model coupled --ranks 1,2 --n-init 1 --validate --out out --json"
    record = run(line).json
    assert record["best"] == 2 and record["validation"]["passed"] and charts("out")
    assert record["mode_names"] == ["sample", "x mode1", "x mode2", "y mode1"]
    scores = run("score out/model.npz y.npy --json").json["scores"]
    np.testing.assert_allclose(scores, table("out/mode0_sample.csv"), atol=0.01)
    assert "has the blocks x, y, but not 'z'" in run("score out/model.npz z.npy").err
    assert "has no mode 'x mode1'" in run("score out/model.npz y.npy --samples 1").err


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("fit x.npy -r 2,2,2 --model cp", 2, "a rank for each mode is for --model tucker"),
        ("fit x.npy -r 2 --weight 2", 2, "--weight is for --model coupled"),
        ("fit x.npy --block y y.npy -r 2", 2, "x.npy is in no block"),
        ("fit --block y -r 2", 2, "takes a name and then its input"),
        ("fit --block y y.npy --block y x.npy -r 2", 2, "two blocks are named 'y'"),
        ("fit y.npy y.npy --model coupled -r 2", 2, "two inputs are called 'y'"),
        ("fit x.npy y.npy --model coupled -r 2", 1, "length 7 in block 'x' (axis 0), but 3 in"),
        ("fit --block x x.npy --block y y.npy --mode-names p,q -r 2", 1, "no other block has"),
        ("fit x.npy --mode-names p,q -r 2", 1, "--mode-names has 2 names"),
        ("fit x.npy -r 2,2", 1, "3 modes"),
        ("fit y.npy --model parafac2 -r 1", 1, "PARAFAC2 needs several matrices"),
        ("fit y.npy z.npy --model parafac2 -r 1", 1, "z.npy: it has 5 columns, but y has 4"),
        ("fit y.npy x.npy --model parafac2 -r 1", 1, "x.npy: it holds several samples"),
        ("fit runs --model parafac2 -r 29", 1, "slice 2 (run2) has 28 rows"),
        ("fit runs --model parafac2 -r 2 --validate --samples 2", 1, "are its slices"),
        ("fit runs -r 2", 1, "With --model parafac2"),
        ("fit x.npy -r 1,1,1 --init cp.npz", 1, "is a CP model, so it cannot start a Tucker one"),
        ("score cp.npz --block x x.npy", 1, "--block is for a coupled model"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(run, planted, line, status, cause):
    write_runs()
    np.save("y.npy", np.ones((3, 4))), np.save("z.npy", np.ones((3, 5)))
    aoadmm.factorize(planted, 1, n_iter_max=0).save("cp.npz")
    outcome = run(line)
    assert outcome.status == status and cause in outcome.err
    assert not Path("aoadmm-results").exists()
