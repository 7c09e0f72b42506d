import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import tensorly as tl
import xarray as xr

import aoadmm
from aoadmm import Block, factorize_coupled, prox
from aoadmm.backend import name_of
from tests.coupled import planted
from tests.coupled.planted import MODES, blocks, error, full, noisy, pair

X, Y = pair(2, 0.05)
Y = abs(Y)
NAMES = np.array([f"s{i}" for i in range(len(X))])
GENES = [f"g{i}" for i in range(Y.shape[1])]


def fit(given, rank=2, **options):
    return factorize_coupled(given, rank, **{"random_state": 0, "tol": 1e-12} | options)


def labelled():
    eem = xr.DataArray(X[:9], {"sample": NAMES[:9]}, MODES["eem"])
    rna = pd.DataFrame(Y, NAMES, GENES)[:1:-1]
    return {"eem": eem, "rna": Block(rna, MODES["rna"], "kl", 0.5)}


@pytest.fixture(scope="module")
def model():
    return fit(labelled(), constraints="non_negative")


def same(first, second):
    assert repr(first) == repr(second)
    assert first.report == second.report
    for name in first:
        assert np.array_equal(first[name].to_tensor(), second[name].to_tensor())
        assert np.array_equal(first[name].labels[0], second[name].labels[0])


def test_a_blocks_model_is_a_factorization_of_its_own(model):
    part, data = model["rna"], labelled()["rna"].data
    assert isinstance(part, aoadmm.Factorization)
    assert (part.mode_names, part.loss) == (MODES["rna"], aoadmm.losses.KL())
    assert part.report.errors[-1] == pytest.approx(error(tl.cp_to_tensor(part), data.to_numpy()))
    assert part.to_frame("sample").equals(model.to_frame().loc[data.index])
    with pytest.raises(KeyError, match=r"only eem, rna; the factor of that mode is factors\["):
        model["sample"]


