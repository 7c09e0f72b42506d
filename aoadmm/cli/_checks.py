"""The sections of a report that judge the model: its residuals, and its validation."""

from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

import numpy as np

from aoadmm.analysis.preparation.selection import labels_or_indices
from aoadmm.analysis.validation.result import PASS_MARK, Validation
from aoadmm.cli import _charts, _html, _maps
from aoadmm.cli._job import Job
from aoadmm.cli._output import VALIDATION, mode_title
from aoadmm.cli._source import Source
from aoadmm.inputs.dataset import Dataset
from aoadmm.inputs.fluorescence.wavelengths import Wavelengths, wavelengths_of
from aoadmm.inputs.labels import Labelled, aligned
from aoadmm.io._labels import label_texts
from aoadmm.models.cp.result import Factorization
from aoadmm.results.base import loadings_of
from aoadmm.results.components import on_host

MOST_MAPS, MOST_OVERLAID = 6, 12
# A map's colours end at this percentile, so that a few spikes do not wash it out.
COLOUR_PERCENTILE = 99.5


class Scans(NamedTuple):
    """A CP model of fluorescence, which may be one block of a coupled model, and its data."""

    model: Factorization
    axes: Wavelengths
    source: Source


def fluorescence_of(model: Any) -> Wavelengths | None:
    if not isinstance(model, Factorization) or np.iscomplexobj(on_host(model.weights)):
        return None
    return wavelengths_of(Labelled(model, model.mode_names, model.labels))


def scans_of(job: Job, model: Any) -> Scans | None:
    """Find the first part of a model that is of fluorescence, and has all the components."""
    for name, part in job.kind.parts(model).items():
        if part.rank == model.rank and (axes := fluorescence_of(part)):
            return Scans(part, axes, job.sources[name])
    return None


def role(data: Dataset, mode: int, scans: Scans | None) -> str:
    """Return a mode's title, which for wavelengths says what they are."""
    if scans:
        names, own = data.mode_names or (), scans.model.mode_names or ()
        for place, kind in zip(scans.axes.modes, ("emission", "excitation"), strict=True):
            if mode == (place if own == names else names.index(own[place])):
                return f"{kind}, nm"
    return mode_title(data, mode)


def verdict_of(checks: Validation, data: Dataset) -> str:
    return checks._verdict(label_texts(labels_or_indices(data, checks.mode)[checks.outliers]))


def seen_by_the_fit(source: Source) -> np.ndarray | None:
    """Flag the entries that neither a mask nor a weight of 0 hid, if either is given."""
    seen = None
    for name in ("mask", "entry_weights"):
        if (extra := aligned(source.options.get(name), source.data, name)) is not None:
            own = (extra.toarray() if hasattr(extra, "toarray") else np.asarray(extra)) != 0
            seen = own if seen is None else seen & own
    return seen


def _residual_scans(model: Factorization, axes: Wavelengths, source: Source) -> np.ndarray:
    """Return shape (sample, emission, excitation), with NaN for what the fit did not see."""
    residuals = source.data.tensor - on_host(model.to_tensor())
    if (seen := seen_by_the_fit(source)) is not None:
        residuals = np.where(seen, residuals, np.nan)
    return residuals.transpose(*axes.others, *axes.modes).reshape(
        -1, *(residuals.shape[m] for m in axes.modes)
    )


def residual_maps(found: Scans | None) -> str:
    if not found or len(found.axes.others) > 1 or found.source.data.layout != "dense":
        return ""
    scans, axes, data = _residual_scans(*found), found.axes, found.source.data
    names = label_texts(labels_or_indices(data, axes.others[0])) if axes.others else ["scan"]
    counts = (scans == scans).sum((1, 2))
    rms = np.sqrt(np.nansum(scans**2, (1, 2)) / np.maximum(counts, 1))
    worst = np.argsort(np.where(counts, -rms, np.inf), kind="stable")[:MOST_MAPS]
    top = float(np.nanpercentile(abs(scans[worst]), COLOUR_PERCENTILE)) or 1.0
    charts = []
    for place in worst:
        caption = f"{names[place]}: root mean square {rms[place]:.3g}"
        chart = _maps.signed_map(axes.emission, axes.excitation, scans[place].T, top, caption)
        charts.append((caption, chart))
    some = f"These are the {MOST_MAPS} largest of {len(scans)}. " * (len(scans) > MOST_MAPS)
    return (
        f"<h2>Residuals</h2><p>{some}The data less the model, with emission across and excitation "
        f"up, in nm. Red is above the model and blue below, fully so at ±{top:.3g}; grey is "
        "missing. A sound model leaves only noise. A diagonal is scatter, and a patch is a "
        f"fluorophore that the model lacks.</p>{_html.figures(charts, 'charts wide')}"
    )


def _overlaid(
    checks: Validation, data: Dataset, scans: Scans | None, modes: list[int], number: int
) -> Iterator[tuple[str, str]]:
    for mode in modes:
        labels, caption = labels_or_indices(data, mode), role(data, mode, scans)
        columns = np.array([[half[mode][:, number] for half in pair] for pair in checks.halves])
        if np.iscomplexobj(columns):
            caption, columns = f"{caption}, magnitude", abs(columns)
        if labels.dtype.kind not in "iuf":
            caption, labels = f"{caption}, by position", np.arange(len(labels))
        yield caption, _charts.pairs(labels, columns, caption)


def validation(checks: Validation, data: Dataset, scans: Scans | None) -> str:
    every = loadings_of(checks.model)
    modes = [mode for mode, own in enumerate(every) if mode != checks.mode and not own.slices]
    rows = [
        (number, f"{np.floor(1000 * congruence) / 1000:.3f}", bool(congruence >= PASS_MARK))
        for number, congruence in enumerate(checks.split_half.tolist())
    ]
    names = label_texts(labels_or_indices(data, checks.mode))
    caption = "Sum of squared residuals (up) against leverage (across); outliers are red"
    chart = _charts.named_points(checks.leverage, checks.residuals, names, checks.outliers, caption)
    parts = [
        f"<h2>Validation</h2><p>Halves of the {escape(checks._slices)} were fitted "
        "independently, from random starts. A component passes if its shapes agree between them, "
        f"at a congruence of {PASS_MARK} or more. Leverage is the influence of each on the model, "
        f'from 0 to 1; the values are in {VALIDATION}.</p><div class="charts">',
        _html.table(["component", "least congruence", "passes"], rows),
        _html.figures([(caption, chart)], "one"),
        "</div>",
    ]
    worst = np.argsort(checks.split_half, kind="stable")[:MOST_OVERLAID]
    for number, congruence, passes in (rows[number] for number in np.sort(worst)):
        charts = _overlaid(checks, data, scans, modes, number)
        parts.append(
            f"<section><h3>Halves of component {number} <small>· "
            f"{'passes' if passes else 'fails'} at {congruence}; one half of each split is blue, "
            f"and the other dashed</small></h3>"
            f"{_html.figures(charts, 'charts wide')}</section>"
        )
    return "\n".join(parts)
