"""Matching one factor of a model against a catalogue of references."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import matching
from aoadmm.inputs.labels import shape_of, unwrap
from aoadmm.results.base import Result, why_not
from aoadmm.results.components import unit_columns
from aoadmm.results.description import mode_name
from aoadmm.results.matching import Match

SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class References(Match):
    """How each of a model's components matches each of some references, in one mode.

    It is a `Match` whose ``permutation`` has each component's best reference, by position, and
    whose ``congruence`` has the cosine with it. Two components may have the same one.

    Attributes
    ----------
    names : list
        The references' labels, or else their positions.
    cosines : array, shape (rank, references)
        The size of each cosine, over the rows at which the reference has a value.

    Examples
    --------
    >>> import aoadmm
    >>> model = aoadmm.factorize(np.outer([1.0, 2.0], [3.0, 0.0, 4.0]), 1, random_state=0)
    >>> aoadmm.compare(model, np.eye(3), mode=1)
    component 0: 2 (0.800), 0 (0.600), 1 (0.000)
    """

    names: list[Any]
    cosines: np.ndarray

    def best(self, count: int = SHOWN) -> list[list[tuple[Any, float]]]:
        """Return each component's nearest references, with their cosines."""
        orders = np.argsort(-self.cosines, axis=1, kind="stable")[:, :count]
        pairs = zip(orders, self.cosines, strict=True)
        return [[(self.names[n], float(own[n])) for n in order] for order, own in pairs]

    def to_frame(self) -> Any:
        """Return the cosines as a pandas DataFrame, with a column for each reference."""
        frame = require("pandas", "io").DataFrame(self.cosines, columns=self.names, copy=True)
        return frame.rename_axis("component")

    def __repr__(self) -> str:
        texts = (", ".join(f"{name} ({x:.3f})" for name, x in own) for own in self.best())
        return "\n".join(f"component {number}: {text}" for number, text in enumerate(texts))


def is_table(value: Any) -> bool:
    """Say whether this is one array, where a model is several."""
    if hasattr(value, "factors") or isinstance(value, tuple | list):
        return False
    return len(getattr(unwrap(value).tensor, "shape", ())) in (1, 2)


def on_rows(table: Any, wanted: Any, length: int, where: str) -> tuple[np.ndarray, list[Any]]:
    """Return a column for each reference, with the rows of a mode, and the references' names."""
    source = unwrap(table)
    if len(shape := shape_of(source.tensor)) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"the references must be a table with some entries, but have shape {shape}"
        )
    dense = source.tensor.toarray() if hasattr(source.tensor, "toarray") else source.tensor
    values = np.ma.filled(dense.astype(float), np.nan) if np.ma.isMA(dense) else to_numpy(dense)
    if values.dtype.kind not in "biufc" or np.isinf(values).any():
        raise ValueError("the references must be finite numbers, with NaN for any gaps")
    values, (rows, names, *_) = (
        values.reshape(len(values), -1),
        (*(source.labels or ()), None, None),
    )
    if matching.covers(names, wanted) and not matching.covers(rows, wanted):
        values, rows, names = values.T, names, rows
    if wanted is not None and rows is not None:
        subject = f"on {where}, the table of references"
        order = matching.positions(wanted, rows, subject, spare=True, gaps=False)
        values = values if order is None else values[order]
    if len(values) != length:
        raise ValueError(
            f"{where} has length {length} but the table of references has {len(values)} rows; "
            "give it a column for each reference, or name the right mode"
        )
    return values, list(range(values.shape[1]) if names is None else names.tolist())


def match_references(model: Any, table: Any, mode: int | str) -> References:
    if not isinstance(model, Result):
        raise TypeError(why_not(model, "compare"))
    number = model._mode(mode, "compare")
    own, where = model._loadings()[number], mode_name(model, number)
    if own.slices:
        raise ValueError(f"each slice has its own factor of {where}; compare another mode")
    factor = model._stacked()[number]
    for step in model.steps:  # references are in the data's own units
        if step.kind == "scale" and step.mode == number:
            factor = factor / step.arrays[0].reshape(-1, 1)
    values, names = on_rows(table, own.labels, len(factor), where)
    seen = ~np.isnan(values)
    (units,), (references,) = (unit_columns([x])[1] for x in (factor, np.where(seen, values, 0)))
    lengths = np.sqrt((abs(units) ** 2).T @ seen)
    cosines = np.minimum(abs(units.conj().T @ references) / np.where(lengths > 0, lengths, 1), 1)
    best = cosines.max(1)
    return References(float(best.mean()), cosines.argmax(1), best, {number: best}, names, cosines)
