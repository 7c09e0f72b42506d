import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr

import aoadmm
from aoadmm import losses, prox
from aoadmm.backend.arrays import to_numpy
from tests.problems import planted
from tests.results.test_model import model_of

TENSOR, FACTORS = planted(noise=0.05)
DESIGN = np.einsum("jr,kr->jkr", *FACTORS[1:]).reshape(-1, 3)
NEW = np.random.default_rng(1).normal(0.2, 1, (4, 3)) @ DESIGN.T
NEW = (NEW + 0.05 * np.random.default_rng(2).normal(size=NEW.shape)).reshape(4, 10, 8)


def by_nnls(slices):
    rows = slices.reshape(len(slices), -1)
    return np.array([scipy.optimize.nnls(DESIGN[r == r], r[r == r])[0] for r in rows])


@pytest.mark.parametrize(
    ("constraints", "loss", "mode"),
    [
        (None, "least_squares", 2),
        ("non_negative", "kl", 0),
        ("non_negative", losses.Huber(0.02), 1),
        ({0: prox.Simplex(over="rows")}, "least_squares", 0),
        ({0: prox.Simplex()}, "least_squares", 0),
        ({0: prox.L1(0.1), 1: prox.L2Ball(), 2: prox.L2Ball()}, "least_squares", 0),
        ({1: prox.Smooth(0.1), 0: prox.L2Ball(), 2: prox.L2Ball()}, "least_squares", 1),
        ({0: prox.Cardinality(2, over="rows")}, "least_squares", 0),
        ({1: prox.Unimodal()}, "least_squares", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:the model is degenerate")
def test_the_training_data_gives_the_fitted_factor(constraints, loss, mode):
    tensor = np.abs(TENSOR)
    model = aoadmm.factorize(
        tensor, 3, constraints=constraints, loss=loss, tol=1e-11, init=(None, FACTORS)
    )
    for version in (model, model.normalized(), model.normalize(inplace=False).normalized()):
        factor = version.factors[mode]
        found = version.transform(tensor, mode)
        np.testing.assert_allclose(found, factor, atol=2e-3 * np.abs(factor).max())


@pytest.mark.filterwarnings("error", "ignore:.*far worse than its own data")
def test_new_slices_with_gaps_match_nnls(backend):
    gappy = np.where(np.random.default_rng(0).random(NEW.shape) < 0.4, np.nan, NEW)
    gappy[:, 3] = np.nan
    found = model_of(FACTORS, constraints="non_negative").transform(backend(gappy))
    assert type(found) is type(backend(gappy)) and (by_nnls(gappy) == 0).any()
    np.testing.assert_allclose(to_numpy(found), by_nnls(gappy), atol=1e-6)


def test_one_slice_may_leave_its_axis_out():
    model, mask = model_of(FACTORS, constraints="non_negative"), np.arange(8) > 0
    expected = by_nnls(np.where(mask, NEW[:1], np.nan))
    np.testing.assert_allclose(model.transform(NEW[0], mask=mask), expected, atol=1e-6)
    np.testing.assert_allclose(
        model.transform(TENSOR[:, 2], mode=1), model.transform(TENSOR, mode=1)[2:3], atol=1e-6
    )


def test_labelled_data_and_its_mask_are_matched_by_name_and_label():
    coords = {"time": np.arange(10) * 0.1, "band": list("abcdefgh")}
    dims = "sample", "time", "band"
    model = model_of(FACTORS, tensor=xr.DataArray(TENSOR, coords, dims), constraints="non_negative")
    new = xr.DataArray(NEW, coords, dims).roll(band=3, roll_coords=True).transpose()
    np.testing.assert_allclose(model.transform(new, "sample"), by_nnls(NEW), atol=1e-6)
    np.testing.assert_allclose(model.transform(new[..., 1]), by_nnls(NEW[1:2]), atol=1e-6)
    expected, seen = by_nnls(np.where(np.arange(8) > 0, NEW, np.nan)), new.band != "a"
    for mask in (seen.sortby("band"), seen.to_numpy()[:, None, None]):
        np.testing.assert_allclose(model.transform(new, mask=mask), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"mode 2 \(band\), new_data lacks the label f"):
        model.transform(new[1:])
    with pytest.raises(ValueError, match="the modes sample, time, band are expected"):
        model.transform(new.rename(band="colour"))


def test_sparse_data_keeps_the_meaning_of_its_unlisted_entries():
    kept = np.random.default_rng(0).random(NEW.shape) < 0.5
    listed = scipy.sparse.coo_array(NEW * kept)
    model = model_of(FACTORS, constraints="non_negative", unlisted="missing")
    expected = by_nnls(np.where(kept, NEW, np.nan))
    np.testing.assert_allclose(model.transform(listed), expected, atol=1e-6)
    found = model.transform(listed, unlisted="zero")
    np.testing.assert_allclose(found, by_nnls(NEW * kept), atol=1e-6)


def test_a_table_of_counts_is_read_as_the_fitted_one_was(tmp_path):
    def table(values):
        series = xr.DataArray(values, dims=("a", "b", "c")).to_series()
        return series[series != 0]

    new = NEW * (NEW > 0.1)
    new[:, 4] = 0  # so that the table lacks this label
    options = {"constraints": "non_negative", "unlisted": "zero"}
    model_of(FACTORS, tensor=table(TENSOR * (TENSOR > 0.1)), **options).save(tmp_path / "m.npz")
    found = aoadmm.load(tmp_path / "m.npz").transform(table(new))
    np.testing.assert_allclose(found, by_nnls(new[new.any((1, 2))]), atol=1e-6)


def test_absent_rows_are_missing_if_the_fit_was_not_told_otherwise(tmp_path):
    gappy = np.where(np.random.default_rng(0).random(NEW.shape) < 0.4, np.nan, NEW)
    model_of(FACTORS, constraints="non_negative").save(tmp_path / "m.npz")
    found = aoadmm.load(tmp_path / "m.npz").transform(xr.DataArray(gappy).to_series().dropna())
    np.testing.assert_allclose(found, by_nnls(gappy), atol=1e-6)


def test_a_constraint_for_the_fitted_length_is_refused_and_can_be_replaced():
    model = model_of(FACTORS, constraints={0: prox.Quadratic(np.eye(12), 0.1)})
    with pytest.raises(ValueError, match=r"Quadratic.* the 12 slices .* not the 4 .*constraints="):
        model.transform(NEW)
    expected = np.linalg.lstsq(DESIGN, NEW.reshape(4, -1).T)[0].T
    np.testing.assert_allclose(model.transform(NEW, constraints=[]), expected, atol=1e-8)


def test_a_limit_on_whole_columns_holds_for_new_slices_with_a_warning():
    with pytest.warns(UserWarning, match="applies to the 4 new slices together"):
        found = model_of(FACTORS, constraints={0: prox.Simplex()}).transform(NEW)
    np.testing.assert_allclose(found.sum(0), 1)


def test_a_dead_component_scores_zero():
    factors = [FACTORS[0], FACTORS[1] * [1, 0, 1], FACTORS[2]]
    found = model_of(factors, constraints="non_negative").transform(NEW)
    assert not found[:, 1].any() and found[:, 0].any()


def test_wrong_arguments_are_named():
    model = model_of(FACTORS)
    with pytest.raises(ValueError, match=r"shape \(4, 9, 8\).*\(n, 10, 8\)"):
        model.transform(NEW[:, 1:])
    with pytest.raises(ValueError, match="mode 3, out of range"):
        model.transform(NEW, 3)
    with pytest.raises(TypeError, match="no option 'init'"):
        model.transform(NEW, init="svd")
