"""The warning for a penalty that another factor can undo by growing."""

import numpy as np
import pytest

import aoadmm
from aoadmm import prox
from aoadmm.prox._combine import combine
from aoadmm.prox._scale import absorbed_penalties
from tests.problems import planted

L1, BALL, POSITIVE = prox.L1(0.1), prox.L2Ball(), prox.NonNegative()


def messages(*modes, fixed=()):
    return absorbed_penalties([combine(m, (6, 3), is_complex=False) for m in modes], fixed)


@pytest.mark.parametrize(
    "term",
    [L1, prox.Ridge(1), prox.Smooth(1), prox.TotalVariation(1), prox.LogPenalty(1, 1)],
)
@pytest.mark.parametrize(
    "other", [[], [POSITIVE], [prox.Box(1, None)], [prox.Unimodal()], [prox.L0(1)], [prox.L1(0)]]
)
def test_a_free_factor_absorbs_a_penalty(term, other):
    (message,) = messages([term, POSITIVE], [BALL], other)
    assert message.startswith(f"{type(term).__name__} on mode 0 can do nothing")
    assert message.endswith("Add prox.L2Ball() or prox.Ridge(strength) to mode 2.")


@pytest.mark.parametrize(
    "modes",
    [
        ([L1], [BALL], [prox.Simplex()]),
        ([L1], [prox.Ridge(1)], [L1]),
        ([L1], [prox.Box(0, 1)], [prox.Orthonormal()]),
        ([prox.Smooth(1), prox.UnitNorm()], [], []),
        ([prox.Smooth(1), prox.Simplex()], [], []),
        ([prox.L0(1)], [], []),
        ([prox.L1(0)], [], []),
        ([L1], [lambda x: x.clip(0, 1)]),
    ],
)
def test_no_warning_where_the_scale_is_held_or_does_not_matter(modes):
    assert messages(*modes) == []


def test_fixed_modes_absorb_nothing():
    assert messages([L1], [], [], fixed=(1, 2)) == messages([L1], [], [], fixed=(0,)) == []


def test_only_the_columns_beside_known_ones_can_grow():
    (message,) = messages([L1], [prox.Fixed(1, columns=0)])
    assert "to columns [1, 2]" in message and "L2Ball" not in message


def test_factorize_warns_and_the_remedy_holds(recwarn):
    tensor, _ = planted()
    aoadmm.factorize(tensor, 3, constraints={0: L1, 1: BALL, 2: BALL}, random_state=0)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="L1 on mode 0 can do nothing.*modes 1 and 2"):
        model = aoadmm.factorize(tensor, 3, constraints={0: L1}, n_iter_max=2, random_state=0)
    assert np.isfinite(model.report.objective).all()
