import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import scipy.special
import xarray as xr

import aoadmm
from aoadmm import losses, prox
from aoadmm.analysis.selection.holdout import hold_out
from aoadmm.inputs.data import read_data
from aoadmm.inputs.labels import Labelled
from aoadmm.models.cp.consistency import core_consistency
from aoadmm.results.matching import agreement
from tests.problems import build, planted
from tests.results.test_model import model_of


def select(tensor, ranks, **options):
    return aoadmm.select_rank(tensor, ranks, **{"n_init": 2, "random_state": 0} | options)


def layout(array, unlisted="zero"):
    return read_data(Labelled(array), None, None, unlisted).tensor


def blocks(rank, length, width, seed=0):
    """Return factors whose columns have few non-zeros, and the coordinates that they reach."""
    rng = np.random.default_rng(seed)
    factors, coords = np.zeros((3, length, rank)), []
    for column in range(rank):
        rows = [rng.choice(length, width, replace=False) for _ in factors]
        for factor, chosen in zip(factors, rows, strict=True):
            factor[chosen, column] = 0.5 + rng.random(width)
        coords.append(np.reshape(np.meshgrid(*rows), (3, -1)))
    coords = np.unique(np.hstack(coords), axis=1)
    return list(factors), tuple(coords), np.prod(factors[np.arange(3)[:, None], coords], 0).sum(1)


@pytest.mark.parametrize("rank", [2, 4, 6])
@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_it_finds_a_planted_rank_under_noise(rank, constraints):
    tensor = planted((20, 18, 16), rank, noise=0.1, seed=rank)[0]
    found = select(tensor, range(1, rank + 3), constraints=constraints, n_init=3)
    assert found.best == rank and "no higher one predicts" in found.best.reason
    assert found.table["held_out_error"][rank - 1] == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("shape", [(40, 30), (8, 7, 6, 5)])
def test_it_finds_the_rank_at_other_orders_and_with_gaps(shape):
    tensor = planted(shape, 3, noise=0.05)[0]
    tensor[np.random.default_rng(0).random(shape) < 0.3] = np.nan
    assert select(tensor, range(1, 6), constraints="non_negative").best == 3


def test_exact_data_gets_the_lowest_exact_rank_and_noise_the_lowest_rank():
    assert select(planted(rank=2)[0], range(1, 5)).best == 2
    assert select(np.random.default_rng(0).normal(size=(12, 11, 10)), range(1, 4)).best == 1


@pytest.mark.parametrize("constraints", [None, "non_negative"])
def test_the_amino_acids_have_three_components_and_perhaps_scatter(shared_data, constraints):
    tensor = scipy.io.loadmat(shared_data / "amino.mat")["X"]
    for seed in range(4):
        found = select(tensor, range(1, 7), constraints=constraints, n_init=5, random_state=seed)
        assert (found.best, found.alternative) == (3, 4) and "4 is defensible too" in found.reason
    assert pickle.loads(pickle.dumps(found)).alternative == 4


@pytest.mark.parametrize("seed", range(3))
def test_low_counts_show_their_rank(seed):
    rng = np.random.default_rng(seed)
    means = build([rng.dirichlet([0.6] * n, 3).T for n in (20, 18, 16)])
    counts = rng.poisson(0.3 * means / means.mean())
    assert select(counts, range(1, 6), loss="kl", random_state=seed).best == 3


@pytest.mark.parametrize("seed", range(3))
def test_outliers_and_uneven_noise_are_not_components(seed):
    rng, tensor = np.random.default_rng(seed), planted((20, 18, 16), 2, seed=seed)[0]
    tensor *= 1 + 0.1 * rng.standard_t(3, tensor.shape)
    assert select(tensor, range(1, 5), constraints="non_negative").best == 2


def test_a_tensor_with_no_best_model_of_rank_2_is_not_given_one():
    """It has rank 3 and is a limit of tensors of rank 2 (de Silva and Lim, 2008)."""
    rng = np.random.default_rng(0)
    pairs = [np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in (12, 11, 10)]
    tensor = build([pair[:, row] for pair, row in zip(pairs, np.eye(3, dtype=int), strict=True)])
    found = select(tensor, [1, 2])
    assert found.table["held_out_error"][1] < found.table["held_out_error"][0] / 2
    assert found.table["degenerate"][1] and (found.best, found.alternative) == (1, None)
    assert "No model tried can be recommended" in select(tensor, [2]).reason


@pytest.mark.parametrize("ranks", [range(1, 5), [2, 4]])
def test_components_of_very_unequal_size_are_all_fitted(ranks):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 4)) for n in (14, 13, 12)]
    factors[0] *= np.geomspace(1000, 1, 4)
    tensor = build(factors) + (noise := 0.1 * rng.normal(size=(14, 13, 12)))
    found = select(tensor, ranks)
    assert found.best == 4
    assert np.linalg.norm(tensor - build(found.model.factors)) < np.linalg.norm(noise)


