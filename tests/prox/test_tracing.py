"""Every prox compiles, maps and differentiates, with NumPy's finite differences as the answer."""

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.dispatch import current
from aoadmm.prox import _banded, _quadratic
from aoadmm.prox._combine import combine
from tests.prox.cases import CLOSED_FORMS, catalogue
from tests.prox.oracles import chain_laplacian

SHAPE = (7, 3)
RNG = np.random.default_rng(0)
X, PROBE, DIRECTION = RNG.standard_normal((3, *SHAPE))
# Zeros, ties, entries on the bounds, and tied singular values.
AWKWARD = np.stack([0 * X, 0 * X + 1, X.round(), X * [0, 1, 1], np.eye(*SHAPE), -np.eye(*SHAPE)])


def iterative_quadratic():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_quadratic, "LARGEST_DENSE", 0)
        return prox.Quadratic(scipy.sparse.csr_array(chain_laplacian(SHAPE[0])), 2)


LISTS = [*CLOSED_FORMS, [prox.Orthonormal(), prox.NonNegative()]]
ITERATIVE = iterative_quadratic()
TERMS = [*catalogue(*SHAPE), ITERATIVE]
TERMS += [combine(terms, SHAPE, is_complex=False).splits[0] for terms in LISTS]
every_term = pytest.mark.parametrize("term", TERMS, ids=lambda term: type(term).__name__)


@pytest.fixture(autouse=True)
def iterate_on_torch_too(monkeypatch):
    monkeypatch.setattr(_banded, "LARGEST_SPECTRUM", 0)


def score(term, x, step, gain, probe):
    """Return one number that depends on the prox and the value, at ``gain`` times the strength."""
    term = term._map_strengths(lambda strength: gain * strength)
    h = term.prox(x, step)
    return (h * probe).sum().real + term.value(h)


def differences(term, x=X, direction=DIRECTION, nudge=1e-6):
    def along(dx, dstep, dgain):
        ends = [
            score(term, x + t * dx, 0.7 + t * dstep, 1 + t * dgain, PROBE) for t in (nudge, -nudge)
        ]
        return (ends[0] - ends[1]) / (2 * nudge)

    return [along(direction, 0, 0), along(0, 1, 0), along(0, 0, 1)]


def torch_slopes(function, x, dtype=torch.float64):
    inputs = [
        torch.tensor(x).to(dtype),
        *(torch.tensor(a, dtype=dtype.to_real()) for a in (0.7, 1)),
    ]
    inputs = [a.requires_grad_() for a in inputs]
    found = function(*inputs, torch.tensor(PROBE).to(dtype))
    slopes = torch.autograd.grad(found, inputs, materialize_grads=True)
    return found.item(), *map(to_numpy, slopes)


@every_term
def test_torch_gradients(term):
    def function(*inputs):
        return score(term, *inputs)

    _, slope, *others = torch_slopes(function, X)
    np.testing.assert_allclose([(slope * DIRECTION).sum(), *others], differences(term), atol=1e-6)
    for x in AWKWARD:
        assert all(np.isfinite(a).all() for a in torch_slopes(function, x, torch.float32)), x
    if not term.real_only:
        x, direction = X + 1j * X[::-1], DIRECTION + 1j * PROBE
        _, slope, *others = torch_slopes(function, x, torch.complex128)
        found = [np.vdot(slope, direction).real, *others]
        np.testing.assert_allclose(found, differences(term, x, direction), atol=1e-6)


@every_term
def test_jax_jit_vmap_and_grad(term):
    slopes = jax.value_and_grad(lambda *inputs: score(term, *inputs, PROBE.astype("f")), (0, 1, 2))
    stack = np.concatenate([X[None], AWKWARD]).astype("float32")
    values, (slope, *others) = jax.jit(jax.vmap(slopes, (0, None, None)))(stack, 0.7, 1.0)
    assert values[0] == pytest.approx(score(term, X, 0.7, 1, PROBE), abs=1e-4)
    found = [(slope[0] * DIRECTION).sum(), *(other[0] for other in others)]
    np.testing.assert_allclose(found, differences(term), rtol=1e-3, atol=1e-3)
    assert all(np.isfinite(a).all() for a in (values, slope, *others))


@every_term
@pytest.mark.one_graph
def test_torch_compiles_one_graph(term):
    torch.compiler.reset()
    compiled = torch.compile(lambda *a: score(term, *a), fullgraph=True, backend="eager")
    value, slope, *others = torch_slopes(compiled, X)
    assert (current(), tl.get_backend()) == ("numpy", "numpy")
    assert value == pytest.approx(score(term, X, 0.7, 1, PROBE))
    np.testing.assert_allclose([(slope * DIRECTION).sum(), *others], differences(term), atol=1e-6)


