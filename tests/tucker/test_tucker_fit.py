import functools

import cvxpy as cp
import dask.array
import numpy as np
import pytest
import scipy.sparse
import tensorly.decomposition

import aoadmm
from aoadmm import Solver, Status, losses, prox
from aoadmm.backend.arrays import to_numpy
from aoadmm.models.tucker import forms
from tests.problems import never_rises
from tests.prox.cases import catalogue
from tests.tucker.planted import RANKS, SHAPE, build, distance, planted, seen

fit = functools.partial(aoadmm.factorize_tucker, random_state=0)
TENSOR, TRUTH = planted(noise=0.05)
COUNTS = np.random.default_rng(0).poisson(planted()[0] / 2).astype(float)
BALLS = dict.fromkeys(range(3), prox.L2Ball())

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*(can do nothing|is not unique|has collapsed|entries are negative)"
)


def assert_ordered(model, modes):
    core = to_numpy(model.core)
    for mode in modes:
        factor, rows = to_numpy(model.factors[mode]), np.moveaxis(core, mode, 0)
        assert factor.conj().T @ factor == pytest.approx(np.eye(len(rows)), abs=1e-10)
        rows = rows.reshape(len(rows), -1)
        sizes = np.linalg.svd(rows, compute_uv=False) ** 2
        expected = np.diag(np.pad(sizes, (0, len(rows) - len(sizes))))
        assert rows @ rows.conj().T == pytest.approx(expected, abs=1e-10 * sizes[0])


def test_a_plain_fit_is_ordered_and_as_good_as_orthogonal_iteration(backend):
    model = fit(tensor := backend(TENSOR), RANKS, tol=1e-10)
    assert type(model.core) is type(model.factors[0]) is type(tensor)
    assert_ordered(model, range(3))
    theirs = tensorly.decomposition.tucker(TENSOR, RANKS, tol=1e-14)
    assert build(*model) == pytest.approx(build(*theirs), abs=1e-5)
    assert model.report.errors[-1] == pytest.approx(distance(build(*model), TENSOR))
    assert model.report.status is Status.CONVERGED
    assert never_rises(model.report.objective)
    assert to_numpy(model.predict(([0, -1], 2, [3, 0]))) == pytest.approx(
        build(*model)[[0, -1], 2, [3, 0]]
    )


@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_complex_matrix_gets_its_singular_values(init):
    rng = np.random.default_rng(0)
    matrix = (rng.standard_normal((40, 30)) + 1j * rng.random((40, 30))) * 0.7 ** np.arange(30)
    model = fit(matrix, 3, init=init, tol=1e-12)
    assert abs(model.core) == pytest.approx(np.diag(np.linalg.svd(matrix)[1][:3]), abs=1e-5)
    assert_ordered(model, range(2))


@pytest.mark.parametrize(
    ("tensor", "ranks"),
    [
        (planted()[0], (5, 5, 5)),
        (planted(ranks=(2, 1, 2))[0], (7, 1, 2)),
        (planted((30, 25, 20))[0].astype("float32"), (6, 6, 6)),
        (planted((4, 1, 5, 3, 2), (2, 1, 2, 2, 1))[0], (2, 1, 2, 2, 1)),
        (TENSOR, SHAPE),
        (np.ones(SHAPE), RANKS),
        (np.zeros(SHAPE), RANKS),
    ],
)
def test_exact_and_degenerate_data_is_fitted_exactly(tensor, ranks):
    model = fit(tensor, ranks)
    assert (model.rank, model.core.dtype) == (ranks, tensor.dtype)
    assert abs(build(*model) - tensor).max() <= 200 * np.finfo(tensor.dtype).eps * tensor.max()
    assert model.report.converged
    other = fit(
        tensor, ranks, constraints="non_negative", mask=seen(tensor.shape, 0.98), n_iter_max=20
    )
    assert other.report.errors[-1] < 0.05


