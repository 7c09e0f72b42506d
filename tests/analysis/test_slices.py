"""`select_rank`, `validate` and `compare` on PARAFAC2, and what refuses which model."""

import numpy as np
import pandas as pd
import pytest
from tensorly.parafac2_tensor import Parafac2Tensor

import aoadmm
import aoadmm.io
from aoadmm import plot, prox
from tests.problems import shifted_peaks

SLICES, TRUTH = shifted_peaks(12, noise=0.02)
QUIET = {"random_state": 0, "verbose": False}
OUTER = {0: "non_negative", 2: "non_negative"}


@pytest.fixture(scope="module")
def model():
    return aoadmm.factorize_parafac2(SLICES, 2, constraints=OUTER, random_state=0)


def test_the_planted_rank_is_chosen_and_the_held_out_error_is_honest():
    found = aoadmm.select_rank(SLICES, [1, 2, 3], n_init=2, constraints=OUTER, **QUIET)
    assert found.best == 2 and isinstance(found.model, aoadmm.Parafac2Factorization)
    row, noise = found.table[1], 0.02 / np.sqrt(np.mean(np.concatenate(SLICES) ** 2))
    assert row["error"] < noise < row["held_out_error"] < 2.5 * noise
    assert row["core_consistency"] > 95
    assert row["agreement"] > 0.99 and found.model.report.n_starts == 2


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_hidden_entries_have_no_say_in_the_rank(library):
    to = pytest.importorskip(library).asarray
    tensor = np.array([x[:26] for x in SLICES[:5]])
    seen = np.random.default_rng(0).random(tensor.shape) > 0.1
    options = {"model": "parafac2", "n_init": 1, "n_iter_max": 5, **QUIET}
    masked = aoadmm.select_rank(to(np.where(seen, tensor, 99)), [1], mask=to(seen), **options)
    gapped = aoadmm.select_rank(to(np.where(seen, tensor, np.nan)), [1], **options)
    assert masked.table["held_out_error"] == pytest.approx(gapped.table["held_out_error"])
    assert type(masked.model.factors[0]) is type(to(tensor))


def test_core_consistency_is_that_of_the_least_squares_core():
    found = aoadmm.select_rank(SLICES, [3], n_init=1, n_iter_max=10, init="random", **QUIET)
    a, bs, c = (model := found.model.normalized()).factors
    design = np.vstack([np.kron(np.kron(row, b), c) for row, b in zip(a, bs, strict=True)])
    core = np.linalg.lstsq(design, np.concatenate(SLICES).ravel())[0].reshape(3, 3, 3)
    core /= np.einsum("p,q,r->pqr", *[np.cbrt(model.weights)] * 3)
    core[np.diag_indices(3, 3)] -= 1
    expected = 100 * (1 - np.sum(core**2) / 3)
    assert found.table["core_consistency"][0] == pytest.approx(expected) and expected < 99


def test_slices_of_one_length_stay_a_tensor():
    found = aoadmm.select_rank([x[:26] for x in SLICES], [1], n_init=1, **QUIET)
    assert type(found.model) is aoadmm.Factorization


def test_a_sound_model_passes_and_its_errors_cover_the_truth(model):
    checks = aoadmm.validate(normal := model.normalized(), SLICES, random_state=0)
    assert checks.passed and not len(checks.outliers) and checks.leverage.sum() == pytest.approx(2)
    squares = [np.sum((x - y) ** 2) for x, y in zip(SLICES, model.to_slices(), strict=True)]
    np.testing.assert_allclose(checks.residuals, squares)
    order = aoadmm.compare(normal, TRUTH).permutation
    for mode in range(3):
        parts = TRUTH[mode], normal.factors[mode], checks.standard_errors[mode]
        true, found, errors = (np.vstack(each) for each in parts)
        true = (
            true[:, order] / np.linalg.norm(true[:, order], axis=0) * np.linalg.norm(found, axis=0)
        )
        assert 0.3 < np.sqrt(np.mean(((found - true) / errors.clip(1e-3)) ** 2)) < 2


