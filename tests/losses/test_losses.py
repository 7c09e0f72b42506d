import numpy as np
import pytest
import scipy.optimize
import scipy.special
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import Solver, losses, prox
from aoadmm.backend.arrays import to_numpy
from aoadmm.solver.forms import choice
from tests.problems import build, dense_of, error_of, never_rises, planted


class Quantile(losses.Loss):
    def value(self, data, model):
        return tl.maximum(0.8 * (data - model), 0.2 * (model - data))

    def prox(self, data, x, step):
        return x + tl.clip(data - x, -0.2 * step, 0.8 * step)


class LogCosh(losses.Loss):
    def value(self, data, model):
        return tl.log(tl.cosh(model - data))

    def gradient(self, data, model):
        return tl.tanh(model - data)


def beta(b):
    return lambda x, m: (x**b + (b - 1) * m**b - b * x * m ** (b - 1)) / (b * (b - 1))


def alpha(a):
    return lambda x, m: (x**a * m ** (1 - a) - a * x + (a - 1) * m) / (a * (a - 1))


def rayleigh(x, m):
    return 2 * np.log(m) + np.pi / 4 * (x / m) ** 2


def negative_binomial(x, m):
    return (2.5 + x) * np.log1p(m) - scipy.special.xlogy(x, m)


def deviance(formula, x, m, best):
    return formula(x, m) - formula(x, best)


FORMULAS = {
    losses.LeastSquares(): lambda x, m: (x - m) ** 2 / 2,
    losses.L1(): lambda x, m: abs(x - m),
    losses.Huber(0.05): lambda x, m: scipy.special.huber(0.05, x - m),
    losses.KL(): scipy.special.kl_div,
    losses.ItakuraSaito(): lambda x, m: x / m - np.log(x / m) - 1,
    **{losses.Beta(b): beta(b) for b in (-0.5, 0.5, 1.5, 3)},
    **{losses.Alpha(a): alpha(a) for a in (-1, 0.5, 2)},
    losses.Alpha(0): lambda x, m: scipy.special.kl_div(m, x),
    losses.Bernoulli(): lambda x, m: np.logaddexp(0, m) - x * m,
    losses.Bernoulli("odds"): lambda x, m: np.log1p(m) - scipy.special.xlogy(x, m),
    losses.PoissonLog(): lambda x, m: scipy.special.kl_div(x, np.exp(m)),
    losses.Rayleigh(): lambda x, m: deviance(rayleigh, x, m, x * np.sqrt(np.pi) / 2),
    losses.NegativeBinomial(2.5): lambda x, m: deviance(negative_binomial, x, m, x / 2.5),
    Quantile(): lambda x, m: np.maximum(0.8 * (x - m), 0.2 * (m - x)),
    LogCosh(): lambda x, m: np.log(np.cosh(x - m)),
}
KINKED = [loss for loss in FORMULAS if isinstance(loss, losses.L1 | Quantile)]
SMOOTH = [loss for loss in FORMULAS if loss not in KINKED]
RNG = np.random.default_rng(0)
CLEAN, FACTORS = planted((8, 10, 9))
NOISY = CLEAN * RNG.gamma(20, 1 / 20, CLEAN.shape)
BINARY = (RNG.random(CLEAN.shape) < 0.2 + 0.5 * CLEAN / CLEAN.max()) * 1.0
WEIGHTS = RNG.uniform(0.5, 2, CLEAN.shape) * (RNG.random(CLEAN.shape) < 0.8)
DESIGN = np.einsum("jr,kr->jkr", *FACTORS[1:]).reshape(-1, 3)


def name(loss):
    return repr(loss) if loss.__module__.startswith("aoadmm") else type(loss).__name__


def data_for(loss):
    return BINARY if isinstance(loss, losses.Bernoulli) else NOISY


@pytest.mark.parametrize("loss", FORMULAS, ids=name)
@given(st.floats(0.05, 0.95), st.floats(0.05, 2), st.floats(0.01, 0.3))
def test_value_gradient_and_prox_agree_with_the_formula(loss, x, m, step):
    formula, data, model = FORMULAS[loss], np.array([x]), np.array([m])
    assert loss.value(data, model) == pytest.approx(formula(x, m), abs=1e-12)
    if loss in SMOOTH:
        slope = (formula(x, m + 1e-7) - formula(x, m - 1e-7)) / 2e-7
        assert loss.gradient(data, model) == pytest.approx(slope, abs=1e-5, rel=1e-5)
        assert loss.curvature(data, model) >= 0
    found = loss.prox(data, model, step)[0]
    nearby = found + np.array([0, -1e-4, 1e-4])
    assert np.argmin(formula(x, nearby) + (nearby - m) ** 2 / (2 * step)) == 0


def fit_first_mode(loss, **options):
    model = aoadmm.factorize(
        data_for(loss),
        3,
        loss=loss,
        init=(None, [np.ones((8, 3)), *FACTORS[1:]]),
        fixed_modes=[1, 2],
        **options,
    )
    assert never_rises(model.report.objective)
    return model


