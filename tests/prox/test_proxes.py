"""Each prox on NumPy, against cvxpy or brute force."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from aoadmm import prox
from aoadmm.prox._base import REGISTRY
from tests.problems import is_built_in
from tests.prox import oracles
from tests.prox.cases import catalogue, steps_for
from tests.prox.oracles import name, penalty, prox_cost, violation

SHAPE = (7, 3)
ALL = catalogue(*SHAPE)


def draw(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def test_the_catalogue_has_every_built_in():
    built_in = {c for c in REGISTRY.values() if is_built_in(c)}
    assert built_in == {type(term) for term in ALL}
    assert all(getattr(prox, c.__name__) is c for c in built_in)


@pytest.mark.parametrize("term", [t for t in ALL if t.convex], ids=name)
def test_convex_prox_is_cvxpys_minimiser(term):
    rng = np.random.default_rng(0)
    steps = steps_for(term.separable, SHAPE, rng)
    cases = [(draw(rng, SHAPE), step) for step in steps]
    cases += [(draw(rng, SHAPE).round(), 1.0), (np.zeros(SHAPE), 1.0)]
    cases += [] if term.real_only else [(draw(rng, SHAPE, True), steps[-1])]
    for x, step in cases:
        h = term.prox(x, step)
        assert violation([term], h) < 1e-12
        least = oracles.least_prox_cost([term], x, step)
        assert prox_cost([term], h, x, step) == pytest.approx(least, rel=1e-6, abs=1e-6)
        assert term.value(h) == pytest.approx(penalty([term], h), abs=1e-10)


@pytest.mark.parametrize("term", [prox.L0(0.3), prox.LogPenalty(0.3, 0.2), prox.LogPenalty(1, 5)])
@pytest.mark.parametrize("step", [0.01, 0.5, 4.0])
def test_non_convex_entry_prox_beats_a_fine_grid(term, step):
    x, grid = np.linspace(-3, 3, 121)[:, None], np.arange(-3000, 3001) / 1000
    h = term.prox(x, step)
    least = (penalty([term], grid[:, None, None]) + (grid - x) ** 2 / (2 * step)).min(axis=1)
    assert (prox_cost([term], h[..., None], x[..., None], step) <= least + 1e-12).all()
    assert term.value(h) == pytest.approx(penalty([term], h))
    np.testing.assert_allclose(term.prox(x * np.exp(2j), step), h * np.exp(2j), atol=1e-12)


@pytest.mark.parametrize("over", ["columns", "rows", "all"])
@pytest.mark.parametrize("count", [1, 2, 20])
def test_cardinality_is_the_best_of_all_supports(count, over):
    rng, term = np.random.default_rng(0), prox.Cardinality(count, over)
    supports = oracles.feasible_grid([term], (4, 3), [0, 1])
    for x in draw(rng, (4, 3)), draw(rng, (4, 3), True), draw(rng, (4, 3)).round(), np.ones((4, 3)):
        h = term.prox(x, 1.0)
        assert violation([term], h) == 0
        assert prox_cost([], h, x, 1) == pytest.approx(prox_cost([], supports * x, x, 1).min())


@given(arrays(float, st.integers(1, 12), elements=st.integers(-4, 4) | st.floats(-4, 4)))
def test_unimodal_is_the_best_of_all_peaks(x):
    h = prox.Unimodal().prox(x, 1.0)
    assert violation([prox.Unimodal()], h[:, None]) == 0
    assert ((h - x) ** 2).sum() == pytest.approx(oracles.least_unimodal_error(x), abs=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
def test_orthonormal_is_the_polar_factor_and_unit_norm_scales(is_complex):
    x = draw(np.random.default_rng(0), SHAPE, is_complex)
    np.testing.assert_allclose(prox.Orthonormal().prox(x, 1.0), scipy.linalg.polar(x)[0])
    for size in 1e-200, 1.0, 1e200:
        np.testing.assert_allclose(prox.UnitNorm().prox(size * x, 1), x / np.linalg.norm(x, axis=0))


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2), (5, 1)])
def test_tiny_factors_zeros_and_ties(shape):
    rng = np.random.default_rng(0)
    for term in catalogue(*shape):
        for x in draw(rng, shape), np.zeros(shape), np.ones(shape), -np.ones(shape):
            h = term.prox(x, 0.5)
            assert h.shape == shape and violation([term], h) < 1e-12, term
            rivals = np.stack([term.prox(x + 0.1 * draw(rng, shape), 0.5) for _ in range(3)])
            least = prox_cost([term], rivals, x, 0.5).min()
            assert prox_cost([term], h, x, 0.5) <= least + 1e-12, term


@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-6), ("float64", 1e-11)])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_long_simplex_sums_to_its_total(backend, dtype, tolerance, offset):
    x = (offset + np.random.default_rng(0).random((20_000, 2)) * [1e-4, 10]).astype(dtype)
    assert violation([prox.Simplex()], prox.Simplex().prox(backend(x), 1.0)) < tolerance


def test_a_prox_takes_a_list_of_integers():
    np.testing.assert_array_equal(prox.L1(0.5).prox([-2, 0, 3], 1), [-1.5, 0, 2.5])
    assert prox.TotalVariation(2).value([1, 4, 2]) == 10


@pytest.mark.parametrize("term", ALL, ids=name)
def test_copies_are_equal_and_act_alike(term):
    x = draw(np.random.default_rng(0), SHAPE)
    h = term.prox(x, 1.0)
    for twin in copy.deepcopy(term), pickle.loads(pickle.dumps(term)):
        assert twin == term and hash(twin) == hash(term)
        np.testing.assert_array_equal(twin.prox(x, 1.0), h)
    assert sum(other == term for other in ALL) == 1


def test_later_changes_to_an_argument_do_not_reach_the_constraint():
    values = np.ones(3)
    fixed, box = prox.Fixed(values, columns=0), prox.Box(values[:, None], None)
    values[:] = 5
    assert (fixed.prox(np.zeros(3), 1) == 1).all() and (box.prox(np.zeros(3), 1) == 1).all()


@pytest.mark.parametrize(
    "term, expected",
    [
        (prox.Fixed(1, columns=-1), [[0, 0, 1], [0, 0, 1]]),
        (prox.Fixed([1, 2], columns=[1]), [[0, 1, 0], [0, 2, 0]]),
        (prox.Fixed([[1, 2], [3, 4]], columns=[2, 0]), [[2, 0, 1], [4, 0, 3]]),
        (prox.Fixed(7, columns=range(2)), [[7, 7, 0], [7, 7, 0]]),
        (prox.Fixed([5, 6], where=[[0, 1, 0], [1, 0, 0]]), [[0, 5, 0], [6, 0, 0]]),
        (prox.Fixed([1, 2, 3], where=[[False], [True]]), [[0, 0, 0], [1, 2, 3]]),
        (prox.Fixed([np.nan, 2, np.nan], where=[0, 1, 0]), [[0, 2, 0], [0, 2, 0]]),
        (prox.Fixed(3), [[3, 3, 3], [3, 3, 3]]),
    ],
)
def test_ways_to_state_known_values(term, expected):
    np.testing.assert_array_equal(term.prox(np.zeros((2, 3)), 1.0), expected)
