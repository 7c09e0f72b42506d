"""What docs/constraints.md shows and promises."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from aoadmm import prox
from aoadmm.prox._base import REGISTRY
from aoadmm.prox._combine import combine
from tests.prox.cases import catalogue

PAGE = (Path(__file__).parents[2] / "docs" / "constraints.md").read_text(encoding="utf-8")


def test_the_examples_run(monkeypatch):
    monkeypatch.setitem(REGISTRY, "zero_mean", None)  # so that the name is removed afterwards
    names = {"__name__": "example"}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*can do nothing")
        for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            exec(block, names)
    assert names["new_codes"].shape == (5, 24)
    assert np.abs(names["model"].factors[1].mean(axis=0)).max() < 1e-9


def test_the_tables_mark_each_constraint_as_it_is():
    for term in catalogue(7, 3):
        (marks,) = re.findall(rf"^\| `{type(term).__name__}\(.*?\)`(.*?)\|", PAGE, re.MULTILINE)
        assert ("†" not in marks, "ℝ" in marks) == (term.convex, term.real_only), term


L1, SIGN, BOX, BALL = prox.L1(1), prox.NonNegative(), prox.Box(-0.5, 0.8), prox.L2Ball(0.9)
COUNT, SIMPLEX, BUDGET = prox.Cardinality(2), prox.Simplex(), prox.L1Ball(2)
RISING, STEPS, PEAK = prox.Monotone(), prox.TotalVariation(1), prox.Unimodal()
ENTRIES, UNIT = prox.Fixed(0.1, where=np.eye(7, 3)), prox.UnitNorm()


@pytest.mark.parametrize(
    "choices",
    [
        ([L1, prox.L0(1), prox.LogPenalty(1, 1), COUNT, BUDGET, SIMPLEX], [BOX], [ENTRIES]),
        ([L1], [SIGN], [prox.GroupLasso(1)], [prox.Frobenius(1)]),
        ([L1], [SIGN], [BALL, UNIT]),
        ([COUNT], [SIMPLEX]),
        ([COUNT], [SIGN], [BALL, UNIT]),
        ([RISING], [STEPS], [L1], [BOX], [SIMPLEX, BUDGET]),
        ([RISING, STEPS, PEAK], [SIGN], [BALL]),
        ([PEAK], [BOX]),
        ([prox.Smooth(1), RISING, BUDGET], [prox.Fixed(0.1, columns=0)], [prox.Ridge(1)]),
    ],
)
def test_the_listed_closed_forms_are_one_split(choices):
    for chosen in itertools.product(*([None, *options] for options in choices)):
        assert len(combine(list(filter(None, chosen)), (7, 3), is_complex=False).splits) <= 1, (
            chosen
        )
