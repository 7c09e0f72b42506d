"""A model in a few lines of text."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm.backend import Array
from aoadmm.backend.arrays import dtype_name, to_numpy
from aoadmm.prox._user import Function, label
from aoadmm.results.stability import ambiguity

LONGEST_ARGUMENT = 30


def _argument(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"<{'×'.join(map(str, value.shape))} array>"
    text = f"{value:g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= LONGEST_ARGUMENT else f"{text[: LONGEST_ARGUMENT - 1]}…"


def describe_term(term: Any) -> str:
    """Return a constraint or a loss as it would be typed, without its defaults and its arrays."""
    if isinstance(term, Function):
        return label(term)
    if hasattr(term, "_description"):
        return str(term._description)
    if not dataclasses.is_dataclass(term):
        return type(term).__name__
    arguments = []
    for field in dataclasses.fields(term):
        value = getattr(term, field.name)
        is_default = isinstance(value, str | int | float | None) and value == field.default
        if field.repr and not is_default:
            arguments.append(f"{field.name}={_argument(value)}")
    return f"{type(term).__name__}({', '.join(arguments)})"


def mode_name(model: Any, mode: int) -> str:
    return model.mode_names[mode] if model.mode_names else f"mode {mode}"


def factor_frame(factor: Array, labels: np.ndarray | None, name: str) -> Any:
    """Return a copy of one factor as a pandas DataFrame, indexed by the mode's labels."""
    pd, factor = require("pandas", "io"), to_numpy(factor)
    index = pd.RangeIndex(len(factor)) if labels is None else pd.Index(list(labels))
    names = name.split("/") if index.nlevels > 1 else [name]
    index.names = names if len(names) == index.nlevels else index.names
    columns = pd.RangeIndex(factor.shape[1], name="component")
    return pd.DataFrame(factor, index, columns, copy=True)


def describe_constraints(
    by_name: Mapping[str, Iterable[Any]], describe: Callable[[Any], str] = describe_term
) -> str:
    texts = {name: " + ".join(map(describe, terms)) for name, terms in by_name.items()}
    if len(set(texts.values())) == 1:
        return f"{text} on every mode" if (text := next(iter(texts.values()))) else "none"
    return "; ".join(f"{text} on {name}" for name, text in texts.items() if text)


def describe_fit(model: Any, title: str, by_name: Mapping[str, Iterable[Any]], loss: str) -> str:
    """Describe any kind of model, from its first line, each mode's constraints, and its loss."""
    report = model.report
    sweeps = f"{report.n_iter} sweep{'s' * (report.n_iter != 1)}, {report.times[-1]:.2g} s"
    lines = [
        f"{title}, {dtype_name(model._like)}",
        f"  constraints: {describe_constraints(by_name)}",
        f"  loss: {loss}; objective {report.objective[-1]:.6g}, "
        f"relative error {report.errors[-1]:.4g}",
        f"  {report.reason} ({sweeps})",
    ]
    lines += [f"  prepared: {step}" for step in model.steps]
    if report.n_starts > 1:
        lines.append(f"  {report.n_best} of {report.n_starts} starts reached this solution")
    lines += [f"  {doubt}"] if (doubt := ambiguity(model, report.stability)) else []
    return "\n".join(lines)
