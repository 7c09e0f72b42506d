"""`refine` under each transformation, with NumPy's finite differences as the answer."""

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch

import aoadmm
from aoadmm import losses, prox
from aoadmm.backend.arrays import to_numpy
from tests.losses.test_tracing import LOSSES
from tests.prox.cases import CLOSED_FORMS, catalogue

SHAPE, RANK = (7, 6, 5), 3
RNG = np.random.default_rng(0)
TRUTH, START = ([RNG.random((n, RANK)) for n in SHAPE] for _ in range(2))
TURNS = [RNG.standard_normal(factor.shape) for factor in START]
PROBE, TURN = RNG.standard_normal((2, *SHAPE))
SEEN = RNG.random(SHAPE) < 0.8


def build(factors):
    a, b, c = factors
    return (a[:, None, None] * b[:, None] * c).sum(-1)


TENSOR = build(TRUTH) + 0.05 * RNG.random(SHAPE)
TENSOR /= 1.05 * TENSOR.max()
TERMS = [[], *([term] for term in catalogue(SHAPE[0], RANK)), *CLOSED_FORMS[::4]]
TERMS += [[prox.Smooth(1), prox.NonNegative()], [prox.Simplex(), prox.Unimodal()]]
CASES = [(terms, losses.LeastSquares(), None) for terms in TERMS]
CASES += [([prox.L1(0.3)], loss, SEEN) for loss in LOSSES]


def name(case):
    return "+".join(type(part).__name__ for part in (*case[0], case[1]))


def score(case, tensor, start, gain, probe, n_iter=2):
    """Return one number that depends on the fit, at ``gain`` times the strengths."""
    terms, loss, mask = case
    constraints = {
        0: [term._map_strengths(lambda strength: 0.03 * gain * strength) for term in terms],
        1: prox.Ridge(0.01 * gain),
        2: [prox.L2Ball(2), "non_negative"],
    }
    factors = aoadmm.refine(tensor, start, n_iter, constraints=constraints, loss=loss, mask=mask)
    return (build(factors) * probe).sum()


def differences(case, n_iter=2):
    def at(data, start, gain):
        moved = [factor + start * turn for factor, turn in zip(START, TURNS, strict=True)]
        return score(case, TENSOR * (1 + data * TURN), moved, 1 + gain, PROBE, n_iter)

    return [(at(*nudge) - at(*-nudge)) / 2e-6 for nudge in 1e-6 * np.eye(3)]


def along(tensor, start, gain):
    by_start = sum((slope * turn).sum() for slope, turn in zip(start, TURNS, strict=True))
    return [(tensor * TENSOR * TURN).sum(), by_start, gain]


def torch_slopes(function, tensor, start, dtype=torch.float64):
    inputs = [torch.tensor(a, dtype=dtype, requires_grad=True) for a in (tensor, 1.0, *start)]
    found = function(inputs[0], inputs[2:], inputs[1], torch.tensor(PROBE, dtype=dtype))
    slopes = [*map(to_numpy, torch.autograd.grad(found, inputs, materialize_grads=True))]
    return slopes[0], slopes[2:], slopes[1]


def edges(loss):
    """Return data with zeros and a start with a dead component, then all zeros of each."""
    zeros = not (loss._domain() and loss._domain()[0](np.zeros(())))
    sparse = TENSOR * (TENSOR > 0.2) if zeros else TENSOR
    dead = [factor * (factor > 0.3) * [0, 1, 1] for factor in START]
    return [(sparse, dead), (sparse, [0 * f for f in START]), (sparse * (not zeros), START)]


def finite(slopes):
    return all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


@pytest.mark.parametrize("case", CASES, ids=name)
def test_torch_gradients(case):
    def function(*inputs):
        return score(case, *inputs)

    found = along(*torch_slopes(function, TENSOR, START))
    np.testing.assert_allclose(found, differences(case), rtol=1e-3, atol=1e-6)
    assert all(finite(torch_slopes(function, *edge, torch.float32)) for edge in edges(case[1]))


@pytest.mark.parametrize(
    "case",
    [
        ([prox.Smooth(1), prox.Simplex(), prox.L2Ball(0.6)], losses.LeastSquares(), None),
        ([prox.L1(0.3)], losses.KL(), SEEN),
    ],
    ids=name,
)
def test_jax_jit_vmap_and_grad(case):
    slopes = jax.grad(lambda *inputs: score(case, *inputs, PROBE), (0, 1, 2))
    stacks = jax.tree.map(lambda *x: np.stack(x), (TENSOR, START), *edges(case[1]))
    with jax.enable_x64(True):
        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(slopes, (0, 0, None)))(*stacks, 1.0))
    first = jax.tree.map(lambda stack: stack[0], found)
    np.testing.assert_allclose(along(*first), differences(case), rtol=1e-3, atol=1e-6)
    assert finite(found)