@pytest.mark.parametrize(
    ("term", "holds"),
    [
        (prox.NonNegative(), lambda h: h.min() >= 0),
        (prox.Simplex(), lambda h: h.min() >= 0 and np.allclose(h.sum(0), 1)),
    ],
)
def test_each_model_has_its_own_rank_and_is_what_the_table_describes(term, holds):
    tensor = planted(rank=3, noise=0.05)[0]
    found = select(tensor, range(1, 5), constraints={0: term})
    for (rank, model), error in zip(found.models.items(), found.table["error"], strict=True):
        assert model.rank == rank and holds(model.factors[0]) and model.factors[0].any(0).all()
        misfit = np.linalg.norm(tensor - build(model.factors))
        assert error == pytest.approx(misfit / np.linalg.norm(tensor))


def test_a_callback_sees_each_rank_and_stops_its_fit():
    ranks = set()
    found = select(planted(noise=0.1)[0], [1, 2], callback=lambda m: ranks.add(m.rank) or True)
    assert ranks == {1, 2} and found.models[2].report.status is aoadmm.Status.STOPPED


@pytest.mark.parametrize(
    ("options", "status"),
    [({"n_iter_max": 0}, aoadmm.Status.MAX_ITER), ({"max_time": 0}, aoadmm.Status.MAX_TIME)],
)
def test_limits_reach_every_rank(options, status):
    found = select(planted(noise=0.1)[0], [1, 2, 3], **options)
    assert [model.report.status for model in found.models.values()] == [status] * 3


@pytest.mark.filterwarnings("ignore:nothing is observed")
@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_a_huge_sparse_tensor_is_never_made_dense(loss):
    _, coords, means = blocks(3, 2000, 9)
    counts = np.random.default_rng(0).poisson(5 * means)
    tensor = scipy.sparse.coo_array((counts, coords), shape=(2000,) * 3)
    options = {"loss": loss, "constraints": "non_negative", "n_init": 3}
    select(tensor, [1], n_iter_max=1, **options)  # so that no import counts below
    tracemalloc.start()
    select(tensor, [2], n_iter_max=1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and select(tensor, range(2, 5), **options).best == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "scale"), [(float, 1e120), (float, 1e-120), (np.float32, 1e25)])
def test_the_units_of_the_data_do_not_matter(dtype, scale):
    tensor = planted(rank=2, noise=0.05)[0]
    found, expected = select((tensor * scale).astype(dtype), [1, 2, 3]), select(tensor, [1, 2, 3])
    assert found.best == 2
    np.testing.assert_allclose(
        found.table["held_out_error"][:2], expected.table["held_out_error"][:2], 1e-2
    )


def test_other_losses_are_judged_by_their_own_held_out_loss():
    rng = np.random.default_rng(0)
    odds = np.exp(build([1.3 * rng.normal(size=(n, 2)) for n in (30, 25, 20)]))
    found = select(rng.random(odds.shape) < odds / (1 + odds), [1, 2, 3], loss="bernoulli")
    assert found.best == 2 and np.isnan(found.table["core_consistency"]).all()
    tensor = planted((14, 12, 10), 2, noise=0.05)[0] + 5 * (rng.random((14, 12, 10)) < 0.03)
    assert select(tensor, [1, 2, 3], loss=losses.Huber(0.03), constraints="non_negative").best == 2


def test_ratings_hold_out_listed_entries():
    tensor = planted((60, 50), 2, noise=0.05)[0]
    listed = scipy.sparse.coo_array(tensor * (np.random.default_rng(0).random(tensor.shape) < 0.4))
    weights = 1 + np.arange(50) % 2
    found = select(listed, [1, 2, 3], unlisted="missing", entry_weights=weights)
    assert found.best == 2 and found.table["held_out_error"][1] < 0.08


def test_chunked_data_is_measured_as_dense_data_is():
    array = pytest.importorskip("dask.array")
    tensor = planted((16, 14, 12), 2, noise=0.1)[0]
    tensor[0, :3] = np.nan
    options = {"init": "random", "n_init": 1, "n_iter_max": 25, "constraints": "non_negative"}
    found = select(array.from_array(tensor, chunks=(8, 14, 12)), [1, 2], **options)
    expected = select(tensor, [1, 2], **options).table
    assert found.best == 2
    np.testing.assert_allclose(found.table["core_consistency"], expected["core_consistency"], 1e-2)
    assert found.table["held_out_error"][1] == pytest.approx(0.1, rel=0.3)


def test_every_backend_gives_the_same_table(backend):
    tensor, options = planted(rank=2, noise=0.1)[0], {"n_iter_max": 10, "tol": 0}
    found, expected = select(backend(tensor), [2], **options), select(tensor, [2], **options)
    assert type(found.model.factors[0]) is type(backend(tensor))
    np.testing.assert_allclose(found.table.tolist(), expected.table.tolist(), rtol=1e-5)


def test_held_out_entries_never_reach_the_fit_and_no_slice_is_emptied():
    tensor = planted((30, 20), 2)[0]
    tensor[:20, 1:] = np.nan
    holdout = hold_out(layout(tensor), {}, losses.LeastSquares(), 0.5, 0)
    weights = holdout.training["entry_weights"]
    assert not weights[holdout.indices].any() and weights.any(1).all() and weights.any(0).all()
    assert (weights > 0).sum() + len(holdout.values) == np.isfinite(tensor).sum()
    np.testing.assert_array_equal(holdout.values, tensor[holdout.indices])


