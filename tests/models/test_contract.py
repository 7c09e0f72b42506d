"""What every kind of model can do, on every backend."""

import pickle
import warnings

import numpy as np
import pytest

import aoadmm
from aoadmm import Status, losses, prox
from aoadmm.backend import name_of
from aoadmm.inputs.labels import Labelled
from tests.models.kinds import KINDS, NAMES
from tests.models.offsets import factorize_with_offsets
from tests.tuning import tune

SHAPE, NOISE = (12, 9, 8), 0.002
RNG = np.random.default_rng(0)
TRUTH = [0.05 + RNG.random((n, 2)) ** 2 for n in SHAPE]
CLEAN = np.einsum("ir,jr,kr->ijk", *TRUTH)
X = CLEAN + NOISE * RNG.standard_normal(SHAPE)
LABELS = np.array(list("abcdefghijkl")), np.arange(9) / 2, 400 + 10 * np.arange(8)
# As an instrument's scatter does, it hides the same entries of every sample.
MASK = ~np.eye(*SHAPE[1:], dtype=bool)
POSITIVE = {"constraints": "non_negative"}


@pytest.fixture(params=KINDS, ids=lambda kind: kind.name)
def kind(request):
    return request.param


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def copies(model, folder):
    model.save(folder / "model.npz")
    return aoadmm.load(folder / "model.npz"), pickle.loads(pickle.dumps(model))


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


class Killed(Exception):
    pass


def kill_at(sweep):
    def callback(model):
        if model.report.n_iter == sweep:
            raise Killed

    return callback


# One test makes all the calls that share a shape, so that JAX compiles its programs once.
def test_a_labelled_model_is_fitted_saved_pickled_and_applied(kind, backend, tmp_path):
    data = backend(X)
    model = kind.fit(Labelled(data, NAMES, LABELS), **POSITIVE)
    assert model.report.converged and distance(kind.tensor(model), CLEAN) < 0.01
    assert model.report.errors[-1] == pytest.approx(distance(kind.tensor(model), X), rel=1e-3)
    assert name_of(model.factors[kind.key(0)]) == backend.name and kind.factor(model, 0).min() >= 0
    np.testing.assert_array_equal(data.tolist(), X)

    back = Labelled(backend(X[:, :, ::-1].copy()), NAMES, (*LABELS[:2], LABELS[2][::-1]))
    new = Labelled(data, NAMES, LABELS) if kind.name == "coupled" else back
    assert distance(kind.transform(model, new), kind.factor(model, 0)) < 0.01
    for copy in copies(model, tmp_path):
        assert type(copy) is type(model) and repr(copy) == repr(model)
        assert list(copy.report.objective) == list(model.report.objective)
        assert copy.to_frame("sample").equals(model.to_frame("sample"))
        assert copy.to_frame("sample").index.tolist() == LABELS[0].tolist()
        np.testing.assert_allclose(kind.tensor(copy), kind.tensor(model), rtol=1e-12)
        assert distance(kind.transform(copy, X[:3]), kind.factor(model, 0)[:3]) < 0.01


def test_a_resumed_fit_ends_where_an_unbroken_one_does(kind, backend, tmp_path):
    options = {"n_iter_max": 7, "tol": 0, "init": "random", **POSITIVE}
    whole = kind.fit(backend(X), checkpoint=tmp_path / "whole", **options)
    with pytest.raises(Killed):
        kind.fit(backend(X), checkpoint=tmp_path / "cut", callback=kill_at(3), **options)
    seen = []
    watch = {"callback": lambda model: seen.append(model.report.n_iter)}
    resumed = kind.fit(backend(X), checkpoint=tmp_path / "cut", **watch, **options)
    assert seen == [4, 5, 6, 7]
    assert resumed.report.objective == pytest.approx(whole.report.objective, rel=1e-6)
    with pytest.raises(ValueError, match="checkpoint"):
        kind.fit(backend(X), 1, checkpoint=tmp_path / "cut", **options)


def test_a_mask_and_a_fixed_factor_are_heeded_and_remembered(kind, backend, tmp_path):
    spoilt, held = X + 50 * ~MASK, kind.holding(TRUTH[2])
    model = kind.fit(backend(spoilt), mask=MASK, **POSITIVE, **held)
    assert distance(kind.tensor(model), CLEAN) < 0.05
    channels = kind.factor(model, 2)
    np.testing.assert_array_equal(channels, TRUTH[2][: len(channels)])
    for copy in copies(model, tmp_path):
        assert copy._record.fixed_modes == model._record.fixed_modes == (2,)
        found = kind.transform(copy, spoilt[:3], mask=MASK)
        assert distance(found, kind.factor(model, 0)[:3]) < 0.02
        assert "mask" in said(lambda: kind.transform(copy, spoilt[:3]))  # noqa: B023