@pytest.mark.parametrize(
    "term",
    [t for t in TERMS if t is not ITERATIVE],
    ids=lambda term: type(term).__name__,
)
def test_no_direct_prox_reads_the_device(term):
    """An array on PyTorch's meta device has no values, so any look at one raises."""
    x = torch.empty(SHAPE, device="meta")
    h = term.prox(x, x.sum())
    assert (h.shape, h.device, term.value(h).shape) == (SHAPE, x.device, ())


def test_a_sparse_quadratic_of_some_hundred_rows_reads_nothing(monkeypatch):
    monkeypatch.undo()
    term = prox.Quadratic(scipy.sparse.csr_array(chain_laplacian(300)), 2)
    assert term.prox(torch.empty((300, 2), device="meta"), 1.0).shape == (300, 2)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_orthonormal_without_an_svd(monkeypatch, dtype):
    """This is what runs on a GPU. Of a singular matrix, any of the nearest will do."""
    monkeypatch.setattr("aoadmm.prox._polar.avoids_svd", lambda x: True)
    monkeypatch.setattr("aoadmm.prox._polar.svd", None)
    close = {"rtol": 100 * np.finfo(dtype).eps, "atol": 100 * np.finfo(dtype).eps}
    for x in [X, 1e30 * X, X * [1, 1e-6, 1e-12], *AWKWARD]:
        x = (x + 1j * x[::-1] if "complex" in dtype else x).astype(dtype)
        h = prox.Orthonormal().prox(torch.tensor(x), 1.0).numpy()
        np.testing.assert_allclose(h.conj().T @ h, np.eye(SHAPE[1]), **close)
        np.testing.assert_allclose(np.vdot(h, x).real, np.linalg.norm(x, "nuc"), **close)


def test_traced_strengths_merge():
    def merged(strength, x):
        terms = [prox.L1(strength), prox.L1(1), prox.Ridge(strength), "non_negative"]
        combined = combine(terms, SHAPE, is_complex=False, traced=True)
        (split,) = combined.splits
        return split.prox(x, 0.1).sum() + combined.ridge

    expected = 1 - 0.1 * (X > 0.15).sum()
    assert jax.jit(jax.grad(merged))(0.5, X.astype("float32")) == pytest.approx(expected, 1e-5)
    strength = torch.tensor(0.5, requires_grad=True)
    merged(strength, torch.tensor(X)).backward()
    assert strength.grad.item() == pytest.approx(expected)


def test_smooth_has_a_slope_at_strength_zero():
    second = np.diff(np.eye(SHAPE[0]), 2, axis=0)
    slope = jax.jacfwd(lambda s: prox.Smooth(s).prox(jax.numpy.asarray(X), 1.0))(0.0)
    np.testing.assert_allclose(slope, -second.T @ second @ X, atol=1e-4)


def test_a_fit_takes_a_strength_with_a_gradient_as_a_number():
    strength = torch.tensor(0.5, requires_grad=True)
    fits = [
        aoadmm.factorize(X, 2, constraints=[prox.L1(s), prox.Ridge(s)], random_state=0)
        for s in (strength, 0.5)
    ]
    assert fits[0].constraints == fits[1].constraints
    assert isinstance(fits[0].constraints[0][0].strength, float)
    np.testing.assert_array_equal(fits[0].factors[0], fits[1].factors[0])
    np.testing.assert_array_equal(prox.L1(strength).prox(X, 1.0), prox.L1(0.5).prox(X, 1.0))


def test_a_traced_strength_is_checked_as_far_as_it_can_be():
    with pytest.raises(ValueError, match="strength of 0 or more"):
        prox.L1(torch.tensor(-1.0, requires_grad=True))
    with pytest.raises(ValueError, match="strength of 0 or more"):
        jax.jit(lambda strength: prox.L1(strength).strength)(np.ones(2))


@pytest.mark.one_graph
def test_torch_compiles_the_merging_too():
    def merged(x, strength):
        terms = [prox.L1(strength), prox.Box(None, 1), "non_negative"]
        (split,) = combine(terms, SHAPE, is_complex=False, traced=True).splits
        return split.prox(x, 1.0)

    compiled = torch.compile(merged, fullgraph=True, backend="aot_eager")
    np.testing.assert_allclose(compiled(torch.tensor(X), torch.tensor(0.25)), (X - 0.25).clip(0, 1))


@pytest.mark.one_graph
def test_a_compiled_function_tells_known_values_apart():
    compiled = torch.compile(lambda term, x: term.prox(x, 1.0), fullgraph=True, backend="eager")
    found = [compiled(prox.Fixed(v, columns=0), torch.tensor(X))[0, 0].item() for v in (1, 2, 3)]
    assert found == [1, 2, 3]
