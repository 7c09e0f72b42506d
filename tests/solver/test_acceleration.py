"""Cheap sweeps between those on the data change the time of a fit, and not what it reports."""

import itertools

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.tenalg import multi_mode_dot

import aoadmm
from aoadmm import Solver, Status, prox
from aoadmm.backend import using
from aoadmm.backend.arrays import dtype_name, to_numpy
from aoadmm.models.cp import acceleration
from aoadmm.solver.stopping import Plateau
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.dense import Dense
from tests.tuning import tune


@pytest.fixture
def taken(monkeypatch):
    """Price small data as if it were large, and list each cheap run's modes and precision."""
    for name in ("UPDATE_COST", "FACTOR_COST"):
        tune(monkeypatch, name, 1)
    seen, cheaper = [], acceleration._cheaper

    def noted(loop, state, kind, *rest):
        inner, start = cheaper(loop, state, kind, *rest)
        seen.append((kind.modes, dtype_name(inner.form.model.like)))
        return inner, start

    monkeypatch.setattr(acceleration, "_cheaper", noted)
    return seen


def alike(shape=(30, 34, 32), rank=3, imaginary=0):
    """Components with cosines near 0.95, which take hundreds of sweeps to tell apart."""
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 1)) + 0.6 * rng.random((n, rank)) ** 2 for n in shape]
    factors[0] = factors[0] * (rng.random((shape[0], rank)) < 0.9)
    if imaginary:
        factors[1] = factors[1] * np.exp(1j * rng.random((shape[1], 1)))
    return np.einsum("ir,jr,kr->ijk", *factors) + 0.02 * rng.standard_normal(shape)


def matrix():
    rng = np.random.default_rng(1)
    return rng.random((90, 5)) ** 2 @ rng.random((5, 80)) ** 2 + 0.1 * rng.random((90, 80))


def loss(data, model):
    built = tl.cp_to_tensor((to_numpy(model.weights), [to_numpy(f) for f in model.factors]))
    return (np.abs(data - built) ** 2).sum() / 2


def test_counted_sweeps_report_the_loss_of_their_factors(backend, taken):
    data, said, true = alike(), [], []

    def watch(model):
        said.append(model.report.objective[-1])
        true.append(loss(data, model))

    model = aoadmm.factorize(
        backend(data), 3, init="random", n_iter_max=40, tol=1e-12, random_state=0, callback=watch
    )
    assert taken
    assert set(taken) == {((0, 1, 2), "float64")}
    assert model.report.n_iter == len(said) == 40
    assert np.allclose(said, true, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("data", "rtol"), [(alike(imaginary=1), 1e-9), (alike().astype("float32"), 1e-4)]
)
def test_counted_sweeps_are_right_for_complex_and_single_data(data, rtol, taken, monkeypatch):
    pairs = []
    tune(monkeypatch, "ALGEBRA_ENTRIES", 0)  # its start would leave nothing to accelerate
    aoadmm.parafac(
        data, 3, 40, "random", tol=1e-14, random_state=0, callback=lambda *x: pairs.append(x)
    )
    assert taken
    true = [(2 * loss(data.astype(complex), model)) ** 0.5 for model, _ in pairs]
    assert np.allclose([error for _, error in pairs], true / np.linalg.norm(data), rtol, 0)


@pytest.mark.parametrize("seed", range(3))
def test_counted_sweeps_stay_true_on_the_way_to_an_exact_fit(seed, taken):
    rng, pairs = np.random.default_rng(seed), []
    factors = [rng.standard_normal((n, 3)) + 0.5 for n in (30, 34, 32)]
    data = np.einsum("ir,jr,kr->ijk", *factors)
    model = aoadmm.factorize(
        data,
        3,
        init="random",
        random_state=seed,
        callback=lambda m: pairs.append((m.report.objective[-1], loss(data, m))),
    )
    assert taken
    assert model.report.status is Status.CONVERGED
    assert np.allclose(*np.transpose(pairs), rtol=1e-2, atol=1e-27 * (data**2).sum())


