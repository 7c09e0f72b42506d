"""The gradient of a solution in its data, with finite differences of NumPy fits as the answer."""

import warnings

import jax
import numpy as np
import pytest
import tensorly as tl
import torch

import aoadmm
from aoadmm import decomposition, losses, prox
from aoadmm.backend.arrays import to_numpy

RNG = np.random.default_rng(2)
TRUTH = [RNG.random((n, 2)) * (RNG.random((n, 2)) < 0.7) for n in (7, 6, 5)]
X = tl.cp_to_tensor((None, TRUTH)) + 0.03 * RNG.standard_normal((7, 6, 5))
PROBE, DIRECTION = RNG.standard_normal((2, *X.shape))
ROW_PROBE, SEEN = RNG.standard_normal((7, 2)), RNG.random(X.shape) > 0.2
POSITIVE = {"constraints": "non_negative"}
BOUNDED = {1: "l2_ball", 2: "l2_ball"}
CASES = {
    "plain": (aoadmm.factorize, {}),
    "non-negative": (aoadmm.factorize, POSITIVE),
    "mask": (aoadmm.factorize, POSITIVE | {"mask": SEEN}),
    "weights": (aoadmm.factorize, {"entry_weights": 0.5 + SEEN}),
    "huber": (aoadmm.factorize, {"loss": losses.Huber(0.04)}),
    "ridge": (aoadmm.factorize, {"constraints": prox.Ridge(0.05)}),
    "sparse": (aoadmm.factorize, {"constraints": {0: prox.L1(0.05)} | BOUNDED}),
    "two splits": (
        aoadmm.factorize,
        {"constraints": {0: [prox.Smooth(0.02), "non_negative"]} | BOUNDED},
    ),
    "simplex": (aoadmm.factorize, {"constraints": {0: "simplex"}}),
    "fixed": (aoadmm.factorize, {"init": (None, TRUTH), "fixed_modes": [2]}),
    "tucker": (aoadmm.factorize_tucker, {}),
    "tucker with gaps": (aoadmm.factorize_tucker, {"mask": SEEN}),
}


def scores(model, like=np.asarray):
    """Return a number of the model, and one that depends on how its factors share the scale."""
    return (model.to_tensor() * like(PROBE)).sum(), (model.factors[0] ** 2 * like(ROW_PROBE)).sum()


def differences(fit, measure=scores, data=X, nudge=1e-5):
    up, down = (np.array(measure(fit(data + t * DIRECTION))) for t in (nudge, -nudge))
    return (up - down) / (2 * nudge)


def along(outputs, data):
    found = (torch.autograd.grad(each, data, retain_graph=True)[0] for each in outputs)
    return [(to_numpy(slope) * DIRECTION).sum() for slope in found]


def from_the_solution(function, model, **options):
    settled = function(X, 2, **options | {"init": model, "tol": 1e-14})
    return lambda data: function(
        data, 2, **options | {"init": settled, "tol": 0, "n_iter_max": 150}
    )


@pytest.mark.parametrize("name", CASES)
def test_torch_agrees_with_finite_differences(name):
    (function, options), data = CASES[name], torch.tensor(X, requires_grad=True)
    model = function(data, 2, random_state=0, tol=1e-9, differentiable=True, **options)
    expected = differences(from_the_solution(function, model, **options))
    np.testing.assert_allclose(along(scores(model, torch.tensor), data), expected, rtol=0.02)


@pytest.mark.parametrize("name", ["non-negative", "tucker"])
def test_jax_agrees_with_finite_differences(name):
    function, options = CASES[name]

    def score(data):
        return scores(function(data, 2, random_state=0, tol=1e-9, differentiable=True, **options))[
            0
        ]

    with jax.enable_x64(True):
        found = (jax.grad(score)(jax.numpy.asarray(X)) * DIRECTION).sum()
    expected = differences(
        from_the_solution(function, function(X, 2, random_state=0, **options), **options)
    )
    assert float(found) == pytest.approx(expected[0], rel=0.02)


@pytest.mark.parametrize("name", ["non-negative", "tucker"])
def test_a_normalized_model_keeps_the_gradient(name):
    (function, options), data = CASES[name], torch.tensor(X, requires_grad=True)

    def measure(model, like=np.asarray):
        first, factors = model = model.normalized()
        return *scores(model, like), (first**2).sum() + factors[1].sum()

    model = function(data, 2, random_state=0, tol=1e-9, differentiable=True, **options)
    expected = differences(from_the_solution(function, model, **options), measure)
    np.testing.assert_allclose(along(measure(model, torch.tensor), data), expected, rtol=0.02)


