"""Lists of constraints: every closed form is exact, and only contradictions are refused."""

import functools
import random

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from aoadmm.prox._combine import combine
from tests.problems import planted
from tests.prox import oracles
from tests.prox.cases import CLOSED_FORMS, steps_for
from tests.prox.oracles import name, penalty, prox_cost, subsets, violation

LEVELS = np.arange(-6, 7) / 4


def splits_of(terms, shape=(7, 3), is_complex=False):
    return combine(terms, shape, is_complex=is_complex).splits


@pytest.mark.parametrize("terms", CLOSED_FORMS, ids=name)
def test_closed_form_is_one_split_that_keeps_the_contract(terms):
    rng, (split,) = np.random.default_rng(0), splits_of(terms)
    prox.check_constraint(split, (7, 3))
    for x in 2 * rng.standard_normal((7, 3)), 0.2 * rng.standard_normal((7, 3)):
        step = steps_for(split.separable, x.shape, rng)[-1]
        h = split.prox(x, step)
        assert violation(terms, h) < 1e-12
        if split.convex:
            least = oracles.least_prox_cost(terms, x, step)
            assert prox_cost(terms, h, x, step) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        [prox.L1(0.3), prox.L2Ball()],
        [prox.L1(0.3), prox.GroupLasso(0.5), prox.Frobenius(0.5)],
        [prox.L1(0.3), prox.L1Ball(2), prox.Fixed(0.1j, columns=0)],
        [prox.L1(0.3), prox.Fixed(1j, where=np.eye(7, 3))],
    ],
    ids=name,
)
def test_closed_forms_on_complex_data(terms):
    (split,) = splits_of(terms, is_complex=True)
    x = np.random.default_rng(0).standard_normal((7, 3, 2)) @ [1, 1j]
    h = split.prox(x, 0.7)
    assert violation(terms, h) < 1e-12
    assert prox_cost(terms, h, x, 0.7) == pytest.approx(oracles.least_prox_cost(terms, x, 0.7))


def terms_on_the_grid(shape):
    """Return constraints on four entries, such that the grid meets any feasible set of them."""
    index = np.arange(4).reshape(shape)
    lower, upper = np.array([0, -1, 0.25, -np.inf]), np.array([0.5, 0, np.inf, 1])
    terms = [
        *(prox.NonNegative(), prox.Box(-0.5, 0.75), prox.Box(0.25, 1), prox.Box(None, 0)),
        *(prox.Box(lower[index], upper[index]), prox.Simplex(1.5), prox.L1Ball(1.5)),
        *(prox.L1(0.3), prox.L0(0.2), prox.LogPenalty(0.2, 0.3), prox.TotalVariation(0.3)),
        *(prox.Frobenius(0.3), prox.GroupLasso(0.3), prox.GroupLasso(0.3, "columns")),
        *(prox.L2Ball(0.9), prox.UnitNorm(), prox.Monotone(), prox.Monotone(False)),
        *(prox.Fixed(0.0, where=index == 1), prox.Fixed(0.5, where=index == 2)),
    ]
    if shape[1] == 1:
        return [*terms, prox.Cardinality(2), prox.Unimodal()]
    counts = prox.Cardinality(1), prox.Cardinality(1, "rows"), prox.Cardinality(2, "all")
    return [*terms, *counts, prox.Simplex(1.5, "rows"), prox.Fixed(0.5, columns=0)]