def test_a_surplus_component_fails_and_a_noisy_slice_is_named():
    rng = np.random.default_rng(0)
    slices = {f"s{i}": x + 0.1 * (i == 7) * rng.normal(size=x.shape) for i, x in enumerate(SLICES)}
    surplus = aoadmm.factorize_parafac2(slices, 3, constraints=OUTER, random_state=0, tol=1e-4)
    checks = aoadmm.validate(surplus, dict(reversed(slices.items())), random_state=0)
    assert not checks.passed and "s7" in checks.outlier_labels


def test_constraints_that_know_their_rows_and_fixed_modes_are_kept():
    a, _, c = TRUTH
    options = {"init": (None, None, c), "fixed_modes": 2, "random_state": 0}
    limits = {0: prox.Box(0, np.full((4, 2), 1e3))}
    held = aoadmm.factorize_parafac2(SLICES[:4], 2, constraints=limits, **options)
    checks = aoadmm.validate(held, SLICES[:4], random_state=0)
    assert not checks.passed and checks.standard_errors[2].max() < 1e-9
    assert aoadmm.compare((None, [held.factors[0]]), (None, [a[:4]])).score > 0.99


def test_compare_ignores_order_scale_and_each_slices_sign(model):
    a, bs, c = TRUTH
    signs = np.resize([1, -1, -1], (12, 1))
    other = (
        (a * signs)[:, ::-1],
        [3 * (b * s)[:, ::-1] for b, s in zip(bs, signs, strict=True)],
        c[:, ::-1],
    )
    match = aoadmm.compare(TRUTH, (None, other))
    assert match.score == pytest.approx(1) and match.permutation.tolist() == [1, 0]
    assert 0.98 < aoadmm.compare(model, other).score < 1
    assert aoadmm.compare(TRUTH, (a, [b[::-1] for b in bs], c)).by_mode[1].max() < 0.9
    root = np.linalg.cholesky(model.factors[1][0].T @ model.factors[1][0]).T
    bases = [b @ np.linalg.inv(root) for b in model.factors[1]]
    theirs = Parafac2Tensor((None, [model.factors[0], root, model.factors[2]], bases))
    assert aoadmm.compare(model, theirs).score == pytest.approx(1)


def test_compare_matches_slices_by_name_or_leaves_them_out(model):
    named = {f"s{i}": pd.DataFrame(x) for i, x in enumerate(SLICES)}
    first, second = (
        aoadmm.factorize_parafac2(dict(items), 2, constraints=OUTER, random_state=0)
        for items in (list(named.items())[:6], reversed(named.items()))
    )
    assert aoadmm.compare(first, second).score > 0.99
    assert list(aoadmm.compare(first, model, skip=0).by_mode) == [2]
    with pytest.raises(ValueError, match="slice 0 has 30 rows in a but 29 in b"):
        aoadmm.compare(model, (TRUTH[0], TRUTH[1][::-1], TRUTH[2]))


def test_what_cannot_serve_a_model_says_why(model, tmp_path):
    tensor = np.array([x[:26] for x in SLICES])
    tucker, cp = aoadmm.factorize_tucker(tensor, 2), aoadmm.factorize(tensor, 2, n_iter_max=1)
    coupled = aoadmm.factorize_coupled({"x": aoadmm.Block(tensor, tuple("abc"))}, 1, n_iter_max=1)
    for call, cause in [
        (lambda: aoadmm.validate(model, SLICES, mode=2), "across its slices"),
        (lambda: aoadmm.validate(model, SLICES[:9]), "has 9 slices but the model has 12"),
        (lambda: aoadmm.validate(model, SLICES[::-1]), "slice 0 has 29 rows in the data but 30"),
        (lambda: aoadmm.compare(tucker, tucker), "a is a Tucker model"),
        (lambda: aoadmm.compare(model, cp), "only one of the models is PARAFAC2"),
        (lambda: aoadmm.select_rank(tensor, [1], model="pca"), "model must be one of"),
        (lambda: aoadmm.select_rank(SLICES, [1, 27], **QUIET), "slice 4 has 26 rows"),
        (lambda: aoadmm.select_rank(SLICES, [1], checkpoint="x"), "a checkpoint holds one fit"),
        (lambda: plot.contours(model), "each slice has its own profiles"),
        (lambda: plot.residuals(coupled, tensor), "dict of some of the blocks x"),
        (lambda: aoadmm.io.write_openfluor(coupled, tmp_path / "x"), "one of its blocks"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
