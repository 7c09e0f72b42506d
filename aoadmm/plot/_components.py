"""The factors."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from aoadmm.inputs.arguments import whole_number
from aoadmm.inputs.labels import mode_number
from aoadmm.plot._canvas import Scale, draw_slices, panels, plain
from aoadmm.results.base import loadings_of
from aoadmm.results.loadings import Links, Loadings, shares_are_of

# More lines than this have no colours that can be told apart.
MOST_COMPONENTS = 10
_LEGEND = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _shown(loadings: Loadings, which: list[int] | None) -> list[int]:
    if which is None:
        return sorted(loadings.largest_first[:MOST_COMPONENTS].tolist())
    return [number for number in which if number < loadings.columns.shape[1]]


def _draw(panel: Any, loadings: Loadings, shown: list[int]) -> list[Any]:
    columns, colours = loadings.columns[:, shown], [f"C{place}" for place in range(len(shown))]
    if np.iscomplexobj(columns):
        columns = np.abs(columns)
        panel.set_ylabel("modulus")
    if loadings.slices:
        drawn = draw_slices(panel, loadings, shown, colours)
    else:
        drawn = (scale := Scale.of(loadings)).draw(panel, columns, colours)
        if (bounds := loadings.bounds) is not None:
            scale.draw_spread(panel, [each[:, shown] for each in bounds], colours)
    if columns.min(initial=0) < 0:
        panel.axhline(0, color="0.7", lw=0.6, zorder=0)
    return drawn


def _legend(model: Any, loadings: Loadings, shown: list[int], noun: str) -> dict[str, Any]:
    rank, texts = loadings.columns.shape[1], [plain(loadings.shares_text(n)) for n in shown]
    left_out = f", {len(shown)} of {rank}" * (len(shown) < rank)
    size = "share" if "counts" in shares_are_of(model) else "variance"
    return _LEGEND | {
        "labels": [
            f"{n}: {text}" if text else str(n) for n, text in zip(shown, texts, strict=True)
        ],
        "title": f"{noun}{left_out}" + f"\nand its {size}" * any(texts),
    }


def _draw_core(panel: Any, links: Links) -> None:
    places, values = links.places[:MOST_COMPONENTS], links.values[:MOST_COMPONENTS]
    names = [", ".join(map(str, place)) for place in places]
    panel.barh(names, np.abs(values) if np.iscomplexobj(values) else values, color="0.45")
    panel.invert_yaxis()
    panel.set(xlabel="core, its largest entries", ylabel="columns")


def components(model: Any, modes: Any = None, *, which: Any = None) -> Any:
    """Draw a panel for each mode, with a colour for each component.

    The factors are drawn as they are, so pass ``model.normalized()`` for unit columns in order of
    size. Complex factors are drawn as moduli. The legend gives the explained variance, in each
    block of a coupled model. PARAFAC2's profiles are drawn over each other. A Tucker model has a
    legend for each mode and, if all modes are drawn, a panel for the core. Where other starts fit
    as well, a band or a whisker shows how far they stray from each component.

    Parameters
    ----------
    model : a fitted model of any kind
    modes : mode or list of modes, optional
        By number or name; by default all.
    which : int or list of int, optional
        The components to draw; by default all, or the ten largest.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import aoadmm
    >>> model = aoadmm.factorize(np.random.default_rng(0).random((4, 30, 20)), 2, random_state=0)
    >>> [axes.get_xlabel() for axes in aoadmm.plot.components(model.normalized()).axes]
    ['mode 0', 'mode 1', 'mode 2']
    """
    every, links = loadings_of(model), model._links()
    listed = range(len(every)) if modes is None else _listed(modes)
    chosen = [every[mode_number(mode, len(every), model.mode_names, "modes")] for mode in listed]
    if which is not None:
        which = [whole_number(number, "each of which", 0) for number in _listed(which)]
    rank = max(each.columns.shape[1] for each in chosen or every)
    if not chosen or which == [] or max(which or [0]) >= rank:
        raise ValueError(
            f"there must be a mode to draw, and components from 0 to {rank - 1}, "
            f"but got modes={list(listed)} and which={which}"
        )
    figure, axes = panels(len(chosen) + bool(links and modes is None))
    for loadings, panel in zip(chosen, axes, strict=False):
        drawn = _draw(panel, loadings, shown := _shown(loadings, which))
        if links and shown:
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1}
            panel.legend(handles=drawn, **_legend(model, loadings, shown, "column"), **beside)
    if links:
        figure.set_figwidth(1.25 * figure.get_figwidth())
    else:
        legend = _legend(model, loadings, shown, "component")
        figure.legend(handles=drawn, **legend, loc="outside right upper")
    if links and modes is None:
        _draw_core(axes[-1], links)
    return figure
