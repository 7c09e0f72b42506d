"""The algebraic start: where it applies it is the answer, and elsewhere it does no harm."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm.backend import using
from aoadmm.models.cp import algebra
from tests.problems import build


def solved(tensor, rank):
    with using("numpy"):
        squares = float((tensor**2).sum())
        return algebra.solve(tensor, tensor.shape, squares, rank, np.random.default_rng(0))


@given(st.lists(st.integers(4, 7), min_size=2, max_size=5), st.integers(1, 4), st.integers(0, 99))
def test_exact_data_of_any_order_is_solved_exactly(shape, rank, seed):
    rng = np.random.default_rng(seed)
    tensor = build([rng.standard_normal((n, rank)) for n in shape])
    np.testing.assert_allclose(build(solved(tensor, rank).factors), tensor, atol=1e-6)


def test_complex_eigenvalues_give_a_finite_start():
    """These two slices have rank 2 over the complex numbers, but 3 over the real ones."""
    tensor = np.stack([np.eye(2), [[0.0, -1], [1, 0]]], 2)
    assert np.isfinite(build(solved(tensor, 2).factors)).all()
    assert aoadmm.factorize(tensor, 3, random_state=0).report.errors[-1] < 1e-6


@pytest.mark.parametrize(("planted", "holds"), [(3, True), (9, False)])
def test_it_knows_whether_the_model_holds(planted, holds):
    rng = np.random.default_rng(0)
    tensor = build([rng.standard_normal((n, planted)) for n in (20, 19, 18)])
    found = solved(tensor + 0.1 * rng.standard_normal(tensor.shape), 3)
    assert (found.enough is not None) == holds


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(22, 20, 18), (9, 8, 8, 7)])
def test_cosines_of_099_in_every_mode(shape, seed):
    rng = np.random.default_rng(100 + seed)
    lean = np.linalg.cholesky(np.where(np.eye(4), 1, 0.99)).T
    truth = [np.linalg.qr(rng.standard_normal((n, 4)))[0] @ lean for n in shape]
    tensor = build(truth)
    tensor += 1e-3 * tensor.std() * rng.standard_normal(shape)
    known = aoadmm.factorize(tensor, 4, init=(None, truth)).report.objective[-1]
    assert aoadmm.factorize(tensor, 4, random_state=seed).report.objective[-1] < 1.01 * known
