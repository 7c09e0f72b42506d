"""Problems on which a plain start ends far from the best objective, as if it had converged."""

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from benchmarks import bench_answers, real_tensors


@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_free_factor_takes_the_sign_that_a_non_negative_core_cannot(init):
    terms = {"core": "non_negative"}
    model = aoadmm.factorize_tucker(np.full((5, 4, 3), -2.0), 1, constraints=terms, init=init)
    np.testing.assert_allclose(model.to_tensor(), -2, rtol=1e-6)


@pytest.mark.parametrize("penalty", [prox.L1(0.01), prox.GroupLasso(0.01)], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_a_spare_tucker_column_neither_collapses_nor_explodes_in_gaps(penalty, seed):
    rng, ranks = np.random.default_rng(seed), (2, 3, 1)
    factors = [rng.random((n, r)) / n**0.5 for n, r in zip((9, 8, 7), ranks, strict=True)]
    tensor = np.einsum("pqr,ip,jq,kr->ijk", 3 * rng.random(ranks), *factors)
    tensor += 0.1 * tensor.std() * rng.standard_normal(tensor.shape)
    tensor[rng.random(tensor.shape) < 0.2] = np.nan
    terms = {0: prox.L2Ball(), 1: penalty, 2: prox.L2Ball(), "core": prox.Ridge(0.01)}
    model = aoadmm.factorize_tucker(tensor, ranks, constraints=terms, random_state=seed)
    assert model.report.objective[-1] < 0.2 * np.nansum(tensor**2) / 2
    assert abs(model.factors[1]).max() < 100


@pytest.mark.parametrize("seed", range(8))
def test_a_fixed_entry_finds_the_component_that_it_describes(seed):
    """A reaction begins with one species alone, and the first column is said to be that one."""
    time = np.linspace(0, 6, 30)
    first, second = np.exp(-time), time * np.exp(-time)
    amounts = np.column_stack([first, second, 1 - first - second])
    data = amounts @ np.exp(-(((np.arange(50) - np.c_[[10, 25, 40]]) / 5) ** 2))
    start = np.zeros(amounts.shape, bool)
    start[0, 0] = True
    terms = {0: [prox.Simplex(over="rows"), prox.Fixed(1.0, where=start)], 1: "non_negative"}
    assert aoadmm.factorize(data, 3, constraints=terms, random_state=seed).report.errors[-1] < 2e-3


def test_a_few_of_many_fixed_atoms_are_chosen_as_well_as_from_a_dense_fit():
    rng = np.random.default_rng(1)
    atoms = 1e-6 + np.array([rng.dirichlet([spread] * 60) for spread in [0.1, 3] * 20]).T
    counts = rng.poisson(atoms[:, :4] @ rng.uniform(500, 2000, (4, 12))).astype(float)
    options = {"loss": "kl", "fixed_modes": [0], "random_state": 0}
    few, start = {1: prox.Cardinality(4, over="rows")}, (None, [atoms, None])
    dense = aoadmm.factorize(counts, 40, init=start, **options)
    goal = aoadmm.factorize(counts, 40, init=dense, constraints=few, **options)
    found = aoadmm.factorize(counts, 40, init=start, constraints=few, **options)
    assert found.report.objective[-1] < 1.05 * goal.report.objective[-1]


def test_the_race_beats_single_starts_on_real_data():
    problem = real_tensors.problem("tuning", "serology", subsampled=False)
    least = real_tensors.least_objectives()["serology, whole, rank 8"]

    def misses(**options):
        options |= problem.options
        fits = (aoadmm.factorize(problem.values, 8, random_state=s, **options) for s in range(8))
        return sum(fit.report.objective[-1] > 1.01 * least for fit in fits)

    assert misses() <= 2 < 5 <= misses(init="random")


@pytest.mark.parametrize(
    ("kind", "seed", "words"),
    [
        ("Tucker", 1_000_087, "L0, least squares loss"),
        ("Tucker", 1_000_173, "TotalVariation, L1 loss"),
        ("PARAFAC2", 1_000_318, "LogPenalty, Alpha loss"),
        ("PARAFAC2", 1_000_364, "Simplex, Bernoulli odds loss"),
    ],
)
def test_a_random_problem_ends_as_low_as_from_its_truth(kind, seed, words):
    trial = bench_answers.random_trial(kind, seed)
    assert trial.said.startswith(words)
    assert not trial.fault


@pytest.mark.parametrize("penalty", [prox.L1(0.01), prox.LogPenalty(0.01, 1.0)], ids=str)
def test_a_penalised_tucker_factor_gives_its_scale_to_every_norm_bound(penalty):
    rng, ranks = np.random.default_rng(0), (2, 3, 2)
    factors = [rng.standard_normal(shape) for shape in zip((9, 8, 7), ranks, strict=True)]
    tensor = np.einsum("pqr,ip,jq,kr->ijk", rng.standard_normal(ranks), *factors)
    terms = {0: penalty, 1: prox.L2Ball(3.0), 2: prox.L2Ball(), "core": prox.L2Ball(2.0)}
    start = np.full(ranks, 0.01), [factor / 100 for factor in factors]
    model = aoadmm.factorize_tucker(tensor, ranks, constraints=terms, init=start, n_iter_max=40)
    assert np.linalg.norm(model.core) == pytest.approx(2, rel=0.01)
    for factor, radius in zip(model.factors[1:], (3, 1), strict=True):
        assert np.linalg.norm(factor, axis=0) == pytest.approx(radius, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*can do nothing")
def test_the_objective_is_true_where_a_penalty_makes_columns_nearly_dependent():
    rng, term = np.random.default_rng(0), prox.TotalVariation(0.4)
    factors = [rng.standard_normal((n, 2)) for n in (9, 8, 7)]
    core = rng.standard_normal((2, 2, 2))
    tensor = np.einsum("pqr,ip,jq,kr->ijk", core, *factors) + 0.1 * rng.standard_normal((9, 8, 7))
    skew = np.array([[1, 1], [0, 1e-5]])
    factors[1], core = factors[1] @ skew, np.einsum("sq,pqr->psr", np.linalg.inv(skew), core)
    options = {"constraints": {1: term}, "init": (core, factors), "n_iter_max": 3}
    model = aoadmm.factorize_tucker(tensor, 2, **options)
    expected = ((model.to_tensor() - tensor) ** 2).sum() / 2 + term.value(model.factors[1])
    assert model.report.objective[-1] == pytest.approx(expected, rel=1e-9)
