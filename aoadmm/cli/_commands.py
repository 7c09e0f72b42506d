"""``aoadmm fit`` and ``aoadmm rank``."""

import dataclasses
import json
import signal
from argparse import Namespace
from typing import Any

from aoadmm._support.caller import warn_caller
from aoadmm._support.files import atomic_write
from aoadmm.analysis.preparation.selection import labels_or_indices
from aoadmm.analysis.selection.result import RankSelection
from aoadmm.analysis.selection.search import select_rank
from aoadmm.analysis.validation.result import Validation
from aoadmm.analysis.validation.validate import validate
from aoadmm.backend.arrays import dtype_name
from aoadmm.cli._checks import scans_of, verdict_of
from aoadmm.cli._console import in_flags, plain_number, show, tell
from aoadmm.cli._exports import write_spectra, write_validation
from aoadmm.cli._interrupt import Signals, handling
from aoadmm.cli._job import Job
from aoadmm.cli._output import MODEL, RANKS, REPORT, Output, write_factors, write_ranks
from aoadmm.cli._page import page
from aoadmm.cli._summary import facts
from aoadmm.inputs.arguments import GENERATED
from aoadmm.io._labels import label_texts
from aoadmm.results.numbering import number_components, numbered_by_size

DEFAULT_RANKS = range(1, 7)


def _validated(job: Job, model: Any, args: Namespace) -> Validation | None:
    """An interruption here must not cost the fit."""
    if job.validated is None:
        return None
    if not args.quiet:
        tell("Validating: refitting halves of the data, and the data without each sample")
    try:
        with handling(signal.default_int_handler):
            return validate(model, job.argument, job.validated, args.seed)
    except KeyboardInterrupt:
        warn_caller("validation was interrupted, so the model is not validated")
        return None


def _save(
    output: Output | None,
    job: Job,
    model: Any,
    warned: list[str],
    checks: Validation | None,
    selection: RankSelection | None = None,
) -> list[str]:
    """Return the names of the files beside the report."""
    try:
        return _write(output, job, model, warned, checks, selection) if output else []
    except OSError as error:
        if output and output.asked_for:
            raise
        warn_caller(f"{error.filename}: {error.strerror}")
        return []


def _write(
    output: Output,
    job: Job,
    model: Any,
    warned: list[str],
    checks: Validation | None,
    selection: RankSelection | None,
) -> list[str]:
    with handling(signal.SIG_IGN), output.drafting() as folder:
        model.save(folder / MODEL)
        names = [MODEL, *write_factors(folder, model, job.data)]
        names += write_spectra(folder, scans_of(job, model), checks)
        names += write_validation(folder, checks, job.data) if checks else []
        if selection is not None:
            write_ranks(folder, selection.table)
            names.append(RANKS)
        with atomic_write(folder / REPORT) as file:
            file.write(page(job, model, warned, selection, checks).encode(errors="replace"))
    return names


def _checks_record(job: Job, checks: Validation | None) -> dict[str, Any]:
    if checks is None:
        return {}
    labels = labels_or_indices(job.data, checks.mode)
    found = {
        "passed": checks.passed,
        "verdict": verdict_of(checks, job.data),
        "split_half": checks.split_half.tolist(),
        "outliers": label_texts(labels[checks.outliers]),
        "leverage": checks.leverage.tolist(),
        "residuals": checks.residuals.tolist(),
    }
    return {"validation": found}