@pytest.mark.parametrize(
    ("dtype", "scale"), [("float32", 1e-20), ("float32", 1e12), (float, 1e140)]
)
@pytest.mark.parametrize("constraints", [None, {"core": "simplex", 0: "non_negative"}])
def test_units_change_nothing(dtype, scale, constraints):
    usual = fit(TENSOR, RANKS, constraints=constraints, n_iter_max=30).report.errors[-1]
    model = fit((TENSOR * scale).astype(dtype), RANKS, constraints=constraints, n_iter_max=30)
    assert model.report.errors[-1] == pytest.approx(distance(build(*model) / scale, TENSOR), 1e-4)
    assert model.report.errors[-1] == pytest.approx(usual, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_planted_hidden_entries_are_recovered(seed):
    tensor, mask = planted((30, 25, 20), seed=seed)[0], seen((30, 25, 20), 0.4, seed + 9)
    model = fit(np.where(mask, tensor, np.nan), RANKS, constraints="non_negative", n_iter_max=60)
    assert distance(build(*model)[~mask], tensor[~mask]) < 0.005
    assert min(array.min() for array in (model.core, *model.factors)) >= 0


@pytest.mark.parametrize("term", catalogue(SHAPE[1], RANKS[1]), ids=lambda t: type(t).__name__)
def test_any_constraint_holds_on_a_factor(term):
    model = fit(TENSOR, RANKS, constraints={1: term}, n_iter_max=4)
    factor = model.factors[1]
    assert term.prox(factor, np.array(1e-14)) == pytest.approx(factor, abs=1e-8)
    expected = ((build(*model) - TENSOR) ** 2).sum() / 2 + term.value(factor)
    assert model.report.objective[-1] == pytest.approx(expected)
    assert_ordered(model, (0, 2))


@pytest.mark.parametrize(
    "term",
    [t for t in catalogue(24, 1) if not isinstance(t, prox.MinVolume)],
    ids=lambda t: type(t).__name__,
)
def test_any_constraint_holds_on_the_core(term):
    model = fit(TENSOR, RANKS, constraints={"core": term}, n_iter_max=4, n_init=2)
    column = model.core.reshape(-1, 1)
    assert term.prox(column, np.array(1e-14)) == pytest.approx(column, abs=1e-8)
    expected = ((build(*model) - TENSOR) ** 2).sum() / 2 + term.value(column)
    assert model.report.objective[-1] == pytest.approx(expected)


UPPER = np.linspace(0.1, 0.8, 8).reshape(4, 2)
CONVEX = {
    "sparse": ([prox.L1(0.5), "non_negative"], lambda g: (0.5 * cp.sum(g), [g >= 0])),
    "ball": (
        [prox.L2Ball(2), prox.Ridge(3)],
        lambda g: (1.5 * cp.sum_squares(g), [cp.norm(g) <= 2]),
    ),
    "box": (prox.Box(0, UPPER), lambda g: (0, [g >= 0, g <= np.tile(UPPER.ravel(), 3)])),
}


@pytest.mark.parametrize("gram", ["complete", "full", "marginal"])
@pytest.mark.parametrize("name", CONVEX)
def test_the_core_of_fixed_factors_is_cvxpys(name, gram, monkeypatch):
    monkeypatch.setattr(forms, "_full_gram_pays", lambda model: gram == "full")
    (terms, stated), mask = CONVEX[name], seen(share=1 if gram == "complete" else 0.7)
    design, core = functools.reduce(np.kron, TRUTH[1])[mask.ravel()], cp.Variable(24)
    penalty, limits = stated(core)
    goal = cp.Minimize(cp.sum_squares(design @ core - TENSOR[mask]) / 2 + penalty)
    given = {"init": (None, TRUTH[1]), "fixed_modes": range(3), "constraints": {"core": terms}}
    model = fit(TENSOR, RANKS, mask=mask, tol=1e-9, **given)
    assert model.report.objective[-1] == pytest.approx(cp.Problem(goal, limits).solve(), rel=1e-5)
    assert all((a == b).all() for a, b in zip(model.factors, TRUTH[1], strict=True))


def test_a_sparse_core_is_found_behind_a_rotation():
    rng, core = np.random.default_rng(0), np.zeros((3, 3, 3))
    core[[0, 1, 2, 0, 1], [0, 1, 2, 1, 2], [0, 1, 2, 2, 0]] = 3, 2.9, 2.8, 1, -1
    tensor = build(core, [np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in SHAPE])
    terms = dict.fromkeys(range(3), "orthonormal") | {"core": prox.Cardinality(5)}
    found = fit(tensor, 3, constraints=terms).core
    assert np.sort(abs(found[found != 0])) == pytest.approx([1, 1, 2.8, 2.9, 3], abs=1e-5)


def test_scale_goes_where_its_penalties_are_least():
    model = fit(TENSOR, RANKS, constraints=prox.Ridge(0.1), tol=1e-8)
    sizes = [(array**2).sum() for array in (model.core, *model.factors)]
    assert sizes == pytest.approx([sizes[0]] * 4, rel=1e-2)
    model = fit(TENSOR, RANKS, constraints=BALLS | {"core": prox.L1(0.01)}, n_iter_max=20)
    assert np.linalg.norm(model.factors[0], axis=0) == pytest.approx(1)


def test_only_entry_wise_constraints_reach_the_core_unasked():
    model = fit(TENSOR, RANKS, constraints=["non_negative", prox.L2Ball()], n_iter_max=1)
    assert model.core_constraints == (prox.NonNegative(),)
    assert model.constraints == ((prox.NonNegative(), prox.L2Ball()),) * 3


def test_a_users_prox_on_the_core_and_a_penalty_that_does_nothing():
    def centred(column, step):
        return column - column.mean()

    assert fit(TENSOR, RANKS, constraints={"core": centred}, n_iter_max=3).core.sum() == (
        pytest.approx(0, abs=1e-9)
    )
    with pytest.warns(UserWarning, match="L1 on the core can do nothing.*mode 1, mode 2"):
        fit(TENSOR, RANKS, constraints={"core": prox.L1(1), 0: prox.L2Ball()}, n_iter_max=1)


class OnlyProx(losses.Loss):
    def value(self, data, model):
        return abs(data - model)

    def prox(self, data, point, step):
        return losses.L1().prox(data, point, step)


CLEAN = planted()[0]
DRAWS = np.random.default_rng(3)
NOISY = CLEAN * DRAWS.gamma(20, 1 / 20, SHAPE)
SPIKED = TENSOR + 30 * ~seen(share=0.97)
LOSSES = [
    (losses.KL(), COUNTS, CLEAN / 2),
    (losses.NegativeBinomial(), COUNTS, CLEAN / 2),
    (losses.PoissonLog(), DRAWS.poisson(np.exp(CLEAN / 2)), CLEAN / 2),
    (losses.Bernoulli(), DRAWS.random(SHAPE) < 1 / (1 + np.exp(-CLEAN / 4)), CLEAN / 4),
    (losses.BernoulliOdds(), DRAWS.random(SHAPE) < CLEAN / (1 + CLEAN), CLEAN),
    *(
        (loss, NOISY, CLEAN)
        for loss in (losses.ItakuraSaito(), losses.Beta(1.5), losses.Alpha(0.5))
    ),
    (losses.Rayleigh(), DRAWS.rayleigh(CLEAN * (2 / np.pi) ** 0.5), CLEAN),
    *((loss, SPIKED, CLEAN) for loss in (losses.Huber(0.1), losses.L1(), OnlyProx())),
]


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize(("loss", "data", "truth"), LOSSES, ids=lambda x: type(x).__name__)
def test_every_loss_gets_below_the_truth(loss, data, truth, full, monkeypatch):
    monkeypatch.setattr(forms, "_full_gram_pays", lambda model: full)
    data, mask = data.astype(float), seen(share=0.9, seed=5)
    model = fit(data, RANKS, loss=loss, mask=mask, n_iter_max=25)
    reached = loss.value(data, build(*model))[mask].sum()
    assert model.report.objective[-1] == pytest.approx(reached)
    assert reached < loss.value(data, truth)[mask].sum()


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"loss": "huber"}, {"mask": COUNTS > 0}])
@pytest.mark.parametrize("layout", ["sparse", "chunked"])
def test_layouts_take_the_dense_steps(layout, options):
    settings = {"init": TRUTH, "n_iter_max": 4, "constraints": {0: "non_negative"}}
    expected = fit(COUNTS, RANKS, **settings, **options)
    data = dask.array.from_array(COUNTS, (5, 8, 4))
    if layout == "sparse":
        data = scipy.sparse.coo_array(COUNTS)
        options = {"unlisted": "missing"} if "mask" in options else options
    model = fit(data, RANKS, **settings, **options)
    assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-4)
    assert model.report.errors[-1] == pytest.approx(expected.report.errors[-1], rel=1e-3)
    assert (
        fit(data, RANKS, n_iter_max=8, **options).report.objective[-1]
        < expected.report.objective[0]
    )