CONVEX = (
    losses.LeastSquares(),
    losses.Huber(0.05),
    losses.KL(),
    losses.Beta(1.5),
    losses.Bernoulli(),
)


@pytest.mark.parametrize(
    ("loss", "form"),
    [(loss, form) for loss in SMOOTH for form in ("rows", "bound")]
    + [(loss, "Algorithm 2") for loss in (*CONVEX, losses.Alpha(2))],
    ids=lambda x: x if isinstance(x, str) else name(x),
)
def test_a_smooth_loss_reaches_scipys_optimum(loss, form, monkeypatch):
    if form == "bound":
        monkeypatch.setattr(choice, "row_grams_pay", lambda *_: False)
    data, weights = data_for(loss).reshape(8, -1), WEIGHTS.reshape(8, -1)

    def objective(factor):
        values = FORMULAS[loss](data, factor.reshape(8, 3) @ DESIGN.T)
        return (weights * values).sum() + 0.1 * factor.sum()

    best = scipy.optimize.minimize(
        objective, FACTORS[0].ravel(), bounds=[(1e-9, None)] * 24, options={"ftol": 1e-12}
    ).fun
    terms, solver = {0: ["non_negative", prox.L1(0.1)]}, Solver(row_wise=form != "Algorithm 2")
    model = fit_first_mode(loss, entry_weights=WEIGHTS, constraints=terms, solver=solver)
    assert model.report.objective[-1] == pytest.approx(objective(model.factors[0]))
    assert model.report.objective[-1] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("kind", ["free", "simplex", "smooth"])
@pytest.mark.parametrize("loss", [*KINKED, losses.KL(), losses.Huber(0.05)], ids=name)
def test_losses_with_constraints_reach_cvxpys_optimum(loss, kind, weights):
    import cvxpy as cp

    factor, data = cp.Variable((8, 3), nonneg=loss.positive or kind != "free"), NOISY.reshape(8, -1)
    gap = data - factor @ DESIGN.T
    values = {
        losses.L1: cp.abs(gap),
        Quantile: cp.maximum(0.8 * gap, -0.2 * gap),
        losses.KL: cp.kl_div(data, factor @ DESIGN.T),
        losses.Huber: cp.huber(gap, 0.05) / 2,
    }[type(loss)]
    total = cp.sum(values if weights is None else cp.multiply(weights.reshape(8, -1), values))
    terms, penalty, hard = {
        "free": ([], 0, []),
        "simplex": ([prox.Simplex(2)], 0, [cp.sum(factor, axis=0) == 2]),
        "smooth": ([prox.Smooth(2, 1), "non_negative"], cp.sum_squares(cp.diff(factor)), []),
    }[kind]
    best = cp.Problem(cp.Minimize(total + penalty), hard).solve(solver="CLARABEL")
    model = fit_first_mode(loss, entry_weights=weights, constraints={0: terms})
    assert model.report.objective[-1] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("loss", FORMULAS, ids=name)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_full_fit_beats_the_planted_factors(loss, dtype):
    data, formula = data_for(loss), FORMULAS[loss]
    truth = np.full_like(CLEAN, 0.3) if data is BINARY else CLEAN
    options = {"entry_weights": WEIGHTS, "n_iter_max": 60, "random_state": 0}
    model = aoadmm.factorize(data.astype(dtype), 3, loss=loss, **options)
    found = (WEIGHTS * formula(data, np.where(WEIGHTS > 0, dense_of(model), 1))).sum()
    assert model.report.objective[-1] == pytest.approx(found, rel=1e-3)
    assert model.report.errors[-1] == pytest.approx(error_of(model, data, WEIGHTS > 0), rel=1e-3)
    assert found < (WEIGHTS * formula(data, truth)).sum()
    assert never_rises(model.report.objective)
    assert not loss.positive or min(f.min() for f in model.factors) >= 0


@pytest.mark.parametrize(
    "loss",
    [*KINKED, losses.Huber(0.05), losses.KL(), losses.Beta(0.5), losses.Bernoulli()],
    ids=name,
)
def test_backends_agree(backend, loss):
    data = data_for(loss)[0]
    options = {"loss": loss, "entry_weights": WEIGHTS[0], "n_iter_max": 4}
    options["init"] = None, [f[:, :2] for f in FACTORS[1:]]
    expected, model = (aoadmm.factorize(x, 2, **options) for x in (data, backend(data)))
    np.testing.assert_allclose(to_numpy(model.to_tensor()), dense_of(expected), atol=1e-7)
    values = FORMULAS[loss](data, np.where(WEIGHTS[0] > 0, dense_of(model), 1))
    assert model.report.objective[-1] == pytest.approx((WEIGHTS[0] * values).sum())


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("size", "constraints"), [(5, None), (1000, "non_negative")])
def test_l1_recovers_a_tensor_under_gross_outliers(scale, size, constraints):
    rng = np.random.default_rng(1)
    clean = scale * build([rng.random((n, 4)) for n in (25, 24, 23)])
    outliers = (rng.random(clean.shape) < 0.1) * rng.random(clean.shape) * size * clean.max()
    model = aoadmm.factorize(
        clean + outliers, 4, loss="l1", constraints=constraints, random_state=0
    )
    assert error_of(model, clean) < 0.01


