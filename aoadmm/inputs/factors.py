"""Starts and constraints whose rows have labels, put in the order of the data's.

What has no labels, or meets data that has none, goes by position.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.inputs import matching
from aoadmm.inputs.arguments import GENERATED
from aoadmm.inputs.labels import Labelled, describe_mode, labels_of, shape_of, unwrap
from aoadmm.prox._builtin import read_only


class Start(tuple):
    """Weights and factors. If they were ``fitted``, they may be of other slices than the data."""

    labels: Any

    def __new__(cls, pair: tuple[Any, Any], fitted: bool, labels: Any = None) -> "Start":
        start = super().__new__(cls, pair)
        if fitted:
            start.labels = labels
        return start


def _counts(labels: np.ndarray) -> bool:
    """Return whether labels are the 0, 1, 2 that pandas gives to what has none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _rows(
    found: np.ndarray | None, wanted: np.ndarray | None, subject: str, *, spare: bool = True
) -> np.ndarray | None:
    """Return the row for each wanted label, or None if the rows stay as they are."""
    if found is None or wanted is None:
        return None
    if _counts(wanted) or _counts(found):
        both = _counts(wanted) and _counts(found)
        if both or not matching.covers(found, wanted):
            return None
    places = matching.positions(wanted, found, subject, spare=spare, gaps=False)
    if places is not None and len(unused := np.delete(found, places)):
        warn_caller(f"{subject} has the {matching.some(unused)}, which the data lacks; left out")
    return places


def _upright(factor: Labelled, wanted: np.ndarray | None) -> Labelled:
    """Turn a table that has the mode's labels above its columns, as signatures often do."""
    rows, columns = labels_of(factor, 0), labels_of(factor, -1)
    if columns is None or _counts(columns) or len(shape_of(factor.tensor)) != 2:
        return factor
    if matching.covers(rows, wanted) or not matching.covers(columns, wanted):
        return factor
    return Labelled(factor.tensor.T, None, (columns, rows))


def _factors_of(init: Any, source: Labelled) -> list[Labelled | None]:
    """Return the start's factors in the order of the data's modes, each with its labels."""
    factors = [None if factor is None else unwrap(factor) for factor in init[1]]
    for mode, factor in enumerate(factors):
        if factor is not None and factor.labels is None:
            factors[mode] = Labelled(factor.tensor, None, (labels_of(init, mode), None))
    own, names = list(getattr(init, "mode_names", None) or ()), source.mode_names or ()
    if names and len(set(own)) == len(factors) and set(own) == set(names):
        return [factors[own.index(name)] for name in names]
    return factors


def matched_start(
    init: Any,
    source: Labelled,
    fixed: Collection[int] = (),
    name: str = "init",
    same_columns: bool = True,
) -> Any:
    """Return ``init`` as weights and plain factors. What is no such pair is returned as it is.

    Beside fixed factors, one that was fitted to other slices is dropped, and so generated.
    With ``same_columns``, labelled columns are put in the order of the first factor's.
    """
    try:
        weights, given = init
        if isinstance(init, str) or len(given) != len(shape_of(source.tensor)):
            return init
    except (TypeError, ValueError):
        return init
    factors: list[Any] = []
    components = None
    for mode, factor in enumerate(_factors_of(init, source)):
        if factor is None:
            factors.append(None)
            continue
        factor = _upright(factor, wanted := labels_of(source, mode))
        array, subject = factor.tensor, f"on {describe_mode(mode, source.mode_names)}, {name}"
        try:
            places = _rows(labels_of(factor, 0), wanted, subject)
        except ValueError:
            if mode in fixed or not fixed or not hasattr(init, "labels"):
                raise
            factors.append(None)
            continue
        array = array.toarray() if matching.is_scipy(array) else array
        array = array if places is None else matching.take(array, places, 0)
        own = labels_of(factor, 1) if same_columns and len(shape_of(array)) == 2 else None
        if own is not None:
            components = own if components is None else components
            if len(own) == len(components) and matching.covers(own, components):
                order = matching.positions(components, own, subject, spare=False, gaps=False)
                array = array if order is None else matching.take(array, order, 1)
        factors.append(array)
    same = all(new is old for new, old in zip(factors, given, strict=True))
    return init if same else (weights, factors)


def _lists_rows(labels: np.ndarray, wanted: np.ndarray, rank: int) -> bool:
    """Return whether a labelled vector has a value for each row, and not for each component."""
    if len(labels) == len(wanted) != rank:
        return not _counts(labels) or matching.covers(labels, wanted)
    return not _counts(labels) and matching.overlap(labels, wanted)


def matched_term(
    term: Any, wanted: np.ndarray | None, rank: int, where: str, fitted: np.ndarray | None = None
) -> Any:
    """Return a constraint with its arrays' rows in the order of ``wanted``.

    A plain array follows a labelled one beside it, or else the labels that it was ``fitted`` to.
    """
    if wanted is None or not hasattr(term, "_row_arrays") or isinstance(term, type):
        return term
    arrays, labels = term._row_arrays(), dict(term._row_labels)
    for name, own in list(labels.items()):
        if arrays[name].ndim == 1 and _lists_rows(own, wanted, rank):
            arrays[name] = arrays[name][:, None]
        elif arrays[name].ndim == 1:
            del labels[name]
    found = next(iter(labels.values()), fitted)
    if found is None:
        return term
    changes = {}
    for name, array in arrays.items():
        own = labels.get(name, found)
        if np.ndim(array) == 2 and array.shape[0] == len(own) > 1:
            subject = f"on {where}, {type(term).__name__}'s {name}"
            # Part of a graph's Laplacian is not the Laplacian of that part of the graph.
            places = _rows(own, wanted, subject, spare=not term._pairs_rows)
            if places is not None:
                array = array[places][:, places] if term._pairs_rows else array[places]
            changes[name] = read_only(array) if isinstance(array, np.ndarray) else array
    return term._with(**changes, _row_labels={}, _cache={}) if changes else term


def matched_pair(
    init: Any, source: Labelled, fixed: Collection[int], forms: str, same_columns: bool = True
) -> tuple[Any, list[Any]]:
    """Do as `matched_start`, but refuse what is no pair. ``forms`` says what would do."""
    shape = shape_of(source.tensor)
    try:
        _, factors = init
        count = len(factors)
    except (TypeError, ValueError):
        raise TypeError(
            f"init must be one of {', '.join(GENERATED)}, {forms}, but got a {type(init).__name__}"
        ) from None
    if count != len(shape):
        raise ValueError(
            f"init must be {forms} with {len(shape)} factors for a tensor of shape {shape}, "
            f"but has {count}"
        )
    first, factors = matched_start(init, source, fixed, same_columns=same_columns)
    return first, list(factors)


def matched_terms(specs: Sequence[list[Any]], source: Labelled, rank: int) -> list[list[Any]]:
    """Return each mode's constraints, matched to its labels."""
    return [
        [
            matched_term(term, labels_of(source, m), rank, describe_mode(m, source.mode_names))
            for term in terms
        ]
        for m, terms in enumerate(specs)
    ]
