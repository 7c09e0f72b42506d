import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import tlviz
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import aoadmm
import aoadmm.io
from aoadmm import losses, prox
from aoadmm.analysis.validation import refits
from tests.scans import as_xarray, simulate


def planted(seed=0, shape=(12, 10, 9), rank=2, noise=0.01):
    rng = np.random.default_rng(seed)
    factors = [rng.random((n, rank)) ** 2 + 0.05 for n in shape]
    clean = np.einsum("ir,jr,kr->ijk", *factors)
    return clean + noise * rng.standard_normal(shape), factors


def checked(x, rank=2, mode=0, **options):
    return aoadmm.validate(aoadmm.factorize(x, rank, random_state=0, **options), x, mode, 0)


def like(model, other, skip):
    """Return another model's unit columns in the order and with the signs of ``model``'s."""
    order = aoadmm.compare(model, other, skip).permutation
    units = [f[:, order] / np.linalg.norm(f[:, order], axis=0) for f in other[1]]
    pairs = enumerate(zip(units, model.factors, strict=True))
    return [u if m == skip else u * np.sign((u * f).sum(0)) for m, (u, f) in pairs]


class Squares(losses.Loss):
    """A loss with only a prox."""

    def value(self, data, model):
        return (data - model) ** 2 / 2

    def prox(self, data, x, step):
        return (x + step * data) / (1 + step)


@pytest.mark.parametrize("mode", [0, 2])
def test_leverage_and_residuals_are_tlvizs(mode):
    x = planted()[0]
    checks = checked(x, mode=mode)
    leverage = tlviz.outliers.compute_leverage(checks.model.factors[mode])
    squares = tlviz.outliers.compute_slabwise_sse(checks.model.to_tensor(), x, False, mode)
    assert_allclose(checks.leverage, leverage)
    assert_allclose(checks.residuals, squares)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": "non_negative", "mask": planted(1)[0] > 0.03},
        {"entry_weights": np.linspace(0.2, 3, 9), "constraints": prox.Ridge(0.01)},
        {"constraints": {0: prox.Box(0.01, 9)}},
        {"constraints": {0: prox.L2Ball(1), 1: prox.Ridge(0.01), 2: prox.Ridge(0.01)}},
        {"loss": "kl", "mask": planted(1)[0] > 0.03},
        {"loss": losses.Huber(0.01)},
        {"loss": Squares()},
    ],
    ids=["plain", "mask", "weights", "rows off zero", "tied rows", "kl", "huber", "prox"],
)
def test_refits_are_those_of_the_cut_tensor(options, monkeypatch):
    if not {"loss", "entry_weights"} & set(options):  # these need no fit of their own each
        monkeypatch.delattr(refits.Refits, "from_model")
    x = abs(planted()[0])[:6]
    options = {k: v[:6] if k == "mask" else v for k, v in options.items()}
    checks = checked(x, tol=1e-10, **options)

    def refit(rows):
        own = {k: v[rows] if k == "mask" else v for k, v in options.items()}
        return aoadmm.factorize(x[rows], 2, tol=1e-11, random_state=1, **own)

    model = checks.model.normalized()
    fits = [like(model, refit(np.arange(6) != i), 0) for i in range(6)]
    for mode in 1, 2:  # 95.45% of Student's t with 5 degrees of freedom lie within 2.649
        expected = 2.649 / 2 * np.sqrt(5 * np.var([factors[mode] for factors in fits], axis=0))
        assert_allclose(checks.standard_errors[mode], expected, atol=0.05 * expected.max())
    for half in checks.halves[0]:
        assert aoadmm.compare((None, half), refit(half[0].any(1)), skip=0).score > 0.9999


