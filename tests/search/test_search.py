"""The default call finds what a fit from the planted factors does, and says how it ended."""

import numpy as np
import pytest
import scipy.sparse

import aoadmm
from aoadmm import Solver, Status, prox
from benchmarks import bench_answers
from tests.problems import build, dense_of, planted
from tests.tuning import tune

SHAPE = (17, 15, 13)


def unequal(seed, spread, positive=False, shape=SHAPE, rank=4):
    """Return noisy data whose components' sizes span ``spread``, and its factors."""
    rng = np.random.default_rng([7, seed])
    draw = rng.exponential if positive else rng.normal
    factors = [draw(size=(n, rank)) for n in shape]
    factors[0] *= np.geomspace(1, 1 / spread, rank)
    return build(factors) + 0.1 / spread * rng.normal(size=shape), factors


def with_gaps(data):
    return np.where(np.random.default_rng(1).random(data.shape) < 0.3, np.nan, data)


def excess(data, truth, seed, fit=aoadmm.factorize, **options):
    rank = truth[0].shape[1]
    known = aoadmm.factorize(data, rank, init=(None, truth), **options).report.objective[-1]
    return fit(data, rank, random_state=seed, **options).report.objective[-1] / known - 1


@pytest.mark.parametrize("layout", [np.asarray, with_gaps, scipy.sparse.coo_array])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("spread", [10, 1000])
def test_components_of_unequal_size(spread, positive, layout):
    options = {"constraints": "non_negative"} if positive else {}
    for seed in range(3):
        data, truth = unequal(seed, spread, positive)
        assert excess(layout(data), truth, seed, **options) < 0.01


def test_the_search_runs_on_every_backend(backend):
    data, truth = unequal(0, 300, rank=3)
    assert excess(backend(data), truth, 0) < 0.01


def test_the_drop_ins_search_from_their_default_start():
    def parafac(data, rank, random_state):
        return aoadmm.parafac(data, rank, random_state=random_state)

    for seed in range(3):
        data, truth = unequal(seed, 1000)
        assert excess(with_gaps(data), truth, seed, parafac) < 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_where_sweeps_are_costly_the_search_follows_the_fit(monkeypatch):
    tune(monkeypatch, "FIELD_COST", 0)
    misses = {"auto": 0, "random": 0}
    for seed in range(4):
        data, truth = unequal(seed, 100)
        known = aoadmm.factorize(data, 4, init=(None, truth)).report.objective[-1]
        for init in misses:
            found = aoadmm.factorize(data, 4, init=init, random_state=seed).report.objective
            misses[init] += found[-1] > 1.01 * known
    assert misses["auto"] == 0 < misses["random"]


@pytest.mark.parametrize("modes", [(0,), (0, 2)])
def test_signs_are_turned_to_suit_monotone_columns(modes):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = [rng.normal(size=(n, 3)) for n in SHAPE]
        for m in modes:
            truth[m] = np.sort(rng.normal(size=truth[m].shape) ** 3, axis=0)
        data = build(truth) + 0.05 * rng.normal(size=SHAPE)
        assert excess(data, truth, seed, constraints=dict.fromkeys(modes, prox.Monotone())) < 0.01


@pytest.mark.parametrize("loss", ["least_squares", "kl", "itakura_saito"])
def test_a_simplex_that_only_fixes_the_scale_costs_nothing(loss):
    rng = np.random.default_rng(5)
    data = with_gaps(
        build([rng.exponential(size=(n, 3)) for n in SHAPE]) * rng.gamma(9, 1 / 9, SHAPE)
    )
    plain, held = (
        aoadmm.factorize(data, 3, loss=loss, constraints=terms, random_state=0).report
        for terms in ("non_negative", {0: prox.Simplex(), 1: "non_negative", 2: "non_negative"})
    )
    assert held.objective[-1] < 1.005 * plain.objective[-1]


def test_kl_with_unimodal_columns_does_not_stall():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = [rng.exponential(size=(n, 3)) for n in SHAPE]
        truth[0] = 9 * np.exp(-(((np.arange(17)[:, None] - [4, 8, 13]) / 3) ** 2)) + 0.05
        counts = rng.poisson(build(truth)).astype(float)
        assert excess(counts, truth, seed, loss="kl", constraints={0: prox.Unimodal()}) < 0.01


