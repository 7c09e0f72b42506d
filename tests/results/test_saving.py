import datetime
import errno
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl

import aoadmm
from aoadmm import losses, prox
from aoadmm.backend.arrays import to_numpy
from aoadmm.losses._base import REGISTRY as LOSSES
from aoadmm.prox._base import REGISTRY as CONSTRAINTS
from tests.problems import is_built_in, planted

FIXTURE = Path(__file__).with_name("model_version_1.npz")
TENSOR = planted((6, 5, 4), 2, noise=0.0)[0]

EVERY_CONSTRAINT = [
    *(prox.NonNegative(), prox.Box(None, np.array([3.0, np.inf])), prox.L1(0.1), prox.L0(0.01)),
    *(prox.LogPenalty(0.1, 0.2), prox.Ridge(0.1), prox.Frobenius(0.1), prox.L2Ball(2)),
    *(prox.GroupLasso(0.1, "columns"), prox.Simplex(2, "rows"), prox.L1Ball(), prox.UnitNorm()),
    *(prox.Cardinality(3, "all"), prox.Smooth(0.1, 1), prox.TotalVariation(0.1), prox.Unimodal()),
    *(prox.Quadratic(np.eye(6), 0.1), prox.Quadratic(scipy.sparse.eye_array(6), 0.1)),
    *(prox.Monotone(False), prox.Orthonormal(), prox.Fixed(1.0, columns=[1])),
    prox.MinVolume(0.1, 0.2),
    prox.Fixed(np.where(np.eye(6, 2), 1, np.nan), where=np.eye(6, 2, dtype=bool)),
]
EVERY_LOSS = [
    *(losses.LeastSquares(), losses.L1(), losses.Huber(0.3), losses.KL(), losses.ItakuraSaito()),
    *(losses.Beta(1.5), losses.Alpha(0.5), losses.Bernoulli("odds")),
    *(losses.BernoulliOdds(), losses.PoissonLog(), losses.Rayleigh(), losses.NegativeBinomial(2.5)),
]


def reloaded(model, folder):
    model.save(folder / "model.npz")
    return aoadmm.load(folder / "model.npz")


def quick(tensor=TENSOR, **options):
    return aoadmm.factorize(tensor, 2, n_iter_max=2, random_state=0, **options)


def test_the_file_of_format_version_1_still_opens():
    model = aoadmm.load(FIXTURE)
    np.testing.assert_allclose(model.weights, [30, 2])
    np.testing.assert_allclose(model.factors[0], [[0.6, 0], [0.8, 1]])
    assert model.mode_names == ("site", "day", "band")
    assert model.labels[0].tolist() == ["north", "südlich"] and model.labels[2] is None
    assert model.labels[1][2] == np.datetime64("2024-03-01")
    assert model.constraints == ((prox.NonNegative(),), (prox.Box(0, [9, 9]),), ())
    assert model.loss == losses.Huber(2.0) and model.report.converged
    np.testing.assert_allclose(model.transform(model.to_tensor()), model.factors[0], atol=1e-8)


def test_a_model_of_any_backend_comes_back_exactly_in_numpy(backend, tmp_path):
    model = quick(backend(TENSOR.astype(np.float32)), n_init=2)
    loaded = reloaded(model, tmp_path)
    assert loaded.report == model.report and repr(loaded) == repr(model)
    for found, saved in zip(loaded.factors, model.factors, strict=True):
        np.testing.assert_array_equal(found, to_numpy(saved), strict=True)
    with np.load(tmp_path / "model.npz", allow_pickle=False) as file:
        assert all(file[name].dtype != object for name in file)


def test_the_lists_below_cover_every_built_in_term():
    for registry, terms in ((CONSTRAINTS, EVERY_CONSTRAINT), (LOSSES, EVERY_LOSS)):
        own = {kind for kind in registry.values() if is_built_in(kind)}
        assert own == set(map(type, terms))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("constraint", EVERY_CONSTRAINT, ids=lambda c: type(c).__name__)
def test_every_constraint_is_kept(constraint, tmp_path):
    model = quick(constraints={0: constraint})
    assert reloaded(model, tmp_path).constraints == ((constraint,), (), ())


