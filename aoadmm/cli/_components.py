"""The section of a report that shows the model itself."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from aoadmm._support.words import counted
from aoadmm.cli import _charts, _html, _maps, _signatures
from aoadmm.cli._checks import Scans, role, scans_of, seen_by_the_fit
from aoadmm.cli._job import Job
from aoadmm.cli._output import CORE, factor_file, row_labels
from aoadmm.io import Dataset
from aoadmm.io._labels import label_texts
from aoadmm.losses import KL
from aoadmm.models.cp.result import Factorization
from aoadmm.models.cp.spectra import Spectra, spectra_of
from aoadmm.results.base import loadings_of
from aoadmm.results.components import on_host
from aoadmm.results.images import Image, image_of
from aoadmm.results.loadings import Links, Loadings, shares_are_of

MOST_COMPONENTS, UNFOLDED, MOST_LINKS, MOST_SLICES = 60, 12, 15, 30
# A numbered mode with more indices than this is more likely ids than a scale, if it is sparse.
MOST_SPARSE_STEPS = 400

SPREAD = " Bands and whiskers show the range of the other starts that fit equally well."
AS_FMAX = " Here each spectrum peaks at 1, so a score is Fmax, the fluorescence at that peak."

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


@dataclass(frozen=True)
class View:
    """A model, and what its data is recognised as."""

    data: Dataset
    model: Any
    every: list[Loadings]
    scans: Scans | None
    image: Image | None

    @classmethod
    def of(cls, job: Job, model: Any) -> "View":
        every, scans = loadings_of(model), scans_of(job, model)
        plain = not scans and "sparse" not in job.data.layout and not job.kind.ragged
        return cls(job.data, model, every, scans, job.image or (image_of(every) if plain else None))

    @functools.cached_property
    def spectra(self) -> Spectra | None:
        return self.scans and spectra_of(self.scans.model, "a contour map")

    def share(self, number: int, mode: int = 0) -> str:
        return f"{self.every[mode].shares_text(number) or '0%'} of {shares_are_of(self.model)}"

    def column(self, mode: int, number: int, caption: str | None = None) -> Chart:
        caption = caption or role(self.data, mode, self.scans)
        return _column(self.data, mode, self.every[mode], caption, number)

    def map(self, number: int, caption: str = "map") -> Chart:
        assert self.image
        return caption, _maps.raster(self.image.map(self.model, self.every, number), caption)


def _fluorophore(view: View, scans: Scans, spectra: Spectra, number: int) -> str:
    """Return a contour map beside the spectra, which peak at 1, and the scores as Fmax."""
    axes, (emission, excitation) = spectra.axes, spectra.smooth(number)
    caption = spectra.peak_text(number)
    lines = _maps.contours(axes.emission, axes.excitation, np.outer(excitation, emission), caption)
    charts = []
    for mode, loadings in sorted(enumerate(view.every), key=lambda x: x[0] not in axes.modes):
        title = role(view.data, mode, scans)
        if scans.model is view.model and (mode in axes.modes or len(axes.others) == 1):
            if mode in axes.modes:
                columns = spectra.emission if mode == axes.modes[0] else spectra.excitation
            else:
                columns, title = view.model.fmax(), f"Fmax by {title}"
            loadings = loadings.in_units_of(columns)
        elif not loadings.columns[:, number].any():
            continue
        charts.append(_column(view.data, mode, loadings, title, number))
    return (
        f'<div class="beside">{_html.figures([(caption, lines)], "large")}'
        f"{_html.figures(charts)}</div>"
    )


def _in_counts(view: View, mode: int, number: int) -> Chart | None:
    """Return a column as the counts that its component has in each slice."""
    model, own = view.model, view.every[mode]
    if not isinstance(model, Factorization) or not isinstance(model.loss, KL) or view.data.missing:
        return None
    sums = np.prod([each.columns.sum(0) for each in view.every if each is not own], axis=0)
    title = f"counts by {role(view.data, mode, None)}"
    return _column(view.data, mode, own.in_units_of(own.columns * sums), title, number)


def _component(view: View, number: int) -> str:
    if view.scans and view.spectra:
        return _fluorophore(view, view.scans, view.spectra, number)
    charts, wide = [view.map(number)] if view.image else [], []
    coupled = len(view.every[0].shares) > 1
    for mode, own in enumerate(view.every):
        values = own.columns[:, number]
        if (view.image and mode in view.image.modes) or (coupled and not values.any()):
            continue
        order = None if own.labels is None else _signatures.usual_order(own.labels)
        if order is None or np.iscomplexobj(values):
            charts.append(_in_counts(view, mode, number) or view.column(mode, number))
        else:
            caption = "mutations by type and context"
            wide.append((caption, _signatures.signature(values[order], caption)))
    if wide:
        return f'<div class="profile">{_html.figures(wide, "long")}{_html.figures(charts)}</div>'
    return _html.figures(charts, "pair" if view.image else "charts" + " even" * coupled)


def explained(model: Any) -> str:
    return f"{np.floor(1e4 * max(0, 1 - model.report.errors[-1] ** 2)) / 100:g}%"


def _about_shares(view: View) -> str:
    """Explain shares that do not add up to what the model explains."""
    (shares, *more), of = view.every[0].shares.values(), shares_are_of(view.model)
    if more:
        return f"Shares are of {of} of each block; where components overlap, they do not add up."
    whole = max(0, 1 - view.model.report.errors[-1] ** 2)
    if view.model._is_of_counts or abs(shares.sum() - whole) < 0.01:
        return ""
    verb = "overlap" if shares.sum() < whole else "partly cancel"
    return (
        f"A share is that of one component alone. As they {verb}, the shares add up to "
        f"{100 * shares.sum():.3g}%, and not to the {explained(view.model)} that they explain "
        "together."
    )


def _sections(view: View, mode: int, noun: str, body: Callable[[int], str]) -> str:
    """Return a section for each of a mode's columns. Those past the first few fold away."""
    rank = view.every[mode].columns.shape[1]
    shown = np.sort(view.every[mode].largest_first[:MOST_COMPONENTS]).tolist()
    sections = [
        f"<section><h3>{noun} {number} <small>· {escape(view.share(number, mode))}</small></h3>"
        f"{body(number)}</section>"
        for number in shown
    ]
    more = counted(len(shown) - UNFOLDED, f"more {noun.lower()}")
    more += f", the largest of the other {rank - UNFOLDED}" * (rank > len(shown))
    style = "abreast" if view.image and len(view.every) - len(view.image.modes) == 1 else "rows"
    parts = (sections[:UNFOLDED], sections[UNFOLDED:])
    groups = [f'<div class="{style}">{"".join(own)}</div>' for own in parts if own]
    return _html.folded(groups, 1, more)