def test_a_huge_sparse_tensor_is_never_written_out():
    small = planted((4, 4, 4), (2, 2, 2))[0]
    places = tuple(5000 * index.ravel() for index in np.indices(small.shape))
    model = fit(scipy.sparse.coo_array((small.ravel(), places), shape=(20_000,) * 3), 2)
    assert model.report.errors[-1] < 1e-12
    assert model.predict(places) == pytest.approx(small.ravel())


def test_a_large_core_has_no_matrix_of_its_square():
    tensor = np.random.default_rng(0).random((52, 52, 52))
    start = tensor * 2, [np.eye(52)] * 3
    model = fit(tensor, 52, constraints="non_negative", init=start, n_iter_max=2)
    assert model.report.errors[-1] < 1e-3


def test_gaps_and_a_divergence_agree_between_backends(backend):
    settings = {"loss": "kl", "mask": seen(), "init": TRUTH, "n_iter_max": 3}
    settings["constraints"] = {"core": prox.L2Ball(2)}
    model, expected = fit(backend(COUNTS), RANKS, **settings), fit(COUNTS, RANKS, **settings)
    assert build(*model) == pytest.approx(build(*expected), rel=1e-5)


@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_the_papers_solver_fits_too(constraints):
    model = fit(TENSOR, RANKS, constraints=constraints, solver=Solver.paper(), n_iter_max=30)
    assert model.report.errors[-1] == pytest.approx(distance(build(*model), TENSOR))
    assert model.report.errors[-1] < 1.5 * distance(CLEAN, TENSOR)


