"""What libraries built on tensorly rely on, and switching them over without an edit."""

import inspect
import itertools
import pickle
import sys
import types

import numpy as np
import pytest
import tensorly as tl
import tensorly.decomposition as theirs
import torch
from tensorly.metrics import congruence_coefficient

import aoadmm
from aoadmm import decomposition as ours
from aoadmm import prox
from aoadmm.decomposition import _patch
from tests.problems import planted

X = planted((8, 7, 6), 2, noise=0.01)[0]
NOISE = np.random.default_rng(0).random((12, 11, 10))
KERNEL = np.random.default_rng(0).normal(size=(16, 16, 3, 3))
ORIGINAL = dict(vars(theirs))


@pytest.fixture(autouse=True)
def unpatched():
    yield
    aoadmm.unpatch_tensorly()


def norms(factors):
    return np.array([np.linalg.norm(factor, axis=0) for factor in factors])


@pytest.mark.filterwarnings("ignore:the model is")
@pytest.mark.parametrize(
    "name", ["parafac", "non_negative_parafac", "non_negative_parafac_hals", "parafac2"]
)
def test_random_restarts_do_not_agree_on_noise(name):
    models = [getattr(ours, name)(NOISE, 4, 100, "random", random_state=seed) for seed in range(5)]
    pairs = itertools.combinations([model.factors[::2] for model in models], 2)
    assert sum(congruence_coefficient(a, b)[0] > 0.99 for a, b in pairs) <= 5  # of 10


def test_a_random_start_is_tensorlys_draw():
    found, expected = (f(X, 2, 0, "random", random_state=3) for f in (ours.parafac, theirs.parafac))
    assert congruence_coefficient(found.factors, expected.factors)[0] == pytest.approx(1)


def test_a_degenerate_layer_is_warned_of_and_the_ridge_cures_it(recwarn):
    def excess(model):
        return (norms(model.factors).prod(0) ** 2).sum() / (KERNEL**2).sum()

    with pytest.warns(UserWarning, match="cancel.*l2_reg"):
        plain = ours.parafac(KERNEL, 24, random_state=0)
    cured = ours.parafac(KERNEL, 24, random_state=0, l2_reg=1e-3 * np.linalg.norm(KERNEL) ** 1.5)
    assert excess(cured) < 3 < 10 < excess(plain) and not recwarn
    assert cured.report.errors[-1] < 1.03 * plain.report.errors[-1]


@pytest.mark.parametrize("fit", [aoadmm.factorize, ours.parafac, ours.non_negative_parafac])
def test_a_components_size_is_shared_evenly(fit, backend):
    found = norms(
        map(aoadmm.backend.arrays.to_numpy, fit(backend(1e4 * X), 2, random_state=0).factors)
    )
    np.testing.assert_allclose(found / found[0], 1)


def test_only_factors_whose_terms_do_not_mind_are_rescaled():
    terms = {0: prox.Simplex(), 1: "non_negative", 2: prox.Monotone()}
    model = aoadmm.factorize(1e4 * abs(X), 2, constraints=terms, random_state=0)
    np.testing.assert_allclose(model.factors[0].sum(0), 1)
    np.testing.assert_allclose(*norms(model.factors[1:]))
    error = np.linalg.norm(model.to_tensor() - 1e4 * abs(X)) / np.linalg.norm(1e4 * X)
    assert error == pytest.approx(model.report.errors[-1])


def test_every_name_of_tensorlys_can_be_imported():
    public = {name for name, x in ORIGINAL.items() if callable(x) and name[0] != "_"}
    assert public <= set(ours.__all__)
    assert all(getattr(ours, name) is ORIGINAL[name] for name in public - set(ours._OURS))


