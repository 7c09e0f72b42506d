"""Every loss compiles, maps and differentiates, with NumPy's finite differences as the answer."""

import jax
import numpy as np
import pytest
import torch

from aoadmm import losses
from aoadmm.backend import follows

LOSSES = [
    losses.LeastSquares(),
    losses.L1(),
    losses.Huber(0.2),
    losses.KL(),
    losses.ItakuraSaito(),
    *map(losses.Beta, (0.5, 1, 1.5, 3)),
    *map(losses.Alpha, (0, 0.5, 2)),
    losses.Bernoulli(),
    losses.Bernoulli("odds"),
    losses.PoissonLog(),
    losses.Rayleigh(),
    losses.NegativeBinomial(2.5),
]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=repr)
DATA, MODEL, TOWARDS, ALONG = np.random.default_rng(0).uniform(0.2, 0.9, (4, 6))


def scores(loss, data, model):
    slopes = follows(type(loss)._slopes)(loss, data, model)
    parts = loss.value(data, model), *slopes, loss.prox(data, model, 0.1)
    return [part.sum() for part in parts]


def differences(loss):
    up, down = (scores(loss, DATA + t * TOWARDS, MODEL + t * ALONG) for t in (1e-6, -1e-6))
    return np.subtract(up, down) / 2e-6


def edges(loss):
    """Return zeros of the data and of the model, and perfect fits, within the loss's domain."""
    data, model = np.array([[0, 0, 1, 1, 0, 1], [0, 1, 0, 1, 1e-15, 1e-6]], "float32")
    outside = loss._domain()[0](data) if loss._domain() else data < 0
    return np.where(outside, np.float32(0.5), data), model


def torch_slopes(function, data, model):
    inputs = [torch.tensor(a, requires_grad=True) for a in (data, model)]
    return np.array(
        [
            torch.stack(torch.autograd.grad(s, inputs, retain_graph=True, materialize_grads=True))
            if s.requires_grad
            else np.zeros((2, len(data)))
            for s in function(*inputs)
        ]
    )


@every_loss
@pytest.mark.one_graph
def test_torch_gradients(loss):
    def function(data, model):
        return scores(loss, data, model)

    torch.compiler.reset()
    for each in function, torch.compile(function, fullgraph=True, backend="eager"):
        found = (torch_slopes(each, DATA, MODEL) * [TOWARDS, ALONG]).sum((1, 2))
        np.testing.assert_allclose(found, differences(loss), rtol=1e-4, atol=1e-6)
    assert np.isfinite(torch_slopes(function, *edges(loss))).all()


@every_loss
def test_jax_jit_vmap_and_grad(loss):
    slopes = jax.jacrev(lambda pair: jax.numpy.stack(scores(loss, *pair)))
    found = np.array(jax.jit(jax.vmap(slopes))(np.array([(DATA, MODEL), edges(loss)], "float32")))
    along = (found[0] * [TOWARDS, ALONG]).sum((1, 2))
    np.testing.assert_allclose(along, differences(loss), rtol=5e-3, atol=1e-4)
    assert np.isfinite(found).all()


def test_hubers_delta_may_be_traced():
    def total(delta, data, model):
        return losses.Huber(delta).value(data, model).sum()

    expected = (np.abs(DATA - MODEL) - 0.2).clip(0).sum()
    assert jax.jit(jax.grad(total))(0.2, DATA, MODEL) == pytest.approx(expected, 1e-5)
    delta = torch.tensor(0.2, requires_grad=True)
    total(delta, torch.tensor(DATA), torch.tensor(MODEL)).backward()
    assert delta.grad.item() == pytest.approx(expected)
