"""``report.html``: one file, with no script and nothing to fetch."""

import math
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm.analysis.selection.result import RankSelection
from aoadmm.analysis.validation.result import Validation
from aoadmm.cli import _charts, _checks, _html
from aoadmm.cli._answer import answer
from aoadmm.cli._arguments import version
from aoadmm.cli._components import View, beside_the_data, components
from aoadmm.cli._console import in_flags
from aoadmm.cli._job import Job
from aoadmm.cli._output import mode_title
from aoadmm.cli._summary import facts, rank_text
from aoadmm.io import Dataset
from aoadmm.results.components import on_host

SAMPLED_ENTRIES = 1500

_STYLE = """
:root{color-scheme:light dark;--ink:#1c2330;--soft:#566070;--line:#dde1e7;--data:#2563b0;
--paper:#fff;--warn:#fff4d6;--good:#e2f4e5;--other:#c8402b}
@media(prefers-color-scheme:dark){:root{--ink:#e4e8ee;--soft:#a3adbb;--line:#343b46;
--data:#74b0f4;--paper:#15191f;--warn:#40340f;--good:#173620;--other:#f58a76}}
body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);background:var(--paper);
max-width:1120px;margin:0 auto;padding:24px 16px;overflow-wrap:anywhere}
h1{font-size:1.6em;margin:0 0 .6em}h3{font-size:1em;margin:1em 0 .2em}
h2{font-size:1.2em;margin:1.6em 0 .4em;border-bottom:1px solid var(--line)}
p,figcaption,small,dt,footer,.notes{color:var(--soft)}small{font-weight:400;font-size:1em}
dl{display:grid;grid-template-columns:max-content 1fr;gap:2px 20px;margin:0}dd{margin:0}
.lead{font-size:1.15em;color:var(--ink)}.steps{margin:0;padding-left:20px}.checks{gap:6px 14px}
.warnings{background:var(--warn);padding:8px 12px 8px 32px;border-radius:6px}
.checks dt{color:var(--ink);font-weight:600;padding:0 10px;border-radius:6px;align-self:start}
.good{background:var(--good)}.poor{background:var(--warn)}.open{background:var(--line)}
summary{cursor:pointer;color:var(--data);margin:1em 0}image{image-rendering:pixelated}
.beside,.profile{display:grid;grid-template-columns:2fr 3fr;gap:4px 24px;align-items:start}
.profile{grid-template-columns:5fr 2fr}.large figure{max-width:520px}
.long figure{max-width:none}th{white-space:normal;overflow-wrap:normal}
.signature rect{fill:inherit}svg .signature text{font:7px monospace}
.abreast{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(480px,100%),1fr));
gap:0 32px}
.pair{display:grid;grid-template-columns:repeat(auto-fit,minmax(220px,1fr));gap:4px 8px}
@media(max-width:760px){.beside,.profile,dl{grid-template-columns:minmax(0,1fr)}
dd{margin-bottom:.5em}.checks dt{justify-self:start}}
.charts{display:grid;grid-template-columns:repeat(auto-fit,minmax(240px,1fr));gap:4px 24px}
.even{grid-template-columns:repeat(auto-fill,minmax(240px,1fr))}
.wide{grid-template-columns:repeat(auto-fill,minmax(300px,1fr))}
section{break-inside:avoid}figure{margin:0;max-width:440px}figcaption{font-size:.87em}
svg{width:100%;display:block}svg text{font-size:10.5px;fill:var(--soft)}
path,polyline{fill:none}.grid{stroke:var(--line)}.axis{stroke:var(--soft)}rect{fill:var(--data)}
polyline,.marks,.cloud{stroke:var(--data);stroke-linecap:round;stroke-linejoin:round}
polyline{stroke-width:1.6}.marks{stroke-width:5}.cloud{stroke-width:3;opacity:.5}
.level{stroke:var(--data);stroke-width:1.3;stroke-linecap:round}.half{stroke-width:1.2}
.slice{stroke-width:1;opacity:.55}.slice:hover{stroke:var(--other);stroke-width:2.2;opacity:1}
.below,.other{stroke:var(--other)}.other{stroke-dasharray:3 4}
.over,.under,.gap{shape-rendering:crispEdges}.over{fill:var(--other)}.under{fill:var(--data)}
.spread{fill:var(--data);fill-opacity:.25}.whisker{stroke:var(--other);stroke-width:2}
.gap{fill:#808080;fill-opacity:.55}
.table{overflow-x:auto;margin-bottom:1em}table{border-collapse:collapse;white-space:nowrap}
th,td{padding:2px 12px;text-align:right;border-bottom:1px solid var(--line)}
.best{font-weight:700;background:var(--line)}footer{margin-top:2em;font-size:.87em}
"""


