"""What 1cd37c4 saved of each kind of model opens whole, and can be used."""

import copy
import pickle

import numpy as np
import pytest

import aoadmm
from tests.released.kinds import CALLS, CHECKPOINTS, MATRIX
from tests.released.records import SECOND, index, stored
from tests.released.test_saved import assert_whole

MODELS, PICKLES, STOPPED = (index(kind, SECOND) for kind in ("models", "pickles", "checkpoints"))


def unpickled(name):
    return pickle.loads(stored("pickles", f"{name}.pickle", SECOND))


def assert_scores(model, name):
    """A converged model's own data gives its first factor back."""
    call = CALLS[name.removesuffix("_normalized")]
    if name == "coupled_symmetric":  # a new node's link to itself is not among its data
        return
    found = model.transform(call.data, **{k: v for k, v in call.options.items() if k == "mask"})
    factor = model.factors["sample" if name.startswith("coupled") else 0]
    assert np.linalg.norm(found - factor) <= 0.05 * np.linalg.norm(factor)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_loads_whole_saves_again_and_scores(name, tmp_path):
    (path := tmp_path / "model.npz").write_bytes(stored("models", f"{name}.npz", SECOND))
    assert_whole(model := aoadmm.load(path), MODELS[name])
    model.save(path)
    assert_whole(aoadmm.load(path), MODELS[name])
    assert_scores(model, name)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_opens_whole_and_pickles_again(name):
    value = unpickled(name)
    for version in (value, copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
        assert_whole(version, PICKLES[name])
    if name.startswith("model_"):
        assert_scores(value, name.removeprefix("model_"))
    if codes := PICKLES[name].get("codes"):
        np.testing.assert_allclose(value.transform(MATRIX), codes, atol=5e-3 * np.abs(codes).max())


@pytest.mark.parametrize(("kind", "mode"), [("cp", 1), ("parafac2", 2), ("coupled", 1)])
def test_a_pickle_keeps_its_fixed_modes(kind, mode):
    model, data = unpickled(f"model_{kind}_fixed"), CALLS[kind].data
    errors = aoadmm.validate(model, data, random_state=0).standard_errors
    assert errors[mode].max() < 1e-12 < errors[0].max()


@pytest.mark.parametrize("name", STOPPED)
def test_a_checkpoint_resumes(name, tmp_path):
    (path := tmp_path / "fit").write_bytes(stored("checkpoints", f"{name}.npz", SECOND))
    before, seen = STOPPED[name], []
    report = CHECKPOINTS[name](checkpoint=path, callback=seen.append).report
    if name.startswith("finished"):
        assert not seen and (report.n_iter, report.converged) == (before["n_iter"], True)
    else:
        # The times tell a resumed fit from one that was run again with the same seed.
        assert seen[0].report.n_iter == before["n_iter"] + 1
        assert seen[0].report.times[:-1] == before["history"]["times"]
    assert report.objective[-1] <= 1.005 * before["reached"]
