"""The forms that slices take, and the errors that name one."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr

import aoadmm
from aoadmm import prox


def fit(slices, rank=2, **options):
    options = {"random_state": 0, "n_iter_max": 3, "init": "svd"} | options
    return aoadmm.factorize_parafac2(slices, rank, **options)


@pytest.fixture
def slices():
    rng = np.random.default_rng(0)
    return [rng.random((n, 4)) for n in (5, 7, 6)]


def padded(slices, fill=np.nan):
    return np.stack([np.pad(x, [(0, 7 - len(x)), (0, 0)], constant_values=fill) for x in slices])


def same(first, second):
    assert first.shape == second.shape
    np.testing.assert_allclose(*(np.concatenate(m.to_slices()) for m in (first, second)), atol=1e-9)


FORMS = {
    "tuple": tuple,
    "generator": iter,
    "dict": lambda slices: dict(zip("abc", slices, strict=True)),
    "lists": lambda slices: [x.tolist() for x in slices],
    "objects": lambda slices: np.fromiter(slices, object),
    "column-major": lambda slices: list(map(np.asfortranarray, slices)),
    "sparse": lambda slices: list(map(scipy.sparse.csr_array, slices)),
    "frames": lambda slices: list(map(pd.DataFrame, slices)),
    "padded": padded,
    "xarray": lambda slices: xr.DataArray(padded(slices)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit_and_is_left_alone(slices, form):
    copies = [x.copy() for x in slices]
    same(fit(FORMS[form](slices)), fit(copies))
    assert all(map(np.array_equal, slices, copies))


def test_every_way_to_hide_entries_gives_the_same_fit(slices):
    seen = [x > 0.1 for x in slices]
    wanted = fit([np.where(x > 0.1, x, np.nan) for x in slices])
    same(fit(padded(slices), mask=padded(seen, True)), wanted)
    same(fit(padded(slices), mask=seen), wanted)
    same(fit(slices, entry_weights=seen), wanted)
    same(fit([np.ma.masked_less_equal(x, 0.1) for x in slices]), wanted)
    same(fit([scipy.sparse.coo_array(x * (x > 0.1)) for x in slices], unlisted="missing"), wanted)
    by_name = dict(reversed(FORMS["dict"](seen).items()))
    same(fit(FORMS["dict"](slices), mask=by_name), wanted)


def test_columns_and_their_mask_are_matched_by_label(slices):
    frames = [pd.DataFrame(x, columns=list("wxyz")) for x in slices]
    masks = [x > 0.1 for x in slices]
    wanted = fit(slices, mask=masks)
    frames[1], masks[1] = frames[1][list("zyxw")], masks[1][:, ::-1]
    same(model := fit(frames, mask=masks), wanted)
    assert list(model.labels[2]) == list("wxyz")


def test_named_rows_of_other_slices_are_left_out(slices):
    whole = np.full((3, 18, 4), np.nan)
    places = np.split(np.random.default_rng(0).permutation(18), [5, 12])
    for own, x, rows in zip(whole, slices, places, strict=True):
        own[np.sort(rows)] = x
    stations = np.array([f"station {i}" for i in range(18)])
    model = fit(xr.DataArray(whole, {"station": stations}, ("city", "station", "hour")))
    same(model, fit(slices))
    assert list(model.labels[1][2]) == list(stations[np.sort(places[2])])


def changed(slices, value):
    return {"first": slices[0], "odd": value, "last": slices[2]}


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.ones((7, 5)), {}, r"slice 1 \(odd\) has 5 columns, but slice 0 \(first\) has 4"),
        (np.ones((1, 4)), {}, r"slice 1 \(odd\) has 1 row, fewer than the rank 2"),
        (np.ones(4), {}, r"slice 1 \(odd\) must be a matrix"),
        (np.ones((0, 4)), {}, r"slice 1 \(odd\) is empty"),
        (np.full((7, 4), "a"), {}, r"slice 1 \(odd\) must be an array of numbers"),
        (np.full((7, 4), np.inf), {}, r"slice 1 \(odd\) has 28 entries that are infinite"),
        (np.full((7, 4), 1j), {}, r"slice 1 \(odd\) is complex"),
        (-np.eye(7, 4), {"loss": "kl"}, r"slice 1 \(odd\) has 4 entries .* domain of the KL loss"),
        (torch.ones(7, 4), {}, r"slice 1 \(odd\) is a pytorch array"),
        (np.ones((7, 4)), {"mask": np.ones((5, 4))}, r"shape \(5, 4\) but slice 1 \(odd\) has"),
        (np.ones((7, 4)), {"mask": [None, None]}, "mask is for 2 slices, but there are 3"),
        (np.ones((7, 4)), {"constraints": {1: prox.Fixed(np.ones((5, 2)))}}, r"of slice 1 \(odd\)"),
        (np.ones((7, 4)), {"init": (None, [np.ones((5, 2))] * 3, None)}, r"for slice 1 \(odd\)"),
        (np.ones((7, 4)), {"init": "best"}, "unknown init 'best'"),
        (np.ones((7, 4)), {"init": 3}, "init must be one of"),
        (np.ones((7, 4)), {"fixed_modes": 2}, "init must give its values"),
    ],
)
def test_a_fault_is_named(slices, value, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(changed(slices, value), **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [([], "is empty"), (np.ones((3, 4)), r"shape \(3, 4\)"), ("a.csv", "got a str")],
)
def test_what_is_no_list_of_slices_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(given)


def test_a_slice_with_nothing_observed_is_named(slices):
    with pytest.warns(UserWarning, match=r"nothing is observed in slice 1 \(odd\)"):
        model = fit(
            changed(slices, np.full((7, 4), np.nan)), constraints="non_negative", n_iter_max=50
        )
    assert not model.factors[0][1].any() and np.isfinite(model.factors[1][1]).all()


def test_a_model_is_a_start_for_its_slices_in_any_order(slices):
    named = FORMS["dict"](slices)
    model = fit(named)
    again = fit(dict(reversed(named.items())), init=model.normalized(), n_iter_max=0)
    assert again.report.errors[-1] == pytest.approx(model.report.errors[-1])
