"""A sparse tensor as a matrix between two sets of modes, against the dense tensor."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.special import kl_div

import aoadmm
from aoadmm.backend import using
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.control import compiled
from aoadmm.models.cp import forms as choice
from aoadmm.search import starts as opening
from aoadmm.tensors.products import Memo
from aoadmm.tensors.sparse import unfolded as module
from aoadmm.tensors.sparse.host import count_distinct, numbered
from aoadmm.tensors.sparse.layout import Sparse
from aoadmm.tensors.sparse.unfolded import Unfolded, as_matrix, unfolded
from tests.problems import build
from tests.tensors.sparse.test_layout import check, passes, problem
from tests.tuning import tune

SPLITS = [
    ((4, 5, 60), (0, 1), (2,)),
    ((9, 3, 8), (1,), (0, 2)),
    ((7, 2, 8, 3), (1, 3), (0, 2)),
    ((2, 3, 4, 3, 4), (0, 1), (2, 3, 4)),
]


def check_split(convert, shape, short, long, rank, dtype, modes):
    dense, indices, factors = problem(shape, rank, dtype)
    source = Sparse.of(indices, convert(dense[indices]), shape, zeros=True)
    tensor = as_matrix(source, short, long, 3, rank)
    assert tensor.sides[0].tuples.stored > len(set(zip(*(indices[m] for m in short), strict=True)))
    by_value = np.argsort(abs(dense[indices]))[np.argsort(np.argsort(abs(to_numpy(tensor.values))))]
    for mode in modes:
        found = compiled(passes)(tensor, [convert(f) for f in factors], mode)
        check(found, dense, tuple(index[by_value] for index in indices), factors, mode)


@pytest.mark.parametrize(("shape", "short", "long"), SPLITS)
@pytest.mark.parametrize(("rank", "dtype"), [(3, "f8"), (11, "f8"), (3, "c16")])
def test_passes_in_bands_agree_with_einsum(kernels, monkeypatch, shape, short, long, rank, dtype):
    monkeypatch.setattr(module, "BAND_NUMBERS", 40)
    check_split(np.asarray, shape, short, long, rank, dtype, range(len(shape)))


def test_portable_passes_agree_with_einsum(backend, monkeypatch):
    monkeypatch.setattr(module, "BAND_NUMBERS", 40)
    with using(backend.name):
        check_split(backend, *SPLITS[2], 3, "f8", [2])


@pytest.mark.parametrize("room", [2**17, 0])
def test_a_pass_is_shared_only_while_the_other_side_stays(monkeypatch, room):
    """With no room, the columns are taken a few at a time."""
    monkeypatch.setattr(module, "FREE_NUMBERS", room)
    dense, indices, factors = problem((4, 3, 5, 6), 19)
    source = Sparse.of(indices, dense[indices], dense.shape, zeros=True)
    tensor, memo = as_matrix(source, (0, 1), (2, 3), 12, 19), Memo()
    for mode in [0, 1, 2, 3, 0, 3, 1]:
        wanted = source.data_mttkrp(factors, mode, Memo())
        np.testing.assert_allclose(tensor.data_mttkrp(factors, mode, memo), wanted)
        factors[mode] = factors[mode][::-1] + 1


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=1, max_size=30))
def test_tuples_are_numbered_in_order(pairs):
    numbers, examples = numbered(list(np.array(pairs).T), (3, 4))
    distinct = sorted(set(pairs))
    assert [pairs[e] for e in examples] == distinct
    assert [distinct[n] for n in numbers] == pairs
    assert count_distinct(list(np.array(pairs).T), (3, 40)) == len(distinct)


def listed(indices, shape, zeros=True):
    indices = np.unravel_index(np.unique(np.ravel_multi_index(indices, shape)), shape)
    return Sparse.of(indices, np.ones(len(indices[0])), shape, zeros=zeros)


def test_only_long_fibres_are_unfolded():
    rng, shape = np.random.default_rng(0), (500, 400, 300, 200)
    scattered = [rng.integers(n, size=60_000) for n in shape]
    assert isinstance(unfolded(listed(scattered, shape), 10), Sparse)
    first, second = rng.integers(300, size=(2, 60_000))
    paired = [first, (7 * first) % 400, second, (3 * second) % 200]
    found = unfolded(listed(paired, shape), 20)
    assert {side.modes for side in found.sides} == {(0, 1), (2, 3)}
    assert isinstance(unfolded(listed(paired, shape, zeros=False), 20), Sparse)


@pytest.fixture
def counts(monkeypatch):
    """Planted counts, which every fit must unfold."""

    def checked(tensor, rank):
        found = unfolded(tensor, rank)
        assert isinstance(found, Unfolded)
        return found

    monkeypatch.setattr(module, "LEAST_WORK", 0)
    tune(monkeypatch, "OPENING_WORK", 0)
    monkeypatch.setattr(choice, "unfolded", checked)
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 3)) ** 2 for n in (7, 8, 9, 10)]
    factors[0] *= 20
    return rng.poisson(build(factors)).astype(float), factors


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": "non_negative"},
        {},
        {"loss": "kl", "solver": aoadmm.Solver(extrapolation=False)},
    ],
)
def test_sweeps_are_those_on_the_dense_tensor(kernels, monkeypatch, counts, options):
    dense, factors = counts
    options = {"init": (None, [f + 0.1 for f in factors]), "n_iter_max": 6, **options}
    found = aoadmm.factorize(coo_array(dense), 3, **options)
    monkeypatch.setattr(choice, "unfolded", lambda tensor, _: tensor)
    monkeypatch.setenv("AOADMM_NUMBA", "0")
    wanted = aoadmm.factorize(dense, 3, **options)
    np.testing.assert_allclose(found.report.objective, wanted.report.objective, rtol=1e-7)
    np.testing.assert_allclose(found.to_tensor(), wanted.to_tensor(), atol=1e-6)


@pytest.mark.parametrize("n_init", [1, 2])
def test_counts_are_fitted_as_well_as_from_the_truth(counts, n_init):
    dense, factors = counts
    model = aoadmm.factorize(coo_array(dense), 3, loss="kl", n_init=n_init, random_state=0)
    best = aoadmm.factorize(coo_array(dense), 3, loss="kl", init=(None, factors))
    assert model.report.converged
    assert model.report.objective[-1] == pytest.approx(kl_div(dense, model.to_tensor()).sum())
    assert model.report.objective[-1] == pytest.approx(best.report.objective[-1], rel=1e-4)


def test_a_shared_pass_is_a_step_of_expectation_maximisation(monkeypatch, counts):
    for name in ("OVERSHOOT", "OPENING_FLOOR"):
        tune(monkeypatch, name, 0.0)
    dense, factors = counts
    a, b, c, d = factors = [f + 0.1 for f in factors]
    model = aoadmm.factorize(coo_array(dense), 3, loss="kl", init=(None, factors), n_iter_max=1)

    def stepped(subscripts):
        parts = np.einsum("ir,jr,kr,lr->ijklr", a, b, c, d)
        shares = parts * (dense / parts.sum(-1))[..., None]
        first, second = (np.einsum(f"ijklr->{each}r", shares) for each in subscripts)
        return first / first.sum(0), second

    a, b = stepped("ij")
    b = b / (c.sum(0) * d.sum(0))
    c, d = stepped("kl")
    d = d / (a.sum(0) * b.sum(0))
    np.testing.assert_allclose(model.to_tensor(), build([a, b, c, d]), rtol=1e-9)


def test_a_costly_fit_of_counts_opens_from_the_best_of_several_starts(monkeypatch, counts):
    tune(monkeypatch, "FIELD_COST", 0)

    def first_losses(starts):
        monkeypatch.setattr(opening, "PILOT", starts)
        fits = (
            aoadmm.factorize(coo_array(counts[0]), 3, loss="kl", n_iter_max=1, random_state=seed)
            for seed in range(5)
        )
        return np.array([model.report.objective[0] for model in fits])

    shares = first_losses(3) / first_losses(1)
    assert shares.max() < 1.005
    assert shares.min() < 0.99