@pytest.mark.parametrize("loss", EVERY_LOSS, ids=repr)
def test_every_loss_is_kept(loss, tmp_path):
    assert reloaded(quick(TENSOR / TENSOR.max(), loss=loss), tmp_path).loss == loss


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "é", "日本"]),
        pd.Index([1, "b", 2.5]),
        pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
        pd.date_range("2024-01-01", periods=3),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo"),
        pd.to_timedelta([1, 2, 3], "h"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["x", "y"]),
        pd.CategoricalIndex(["low", "mid", "high"]),
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_are_kept_and_still_match_new_data(index, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((5, 3)), columns=index)
    model = reloaded(quick(frame), tmp_path)
    as_text = isinstance(index, pd.PeriodIndex | pd.IntervalIndex)
    assert list(model.to_frame(1).index) == list(map(str, index) if as_text else index)
    expected = model.transform(frame.to_numpy())
    np.testing.assert_allclose(model.transform(frame.iloc[:, [2, 0, 1]]), expected)


@dataclass(frozen=True)
class Capped(prox.Constraint):
    cap: float

    def prox(self, x, step):
        return tl.clip(x, None, self.cap)


class Squares(losses.Loss):
    def value(self, data, model):
        return (data - model) ** 2

    def gradient(self, data, model):
        return 2 * (model - data)


def test_transform_asks_for_the_code_that_a_file_cannot_hold(tmp_path):
    def positive(x):
        return tl.abs(x)

    model = quick(constraints={0: positive}, loss=Squares())
    loaded = reloaded(reloaded(model, tmp_path), tmp_path)
    assert "positive on mode 0" in repr(loaded) and "Squares" in repr(loaded)
    with pytest.raises(ValueError, match="constraint positive; pass it as constraints="):
        loaded.transform(TENSOR)
    with pytest.raises(ValueError, match="loss Squares; pass it as loss="):
        loaded.transform(TENSOR, mode=1)
    found = loaded.transform(TENSOR, constraints=positive, loss=Squares(), n_iter_max=5)
    np.testing.assert_array_equal(found, model.transform(TENSOR, n_iter_max=5))


def test_a_registered_constraint_comes_back_with_its_arguments(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(CONSTRAINTS, "capped", Capped)
        model = reloaded(quick(constraints={0: Capped(0.1)}), tmp_path)
    assert model.constraints[0] == (Capped(0.1),)
    early = aoadmm.load(tmp_path / "model.npz")
    with pytest.raises(ValueError, match=r"Capped\(cap=0.1\); register it as 'capped'"):
        early.transform(TENSOR)
    monkeypatch.setitem(CONSTRAINTS, "capped", Capped)
    np.testing.assert_array_equal(early.transform(TENSOR), model.transform(TENSOR))


def test_damage_is_refused_by_name_or_is_harmless(tmp_path):
    whole, path, good = FIXTURE.read_bytes(), tmp_path / "hurt.npz", aoadmm.load(FIXTURE)
    cut = [whole[:end] for end in range(0, len(whole), 311)]
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole), 23)]
    refused = 0
    for content in cut + flipped:
        path.write_bytes(content)
        try:
            model = aoadmm.load(path)
        except ValueError as error:
            assert "hurt.npz" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(model.to_tensor(), good.to_tensor())
            assert repr(model) == repr(good)
    assert refused > len(cut) + len(flipped) / 2


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 4}, {}, "format version 4, newer than"),
        ({"version": 3, "kind": "other"}, {}, "unknown kind 'other'; upgrade"),
        ({"format": "other"}, {}, "not a model saved by aoadmm"),
        ({"order": 4}, {}, "lacks 'factor_3'"),
        ({}, {"factor_1": np.ones((3, 5))}, "ranks differ"),
        ({}, {"factor_0": np.ones((7, 2))}, "labels do not fit"),
        ({}, {"weights": np.array([1, np.nan])}, "not finite"),
        ({}, {"weights": np.array([{}, {}])}, "allow_pickle=False"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(header, arrays, message, tmp_path):
    with np.load(FIXTURE) as file:
        arrays = dict(file) | arrays
    arrays["header"] = np.array(json.dumps(json.loads(arrays["header"].item()) | header).encode())
    np.savez(tmp_path / "wrong.npz", **arrays)
    with pytest.raises(ValueError, match=rf"wrong\.npz .*{message}"):
        aoadmm.load(tmp_path / "wrong.npz")


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_up(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    model = reloaded(quick(), tmp_path)
    monkeypatch.setattr(np, "savez", fill_up)
    with pytest.raises(OSError, match=r"model\.npz"):
        quick(2 * TENSOR).save(tmp_path / "model.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    assert aoadmm.load(tmp_path / "model.npz").report == model.report
