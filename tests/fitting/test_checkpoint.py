import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from aoadmm.fitting.checkpoint import file as _checkpoint
from tests.problems import dense_of, error_of, planted
from tests.tuning import tune

TENSOR = np.abs(planted(noise=0.2)[0])
OPTIONS = {"constraints": "non_negative", "random_state": 0, "n_iter_max": 20, "tol": 0}
# Its entries follow from a formula, so that the stored file suits any NumPy.
STORED = Path(__file__).with_name("checkpoint-format-1.npz")
STORED_DATA = 2 + np.sin(np.arange(120.0) ** 2).reshape(6, 5, 4)


def fit(tensor=TENSOR, rank=3, **options):
    return aoadmm.factorize(tensor, rank, **{**OPTIONS, **options})


def stop_after(count, error=None):
    seen = []

    def callback(model):
        seen.append(model.report.n_iter)
        if error and len(seen) == count:
            raise error
        return len(seen) == count

    callback.seen = seen
    return callback


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tensor": TENSOR.astype("float32") * 1e20},
        {"tol": 1e-4, "n_iter_max": 500, "init": "random"},
        {"n_init": 3, "n_iter_max": 4},
        {"loss": "kl", "mask": TENSOR > 0.01},
        {"loss": "l1", "solver": aoadmm.Solver.paper()},
        {"constraints": [prox.Smooth(0.1), prox.Ridge(0.1), "non_negative"]},
        {"constraints": lambda x: np.maximum(x, 0.01)},
    ],
)
def test_a_resumed_fit_ends_in_the_same_model(tmp_path, options):
    expected, path = fit(**options), tmp_path / "fit"
    fit(**options, checkpoint=path, callback=stop_after(3))
    with pytest.raises(KeyboardInterrupt):
        fit(**options, checkpoint=path, callback=stop_after(3, KeyboardInterrupt))
    for sweeps in (expected.report.n_iter * expected.report.n_starts - 6, 0):
        counter = stop_after(-1)
        model = fit(**options, checkpoint=path, callback=counter)
        assert len(counter.seen) == sweeps
        np.testing.assert_allclose(dense_of(model), dense_of(expected), rtol=1e-9)
        assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-9)
        assert model.report.reason == expected.report.reason
        assert (np.diff(model.report.times) >= 0).all()
    assert list(tmp_path.iterdir()) == [path]


def test_a_fit_can_move_to_another_backend_and_go_on_longer(backend, tmp_path):
    fit(n_iter_max=5, checkpoint=tmp_path / "fit")
    model = fit(backend(TENSOR), checkpoint=tmp_path / "fit")
    np.testing.assert_allclose(dense_of(model), dense_of(fit()), atol=1e-8)


def test_an_unseeded_compressed_fit_resumes(tmp_path, monkeypatch):
    tune(monkeypatch, "CORE_SAVING", 0)
    options = {"tensor": planted((30, 30, 30), noise=0.2)[0], "random_state": None}
    first = fit(**options, checkpoint=tmp_path / "fit", callback=stop_after(3))
    model = fit(**options, checkpoint=tmp_path / "fit")
    assert model.report.errors[:2] == first.report.errors[:2]


def one_entry_changed():
    tensor = TENSOR.copy()
    tensor[3, 2, 1] += 1e-6
    return tensor


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tensor": one_entry_changed()}, "other data"),
        ({"tensor": TENSOR[:, ::-1]}, "other data"),
        ({"tensor": TENSOR[1:]}, "shape"),
        ({"mask": TENSOR > 0.01}, "other data"),
        ({"rank": 2}, "rank"),
        ({"constraints": prox.Box(0, 2)}, "constraints"),
        ({"loss": "huber"}, "loss"),
        ({"random_state": 1}, "random_state"),
        ({"init": "svd"}, "init"),
        ({"tol": 0.1}, "tol"),
        ({"solver": aoadmm.Solver.paper()}, "solver"),
        ({"n_iter_max": 2}, "n_iter_max"),
    ],
)
def test_one_from_another_fit_is_refused_and_kept(tmp_path, change, cause):
    path, options = tmp_path / "fit", {"constraints": prox.Box(0, 1), "n_iter_max": 3}
    fit(**options, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint .*fit .*{cause}"):
        fit(**{**options, **change}, checkpoint=path)
    assert path.read_bytes() == before


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "fit.npz"
    model = fit(checkpoint=path)
    whole = path.read_bytes()
    with np.load(path) as archive:
        header = {**json.loads(archive["header"].tobytes()), "version": 99}
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    newer = path.read_bytes()
    model.save(path)
    flipped = whole[:400] + bytes([whole[400] ^ 1]) + whole[401:]
    for content, cause in [
        (newer, "version 99"),
        (path.read_bytes(), "another kind"),
        *[(bad, "damaged") for bad in (b"", b"notes", whole[: len(whole) // 2], flipped)],
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            fit(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="folder"):
        fit(checkpoint=tmp_path / "absent" / "fit")


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    fit(checkpoint=path, callback=stop_after(3))
    before = path.read_bytes()

    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(_checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.warns(UserWarning, match="No space left") as caught:
        assert fit(checkpoint=path).report.n_iter == 20
    assert len(caught) == 1
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


KILLED_WHILE_WRITING = """
import os, signal, sys
from aoadmm.fitting.checkpoint import file as _checkpoint
from tests.fitting.test_checkpoint import fit
_checkpoint.INTERVAL, _checkpoint.TIME_SHARE, saves = 0, float("inf"), []
def die(file):
    saves.append(file)
    if len(saves) == 8:
        os.ftruncate(file, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die
fit(checkpoint=sys.argv[1])
"""


def test_a_kill_during_a_write_loses_only_the_last_sweep(tmp_path):
    path, root = tmp_path / "fit", Path(__file__).parents[2]
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=root)
    assert killed.returncode == -signal.SIGKILL
    counter = stop_after(-1)
    model = fit(checkpoint=path, callback=counter)
    assert counter.seen[0] == 8
    np.testing.assert_allclose(dense_of(model), dense_of(fit()), rtol=1e-9)
    assert list(tmp_path.iterdir()) == [path]


def stored_fit(path, **options):
    terms = {0: ["non_negative", prox.Smooth(0.1)], 1: prox.L2Ball(), 2: prox.Box(0, 1)}
    return fit(STORED_DATA, 2, constraints=terms, loss="kl", n_init=2, checkpoint=path, **options)


def test_a_file_of_format_1_resumes(tmp_path):
    counter = stop_after(-1)
    model = stored_fit(shutil.copy(STORED, tmp_path), callback=counter)
    assert counter.seen == list(range(6, 21))
    assert model.report.n_starts == 2
    assert model.report.errors[-1] == pytest.approx(error_of(model, STORED_DATA))


@pytest.mark.parametrize("callback", [None, lambda _: False])
def test_a_batch_of_starts_resumes_together_or_one_by_one(tmp_path, callback):
    options = {"n_init": 3, "init": "random", "checkpoint": tmp_path / "fit"}
    fit(n_iter_max=5, **options)
    with np.load(tmp_path / "fit") as archive:
        header = json.loads(archive["header"].tobytes())
    assert (header["version"], [start["sweeps"] for start in header["running"]]) == (2, [5, 5, 5])
    model, expected = fit(callback=callback, **options), fit(n_init=3, init="random")
    assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-9)
    assert (model.report.n_starts, model.report.n_best) == (3, expected.report.n_best)