def test_a_core_spares_most_sweeps_on_the_data(backend, taken):
    data = alike()
    options = {"constraints": "non_negative", "init": "random", "random_state": 0, "tol": 1e-8}
    plain = aoadmm.factorize(data, 3, solver=Solver(compression=False), **options)
    assert not taken
    model = aoadmm.factorize(backend(data), 3, **options)
    assert ((0, 1, 2), "float32") in taken
    assert model.report.status is Status.CONVERGED
    assert 3 * model.report.n_iter < plain.report.n_iter
    assert loss(data, model) <= (1 + 1e-5) * loss(data, plain)
    assert model.report.objective[-1] == pytest.approx(loss(data, model), rel=1e-9)
    assert {dtype_name(factor) for factor in model.factors} == {"float64"}


@pytest.mark.parametrize(
    "term",
    [
        prox.Box(0, 0.7),
        prox.Simplex(),
        prox.L2Ball(),
        prox.L1Ball(3.0),
        prox.Monotone(),
        prox.Smooth(0.1),
        prox.TotalVariation(0.01),
        [prox.GroupLasso(0.01), "non_negative"],
    ],
    ids=str,
)
def test_single_precision_leaves_no_trace(term, taken):
    data = matrix()
    constraints = {0: [prox.L2Ball(), "non_negative"], 1: term}
    model = aoadmm.factorize(
        data, 5, constraints=constraints, tol=1e-12, random_state=0, n_iter_max=6
    )
    assert "float32" in {dtype for _, dtype in taken}
    terms = [t for t in model.constraints[1]]
    penalty = sum(float(t.value(model.factors[1])) for t in terms if not t.hard)
    assert model.report.objective[-1] == pytest.approx(loss(data, model) + penalty, rel=1e-10)
    for each in (t for t in terms if t.hard):
        moved = each.prox(factor := model.factors[1], 1.0) - factor
        assert abs(moved).max() <= 1e-14 * abs(factor).max()


def test_a_fixed_factor_keeps_every_digit(taken):
    data, fixed = alike(), np.random.default_rng(2).random((32, 3)) + 1
    options = {"constraints": "non_negative", "fixed_modes": [2], "random_state": 0, "tol": 1e-9}
    model = aoadmm.factorize(data, 3, init=(None, [None, None, fixed]), **options)
    assert "float32" in {dtype for _, dtype in taken}
    assert np.array_equal(model.factors[2], fixed)


def test_a_users_prox_sees_only_the_precision_of_the_data(taken):
    dtypes = set()

    class Positive(prox.NonNegative):
        def prox(self, x, step):
            dtypes.add(str(x.dtype))
            return np.maximum(x, 0)

    aoadmm.factorize(matrix(), 5, constraints=Positive(), random_state=0)
    assert dtypes == {"float64"}


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_data_near_the_ends_of_single_precision_fits_as_well(scale, taken):
    fits = [
        aoadmm.factorize(matrix() * s, 5, constraints="non_negative", random_state=0)
        for s in (1, scale)
    ]
    assert fits[1].report.errors[-1] == pytest.approx(fits[0].report.errors[-1], rel=1e-3)


def test_an_exact_fit_is_not_held_at_single_precision(taken):
    rng = np.random.default_rng(3)
    data = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) ** 3 for n in (30, 34, 32)))
    model = aoadmm.factorize(data, 3, constraints="non_negative", random_state=0)
    assert loss(data, model) < 1e-24 * (data**2).sum()


@pytest.mark.parametrize(
    "how", [{"tol": 0}, {"init": (None, [np.eye(n, 3) + 1 for n in (30, 34, 32)])}]
)
def test_there_are_none_from_a_users_start_or_without_a_tolerance(how, taken):
    model = aoadmm.factorize(alike(), 3, n_iter_max=12, random_state=0, **how)
    assert (taken, model.report.n_iter) == ([], 12)


