"""The opening of a report: what was found, whether to trust it, and what to do next."""

from collections.abc import Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from aoadmm._support.words import counted, listing, shape_text
from aoadmm.analysis.selection.result import RankSelection
from aoadmm.analysis.validation.result import Validation
from aoadmm.cli import _html
from aoadmm.cli._checks import verdict_of
from aoadmm.cli._components import UNFOLDED, View, explained
from aoadmm.cli._console import in_flags
from aoadmm.cli._job import Job
from aoadmm.cli._output import MODEL, OPENFLUOR
from aoadmm.cli._summary import rank_text, remarks
from aoadmm.fitting.runner import NOT_UNIQUE
from aoadmm.results.loadings import shares_are_of
from aoadmm.results.stability import ambiguity
from aoadmm.solver.status import Status

# Two unnamed modes that are at least this long may be an image.
LONG_SIDE = 64


class Check(NamedTuple):
    question: str
    passed: bool | None
    """None if it was not looked into."""
    text: str


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."


def _found(job: Job, view: View) -> str:
    model, data = view.model, view.data
    positive = all(own.columns.min() >= 0 for own in view.every if own.columns.dtype.kind == "f")
    sign = "non-negative " * (positive and not np.iscomplexobj(view.every[0].columns))
    if model._has_components:
        subject = counted(model.rank, f"{sign}component") + " explain" + "s" * (model.rank == 1)
    else:
        subject = f"A {sign}Tucker model of ranks {rank_text(model)} explains"
    if "" in job.sources:
        names = f" ({', '.join(data.mode_names)})" if data.mode_names else ""
        what = f"this {shape_text(data.shape)} array{names}"
    else:
        what = f"the blocks {listing(job.sources)}"
    if shares_are_of(model) == "the counts":
        return (
            f"{subject} the counts of {what}, to a relative error of {model.report.errors[-1]:.3g}."
        )
    return f"{subject} {explained(model)} of the sum of squares of {what}."


def _overview(job: Job, view: View) -> str:
    """Return a row for each of the first components, if there is more to say than its share."""
    first = view.every[0]
    if not view.model._has_components or not (
        view.spectra or job.references or first.shares.keys() != {""}
    ):
        return ""
    shown = np.sort(first.largest_first[:UNFOLDED]).tolist()
    columns: dict[str, list[object]] = {"component": shown}
    for block, shares in first.shares.items():
        title = f"share of {block or shares_are_of(view.model)}"
        columns[title] = [f"{100 * shares[number]:.3g}%" for number in shown]
    if view.spectra:
        peaks = map(view.spectra.peak_text, shown)
        columns["excitation / emission"] = [text.removeprefix("peak at ") for text in peaks]
    for table in job.references:
        best = table.matches(view.model).best(1)
        columns[f"nearest in {table.path}"] = ["{} ({:.3f})".format(*best[n][0]) for n in shown]
    return _html.table(columns, zip(*columns.values(), strict=True))


def _uniqueness(view: View, checks: Validation | None) -> Check:
    stability = view.model.report.stability
    stability = checks.stability if checks and checks.stability is not None else stability
    if doubt := ambiguity(view.model, stability):
        return Check("Unique", False, in_flags(doubt))
    if stability is None or ((stability == 1).all() and not view.model._tied):
        return Check("Unique", None, "no second start reached an equally good fit to compare with")
    cosine = np.floor(1e4 * stability.min()) / 1e4
    return Check("Unique", True, f"equally good starts agree, to a cosine of {cosine:.4f}")


def _checks(job: Job, view: View, checks: Validation | None) -> Iterator[Check]:
    report = view.model.report
    reason = report.reason.removeprefix("converged: ").replace(NOT_UNIQUE, "")
    yield Check("Converged", bool(report.converged), in_flags(reason))
    yield (unique := _uniqueness(view, checks))
    if checks:
        verdict = in_flags(verdict_of(checks, view.data))
        verdict = verdict.replace(_sentence(unique.text), "The model is not unique.")
        yield Check("Validated", checks.passed, verdict)
    else:
        yield Check("Validated", None, "the model was not tested on halves of the data")
    if odd := remarks(job, view.model):
        yield Check("Plausible spectra", False, " ".join(map(_sentence, odd[:UNFOLDED])))


def _steps(
    view: View, found: list[Check], checks: Validation | None, selection: RankSelection | None
) -> Iterator[str]:
    model, passed = view.model, {check.question: check.passed for check in found}
    if model.report.status in (Status.MAX_ITER, Status.MAX_TIME):
        flag = "--max-iter" if model.report.status is Status.MAX_ITER else "--max-time"
        yield f"Let the fit go on, with a higher {flag} and --init {MODEL}."
    elif not model.report.converged:
        yield "Follow the advice under Converged before you read the components."
    if passed["Unique"] is False:
        yield "Do not interpret the components that differ between starts, until they are unique."
    if checks and len(checks.outliers):
        yield "Look at the outliers. If they are faulty, fit again with --drop."
    if checks and not checks.passed:
        yield "Fit again at a lower rank, or with more constraints."
    if "Plausible spectra" in passed:
        yield "Look at the odd spectra, and at the residuals for scatter or a faulty scan."
    if view.image and view.image.places is None and model._has_components:
        pair = ",".join(map(str, view.image.modes))
        yield f"For maps of any shape, and not products of a row and a column, add --unfold {pair}."
    if checks and view.every[checks.mode].name != "sample":
        yield f"The {checks._slices} were split. If the samples are another mode, give --samples."
    if not checks:
        yield "Add --validate, to test the model on halves of the data, and for standard errors."
    if passed["Unique"] is None and not model.starts:
        yield "Add --n-init 5, to see whether other starts find the same components."
    if selection is None and model._has_components:
        yield "Run aoadmm rank on the same input, to see whether another rank suits it better."
    sides = sorted(len(own.columns) for own in view.every)
    if not (view.image or view.data.mode_names) and len(sides) > 2 and sides[-2] >= LONG_SIDE:
        yield "If two of the modes are an image, give them as --image 0,1 to see maps."
    if all(passed.values()):
        if view.scans:
            yield f"Compare the spectra with published ones, by uploading {OPENFLUOR} to OpenFluor."
        yield f"Score new samples with aoadmm score {MODEL} NEW."


def answer(
    job: Job,
    view: View,
    warned: list[str],
    checks: Validation | None,
    selection: RankSelection | None,
) -> str:
    found = list(_checks(job, view, checks))
    marks = {True: ("good", "yes"), False: ("poor", "no"), None: ("open", "not checked")}
    rows = "".join(
        '<dt class="{}">{question}: {}</dt><dd>{text}</dd>'.format(
            *marks[check.passed], question=check.question, text=escape(_sentence(check.text))
        )
        for check in found
    )
    texts = " ".join(check.text for check in found)
    doubts = (text for text in (*view.data.warnings, *warned) if text not in texts)
    warnings = _html.items(doubts, "warnings")
    return (
        f'<p class="lead">{escape(_found(job, view))}</p>{_overview(job, view)}'
        f'<h2>Can it be trusted?</h2><dl class="checks">{rows}</dl>{warnings}'
        f"<h2>What to do next</h2>{_html.items(_steps(view, found, checks, selection), 'steps')}"
    )
