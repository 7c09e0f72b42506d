"""What constraints say of themselves, and what a subclass or a wrapper keeps of it."""

import pickle

import numpy as np
import pytest

from aoadmm import prox
from aoadmm.prox._combine import combine
from aoadmm.prox._user import has_value
from aoadmm.prox._wrapped import feasible, in_units
from tests.prox.cases import CLOSED_FORMS, catalogue
from tests.prox.oracles import name

SHAPE = (7, 3)
X = np.random.default_rng(0).standard_normal(SHAPE)
TERMS = [*catalogue(*SHAPE), *(combine(t, SHAPE, is_complex=False).splits[0] for t in CLOSED_FORMS)]


def splits(*terms):
    return combine(terms, SHAPE, is_complex=False).splits


def test_which_terms_are_uniform():
    rest = {type(term).__name__ for term in catalogue(*SHAPE) if not term.uniform}
    assert rest == {"Box", "Cardinality", "Fixed", "Frobenius", "MinVolume", "Orthonormal"}
    assert prox.Box(0, 1).uniform and prox.Cardinality(2, "rows").uniform
    assert splits(prox.L1(1), "non_negative", "l2_ball")[0].uniform
    assert not splits(prox.L1(1), prox.Fixed(1, columns=0))[0].uniform


@pytest.mark.parametrize("term", TERMS, ids=lambda term: type(term).__name__)
def test_wrappers_are_the_term_in_other_units_and_its_set(term):
    scaled = in_units(term, 4.0, 32.0)
    h = term.prox(4 * X, 0.35)
    np.testing.assert_allclose(4 * scaled.prox(X, np.array(0.7)), h, atol=1e-12)
    assert 32 * scaled.value(h / 4) == pytest.approx(term.value(h))
    hard = feasible(term)
    assert hard.value(h) == 0
    np.testing.assert_allclose(hard.prox(h, 1.0), h, atol=1e-12)


def test_wrappers_keep_the_contract():
    (term,) = splits(prox.L1(0.4), "non_negative", "l2_ball")
    for wrapped in feasible(term), in_units(term, 4.0, 32.0):
        assert wrapped.uniform and wrapped.non_negative
        prox.check_constraint(wrapped)
    assert in_units(prox.L2Ball(2), 4.0, 32.0)._radius == 0.5


BY_COLUMN = (prox.Separable.ENTRIES, prox.Separable.COLUMNS)


@pytest.mark.parametrize(
    "term", [t for t in catalogue(*SHAPE) if has_value(t) and t.separable in BY_COLUMN], ids=name
)
def test_column_values_are_the_values_of_the_columns(term):
    np.testing.assert_allclose(term._column_values(X), [term.value(column) for column in X.T])


@pytest.mark.parametrize("term", [prox.Simplex(2), prox.L2Ball(0.5)], ids=name)
@pytest.mark.parametrize("size", [1.0, 4.0])
def test_a_weighted_projection_is_optimal(term, size):
    """No feasible point lies at an acute angle, in the metric that the steps set."""
    rng, (plain,) = np.random.default_rng(1), splits(term, "non_negative")
    step = np.exp(rng.uniform(-2, 2, SHAPE))
    h = size * in_units(term, size, 8.0)._weighted(True).prox(X / size, step)
    np.testing.assert_allclose(plain.prox(h, 1.0), h, atol=1e-12)
    rivals = [plain.prox(h + 0.1 * rng.standard_normal(SHAPE), 1.0) for _ in range(100)]
    assert max(((X - h) / step * (rival - h)).sum() for rival in rivals) < 1e-6


class Capping:
    def prox(self, x, step):
        return x.clip(-1, 0.3)


class Redefined(prox.NonNegative):
    prox = Capping.prox


class Mixed(Capping, prox.NonNegative):
    pass


class Mild(prox.L1):
    def __init__(self):
        super().__init__(0.1)


@pytest.mark.parametrize("term", [Redefined(), Mixed()], ids=["redefined", "mixed in"])
def test_a_subclass_with_another_prox_is_not_its_parent(term):
    assert not (term.uniform or term.non_negative or term._is_non_negativity)
    np.testing.assert_array_equal(term._at_step(1.0, X)(X), X.clip(-1, 0.3))
    assert len(splits(term, prox.L1(1))) == 2


def test_a_subclass_with_another_value_is_not_its_parent():
    class Doubled(prox.Ridge):
        def value(self, x):
            return (x * x).sum()

    assert combine([Doubled(1)], SHAPE, is_complex=False).ridge == 0
    np.testing.assert_allclose(Doubled(1)._column_values(X), (X * X).sum(0))


def test_a_subclass_with_the_same_formula_is_its_parent():
    (split,) = splits(Mild(), Mild(), "non_negative")
    np.testing.assert_allclose(split.prox(X, 1.0), (X - 0.2).clip(0))
    assert pickle.loads(pickle.dumps(Mild())).uniform
