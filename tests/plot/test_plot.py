import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import aoadmm
from aoadmm import plot
from tests.problems import build, planted
from tests.results.test_model import drawn, model_of

TENSOR, FACTORS = planted((3, 30, 8), 2, noise=0.1)
COORDS = {"site": ["$a^$", "b", "c"], "nm": np.linspace(250, 400, 30)}
COORDS["day"] = pd.date_range("2024-01-01", periods=8)
DATA = xr.DataArray(TENSOR, COORDS, list(COORDS))


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_components_are_drawn_over_their_labels():
    figure = plot.components(model_of(FACTORS, tensor=DATA))
    figure.savefig(io.BytesIO())
    sites, spectra, days = figure.axes
    assert [axes.get_xlabel() for axes in figure.axes] == list(COORDS)
    assert [tick.get_text() for tick in sites.get_xticklabels()][1:] == ["b", "c"]
    np.testing.assert_allclose([bar.get_height() for bar in sites.patches], FACTORS[0].T.ravel())
    np.testing.assert_allclose(spectra.lines[1].get_data(), [COORDS["nm"], FACTORS[1][:, 1]])
    np.testing.assert_array_equal(days.lines[0].get_xdata(), COORDS["day"])


def test_dates_are_drawn_in_their_own_time_zone():
    times = pd.date_range("2024-01-01", periods=3, freq="h")
    frame = pd.DataFrame(TENSOR[:, :, 0], times.tz_localize("Asia/Tokyo"))
    (axes,) = plot.components(model_of(FACTORS[:2], tensor=frame), 0).axes
    assert list(axes.lines[0].get_xdata()) == list(times)


def test_chosen_modes_and_components_on_any_backend(backend):
    tensor = backend(TENSOR)
    model = model_of(FACTORS, tensor=tensor)
    (axes,) = plot.components(model, 1, which=1).axes
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], [FACTORS[1][:, 1]])
    expected = np.sqrt(((TENSOR - build(FACTORS)) ** 2).mean((0, 2)))
    np.testing.assert_allclose(plot.residuals(model, tensor).axes[1].lines[0].get_ydata(), expected)


def test_many_complex_components_are_cut_to_the_largest():
    figure = plot.components(model_of(drawn(0, (30, 25), 12, complex)))
    assert len(figure.axes[0].lines) == 10 and figure.axes[0].get_ylabel() == "modulus"
    assert "10 of 12" in figure.legends[0].get_title().get_text()


def test_convergence_draws_the_report():
    model = aoadmm.factorize(TENSOR, 2, n_iter_max=5, tol=0, random_state=0)
    objective, errors = plot.convergence(model).axes
    np.testing.assert_array_equal(
        objective.lines[0].get_data(), [range(1, 6), model.report.objective]
    )
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), model.report.errors)
    timed = plot.convergence([model, model], against="seconds").axes[0]
    np.testing.assert_array_equal(timed.lines[1].get_xdata(), model.report.times)


def test_rank_selection_leaves_out_what_is_not_defined():
    selection = aoadmm.select_rank(abs(TENSOR[0]), [1, 2], n_init=1, loss="kl", random_state=0)
    errors, losses = plot.rank_selection(selection).axes
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), selection.table["held_out_error"])
    assert losses.get_ylabel() == "held-out KL loss"


def test_residuals_skip_gaps_and_follow_labels():
    gappy = DATA.where(DATA < 0.5)
    figure = plot.residuals(model_of(FACTORS, tensor=DATA).normalized(), gappy.T[::-1])
    figure.savefig(io.BytesIO())
    squares = (gappy - build(FACTORS)) ** 2
    found = figure.axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(found, np.sqrt(squares.mean(["site", "day"])))
    image = figure.axes[3].collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(image, np.sqrt(squares.mean("site")))


def test_residuals_count_the_zeros_of_sparse_data():
    dense = TENSOR * (TENSOR > 0.2)
    figure = plot.residuals(model_of(FACTORS), scipy.sparse.coo_array(dense))
    expected = np.sqrt(((dense - build(FACTORS)) ** 2).mean((0, 2)))
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected)


def test_wrong_arguments_are_named_and_leave_no_figure():
    model = model_of(FACTORS)
    for draw, message in (
        (lambda: plot.components(model, which=2), "components from 0 to 1"),
        (lambda: plot.components((None, FACTORS)), "must be an aoadmm.Factorization"),
        (lambda: plot.convergence(model, against="time"), "against must be"),
        (lambda: plot.rank_selection(model), "must come from select_rank"),
        (lambda: plot.residuals(model, TENSOR[1:]), r"shape \(2, 30, 8\)"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            draw()
    assert not plt.get_fignums()