@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_single_precision_gaps_and_any_units(scale):
    def slope(values):
        data = torch.tensor(np.where(SEEN, values, np.nan), requires_grad=True)
        model = aoadmm.factorize(data, 2, random_state=0, differentiable=True, **POSITIVE)
        return to_numpy(torch.autograd.grad(scores(model, torch.tensor)[0], data)[0])

    found, expected = slope((scale * X).astype("float32")), slope(X)
    assert found.dtype == "float32" and not found[~SEEN].any()
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def _dense(result):
    if isinstance(result, tuple):
        return tl.tenalg.multi_mode_dot(*result[0], modes=[0, 1])
    return result.to_tensor()


DROP_INS = {
    "parafac": {"rank": 2, "normalize_factors": True},
    "non_negative_parafac": {"rank": 2},
    "non_negative_parafac_hals": {"rank": 2},
    "constrained_parafac": {"rank": 2, "non_negative": True},
    "tucker": {"rank": [2, 2, 6]},
    "partial_tucker": {"rank": [2, 2], "modes": [0, 1]},
    "non_negative_tucker": {"rank": [1, 1, 1], "normalize_factors": True},
    "non_negative_tucker_hals": {"rank": [1, 1, 1]},
}


@pytest.mark.parametrize("name", DROP_INS)
def test_each_drop_in_warns_or_passes_the_gradient(name):
    function, data = getattr(decomposition, name), torch.tensor(X, requires_grad=True)
    options = DROP_INS[name] | {"tol_outer" if "constrained" in name else "tol": 1e-13}
    with warnings.catch_warnings(action="ignore"):
        expected = differences(
            lambda x: function(x, **options), lambda m: (_dense(m) * PROBE).sum(), nudge=1e-3
        )
    with tl.backend_context("pytorch"), pytest.warns(UserWarning) as caught:
        assert not _dense(function(data, **options)).requires_grad
        found = _dense(function(data, **options, differentiable=True))
    assert [w.filename for w in caught if "detached" in str(w.message)] == [__file__]
    assert along([(found * torch.tensor(PROBE)).sum()], data)[0] == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.filterwarnings("error")
def test_nothing_is_said_where_no_gradient_is_recorded():
    with torch.no_grad():
        model = aoadmm.factorize(torch.tensor(X, requires_grad=True), 2, differentiable=True)
        aoadmm.factorize(torch.tensor(X, requires_grad=True), 2)
    assert not model.factors[0].requires_grad
    assert aoadmm.factorize(X, 2, differentiable=True).report.converged


def test_other_models_say_that_they_drop_it():
    data = torch.tensor(X, requires_grad=True)
    with pytest.warns(UserWarning, match="detached.*CP or Tucker"):
        aoadmm.factorize_parafac2(list(data), 2, n_iter_max=1)
    with pytest.warns(UserWarning, match="detached.*CP or Tucker"):
        aoadmm.factorize_coupled({"x": aoadmm.Block(data, tuple("ijk"))}, 2, n_iter_max=1)


def test_the_graph_does_not_grow_with_the_sweeps():
    def saved(sweeps):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()), id):
            data = torch.tensor(X, requires_grad=True)
            aoadmm.factorize(data, 2, n_iter_max=sweeps, tol=0, differentiable=True)
        return sum(kept)

    assert saved(2) == saved(40) == X.size


def test_what_cannot_be_differentiated_is_refused_with_the_way_out():
    data = torch.tensor(X, requires_grad=True)
    with pytest.raises(TypeError, match="use Huber"):
        aoadmm.factorize(data, 2, loss="l1", differentiable=True)
    with pytest.raises(TypeError, match="real, dense"):
        aoadmm.factorize(data * 1j, 2, differentiable=True)
    with pytest.raises(TypeError, match=r"jit.*aoadmm\.refine"):
        jax.jit(lambda x: aoadmm.factorize(x, 2, differentiable=True).factors)(X)
    with pytest.raises(TypeError, match="differentiable=True"):
        jax.grad(lambda x: aoadmm.factorize(x, 2).factors[0].sum())(X)
