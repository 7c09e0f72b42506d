import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import aoadmm
from aoadmm import losses, prox
from aoadmm.cli._blocks import parse
from aoadmm.cli._terms import parse_constraint, parse_loss
from aoadmm.search import starts
from aoadmm.solver import driver


def test_the_main_job_needs_no_extra():
    extras = ["pandas", "xarray", "pyarrow", "h5py", "zarr", "dask", "matplotlib", "numba", "torch"]
    code = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras}));"
        "runpy.run_module('aoadmm', run_name='__main__')"
    )
    line = "fit indian-pines --rank 3 --non-negative --max-iter 2"
    done = subprocess.run(
        [sys.executable, "-c", code, *line.split()],
        cwd=Path(aoadmm.__file__).parents[1],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "145 x 145 x 200" in done.stdout
    assert "sweep" in done.stderr


def test_json_describes_the_saved_model(run, planted):
    found = run("fit x.npy --rank 1 --non-negative --json --out o").json
    model = aoadmm.load("o/model.npz")
    error = np.linalg.norm(planted - model.to_tensor()) / np.linalg.norm(planted)
    assert found["relative_error"] == pytest.approx(error)
    assert (found["shape"], found["rank"], found["converged"]) == ([7, 8, 9], 1, True)
    assert found["n_iter"] == model.report.n_iter
    assert found["seconds"] > 0


def test_flags_reach_the_fit(run, planted):
    run(
        "fit x.npy --modes a,b,Time -r 2 --constraint time=smooth:0.1,order=1 --seed 3 --n-init 2 "
        "--constraint 0,b=l2_ball --loss huber:0.5 --max-iter 4 --tol 0 --dtype float32 --out o"
    )
    expected = aoadmm.factorize(
        planted.astype(np.float32),
        2,
        constraints={0: prox.L2Ball(), 1: prox.L2Ball(), 2: prox.Smooth(0.1, 1)},
        loss=losses.Huber(0.5),
        random_state=3,
        n_init=2,
        n_iter_max=4,
        tol=0,
    )
    order = np.argsort(-expected.explained_variance)
    for found, factor in zip(aoadmm.load("o/model.npz").factors, expected.factors, strict=True):
        assert_array_equal(found, factor[:, order])


@pytest.mark.parametrize(
    ("text", "modes", "expected"),
    [
        ("non-negative", None, prox.NonNegative()),
        ("NonNegative()", None, prox.NonNegative()),
        ("1:l1:0.5", "1", prox.L1(0.5)),
        ("l1=0.5", None, prox.L1(0.5)),
        ("box=box:-1,inf", "box", prox.Box(-1, np.inf)),
        ("a,b=simplex(over=rows)", "a,b", prox.Simplex(over="rows")),
        ("time=monotone:false", "time", prox.Monotone(False)),
    ],
)
def test_constraints_as_typed(text, modes, expected):
    found = parse_constraint(text)
    assert (found[0], repr(found[1])) == (modes, repr(expected))


@pytest.mark.parametrize("name", ["x.npy", "x.tns"])
def test_backends_agree(run, backend, planted, name):
    np.savetxt("x.tns", np.c_[np.argwhere(planted) + 1, planted.ravel()])
    device = f"--device {backend.device}" if backend.device else ""
    line = "-r 1 --max-iter 20 --dtype float32 --json"
    found = run(f"fit {name} {line} --backend {backend.name} {device} --out o").json
    expected = run(f"fit x.npy {line}").json
    assert found["relative_error"] == pytest.approx(expected["relative_error"], rel=1e-3)
    assert found["dtype"] == "float32"


def test_a_mask_from_a_file_or_from_the_input(run, planted):
    mask = np.random.default_rng(0).random(planted.shape) < 0.9
    np.savez("both.npz", X=np.where(mask, planted, 99), seen=mask)
    np.save("mask.npy", mask)
    for source in ("seen", "mask.npy"):
        found = run(f"fit both.npz --variable X --mask {source} -r 2 --json").json
        assert found["relative_error"] < 1e-4


def test_weights_from_a_column(run):
    Path("a.csv").write_text("a,b,v,w\nx,p,1,1\nx,q,2,1\ny,p,3,1\ny,q,99,0\nz,p,5,2\n")
    line = "fit a.csv --modes a,b --value v --entry-weights w -r 1"
    assert "--unlisted missing" in run(line).err
    run(f"{line} --unlisted missing --out o")
    assert_allclose(aoadmm.load("o/model.npz").to_tensor(), [[1, 2], [3, 6], [5, 10]], rtol=1e-3)


def test_new_samples_on_a_saved_models_factors(run, planted):
    run("fit x.npy -r 2 --out o")
    np.save("new.npy", 2 * planted[:3])
    run("fit new.npy -r 2 --init o/model.npz --fixed-modes 1,2 --out new")
    old, new = aoadmm.load("o/model.npz"), aoadmm.load("new/model.npz")
    assert_array_equal(new.factors[1], old.factors[1])
    assert_allclose(new.factors[0], 2 * old.factors[0][:3], atol=1e-5)


@pytest.mark.parametrize("name", ["x.zarr", "x.npy"])
def test_streaming(run, planted, name):
    zarr.create_array("x.zarr", data=planted, chunks=(4, 8, 9))
    found = run(f"fit {name} -r 1 --stream --dtype float32 --json --out o").json
    assert (found["layout"], found["dtype"]) == ("streamed", "float32")
    expected = run("fit x.npy -r 1 --json").json["relative_error"]
    assert found["relative_error"] == pytest.approx(expected, rel=1e-3)


def test_rank_finds_the_planted_one(run, planted):
    np.save("x.npy", planted + 0.003 * np.random.default_rng(1).normal(size=planted.shape))
    found = run("rank x.npy --ranks 1-2,3 --n-init 2 --json --out o").json
    assert found["best"] == aoadmm.load("o/model.npz").rank == 2
    assert [row["rank"] for row in found["table"]] == [1, 2, 3]
    assert_array_equal(np.loadtxt("o/ranks.csv", delimiter=",", skiprows=1, usecols=0), [1, 2, 3])
    assert "Recommended rank: 2" in run("rank x.npy --ranks 1 2 --n-init 1").out


def press_ctrl_c(monkeypatch, sweep, times):
    advance = driver.advance

    def pressing(loop, state):
        if state.sweeps.max() == sweep - 1 and loop.rule in (None, rules[-1]):
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)
        return advance(loop, state)

    rules, usual_rule = [], starts.usual_rule
    monkeypatch.setattr(starts, "usual_rule", lambda w: rules.append(usual_rule(w)) or rules[-1])
    monkeypatch.setattr(driver, "advance", pressing)