def test_single_precision_near_a_million_keeps_the_callers_units(kind, backend, tmp_path):
    data, loss = (1e6 * X).astype("float32"), losses.Huber(5000.0)
    model = kind.fit(backend(data), loss=loss, **POSITIVE)
    found = kind.tensor(model)
    assert found.dtype == np.float32 and distance(found, 1e6 * CLEAN) < 0.02
    true = loss.value(data.astype(float), found.astype(float)).sum()
    assert model.report.objective[-1] == pytest.approx(true, rel=2e-3)
    for copy in (model, *copies(model, tmp_path)):
        assert kind.loss(copy).delta == 5000
    scores = kind.transform(aoadmm.load(tmp_path / "model.npz"), data[:3], loss=loss)
    assert distance(scores, kind.factor(model, 0)[:3]) < 0.05


def test_validation_passes_a_true_model_and_finds_its_outlier(kind, backend):
    data = X.copy()
    data[7] += 5 * NOISE * np.random.default_rng(1).standard_normal(SHAPE[1:])
    model = kind.fit(backend(data), **POSITIVE)
    checks = aoadmm.validate(model, kind.data(backend(data))[0], random_state=0)
    assert checks.passed and checks.outliers.tolist() == [7]
    assert checks.residuals == pytest.approx(((kind.tensor(model) - data) ** 2).sum((1, 2)))


def test_the_planted_rank_is_selected(kind, backend):
    options = {"n_init": 1, "random_state": 0, "verbose": False, **POSITIVE}
    found = aoadmm.select_rank(kind.data(backend(X))[0], [1, 2], model=kind.name, **options)
    assert found.best == 2 and distance(kind.tensor(found.model), CLEAN) < 0.01
    assert found.table["held_out_error"][1] < 0.05 < found.table["held_out_error"][0]


def apart():
    a, b, c = np.ix_(*(np.arange(n) % 2 for n in SHAPE))
    return np.where((a == b) & (b == c), X, np.nan)


def hiding(*places):
    data = X.copy()
    for place in places:
        data[place] = np.nan
    return data


WARNINGS = {
    "nothing is observed": (hiding(np.s_[:, :, 1]), {}),
    "too few observations": (hiding(np.s_[1:, :, 1], np.s_[:, 2:, 1]), {}),
    "group": (apart(), {}),
    "can do nothing": (X, {"constraints": {0: prox.L1(0.01)}}),
}


@pytest.mark.parametrize("text", WARNINGS)
def test_each_warning_is_given(kind, backend, text):
    data, options = WARNINGS[text]
    assert text in said(lambda: kind.fit(backend(data), n_iter_max=0, init="random", **options))


def test_sound_data_gets_no_warning(kind):
    assert said(lambda: kind.fit(hiding(np.s_[0, 0, 0]), **POSITIVE)) == ""


def test_a_penalty_without_a_value_is_warned_of(kind):
    class Shrink(prox.Constraint):
        hard = False

        def prox(self, x, rho):
            return x / (1 + 1e-3 / rho)

    assert "has no value" in said(lambda: kind.fit(X, constraints={0: Shrink()}, n_iter_max=1))


def test_no_model_worse_than_zeros_is_called_converged(kind):
    """With so loose a tolerance, the sweeps end while the penalty still outweighs the gain."""
    heavy = dict.fromkeys(range(3), prox.Frobenius(3.0))
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            report = kind.fit(X, constraints=heavy, tol=1e-2, random_state=seed).report
        assert report.objective[-1] <= 1.001 * (X**2).sum() / 2 or not report.converged


def test_a_start_stuck_at_zero_is_not_called_converged():
    zeros = np.zeros((2, 2, 2)), [np.zeros((n, 2)) for n in SHAPE]
    report = aoadmm.factorize_tucker(X, 2, init=zeros, random_state=0, **POSITIVE).report
    assert report.status is Status.STALLED and "the model is 0" in report.reason


def test_the_new_model_finds_its_offsets_under_constraints_and_gaps():
    offsets = np.linspace(1, 3, SHAPE[0])[:, None]
    data = np.where(RNG.random(SHAPE) < 0.8, X + offsets[..., None], np.nan)
    terms = {0: "non_negative", 1: "non_negative", 2: "non_negative", "offsets": prox.Monotone()}
    model = factorize_with_offsets(data, 2, constraints=terms, random_state=0)
    assert distance(model.offsets, offsets) < 0.005 and np.diff(model.offsets, axis=0).min() >= 0
    assert aoadmm.compare((None, model.factors), (None, TRUTH)).score > 0.99


def test_data_too_large_for_the_host_is_searched_on_its_device(kind, backend, monkeypatch):
    if backend.name == "numpy" or (backend.name == "jax" and kind.name != "cp"):
        pytest.skip("NumPy is the host, and on JAX one kind shows that the search compiles")
    expected = kind.tensor(kind.fit(X, **POSITIVE))
    tune(monkeypatch, "HOST_ENTRIES", 0)
    assert distance(kind.tensor(kind.fit(backend(X), **POSITIVE)), expected) < 1e-3