def test_a_resumed_fit_ends_as_an_unbroken_one(taken, tmp_path):
    def fit(name, callback=None):
        options = {"constraints": "non_negative", "random_state": 0, "n_iter_max": 20, "tol": 1e-12}
        return aoadmm.factorize(
            alike(), 3, checkpoint=tmp_path / name, callback=callback, **options
        )

    assert fit("broken", lambda model: model.report.n_iter == 7).report.n_iter == 7
    assert fit("broken").report.objective == pytest.approx(fit("whole").report.objective, rel=1e-10)


def test_n_iter_max_bounds_the_cheap_sweeps_too(taken, monkeypatch):
    tune(monkeypatch, "SUBSPACE_MIXING", 0)
    for name in (
        "SUBSPACE_GROWTH",
        "SUBSPACE_TIME",
    ):  # so that one run uses up all that is allowed
        tune(monkeypatch, name, 1000)
    monkeypatch.setattr(Plateau, "check", lambda _, loop, state: (state.rule_state, state.end))
    tune(monkeypatch, "WARM_SWEEPS", 1)
    options = {"constraints": "non_negative", "init": "random", "random_state": 0}
    model = aoadmm.factorize(alike(), 3, n_iter_max=20, **options)
    assert (model.report.n_iter, model.report.status, len(taken)) == (20, Status.MAX_ITER, 1)


@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_a_start_is_accelerated_alike_alone_and_in_a_batch(constraints, taken, monkeypatch):
    tune(monkeypatch, "SINGLE_FROM", np.inf)  # whose rounding would hide a difference
    options = {"init": "random", "n_init": 3, "n_iter_max": 12, "random_state": 0, "tol": 1e-12}
    together, alone = (
        aoadmm.factorize(alike(), 3, constraints=constraints, callback=callback, **options)
        for callback in (None, lambda _: None)
    )
    assert len(taken) >= 6
    assert together.report.objective == pytest.approx(alone.report.objective, rel=1e-8)


def test_one_sweep_confirms_a_core_that_held_all_of_the_model(taken):
    rng = np.random.default_rng(4)
    data = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((n, 3)) for n in (30, 34, 32)))
    data += 1e-2 * rng.standard_normal(data.shape)
    model = aoadmm.factorize(data, 3, random_state=0)
    further = aoadmm.factorize(data, 3, init=model, tol=0, n_iter_max=30)
    assert (model.report.n_iter, model.report.status) == (1, Status.CONVERGED)
    assert loss(data, model) <= (1 + 1e-5) * loss(data, further)


def test_a_heavy_fit_that_is_stopped_takes_no_further_pass(monkeypatch):
    def stopped():
        return aoadmm.factorize(matrix(), 2, random_state=0, callback=lambda _: True).report

    assert stopped().stationarity > 0
    tune(monkeypatch, "HEAVY_SWEEP", 1)
    assert (stopped().stationarity, stopped().status) == (None, Status.STOPPED)


@given(st.permutations(range(4)), st.sets(st.integers(0, 3), min_size=1), st.integers(0, 99))
def test_a_projection_is_tensorlys_mode_product(order, modes, seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((5, 4, 6, 3)).transpose(order)
    bases = {m: np.linalg.qr(rng.standard_normal((data.shape[m], 2)))[0] for m in sorted(modes)}
    with using("numpy"):
        core = Dense.of(data).projected(bases)
        found = core.in_mode_order(core.values)
    assert np.allclose(
        found, multi_mode_dot(data, list(bases.values()), list(bases), transpose=True)
    )


@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_a_breakdown_on_a_compressed_tensor_is_recovered_from(constraints, taken, monkeypatch):
    data, calls, mttkrp = alike(), itertools.count(), Compressed.data_mttkrp
    options = {"constraints": constraints, "init": "random", "random_state": 0}
    sound = aoadmm.factorize(data, 3, **options)
    monkeypatch.setattr(
        Compressed, "data_mttkrp", lambda *x: mttkrp(*x) * (np.nan if next(calls) == 7 else 1)
    )
    model = aoadmm.factorize(data, 3, **options)
    assert next(calls) > 7
    assert loss(data, model) == pytest.approx(loss(data, sound), rel=1e-3)