def test_rounding_does_not_steer_a_gradient_near_the_solution(monkeypatch):
    # Safeguards grow with the rounding error. These are single precision's in both.
    monkeypatch.setattr("aoadmm.models.cp.refine.matmul_eps", lambda like: 2.0**-23)

    def function(*inputs):
        return score(([prox.L1(0.3)], losses.ItakuraSaito(), SEEN), *inputs, 30)

    double, single = (torch_slopes(function, TENSOR, START, d) for d in (torch.double, torch.float))
    np.testing.assert_allclose(along(*single), along(*double), rtol=2e-3)


@pytest.mark.one_graph
def test_torch_compiles_one_graph():
    terms = [prox.L1(0.3), prox.Box(0, np.ones(RANK)), prox.Fixed(0.5, columns=[0])]
    case = terms, losses.KL(), SEEN
    compiled = torch.compile(
        lambda *inputs: score(case, *inputs, 1), fullgraph=True, backend="eager"
    )
    found = along(*torch_slopes(compiled, TENSOR, START))
    np.testing.assert_allclose(found, differences(case, 1), rtol=1e-3, atol=1e-6)


@pytest.mark.one_graph
def test_torch_compiles_a_users_function_for_two_shapes():
    def fit(matrix, start):
        return aoadmm.refine(matrix, start, 1, constraints=lambda x: x.clip(0))

    compiled = torch.compile(fit, fullgraph=True, backend="eager")
    for rows in (6, 4):
        inputs = torch.tensor(TENSOR[0, :rows]), [*map(torch.tensor, (START[1][:rows], START[2]))]
        torch.testing.assert_close(compiled(*inputs), fit(*inputs))


def test_it_finds_planted_factors_behind_a_mask(backend):
    tensor, start = build(TRUTH), [backend(factor) for factor in START]
    given = backend(np.where(SEEN, tensor, np.nan))
    factors = aoadmm.refine(given, start, 400, constraints="non_negative", mask=SEEN)
    assert all(type(factor) is type(given) and factor.min() >= 0 for factor in factors)
    np.testing.assert_allclose(to_numpy(build(factors)), tensor, atol=1e-3)
    assert all(np.array_equal(to_numpy(a), b) for a, b in zip(start, START, strict=True))
    assert tl.get_backend() == "numpy"


def test_the_slope_at_a_solution_is_that_of_the_solution():
    """A ridge on both factors shrinks each singular value by its strength."""
    left, values, right = np.linalg.svd(TENSOR[0])
    solved = [vector[:, None] * (values[0] - 0.1) ** 0.5 for vector in (left[:, 0], right[0])]
    strength = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    w, h = aoadmm.refine(TENSOR[0], solved, 40, constraints=prox.Ridge(strength))
    (w @ h.T).norm().backward()
    assert strength.grad.item() == pytest.approx(-1, 1e-4)


def test_l1_ignores_outliers():
    tensor = build(TRUTH)
    spoilt = tensor + 50 * (np.random.default_rng(1).random(SHAPE) < 0.03)
    factors = aoadmm.refine(spoilt, [1.1 * factor for factor in TRUTH], 50, loss="l1")
    assert np.linalg.norm(build(factors) - tensor) < 0.02 * np.linalg.norm(tensor)


def test_several_hard_constraints_are_met():
    terms = [prox.Simplex(), prox.Unimodal()]
    factor = aoadmm.refine(TENSOR, START, 10, constraints={0: terms})[0]
    assert all(np.allclose(term.prox(factor, 1.0), factor, atol=1e-6) for term in terms)


@pytest.mark.parametrize("loss", ["least_squares", "kl", "l1"])
def test_it_reads_nothing(loss):
    """An array on PyTorch's meta device has no values, so any look at one raises."""
    tensor = torch.empty(SHAPE, device="meta")
    factors = aoadmm.refine(tensor, START, 1, constraints="non_negative", loss=loss, mask=SEEN)
    assert {(f.device.type, f.dtype) for f in factors} == {("meta", torch.float32)}


def test_nan_in_the_data_shows_in_the_result():
    assert np.isnan(aoadmm.refine(np.where(SEEN, TENSOR, np.nan), START, 2)[0]).all()


def test_no_sweep_gives_a_feasible_copy():
    factors = aoadmm.refine(TENSOR, START, 0, constraints={0: prox.Box(0, 0.5)})
    np.testing.assert_array_equal(factors[0], START[0].clip(0, 0.5))
    assert np.array_equal(factors[1], START[1]) and not np.shares_memory(factors[1], START[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": START[:2]}, r"needs \[\(7, rank\), \(6, rank\), \(5, rank\)\]"),
        ({"factors": (None, START)}, "pass model.factors"),
        ({"factors": [1j * factor for factor in START]}, "complex but the tensor is real"),
        ({"n_iter": 2.0}, "n_iter must be an integer"),
        ({"mask": SEEN[:2]}, "mask has shape"),
        ({"tensor": scipy.sparse.eye_array(3)}, "plain dense arrays"),
        ({"tensor": np.ma.masked_array(TENSOR, ~SEEN)}, "plain dense arrays"),
        ({"tensor": 1j * TENSOR, "loss": "kl"}, "no meaning for complex data"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aoadmm.refine(**{"tensor": TENSOR, "factors": START, "n_iter": 1} | changes)