def _curve(caption: str, x: np.ndarray, y: Iterable[float], **axis: Any) -> tuple[str, str]:
    return caption, _charts.curve(x, np.array(y, float), caption, **axis)


def _sample(data: Dataset) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the positions and values of some observed entries."""
    rng = np.random.default_rng(0)
    if data.layout == "sparse":
        listed = data.tensor
        chosen = rng.choice(listed.nnz, min(listed.nnz, SAMPLED_ENTRIES), replace=False)
        return tuple(indices[chosen] for indices in listed.coords), listed.data[chosen]
    size = math.prod(data.shape)
    chosen = rng.choice(size, min(size, 20 * SAMPLED_ENTRIES), replace=False)
    values = data.tensor[np.unravel_index(chosen, data.shape)]
    seen = np.flatnonzero(values == values)[:SAMPLED_ENTRIES]
    return np.unravel_index(chosen[seen], data.shape), values[seen]


def _agreements(job: Job, model: Any) -> Iterator[tuple[str, str]]:
    """Set each block's model against some entries that the fit saw, where that is cheap."""
    for name, part in job.kind.parts(model).items():
        source = job.sources[name]
        if source.data.layout == "streamed" or {"mask", "entry_weights"} & source.options.keys():
            continue
        predictor, data = job.kind.entries(part, source)
        places, values = _sample(data)
        if len(values):
            fitted, values = on_host(predictor.predict(places)), on_host(values)
            kind = "listed entries" if data.layout == "sparse" else "entries"
            caption = f"Model (up) against data (across), {len(values):,} {kind}"
            caption += f" of {name}" * bool(name) + ", real parts" * np.iscomplexobj(values)
            yield caption, _charts.agreement(values.real, fitted.real, caption)


def _convergence_and_fit(job: Job, model: Any) -> str:
    report = model.report
    sweeps = np.arange(len(report.errors)) + min(1, report.n_iter)
    figures = [
        _curve("Objective by sweep", sweeps, report.objective, log=True),
        _curve("Relative error by sweep", sweeps, report.errors, log=True),
        *_agreements(job, model),
    ]
    return f"<h2>Convergence and fit</h2>{_html.figures(figures)}"


def _ranks(selection: RankSelection) -> str:
    table = selection.table
    header = (name.replace("_", " ") for name in table.dtype.names or ())
    figures = (
        _curve(
            "Held-out error by rank", table["rank"], table["held_out_error"], log=True, zero=True
        ),
        _curve("Core consistency by rank", table["rank"], table["core_consistency"], zero=True),
        _curve("Agreement between starts by rank", table["rank"], table["agreement"], zero=True),
    )
    return (
        f"<h2>Choice of rank</h2><p>{escape(in_flags(selection.reason))}</p>"
        f"{_html.table(header, table.tolist(), selection.best)}{_html.figures(figures)}"
    )


def _references(job: Job, model: Any) -> str:
    parts = []
    for table in job.references:
        best = table.matches(model).best()
        header = ["component", *["reference", "cosine"] * len(best[0])]
        rows = [(n, *(x for name, c in own for x in (str(name), c))) for n, own in enumerate(best)]
        parts.append(
            f"<p>The nearest references in {escape(table.path)}, by their cosine on "
            f"{escape(mode_title(job.data, table.mode))}.</p>{_html.table(header, rows)}"
        )
    return "<h2>References</h2>" * bool(parts) + "".join(parts)


def page(
    job: Job,
    model: Any,
    warned: list[str],
    selection: RankSelection | None = None,
    checks: Validation | None = None,
) -> str:
    view = View.of(job, model)
    data, scans = view.data, view.scans
    kind = f"{job.kind.title}, " * (job.kind.title != "CP")
    title = escape(f"{Path(job.title).name or job.title}: {kind}rank {rank_text(model)}")
    summary = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>"
        for name, text in facts(job, model).items()
        if name not in ("Outcome", "Uniqueness", "Spectra")  # the answer has these
    )
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width,initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">",
            f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
            answer(job, view, warned, checks, selection),
            beside_the_data(view, job),
            components(view),
            _references(job, model),
            _checks.residual_maps(scans),
            _checks.validation(checks, data, scans) if checks else "",
            _ranks(selection) if selection else "",
            f"<h2>Data and settings</h2><dl>{summary}</dl>",
            _html.items((note for note in data.notes if note not in data.warnings), "notes"),
            "<h3>Preparation</h3>" * bool(data.steps),
            _html.items(map(str, data.steps), "notes"),
            _convergence_and_fit(job, model),
            f"<footer>Made by aoadmm {version()}.</footer></body></html>\n",
        ]
    )
