"""Models and pickles that the release wrote open whole, and can be used."""

import copy
import dataclasses
import pickle
import re

import numpy as np
import pytest
from sklearn.base import clone

import aoadmm
from tests.released import cases
from tests.released.records import index, record, stored

CALLS = cases.EACH_TERM | cases.KINDS


def pickles(*prefixes):
    return [name for name in index("pickles") if name.startswith(prefixes)]


def unpickled(name):
    return pickle.loads(stored("pickles", f"{name}.pickle"))


def loaded(name, folder):
    (folder / "model.npz").write_bytes(stored("models", f"{name}.npz"))
    return aoadmm.load(folder / "model.npz")


def assert_whole(value, expected):
    found, wanted = record(value, like=expected["record"]), expected["record"]
    if isinstance(wanted, dict) and "verdict" in wanted:  # its outcome and figures, not its words
        outcome = r"passes|fails|congruence [\d.]+|[Oo]utliers.*"
        found, wanted = (
            x | {"verdict": re.findall(outcome, x["verdict"])} for x in (found, wanted)
        )
    assert found == wanted
    # An unpickled object never ran __init__, so it may lack a field that was added since.
    for part in (value, getattr(value, "report", None)):
        if dataclasses.is_dataclass(part):
            assert [f.name for f in dataclasses.fields(part) if not hasattr(part, f.name)] == []
    assert repr(value)
    if "explained_variance" in expected:
        np.testing.assert_allclose(value.explained_variance, expected["explained_variance"], 1e-5)


def assert_scores(model, call, **options):
    """A converged model's own data gives its last factor back."""
    mode = len(model.factors) - 1
    found = model.transform(call.layout(call.values), mode, **options)
    factor = model.factors[mode]
    assert np.linalg.norm(found - factor) <= 0.02 * np.linalg.norm(factor)


@pytest.mark.parametrize("name", index("models"))
def test_a_model_loads_whole_and_saves_again(name, tmp_path):
    model, expected = loaded(name, tmp_path), index("models")[name]
    assert_whole(model, expected)
    np.testing.assert_allclose(model.to_tensor(), cases.dense(*model), rtol=1e-5, atol=1e-12)
    model.save(tmp_path / "again.npz")
    assert_whole(aoadmm.load(tmp_path / "again.npz"), expected)


@pytest.mark.parametrize("name", [name for name in index("models") if name in CALLS])
def test_a_loaded_model_scores_data(name, tmp_path):
    assert_scores(loaded(name, tmp_path), CALLS[name])


def test_a_normalized_model_scores_in_its_own_scale(tmp_path):
    assert_scores(loaded("normalized", tmp_path), cases.fit())
    assert_scores(unpickled("model_normalized"), cases.fit())


def test_a_model_whose_code_was_not_saved_asks_for_it(tmp_path):
    for model in (loaded("own_constraint", tmp_path), unpickled("loaded_without_code")):
        with pytest.raises(ValueError, match="constraints="):
            model.transform(cases.DATA)
        assert_scores(model, cases.fit(), constraints=cases.Near(0.5))
    model = loaded("own_loss_gradient", tmp_path)
    with pytest.raises(ValueError, match="loss="):
        model.transform(cases.DATA)
    assert_scores(model, cases.fit(), loss=cases.SoftL1())


def test_a_loaded_model_starts_a_fit(tmp_path):
    model, call = loaded("ended_max_iter", tmp_path), cases.fit()
    assert call.objective(call(init=model, n_iter_max=2)) < call.objective(model)


