"""Starts that run together end where they would alone, under every form and layout."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import Solver, Status, prox
from aoadmm.fitting import runner
from aoadmm.solver import driver
from aoadmm.tensors.chunked import sources
from tests.problems import dense_of, error_of, planted
from tests.tuning import tune

TENSOR = np.abs(planted(noise=0.1)[0]) * 10
SEEN = np.random.default_rng(0).random(TENSOR.shape) < 0.7


def one_factor_only(x, step):
    assert x.shape == (TENSOR.shape[0], 3) and np.ndim(step) == 0
    return np.clip(x, 0, 2)


def by_mode(term):
    return {"constraints": {0: term, 1: prox.L2Ball(), 2: prox.Ridge(0.01)}}


CASES = {
    "plain": {},
    "entries": {"constraints": [prox.NonNegative(), prox.L1(0.01)]},
    "columns": by_mode(prox.Simplex()),
    "rows": by_mode(prox.GroupLasso(0.05)),
    "whole": by_mode(prox.Orthonormal()),
    "non-convex": by_mode(prox.Cardinality(6)),
    "array bounds": by_mode(prox.Box(0, np.array([1.0, 2.0, 3.0]))),
    "intersection": by_mode([prox.Smooth(0.1), prox.Simplex(), prox.Unimodal()]),
    "function": {"constraints": {0: one_factor_only}},
    "gaps": {"mask": SEEN, "constraints": "non_negative"},
    "weights": {"entry_weights": 1 + TENSOR},
    "kl": {"loss": "kl", "mask": SEEN},
    "huber": {"loss": "huber"},
    "paper": {"loss": "l1", "mask": SEEN, "solver": Solver.paper()},
    "sparse": {"tensor": scipy.sparse.coo_array(TENSOR * SEEN), "loss": "kl"},
    "sparse gaps": {"tensor": scipy.sparse.coo_array(TENSOR * SEEN), "unlisted": "missing"},
    "chunked": {"tensor": da.from_array(TENSOR, 6), "constraints": "non_negative"},
    "chunked gaps": {"tensor": da.from_array(np.where(SEEN, TENSOR, np.nan), 6), "loss": "kl"},
}


def finished_runs(monkeypatch, size, tensor=TENSOR, **options):
    """Return every start's run, and the sizes of the batches that were swept."""
    runs, sizes, advance, standing = {}, set(), driver.advance, runner.standing
    with monkeypatch.context() as patch:
        patch.setattr(runner, "batch_size", lambda *_: size)
        patch.setattr(runner, "standing", lambda r: runs.update({r.number: r}) or standing(r))
        patch.setattr(driver, "advance", lambda lp, s: sizes.add(len(s.end)) or advance(lp, s))
        aoadmm.factorize(tensor, 3, **{"init": "random", "n_init": 3, "random_state": 0} | options)
    return [runs[number] for number in sorted(runs)], sizes


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_start_does_not_depend_on_its_neighbours(case, monkeypatch):
    tune(monkeypatch, "WARM_SWEEPS", 4)
    options = CASES[case] | {"n_iter_max": 10}
    together, sizes = finished_runs(monkeypatch, 3, **options)
    alone, one = finished_runs(monkeypatch, 1, **options)
    assert max(sizes) == 3 and one == {1}
    assert len({run.objective[0] for run in together}) == 3
    for found, expected in zip(together, alone, strict=True):
        assert found.objective == pytest.approx(expected.objective, rel=1e-6)


def test_starts_that_have_ended_leave(backend, monkeypatch):
    tune(monkeypatch, "LOOK_EVERY", 1)
    options = {"constraints": "non_negative", "tol": 1e-4}
    expected, _ = finished_runs(monkeypatch, 1, **options)
    found, sizes = finished_runs(monkeypatch, 3, backend(TENSOR), **options)
    assert len({run.sweeps for run in expected}) > 1
    assert [run.objective for run in found] == [pytest.approx(r.objective) for r in expected]
    assert sizes == {3} if backend.name == "jax" else len(sizes) > 1  # JAX would compile anew


def test_a_batchs_size_follows_from_memory(monkeypatch):
    def largest(limit):
        monkeypatch.setattr(runner, "memory_of", lambda like: limit)
        sizes, advance = set(), driver.advance
        with monkeypatch.context() as patch:
            patch.setattr(driver, "advance", lambda lp, s: sizes.add(len(s.end)) or advance(lp, s))
            model = aoadmm.factorize(TENSOR, 3, init="random", n_init=9, n_iter_max=2)
        assert model.report.n_starts == 9
        return max(sizes)

    assert 1 == largest(10**4) < largest(2 * 10**5) < largest(10**9) == 9


@pytest.mark.parametrize("options", [{}, {"mask": SEEN}, {"loss": "kl"}])
def test_a_batch_reads_chunked_data_as_often_as_one_start(options, monkeypatch):
    passes, run = [], sources.Local.run
    monkeypatch.setattr(sources.Local, "run", lambda *a: passes.append(1) or run(*a))

    def count(n_init, sweeps):
        passes.clear()
        settings = {"n_init": n_init, "n_iter_max": sweeps, "tol": 0, "random_state": 0}
        aoadmm.factorize(da.from_array(TENSOR, 6), 3, init="random", **settings, **options)
        return len(passes)

    # A wide partial product is not kept between passes, so then each mode takes one.
    assert 0 < count(6, 3) - count(6, 1) <= max(count(1, 3) - count(1, 1), 2 * TENSOR.ndim)


@given(st.integers(0, 999), st.sampled_from(["entries", "columns", "non-convex", "gaps", "kl"]))
def test_the_history_is_that_of_the_factors_and_never_rises(seed, case):
    options, recomputed = CASES[case], []
    seen = options.get("mask", True)

    def recompute(model):
        total = (model.loss.value(TENSOR, dense_of(model)) * seen).sum()
        pairs = zip(model.constraints, model.factors, strict=True)
        recomputed.append(total + sum(term.value(f) for terms, f in pairs for term in terms))

    settings = {"init": "random", "n_iter_max": 12, "random_state": seed, "callback": recompute}
    model = aoadmm.factorize(TENSOR, 3, **settings, **options)
    assert model.report.objective == pytest.approx(recomputed, rel=1e-9)
    assert (np.diff(recomputed) <= 1e-12 * recomputed[0]).all()


def test_one_start_that_breaks_down_does_not_take_the_others(monkeypatch):
    calls = []

    def fails_for_the_second(x, step):
        calls.append(1)
        return x * np.nan if len(calls) == 200 else np.maximum(x, 0)

    runs, _ = finished_runs(monkeypatch, 3, constraints={0: fails_for_the_second})
    expected = aoadmm.factorize(TENSOR, 3, constraints={0: "non_negative"}, random_state=0)
    assert len(calls) > 200
    for run in runs:
        assert run.objective[-1] == pytest.approx(expected.report.objective[-1], rel=1e-3)


def test_under_a_time_limit_some_starts_end():
    model = aoadmm.factorize(TENSOR, 3, n_init=10**6, max_time=1.0, random_state=0)
    assert 1 <= model.report.n_starts < 10**6
    assert model.report.status in (Status.CONVERGED, Status.MAX_TIME)
    assert model.report.errors[-1] == pytest.approx(error_of(model, TENSOR))
