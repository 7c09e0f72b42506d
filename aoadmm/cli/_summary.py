"""What the terminal and the report both say of a fit."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import counted, listing, shape_text
from aoadmm.cli._checks import scans_of
from aoadmm.cli._console import in_flags
from aoadmm.cli._job import Job
from aoadmm.cli._output import mode_title
from aoadmm.models.cp.spectra import spectra_of
from aoadmm.results.description import describe_constraints, describe_term
from aoadmm.results.stability import ambiguity

_NAMES = {
    "NonNegative": "non-negative",
    "KL": "Kullback-Leibler (Poisson counts)",
    "Huber": "Huber",
    "Rayleigh": "Rayleigh",
    "Bernoulli": "Bernoulli",
    "ItakuraSaito": "Itakura-Saito",
    "PoissonLog": "Poisson with a log link",
}


def in_words(term: Any) -> str:
    """Return ``non-negative`` for ``NonNegative()``, and ``smooth (strength=2)`` for another."""
    name, _, arguments = describe_term(term).partition("(")
    words = re.sub("(?<=[a-z0-9])(?=[A-Z])", " ", name).split()
    name = _NAMES.get(name) or " ".join(x if x[1:].isdigit() else x.lower() for x in words)
    return f"{name} ({arguments}" if arguments.rstrip(")") else name


def remarks(job: Job, model: Any) -> list[str]:
    """Say what is unlike a fluorophore in the components of fluorescence."""
    if not (scans := scans_of(job, model)):
        return []
    spectra = spectra_of(scans.model, "a report")
    return [text for number in range(model.rank) for text in spectra.remarks(number)]


def rank_text(model: Any) -> str:
    return shape_text(tuple(np.atleast_1d(model.rank)))


def _constraints(job: Job, model: Any) -> str:
    listed = model.constraints
    listed = listed.values() if isinstance(listed, dict) else listed
    by_name = {mode_title(job.data, mode): terms for mode, terms in enumerate(listed)}
    if (core := getattr(model, "core_constraints", None)) is None:
        return describe_constraints(by_name, in_words)
    text = describe_constraints(by_name | {"the core": core}, in_words)
    return text.replace("on every mode", "on every mode and the core")


def _blocks(job: Job, parts: dict[str, Any]) -> dict[str, str]:
    found = {}
    for name, part in parts.items():
        block, data = job.argument[name], job.sources[name].data
        words = [str(replace(data, mode_names=part.mode_names)), in_words(part.loss)]
        words += [f"weight {block.weight:g}"] * (block.weight != 1)
        words += [f"components {listing(block.components)}"] if block.components else []
        found[f"Block {name}"] = "; ".join([*words, f"relative error {part.report.errors[-1]:.4g}"])
    return found


def facts(job: Job, model: Any) -> dict[str, str]:
    parts = job.kind.parts(model)
    losses = " and ".join(dict.fromkeys(in_words(part.loss) for part in parts.values()))
    report = model.report
    error = report.errors[-1]
    explained = f" (explains {100 * (1 - error**2):.5g}% of the sum of squares)" * (error < 1)
    found = {
        "Data": str(job.data),
        **({} if "" in parts else _blocks(job, parts)),
        **({} if job.kind.title == "CP" else {"Model": job.kind.title}),
        "Rank": rank_text(model),
        "Constraints": _constraints(job, model),
        "Loss": f"{losses}, objective {report.objective[-1]:.6g}",
        "Relative error": f"{error:.4g}{explained}",
        "Took": f"{counted(report.n_iter, 'sweep')}, {report.times[-1]:.3g} s",
        "Outcome": in_flags(report.reason),
    }
    if report.n_starts > 1:
        found["Starts"] = f"{report.n_best} of {report.n_starts} reached this solution"
    if doubt := ambiguity(model, report.stability):
        found["Uniqueness"] = in_flags(doubt)
    elif model._tied:
        found["Uniqueness"] = (
            f"equally good starts agree, to a cosine of {report.stability.min():.4f}"
        )
    if odd := remarks(job, model):
        found["Spectra"] = "; ".join(odd[:3]) + f"; and {len(odd) - 3} more" * (len(odd) > 3)
    for table in job.references:
        nearest = enumerate(table.matches(model).best(1))
        texts = (f"{number}: {name} ({cosine:.3f})" for number, ((name, cosine),) in nearest)
        found[f"Matches in {Path(table.path).name}"] = listing(texts)
    return found
