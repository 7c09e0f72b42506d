"""What the terminal and the report both say of a fit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aoadmm._support.words import counted, listing, shape_text
from aoadmm.cli._console import in_flags
from aoadmm.cli._job import Job
from aoadmm.cli._output import mode_title
from aoadmm.results.description import describe_constraints, describe_term
from aoadmm.results.stability import ambiguity


def rank_text(model: Any) -> str:
    return shape_text(tuple(np.atleast_1d(model.rank)))


def _constraints(job: Job, model: Any) -> str:
    listed = model.constraints
    listed = listed.values() if isinstance(listed, dict) else listed
    by_name = {mode_title(job.data, mode): terms for mode, terms in enumerate(listed)}
    if (core := getattr(model, "core_constraints", None)) is None:
        return describe_constraints(by_name)
    text = describe_constraints(by_name | {"the core": core})
    return text.replace("on every mode", "on every mode and the core")


def _blocks(job: Job, parts: dict[str, Any]) -> dict[str, str]:
    found = {}
    for name, part in parts.items():
        block, data = job.argument[name], job.sources[name].data
        words = [str(replace(data, mode_names=part.mode_names)), describe_term(part.loss)]
        words += [f"weight {block.weight:g}"] * (block.weight != 1)
        words += [f"components {listing(block.components)}"] if block.components else []
        found[f"Block {name}"] = "; ".join([*words, f"relative error {part.report.errors[-1]:.4g}"])
    return found


def facts(job: Job, model: Any) -> dict[str, str]:
    parts = job.kind.parts(model)
    losses = " and ".join(dict.fromkeys(describe_term(part.loss) for part in parts.values()))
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
    for table in job.references:
        nearest = enumerate(table.matches(model).best(1))
        texts = (f"{number}: {name} ({cosine:.3f})" for number, ((name, cosine),) in nearest)
        found[f"Matches in {Path(table.path).name}"] = listing(texts)
    return found
