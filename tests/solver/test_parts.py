"""The engine's parts against einsum and NumPy, and its paths against each other."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoadmm
from aoadmm import Solver, prox
from aoadmm.backend import fused_admm, linalg, sparse_rows, using
from aoadmm.backend.arrays import to_numpy
from aoadmm.solver import admm, grams
from aoadmm.tensors import dense
from aoadmm.tensors.products import Memo, unpack
from tests.problems import build, dense_of, error_of, planted
from tests.tuning import tune


def draw(rng, shape, complex_):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)


def design(factors, mode):
    rest = [f for m, f in enumerate(factors) if m != mode]
    return np.stack([build([f[:, [r]] for f in rest]).ravel() for r in range(rest[0].shape[1])], 1)


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.booleans(), st.integers(0, 999))
def test_dense_products_in_any_memory_order(shape, complex_, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(shape))
    tensor = draw(rng, shape, complex_).transpose(order).copy().transpose(order.argsort())
    weights, factors = rng.random(shape), [draw(rng, (n, 3), complex_) for n in shape]
    layout, memo = dense.Dense.of(tensor, weights), Memo()
    assert np.shares_memory(layout.values, tensor)
    np.testing.assert_allclose(layout.in_mode_order(layout.model(factors)), build(factors))
    for mode in range(len(shape)):
        rows = design(factors, mode)
        found = layout.data_mttkrp(factors, mode, memo)
        np.testing.assert_allclose(found, unfold(tensor, mode) @ rows.conj())
        expected = np.einsum("ij,jr,js->irs", unfold(weights, mode), rows, rows.conj())
        packed = layout.weight_grams([f[None] for f in factors], mode, memo)
        np.testing.assert_allclose(unpack(packed, 3)[0], expected)
        factors[mode] = factors[mode] + 1  # what depended on it must not be reused


@pytest.mark.parametrize("shape", [(4, 5, 3, 2, 3), (5, 4, 3)])
def test_a_sweep_reads_the_tensor_twice_at_any_order(shape):
    reads = []

    class Counted(np.ndarray):
        def __rmatmul__(self, other):
            reads.append(self.size)
            return other @ np.asarray(self)

    tensor, factors = planted(shape)
    layout, memo = dense.Dense(tensor.view(Counted), None, tuple(range(len(shape)))), Memo()
    for mode in range(len(shape)):
        factors[mode] = layout.data_mttkrp(factors, mode, memo)
    assert reads == [tensor.size] * 2


@pytest.mark.parametrize("stack", [(), (3,), (200,)])
@pytest.mark.parametrize(("order", "complex_"), [(1, False), (5, True), (40, False)])
def test_the_inverse_of_positive_definite_matrices(backend, stack, order, complex_):
    tall = draw(np.random.default_rng(0), (*stack, 2 * order, order), complex_)
    matrices = tall.conj().mT @ tall
    with using(backend.name), np.errstate(all="ignore"):
        np.testing.assert_allclose(
            to_numpy(linalg.spd_inverse(backend(matrices))), np.linalg.inv(matrices), atol=1e-9
        )
        if not stack:
            assert np.isnan(to_numpy(linalg.spd_inverse(backend(-matrices)))).all()


def test_the_paper_solver_is_algorithm_1():
    rng = np.random.default_rng(0)
    tensor, start = planted(noise=0.1)[0], planted(seed=1)[1]
    tensor /= np.sqrt((tensor**2).mean())
    factors = [f + 0.01 * rng.random(f.shape) for f in start]
    model = aoadmm.factorize(
        tensor,
        3,
        constraints="non_negative",
        init=(None, factors),
        n_iter_max=4,
        solver=Solver.paper(),
    )
    multipliers = [0 * f for f in factors]
    for _ in range(4):
        mu = 1e-7 + 0.01 * min(1, np.linalg.norm(tensor - build(factors)) / np.linalg.norm(tensor))
        for mode in range(3):
            w, h = design(factors, mode), factors[mode]
            rho = np.trace(w.T @ w) / 3
            f, u = unfold(tensor, mode) @ w + mu * h, multipliers[mode] / rho
            for _ in range(10):
                fit = np.linalg.solve(w.T @ w + (rho + mu) * np.eye(3), (f + rho * (h + u)).T).T
                h, before = np.maximum(fit - u, 0), h
                u = u + h - fit
                primal, dual = ((h - fit) ** 2).sum(), ((h - before) ** 2).sum()
                if primal <= 0.01 * (h**2).sum() and dual <= 0.01 * (u**2).sum():
                    break
            factors[mode], multipliers[mode] = h, rho * u
    for found, expected in zip(model.factors, factors, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("switch", [f.name for f in dataclasses.fields(Solver) if f.type is bool])
def test_every_setting_reaches_the_same_minimum(switch):
    tensor, options = planted(noise=0.05)[0], {"constraints": "non_negative", "random_state": 0}
    solver = Solver(**{switch: not getattr(Solver(), switch)})
    expected, model = (aoadmm.factorize(tensor, 3, solver=s, **options) for s in (Solver(), solver))
    assert model.report.objective[-1] == pytest.approx(expected.report.objective[-1], rel=1e-4)


@pytest.mark.parametrize(
    "constraint", [prox.NonNegative(), prox.L1(0.01), prox.Box(0, np.ones((150, 1)))]
)
@pytest.mark.parametrize("options", [{}, {"loss": "kl", "mask": np.arange(8) > 0}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blocks_of_rows_change_nothing(constraint, options, monkeypatch):
    def fit():
        terms, tensor = {0: constraint}, np.abs(planted((150, 10, 8), noise=0.05)[0])
        starts = {"init": "random", "n_init": 2, "random_state": 0}
        model = aoadmm.factorize(tensor, 3, constraints=terms, n_iter_max=4, **starts, **options)
        return dense_of(model)

    expected = fit()
    monkeypatch.setitem(linalg.block_entries.variants, "numpy", lambda _: 700)
    np.testing.assert_allclose(fit(), expected, atol=1e-8)


@pytest.mark.parametrize("complex_", [False, True])
def test_an_overcomplete_dictionary_uses_the_inversion_lemma(complex_, monkeypatch):
    rng = np.random.default_rng(0)
    atoms, signals = draw(rng, (5, 14), complex_), draw(rng, (9, 5), complex_)
    orders, invert = set(), grams.spd_inverse
    monkeypatch.setattr(grams, "spd_inverse", lambda x: orders.add(x.shape[-1]) or invert(x))
    start = {"init": (None, [None, atoms]), "fixed_modes": [1], "random_state": 0, "tol": 1e-12}
    codes = aoadmm.factorize(signals, 14, constraints={0: prox.L1(0.5)}, **start).factors[0]
    slope = (signals - codes @ atoms.T) @ atoms.conj()  # the lasso's optimality conditions
    assert orders == {5} and np.abs(slope).max() < 0.5 + 1e-4
    np.testing.assert_allclose(slope[codes != 0], 0.5 * np.sign(codes[codes != 0]), atol=1e-4)


@pytest.mark.parametrize("signs", [[], ["non_negative"]])
def test_dictionary_learning_finds_planted_atoms(signs):
    rng = np.random.default_rng(0)
    atoms = rng.random((20, 8)) ** 3 if signs else rng.standard_normal((20, 8))
    atoms /= np.linalg.norm(atoms, axis=0)
    signals = (rng.uniform(1, 2, (400, 8)) * (rng.random((400, 8)) < 0.2)) @ atoms.T
    terms = {0: [prox.L1(0.05), *signs], 1: [prox.L2Ball(), *signs]}
    model = aoadmm.factorize(signals, 8, constraints=terms, random_state=0)
    assert model.report.converged
    assert np.abs(model.factors[1].T @ atoms).max(0).min() > 0.99


def test_ridge_on_both_factors_is_singular_value_thresholding():
    matrix = np.random.default_rng(0).standard_normal((20, 15))
    singular = np.linalg.svd(matrix, compute_uv=False)
    kept = np.maximum(singular - 0.01, 0) * (np.arange(15) < 4)
    terms = {0: prox.Ridge(1e-4), 1: prox.Ridge(1.0)}
    model = aoadmm.factorize(matrix, 4, constraints=terms, random_state=0, tol=1e-9)
    expected = ((singular - kept) ** 2).sum() / 2 + 0.01 * kept.sum()
    assert model.report.objective[-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", ["real", "complex", "fortran"])
def test_the_compressed_start_leaves_little_for_full_sweeps(backend, kind, monkeypatch):
    if backend.name == "jax" and kind != "real":
        pytest.skip("JAX has one memory order, and compiling this takes seconds")
    tune(monkeypatch, "CORE_SAVING", 0)
    tensor, factors = planted((300, 30, 6), noise=0.01)
    floor = np.linalg.norm(tensor - build(factors)) / np.linalg.norm(tensor)
    phases = np.exp(1j * np.arange(300))[:, None, None] * np.exp(2j * np.arange(30))[:, None]
    tensor = {"real": tensor, "complex": tensor * phases, "fortran": np.asfortranarray(tensor)}[
        kind
    ]
    terms = None if kind == "complex" else "non_negative"
    model = aoadmm.factorize(backend(tensor), 3, constraints=terms, n_iter_max=1, random_state=0)
    assert model.report.errors[-1] == pytest.approx(error_of(model, tensor))
    assert model.report.errors[-1] < 1.01 * floor


@pytest.mark.parametrize("way", ["whole", "in cache", "numba"])
@pytest.mark.parametrize("rank", [3, 16])
@pytest.mark.parametrize("sparsity", [[], [prox.L1(0.05)]])
@pytest.mark.filterwarnings("ignore:.*can do nothing")
def test_the_fused_steps_are_the_solvers(way, rank, sparsity, monkeypatch):
    def fit():
        tensor, start = planted((131, 6, 5), noise=0.05)[0], planted((131, 6, 5), rank, seed=1)[1]
        options = {"constraints": {0: ["non_negative", *sparsity]}, "init": (None, start)}
        starts = 1 if way == "numba" else 2
        options |= {"n_iter_max": 3, "n_init": starts, "random_state": 0}
        return dense_of(aoadmm.factorize(tensor, rank, **options))

    with monkeypatch.context() as patch:
        patch.setattr(admm, "can_fuse", lambda _: False)
        expected = fit()
    name = "_by_kernel" if way == "numba" else "_steps"
    calls, fused = [], getattr(fused_admm, name)
    monkeypatch.setattr(fused_admm, name, lambda *a, **k: calls.append(1) or fused(*a, **k))
    if way == "in cache":
        monkeypatch.setattr(fused_admm, "CACHED_NUMBERS", 1)
    if way == "numba":
        monkeypatch.setattr(fused_admm, "LEAST_NUMBERS", 0)
        monkeypatch.setattr(sparse_rows, "WORTH_A_THREAD", 1)
        monkeypatch.setattr(sparse_rows, "thread_count", lambda: 2)
    np.testing.assert_allclose(fit(), expected, atol=1e-9)
    assert len(calls) >= (9 if way == "in cache" else 3)
