"""Whole fits to sparse tensors."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import aoadmm
from aoadmm import losses, prox
from aoadmm.backend.sparse_formats import Listing
from aoadmm.models.cp import multiplicative
from aoadmm.models.cp.seeding import seeded_factors
from aoadmm.solver.forms import choice
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.sparse import filled as sparse_filled
from aoadmm.tensors.sparse.layout import Sparse, non_zeros_of
from tests.problems import build, dense_of, error_of, never_rises
from tests.tuning import tune

RNG = np.random.default_rng(0)
SHAPE = 7, 11, 6
TRUTH = [RNG.random((n, 2)) ** 2 for n in SHAPE]
COUNTS = RNG.poisson(2 * build(TRUTH)).astype(float)
SEEN = RNG.random(SHAPE) < 0.6
START = None, [RNG.random((n, 2)) + 0.1 for n in SHAPE]


def listed(dense, where, backend=np.asarray):
    return Listing(np.nonzero(where), backend(dense[where]), dense.shape)


def assert_same(sparse, dense, ours=None, theirs=None, **options):
    options = {"init": START, "n_iter_max": 4, "tol": 0, **options}
    found = aoadmm.factorize(sparse, 2, **options, **ours or {})
    wanted = aoadmm.factorize(dense, 2, **options, **theirs or {})
    np.testing.assert_allclose(dense_of(found), dense_of(wanted), atol=1e-6)
    np.testing.assert_allclose(found.report.objective, wanted.report.objective, rtol=1e-6)
    np.testing.assert_allclose(found.report.errors, wanted.report.errors, rtol=1e-6)


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_every_backend_gives_the_dense_model(backend, loss):
    assert_same(listed(COUNTS, COUNTS > 0, backend), COUNTS, loss=loss, constraints="non_negative")


def assert_stationary(model, loss, upper=None):
    (a, b, c), slope = model.factors, loss.gradient(COUNTS, dense_of(model))
    moved = np.clip(a - np.einsum("ijk,jr,kr->ir", slope, b, c), 0, upper)
    np.testing.assert_allclose(moved, a, atol=5e-3)


CONSTRAINTS = [
    None,
    prox.L1(0.05),
    prox.Ridge(0.3),
    {0: prox.Simplex()},
    {1: [prox.Smooth(1.0), "non_negative"], 0: prox.L2Ball(), 2: prox.L2Ball()},
    {1: prox.Unimodal()},
    {2: prox.Fixed(1.0, columns=[0])},
]


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_constraints_give_the_dense_model(loss, constraints):
    options = {"loss": loss, "constraints": constraints}
    assert_same(sp.coo_array(COUNTS), COUNTS, **options)
    assert_same(listed(COUNTS, SEEN), COUNTS, {"unlisted": "missing"}, {"mask": SEEN}, **options)


@pytest.mark.parametrize("solver", [aoadmm.Solver(), aoadmm.Solver.paper()])
@pytest.mark.parametrize(
    "loss", ["l1", "huber", "itakura_saito", losses.Beta(1.5), losses.Alpha(2), "bernoulli"]
)
def test_every_loss_with_gaps_and_weights(loss, solver):
    data, weights = (COUNTS + 0.5) / (COUNTS.max() + 1), np.arange(1.0, 7)
    options = {"loss": loss, "entry_weights": weights, "solver": solver, "n_iter_max": 15}
    model = aoadmm.factorize(listed(data, SEEN), 2, unlisted="missing", init=START, **options)
    dense = aoadmm.factorize(data, 2, mask=SEEN, init=START, **options)
    value = (weights * model.loss.value(data, dense_of(model)))[SEEN].sum()
    assert model.report.objective[-1] == pytest.approx(value)
    assert value == pytest.approx(dense.report.objective[-1], rel=0.01)


@pytest.mark.parametrize("loss", ["least_squares", "kl", "huber"])
def test_bounds_on_the_curvature_where_row_grams_would_not_fit(monkeypatch, loss):
    monkeypatch.setattr(choice, "row_grams_pay", lambda *_: False)
    assert_same(listed(COUNTS, SEEN), COUNTS, {"unlisted": "missing"}, {"mask": SEEN}, loss=loss)


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_one_seed_gives_one_start(loss):
    assert_same(sp.coo_array(COUNTS), COUNTS, loss=loss, init="auto", random_state=3)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(sparse_filled, "SMALL", 0)
    monkeypatch.setattr(sparse_filled, "BLOCK_ENTRIES", 130)


def test_a_loss_that_visits_the_zeros_works_in_blocks(backend, small_blocks):
    assert_same(listed(COUNTS, COUNTS > 0, backend), COUNTS, loss="huber", n_iter_max=2)


HIDDEN = Listing(np.nonzero(~SEEN), np.zeros((~SEEN).sum()), SHAPE, fill=1)
WEIGHTS = np.linspace(0.5, 2, 11)[:, None]


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("loss", ["least_squares", "kl"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"mask": SEEN}, {"mask": SEEN}),
        ({"mask": sp.coo_array(SEEN)}, {"mask": SEEN}),
        ({"mask": HIDDEN, "entry_weights": WEIGHTS}, {"mask": SEEN, "entry_weights": WEIGHTS}),
        ({"entry_weights": sp.coo_array(SEEN * WEIGHTS)}, {"entry_weights": SEEN * WEIGHTS}),
        ({"entry_weights": np.where(SEEN, 2, np.nan), "mask": SEEN}, {"entry_weights": SEEN * 2}),
    ],
)
def test_masks_and_weights_cover_the_zeros_too(request, in_blocks, loss, ours, theirs):
    if in_blocks:
        request.getfixturevalue("small_blocks")
    assert_same(sp.coo_array(np.where(SEEN, COUNTS, np.inf)), COUNTS, ours, theirs, loss=loss)


def test_a_zero_outside_the_domain_is_found_in_blocks(small_blocks):
    wrong = np.argwhere(SEEN & (COUNTS == 0))
    message = rf"{len(wrong)} entries .* \({wrong[0][0]}, {wrong[0][1]}, {wrong[0][2]}\)"
    with pytest.raises(ValueError, match=message):
        aoadmm.factorize(sp.coo_array(COUNTS), 2, mask=SEEN, loss="itakura_saito")


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
@pytest.mark.parametrize(("dtype", "bound"), [("f4", 1e-4), ("f8", 1e-8)])
def test_the_error_of_an_exact_fit_is_reported_truly(loss, dtype, bound):
    rng = np.random.default_rng(0)
    dense = build([rng.random((n, 2)) * (rng.random((n, 2)) < 0.4) for n in (12, 14, 16)])
    dense = dense.astype(dtype)
    options = {"constraints": "non_negative", "random_state": 0, "tol": 0, "n_iter_max": 40}
    model = aoadmm.factorize(sp.coo_array(dense), 2, loss=loss, **options)
    assert model.factors[0].dtype == dtype
    assert model.report.errors[-1] == pytest.approx(
        error_of(model, dense), abs=2 * float(np.finfo(dtype).eps)
    )
    assert model.report.errors[-1] < bound


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_shape_beyond_64_bits_with_mostly_empty_rows(loss, dtype):
    """A 2⁵ block of ones and one of threes, among 10²⁰ entries."""
    rng, shape = np.random.default_rng(0), (10**4,) * 5
    rows = np.array([rng.choice(n, 4, replace=False) for n in shape])
    corners = np.indices((2,) * 5).reshape(5, -1)
    indices = tuple(np.take_along_axis(rows, np.hstack([corners, corners + 2]), axis=1))
    values = np.repeat([1, 3], 32).astype(dtype)
    tracemalloc.start()
    model = aoadmm.factorize(
        sp.coo_array((values, indices), shape=shape),
        2,
        loss=loss,
        constraints="non_negative",
        random_state=0,
        n_iter_max=12,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(model.predict(indices), values, rtol=1e-2)
    assert model.report.errors[-1] < 1e-2
    assert peak < 10**8


def test_a_user_with_no_rating_is_named():
    seen = SEEN.copy()
    seen[4] = False
    with pytest.warns(UserWarning, match="nothing is observed in slice 4 of mode 0"):
        model = aoadmm.factorize(listed(COUNTS, seen), 2, unlisted="missing", n_iter_max=3)
    assert np.isfinite(dense_of(model)).all()


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_a_tensor_of_zeros_gives_a_model_of_zeros(loss):
    model = aoadmm.factorize(sp.coo_array((4, 5, 3)), 2, loss=loss, random_state=0)
    np.testing.assert_allclose(dense_of(model), 0, atol=1e-12)


@pytest.fixture
def opening(monkeypatch):
    """Make small problems open with multiplicative updates, and count those."""
    calls, update = [], multiplicative.Multiplicative.update
    tune(monkeypatch, "OPENING_WORK", 1)
    tune(monkeypatch, "OPENING_DENSITY", 1.0)
    monkeypatch.setattr(
        multiplicative.Multiplicative, "update", lambda *a: calls.append(1) or update(*a)
    )
    return calls


def test_the_opening_is_the_same_on_every_backend(backend, opening):
    assert_same(listed(COUNTS, COUNTS > 0, backend), COUNTS, loss="kl")
    assert opening


@pytest.mark.parametrize("loss", [losses.KL(), losses.Alpha(0.5), losses.Alpha(2)])
@pytest.mark.parametrize("constraints", [None, prox.Box(0.0, 1.0)])
def test_the_opening_descends_and_newton_steps_finish(opening, loss, constraints):
    tensor, options = sp.coo_array(COUNTS), {"loss": loss, "constraints": constraints}
    early = aoadmm.factorize(tensor, 2, init=START, n_iter_max=6, **options)
    assert len(opening) == 18
    assert early.report.objective[-1] == pytest.approx(loss.value(COUNTS, dense_of(early)).sum())
    assert early.report.errors[-1] == pytest.approx(error_of(early, COUNTS))
    assert (np.diff(early.report.objective) < 0).all()
    model = aoadmm.factorize(tensor, 2, init=START, tol=1e-10, **options)
    assert model.report.converged
    assert never_rises(model.report.objective)
    assert_stationary(model, loss, 1 if constraints else None)


@pytest.mark.parametrize("loss", [losses.KL(), losses.Beta(1.5), losses.Beta(1.2)])
@pytest.mark.parametrize("rows_pay", [True, False])
def test_newton_steps_leave_a_model_of_zero(monkeypatch, loss, rows_pay):
    """At 0 the curvature is infinite, at the data's zeros and at its counts alike."""
    monkeypatch.setattr(choice, "row_grams_pay", lambda *_: rows_pay)
    start = [factor.copy() for factor in START[1]]
    start[0][:3] = start[1][5:8] = 0
    free, zeroed = (
        aoadmm.factorize(COUNTS, 2, loss=loss, init=init, n_iter_max=60).report.objective[-1]
        for init in (START, (None, start))
    )
    assert zeroed < 1.05 * free


