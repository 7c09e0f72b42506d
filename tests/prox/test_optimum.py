"""With the other factors fixed, `factorize` reaches cvxpy's optimum at its default settings."""

import cvxpy as cp
import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from tests.prox.cases import catalogue
from tests.prox.oracles import chain_laplacian, minimise, name, penalty, violation

ROWS, RANK = 20, 4
ZEROS = np.random.default_rng(1).random((ROWS, RANK)) < 0.2
POSITIVE, BY_ROWS = prox.NonNegative(), prox.Simplex(over="rows")
LISTS = [
    [prox.Smooth(20), POSITIVE],
    [prox.Smooth(20), prox.L1(1)],
    [prox.Smooth(20), prox.Simplex(3)],
    [prox.Smooth(20), BY_ROWS],
    [prox.Smooth(20), prox.Monotone(), prox.Box(0, 0.5)],
    [prox.Smooth(20), prox.Fixed(0.0, where=ZEROS), POSITIVE],
    [prox.Smooth(5), prox.TotalVariation(1), prox.L1(0.5)],
    [prox.Quadratic(chain_laplacian(ROWS), 5), prox.Ridge(1), POSITIVE],
    [prox.L1(1), POSITIVE, prox.L2Ball()],
    [prox.L1(1), prox.Ridge(2), prox.Fixed(1.0, columns=0)],
    [prox.TotalVariation(1), BY_ROWS],
    [prox.TotalVariation(0.5), prox.Fixed(0.2, where=ZEROS), prox.L2Ball()],
    [prox.Simplex(5), BY_ROWS],
    [prox.Simplex(3), prox.L2Ball(0.8), prox.Smooth(3)],
    [prox.Monotone(), BY_ROWS],
    [prox.GroupLasso(2), prox.L2Ball(), POSITIVE],
    [prox.GroupLasso(2), prox.GroupLasso(3, "columns"), prox.L1(0.3)],
    [prox.L1Ball(3), prox.L2Ball(0.8)],
    [prox.Box(-0.1, 0.3), prox.L2Ball(0.9)],
    [prox.Frobenius(3), prox.L2Ball(), prox.Ridge(1)],
]


def check(terms, truth, fixed, noise, observed=1.0):
    """Fit mode 0 of a noisy planted tensor, and compare with cvxpy."""
    rng, rank = np.random.default_rng(2), truth.shape[1]
    design = np.einsum("jr,kr->jkr", *fixed).reshape(-1, rank)
    data = truth @ design.T + noise * rng.standard_normal((len(truth), len(design)))
    seen, shape = rng.random(data.shape) < observed, (len(truth), *map(len, fixed))
    if seen.all():  # the same problem in fewer rows, which cvxpy solves sooner
        basis, square = np.linalg.qr(design)
        inside = data @ basis.conj()
        least = minimise(terms, truth.shape, lambda h: h @ square.T - inside, np.iscomplexobj(data))
        least += np.linalg.norm(data - inside @ basis.T) ** 2 / 2
    else:
        least = minimise(terms, truth.shape, lambda h: cp.multiply(seen, h @ design.T - data))
    model = aoadmm.factorize(
        np.where(seen, data, np.nan).reshape(shape),
        rank,
        constraints={0: terms},
        init=(None, [None, *fixed]),
        fixed_modes=[1, 2],
        random_state=0,
    )
    factor = model.factors[0]
    objective = np.linalg.norm(seen * (factor @ design.T - data)) ** 2 / 2 + penalty(terms, factor)
    assert violation(terms, factor) <= 1e-6
    assert objective == pytest.approx(least, rel=1e-4)
    assert model.report.objective[-1] == pytest.approx(objective, rel=1e-8)
    assert model.report.converged


def bumps(rows):
    return np.exp(-(((np.linspace(0, 1, rows)[:, None] - np.linspace(0.17, 0.84, RANK)) * 10) ** 2))


def problem(spread):
    """Return a rough factor, and fixed ones whose columns differ in size by ``spread``."""
    rng, sizes = np.random.default_rng(0), np.geomspace(spread**-0.5, spread**0.5, RANK)
    truth = bumps(ROWS) + 0.2 * rng.standard_normal((ROWS, RANK))
    return truth, [rng.random((7, RANK)) * sizes, rng.random((6, RANK))]


@pytest.mark.parametrize("spread", [1, 25])
@pytest.mark.parametrize(
    "terms", [[t] for t in catalogue(ROWS, RANK) if t.convex] + LISTS, ids=name
)
def test_optimum(terms, spread):
    check(terms, *problem(spread), noise=0.1)


@pytest.mark.parametrize("terms", [[BY_ROWS], [prox.Frobenius(3)], *LISTS[::2]], ids=name)
def test_optimum_with_missing_entries(terms):
    check(terms, *problem(25), noise=0.1, observed=0.6)


@pytest.mark.parametrize(
    "terms", [[prox.L1(1), prox.L2Ball()], [prox.Smooth(20), prox.GroupLasso(1)]], ids=name
)
def test_optimum_on_complex_data(terms):
    truth, (second, third) = problem(25)
    check(terms, truth + 1j * truth[::-1], [second, third * np.exp(3j * third)], noise=0.1)


@pytest.mark.parametrize(
    "terms",
    [
        [prox.Smooth(1e4), POSITIVE],
        [prox.Smooth(1e4), prox.L1(1)],
        [prox.Smooth(1e3), BY_ROWS],
        [prox.Smooth(1e4), prox.Fixed(0.0, where=np.arange(120)[:, None] < 10)],
    ],
    ids=name,
)
@pytest.mark.parametrize("likeness", [0, 3])
def test_optimum_with_a_stiff_penalty_on_a_long_mode(terms, likeness):
    second = (np.random.default_rng(0).random((30, RANK)) + likeness) / (1 + likeness)
    check(terms, bumps(120), [second * np.geomspace(0.2, 5, RANK), np.ones((1, RANK))], noise=0.05)