@pytest.mark.parametrize("shape", [(4, 1), (2, 2)])
def test_every_pair_and_triple_against_brute_force(shape):
    rng, pool = np.random.default_rng(0), terms_on_the_grid(shape)
    grids = [oracles.feasible_grid(t, shape, LEVELS) for t in ([], [prox.UnitNorm()])]

    @functools.cache
    def table(index, unit):
        return violation([pool[index]], grids[unit]) <= 1e-12, penalty([pool[index]], grids[unit])

    indices, merged, refused = range(len(pool)), 0, 0
    for chosen in subsets(indices, 2, 3) + random.Random(0).sample(subsets(indices, 4), 500):
        terms = [pool[index] for index in chosen]
        unit = prox.UnitNorm() in terms
        feasible = np.logical_and.reduce([table(index, unit)[0] for index in chosen])
        try:
            split, *others = splits_of(terms, shape)
        except ValueError as error:
            assert "contradict" in str(error) and not feasible.any(), terms
            refused += 1
            continue
        if others:
            continue
        merged += 1
        points = grids[unit][feasible].reshape(-1, 4)
        penalties = sum(table(index, unit)[1][feasible] for index in chosen)
        for x in rng.normal(0, 1, shape), rng.normal(0, 0.3, shape), rng.integers(-1, 2, shape) / 1:
            step = steps_for(split.separable, shape, rng)[-1]
            h, weights = split.prox(x, step), np.broadcast_to(0.5 / step, shape).ravel()
            least = (penalties + (points - x.ravel()) ** 2 @ weights).min(initial=np.inf)
            assert violation(terms, np.stack([h, split._project(x)])).max() < 1e-9, terms
            assert prox_cost(terms, h, x, step) <= least + 1e-9, terms
    assert merged > 500 and refused > 100


@pytest.mark.parametrize(
    "terms, count",
    [
        ([prox.Smooth(1), prox.NonNegative()], 2),
        ([prox.Box(0, 0.5), prox.L2Ball()], 2),
        ([prox.Simplex(7), prox.Simplex(3, "rows")], 2),
        ([prox.Unimodal(), prox.Simplex()], 2),
        ([prox.Smooth(1), prox.TotalVariation(1), prox.GroupLasso(1)], 3),
        ([prox.Ridge(1), prox.L1(0), prox.Cardinality(7), prox.Box(None, None)], 0),
    ],
)
def test_one_split_for_each_term_without_a_closed_form(terms, count):
    assert len(splits_of(terms)) == count


def test_repeats_are_joined():
    assert splits_of([prox.L1(1), prox.L1(2)]) == (prox.L1(3),)
    assert splits_of([prox.L2Ball(2), prox.L2Ball(1)]) == (prox.L2Ball(1),)
    assert splits_of([prox.Box(0, 2), prox.Box(-1, 1), "non_negative"]) == (prox.Box(0, 1),)
    assert combine([prox.Ridge(1), prox.Ridge(2)], (7, 3), is_complex=False).ridge == 3


@pytest.mark.parametrize("shape", [(7, 3), (3, 3), (4, 1)])
def test_non_negative_orthonormal_is_always_feasible(shape):
    terms, rng = [prox.Orthonormal(), prox.NonNegative()], np.random.default_rng(0)
    (split,) = splits_of(terms, shape)
    for x in np.zeros(shape), np.ones(shape), -np.ones(shape), *rng.standard_normal((30, *shape)):
        h = split.prox(x, 1.0)
        assert violation(terms, h) < 1e-12
        np.testing.assert_allclose(split.prox(h, 1.0), h)


def test_non_negative_orthonormal_with_known_zeros_is_fitted_feasibly():
    terms = [prox.Orthonormal(), prox.NonNegative(), prox.Fixed(0.0, where=np.eye(12, 3))]
    model = aoadmm.factorize(planted()[0], 3, constraints={0: terms}, n_iter_max=10, random_state=0)
    assert violation(terms, model.factors[0]) < 1e-12


def test_non_negative_orthonormal_is_nearest_for_a_factor_that_is_almost_feasible():
    rng, (split,) = (
        np.random.default_rng(0),
        splits_of([prox.Orthonormal(), "non_negative"], (5, 2)),
    )
    x = np.eye(2)[[0, 1, 1, 0, 1]] * rng.uniform(0.4, 0.7, (5, 2)) + rng.normal(0, 0.05, (5, 2))
    rivals = oracles.feasible_grid([prox.Cardinality(1, "rows")], (5, 2), [0, 1]) * x.clip(0)
    rivals = rivals[rivals.any(axis=1).all(axis=1)]
    rivals /= np.linalg.norm(rivals, axis=1, keepdims=True)
    np.testing.assert_allclose(split.prox(x, 1.0), rivals[prox_cost([], rivals, x, 1).argmin()])
