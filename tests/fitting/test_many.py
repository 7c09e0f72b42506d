"""Many tensors in one batch, with single fits as the answer."""

import numpy as np
import pytest
import xarray as xr

import aoadmm
from aoadmm import Status, prox
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy

RNG = np.random.default_rng(0)
CLEAN = np.einsum("nir,njr,nkr->nijk", *(RNG.random((5, n, 2)) ** 2 for n in (7, 6, 5)))
CLEAN *= np.logspace(-1, 1, 5)[:, None, None, None]
X = CLEAN * (1 + 0.05 * RNG.standard_normal(CLEAN.shape))
SEEN = RNG.random(X.shape) > 0.2
POSITIVE = {"constraints": "non_negative"}


def assert_as_good(models, data, mask=None, **options):
    for n, model in enumerate(models):
        own = options | {"mask": None if mask is None else mask[n]}
        again = aoadmm.factorize(data[n], 2, init=model, n_iter_max=0, **own).report
        assert model.report.objective[-1] == pytest.approx(again.objective[-1], rel=1e-6)
        assert model.report.errors[-1] == pytest.approx(again.errors[-1], rel=1e-6)
        single = aoadmm.factorize(data[n], 2, random_state=0, **own).report
        assert again.objective[-1] < 1.01 * single.objective[-1]


def test_each_tensor_gets_its_own_model_stop_and_report(backend):
    models = aoadmm.factorize_many(list(map(backend, X)), 2, mask=SEEN, random_state=0, **POSITIVE)
    assert_as_good(models, X, SEEN, **POSITIVE)
    assert all(m.report.converged and len(m.report.errors) == m.report.n_iter for m in models)
    assert len({model.report.n_iter for model in models}) > 1
    assert (
        name_of(models[0].factors[0]) == backend.name and to_numpy(models[0].factors[0]).min() >= 0
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "kl"},
        {"entry_weights": 0.5 + RNG.random((6, 5))},
        {"constraints": {0: prox.L1(1e-4), 1: "l2_ball", 2: "simplex"}},
    ],
    ids=["plain", "kl", "weights", "penalty"],
)
def test_losses_weights_and_constraints(options):
    assert_as_good(aoadmm.factorize_many(X, 2, random_state=0, **options), X, **options)


def test_a_bad_tensor_does_not_touch_the_others():
    data = X.copy()
    data[1, 0, 0, 0], data[2], data[3] = np.inf, np.nan, 1e150 * data[3]
    with pytest.warns(UserWarning, match="tensor 1, 2; for the first.*infinite"):
        models = aoadmm.factorize_many(data, 2, random_state=0, **POSITIVE)
    clean = aoadmm.factorize_many(X, 2, random_state=0, **POSITIVE)
    assert [m.report.status is Status.DIVERGED for m in models] == [0, 1, 1, 0, 0]
    assert "nothing is observed" in models[2].report.reason and not models[2].to_tensor().any()
    assert models[3].report.errors[-1] == pytest.approx(clean[3].report.errors[-1], rel=1e-3)
    np.testing.assert_allclose(models[4].to_tensor(), clean[4].to_tensor(), atol=1e-9)


def test_labels_are_kept_and_odd_calls_are_refused():
    data = xr.DataArray(X, {"band": list("abcde")}, ("run", "i", "j", "band"))
    model = aoadmm.factorize_many(data, 1, constraints={"band": "simplex"}, init="random")[0]
    assert model.to_frame("band").index[2] == "c" and model.report.n_starts == 1
    assert aoadmm.factorize_many([], 2) == []
    with pytest.raises(TypeError, match="no callback"):
        aoadmm.factorize_many(X, 2, callback=print)
    with pytest.raises(ValueError, match="order 2 or more"):
        aoadmm.factorize_many(X[0, 0], 2)


def test_tensors_that_the_model_fits_need_only_the_algebraic_start():
    rng = np.random.default_rng(0)
    clean = np.einsum("nir,njr,nkr->nijk", *(rng.normal(size=(30, n, 3)) for n in (10, 9, 8)))
    data = clean + 0.05 * rng.normal(size=clean.shape)
    data[0], data[1] = rng.normal(size=(10, 9, 8)), 1.0
    noise, flat, *rest = aoadmm.factorize_many(data, 3, random_state=0)
    assert noise.report.n_starts > 3 and flat.report.errors[-1] < 1e-6
    assert np.median([model.report.n_starts for model in rest]) == 1
    for model, values, truth in zip(rest, data[2:], clean[2:], strict=True):
        assert np.linalg.norm(model.to_tensor() - values) < np.linalg.norm(truth - values)
