"""Which mode is emission, and blanks, Raman areas and dilutions that differ between samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import aoadmm
from aoadmm.analysis.preparation.samples import paired
from aoadmm.io import Dataset
from tests.scans import simulate

SCANS = simulate(6, (280, 620, 5), (240, 450, 10), heights=(0, 0, 0, 0))
DATA, (NAMES, EM, EX) = SCANS.data, SCANS.data.labels
WATER = simulate(1, (280, 620, 5), (240, 450, 10), heights=(5, 0, 1, 0)).scatter[0]
BLANKS = {"mon": pd.DataFrame(WATER, EM, EX), "tue": pd.DataFrame(2 * WATER, EM, EX)}
DAYS = ["mon", "tue", "tue", "mon", "mon", "tue"]
LAMP = np.array([1.0, 2, 2, 1, 1, 2])[:, None, None]
RAW = replace(DATA, tensor=LAMP * (DATA.tensor + WATER))


def written(folder, data, turned=False):
    for name, scan in zip(data.labels[0], data.tensor, strict=True):
        frame = pd.DataFrame(scan, *data.labels[1:])
        (frame.T if turned else frame).to_csv(folder / f"{name}.csv")
    return folder


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("excitation", [(240, 450, 10), (250, 700, 10), (280, 620, 10)])
def test_the_roles_are_told_once_and_survive_cuts(tmp_path, turned, excitation):
    scans = simulate(4, (280, 620, 10), excitation, heights=(20, 0, 0, 0)).data
    raw = aoadmm.io.read(written(tmp_path, replace(scans, tensor=scans.tensor + 0.5), turned))
    roles = ("excitation", "emission") if turned else ("emission", "excitation")
    assert raw.mode_names == ("sample", *roles) and "light is emitted" in raw.notes[-1]
    cut = aoadmm.prepare(raw, keep={"emission": (280, 400), "excitation": (380, None)})
    assert cut.mode_names == raw.mode_names
    assert cut.labels[1 + turned].max() == 400


def test_row_and_column_go_on_naming_them(tmp_path):
    raw = aoadmm.io.read(written(tmp_path, DATA, turned=True))
    data = aoadmm.prepare(raw, keep={"row": (250, 400)}, scale="column")
    assert data.shape == (6, 16, len(EM))
    mask = xr.DataArray(np.ones((len(EM), 16), bool), dims=("column", "row"))
    model = aoadmm.factorize(
        data, 3, constraints={"row": "non_negative"}, mask=mask, random_state=0
    )
    assert [len(terms) for terms in model.constraints] == [0, 1, 0]
    block = aoadmm.Block(raw, ("sample", "column", "row"))
    assert "22 row × 69 column" in repr(block)


def test_a_model_of_rows_and_columns_scores_named_scans(tmp_path):
    old = replace(DATA, mode_names=("sample", "row", "column"))
    model = aoadmm.factorize(old, 3, constraints="non_negative", random_state=0)
    scores = model.transform(aoadmm.io.read(written(tmp_path, DATA)))
    assert_allclose(scores, model.factors[0], rtol=1e-2)


def test_weights_keep_the_orientation_of_their_file(tmp_path):
    """They are large where there is no light, which would name their modes the wrong way."""
    grid = np.arange(280.0, 500, 10)
    scan = simulate(1, (280, 490, 10), (280, 490, 10), heights=(0, 0, 0, 0)).data.tensor[0]
    weights = np.where(grid[:, None] > grid, 1.0, 9.0)
    for name, values in {"scan": scan, "weights": weights}.items():
        pd.DataFrame(values, grid, grid).to_csv(tmp_path / f"{name}.csv")
    data, read = (aoadmm.io.read(tmp_path / f"{name}.csv") for name in ("scan", "weights"))
    fits = (aoadmm.factorize(data, 1, entry_weights=w, random_state=0) for w in (read, weights))
    assert_allclose(*(fit.to_tensor() for fit in fits))


def test_data_that_does_not_tell_says_so(tmp_path):
    grid = np.arange(300.0, 500, 10)
    noise = np.random.default_rng(0).random((2, len(grid), len(grid)))
    folder = written(tmp_path, Dataset(noise, labels=(np.array(["a", "b"]), grid, grid)))
    with pytest.warns(UserWarning, match='modes="sample,emission,excitation"'):
        raw = aoadmm.io.read(folder)
    assert raw.mode_names == ("sample", "row", "column")
    with pytest.warns(UserWarning, match="does not tell which is emission"):
        cut = aoadmm.prepare(raw, keep={"emission": (300, 350)})
    assert cut.mode_names == ("sample", "emission", "excitation") and cut.shape[1] == 6
    assert not aoadmm.io.read(folder, modes="sample,excitation,emission").warnings


@pytest.mark.parametrize(
    "groups",
    [
        DAYS,
        np.array(DAYS),
        dict(zip(NAMES[::-1], DAYS[::-1], strict=True)),
        pd.Series(DAYS, NAMES)[::-1],
        pd.Series(DAYS, NAMES, dtype="category"),
    ],
)
def test_each_day_has_its_blank_and_its_raman_area(groups):
    one = aoadmm.prepare(replace(DATA, tensor=DATA.tensor + WATER), blank=WATER, raman=True)
    data = aoadmm.prepare(RAW, blank=BLANKS, groups=groups, raman=True, drop={"sample": "s1"})
    assert_allclose(data.tensor, np.delete(one.tensor, 1, 0), atol=1e-12)


def test_blanks_among_the_samples_and_areas_by_day():
    labels = np.array([*NAMES, "b1", "b2"]), EM, EX
    raw = replace(RAW, tensor=np.concatenate([RAW.tensor, [WATER, 2 * WATER]]), labels=labels)
    blank, areas = {1: "b1", 2: ["b2"]}, {2: 2.0, 1: 1.0}
    for groups in ([1, 2, 2, 1, 1, 2], [1, 2, 2, 1, 1, 2, None, None]):
        data = aoadmm.prepare(raw, blank=blank, groups=groups, raman=areas)
        assert_allclose(data.tensor, DATA.tensor, atol=1e-12)
    with pytest.warns(UserWarning, match="mean of 2 blanks.*groups"):
        aoadmm.prepare(raw, blank=["b1", "b2"])


def test_a_blank_and_an_area_for_each_sample():
    blank = {name: BLANKS[day] for name, day in zip(NAMES, DAYS, strict=True)}
    data = aoadmm.prepare(RAW, blank=blank, raman=LAMP.ravel())
    assert_allclose(data.tensor, DATA.tensor, atol=1e-12)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(1, 100), min_size=6, max_size=6), st.permutations(range(6)))
def test_dilution_is_undone_whatever_the_order_of_the_labels(factors, order):
    diluted = replace(DATA, tensor=DATA.tensor / np.reshape(factors, (6, 1, 1)))
    data = aoadmm.prepare(diluted, dilution=pd.Series(factors, NAMES).iloc[order])
    assert_allclose(data.tensor, DATA.tensor)


def test_new_samples_bring_their_own_blanks_and_dilutions(tmp_path):
    data = aoadmm.prepare(RAW, blank=BLANKS, groups=DAYS, raman=True, scale="emission")
    aoadmm.factorize(data, 3, constraints="non_negative", random_state=0).save(tmp_path / "m.npz")
    model = aoadmm.load(tmp_path / "m.npz")
    with pytest.raises(ValueError, match=r"prepare\(new_data, blank="):
        model.transform(RAW)
    new = replace(DATA, tensor=3 * (DATA.tensor / 4 + WATER))
    new = aoadmm.prepare(new, blank=3 * WATER, raman=True, dilution=4)
    assert_allclose(model.fmax(new), model.fmax(), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blank": BLANKS}, "give groups"),
        ({"blank": BLANKS, "groups": DAYS[1:]}, "groups has 5 values, but the data has 6"),
        ({"blank": BLANKS, "groups": [*DAYS[1:], "wed"]}, "'wed', the group of sample s5"),
        ({"blank": WATER, "groups": DAYS}, "neither is a dict"),
        ({"blank": {}}, "empty dict"),
        ({"dilution": [1, 1, 0, 1, 1, 1]}, "dilution of sample s2"),
        ({"dilution": [1, 1, 1, np.nan, 1, 1]}, "dilution of sample s3"),
        ({"dilution": {"s0": 2}}, "dilution lacks the labels s1"),
    ],
)
def test_what_does_not_suit_the_samples_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        aoadmm.prepare(RAW, **options)


def test_an_ending_never_pairs_different_numbers():
    assert paired(np.array(["s10PEM"]), np.array(["s1", "s10"])).tolist() == ["s1PEM", "s10PEM"]
    assert paired(np.array(["s10PEM"]), np.array(["s1"])).tolist() == ["s1"]
    assert paired(np.array(["aAPEM", "bAPEM"]), np.array(["aA", "bA"])).tolist() == [
        "aAPEM",
        "bAPEM",
    ]
