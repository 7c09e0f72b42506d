"""Whole fits from a random start, on planted factors that meet the constraints."""

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy
from tests.problems import build, dense_of, error_of
from tests.prox.oracles import name, penalty, violation


def unit(x):
    return x / np.linalg.norm(x, axis=0)


BUMPS = np.exp(-(((np.arange(40)[:, None] - np.linspace(8, 32, 3)) / 5) ** 2))
PEAKS = np.where(BUMPS > 0.3, BUMPS, 0)  # 11 non-zeros a column
CLUSTERS = np.eye(3)[BUMPS.argmax(axis=1)] * (BUMPS + 0.3)
DENSITIES, SHARES = BUMPS / BUMPS.sum(axis=0), BUMPS / BUMPS.sum(axis=1, keepdims=True)
RAMPS = BUMPS.cumsum(axis=0) / 9
NN, BY_ROWS = prox.NonNegative(), prox.Simplex(over="rows")
FREE, POSITIVE, BOUNDED = [], [NN], [NN, prox.L2Ball()]

# The constraints on mode 0, its planted factor, and the constraints on the other modes.
CASES = [
    ([prox.Box(0, 1)], BUMPS, BOUNDED),
    ([prox.L1(0.01)], PEAKS, BOUNDED),
    ([prox.L0(1e-3)], PEAKS, BOUNDED),
    ([prox.LogPenalty(0.002, 0.1)], PEAKS, BOUNDED),
    ([prox.Ridge(0.01)], BUMPS, BOUNDED),
    ([prox.Frobenius(0.02)], BUMPS, BOUNDED),
    ([prox.GroupLasso(0.02)], PEAKS, BOUNDED),
    ([prox.Simplex()], DENSITIES, FREE),
    ([BY_ROWS], SHARES, POSITIVE),
    ([prox.L1Ball()], DENSITIES, FREE),
    ([prox.UnitNorm()], unit(BUMPS), FREE),
    ([prox.Cardinality(11)], PEAKS, FREE),
    ([prox.Cardinality(1, "rows")], CLUSTERS, POSITIVE),
    ([prox.Cardinality(33, "all")], PEAKS, POSITIVE),
    ([prox.Smooth(1)], BUMPS, BOUNDED),
    ([prox.TotalVariation(0.02)], 1.0 * (PEAKS > 0), BOUNDED),
    ([prox.Monotone()], RAMPS, FREE),
    ([prox.Unimodal()], BUMPS, FREE),
    ([prox.Orthonormal()], np.linalg.qr(BUMPS)[0], FREE),
    ([prox.Orthonormal(), NN], unit(CLUSTERS), POSITIVE),
    ([prox.Orthonormal(), prox.Cardinality(14)], unit(PEAKS), FREE),
    ([prox.Smooth(1), NN], BUMPS, BOUNDED),
    ([prox.Smooth(1), prox.UnitNorm()], unit(BUMPS), FREE),
    ([prox.Unimodal(), prox.Simplex()], DENSITIES, POSITIVE),
    ([prox.Unimodal(), BY_ROWS], SHARES, POSITIVE),
    ([prox.Unimodal(), prox.Smooth(1), NN], BUMPS, BOUNDED),
    ([prox.Unimodal(), prox.Cardinality(11), NN], PEAKS, POSITIVE),
    ([prox.Cardinality(11), prox.Simplex()], PEAKS / PEAKS.sum(axis=0), POSITIVE),
    ([prox.Cardinality(11), prox.Smooth(0.1)], PEAKS, BOUNDED),
    ([prox.Fixed(BUMPS[:, 0], columns=0), NN], BUMPS, POSITIVE),
    ([prox.Fixed(0.0, where=PEAKS == 0)], PEAKS, FREE),
]


def noisy(first):
    rng = np.random.default_rng(0)
    factors = [first, *(unit(rng.random((n, 3)) ** 2) for n in (12, 10))]
    clean = build(factors)
    return clean + 0.05 * np.sqrt((clean**2).mean()) * rng.standard_normal(clean.shape), clean