@pytest.mark.parametrize("shape", [(24, 20, 16), (6, 14, 12)])
def test_two_standard_errors_cover_the_truth(shape):
    covered = []
    for seed in range(100, 112 if shape[0] > 10 else 160):
        x, factors = planted(seed, shape, noise=0.005)
        checks = checked(x)
        model = checks.model.normalized()
        parts = zip(
            model.factors, like(model, (None, factors), None), checks.standard_errors, strict=True
        )
        covered.append([np.mean(abs(found - true) < 2 * error) for found, true, error in parts])
        assert shape[0] < 10 or (checks.passed and not len(checks.outliers))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


@pytest.mark.filterwarnings("ignore:the model is degenerate")
def test_too_high_a_rank_fails():
    checks = checked(planted()[0], 4, constraints="non_negative")
    assert not checks.passed and checks.split_half.min() < 0.9
    assert "fails split-half" in checks.verdict


def test_halves_do_not_start_from_the_model():
    """Any rotation fits a matrix as well, so halves agree only if they share a start."""
    assert not checked(planted(rank=3, noise=0)[0].reshape(12, -1), 3).passed


@pytest.mark.filterwarnings("ignore:the data holds")
@pytest.mark.parametrize(("rank", "passes"), [(3, True), (6, False)])
def test_amino_acids(shared_data, rank, passes):
    data = aoadmm.io.read(shared_data / "amino.mat")
    assert checked(data, rank, constraints="non_negative").passed == passes


def test_a_local_minimum_of_a_half_does_not_fail_a_sound_model(shared_data):
    """Most starts miss on the two samples of one half."""
    data = aoadmm.prepare(aoadmm.io.read(shared_data / "amino.mat"), scatter="auto")
    model = aoadmm.factorize(data, 3, constraints="non_negative", random_state=0)
    assert all(aoadmm.validate(model, data, random_state=seed).passed for seed in (1, 2))


def test_outliers_are_named_with_their_reason():
    scans = simulate(24, (300, 600, 10), (250, 430, 10), heights=(0, 0, 0, 0))
    x = as_xarray(scans.data)
    x[5, :, 4] += 0.05
    x[9] += 11 * scans.clean[9]
    checks = checked(x, 3, constraints="non_negative")
    assert (checks.outliers.tolist(), checks.outlier_labels) == ([5, 9], ["s5", "s9"])
    assert "s5 (large residual), s9 (high leverage)" in repr(checks)


def test_noise_that_grows_with_the_signal_makes_no_outliers():
    rng = np.random.default_rng(0)
    x = planted(shape=(30, 12, 12), noise=0)[0] * rng.uniform(0.3, 1, (30, 1, 1))
    assert not len(checked(x * rng.normal(1, 0.03, x.shape)).outliers)


def test_the_fits_mask_is_used_and_missed_when_it_is_lost(tmp_path):
    x, mask = planted()[0], np.random.default_rng(0).random((12, 10, 9)) > 0.1
    mask[3], spoiled = False, np.where(mask, x, 50)
    with pytest.warns(UserWarning, match="nothing is observed"):
        checks = checked(spoiled, mask=mask)
    assert checks.passed and checks.residuals[3] == 0 and 3 not in checks.outliers
    checks.model.save(tmp_path / "m.npz")
    loaded = aoadmm.load(tmp_path / "m.npz")
    assert_allclose(aoadmm.validate(loaded, spoiled, mask=mask).residuals, checks.residuals)
    with pytest.warns(UserWarning, match="needs the data that was fitted"):
        aoadmm.validate(loaded, spoiled)


def test_raw_and_prepared_data_give_the_same_checks():
    raw = planted()[0]
    data = aoadmm.prepare(raw, drop={0: [2]}, center=0, scale=1)
    checks = checked(data)
    for same in raw, data.tensor:
        with warnings.catch_warnings(action="error"):
            assert_allclose(aoadmm.validate(checks.model, same, 0, 0).split_half, checks.split_half)