@pytest.mark.parametrize("name", index("pickles"))
def test_a_pickle_opens_whole_and_pickles_again(name):
    value, expected = unpickled(name), index("pickles")[name]
    for version in (value, copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
        assert_whole(version, expected)


@pytest.mark.parametrize("name", [n for n in pickles("model_") if n != "model_normalized"])
def test_an_unpickled_model_scores_data_and_saves(name, tmp_path):
    model, call = unpickled(name), cases.KINDS.get(name.removeprefix("model_"), cases.fit())
    assert_scores(model, call)
    model.save(tmp_path / "model.npz")
    again = aoadmm.load(tmp_path / "model.npz")
    assert record([again.factors, again.report]) == record([model.factors, model.report])


@pytest.mark.parametrize("name", pickles("constraint_"))
def test_an_unpickled_constraint_means_the_same(name):
    term, expected = unpickled(name), index("pickles")[name]
    near = term.prox(cases.uniform(9, cases.SHAPE[0], cases.RANK) * 4 - 1, 0.5)
    np.testing.assert_allclose(near, expected["prox"], atol=1e-7)
    assert float(term.value(near)) == pytest.approx(expected["value"], rel=1e-6)
    old, new = cases.on_first_mode(term), cases.EACH_TERM[name]
    options = {"init": (None, cases.START), "n_iter_max": 2}
    np.testing.assert_allclose(old(**options).to_tensor(), new(**options).to_tensor(), atol=1e-7)


@pytest.mark.parametrize("name", pickles("loss_"))
def test_an_unpickled_loss_means_the_same(name):
    loss, call = unpickled(name), cases.EACH_TERM[name]
    found = loss.value(np.array([0.25, 1]), np.array([0.5, 2]))
    np.testing.assert_allclose(found, index("pickles")[name]["value"])
    options = {"init": (None, cases.START), "n_iter_max": 2}
    np.testing.assert_allclose(call(loss=loss, **options).to_tensor(), call(**options).to_tensor())


def test_an_unpickled_solver_fits_as_a_new_one():
    call = cases.fit(n_iter_max=5)
    for name, new in [
        ("solver", aoadmm.Solver(inner_iterations=3)),
        ("solver_paper", aoadmm.Solver.paper()),
    ]:
        assert unpickled(name) == new
        assert call(solver=unpickled(name)).report.errors == call(solver=new).report.errors


def test_an_unpickled_selection_keeps_its_advice():
    selection = unpickled("selection")
    assert selection.model is selection.models[selection.best] and selection.alternative is None
    assert selection.best.reason == selection.reason == unpickled("selection_best").reason
    assert selection.reason in str(selection) and "core_consistency" in str(selection)


@pytest.mark.parametrize("name", pickles("dataset_"))
def test_an_unpickled_dataset_is_fitted(name):
    data = unpickled(name)
    model = aoadmm.factorize(data, 1, random_state=0)
    assert record([model.mode_names, model.labels]) == record([data.mode_names, data.labels])
    values = np.asarray(data)
    error = np.sqrt(np.nansum((values - cases.dense(*model)) ** 2) / np.nansum(values**2))
    assert model.report.errors[-1] == pytest.approx(error)


@pytest.mark.parametrize("name", pickles("fitted_", "unfitted_"))
def test_an_unpickled_estimator_fits_as_a_new_one(name):
    old, (new, data) = unpickled(name), cases.estimators()[name.split("_", 1)[1]]
    if "codes" in index("pickles")[name]:
        codes = index("pickles")[name]["codes"]
        np.testing.assert_allclose(old.transform(data), codes, atol=5e-3 * np.abs(codes).max())
    if hasattr(new, "get_params"):
        assert record(clone(old).get_params()) == record(new.get_params())
        np.testing.assert_allclose(old.fit_transform(data), new.fit_transform(data))
    else:
        found, expected = (cases.dense(*one.fit_transform(data)) for one in (old, new))
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("ended_exact", "CONVERGED"),
        ("ended_max_iter", "MAX_ITER"),
        ("ended_max_time", "MAX_TIME"),
        ("ended_callback", "STOPPED"),
        ("still_running", "STOPPED"),
        ("ended_infeasible", "INFEASIBLE"),
        ("ended_not_finite", "DIVERGED"),
    ],
)
def test_a_model_saved_without_a_status_gets_one(name, status, tmp_path):
    report = loaded(name, tmp_path).report
    assert (report.status, report.stationarity) == (aoadmm.Status[status], None)
