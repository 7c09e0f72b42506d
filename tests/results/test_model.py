import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy
from tests.problems import build, planted


def model_of(factors, **options):
    """Return a model with exactly these factors."""
    rank, modes = factors[0].shape[1], range(len(factors))
    tensor = options.pop("tensor", build(factors))
    return aoadmm.factorize(tensor, rank, init=(None, factors), fixed_modes=modes, **options)


def drawn(seed, shape=(5, 6, 4), rank=3, kind=float):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(size=(2, n, rank)) for n in shape]
    return [a + 1j * b if kind is complex else a for a, b in parts]


@given(st.integers(0, 1000), st.sampled_from([float, complex]), st.integers(2, 4))
def test_normalized_is_the_same_however_the_model_was_scaled(seed, kind, order):
    factors = drawn(seed, (5, 6, 4, 3)[:order], kind=kind)
    scales = [s[0] for s in drawn(seed + 1, (1,) * (order - 1), kind=kind)]
    scales.append(1 / np.prod(scales, axis=0))
    twisted = [(f * s)[:, [2, 0, 1]] for f, s in zip(factors, scales, strict=True)]
    model, other = model_of(factors).normalized(), model_of(twisted).normalized()
    sizes = np.prod([np.linalg.norm(f, axis=0) for f in factors], axis=0)
    np.testing.assert_allclose(model.weights, np.sort(sizes)[::-1])
    np.testing.assert_allclose(model.to_tensor(), build(factors), atol=1e-12)
    for first, second in zip(model.factors, other.factors, strict=True):
        np.testing.assert_allclose(np.linalg.norm(first, axis=0), 1)
        np.testing.assert_allclose(first, second, atol=1e-10)


def test_normalized_turns_negative_pairs_up_and_leaves_the_model_alone():
    factors = planted()[1]
    model = model_of([-factors[0], factors[1], -factors[2]])
    assert all((f > 0).all() for f in model.normalized().factors)
    np.testing.assert_array_equal(model.factors[0], -factors[0])
    np.testing.assert_array_equal(model.weights, 1)


def test_normalized_keeps_the_direction_of_a_monotone_factor():
    factors = [np.array([[-3.0], [-2], [-1]]), -np.ones((2, 1))]
    model = model_of(factors, constraints={0: prox.Monotone()}).normalized()
    assert (np.diff(model.factors[0][:, 0]) > 0).all()


def test_a_dead_component_comes_last_with_weight_zero():
    factors = drawn(0)
    factors[1][:, 0] = 0
    model = model_of(factors).normalized()
    assert model.weights[-1] == 0 and model.explained_variance[-1] == 0
    np.testing.assert_allclose(model.to_tensor(), build(factors), atol=1e-12)


def test_methods_stay_on_the_backend(backend):
    factors = [f.astype(np.float32) for f in drawn(0)]
    tensor = backend(build(factors))
    model = model_of(factors, tensor=tensor).normalized()
    copies = model.cp_copy(), copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    for array in (model.weights, model.factors[1], *(c.factors[0] for c in copies)):
        assert type(array) is type(tensor) and array.dtype == tensor.dtype
    np.testing.assert_allclose(float(model.norm()), np.linalg.norm(build(factors)), rtol=1e-5)
    np.testing.assert_allclose(to_numpy(model.to_vec()), build(factors).ravel(), atol=1e-5)
    assert tl.get_backend() == "numpy"


def test_explained_variance_of_orthogonal_components_is_the_singular_values():
    matrix = np.random.default_rng(0).normal(size=(9, 7))
    left, values, right = np.linalg.svd(matrix)
    model = model_of([left[:, :3] * values[:3], right[:3].T], tensor=matrix)
    np.testing.assert_allclose(model.explained_variance, values[:3] ** 2 / (values**2).sum())


def test_it_works_in_tensorly_and_tlviz():
    tlviz = pytest.importorskip("tlviz")
    tensor = planted(noise=0.05)[0]
    model = aoadmm.factorize(tensor, 3, constraints="non_negative", tol=1e-10, random_state=0)
    shares = tlviz.factor_tools.percentage_variation(model, tensor, method="data") / 100
    np.testing.assert_allclose(model.explained_variance, shares, rtol=1e-4)
    assert tlviz.factor_tools.factor_match_score(model, model.normalized()) == pytest.approx(1)
    tidy = tlviz.postprocessing.postprocess(model, tensor)
    np.testing.assert_allclose(tl.cp_to_tensor(tidy), model.to_tensor())
    np.testing.assert_allclose(tl.cp_to_tensor(model.normalized()), model.to_tensor())


def test_repr_says_what_was_fitted_and_how_well():
    constraints = {0: ["non_negative", prox.Box(0, np.full(3, 9.0))], 1: prox.Monotone(False)}
    model = aoadmm.factorize(
        planted()[0], 3, constraints=constraints, n_init=2, n_iter_max=3, random_state=0
    )
    text = repr(model)
    for part in (
        "rank 3",
        "12 × 10 × 8",
        "NonNegative() + Box(lower=0, upper=<3 array>) on mode 0",
    ):
        assert part in text
    assert "Monotone(increasing=False)" in text and "of 2 starts" in text
    assert f"{model.report.errors[-1]:.4g}" in text and len(text.splitlines()) == 5
    assert model in [copy.copy(model), model]


def test_a_tensor_with_no_best_fit_gets_the_warning():
    # It has rank 3, and is a limit of tensors of rank 2.
    a, b = np.eye(2)
    tensor = build([np.array(v).T for v in ((a, a, b), (a, b, a), (b, a, a))])
    with pytest.warns(UserWarning, match="degenerate: components 0 and 1 nearly cancel"):
        aoadmm.factorize(tensor, 2, random_state=0, n_iter_max=300)


def test_three_components_that_cancel_with_no_opposed_pair_are_found():
    angles = 2 * np.pi * np.arange(3) / 3
    near = [1 + 0.01 * f for f in drawn(0)[1:]]
    model = model_of([np.array([np.cos(angles), np.sin(angles)]), *near])
    assert "components 0, 1, 2 are larger" in model._degeneracy()


@pytest.mark.parametrize("shape", [(9, 8, 7), (20, 15)])
def test_an_ordinary_fit_gets_no_warning(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = aoadmm.factorize(planted(shape, noise=0.01)[0], 3, random_state=0)
    assert model.report.errors[-1] < 0.011


def test_importing_and_loading_bring_in_no_extra():
    extras = ["torch", "jax", "numba", "pandas", "xarray", "matplotlib", "sklearn", "dask", "zarr"]
    code = (
        "import sys, aoadmm; aoadmm.load(sys.argv[1]).normalized();"
        f"print([name for name in {extras} if name in sys.modules])"
    )
    saved = __file__.replace("test_model.py", "model_version_1.npz")
    done = subprocess.run([sys.executable, "-c", code, saved], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