@pytest.mark.parametrize("loss", [losses.LeastSquares(), losses.KL()])
def test_a_sparse_score_estimates_the_mean_over_every_entry(loss):
    factors, coords, means = blocks(2, 50, 12)
    tensor = scipy.sparse.coo_array((means, coords), shape=(50,) * 3)
    wrong = [factor + 0.05 for factor in factors]
    holdout = hold_out(layout(tensor), {}, loss, 0.5, 0)
    score, dense = holdout.score(model_of(wrong, tensor=tensor, loss=loss)), tensor.toarray()
    misfit = dense - build(wrong)
    each = scipy.special.kl_div(dense, build(wrong)) if loss.positive else misfit**2 / 2
    assert score.loss == pytest.approx(each.mean(), rel=0.02)
    assert score.error == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(dense), rel=0.02)
    assert holdout.training["tensor"].values.sum() == pytest.approx(means.sum(), rel=0.03)


@pytest.mark.parametrize("shape", [(6, 5, 4), (5, 4, 3, 4)])
def test_core_consistency_and_agreement_are_tlvizs(shape):
    tlviz = pytest.importorskip("tlviz")
    tensor, factors = planted(shape, 3, noise=0.2)
    model, even = model_of(factors), tlviz.factor_tools.distribute_weights_evenly((None, factors))
    gaps = np.random.default_rng(0).random(shape) < 0.3
    for array, filled in (
        (tensor, tensor),
        (scipy.sparse.coo_array(tensor * gaps), tensor * gaps),
        (np.where(gaps, np.nan, tensor), np.where(gaps, build(factors), tensor)),
    ):
        expected = tlviz.model_evaluation.core_consistency(even, filled)
        assert core_consistency(layout(array), model) == pytest.approx(expected)
    other = model_of(planted(shape, 3, seed=1)[1])
    expected = tlviz.factor_tools.factor_match_score(model, other, consider_weights=False)
    assert agreement(model.factors, other.factors) == pytest.approx(expected)


def test_the_result_is_labelled_repeatable_and_shows_its_progress(capsys):
    data = xr.DataArray(planted(rank=2, noise=0.1)[0], dims=("a", "b", "c"))
    found = select(data, [2, 1], constraints={"b": "non_negative"})
    assert "6/6" in capsys.readouterr().err
    again = select(data, [1, 2], constraints={"b": "non_negative"}, verbose=False)
    assert not capsys.readouterr().err and again.table.tolist() == found.table.tolist()
    assert found.model.mode_names == data.dims and found.model.report.n_best == 2
    assert pd.DataFrame(found.table)["rank"].tolist() == [1, 2] and "highest tried" in found.reason
    assert "held_out_error" in str(found) and str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        (4, {}, "ranks must list"),
        ([], {}, "ranks is empty"),
        ([0, 1], {}, "each of ranks must be 1 or more"),
        ([1], {"held_out": 0.9}, "held_out must be a share"),
        ([1], {"init": (None, [])}, "given factors have one rank"),
        ([1], {"checkpoint": "fit.npz"}, "a checkpoint holds one fit"),
        ([1], {"tolerance": 1}, "unexpected keyword argument 'tolerance'"),
        ([1], {"mask": np.eye(3)}, "too few entries"),
    ],
)
def test_wrong_arguments_are_named(ranks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select(np.ones((3, 3)), ranks, **options)


@pytest.mark.parametrize("seed", range(2))
def test_one_huge_sample_does_not_decide_the_rank_of_counts(seed):
    rng = np.random.default_rng(seed)
    signatures, exposures = rng.dirichlet([0.3] * 60, 4), rng.lognormal(6, 1, (18, 4))
    exposures[5, :2] = 50_000, 20_000
    assert select(rng.poisson(exposures @ signatures) * 1.0, range(2, 7), loss="kl").best == 4


# A large one takes a true component's place, so that rank 2 would not hold both.
@pytest.mark.parametrize(("size", "best"), [(0.2, 2), (1.0, 3)])
def test_a_component_that_is_one_line_of_one_sample_is_named_as_an_outlier(size, best):
    rng = np.random.default_rng(0)
    tensor = build([rng.random((n, 2)) for n in (12, 20, 15)]) + 0.005 * rng.normal(
        size=(12, 20, 15)
    )
    tensor[7, 4] += size * (1 + rng.random(15))
    found = select(tensor, range(1, 5), constraints="non_negative")
    assert found.best == best and "only index 7 of mode 0 at index 4 of mode 1" in found.reason


def test_a_limit_on_time_also_limits_the_number_of_starts():
    tensor = np.random.default_rng(0).random((5, 6, 7))
    found = aoadmm.select_rank(tensor, [1], n_init=10**12, max_time=1e-3, verbose=False)
    assert found.model.report.n_starts == 64