@pytest.mark.parametrize("constraint", [prox.Simplex(), prox.L2Ball()])
def test_scaling_the_topics_of_rare_and_common_terms_costs_no_fit(constraint):
    """The other factor can take the scale, so the optimum is that of the free problem."""
    rng = np.random.default_rng(0)
    topics = rng.random((40, 2)) ** 3 * np.geomspace(1e-3, 30, 40)[:, None]
    counts = sp.coo_array(rng.poisson(build([rng.random((60, 2)) ** 2, topics])))
    free, scaled = (
        aoadmm.factorize(counts, 2, loss="kl", constraints=c, random_state=0, n_iter_max=100)
        for c in (None, {1: constraint})
    )
    np.testing.assert_allclose(
        constraint.prox(scaled.factors[1], 1.0), scaled.factors[1], atol=1e-12
    )
    assert scaled.report.objective[-1] < 1.005 * free.report.objective[-1]


def test_topics_are_the_same_on_every_backend(backend):
    options = {"loss": "kl", "constraints": {0: prox.Simplex(2.0, over="rows")}}
    assert_same(listed(COUNTS, COUNTS > 0, backend), COUNTS, n_iter_max=2, **options)


def test_zeros_in_a_start_are_not_locked_in(opening):
    start = [factor.copy() for factor in START[1]]
    start[0][:4, 0] = start[1][5:, 1] = 0
    model = aoadmm.factorize(sp.coo_array(COUNTS), 2, loss="kl", init=(None, start), tol=1e-10)
    assert opening
    assert_stationary(model, losses.KL())


