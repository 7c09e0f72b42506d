"""Fits under the settings and the conventions of the libraries beneath them."""

import os
import subprocess
import sys
import weakref

import jax
import numba
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch

import aoadmm
from aoadmm import losses, prox
from aoadmm.backend import numba_kernels, programs, using
from aoadmm.backend.control import compiled
from aoadmm.backend.kernels.jit import kernel
from aoadmm.estimators import NMF
from tests.backend.test_backends import Recorder, coarse_products, recorder  # noqa: F401
from tests.problems import error_of, planted

TENSOR = np.abs(planted(noise=0.05)[0]).astype("float32")
MATRIX = TENSOR[0]


def test_starts_avoid_the_decompositions_that_apples_gpus_lack():
    large = torch.from_numpy(planted((100, 100, 100))[0].astype("float32"))
    with Recorder() as mode:
        aoadmm.parafac(torch.from_numpy(TENSOR), 3, n_iter_max=2)
        aoadmm.factorize(large, 3, n_iter_max=2, random_state=0)
    used = {name for name in mode.operations if "linalg" in name}
    assert "linalg_cholesky_ex" in used and not any("eig" in n or "svd" in n for n in used)


def test_the_host_reads_once_in_many_sweeps(recorder):  # noqa: F811
    waits = []
    for sweeps in (20, 120):
        with recorder:
            options = {"constraints": "non_negative", "init": "random", "random_state": 0}
            aoadmm.factorize(torch.from_numpy(TENSOR), 3, n_iter_max=sweeps, tol=0, **options)
        waits.append(recorder.waits() - sum(waits))
    assert 0 < (waits[1] - waits[0]) / 100 <= 0.2


def test_coarse_products_are_blamed_for_the_error_that_they_leave():
    tensor = torch.from_numpy(planted(noise=0)[0].astype("float32"))
    with coarse_products():
        report = aoadmm.factorize(tensor, 3, random_state=0).report
    assert report.status is aoadmm.Status.STALLED and "matmul_precision" in report.reason


@pytest.mark.parametrize("enabled", [True, False])
def test_a_callback_has_the_callers_settings(enabled):
    seen = set()

    def note(_):
        seen.add((torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")))

    with torch.set_grad_enabled(enabled), torch.autocast("cpu", enabled=enabled):
        model = aoadmm.factorize(torch.from_numpy(MATRIX), 1, n_iter_max=2, callback=note)
    assert seen == {(enabled, enabled)} and model.factors[0].dtype == torch.float32


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_array, lambda m: torch.tensor(m).to_sparse()])
def test_a_sparse_mask_on_dense_data(sparse):
    seen = ~np.eye(*MATRIX.shape, dtype=bool)
    fits = [aoadmm.factorize(MATRIX, 1, mask=m, random_state=0) for m in (seen, sparse(seen))]
    np.testing.assert_array_equal(*(fit.to_tensor() for fit in fits))


def test_static_dispatch():
    terms = {0: prox.Simplex(), 1: prox.Orthonormal()}
    tl.backend.use_static_dispatch()
    try:
        model = aoadmm.factorize(torch.from_numpy(TENSOR), 2, constraints=terms, n_iter_max=1)
    finally:
        tl.backend.use_dynamic_dispatch()
    np.testing.assert_allclose(model.factors[0].sum(0), 1, rtol=1e-5)


def test_new_strengths_compile_nothing_even_under_strict_settings(caplog):
    matrix, start = jax.numpy.asarray(MATRIX), (None, [np.ones((n, 1)) for n in MATRIX.shape])

    def fit(data, s):
        terms = {0: [prox.L1(s), "non_negative"], 1: prox.Ridge(2 * s)}
        options = {"loss": losses.Huber(10 * s), "n_iter_max": 3, "tol": 0, "init": start}
        return aoadmm.factorize(data, 1, constraints=terms, **options).report.objective

    strict = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with jax.log_compiles(), strict[0], strict[1], jax.debug_nans(True):
        fit(matrix, 0.01)
        assert "advance" in caplog.text
        caplog.clear()
        found = fit(matrix, 0.05)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found, fit(MATRIX, 0.05), rtol=1e-3)


def test_programs_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    x, apply = jax.numpy.ones(2), compiled(lambda x, how: how(x) if callable(how) else x * how)

    def program(how):
        apply(x, how)
        return weakref.ref(programs.prepared(apply.__wrapped__, (x, how), {})[0])

    with using("jax"):
        users = program(lambda x: -x)
        kept = [program(count) for count in (1, 2, 3, 1, 4)]
        programs.begin_fit()
    assert users() is None
    assert [each() is not None for each in kept] == [True, False, True, True, True]


def test_a_traced_tensor_is_sent_to_refine():
    for transformed, stack in ((jax.jit, TENSOR), (torch.vmap, torch.from_numpy(TENSOR))):
        with pytest.raises(TypeError, match=r"jit, vmap or grad.*aoadmm\.refine"):
            transformed(lambda x: aoadmm.factorize(x, 1).factors[0])(stack)


IN_A_CONTEXT = """
import jax, aoadmm
with jax.enable_x64(True):
    aoadmm.prox.NonNegative().prox(jax.numpy.ones(1), 1.0)
assert jax.numpy.ones(1).dtype == "float32"
"""


def test_a_64_bit_context_does_not_leak():
    env = os.environ | {"JAX_ENABLE_X64": "0"}
    done = subprocess.run([sys.executable, "-c", IN_A_CONTEXT], capture_output=True, env=env)
    assert done.returncode == 0, done.stderr


def test_a_kernel_needs_no_cache():
    """numba finds no folder for a function without a file, as for one in a read-only place."""
    function = eval("lambda x: x + 1")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(function)
    assert kernel(function)(1) == 2


def test_kernels_stay_off_where_numba_is_disabled(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert numba_kernels._load.__wrapped__("sparse") is None


def test_an_estimator_without_a_seed_follows_numpys(monkeypatch):
    def fit(seed):
        monkeypatch.setattr(np.random.mtrand, "_rand", np.random.RandomState(seed))
        return NMF(2, init="random").fit(MATRIX).components_

    assert np.array_equal(fit(0), fit(0)) and not np.array_equal(fit(0), fit(1))


def test_an_estimator_keeps_an_arrays_mask():
    hidden = np.eye(*MATRIX.shape, dtype=bool)
    spoilt = np.ma.masked_array(np.where(hidden, 1e6, MATRIX), hidden)
    nmf, gappy = NMF(2, random_state=0), spoilt.filled(np.nan)
    np.testing.assert_array_equal(nmf.fit_transform(spoilt), nmf.fit_transform(gappy))
    np.testing.assert_array_equal(nmf.transform(spoilt), nmf.transform(gappy))


def test_boolean_duplicates_stay_true():
    matrix = scipy.sparse.coo_array((np.ones(3, bool), ([0, 0, 1], [0, 0, 1])))
    assert error_of(aoadmm.factorize(matrix, 2, random_state=0), np.eye(2)) < 1e-3
