"""What a report opens with, how it numbers components, and how it draws each kind of data."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import image
from numpy.testing import assert_allclose

import aoadmm
from aoadmm.cli._signatures import CHANNELS, usual_order
from aoadmm.models.cp.spectra import despiked
from aoadmm.results.base import loadings_of
from tests.scans import as_xarray, bell, simulate

RNG = np.random.default_rng(0)
MAPS = np.stack([np.tri(8, 10), np.tri(8, 10)[::-1, ::-1] * 0.3])
CUBE = np.einsum("ryx,rb->yxb", MAPS, np.array([bell(np.arange(12), c, 2) for c in (3, 8)]))


def report(run, line):
    done = run(f"{line} -q --out o --force")
    assert done.status == 0, done.err
    return Path("o/report.html").read_text("utf-8")


def rasters(page):
    """The brightness of each map, without the keys to their colours."""
    files = map(base64.b64decode, re.findall('href="data:image/png;base64,([^"]*)"', page)[::2])
    return [image.imread(io.BytesIO(file))[..., 1] for file in files]


def test_the_answer_comes_first_and_convergence_last(run):
    page = report(run, "fit x.npy -r 2 --non-negative --max-iter 1 --init random")
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert titles[:2] == ["Can it be trusted?", "What to do next"] and "Convergence" in titles[-1]
    assert "Converged: no" in page and "higher --max-iter" in page
    assert "Validated: not checked" in page and "Unique: not checked" in page
    assert "non-negative on every mode" in page and "NonNegative" not in page
    page = report(run, "fit x.npy -r 2 --non-negative --validate --n-init 3")
    assert all(f"{check}: yes" in page for check in ("Converged", "Unique", "Validated"))


@pytest.mark.parametrize(
    "line",
    [
        "fit y.npy -r 5",
        "fit y.npy -r 5 --loss kl --backend torch",
        "fit y.npy -r 4 --model parafac2",
        "fit y.npy -r 3,4,3",
        "fit y.npy m.npy -r 4 --model coupled",
        "rank y.npy --ranks 4 --n-init 2",
    ],
)
def test_components_are_numbered_by_size_everywhere(run, line):
    tensor = np.random.default_rng(1).poisson(3.0, (7, 8, 9)) * 1.0
    np.save("y.npy", tensor)
    np.save("m.npy", tensor[:, 0])
    page = report(run, f"{line} --non-negative --max-iter 30")
    model = aoadmm.load("o/model.npz")
    for mode, own in enumerate(loadings_of(model)):
        assert own.largest_first.tolist() == list(range(own.columns.shape[1]))
        table = pd.read_csv(next(Path("o").glob(f"mode{mode}*.csv")))
        assert_allclose(table.filter(like="component"), own.columns)
    numbers = list(map(int, re.findall(r"<h3>Component (\d+)", page)))
    assert numbers == list(range(len(numbers)))
    if "coupled" not in line and "parafac2" not in line:
        error = np.linalg.norm(tensor - np.asarray(model.to_tensor())) / np.linalg.norm(tensor)
        assert_allclose(error, model.report.errors[-1], 1e-5)


def test_a_start_or_a_fixed_column_keeps_its_place(run):
    factors = [RNG.random((n, 2)) * [1, 3] for n in (7, 8, 9)]
    np.save("y.npy", tensor := np.einsum("ir,jr,kr->ijk", *factors))
    aoadmm.factorize(tensor, 2, init=(None, factors)).save("start.npz")
    np.save("known.npy", factors[1])
    np.save("where.npy", np.tile([True, False], (8, 1)))
    for flags in ("--init start.npz", "--constraint 1=fixed:known.npy,where=where.npy"):
        report(run, f"fit y.npy -r 2 --non-negative {flags}")
        assert aoadmm.load("o/model.npz").explained_variance.argmax() == 1


def test_components_past_a_dozen_fold_away_and_shares_are_explained(run):
    np.save("y.npy", RNG.random((20, 20)))
    shown, folded = report(run, "fit y.npy -r 15 --non-negative --max-iter 5").split("<details>")
    assert (shown.count("<h3>Component"), folded.count("<h3>Component")) == (12, 3)
    assert "As they overlap, the shares add up to" in shown


@pytest.mark.parametrize("source", ["cube.nc --unfold y,x", "flat.npy --image 8x10", "table.csv"])
def test_unfolded_pixels_are_drawn_as_maps(run, source):
    cube = xr.DataArray(CUBE, dims=("y", "x", "band"))
    cube.transpose("band", "y", "x").to_netcdf("cube.nc", engine="h5netcdf")
    np.save("flat.npy", CUBE.reshape(80, 12))
    cube.stack(pixel=("y", "x")).T.to_pandas().add_prefix("b")[::-1].to_csv("table.csv")
    flags = "--label-columns 2" * source.endswith("csv")
    data, model, _, *maps = rasters(report(run, f"fit {source} {flags} -r 2 --non-negative"))
    assert_allclose(data, model, atol=0.02)
    assert np.corrcoef(data.ravel(), CUBE.mean(2).ravel())[0, 1] > 0.98
    for found, true in zip(maps, MAPS, strict=True):
        assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.98


@pytest.mark.parametrize(("rank", "maps"), [("3", 3), ("8,8,2", 2)])
def test_two_spatial_modes_are_drawn_as_maps(run, rank, maps):
    np.save("y.npy", CUBE.transpose(2, 1, 0) if maps == 3 else CUBE)
    assert not rasters(report(run, f"fit y.npy -r {rank}"))
    flags = "--image 2,1" if maps == 3 else "--modes row,column,band"
    found = rasters(report(run, f"fit y.npy -r {rank} {flags}"))
    assert [each.shape for each in found] == [(8, 10)] * (3 + maps)
    assert np.corrcoef(found[0].ravel(), CUBE.mean(2).ravel())[0, 1] > 0.98


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--image 3x4", "product"), ("--image 1", "two modes"), ("--unfold 1,1", "two modes")],
)
def test_an_image_that_the_data_cannot_be_is_refused(run, flags, message):
    assert message in run(f"fit x.npy -r 2 {flags}").err


def test_plot_draws_the_same_maps(monkeypatch):
    monkeypatch.setattr("aoadmm.results.images.MOST_PIXELS", 5)
    pixels = xr.DataArray(CUBE, dims=("y", "x", "band")).stack(pixel=("y", "x"))
    model = aoadmm.factorize(pixels, 2, constraints="non_negative", random_state=0)
    hidden = pixels.where((pixels.y > 0) | (pixels.x > 0))
    drawn = [x.images[0].get_array() for x in aoadmm.plot.maps(model, hidden).axes if x.images]
    assert len(drawn) == 5 and drawn[0].mask[0, 0] and drawn[2].max() < 1e-3
    assert_allclose(drawn[1], CUBE.mean(2)[::2, ::2], atol=1e-3)
    with pytest.raises(ValueError, match=r"shape=.rows, columns"):
        aoadmm.plot.maps(aoadmm.factorize(CUBE, 1))


def test_a_signature_has_all_channels_in_order_and_its_share_of_the_counts(run):
    peaked, flat = np.eye(96)[40], np.full(96, 1 / 96)
    counts = np.outer(peaked, [3000, 0, 0]) + np.outer(flat, [0, 3000, 4000])
    pd.DataFrame(counts, CHANNELS, list("abc")).sort_index().to_csv("counts.csv")
    page = report(run, "fit counts.csv -r 2 --loss kl")
    shares = re.findall(r"Component \d <small>· ([\d.]+)% of the counts", page)
    assert_allclose([*map(float, shares)], [70, 30], atol=1)
    assert re.findall(r"<title>(.\[.>.\].):", page.replace("&gt;", ">")) == 2 * CHANNELS
    assert f"{CHANNELS[40][4:]}: 100%" in page
    assert_allclose(sum(map(float, re.findall("<title>c: (.*?)<", page))), 4000, 1e-3)


@pytest.mark.parametrize("form", ["{0}[{1}>{2}]{3}", "{1}>{2} / {0}{1}{3}", "{0}{1}{3}>{0}{2}{3}"])
def test_channels_are_known_in_their_usual_spellings(form):
    labels = np.array([form.format(*name[::2]) for name in CHANNELS[::-1]])
    assert usual_order(labels).tolist() == list(range(95, -1, -1))
    assert usual_order(np.array([labels[1], *labels[1:]])) is None


def test_fluorescence_is_shown_as_fmax_and_odd_spectra_are_flagged(run):
    scans = simulate(4, heights=(0, 0, 0, 0), noise=0, fluorophores=[(420, 30, 320, 30)])
    amounts, emission, excitation = (factor[:, 0] for factor in scans.factors)
    scale = scans.data.labels[1]
    for extra, remark in [
        (0, None),
        (1.0 * (scale == 444), "spike"),
        (0.5 * bell(scale, 560, 15), "two"),
    ]:
        data = as_xarray(scans.data)
        data[:] = 1000 * np.einsum("i,j,k->ijk", amounts, emission + extra, excitation)
        data.to_netcdf("scans.nc", engine="h5netcdf")
        page = report(run, "fit scans.nc -r 1 --non-negative")
        assert "peak at 320 / 420 nm" in page
        assert_allclose(
            [*map(float, re.findall(r"<title>s\d: (.*?)<", page))], 1000 * amounts, 1e-4
        )
        assert re.findall("has (?:a one-channel )?(spike|two)", page) == [remark] * bool(remark)


@pytest.mark.parametrize("step", [0.2, 1, 1.5])
@pytest.mark.parametrize("centre", [0, 5, 5.3])
def test_a_coarse_grid_makes_no_spike(step, centre):
    scale = np.arange(12.0) * step
    spectrum = bell(scale, centre * step, 1)
    assert_allclose(despiked(scale, spectrum), spectrum)
