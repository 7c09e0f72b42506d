"""Calls that tensorly takes too, with tensorly's own results as the right answers."""

import copy
import inspect

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly import decomposition as theirs
from tensorly.cp_tensor import CPTensor, validate_cp_rank

import aoadmm
from aoadmm import decomposition as ours
from aoadmm.backend.arrays import to_numpy
from tests.problems import planted

FUNCTIONS = ["parafac", "non_negative_parafac", "non_negative_parafac_hals", "constrained_parafac"]
TENSOR, FACTORS = planted(noise=0.05)
NEAR = None, [f + 0.1 * np.random.default_rng(1).random(f.shape) for f in FACTORS]
WEIGHTED = np.array([0.8, 1.1, 1.3]), NEAR[1]

pytestmark = pytest.mark.filterwarnings("ignore:Sparsity coefficient is ignored")


def both(name, tensor=TENSOR, rank=3, **options):
    """Return our result and tensorly's, which may change its arguments."""
    return [getattr(m, name)(tensor, rank, **copy.deepcopy(options)) for m in (ours, theirs)]


def dense(model):
    return tl.cp_to_tensor((to_numpy(model[0]), [to_numpy(f) for f in model[1]]))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", ours._OURS)
def test_arguments_have_tensorlys_order_and_defaults(name):
    home = theirs._tucker if "tucker" in name.lower() else theirs
    found, expected = (inspect.signature(getattr(m, name)).parameters for m in (ours, home))
    positional = [(p.name, p.default) for p in found.values() if p.kind is not p.KEYWORD_ONLY]
    assert positional == [(p.name, p.default) for p in expected.values()]
    assert set(found) - {"differentiable"} == set(expected) | (
        {"mask"} if home is theirs else set()
    )
    assert getattr(aoadmm, name) is getattr(ours, name)


@pytest.mark.parametrize("name", ["CP", "CP_NN", "CP_NN_HALS", "ConstrainedCP"])
def test_classes_keep_the_model_and_its_errors(name):
    estimator = getattr(ours, name)(3)
    assert repr(estimator) == repr(getattr(theirs, name)(3))
    assert estimator.fit(TENSOR) is estimator
    assert estimator.errors_[-1] == pytest.approx(distance(dense(estimator.decomposition_), TENSOR))


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_fit_is_as_good_and_its_errors_are_true(name, init):
    options = {"non_negative": True} if name == "constrained_parafac" else {}
    (model, errors), (_, goal) = both(
        name, init=init, random_state=0, return_errors=True, **options
    )
    assert isinstance(model, CPTensor)
    assert (model.weights == 1).all()
    assert errors[-1] == pytest.approx(distance(dense(model), TENSOR))
    assert errors[-1] <= goal[-1] * 1.0001


