"""Orthonormal bases of tall matrices, and the rows that span them best."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from aoadmm.backend.polar import orthonormal_basis
from aoadmm.models.tucker.bases import interpolating

KINDS = ["float32", "float64", "complex128"]


def tall(seed, dtype, digits, shape=(900, 12)):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "c" in dtype else 0)
    turn = np.linalg.qr(rng.standard_normal((shape[1],) * 2))[0]
    return (x * np.logspace(0, -digits, shape[1]) @ turn).astype(dtype)


def assert_a_basis_of(x, basis):
    tol = 100 * np.finfo(x.dtype).eps
    assert (basis.shape, basis.dtype) == (x.shape, x.dtype)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(x.shape[1]), atol=tol)
    assert abs(basis @ (basis.conj().T @ x) - x).max() <= tol * abs(x).max()


@given(st.integers(0, 2**31), st.sampled_from(KINDS), st.floats(0, 18))
def test_a_basis_spans_its_matrix_however_alike_the_columns_are(seed, dtype, digits):
    assert_a_basis_of(x := tall(seed, dtype, digits), orthonormal_basis(x))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e200, 1e-200, np.arange(12.0)])
def test_a_basis_spans_huge_tiny_and_empty_columns(scale):
    assert_a_basis_of(x := tall(0, "float64", 1) * scale, orthonormal_basis(x))


@given(st.integers(0, 2**31), st.sampled_from(KINDS[1:]))
def test_the_extreme_rows_are_those_of_a_pivoted_qr(seed, dtype):
    basis = tall(seed, dtype, 1, (30, 5))
    rows = np.sort(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][:5])
    np.testing.assert_allclose(interpolating(basis, 1.0)[rows], np.eye(5), atol=1e-10)