@pytest.mark.parametrize("layout", ["sparse", "sparse kl", "chunked", "float32", "huge"])
def test_every_layout_gives_the_dense_checks(layout):
    x = planted(shape=(6, 6, 5))[0]
    x *= x > 0.02
    loss, size = "kl" if "kl" in layout else "least_squares", 1e120 if layout == "huge" else 1
    other = {"chunked": da.from_array(x, 4), "float32": x.astype(np.float32), "huge": x * size}
    given = other.get(layout, scipy.sparse.coo_array(x))
    found, expected = (checked(t, 1, loss=loss) for t in (given, x))
    assert_allclose(found.residuals / size**2, expected.residuals, rtol=1e-2)
    assert_allclose(found.split_half, expected.split_half, atol=1e-3)
    for a, b in zip(found.standard_errors, expected.standard_errors, strict=True):
        assert_allclose(a, b, atol=0.03 * b.max())


def test_a_divergence_with_tied_rows_has_the_same_checks_on_sparse_data():
    x = planted(shape=(6, 6, 5))[0]
    x *= x > 0.05
    given = x, scipy.sparse.coo_array(x)
    dense, sparse = (checked(t, 1, loss="kl", constraints={0: prox.L2Ball(1)}) for t in given)
    for a, b in zip(dense.standard_errors, sparse.standard_errors, strict=True):
        assert_allclose(a, b, atol=0.03 * b.max())


def test_backends_agree(backend):
    x = planted(shape=(6, 6, 5))[0]
    model = aoadmm.factorize(x, 1, random_state=0)
    found, expected = (aoadmm.validate(model, t, 0, 0) for t in (backend(x), x))
    assert_allclose(found.standard_errors[1], expected.standard_errors[1], atol=1e-4)


def test_fixed_modes_stay_fixed():
    x, factors = planted()
    checks = checked(x, init=(None, [None, factors[1], None]), fixed_modes=[1])
    assert (
        checks.passed and checks.standard_errors[1].max() < 1e-12 < checks.standard_errors[2].min()
    )


def test_refusals():
    x = planted()[0]
    model = aoadmm.factorize(x, 1, random_state=0)
    for arguments, message in [
        ((tuple(model), x), "must be an aoadmm.Factorization"),
        ((model, x[1:]), r"data has shape \(11, 10, 9\) but the model"),
        ((model, x, "sample"), "unknown mode"),
        ((model, 0 * x), "all zeros"),
        ((aoadmm.factorize(x[:3], 1), x[:3]), "4 or more slices"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            aoadmm.validate(*arguments)


@given(st.integers(0, 99), st.permutations(range(4)))
def test_compare_ignores_order_sign_and_scale(seed, order):
    rng = np.random.default_rng(seed)
    a = [rng.standard_normal((n, 4)) for n in (7, 8, 9)]
    noisy = [f + 0.1 * rng.standard_normal(f.shape) for f in a]
    b = [f[:, order] * rng.choice([-1e9, 0.3], 4) for f in noisy]
    match = aoadmm.compare((None, a), (None, b))
    assert_array_equal(match.permutation, np.argsort(order))
    expected = tlviz.factor_tools.factor_match_score((None, a), (None, b), consider_weights=False)
    assert match.score == pytest.approx(expected) == match.congruence.mean()


def test_compare_matches_labels_and_takes_unlike_ranks():
    x = as_xarray(simulate(heights=(0, 0, 0, 0)).data)
    a, b = (aoadmm.factorize(t, 3, random_state=0) for t in (x[:4], x[4:, ::-1].T))
    assert aoadmm.compare(a, b, skip="sample").score > 0.999
    with pytest.raises(ValueError, match=r"lacks the labels s0.*skip=0"):
        aoadmm.compare(a, b)
    match = aoadmm.compare(a, (None, [f[:, [2]] for f in a.factors]))
    assert match.permutation.tolist() == [-1, -1, 0] and match.congruence.round(9).tolist() == [
        0,
        0,
        1,
    ]
    with pytest.raises(ValueError, match="NaN"):
        aoadmm.compare(a, (None, [f * np.nan for f in a.factors]))
