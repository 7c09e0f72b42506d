"""Whether starts that fit equally well found the same components."""

import pickle
import warnings

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import plot
from aoadmm.backend.arrays import to_numpy
from aoadmm.results.stability import least_cosines
from benchmarks import bench_uniqueness as planted
from tests.models.kinds import KINDS
from tests.models.test_contract import X, said
from tests.results.test_model import model_of

RNG = np.random.default_rng(0)
MIXTURES = planted.noisy(RNG, planted.shares(RNG, 3, 0.8, 60) @ planted.spectra(RNG, 3).T, 0.01)


@pytest.fixture(scope="module")
def ambiguous():
    with pytest.warns(UserWarning, match="not unique.*differ in component.*MinVolume"):
        return aoadmm.factorize(MIXTURES, 3, constraints="non_negative", n_init=4, random_state=0)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_every_kind_lists_its_starts_best_first(kind, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        model = kind.fit(X, n_init=3)
    objectives = [each.report.objective[-1] for each in model.starts]
    assert model.starts[0] is model and len(objectives) == 3 and objectives == sorted(objectives)
    for each in model.starts:
        error = np.linalg.norm(kind.tensor(each) - X) / np.linalg.norm(X)
        assert type(each) is type(model) and each.report.errors[-1] == pytest.approx(error, 1e-6)
    assert model.report.stability.shape == (2,)
    model.save(tmp_path / "model.npz")
    loaded = aoadmm.load(tmp_path / "model.npz")
    assert not loaded.starts and not kind.fit(X, init="random").starts
    np.testing.assert_array_equal(loaded.report.stability, model.report.stability)
    assert len(pickle.loads(pickle.dumps(model)).starts) == 3


def test_one_start_has_no_stability():
    assert aoadmm.factorize(X, 2, init="random", random_state=0).report.stability is None


@pytest.mark.parametrize("case", planted.AMBIGUOUS)
def test_an_ambiguous_model_raises_the_alarm(case):
    assert planted.alarm(planted.AMBIGUOUS[case](np.random.default_rng(1)), 0)


@pytest.mark.parametrize("case", planted.IDENTIFIABLE)
def test_an_identifiable_model_raises_none(case):
    assert not planted.alarm(planted.IDENTIFIABLE[case](np.random.default_rng(1)), 0)


def test_only_the_components_that_can_mix_are_named(backend):
    rng = np.random.default_rng(0)
    factors = [0.2 + rng.random((n, 3)) for n in (12, 20, 15)]
    factors[0][:, 1] = 2 * factors[0][:, 0]
    data = planted.noisy(rng, tl.cp_to_tensor((None, factors)), 0.001)
    with pytest.warns(UserWarning, match="not unique") as caught:
        model = aoadmm.factorize(
            backend(data), 3, constraints="non_negative", n_init=3, random_state=0
        )
    sound = np.argmax(factors[1][:, 2] @ to_numpy(model.normalized().factors[1]))
    assert list(model.normalized().report.stability > 0.996) == [n == sound for n in range(3)]
    low, high = np.flatnonzero(model.report.stability < 0.996)
    assert f"components {low}, {high}," in str(caught[0].message) and model.report.n_best == 1


def test_stability_is_the_least_cosine_with_a_tied_start(ambiguous):
    matches = [aoadmm.compare(ambiguous, each) for each in ambiguous._tied]
    least = np.min([abs(own) for match in matches for own in match.by_mode.values()], 0)
    np.testing.assert_allclose(ambiguous.report.stability, least)
    assert "not unique" in ambiguous.report.reason and "not unique" in str(ambiguous)


@given(
    st.permutations(range(3)), st.lists(st.sampled_from([-2.0, 0.5, 3.0]), min_size=3, max_size=3)
)
def test_order_signs_and_scales_are_no_difference(order, scales):
    a, b, c = (np.random.default_rng(n).standard_normal((n, 3)) for n in (5, 6, 7))
    other = model_of([(a * scales)[:, order], (b / scales)[:, order], c[:, order]])
    np.testing.assert_allclose(least_cosines(model_of([a, b, c]), [other]), 1)


def test_validation_does_not_certify_an_ambiguous_model():
    model = aoadmm.factorize(MIXTURES, 3, constraints="non_negative", init="random", random_state=0)
    checks = aoadmm.validate(model, MIXTURES, random_state=0)
    assert not checks.passed and "not unique" in checks.verdict and checks.stability.min() < 0.99


def test_validation_says_nothing_for_a_fixed_mode():
    first = aoadmm.factorize(X, 2, random_state=0)
    model = aoadmm.factorize(X, 2, init=first, fixed_modes=[2], random_state=0)
    assert "mode 2" in aoadmm.validate(model, X, random_state=0).verdict
    assert "fixed" not in aoadmm.validate(first, X, random_state=0).verdict


def test_the_plot_has_a_band_around_each_component(ambiguous):
    (panel,) = plot.components(ambiguous, 1).axes
    assert len(panel.collections) == 3
    for band, line in zip(panel.collections, panel.lines, strict=False):
        heights = band.get_paths()[0].vertices[:, 1]
        assert heights.min() <= line.get_ydata().min() and heights.max() >= line.get_ydata().max()
    assert any(
        np.ptp(b.get_paths()[0].vertices[:, 1]) > 1.02 * np.ptp(x.get_ydata())
        for b, x in zip(panel.collections, panel.lines, strict=False)
    )


@pytest.mark.parametrize(("rank", "seed"), [(2, 0), (4, 0), (4, 1), (5, 0)])
def test_a_fit_warns_just_if_its_components_would_come_to_cancel(rank, seed):
    data, found = np.asarray(tl.datasets.load_covid19_serology().tensor), []
    warned = said(lambda: found.append(aoadmm.factorize(data, rank, random_state=seed)))
    later = said(lambda: aoadmm.factorize(data, rank, init=found[0], tol=1e-12, n_iter_max=1000))
    assert ("cancel" in warned) == ("is degenerate" in later)
    assert "cancel" in warned if rank == 5 else rank == 4 or not warned


@pytest.mark.parametrize("kind", KINDS[:4], ids=lambda kind: kind.name)
def test_a_new_sample_that_fits_badly_is_named(kind):
    model, new = kind.fit(X, constraints="non_negative"), X[:3].copy()  # slice 1 is faint
    assert not said(lambda: kind.transform(model, new))
    new[1] += 0.3 * np.random.default_rng(0).random(X.shape[1:])
    text = said(lambda: kind.transform(model, new))
    assert "slice 1 " in text and "slice 0" not in text and "slice 2" not in text


def test_a_non_negative_fit_of_mostly_negative_data_warns():
    counts = np.log1p(np.random.default_rng(0).poisson(0.3, (40, 30)))

    def fit(data, **options):
        return said(lambda: aoadmm.factorize(data, 2, random_state=0, **options))

    assert "are negative" in fit(counts - counts.mean(0), constraints="non_negative")
    assert not fit(counts - counts.mean(0)) and not fit(counts, constraints="non_negative")