@pytest.mark.parametrize("observed", [1.0, 0.7])
@pytest.mark.parametrize("terms, truth, others", CASES, ids=[name(case[0]) for case in CASES])
def test_a_fit_is_feasible_and_as_good_as_the_planted_factors(terms, truth, others, observed):
    assert violation(terms, truth) < 1e-12
    tensor, clean = noisy(truth)
    mask = np.random.default_rng(1).random(tensor.shape) < observed
    # Where the columns compete for non-zeros, a start can starve one of them for good.
    compete = [prox.Cardinality(33, "all")], [prox.Cardinality(1, "rows")], [prox.Orthonormal(), NN]
    starts = 4 if terms in compete else 1
    constraints = {0: terms, 1: others, 2: others}
    model = aoadmm.factorize(
        tensor, 3, constraints=constraints, mask=mask, n_init=starts, random_state=0
    )

    def objective(fit, factor):
        return ((fit - tensor)[mask] ** 2).sum() / 2 + penalty(terms, factor)

    reached = objective(dense_of(model), model.factors[0])
    assert model.report.converged
    assert max(violation(constraints[m], model.factors[m]) for m in range(3)) <= 1e-6
    assert model.report.objective[-1] == pytest.approx(reached, rel=1e-8)
    assert reached <= objective(clean, truth)


def test_two_splits_and_a_closed_form_on_each_backend(backend):
    tensor, clean = noisy(BUMPS)
    terms, others = [prox.Smooth(1), prox.Unimodal(), NN], [prox.Simplex(3)]
    model = aoadmm.factorize(
        backend(tensor.astype("float32")),
        3,
        constraints={0: terms, 1: others, 2: BOUNDED},
        n_iter_max=40,
        random_state=0,
    )
    assert to_numpy(model.factors[0]).dtype == np.float32 and error_of(model, clean) < 0.03
    assert violation(terms, model.factors[0]) == 0 and violation(others, model.factors[1]) < 1e-5


def test_bias_columns():
    rng = np.random.default_rng(0)
    users, items = rng.normal(size=(30, 1)), rng.normal(size=(20, 1))
    ratings = users + items.T + rng.normal(size=(30, 1)) * rng.normal(size=20)
    mask = rng.random(ratings.shape) < 0.7
    constraints = {0: prox.Fixed(1.0, columns=0), 1: prox.Fixed(1.0, columns=1)}
    model = aoadmm.factorize(ratings, 3, constraints=constraints, mask=mask, random_state=0)
    assert (model.factors[0][:, 0] == 1).all() and (model.factors[1][:, 1] == 1).all()
    assert error_of(model, ratings, ~mask) < 1e-4


def test_a_known_spectrum_gives_amounts_in_its_own_units():
    rng = np.random.default_rng(0)
    amounts, constraints = rng.random((15, 3)), [prox.Fixed(1000 * PEAKS[:, 1], columns=2), NN]
    amounts[:3] = np.eye(3)  # pure samples make the answer unique
    model = aoadmm.factorize(
        amounts @ PEAKS.T, 3, constraints={0: NN, 1: constraints}, random_state=0
    )
    np.testing.assert_allclose(1000 * model.factors[0][:, 2], amounts[:, 1], atol=1e-4)


@pytest.mark.parametrize("positive", [False, True])
def test_dictionary_learning_finds_an_over_complete_dictionary(positive):
    rng, sign = np.random.default_rng(0), [NN] if positive else []
    atoms = rng.standard_normal((16, 20))
    atoms = unit(atoms.clip(0) ** 2 if positive else atoms)
    codes = rng.permuted(np.tile(np.arange(20) < 2, (500, 1)), axis=1) * rng.uniform(
        1, 2, (500, 20)
    )
    constraints = {0: [prox.L1(0.1), *sign], 1: [prox.L2Ball(), *sign]}
    model = aoadmm.factorize(codes @ atoms.T, 20, constraints=constraints, tol=1e-4, random_state=0)
    assert np.median(np.abs(atoms.T @ model.factors[1]).max(axis=1)) > 0.99
    assert (model.factors[0] != 0).sum(axis=1).mean() < 4
