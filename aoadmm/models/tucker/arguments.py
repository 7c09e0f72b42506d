"""The arguments of a Tucker fit that name its core, or depend on its ranks."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import arguments
from aoadmm.inputs.factors import matched_pair
from aoadmm.inputs.labels import Labelled, describe_mode, mode_number
from aoadmm.prox import Box, Fixed, Separable
from aoadmm.prox._builtin import broadcasts, read_only

CORE = "core"
START_FORMS = "a TuckerTensor or (core, factors)"


def ranks_of(
    ranks: Any, shape: Sequence[int], names: Sequence[str] | None, known_core: bool = False
) -> tuple[int, ...]:
    """Return a rank for each mode, from one for all, a list, or a dict by mode.

    Only with a ``known_core`` does a rank above its mode's length mean anything.
    """
    order = len(shape)
    if isinstance(ranks, Mapping):
        by_mode = {mode_number(mode, order, names, "ranks"): rank for mode, rank in ranks.items()}
        if lacking := [describe_mode(m, names) for m in range(order) if m not in by_mode]:
            raise ValueError(f"ranks has none for {lacking[0]}; give one for each mode")
        ranks = [by_mode[m] for m in range(order)]
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    if isinstance(ranks, numbers.Integral):
        ranks = [ranks] * order
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(
            f"ranks must be an integer for each mode, but got {ranks!r}; "
            "to have them chosen, pass relative_error="
        )
    if len(ranks := list(ranks)) != order:
        raise ValueError(
            f"ranks lists {len(ranks)} but the tensor, of shape {tuple(shape)}, has {order} modes; "
            "give one rank for each"
        )
    for m, (rank, length) in enumerate(zip(ranks, shape, strict=True)):
        where = f"the rank of {describe_mode(m, names)}"
        if arguments.whole_number(rank, where, 1) > length and not known_core:
            raise ValueError(f"{where} is {rank}, above its length; it can be at most {length}")
    return tuple(map(int, ranks))


def flattened(term: Any, ranks: tuple[int, ...]) -> Any:
    """Turn the arrays of a constraint that have the core's shape into columns."""
    if not isinstance(term, Box | Fixed):
        return term
    changes, where = {}, np.asarray(getattr(term, "where", None))
    for name in term._row_arrays():
        shape = np.shape(array := getattr(term, name))
        listed = name == "values" and where.shape == ranks and shape == (where.sum(),)
        if shape and not listed and broadcasts(shape, ranks):
            changes[name] = read_only(np.broadcast_to(array, ranks).reshape(-1, 1).copy())
    return term._with(**changes, _row_labels={}, _cache={}) if changes else term


def holds_for_core(term: Any) -> bool:
    """Say whether a constraint that is given for every mode is meant for the core too."""
    return bool(term.uniform and term.separable is Separable.ENTRIES)


def in_datas_order(init: Any, source: Labelled, fixed: Collection[int]) -> tuple[Any, list[Any]]:
    """Return a start's core and factors, with modes and rows matched by name and by label."""
    # The columns of one factor have nothing to do with those of another, so none is reordered.
    core, factors = matched_pair(init, source, fixed, START_FORMS, same_columns=False)
    own, names = list(getattr(init, "mode_names", None) or ()), source.mode_names or ()
    if core is not None and len(set(own)) == len(factors) and set(own) == set(names):
        core = np.transpose(to_numpy(core), [own.index(name) for name in names])
    return core, factors