def _as_components(view: View) -> Iterator[str]:
    first = view.every[0]
    files = ", ".join(factor_file(view.data, mode) for mode in range(len(view.every)))
    product = "Each is" if len(first.shares) == 1 else "In each block, a component is"
    scaled = bool(view.scans) and view.scans.model is view.model  # type: ignore[union-attr]
    yield (
        f"<h2>Components</h2><p>{product} the product of its charts. The factors are in "
        f"{escape(files)}.{AS_FMAX * scaled} {_about_shares(view)}"
        f"{SPREAD * (first.spread is not None)}</p>"
    )
    yield _sections(view, 0, "Component", functools.partial(_component, view))


def _with_core(view: View, links: Links) -> Iterator[str]:
    data, every, image = view.data, view.every, view.image
    mapped = image.mapped_mode(view.model) if image else None
    if image and image.places is None and mapped is not None:
        title = escape(role(data, mapped, None))
        yield f"<h2>Maps</h2><p>The model is the sum of each map times its column of {title}.</p>"
        yield _sections(
            view,
            mapped,
            "Column",
            lambda n: _html.figures([view.map(n), view.column(mapped, n)], "pair"),
        )
    titles, count = [role(data, mode, None) for mode in range(len(every))], len(links.values)
    some = f"These are the {MOST_LINKS} largest of {count:,}; all" if count > MOST_LINKS else "They"
    whole = " They add up to the whole only if the columns are orthogonal."
    yield (
        "<h2>Core</h2><p>Each entry weighs the product of one column of every mode. "
        f"{some} are in {CORE}. Shares are of {shares_are_of(view.model)}."
        f"{whole * (not view.model._is_of_counts)}</p>"
    )
    rows = zip(*(own[:MOST_LINKS].tolist() for own in links), strict=True)
    cells = [(*place, value, f"{100 * share:.3g}%") for place, value, share in rows]
    yield _html.table([*titles, "value", "share"], cells)
    yield f"<h2>Factors</h2><p>{SPREAD * (every[0].spread is not None)}</p>"
    for mode, (loadings, title) in enumerate(zip(every, titles, strict=True)):
        rank, shown = loadings.columns.shape[1], np.sort(loadings.largest_first[:UNFOLDED])
        as_maps = image and image.modes == (mode,)
        draw = view.map if as_maps else functools.partial(view.column, mode)
        charts = (draw(n, f"column {n}, {loadings.shares_text(n) or '0%'}") for n in shown)
        some = f"the {len(shown)} largest of " * (len(shown) < rank)
        yield (
            f"<section><h3>{escape(title)} <small>· {some}{counted(rank, 'column')}, in "
            f"{escape(factor_file(data, mode))}</small></h3>{_html.figures(charts, 'charts even')}"
            "</section>"
        )


def components(view: View) -> str:
    links = view.model._links()
    return "\n".join(_with_core(view, links) if links else _as_components(view))


def beside_the_data(view: View, job: Job) -> str:
    """Return the image, its model and the residual, where the data is one dense array."""
    if not view.image or "" not in job.sources or view.data.layout == "sparse":
        return ""
    found = view.image.compare(view.model, view.data.tensor, seen_by_the_fit(job.sources[""]))
    rest = (m for m in range(len(view.every)) if m not in view.image.modes)
    over = " and ".join(role(view.data, mode, None) for mode in rest)
    charts = [
        (caption, _maps.raster(values, caption, like))
        for caption, values, like in (
            ("data", found.data, None),
            ("model", found.model, found.data),
            ("residual, root mean square", found.residual, None),
        )
    ]
    return (
        f"<h2>Data and model</h2><p>{escape(f'Each is the mean over {over}. ' * bool(over))}What "
        "stands out in the residual is not in the model. Grey is missing.</p>"
        f"{_html.figures(charts)}"
    )