def _record(job: Job, model: Any, warned: list[str], args: Namespace) -> dict[str, Any]:
    data, report = job.data, model.report
    blocks = {
        name: {"shape": x.shape, "mode_names": x.mode_names, "relative_error": x.report.errors[-1]}
        for name, x in job.kind.parts(model).items()
        if name
    }
    return {
        "model": args.kind,
        "shape": getattr(model, "shape", data.shape),
        "rank": model.rank,
        "relative_error": report.errors[-1],
        "n_iter": report.n_iter,
        "converged": bool(report.converged),
        "status": report.status.value,
        "stationarity": report.stationarity,
        "seconds": report.times[-1],
        "objective": plain_number(report.objective[-1]),
        "reason": in_flags(report.reason),
        "n_starts": report.n_starts,
        "n_best": int(report.n_best),
        "stability": None if report.stability is None else report.stability.tolist(),
        "references": {
            table.path: [[[str(n), x] for n, x in own] for own in table.matches(model).best()]
            for table in job.references
        },
        "mode_names": data.mode_names,
        "missing": data.missing,
        "layout": data.layout,
        "backend": args.backend,
        "dtype": dtype_name(model._like),
        "notes": data.notes,
        "steps": list(map(str, data.steps)),
        "warnings": warned,
        "out": args.out and str(args.out),
    } | ({"blocks": blocks} if blocks else {})


def _show_end(job: Job, output: Output | None, checks: Validation | None, files: list[str]) -> None:
    if checks:
        show(verdict_of(checks, job.data))
    if output and files:
        show(f"Wrote {output.folder / REPORT}, with {', '.join(files)}")
    else:
        show("Nothing was saved; --out DIR writes the factors and a report.")


def _numbering(args: Namespace) -> Any:
    return numbered_by_size(args.init is None or args.init in GENERATED)


def _fit_until_stopped(job: Job, args: Namespace, stop: Signals) -> Any:
    options = dict(job.options, checkpoint=args.checkpoint)
    try:
        with handling(stop.on_signal), _numbering(args):
            model = job.kind.fit(job.argument, args, callback=stop, **options)
    except KeyboardInterrupt:
        if stop.latest is None:
            raise
        model, stop.signal = stop.latest(), stop.signal or signal.SIGINT
        with _numbering(args):
            number_components(model)
        model.report = dataclasses.replace(model.report, reason="interrupted before converging")
    return model


def fit(job: Job, args: Namespace, output: Output | None, warned: list[str]) -> int:
    if args.checkpoint and args.checkpoint.exists() and not args.quiet:
        tell(f"Resuming from {args.checkpoint}")
    stop = Signals()
    model = _fit_until_stopped(job, args, stop)
    checks = None if stop.signal else _validated(job, model, args)
    files = _save(output, job, model, warned, checks)
    if stop.signal:
        tell("Interrupted; " + ("saved" if files else "this is") + " the best model so far.")
    if args.json:
        show(
            json.dumps(
                _record(job, model, warned, args)
                | _checks_record(job, checks)
                | {"interrupted": bool(stop.signal)}
            )
        )
    else:
        for name, value in facts(job, model).items():
            show(f"{name + ':':15} {value}")
        _show_end(job, output, checks, files)
    return 128 + stop.signal if stop.signal else 0


def rank(job: Job, args: Namespace, output: Output | None, warned: list[str]) -> int:
    ranks = [rank for listed in args.ranks or [DEFAULT_RANKS] for rank in listed]
    with _numbering(args):
        selection = select_rank(
            job.argument, ranks, model=args.kind, held_out=args.held_out, **job.options
        )
    checks = _validated(job, selection.model, args)
    files = _save(output, job, selection.model, warned, checks, selection)
    if args.json:
        names = selection.table.dtype.names or ()
        rows = selection.table.tolist()
        found = {
            "best": int(selection.best),
            "alternative": selection.alternative,
            "recommendation": selection.reason,
            "table": [dict(zip(names, map(plain_number, row), strict=True)) for row in rows],
        }
        show(
            json.dumps(
                _record(job, selection.model, warned, args) | found | _checks_record(job, checks)
            )
        )
    else:
        for line in str(selection.table).splitlines():
            show(line)
        show(f"Recommended rank: {int(selection.best)}")
        if selection.alternative is not None:
            show(f"Also defensible: {selection.alternative}")
        show(in_flags(selection.reason))
        _show_end(job, output, checks, files)
    return 0
