"""The section of a report that shows the model itself."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from aoadmm._support.words import counted
from aoadmm.cli import _charts, _html, _maps
from aoadmm.cli._checks import Scans, role
from aoadmm.cli._output import CORE, factor_file, row_labels
from aoadmm.io import Dataset
from aoadmm.io._labels import label_texts
from aoadmm.models.cp.spectra import spectra_of
from aoadmm.results.base import loadings_of
from aoadmm.results.components import on_host
from aoadmm.results.loadings import Links, Loadings

MOST_COMPONENTS, MOST_COLUMNS, MOST_LINKS, MOST_SLICES = 60, 12, 15, 30
# A numbered mode with more indices than this is more likely ids than a scale, if it is sparse.
MOST_SPARSE_STEPS = 400

SPREAD = " Bands and whiskers show the range of the other starts that fit equally well."

Chart = tuple[str, str]


def _bars(caption: str, labels: np.ndarray, values: np.ndarray, band: Any = None) -> Chart:
    if len(labels) > _charts.MOST_BARS:
        caption += f", the {_charts.MOST_BARS} largest of {len(labels):,}"
    return caption, _charts.bars(labels, values, caption, band)


def _profiles(loadings: Loadings, caption: str, number: int) -> Chart:
    slices = loadings.slices
    scales = list(map(row_labels, slices))
    kinds = {scale.dtype.kind for scale in scales}
    if not (kinds <= set("iuf") or kinds == {"M"}):
        pairs = zip(slices, scales, strict=True)
        names = [f"{each.name}: {row}" for each, scale in pairs for row in label_texts(scale)]
        return _bars(caption, np.array(names), on_host(loadings.columns[:, number]))
    shown = range(0, len(slices), -(-len(slices) // MOST_SLICES))
    caption += (
        f", in {f'{len(shown)} of ' * (len(shown) < len(slices))}{counted(len(slices), 'slice')}"
    )
    curves = [(slices[i].name, scales[i], on_host(slices[i].columns[:, number])) for i in shown]
    return caption, _charts.overlaid(curves, caption)


def _column(data: Dataset, mode: int, loadings: Loadings, caption: str, number: int) -> Chart:
    if loadings.slices:
        return _profiles(loadings, caption, number)
    labels, values = row_labels(loadings, data, mode), on_host(loadings.columns[:, number])
    kind, bounds = labels.dtype.kind, loadings.bounds
    band = None if bounds is None else np.array(bounds)[..., number]
    if np.iscomplexobj(values):
        caption, values = f"{caption}, magnitude", np.abs(values)
    ids = kind in "iu" and "sparse" in data.layout and len(labels) > MOST_SPARSE_STEPS
    few = len(labels) <= (_charts.MOST_BARS if loadings.labels is None else 2)
    if kind in "iufM" and not ids and not few:
        return caption, _charts.curve(labels, values, caption, zero=True, band=band)
    return _bars(caption, labels, values, band)


def _contour_map(scans: Scans, number: int) -> Chart:
    axes, emission, excitation, _ = spectra_of(scans.model, "a contour map")
    across, up = emission[:, number], excitation[:, number]
    peak = f"{axes.excitation[up.argmax()]:.0f} / {axes.emission[across.argmax()]:.0f} nm"
    caption = f"peak at {peak}, excitation up"
    return caption, _maps.contours(axes.emission, axes.excitation, np.outer(up, across), caption)


def _share(loadings: Loadings, number: int) -> str:
    return escape(f"{loadings.shares_text(number) or '0%'} of the sum of squares")


def _as_components(data: Dataset, every: list[Loadings], scans: Scans | None) -> Iterator[str]:
    first, rank = every[0], every[0].columns.shape[1]
    files = ", ".join(factor_file(data, mode) for mode in range(len(every)))
    some = f"These are the {MOST_COMPONENTS} largest of {rank}. " * (rank > MOST_COMPONENTS)
    product = "Each is" if len(first.shares) == 1 else "In each block, a component is"
    yield (
        f"<h2>Components</h2><p>{some}The largest comes first. {product} the product of its "
        f"charts, whose values are in {escape(files)}. Components may overlap, so their shares "
        f"need not add up to the whole.{SPREAD * (first.spread is not None)}</p>"
    )
    shown = first.largest_first[:MOST_COMPONENTS].tolist()
    style = "charts" + " even" * (len(first.shares) > 1)
    if len(first.shares) > 1:
        rows = [(n, *(f"{100 * s[n]:.3g}%" for s in first.shares.values())) for n in shown]
        yield _html.table(["component", *(f"share of {block}" for block in first.shares)], rows)
    for number in shown:
        charts = [_contour_map(scans, number)] if scans else []
        for mode, loadings in enumerate(every):
            if len(first.shares) == 1 or loadings.columns[:, number].any():
                charts.append(_column(data, mode, loadings, role(data, mode, scans), number))
        yield (
            f"<section><h3>Component {number} <small>· {_share(first, number)}</small></h3>"
            f"{_html.figures(charts, style)}</section>"
        )


def _with_core(data: Dataset, every: list[Loadings], links: Links) -> Iterator[str]:
    titles, count = [role(data, mode, None) for mode in range(len(every))], len(links.values)
    some = f"These are the {MOST_LINKS} largest of {count:,}; all" if count > MOST_LINKS else "They"
    yield (
        "<h2>Core</h2><p>Each entry weighs the product of one column of every mode. "
        f"{some} are in {CORE}. The shares add up to the whole only if the columns are "
        "orthogonal.</p>"
    )
    rows = zip(*(own[:MOST_LINKS].tolist() for own in links), strict=True)
    cells = [(*place, value, f"{100 * share:.3g}%") for place, value, share in rows]
    yield _html.table([*titles, "value", "share"], cells)
    yield "<h2>Factors</h2><p>The largest column of each mode comes first."
    yield f"{SPREAD * (every[0].spread is not None)}</p>"
    for mode, (loadings, title) in enumerate(zip(every, titles, strict=True)):
        rank, shown = loadings.columns.shape[1], loadings.largest_first[:MOST_COLUMNS]
        captions = {n: f"column {n}, {loadings.shares_text(n) or '0%'}" for n in shown}
        charts = (_column(data, mode, loadings, caption, n) for n, caption in captions.items())
        some = f"the {len(shown)} largest of " * (len(shown) < rank)
        yield (
            f"<section><h3>{escape(title)} <small>· {some}{counted(rank, 'column')}, in "
            f"{escape(factor_file(data, mode))}</small></h3>{_html.figures(charts, 'charts even')}"
            "</section>"
        )


def components(data: Dataset, model: Any, scans: Scans | None) -> str:
    every, links = loadings_of(model), model._links()
    return "\n".join(
        _with_core(data, every, links) if links else _as_components(data, every, scans)
    )
