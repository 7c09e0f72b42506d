import warnings

import numpy as np
import pytest
import scipy.io
import scipy.optimize

import aoadmm
from aoadmm import Solver
from aoadmm.backend.arrays import to_numpy
from aoadmm.solver.forms import choice
from tests.problems import build, dense_of, error_of, never_rises, planted

TENSOR, FACTORS = planted(noise=0.05)
SEEN = np.random.default_rng(1).random(TENSOR.shape) < 0.7


def fit(tensor, rank=3, **options):
    defaults = {"constraints": "non_negative", "random_state": 0}
    return aoadmm.factorize(tensor, rank, **{**defaults, **options})


@pytest.fixture(params=["row Grams", "imputing", "Algorithm 2"])
def solver(request, monkeypatch):
    if request.param == "imputing":
        monkeypatch.setattr(choice, "row_grams_pay", lambda *_: False)
    return Solver(row_wise=request.param != "Algorithm 2")


@pytest.mark.parametrize("loss", ["least_squares", "l1", "kl"])
@pytest.mark.parametrize("init", ["auto", "svd"])
def test_a_hidden_value_is_never_read(loss, init):
    tensor, options = np.abs(TENSOR), {"loss": loss, "init": init, "n_iter_max": 5}
    expected = fit(np.where(SEEN, tensor, np.nan), **options)
    for junk in (0, 1e30, -1e300, np.inf, np.nan):
        spoiled = np.where(SEEN, tensor, junk)
        for model in (
            fit(spoiled, mask=SEEN, **options),
            fit(spoiled, mask=SEEN.astype(int), **options),
            fit(spoiled, entry_weights=SEEN * 1.0, **options),
            fit(np.ma.array(spoiled, mask=~SEEN), **options),
        ):
            np.testing.assert_array_equal(dense_of(model), dense_of(expected))
            assert model.report.errors == expected.report.errors


def test_errors_are_over_observed_entries_and_masks_broadcast(backend):
    mask = SEEN[0] | np.eye(*SEEN[0].shape, dtype=bool)
    model = fit(backend(TENSOR), mask=mask)
    seen = np.broadcast_to(mask, TENSOR.shape)
    assert model.report.errors[-1] == pytest.approx(error_of(model, TENSOR, seen))
    np.testing.assert_allclose(
        dense_of(fit(TENSOR, mask=backend(mask))), dense_of(model), atol=1e-6
    )


def test_weighted_least_squares_reaches_nnls(solver):
    weights = np.random.default_rng(2).uniform(0.2, 3, TENSOR.shape) * SEEN
    model = fit(
        TENSOR, entry_weights=weights, init=(None, FACTORS), fixed_modes=[1, 2], solver=solver
    )
    design = np.einsum("jr,kr->jkr", *FACTORS[1:]).reshape(-1, 3)
    best = 0
    for row, root in zip(TENSOR.reshape(12, -1), np.sqrt(weights).reshape(12, -1), strict=True):
        best += scipy.optimize.nnls(design * root[:, None], row * root)[1] ** 2 / 2
    found = (weights * (dense_of(model) - TENSOR) ** 2).sum() / 2
    assert found == pytest.approx(best, rel=1e-5)
    assert model.report.objective[-1] == pytest.approx(found)
    assert model.report.errors[-1] == pytest.approx(error_of(model, TENSOR, SEEN))


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1e30])
def test_the_size_of_the_weights_does_not_matter(scale):
    weights, tensor = np.random.default_rng(2).uniform(0.2, 3, TENSOR.shape), TENSOR.astype("f")
    expected, model = (fit(tensor, entry_weights=weights * s) for s in (1, scale))
    assert model.report.objective[-1] / scale == pytest.approx(expected.report.objective[-1], 1e-3)


def test_every_form_completes_a_tensor(solver):
    tensor = build(FACTORS)
    model = fit(tensor, mask=SEEN, solver=solver)
    assert never_rises(model.report.errors, rounding=8 * np.finfo(float).eps)
    assert error_of(model, tensor, ~SEEN) < 1e-3


