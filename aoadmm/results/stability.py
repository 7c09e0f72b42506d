"""Whether starts that fit equally well have found the same components."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoadmm._support.words import listing
from aoadmm.results.matching import unit_columns_of
from aoadmm.solver.tuning import SAME_MINIMUM

# Starts tie if their objectives are within `SAME_MINIMUM`: along a valley that is flat without the
# noise, they differ by tenths of a percent. So do any two with a lower relative error than this,
# whose objectives may differ by large factors that mean nothing.
EXACT = 1e-4
# Columns that are within 5 degrees are the same.
SAME_DIRECTION = math.cos(math.radians(5))


def ties(model: Any, other: Any, share: float = SAME_MINIMUM) -> bool:
    """Say whether two fits of one problem are equally good."""
    ours, theirs = model.report, other.report
    unpenalised = not any(map(_has_penalty, model._record.constraints))
    if unpenalised and max(ours.errors[-1], theirs.errors[-1]) < EXACT:
        return True
    return abs(theirs.objective[-1] - ours.objective[-1]) <= share * abs(ours.objective[-1])


def _has_penalty(terms: Sequence[Any]) -> bool:
    return not all(getattr(term, "hard", True) for term in terms)


def least_cosines(model: Any, others: Sequence[Any], spans: bool = False) -> np.ndarray:
    """Return each component's least cosine with its match, over the modes and the other models.

    With ``spans``, columns that can be mixed are compared only by the space that they span.
    """
    units = unit_columns_of(model._comparable())
    least = np.ones(max(unit.shape[1] for unit in units))
    for other in others:
        for unit, own in zip(units, model._aligned(units, other, spans), strict=True):
            cosines = np.where(unit.any(0) | own.any(0), abs((unit.conj() * own).sum(0)), 1)
            least[: len(cosines)] = np.minimum(least[: len(cosines)], cosines)
    return least


def unstable(stability: np.ndarray | None) -> np.ndarray:
    return np.flatnonzero([] if stability is None else stability < SAME_DIRECTION)


def ambiguity(model: Any, stability: np.ndarray | None) -> str:
    """Say which components differ between equally good fits, and what would help."""
    if stability is None or not len(differing := unstable(stability)):
        return ""
    noun = ("component" if model._has_components else "column") + "s" * (len(differing) > 1)
    terms = model._record.constraints
    signs = all(any(getattr(term, "non_negative", False) for term in own) for own in terms)
    if not model._has_components:
        advice = "Read only its spans, or fix entries of the core or make it sparse"
    elif len(model.factors) == 2 and signs:
        advice = "For mixtures, add prox.MinVolume(); else add sparsity or known columns"
    else:
        advice = "Lower the rank, or add constraints or more varied samples"
    doubt = "is not unique" if model.report.converged else "is not unique, or has not converged"
    return (
        f"the model {doubt}: starts that fit equally well differ in {noun} {listing(differing)}, "
        f"by up to {math.degrees(math.acos(stability.min())):.0f}°. {advice}"
    )


def spreads(model: Any) -> list[np.ndarray | None]:
    """Return each mode's columns in the tied starts, turned and scaled to match the model's."""
    factors, units = model._stacked(), unit_columns_of(model._comparable())
    if not (tied := model._tied):
        return [None] * len(factors)
    found = zip(*(model._aligned(units, other, False) for other in tied), strict=True)
    pairs = zip(found, units, factors, strict=True)
    # Comparable columns may differ from the model's own in the signs of some rows.
    return [
        np.array(own) * np.linalg.norm(factor, axis=0) * np.where((unit * factor).real < 0, -1, 1)
        for own, unit, factor in pairs
    ]
