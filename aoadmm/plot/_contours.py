"""The components of fluorescence, as maps."""

from typing import Any

import numpy as np

from aoadmm.models.cp.result import Factorization
from aoadmm.models.cp.spectra import spectra_of
from aoadmm.plot._canvas import panels

MOST_MAPS = 12


def contours(model: Factorization) -> Any:
    """Draw each component over emission and excitation, with a level at each tenth of its peak.

    Parameters
    ----------
    model : Factorization
        With wavelengths in nm as the labels of two modes. Its twelve largest components are drawn.
        Of a coupled model, give the block: ``model[name]``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import aoadmm.io
    >>> model = aoadmm.factorize(aoadmm.io.read("kinetic"), 1, n_iter_max=5, random_state=0)
    >>> aoadmm.plot.contours(model).axes[0].get_xlabel()
    'emission, nm'
    """
    axes = (spectra := spectra_of(model, "a contour map")).axes
    shown = np.sort(np.argsort(-model.explained_variance, kind="stable")[:MOST_MAPS])
    across, up = np.argsort(axes.emission), np.argsort(axes.excitation)
    figure, grid = panels(len(shown))
    for number, panel in zip(shown, grid, strict=True):
        emission, excitation = spectra.smooth(number)
        values = np.outer(excitation[up], emission[across])
        levels = np.linspace(-1, 1, 21)[np.linspace(-1, 1, 21) > min(values.min(), 0) - 0.099]
        scales = axes.emission[across], axes.excitation[up]
        panel.contourf(*scales, values, levels, cmap="RdBu", vmin=-1, vmax=1)
        panel.set_title(f"component {number}, {spectra.peak_text(number)}", fontsize="medium")
        panel.set(xlabel="emission, nm", ylabel="excitation, nm")
    return figure
