"""Users' own constraints: classes, subclasses of built-ins, plain functions and names."""

import numpy as np
import pytest
import tensorly as tl

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy
from aoadmm.prox._base import REGISTRY
from tests.problems import error_of, planted
from tests.prox.oracles import minimise, penalty

RNG = np.random.default_rng(0)
DESIGN, DATA = RNG.random((12, 3)), RNG.standard_normal((9, 12)) + 0.5


class Lasso(prox.Constraint):
    def prox(self, x, step):
        return tl.sign(x) * tl.clip(tl.abs(x) - 0.5 * step, 0)

    def value(self, x):
        return 0.5 * tl.sum(tl.abs(x))


class HintedLasso(Lasso):
    separable = prox.Separable.ENTRIES
    hard, convex, degree = False, True, 1


class Capped(prox.NonNegative):
    degree = None

    def prox(self, x, step):
        return tl.clip(x, 0, 0.3)


def in_place(x):
    x[x < 0] = 0
    return x


def fit(constraints, data=DATA):
    return aoadmm.factorize(
        data,
        3,
        constraints={0: constraints},
        init=(None, [None, DESIGN]),
        fixed_modes=[1],
        random_state=0,
    )


def check(model, terms):
    factor = to_numpy(model.factors[0])
    reached = ((factor @ DESIGN.T - DATA) ** 2).sum() / 2 + penalty(terms, factor)
    least = minimise(terms, factor.shape, lambda h: h @ DESIGN.T - DATA)
    assert reached == pytest.approx(least, rel=1e-4)
    return reached


@pytest.mark.parametrize(
    "mine, same",
    [
        (Lasso, [prox.L1(0.5)]),
        (HintedLasso(), [prox.L1(0.5)]),
        ([Lasso(), "non_negative"], [prox.L1(0.5), prox.NonNegative()]),
        (Capped(), [prox.Box(0, 0.3)]),
        ([Capped(), prox.L1(0.5)], [prox.Box(0, 0.3), prox.L1(0.5)]),
        (lambda x, step: np.maximum(x, 0), [prox.NonNegative()]),
        (lambda x, top=0.3: np.clip(x, 0, top), [prox.Box(0, 0.3)]),
        ([in_place, prox.Smooth(2)], [prox.NonNegative(), prox.Smooth(2)]),
        ([in_place, prox.L1(0.5), prox.Box(0, 0.3)], [prox.Box(0, 0.3), prox.L1(0.5)]),
    ],
)
def test_own_constraints_reach_the_optimum(mine, same):
    model = fit(mine)
    assert model.report.objective[-1] == pytest.approx(check(model, same))


def test_a_penalty_without_a_value_is_fitted_with_a_warning():
    with pytest.warns(UserWarning, match="no value"):
        model = fit(Lasso().prox)
    check(model, [prox.L1(0.5)])


def test_on_each_backend(backend):
    check(fit(HintedLasso(), backend(DATA)), [prox.L1(0.5)])


def test_a_registered_name_in_a_whole_fit(monkeypatch):
    monkeypatch.setitem(REGISTRY, "mine", None)  # so that the name is removed afterwards
    assert prox.register("mine")(in_place) is in_place
    tensor, _ = planted()
    model = aoadmm.factorize(tensor, 3, constraints="mine", random_state=0)
    assert error_of(model, tensor) < 1e-4 and all((f >= 0).all() for f in model.factors)


class InPlace(prox.Constraint):
    def prox(self, x, step):
        return in_place(x)


@pytest.mark.parametrize(
    "mine, error, message",
    [
        (lambda x: x[0], ValueError, r"shape, \(9, 3\), but returned shape \(3,\)"),
        (lambda x: None, ValueError, "returned NoneType"),
        (lambda x: x * np.nan, ValueError, "returned NaN or infinity"),
        (lambda x, step, other: x, TypeError, r"takes \(x, step\)"),
        (InPlace, ValueError, "the prox of InPlace changes its argument"),
        (prox.Constraint, NotImplementedError, "must define prox"),
    ],
)
def test_a_prox_that_a_fit_could_not_use(mine, error, message):
    with pytest.raises(error, match=message):
        fit(mine)