def library(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
    exec("from tensorly.decomposition import CP, tucker, parafac as fit", vars(module))
    return module


def test_the_patch_reaches_earlier_and_later_imports_and_is_undone(monkeypatch):
    early = library(monkeypatch, "early")
    aoadmm.patch_tensorly()
    aoadmm.patch_tensorly()
    late, kept = library(monkeypatch, "late"), theirs.parafac
    for module in early, late:
        assert isinstance(module.fit(X, 2), aoadmm.Factorization)
        assert isinstance(module.tucker(X, [2, 2, 2]), aoadmm.TuckerFactorization)
        estimator = pickle.loads(pickle.dumps(module.CP(2).fit(X)))
        assert type(estimator) is aoadmm.CP and estimator.decomposition_.report.converged
    assert inspect.signature(theirs.parafac) == inspect.signature(ORIGINAL["parafac"])
    aoadmm.unpatch_tensorly()
    assert all(getattr(theirs, name) is x for name, x in ORIGINAL.items())
    assert early.fit is late.fit is ORIGINAL["parafac"] and late.CP is ORIGINAL["CP"]
    assert not isinstance(kept(X, 2), aoadmm.Factorization)


def test_a_context_leaves_things_as_it_found_them():
    assert not _patch._active.is_set()
    with pytest.raises(KeyError), aoadmm.patch_tensorly():
        with aoadmm.patch_tensorly():
            pass
        assert theirs.parafac is not ORIGINAL["parafac"]
        raise KeyError
    assert theirs.parafac is ORIGINAL["parafac"]


@pytest.mark.filterwarnings("error:.*detached")
def test_a_patched_call_passes_gradients():
    data = torch.tensor(X, requires_grad=True)
    with aoadmm.patch_tensorly(), tl.backend_context("pytorch"):
        models = [theirs.parafac(data, 2), theirs.Tucker([2, 2, 2]).fit_transform(data)]
        assert all(m.report.converged and m.to_tensor().requires_grad for m in models)
        # These have no gradient here, so tensorly's own run.
        assert theirs.parafac2(data, 2, 2).factors[0].requires_grad
        assert theirs.ConstrainedCP(2, 2, l1_reg=0.01).fit_transform(data).factors[0].requires_grad


@pytest.fixture
def calls(monkeypatch):
    """Count this package's fits."""
    found, concluded = [], aoadmm.fitting.runner.Runner.concluded
    monkeypatch.setattr(
        aoadmm.fitting.runner.Runner, "concluded", lambda *a: found.append(1) or concluded(*a)
    )
    aoadmm.patch_tensorly()
    return found


@pytest.mark.parametrize("kind", ["cp", "tucker"])
def test_tensorly_torch_compresses_a_layer(kind, calls):
    with tl.backend_context("numpy"):  # importing it sets tensorly's backend
        import tltorch
    layer = torch.nn.Conv2d(7, 8, 3, bias=False)
    layer.weight.data = torch.tensor(planted((8, 7, 3, 3), 2, noise=0)[0], dtype=torch.float32)
    with tl.backend_context("pytorch"):
        rank = 2 if kind == "cp" else [2] * 4
        small = tltorch.FactorizedConv.from_conv(layer, rank=rank, factorization=kind)
        images = torch.linspace(0, 1, 7 * 25).reshape(1, 7, 5, 5)
        assert calls and (small(images) - layer(images)).norm() < 1e-3 * layer(images).norm()
        small(images).sum().backward()
    assert all(each.grad is not None for each in small.parameters())


def test_tlviz_compares_restarts(calls):
    import tlviz

    models = [theirs.parafac(X, 2, init="random", random_state=seed) for seed in range(3)]
    best = tlviz.multimodel_evaluation.get_model_with_lowest_error(models, X)
    assert len(calls) == 3 and tlviz.model_evaluation.core_consistency(best, X) > 99
    assert min(tlviz.multimodel_evaluation.similarity_evaluation(best, models)) > 0.99


@pytest.mark.parametrize("init", ["parafac2_als", "cp_als", "cp_hals"])
def test_matcouply_starts_from_ours(init, calls):
    from matcouply.decomposition import initialize_cmf

    start = initialize_cmf(list(abs(X)), 2, init, None, random_state=0, init_params={})
    assert calls and np.linalg.norm(start.to_matrices() - abs(X)) < 0.1 * np.linalg.norm(X)
