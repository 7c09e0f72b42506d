"""A sequence of arrays means what their stack does; and sizes that are refused at once."""

import csv
import os
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import aoadmm
from aoadmm._support import memory
from aoadmm.backend import name_of
from aoadmm.cli._output import csv_cell
from aoadmm.inputs.fluorescence.wavelengths import wavelengths_of
from tests.problems import planted

X = planted((4, 7, 6), 2, noise=0.0)[0]
HIDDEN = np.random.default_rng(0).random(X.shape) < 0.1
FRAMES = [pd.DataFrame(x, list("abcdefg"), list("uvwxyz")) for x in X]
LISTS = {
    "masked": [np.ma.array(np.where(h, -9999, x), mask=h) for x, h in zip(X, HIDDEN, strict=True)],
    "frames": [frame.iloc[::-1, ::-1] if n % 2 else frame for n, frame in enumerate(FRAMES)],
    "sparse": list(map(scipy.sparse.csr_array, X)),
    "dask": list(map(da.from_array, X)),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_is_its_stack(name):
    model = aoadmm.factorize(LISTS[name], 2, random_state=0, tol=1e-12)
    np.testing.assert_allclose(model.to_tensor(), X, atol=1e-4)


def test_a_list_stays_on_its_backend(backend):
    assert (
        name_of(aoadmm.factorize(list(map(backend, X)), 1, n_iter_max=0).factors[0]) == backend.name
    )


def test_tables_with_other_labels_are_refused():
    with pytest.raises(ValueError, match="item 1"):
        aoadmm.factorize([FRAMES[0], FRAMES[1].rename({"a": "q"})], 1)


def test_absurd_sizes_are_refused_before_anything_is_allocated():
    huge = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10**12, 5))
    with pytest.raises(ValueError, match="even rank 1"):
        aoadmm.factorize_coupled({"a": aoadmm.Block(huge, ("i", "j"))}, 2)
    with pytest.raises(ValueError, match="lower the rank"):
        aoadmm.parafac2(X, 10**13)
    with pytest.raises(ValueError, match="lower the rank"):
        aoadmm.tucker(X, [10**5] * 3)
    assert aoadmm.prox.Smooth(1, order=10**12).value(X[0]) == 0


def test_the_memory_is_known_without_sysconf():
    psutil = mock.Mock(**{"virtual_memory.return_value.total": 2**20})
    with (
        mock.patch.object(os, "sysconf", side_effect=AttributeError, create=True),
        mock.patch.dict("sys.modules", psutil=psutil),
    ):
        assert memory.memory_limit.__wrapped__() == 2**20


@pytest.mark.parametrize("label", ["a;=1+1;", "a;@SUM(A1)", 'a;"=1', "a\n=1"])
def test_a_later_cell_stays_text_where_semicolons_split(label):
    rows = csv.reader(f"x,{csv_cell(label)},1".splitlines(), delimiter=";")
    assert not [cell for row in rows for cell in row if cell.lstrip('"')[:1] in ("=", "@")]


def test_a_cut_does_not_swap_emission_and_excitation():
    emission, excitation = np.arange(250.0, 820, 10), np.arange(800.0, 239, -10)
    scan = np.exp(-(((emission[:, None] - 450) / 40) ** 2) - ((excitation - 320) / 30) ** 2)
    data = aoadmm.prepare(
        [pd.DataFrame(n * scan, emission, excitation) for n in (1, 2)],
        keep={"emission": (300, 600)},
    )
    assert wavelengths_of(data).modes == (1, 2) and data.labels[1].max() == 600