@pytest.mark.parametrize("normalized", [False, True])
def test_files_and_pickles_give_the_model_back(model, tmp_path, normalized):
    model = model.normalized() if normalized else model
    model.save(tmp_path / "model.npz")
    for back in (aoadmm.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        same(back, model)
        assert np.array_equal(back.transform({"eem": X}), model.transform({"eem": X}))


def test_the_first_files_of_a_coupled_model_open():
    model = aoadmm.load(Path(__file__).with_name("coupled_version_3.npz"))
    assert model["rna"].labels[0].tolist() == NAMES[:1:-1].tolist()
    assert error(model["eem"].to_tensor(), X[:9]) == pytest.approx(model["eem"].report.errors[-1])


def test_new_slices_are_the_weighted_regression_on_the_blocks_given(backend):
    start = planted.factors()
    model = fit(blocks(backend(X), Y, weight=4), init=start, n_iter_max=0)
    designs = np.einsum("jr,kr->jkr", start["em"], start["ex"]).reshape(-1, 2), 2 * start["gene"]
    x, y = (array[:5] for array in pair(2, 0.1, seed=5))
    wanted = np.linalg.lstsq(np.vstack(designs), np.hstack([x.reshape(5, -1), 2 * y]).T)[0].T
    found = model.transform({"eem": backend(x), "rna": y})
    assert name_of(found) == backend.name
    assert error(found, wanted) < 1e-6
    assert error(model.transform({"rna": y[0]})[0], np.linalg.lstsq(start["gene"], y[0])[0]) < 1e-6


def test_the_fitted_blocks_give_the_fitted_factor(model):
    given = labelled()
    given["rna"] = given["rna"].data[GENES[::-1]]
    assert error(model.transform(given), model.factors["sample"]) < 1e-4
    unit = model.normalized()
    assert error(unit.transform(given), unit.factors["sample"]) < 1e-4
    assert error(model.transform({"rna": given["rna"]}, "gene")[::-1], model.factors["gene"]) < 1e-4


def test_new_slices_keep_the_constraint_and_take_a_mask(model):
    seen = np.arange(8) > 2
    design = np.einsum("jr,kr->jkr", model.factors["em"], model.factors["ex"])
    new = design @ [1.0, -0.5] + 100 * ~seen
    wanted = scipy.optimize.nnls(design[:, seen].reshape(-1, 2), new[:, seen].ravel())[0]
    assert error(model.transform({"eem": Block(new, mask=seen)})[0], wanted) < 1e-6
    free = model.transform({"eem": Block(new, mask=seen)}, constraints=[])
    assert error(free[0], np.array([1.0, -0.5])) < 1e-6


def test_a_node_of_a_symmetric_block_gets_its_fitted_row():
    links = noisy(full(planted.factors(), ("sample", "sample")), 0.1)
    given = {"links": Block(links + links.T, ("sample", "sample")), "rna": Block(Y, MODES["rna"])}
    model = fit(given, constraints="non_negative")
    found = model.transform({"links": given["links"].data[:3], "rna": Y[:3]})
    assert error(found, model.factors["sample"][:3]) < 1e-4


def test_a_blocks_preparation_is_repeated_on_new_slices(tmp_path):
    ready = aoadmm.prepare(Y, center=0, scale=1)
    fit(blocks(X, ready)).save(tmp_path / "model.npz")
    model = aoadmm.load(tmp_path / "model.npz")
    assert error(model.transform({"eem": X[:3], "rna": Y[:3]}), model.factors["sample"][:3]) < 1e-4


def test_normalizing_keeps_each_blocks_model_and_shows_its_components():
    truth = planted.factors(3)
    start = truth | {"sample": truth["sample"] * [1, -2, -3], "em": truth["em"] * [-1, 1, -1]}
    model = fit(blocks(X, Y, components=(0, 2)), 3, init=start, n_iter_max=0)
    unit = model.normalized()
    for name, modes in MODES.items():
        weighted = unit.factors | {"sample": unit.factors["sample"] * unit.weights[name]}
        assert error(full(weighted, modes), model[name].to_tensor()) < 1e-12
        assert error(unit[name].to_tensor(), model[name].to_tensor()) < 1e-12
    assert np.linalg.norm(unit.factors["gene"], axis=0) == pytest.approx([1, 0, 1])
    assert (unit.factors["sample"] > 0).all()
    assert model.weights["rna"].tolist() == [1, 0, 1]
    again = fit(blocks(X, Y, components=(0, 2)), 3, init=unit, n_iter_max=0)
    assert again.report.objective == pytest.approx(model.report.objective)


def test_a_model_starts_a_fit_of_reordered_blocks(model):
    given = dict(reversed(labelled().items()))
    again = fit(given, constraints="non_negative", init=model, n_iter_max=0)
    assert again.labels["sample"].tolist() != model.labels["sample"].tolist()
    assert again.report.objective[-1] == pytest.approx(model.report.objective[-1])


@pytest.mark.parametrize("loss", ["least_squares", "kl"])
def test_a_resumed_fit_ends_where_an_unbroken_one_does(tmp_path, loss):
    given, path = blocks(X, Y, loss=loss), tmp_path / "fit.npz"
    options = {"init": "random", "constraints": "non_negative", "tol": 0}
    fit(given, n_iter_max=5, checkpoint=path, **options)
    seen = []
    resumed = fit(given, n_iter_max=12, checkpoint=path, callback=seen.append, **options)
    assert len(seen) == 7
    whole = fit(given, n_iter_max=12, **options)
    assert resumed.report.objective == pytest.approx(whole.report.objective, rel=1e-12)
    with pytest.raises(ValueError, match="differs in weight"):
        fit(blocks(X, Y, loss=loss, weight=2), checkpoint=path, **options)
    with pytest.raises(ValueError, match="other data"):
        fit(blocks(X, 2 * Y, loss=loss), checkpoint=path, **options)


def frames(first, second):
    pairs = {"a": first, "b": second}.items()
    return {n: Block(pd.DataFrame(Y[: len(i)], list(i)), ("sample", n)) for n, i in pairs}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            blocks(X, Y[:9]),
            r"'sample' has length 12 in block 'eem' \(axis 0\), but 9 in block 'rna'",
        ),
        ({"net": Block(Y, ("n", "n"))}, r"length 12 in block 'net' \(axis 0\), but 10 in block"),
        (blocks(X, -Y, loss="kl"), "in block 'rna', .* outside the domain of the KL loss"),
        (blocks(X, Y * np.inf), "in block 'rna', .* infinite"),
        (blocks(X, Y * np.nan), "in block 'rna', nothing is observed"),
        (blocks(X, Y, mask=np.ones((3, 3))), r"in block 'rna', mask has shape \(3, 3\)"),
        (blocks(X, Y, loss="kll"), "in block 'rna', .*kll"),
        (blocks(X, Y, weight=0), "in block 'rna', weight must be finite and above 0"),
        (blocks(X, Y, weight=Y), "in block 'rna', .* an array is entry_weights"),
        (blocks(X, Y, components=[2]), "in block 'rna', components must list some of 0 to 1"),
        (blocks(X, X), r"in block 'rna', modes is .* but the data has shape \(12, 9, 8\)"),
        ({"rna": Block(Y, MODES["rna"], components=[0])}, r"no block uses the components \[1\]"),
        ({"rna": Block(Y)}, "in block 'rna', the modes have no names"),
        ({"rna": Y}, r"in block 'rna', got a ndarray; give aoadmm.Block"),
        ([Block(Y, MODES["rna"])], "blocks must be a dict"),
        ({}, "blocks is empty"),
        (frames("abc", "xyz"), "with none in common"),
        (frames("abc", "cbb"), "block 'b' .* repeats the label b"),
        (frames("abc", "bcd") | {"c": Block(Y[:4], ("sample", "c"))}, "block 'c' .* has no labels"),
    ],
)
def test_bad_blocks_are_refused_by_name(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"genes": "non_negative"}}, "unknown mode 'genes'; the modes are sample"),
        ({"constraints": {"gene": prox.Box(np.zeros((3, 2)), 1)}}, "on mode 'gene'"),
        ({"fixed_modes": "gene"}, "fixed_modes has mode 'gene', so init must give"),
        ({"init": {"gene": Y}}, r"init's factor 'gene' has shape \(12, 10\)"),
        ({"init": (None, [Y, Y])}, r"a coupled model or \{mode: factor\}"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(blocks(X, Y), **options)


@pytest.mark.parametrize(
    ("new", "mode", "message"),
    [
        (X, None, "must be a dict of some of the blocks eem, rna"),
        ({"dna": Y}, None, "has the block 'dna', but the model has only eem, rna"),
        ({"rna": Y[:, :4]}, None, r"in block 'rna', new_data has shape \(12, 4\)"),
        ({"eem": X}, "gene", "in block 'eem', no mode is named 'gene'"),
        ({"eem": X, "rna": Y[:3]}, None, "length 12 in block 'eem' .* but 3 in block 'rna'"),
    ],
)
def test_bad_new_data_is_refused(model, new, mode, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.transform(new, mode)


def test_sparse_numpy_data_is_not_moved_to_another_backend():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="block 'eem' is on pytorch, but block 'rna'"):
        fit(blocks(torch.tensor(X), scipy.sparse.csr_array(Y)))


def test_a_row_that_no_block_observes_is_zero_and_warned_of():
    x, y = X.copy(), Y.copy()
    x[[3, 4]], y[[4, 5]] = np.nan, np.nan
    with pytest.warns(UserWarning, match="nothing is observed in slice 4 of mode 'sample'"):
        factor = fit(blocks(x, y), n_iter_max=5).factors["sample"]
    assert factor.any(1).tolist() == (np.arange(12) != 4).tolist()


def test_a_penalty_is_idle_only_if_every_block_can_undo_it(recwarn):
    fit(blocks(X, Y), constraints={"sample": prox.L1(0.01), "gene": prox.L2Ball()}, n_iter_max=0)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="L1 on mode sample can do nothing"):
        fit(blocks(X, Y), constraints={"sample": prox.L1(0.01)}, n_iter_max=0)
