"""The checks of a model."""

from typing import Any

import numpy as np

from aoadmm.analysis.validation.result import Validation
from aoadmm.plot._canvas import Scale, panels, plain
from aoadmm.results.base import loadings_of

MOST_COMPONENTS, MOST_NAMED = 10, 10


def validation(checks: Validation) -> Any:
    """Draw each slice's residual against its leverage, and the halves' factors over each other.

    One half of each split is drawn solid and the other dashed, with a colour for each component.
    Of more than ten components, those that agree least are drawn. Outliers are red, and named.

    Parameters
    ----------
    checks : Validation

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import aoadmm
    >>> tensor = np.random.default_rng(0).random((6, 30, 20))
    >>> checks = aoadmm.validate(aoadmm.factorize(tensor, 1, random_state=0), tensor)
    >>> [axes.get_xlabel() for axes in aoadmm.plot.validation(checks).axes]
    ['leverage', 'mode 1', 'mode 2']
    """
    if not isinstance(checks, Validation):
        raise TypeError(f"checks must come from aoadmm.validate, but got a {type(checks).__name__}")
    every = loadings_of(checks.model)
    modes = [mode for mode, own in enumerate(every) if mode != checks.mode and not own.slices]
    figure, (first, *rest) = panels(1 + len(modes))
    points = np.column_stack([checks.leverage, checks.residuals])
    first.plot(*points.T, "o", color="0.4", markersize=4, clip_on=False)
    first.plot(*points[checks.outliers].T, "o", color="C3", markersize=5, clip_on=False)
    for place, name in list(zip(checks.outliers, checks.outlier_labels, strict=True))[:MOST_NAMED]:
        first.annotate(plain(name), points[place], (5, -2), textcoords="offset points", va="top")
    first.set(xlabel="leverage", ylabel="sum of squared residuals")
    first.set(xlim=(0, 1.15 * points[:, 0].max() or 1), ylim=(0, 1.08 * points[:, 1].max() or 1))
    shown = np.sort(np.argsort(checks.split_half, kind="stable")[:MOST_COMPONENTS])
    for mode, panel in zip(modes, rest, strict=True):
        scale = Scale.of(every[mode])
        for pair in checks.halves:
            for half, style in zip(pair, ("-", "--"), strict=True):
                columns = half[mode][:, shown[shown < half[mode].shape[1]]]
                columns = abs(columns) if np.iscomplexobj(columns) else columns
                for place, column in enumerate(columns.T):
                    panel.plot(scale.places, column, style, color=f"C{place}", lw=1)
        scale.mark(panel.xaxis)
    figure.legend(
        max(rest, key=lambda panel: len(panel.lines)).lines[: len(shown)],
        [f"{number}: {checks.split_half[number]:.3f}" for number in shown],
        title="component and\nits congruence",
        loc="outside right upper",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    return figure