def test_seeds_fall_in_different_blocks_whatever_the_layout():
    dense = build([np.kron(np.eye(4), np.ones((2, 1)))] * 3)
    tensor = Sparse.of(np.nonzero(dense), dense[dense > 0], dense.shape, zeros=True)
    factors, same = (
        seeded_factors(t, 4, np.random.default_rng(0)) for t in (tensor, Dense.of(dense))
    )
    np.testing.assert_allclose(factors, same)
    seeds = tuple(factor.argmax(0) for factor in factors)
    assert dense[seeds].all()
    assert len(set(seeds[0] // 2)) >= 3


def test_dense_data_that_is_mostly_zeros_is_listed(monkeypatch):
    monkeypatch.setattr("aoadmm.tensors.sparse.layout.kernels_for", lambda *_: True)
    dense = np.asfortranarray(COUNTS * (COUNTS > 1))
    np.testing.assert_array_equal(non_zeros_of(Dense.of(dense), 2).written_out(), dense)
    assert isinstance(non_zeros_of(Dense.of(dense + 1), 2), Dense)


def test_a_fit_holds_few_copies_of_tall_factors():
    rng, shape, rank = np.random.default_rng(0), (6000, 6000, 50), 20
    tensor = sp.coo_array((np.ones(3000), [rng.integers(n, size=3000) for n in shape]), shape=shape)
    options = {"constraints": "non_negative", "init": "random", "tol": 0, "random_state": 0}
    aoadmm.factorize(tensor, rank, n_iter_max=1, **options)  # imports
    tracemalloc.start()
    aoadmm.factorize(tensor, rank, n_iter_max=12, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 13 * 8 * rank * sum(shape)