@pytest.mark.parametrize("times", [1, 2])
def test_ctrl_c_saves_the_best_model_so_far(run, monkeypatch, planted, times):
    press_ctrl_c(monkeypatch, 4, times)
    handler = signal.getsignal(signal.SIGINT)
    done = run("fit x.npy -r 2 --n-init 3 --tol 0 --out o --json")
    model = aoadmm.load("o/model.npz")
    error = np.linalg.norm(planted - model.to_tensor()) / np.linalg.norm(planted)
    assert (done.status, done.json["interrupted"], model.report.n_iter) == (130, True, 5 - times)
    assert done.json["relative_error"] == pytest.approx(error)
    assert "Interrupted" in Path("o/report.html").read_text()
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_checkpoint_resumes_to_the_same_model(run, monkeypatch):
    line = "fit x.npy -r 2 --max-iter 8 --tol 0 --force"
    run(f"{line} --out whole")
    with monkeypatch.context() as patch:
        press_ctrl_c(patch, 3, 1)
        assert run(f"{line} --out o --checkpoint o/fit.ckpt").status == 130
    assert "Resuming" in run(f"{line} --out o --checkpoint o/fit.ckpt").err
    assert_array_equal(*(aoadmm.load(f"{o}/model.npz").to_tensor() for o in ("o", "whole")))
    assert "other data or settings" in run("fit x.npy -r 3 --checkpoint o/fit.ckpt").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gone.csv -r 1", r"gone\.csv: no such file"),
        ("bad.tns -r 1", r"bad\.tns, line 2"),
        ("x.npy -r 0", "--rank.*1 or more"),
        ("x.npy", "required: --rank"),
        ("x.npy -r 1000000000", "memory"),
        ("x.npy -r 1 --constraint smoth:1", "unknown constraint 'smoth'.*smooth"),
        ("x.npy -r 1 --constraint 1=smoth", "unknown constraint 'smoth'"),
        ("x.npy -r 1 --constraint l1", "l1:strength"),
        ("x.npy -r 1 --constraint l1:much", "--constraint l1:much"),
        ("x.npy -r 1 --constraint 3=unimodal", "mode 3, out of range"),
        ("x.npy -r 1 --constraint time=unimodal", "unknown mode 'time'"),
        ("x.npy -r 1 --loss square", "unknown loss.*least_squares"),
        ("x.npy -r 1 --loss bernoulli", r"x\.npy: .*domain"),
        ("x.npy -r 1 --value v", "--value does not apply"),
        ("x.npy -r 1 --device cuda", "NumPy has no device"),
        ("x.npy -r 1 --fixed-modes 0", "--init"),
        ("x.npy -r 1 --init x.npy", r"x\.npy"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(run, line, message):
    Path("bad.tns").write_text("1 1 1\n1 x 2\n")
    if "bernoulli" in line:
        np.save("x.npy", -np.ones((2, 2)))
    done = run(f"fit {line} --json --quiet --out deep/o")
    assert done.status in (1, 2)
    assert re.fullmatch(rf"aoadmm: error: .*{message}.*\n", done.err)
    assert not done.out
    assert not Path("deep").exists()


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    Path("a.xlsx").write_text("anything")
    assert "'io' extra" in run("fit a.xlsx -r 1").err


@pytest.mark.parametrize("where", ["--help", "fit --help", "rank --help", "command-line", "files"])
def test_the_examples_are_valid_commands(run, where):
    docs = Path(__file__).parents[2] / "docs"
    text = run(where).out if "--" in where else (docs / f"{where}.md").read_text()
    examples = re.findall(r"^ *aoadmm ((?:fit|rank) (?!INPUT).*)", text.replace("\\\n", ""), re.M)
    assert examples
    for example in examples:
        args = parse(shlex.split(example))
        assert isinstance(parse_loss(args.loss), losses.Loss)
        assert all(isinstance(parse_constraint(c)[1], prox.Constraint) for c in args.constraint)


def test_a_constraints_file_is_matched_by_label(run):
    Path("x.csv").write_text(",u,v\na,1,2\nb,2,4\nc,3,6\n")
    Path("known.csv").write_text(",s\nc,3\na,1\nb,2\n")
    assert (
        run("fit x.csv -r 1 --constraint row=fixed:known.csv --json").json["relative_error"] < 1e-6
    )
    Path("known.csv").write_text(",s,t,source\nc,3,0,x\na,1,0,x\nb,2,0,x\n")
    notes = run("fit x.csv -r 2 --constraint row=fixed:known.csv --json").json["notes"]
    assert "known.csv: left out the column 'source'" in notes[0]
    Path("known.csv").write_text(",s\nd,3\na,1\nb,2\n")
    assert "lacks the label c" in run("fit x.csv -r 1 --constraint row=fixed:known.csv").err


def test_a_refusal_names_a_flag_that_works_and_the_report_says_what_it_did(run):
    Path("x.csv").write_text("site,N,P\nA,1,<0.1\nB,3,4\nC,n.d.,6\n")
    flag = re.search(r"give (--missing '.*?')", run("fit x.csv -r 1").err)[1]
    assert run(f"fit x.csv -r 1 {flag} --out o --json").json["missing"] == 1 / 3
    assert "read 2 values as missing" in Path("o/report.html").read_text()
