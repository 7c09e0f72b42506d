"""PyTorch and JAX give NumPy's answers, in the input's dtype and on its device."""

import contextlib

import numpy as np
import pytest
import tensorly as tl

from aoadmm import prox
from aoadmm.backend import name_of
from aoadmm.backend.arrays import dtype_name, to_numpy
from aoadmm.prox._combine import combine
from tests.prox.cases import CLOSED_FORMS, catalogue, steps_for

SHAPE = (7, 3)
LISTS = [*CLOSED_FORMS, [prox.Orthonormal(), prox.NonNegative()]]
MERGED = [combine(terms, SHAPE, is_complex=False).splits[0] for terms in LISTS]


def other_default_device(backend):
    """Return a context in which an array that is made without a device cannot be used."""
    if backend.name != "pytorch":
        return contextlib.nullcontext()
    import torch

    return torch.device("meta")


def check(backend, terms, dtype):
    rng, precision = np.random.default_rng(0), np.finfo(dtype)
    steps = [steps_for(t.separable, SHAPE, rng)[-1].astype(precision.dtype) for t in terms]
    plain = rng.standard_normal((*SHAPE, 2)) @ [1, 1j if "complex" in dtype else 0]

    def run(x, steps):
        results = [term.prox(x, step) for term, step in zip(terms, steps, strict=True)]
        return [(h, term.value(h)) for term, h in zip(terms, results, strict=True)]

    compiled = run
    if backend.name == "jax":
        import jax

        compiled = jax.jit(run)
    for host in plain, plain * [0, 1, 1e-3]:
        x, moved = backend(host.astype(dtype)), [backend(step) for step in steps]
        with other_default_device(backend):
            found = compiled(x, moved)
        assert tl.get_backend() == "numpy"
        np.testing.assert_array_equal(to_numpy(x), host.astype(dtype))
        for term, (h, value), expected in zip(terms, found, run(host, steps), strict=True):
            assert (name_of(h), dtype_name(h), h.device) == (backend.name, dtype, x.device), term
            assert dtype_name(value) == precision.dtype.name, term
            if host is plain or type(term) is not prox.Orthonormal:  # else it is not unique
                for ours, theirs in zip((h, value), expected, strict=True):
                    tolerance = 500 * precision.eps
                    np.testing.assert_allclose(
                        to_numpy(ours), theirs, tolerance, tolerance, err_msg=repr(term)
                    )


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_every_constraint(backend, dtype):
    terms = [t for t in catalogue(*SHAPE) if not (t.real_only and "complex" in dtype)]
    check(backend, terms, dtype)


def test_every_closed_form(backend):
    check(backend, MERGED, "float32")


def test_arguments_may_be_arrays_of_the_backend(backend):
    ones, x = backend(np.ones((3, 1), "float32")), backend(np.zeros((3, 1), "float32"))
    for term in prox.Box(ones, None), prox.Fixed(ones, where=ones > 0):
        assert to_numpy(term.prox(x, 1.0)).tolist() == [[1], [1], [1]]
    assert prox.L1(ones.sum()) == prox.L1(3)


def test_a_step_that_overflowed_raises_nothing(backend):
    """The solver recovers from a sweep that is not finite, but could not from an exception."""
    if backend.name == "jax":
        pytest.skip("compiled code raises nothing")
    host = np.random.default_rng(0).standard_normal(SHAPE)
    host[2, 0], host[3, 1], host[:, 2] = np.nan, np.inf, np.nan
    for term in *catalogue(*SHAPE), *MERGED:
        for step in 1.0, np.nan:
            with np.errstate(all="ignore"):
                assert term.prox(backend(host), step).shape == SHAPE
    with np.errstate(all="ignore"):
        assert np.isnan(to_numpy(prox.Orthonormal().prox(backend(host), 1.0))[:, 2]).all()