@pytest.mark.parametrize("loss", ["kl", "itakura_saito", "l1", losses.Alpha(2)], ids=str)
@pytest.mark.parametrize("scale", [1e-20, 1e-3, 1e20])
def test_losses_do_not_depend_on_units(loss, scale):
    options = {"loss": loss, "random_state": 0, "n_iter_max": 30}
    expected, model = (aoadmm.factorize((NOISY * s).astype("f"), 3, **options) for s in (1, scale))
    unit = scale ** {"itakura_saito": 0}.get(loss, 1)
    assert model.report.objective[-1] / unit == pytest.approx(expected.report.objective[-1], 3e-3)


@pytest.mark.parametrize("loss", ["kl", "l1", "huber", losses.Beta(0.5), losses.Alpha(2)], ids=str)
def test_zeros_and_empty_slices(loss):
    counts = RNG.poisson(3 * CLEAN)
    counts[2] = 0
    model = aoadmm.factorize(counts, 2, loss=loss, random_state=0, n_iter_max=50)
    assert np.abs(dense_of(model)[2]).max() < 1e-2 and model.report.errors[-1] < 1
    assert not aoadmm.factorize(counts * 0, 2, loss=loss, random_state=0).to_tensor().any()


def test_a_subclass_with_its_own_value_inherits_no_shortcut():
    class Tilted(losses.LeastSquares):
        def value(self, data, model):
            return (data - model) ** 4

    with pytest.raises(TypeError, match="Tilted must define"):
        aoadmm.factorize(NOISY, 2, loss=Tilted)


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (losses.Huber, 0),
        (losses.Beta, np.nan),
        (losses.Alpha, "1"),
        (losses.Bernoulli, "probit"),
        (losses.NegativeBinomial, -1),
    ],
)
def test_bad_parameters_are_refused(make, value):
    with pytest.raises(ValueError, match=repr(value)):
        make(value)


@pytest.mark.parametrize("loss", ["kl", "itakura_saito"])
def test_a_start_that_is_zero_where_the_data_is_not(loss):
    starts = FACTORS, [f * (f > 0.3) for f in FACTORS]
    assert (build(starts[1]) == 0).any()
    expected, model = (aoadmm.factorize(NOISY, 3, loss=loss, init=(None, s)) for s in starts)
    assert model.report.objective[-1] == pytest.approx(expected.report.objective[-1], rel=1e-3)


BUMPS = np.exp(-(((np.arange(24)[:, None] - [5, 12, 19]) / 4) ** 2)) + 0.01


@pytest.mark.parametrize("loss", [losses.KL(), losses.ItakuraSaito()], ids=name)
@pytest.mark.parametrize(
    ("constraint", "factor"),
    [
        (prox.Unimodal(), BUMPS),
        (prox.Monotone(), BUMPS.cumsum(0)),
        (prox.UnitNorm(), BUMPS),
        (prox.Cardinality(1, "rows"), np.tile(np.eye(3), (8, 1))),
        (prox.Orthonormal(), np.tile(np.eye(3), (8, 1))),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_divergence_under_a_shape_constraint_finds_the_planted_model(loss, constraint, factor):
    clean = 40 * build([factor, *FACTORS[1:]])
    data = clean * np.random.default_rng(0).gamma(20, 1 / 20, clean.shape)
    for seed in range(2):
        model = aoadmm.factorize(data, 3, loss=loss, constraints={0: constraint}, random_state=seed)
        assert model.report.objective[-1] < 1.05 * FORMULAS[loss](data, clean).sum()


def test_a_subclass_keeps_only_the_hints_that_still_hold():
    class Quartic(losses.LeastSquares):
        def value(self, data, model):
            return (model - data) ** 4

    class Shrunk(losses.LeastSquares):
        def prox(self, data, x, step):
            return data

    class Counts(losses.KL):
        pass

    quartic = Quartic()
    assert not (quartic.is_least_squares or quartic.majorises or quartic.allows_complex)
    assert quartic.curvature_bound is None and not Shrunk().is_least_squares
    assert Counts().divergence_order == 1


@pytest.mark.parametrize("loss", [losses.KL(), losses.Beta(1), losses.Alpha(0.5)], ids=repr)
def test_a_divergences_order_gives_its_cost_at_a_zero(loss):
    model = np.array([0.5, 3.0])
    np.testing.assert_allclose(loss.value(0 * model, model), model / loss.divergence_order)