def test_complex_data_with_gaps(backend):
    rng = np.random.default_rng(0)
    tensor = build([rng.standard_normal((n, 2, 2)) @ [1, 1j] for n in TENSOR.shape])
    model = fit(backend(np.where(SEEN, tensor, np.nan)), 2, constraints=None)
    assert error_of(model, tensor, ~SEEN) < 1e-8


@pytest.mark.parametrize("kind", ["uniform", "normal", "half zeros"])
def test_95_percent_missing(kind):
    rng = np.random.default_rng(3)
    draws = {
        "uniform": lambda: rng.random((50, 5)),
        "normal": lambda: rng.standard_normal((50, 5)),
        "half zeros": lambda: rng.exponential(1, (50, 5)) * (rng.random((50, 5)) < 0.5),
    }
    tensor = build([draws[kind]() for _ in range(3)])
    seen = rng.random(tensor.shape) < 0.05
    model = fit(tensor, 5, mask=seen, constraints=None if kind == "normal" else "non_negative")
    assert error_of(model, tensor, ~seen) < 1e-3


@pytest.mark.parametrize("loss", ["least_squares", "l1", "kl"])
def test_an_unobserved_slice_is_finite_and_named(loss):
    tensor = np.abs(TENSOR)
    tensor[:, 4] = np.nan
    with pytest.warns(UserWarning, match="slice 4 of mode 1"):
        model = fit(tensor, loss=loss)
    assert np.isfinite(dense_of(model)).all()
    assert model.report.errors[-1] < 0.07


def test_amino_acids_with_the_scatter_masked(shared_data):
    data = scipy.io.loadmat(shared_data / "amino.mat")
    emission, excitation = np.arange(250, 451)[:, None], np.arange(240, 301)
    with pytest.warns(UserWarning, match="slice 0 of mode 1"):
        model = fit(data["X"], mask=emission > excitation + 10)
    assert (np.corrcoef(model.factors[0].T, data["y"].T)[:3, 3:].max(0) > 0.995).all()
    for spectrum in model.factors[1][1:].T:  # one peak, and no ridge of scatter beside it
        assert np.abs(np.diff(spectrum)).sum() < 2.3 * spectrum.max()


def test_predict(backend):
    model = fit(backend(TENSOR), n_iter_max=2)
    indices = np.array([0, 11, -1]), backend([[3], [9]]), 2
    expected = dense_of(model)[indices[0], to_numpy(indices[1]), 2]
    np.testing.assert_allclose(to_numpy(model.predict(indices)), expected)
    assert model.predict(([], [], [])).shape == (0,)
    with pytest.raises(IndexError, match="index 10 at position 1 is out of range for mode 1"):
        model.predict(([0, 0], [0, 10], [0, 0]))
    with pytest.raises(ValueError, match="each of the 3 modes"):
        model.predict(([0], [0]))
    with pytest.raises(TypeError, match="integers"):
        model.predict(([0.5], [0], [0]))


def test_slices_with_too_few_observations_are_warned_of():
    seen = np.ones((30, 20), bool)
    seen[:4, 3:] = False
    ratings = np.where(seen, np.random.default_rng(0).integers(1, 6, seen.shape), np.nan)
    options = {"n_iter_max": 2, "init": "random"}
    with pytest.warns(UserWarning, match=r"rank 3 \(4 of 30 in mode 0\).*Ridge"):
        aoadmm.factorize(ratings, 3, **options)
    with pytest.warns(UserWarning, match="too few observations.*l2_reg"):
        aoadmm.parafac(ratings, 3, **options)
    with warnings.catch_warnings(action="error"):
        aoadmm.factorize(ratings, 2, **options)
        aoadmm.factorize(ratings, 3, constraints=aoadmm.prox.Ridge(1.0), **options)