def test_a_fixed_core_stays():
    start = TRUTH[0], [None] * 3
    model = fit(TENSOR, RANKS, init=start, fixed_modes="core", n_iter_max=60)
    assert (model.core == TRUTH[0]).all()
    assert model.report.errors[-1] < 2 * distance(CLEAN, TENSOR)


@pytest.mark.parametrize(
    ("options", "error"),
    [({}, 1e-10), ({"mask": seen((20, 18, 16))}, 1e-4), ({"constraints": "non_negative"}, 1e-2)],
)
def test_ranks_are_chosen_for_an_error(options, error):
    rng, shape, ranks = np.random.default_rng(0), (20, 18, 16), (3, 5, 2)
    tensor = build(
        rng.random(ranks) ** 4, [rng.random(s) ** 4 for s in zip(shape, ranks, strict=True)]
    )
    model = fit(tensor, relative_error=error, n_iter_max=60, **options)
    assert model.rank == ranks or (error > 1e-3 and np.less_equal(model.rank, ranks).all())
    assert distance(build(*model), tensor) <= 2 * model.report.errors[-1] + 1e-14 <= 2 * error


@pytest.mark.parametrize("error", [0.1, 0.3, 0.45, 0.9])
def test_no_chosen_rank_can_be_lowered(error):
    tensor = np.random.default_rng(0).random(SHAPE)
    model = fit(tensor, relative_error=error)
    assert distance(build(*model), tensor) <= error
    for mode in np.flatnonzero(np.array(model.rank) > 1):
        lower = np.subtract(model.rank, np.arange(3) == mode)
        assert fit(tensor, lower).report.errors[-1] > 0.93 * error


def test_an_error_that_cannot_be_met_is_said():
    with pytest.warns(UserWarning, match="relative_error=0.01 was not met"):
        fit(TENSOR[:4, :4, :4] - 2, relative_error=0.01, constraints="non_negative", n_iter_max=5)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        ((3, 4), {}, r"ranks lists 2 but the tensor, of shape \(9, 8, 7\), has 3 modes"),
        ((3, 4, 2, 1), {}, "ranks lists 4"),
        ((3, 9, 2), {}, "the rank of mode 1 is 9, above its length; it can be at most 8"),
        (8, {}, "the rank of mode 2 is 8"),
        ((3, 0, 2), {}, "the rank of mode 1 must be 1 or more"),
        ((3, 2.5, 2), {}, "the rank of mode 1 must be an integer"),
        ({0: 2, 2: 2}, {}, "ranks has none for mode 1"),
        (0.1, {}, "pass relative_error="),
        (None, {}, "give either ranks, or a relative_error"),
        (RANKS, {"relative_error": 0.1}, "give either ranks"),
        (None, {"relative_error": 5}, "between 0 and 1"),
        (None, {"relative_error": 0.1, "init": TRUTH}, "a start has ranks"),
        (2, {"init": (None, TRUTH[1])}, r"init's factor 0 has shape \(9, 3\)"),
        (RANKS, {"init": (np.ones(3), TRUTH[1])}, "init's core has shape"),
        (RANKS, {"init": TRUTH[1]}, r"a TuckerTensor or \(core, factors\)"),
        (RANKS, {"fixed_modes": "core"}, "fixed_modes has the core, so init must give"),
        (RANKS, {"constraints": {0: prox.Box(np.zeros(RANKS), 1)}}, "but the factor has shape"),
        (RANKS, {"constraints": {0: prox.Fixed(0, where=np.ones(RANKS))}}, "the factor has shape"),
        (RANKS, {"constraints": {3: "non_negative"}}, "mode 3, out of range"),
        (RANKS, {"constraints": {"core": prox.Box(0, np.ones(5))}}, "on the core, whose entries"),
    ],
)
def test_refusals(ranks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(TENSOR, ranks, **options)
