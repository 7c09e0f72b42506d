"""The measures of each rank."""

import textwrap
from typing import Any

import numpy as np

from aoadmm.analysis.selection.result import RankSelection
from aoadmm.losses import LeastSquares
from aoadmm.plot._canvas import log_if_wide, panels

LETTERS_AN_INCH = 13


def rank_selection(selection: RankSelection) -> Any:
    """Draw the errors, the core consistency and the agreement between starts, by rank.

    A dashed line marks the recommendation, a dotted one any alternative, and the reason is the
    title. A negative core consistency is drawn as a triangle at 0.

    Parameters
    ----------
    selection : RankSelection
        What `aoadmm.select_rank` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import aoadmm
    >>> tensor = np.random.default_rng(0).random((6, 7, 8))
    >>> selection = aoadmm.select_rank(tensor, [1, 2], n_init=2, random_state=0, verbose=False)
    >>> [axes.get_ylabel() for axes in aoadmm.plot.rank_selection(selection).axes]
    ['relative error', 'core consistency', 'agreement between starts']
    """
    if not isinstance(selection, RankSelection):
        raise TypeError(
            f"selection must come from select_rank, but is a {type(selection).__name__}"
        )
    table, ranks = selection.table, selection.table["rank"]
    titles = {"held_out_error": "relative error"}
    parts = _cp_parts(selection.model).values() or [selection.model]
    if (losses := dict.fromkeys(type(part.loss) for part in parts)).keys() != {LeastSquares}:
        titles["held_out_loss"] = f"held-out {' and '.join(x.__name__ for x in losses)} loss"
    titles |= {"core_consistency": "core consistency", "agreement": "agreement between starts"}
    titles = {name: title for name, title in titles.items() if not np.isnan(table[name]).all()}
    figure, axes = panels(len(titles))
    for panel, (name, title) in zip(axes, titles.items(), strict=True):
        values = table[name]
        if name == "core_consistency":
            panel.plot(ranks, np.maximum(values, 0), "o-", markevery=(values >= 0).tolist())
            panel.plot(ranks[values < 0], 0 * ranks[values < 0], "v", color="C3")
            panel.set_ylim(-5, 105)
        else:
            panel.plot(ranks, values, "o-", label="held out")
        if name == "agreement":
            panel.set_ylim(-0.05, 1.05)
        if name == "held_out_error":
            panel.plot(ranks, table["error"], ".:", color="0.3", label="fitted")
            panel.legend(frameon=False)
            log_if_wide(panel, values)
        panel.axvline(selection.best, color="0.5", linestyle="--", lw=1, zorder=0)
        if selection.alternative is not None:
            panel.axvline(selection.alternative, color="0.5", linestyle=":", lw=1, zorder=0)
        panel.set(xlabel="rank", ylabel=title, xticks=ranks[:: 1 + len(ranks) // 13])
        margin = 0.05 * max(ranks[-1] - ranks[0], 5)
        panel.set_xlim(ranks[0] - margin, ranks[-1] + margin)
    width = int(LETTERS_AN_INCH * figure.get_figwidth())
    figure.suptitle(textwrap.fill(selection.reason, width), fontsize="small")
    return figure


def _cp_parts(model: Any) -> dict[str, Any]:
    """Return the CP models that a model is made of, by the names of their blocks."""
    return model._parts() if model._kind in ("cp", "coupled") else {}