@pytest.mark.parametrize("options", [{"init": "own"}, {"solver": Solver.paper()}])
def test_an_own_start_and_the_papers_solver_are_not_searched(options):
    data, truth = unequal(0, 10)
    if "init" in options:
        options = {"init": (None, [np.random.default_rng(0).normal(size=f.shape) for f in truth])}
    searched, kept = (
        aoadmm.factorize(data, 4, n_iter_max=1, random_state=0, **o).report for o in ({}, options)
    )
    assert kept.objective[-1] > 10 * searched.objective[-1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("scale", [1.0, 1e-40])
@pytest.mark.parametrize("strength", [0.0, 0.3])
def test_stationarity_is_the_size_of_a_proximal_gradient_step(scale, strength):
    data, factors = planted(noise=0.1)[0], planted(seed=1)[1]
    expected = 0
    for mode, factor in enumerate(factors):
        rest = [f for m, f in enumerate(factors) if m != mode]
        residual = np.moveaxis(build(factors) - data, mode, 0)
        slope = np.einsum("ijk,jr,kr->ir", residual, *rest)
        curvature = np.prod([(f**2).sum(0) for f in rest], axis=0)
        step = np.maximum(factor - (slope + strength * (mode == 0)) / curvature, 0) - factor
        moved, size = (step**2 * curvature).sum(), (factor**2 * curvature).sum()
        expected = max(expected, np.sqrt(moved / (size + moved)))
    terms = {0: ["non_negative", prox.L1(strength * scale)], 1: "non_negative", 2: "non_negative"}
    start = None, [factors[0] * scale, *factors[1:]]
    model = aoadmm.factorize(data * scale, 3, constraints=terms, init=start, n_iter_max=0)
    assert model.report.stationarity == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": {0: [prox.Smooth(0.1), prox.Simplex()], 1: prox.L2Ball()}},
        {"loss": "kl", "mask": np.arange(8) > 0},
        {"loss": aoadmm.losses.Huber(0.01)},
    ],
)
def test_a_converged_fit_is_stationary(options):
    data = np.abs(planted(noise=0.1)[0])
    rough, fine = (
        aoadmm.factorize(data, 3, init=(None, planted()[1]), tol=1e-12, n_iter_max=n, **options)
        for n in (0, 3000)
    )
    assert (rough.report.status, fine.report.status) == (Status.MAX_ITER, Status.CONVERGED)
    assert fine.report.stationarity < 1e-5 < 1e-3 < rough.report.stationarity


def test_a_fit_that_only_stops_improving_is_stalled():
    class Misleading(aoadmm.losses.Loss):
        """Its gradient points at other data than its value does, so that no step is taken."""

        def value(self, data, model):
            return (model - data) ** 2 / 2

        def gradient(self, data, model):
            return model - 2 * data

    data, factors = planted()
    report = aoadmm.factorize(data + 0.01, 3, loss=Misleading(), init=(None, factors)).report
    assert report.status is Status.STALLED and not report.converged
    assert report.stationarity > 0.01 and "n_init" in report.reason


@pytest.mark.parametrize("loss", ["kl", "itakura_saito"])
def test_an_infinite_loss_is_never_converged(loss):
    data = 1 + np.random.default_rng(0).random((8, 6, 5))
    with pytest.warns(UserWarning, match="infinite"):
        model = aoadmm.factorize(data, 2, loss=loss, constraints={0: prox.Cardinality(3)})
    assert (dense_of(model) == 0).any()
    assert model.report.status is Status.DIVERGED and not model.report.converged


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_report_says_when_starts_disagree():
    noise = np.random.default_rng(0).normal(size=(6, 6, 6))
    options = {"constraints": prox.Cardinality(2), "n_init": 3}
    reports = [aoadmm.factorize(noise, 8, random_state=s, **options).report for s in range(4)]
    assert {report.n_best for report in reports if "starts disagree" in report.reason} == {1}
    assert "disagree" not in aoadmm.factorize(planted(noise=0.1)[0], 3, n_init=3).report.reason


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"n_iter_max": 2, "tol": 0}, Status.MAX_ITER),
        ({"max_time": 0, "tol": 0}, Status.MAX_TIME),
        ({"callback": lambda _: True, "tol": 0}, Status.STOPPED),
        ({}, Status.CONVERGED),
    ],
)
def test_a_status_survives_saving(options, status, tmp_path):
    model = aoadmm.factorize(planted(noise=0.1)[0], 3, random_state=0, **options)
    model.save(tmp_path / "model.npz")
    assert model.report.status is status
    assert aoadmm.load(tmp_path / "model.npz").report == model.report


@pytest.mark.parametrize("shape", [SHAPE, (70, 60, 50)])
def test_small_components_are_found_in_single_precision(shape):
    for seed in range(3):
        data, truth = unequal(seed, 300, shape=shape)
        assert excess(data.astype("float32"), truth, seed) < 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("measured", [0, 2e6])
def test_a_drifting_loss_does_not_lose_the_best_model(measured, monkeypatch):
    tune(monkeypatch, "MEASURED_SWEEP", measured)
    for seed in range(10, 16):
        data = unequal(seed, 1000)[0].astype("float32")
        model = aoadmm.factorize(data, 6, init="random", random_state=seed, n_iter_max=60)
        error = np.linalg.norm(dense_of(model) - data) / np.linalg.norm(data)
        assert model.report.errors[-1] == pytest.approx(error, rel=1e-2)
        assert error <= min(0.02, model.report.errors[0])


def test_redrawing_components_lowers_the_minimum_of_real_data(monkeypatch):
    """A small part of Indian Pines, with gaps, has many minima at this rank."""
    data = np.asarray(aoadmm.io.read("indian-pines"), float)[:60:5, :96:2, ::20].reshape(
        12, 6, 8, 10
    )
    data = np.where(np.random.default_rng(0).random((12, 1, 8, 10)) < 0.04, np.nan, data)

    def objectives():
        fits = (
            aoadmm.factorize(data, 15, constraints="non_negative", random_state=s) for s in range(3)
        )
        return sum(model.report.objective[-1] for model in fits)

    redrawn = objectives()
    monkeypatch.setattr("aoadmm.models.cp.space.redraw", lambda *_: [])
    assert redrawn < 0.997 * objectives()


@pytest.mark.parametrize("seed", [1000059, 1000065])
def test_the_best_model_of_a_race_is_not_lost_to_a_first_sweep_that_overshoots(seed):
    """PARAFAC2 with a sparse shared factor, whose next sweep puts zeros at positive counts."""
    assert not bench_answers.random_trial("PARAFAC2", seed).fault
