"""Minimum volume finds the spectra of mixtures of which none is pure."""

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_numpy
from benchmarks.bench_uniqueness import angle, noisy, shares, spectra

RNG = np.random.default_rng(0)
TRUTH = spectra(RNG, 3)[::4]
DATA = noisy(RNG, shares(RNG, 3, 0.8, 200) @ TRUTH.T, 0.01)


def unmix(data=DATA, *more, term=None, rank=3, **options):
    terms = {0: prox.Simplex(over="rows"), 1: ["non_negative", term or prox.MinVolume(), *more]}
    return aoadmm.factorize(data, rank, constraints=terms, random_state=0, **options)


def volume_of(model):
    return next(term for term in model.constraints[1] if isinstance(term, prox.MinVolume))


@pytest.fixture(scope="module")
def model():
    return unmix()


def test_it_finds_what_plain_nmf_cannot(backend):
    plain = aoadmm.factorize(DATA, 3, constraints="non_negative", random_state=0)
    assert (
        angle(TRUTH, to_numpy(unmix(backend(DATA)).factors[1]))
        < 1
        < 4
        < angle(TRUTH, plain.factors[1])
    )


def test_the_objective_is_the_stated_formula(model):
    term, (amounts, found) = volume_of(model), model.factors
    volume = np.linalg.slogdet(found.T @ found + term.delta * np.eye(3))[1]
    expected = ((DATA - amounts @ found.T) ** 2).sum() / 2 + term.strength / 2 * volume
    assert model.report.objective[-1] == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_default_does_not_depend_on_the_units(model, scale):
    other = unmix(scale * DATA)
    assert volume_of(other).strength == pytest.approx(scale**2 * volume_of(model).strength, 1e-2)
    assert angle(model.factors[1], other.factors[1]) < 0.1


def test_it_works_with_gaps():
    seen = np.random.default_rng(1).random(DATA.shape) > 0.2
    assert angle(TRUTH, unmix(np.where(seen, DATA, 99), mask=seen).factors[1]) < 1


def test_it_works_beside_other_terms_on_its_mode():
    found = unmix(DATA, prox.Smooth(1e-3), prox.Box(None, 1.2 * TRUTH.max())).factors[1]
    assert angle(TRUTH, found) < 1 and found.min() >= 0 and found.max() <= 1.2 * TRUTH.max()


def test_a_collapse_is_warned_of():
    with pytest.warns(UserWarning, match="collapsed a component"):
        unmix(term=prox.MinVolume(50.0))


def test_it_warns_if_the_other_factor_can_take_the_scale():
    with pytest.warns(UserWarning, match="MinVolume.* on mode 1 can"):
        aoadmm.factorize(DATA, 3, constraints={1: prox.MinVolume(0.1)}, n_iter_max=2, init="random")


def test_a_saved_model_keeps_its_numbers_and_scores_new_samples(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded = aoadmm.load(tmp_path / "model.npz")
    assert volume_of(loaded).strength == volume_of(model).strength > 0
    np.testing.assert_allclose(loaded.transform(DATA[:5]), model.factors[0][:5], atol=1e-3)


def test_refine_needs_a_strength_and_then_lowers_the_objective(model):
    start = [model.factors[0], 1.05 * model.factors[1]]
    with pytest.raises(ValueError, match="needs a strength"):
        aoadmm.refine(DATA, start, 1, constraints={1: prox.MinVolume()})
    found = aoadmm.refine(
        DATA, start, 20, constraints=dict(enumerate(map(list, model.constraints)))
    )
    before, after = (
        unmix(init=(None, each), n_iter_max=0).report.objective[-1] for each in (start, found)
    )
    assert after < before


def test_a_tucker_core_has_no_volume():
    with pytest.raises(ValueError, match="one matrix, unlike the core"):
        aoadmm.factorize_tucker(DATA, 2, constraints={"core": prox.MinVolume(1.0)})
