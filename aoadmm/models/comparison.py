"""Comparing two models of any kind that has components, tensorly's among them."""

from typing import Any

import numpy as np

from aoadmm.analysis.references import is_table, match_references
from aoadmm.inputs import matching
from aoadmm.inputs.arguments import modes_of
from aoadmm.inputs.labels import describe_mode, labels_of
from aoadmm.models.parafac2.result import comparable
from aoadmm.results.base import Result
from aoadmm.results.components import on_host
from aoadmm.results.matching import Match, match_of


def _unpacked(model: Any) -> tuple[list[np.ndarray], list[int] | None]:
    """Return the factors and, if the second holds PARAFAC2's profiles, the slices' lengths."""
    given: Any
    if hasattr(model, "projections"):
        a, square, c = map(on_host, model.factors)
        given = [a, [on_host(basis) @ square for basis in model.projections], c]
    elif isinstance(model, Result):
        given = model.factors
    else:
        given = list(model)
        if len(given) != 3 or np.ndim(given[1][0]) != 2:
            _, given = given
    given = list(given.values() if isinstance(given, dict) else given)
    if len(given) == 3 and np.ndim(given[1][0]) == 2:
        a, bs, c = on_host(given[0]), list(map(on_host, given[1])), on_host(given[2])
        return comparable(a, bs, c), list(map(len, bs))
    return model._comparable() if isinstance(model, Result) else list(map(on_host, given)), None


def _factors(model: Any, name: str) -> tuple[list[np.ndarray], list[int] | None]:
    if hasattr(model, "core"):
        raise TypeError(
            f"{name} is a Tucker model, whose columns can be mixed without changing it, so they "
            "cannot be paired; compare the models' to_tensor(), or the subspaces of their factors"
        )
    try:
        factors, lengths = _unpacked(model)
    except (TypeError, ValueError, IndexError, KeyError):
        factors, lengths = [], None
    if not factors or any(f.ndim != 2 or not f.size for f in factors):
        raise TypeError(
            f"{name} must be a model, a CPTensor or (weights, factors), "
            f"but got a {type(model).__name__}"
        )
    if len({factor.shape[1] for factor in factors}) > 1:
        raise ValueError(f"the factors of {name} have different numbers of columns")
    if not all(np.isfinite(factor).all() for factor in factors):
        raise ValueError(f"the factors of {name} hold NaN or inf")
    return factors, lengths


def _profiles(tall: np.ndarray, lengths: Any, order: Any, wanted: Any) -> np.ndarray:
    """Return ``b``'s profiles with the slices in ``order``, if they then have ``a``'s lengths."""
    if lengths is None or wanted is None:
        raise ValueError("only one of the models is PARAFAC2; pass skip=1 to leave that mode out")
    own = np.split(tall, np.cumsum(lengths)[:-1])
    own = own if order is None else [own[place] for place in order]
    for index, (profiles, length) in enumerate(zip(own, wanted, strict=True)):
        if len(profiles) != length:
            raise ValueError(
                f"slice {index} has {length} rows in a but {len(profiles)} in b; "
                "pass skip=1 to leave the profiles out"
            )
    return np.concatenate(own)


def compare(a: Any, b: Any, skip: Any = None, *, mode: int | str | None = None) -> Match:
    """Pair the components of two models, whatever their order, signs and scales.

    With a table of references as ``b``, match one factor of a fitted model against each of them.

    Parameters
    ----------
    a, b : CP, PARAFAC2 or coupled models, or (weights, factors)
        tensorly's classes will do, and so will PARAFAC2's ``(a, bs, c)``. Their ranks may differ.
        Labelled models are matched by the modes' names and by label. A table, such as a DataFrame,
        has a column for each reference, and its rows are matched by label.
    skip : mode or list of modes, optional
        Modes of ``a`` to leave out, such as the samples of models that were fitted to other ones.
        PARAFAC2's profiles count as one long factor, and are left out with its slices.
    mode : int or str, optional
        For a table, the mode that its rows describe; by default the first.

    Returns
    -------
    Match, or for a table References

    Examples
    --------
    >>> import aoadmm
    >>> factors = [np.random.default_rng(n).standard_normal((n, 3)) for n in (5, 6, 7)]
    >>> others = [-2 * factor[:, [2, 0, 1]] for factor in factors]
    >>> aoadmm.compare((None, factors), (None, others))
    Match(score=1.0000, permutation=[1, 2, 0], congruence=[1.0, 1.0, 1.0])
    """
    if mode is not None or is_table(b):
        if skip is not None and mode is not None:
            raise TypeError("skip is for two models, and mode for a table; give only one")
        return match_references(a, b, next((m for m in (mode, skip) if m is not None), 0))
    (first, lengths), (second, other_lengths) = _factors(a, "a"), _factors(b, "b")
    if len(first) != len(second):
        raise ValueError(f"a has {len(first)} modes but b has {len(second)}")
    names, others = (getattr(model, "mode_names", None) or () for model in (a, b))
    alike = len(set(names)) == len(first) and set(names) == set(others)
    places = [others.index(name) for name in names] if alike else range(len(first))
    skipped = modes_of(skip, len(first), names or others, "skip")
    varying, rows = 1 if lengths or other_lengths else None, None
    skipped |= {1} if varying and 0 in skipped else set()
    if not (modes := [m for m in range(len(first)) if m not in skipped]):
        raise ValueError("skip has every mode, so nothing is left to compare")
    second = [second[place] for place in places]
    for m in modes:
        if m == varying:
            second[m] = _profiles(second[m], other_lengths, rows, lengths)
            continue
        where, wanted, found = describe_mode(m, names), labels_of(a, m), labels_of(b, places[m])
        advice = f"pass skip={m} to leave that mode out"
        if wanted is not None and found is not None:
            try:
                rows = matching.positions(wanted, found, f"on {where}, b", spare=True, gaps=False)
            except ValueError as error:
                raise ValueError(f"{str(error).partition(';')[0]}; {advice}") from None
            second[m] = second[m] if rows is None else second[m][rows]
        if len(first[m]) != len(second[m]):
            raise ValueError(
                f"{where} has length {len(first[m])} in a but {len(second[m])} in b; {advice}"
            )
    return match_of(first, second, modes)
