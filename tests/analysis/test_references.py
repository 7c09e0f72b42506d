"""One factor against a catalogue."""

import numpy as np
import pandas as pd
import pytest

import aoadmm

RNG = np.random.default_rng(0)
CHANNELS = [f"c{n}" for n in range(12)]
CATALOGUE = pd.DataFrame(RNG.dirichlet([0.3] * 12, 30).T, CHANNELS, [f"SBS{n}" for n in range(30)])
AMOUNTS = np.vstack([np.eye(2), RNG.random((8, 2))])
COUNTS = (CATALOGUE[["SBS7", "SBS21"]] @ AMOUNTS.T).rename_axis(index="channel", columns="genome")


@pytest.fixture(scope="module")
def model():
    known = (None, [CATALOGUE[["SBS7", "SBS21"]].to_numpy(), AMOUNTS])
    return aoadmm.factorize(COUNTS, 2, constraints="non_negative", init=known)


@pytest.mark.parametrize(
    "table",
    [
        CATALOGUE,
        CATALOGUE[::-1],
        CATALOGUE.T,
        pd.concat([CATALOGUE, CATALOGUE[:1].set_axis(["x"])]),
    ],
    ids=["as it is", "reversed", "transposed", "a spare row"],
)
def test_rows_are_matched_by_label(model, table):
    found = aoadmm.compare(model, table, mode="channel")
    assert [own[0][0] for own in found.best()] == ["SBS7", "SBS21"]
    units = CATALOGUE / np.linalg.norm(CATALOGUE, axis=0)
    np.testing.assert_allclose(found.to_frame(), units[["SBS7", "SBS21"]].T @ units, atol=1e-9)


def test_a_plain_array_or_one_column_goes_by_position(model):
    assert list(aoadmm.compare(model, CATALOGUE.to_numpy(), mode=0).permutation) == [7, 21]
    assert aoadmm.compare(model, CATALOGUE["SBS21"], mode=0).congruence[1] == pytest.approx(1)


def test_a_reference_is_compared_where_it_has_values(model):
    table = CATALOGUE.copy()
    table.loc["c3", "SBS7"] = np.nan
    assert aoadmm.compare(model, table, mode=0).congruence[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (CATALOGUE[1:], "c0"),
        (CATALOGUE.to_numpy()[1:], "length 12 .* 11 rows"),
        (CATALOGUE * np.inf, "finite"),
        (np.zeros((12, 0)), "some entries"),
    ],
)
def test_a_table_that_does_not_suit_is_refused(model, table, cause):
    with pytest.raises(ValueError, match=cause):
        aoadmm.compare(model, table, mode=0)