@pytest.mark.parametrize(
    "options",
    [
        {"l1_reg": 0.01},
        {"l1_reg": [0.005, 0.01, 0.002], "tol_outer": 1e-4, "tol_inner": 0.01},
        {"l1_reg": 0.01, "n_iter_max_inner": 3, "tol_outer": 0},
        {"l1_reg": {0: 0.05}, "simplex": {1: 1, 2: 2}},
        {"group_lasso": 0.01},
        {"l2_reg": 0.02},
        {"l2_square_reg": 0.01},
        {"l2_square_reg": {1: 0.1}, "cvg_criterion": "rec_error"},
        {"smoothness": {1: 0.3}, "non_negative": {0: True, 2: True}},
        {"normalize": True},
        {"normalized_sparsity": {0: 20}},
        {"hard_sparsity": [25, 20, 20], "tol_outer": 0},
        {"soft_sparsity": {0: 2}, "l2_square_reg": {1: 0.01}},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize(
    "init", [NEAR, WEIGHTED, "svd", "random"], ids=["near", "w", "svd", "rand"]
)
def test_a_value_tuned_in_tensorly_acts_the_same(options, init):
    options = {"init": init, "random_state": 3, "n_iter_max": 12, **options}
    (model, errors), (expected, goal) = both("constrained_parafac", return_errors=True, **options)
    assert distance(dense(model), dense(expected)) < 1e-6
    np.testing.assert_allclose(errors, goal, rtol=1e-6)


def test_penalties_act_the_same_on_every_backend(backend):
    options = {"l1_reg": {0: 0.01}, "smoothness": {1: 0.1}, "normalize": {2: True}, "n_iter_max": 8}
    model = ours.constrained_parafac(backend(TENSOR), 3, **options)
    assert distance(dense(model), dense(theirs.constrained_parafac(TENSOR, 3, **options))) < 1e-6


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_penalties_keep_the_callers_units_when_the_solver_rescales(scale):
    options = {"l1_reg": {0: 0.01 * scale, 1: 0.001}, "n_iter_max": 8, "tol_outer": 0}
    model = ours.constrained_parafac((TENSOR * scale).astype(np.float32), 3, **options)
    expected = theirs.constrained_parafac(TENSOR * scale, 3, **options)
    assert distance(dense(model).astype(float), dense(expected)) < 1e-3


@pytest.mark.parametrize("options", [{"simplex": {0: 2}}, {"soft_sparsity": [3, 3, 3]}])
def test_convex_constraints_give_tensorlys_model(options):
    model, expected = both("constrained_parafac", init=NEAR, **options)
    assert distance(dense(model), dense(expected)) < 0.02


@pytest.mark.parametrize("strengths", [0.05, [0.3, None, None], [0, 0.3, 0.3]])
@pytest.mark.parametrize("init", [NEAR, "svd", "random"], ids=["near", "svd", "random"])
def test_sparsity_coefficients_act_as_in_hals(strengths, init):
    options = {"sparsity_coefficients": strengths, "init": init, "random_state": 0}
    model, expected = both("non_negative_parafac_hals", n_iter_max=60, **options)
    assert distance(dense(model), dense(expected)) < 0.005


def test_l2_reg_reaches_the_objective_that_tensorly_approaches():
    def objective(model):
        squares = np.sum((dense(model) - TENSOR) ** 2)
        return squares + 0.5 * sum(np.sum(factor**2) for factor in model[1])

    model, expected = both("parafac", l2_reg=0.5, n_iter_max=500, tol=1e-12, init=NEAR)
    assert objective(model) == pytest.approx(objective(expected), rel=1e-6)
    model, expected = both("parafac", l2_reg=0.5, n_iter_max=500, tol=1e-12)
    assert objective(model) <= objective(expected) * (1 + 1e-6)


@pytest.mark.parametrize("orthogonalise, sweeps", [(True, 2), (4, 5), (0.5, 7)])
def test_orthogonalised_sweeps_are_tensorlys(orthogonalise, sweeps):
    options = {"init": NEAR, "n_iter_max": sweeps, "return_errors": True}
    (model, errors), (expected, goal) = both("parafac", orthogonalise=orthogonalise, **options)
    np.testing.assert_allclose(errors, goal, rtol=1e-6)
    assert distance(dense(model), dense(expected)) < 1e-6


@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
@pytest.mark.parametrize("init, rank", [("svd", 3), ("svd", 9), ("random", 3)])
@pytest.mark.parametrize("seed", [5, np.random.RandomState(5)], ids=["int", "RandomState"])
def test_no_sweeps_return_tensorlys_start(init, rank, seed):
    options = {"init": init, "random_state": seed, "n_iter_max": 0, "return_errors": True}
    (model, errors), (expected, _) = both("parafac", rank=rank, **options)
    assert errors == []
    for found, factor in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(found, factor, atol=1e-8)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_fixed_mode_keeps_the_generated_factor(name, init):
    options = {"non_negative": True} if name == "constrained_parafac" else {}
    options |= {"init": init, "random_state": 1, "fixed_modes": [0], "n_iter_max": 2}
    model, expected = both(name, **options)
    np.testing.assert_allclose(model.factors[0], expected.factors[0], atol=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS[:3])
def test_normalize_factors_moves_the_scale_into_the_weights(name):
    plain, model = (getattr(ours, name)(TENSOR, 3, normalize_factors=n) for n in (False, True))
    expected = tl.cp_normalize((plain.weights, plain.factors))
    np.testing.assert_allclose(model.weights, expected.weights)
    for found, factor in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(found, factor, atol=1e-12)
    np.testing.assert_allclose(model.to_tensor(), plain.to_tensor())


@given(st.lists(st.integers(2, 6), min_size=2, max_size=4), st.just("same") | st.floats(0.6, 2))
def test_a_fractional_rank_is_tensorlys(shape, rank):
    model = ours.parafac(np.ones(shape), rank, n_iter_max=0, init="random")
    assert model.rank == validate_cp_rank(shape, rank)


@pytest.mark.parametrize("sparsity, count", [(0.05, 48), (30, 30)])
def test_the_sparse_component_is_the_largest_residuals(sparsity, count):
    ((model, spikes), errors), (_, goal) = both("parafac", sparsity=sparsity, return_errors=True)
    residual = TENSOR - dense(model)
    cutoff = np.sort(np.abs(residual), axis=None)[-count]
    np.testing.assert_allclose(spikes, residual * (np.abs(residual) >= cutoff), atol=1e-12)
    assert errors[-1] == pytest.approx(distance(dense(model) + spikes, TENSOR))
    assert errors[-1] <= goal[-1]


def test_complex_data():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 2)) + 1j * rng.normal(size=(n, 2)) for n in (6, 8, 7)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.05 * rng.normal(size=(6, 8, 7))
    model, expected = both("parafac", tensor, 2, normalize_factors=True)
    assert distance(dense(model), dense(expected)) < 1e-4
    assert distance(dense(ours.constrained_parafac(tensor, 2, l1_reg=1e-4)), tensor) < 0.02
