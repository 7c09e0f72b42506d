"""A device gives NumPy's models. This needs only PyTorch and pytest, and no conftest."""

import os

import numpy as np
import pytest
import torch

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy

DEVICE = os.environ.get("AOADMM_TEST_DEVICE", "cpu")
RNG = np.random.default_rng(0)
CLEAN = np.einsum("ir,jr,kr->ijk", *(RNG.random((n, 2)) ** 2 for n in (40, 32, 30)))
X = (CLEAN * (1 + 0.05 * RNG.standard_normal(CLEAN.shape))).astype("float32")
POSITIVE = {"constraints": "non_negative"}
CASES = {
    "plain": (aoadmm.factorize, {}),
    "gaps": (aoadmm.factorize, POSITIVE | {"mask": RNG.random(X.shape) > 0.4}),
    "kl": (aoadmm.factorize, {"loss": "kl"}),
    "shapes": (aoadmm.factorize, {"constraints": {0: prox.Simplex(), 1: prox.L2Ball()}}),
    "tucker": (aoadmm.factorize_tucker, POSITIVE),
    "parafac2": (aoadmm.factorize_parafac2, {}),
    "many": (lambda x, rank, **o: aoadmm.factorize_many(x, rank, **o)[3], POSITIVE),
}
if DEVICE.startswith("cuda"):
    CASES["graph"] = (
        aoadmm.factorize,
        POSITIVE | {"solver": aoadmm.Solver(compile=True), "tol": 0},
    )


@pytest.mark.filterwarnings("error:.*cannot be compiled")
@pytest.mark.parametrize("name", CASES)
def test_the_device_agrees_with_numpy(name):
    (fit, options), data = CASES[name], torch.from_numpy(X).to(DEVICE)
    found, expected = (fit(x, 2, random_state=0, n_iter_max=40, **options) for x in (data, X))
    assert (found.factors[0].device, found.factors[0].dtype) == (data.device, data.dtype)
    assert found.report.errors[-1] == pytest.approx(expected.report.errors[-1], rel=0.01)
    assert np.isfinite(to_numpy(found.factors[0])).all()
