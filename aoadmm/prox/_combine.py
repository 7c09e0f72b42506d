"""Turning the constraints on one mode into as few ADMM splits as is exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.tracing import is_compiling, is_symbolic
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._conflicts import refuse_conflicts
from aoadmm.prox._kinds import Kind
from aoadmm.prox._merge import merge, with_known_columns
from aoadmm.prox._merged import chain
from aoadmm.prox._pool import Pool
from aoadmm.prox._user import as_constraint, depends_on_step, has_value, label

__all__ = ["Combined", "as_constraint", "combine"]


@dataclass(frozen=True)
class Combined:
    """All the constraints of one mode, as the solver takes them.

    Attributes
    ----------
    given
        The constraints as the user stated them. The objective is the sum of their values.
    ridge
        The total Ridge strength, which the solver adds to the Gram's diagonal. It is an array if
        one of the strengths is traced.
    splits
        The rest, but for `MinVolume`: one for each ADMM split, and none if the mode can be solved
        directly. The first one's prox gives the factor, and projections on the other hard ones
        then correct it.
    valued
        False if a penalty came without a value (a plain function whose result depends on its
        step), so that the objective cannot be known.
    shape
        The shape of the factor, where it is known.
    """

    given: tuple[Constraint, ...] = ()
    ridge: float | Array = 0.0
    splits: tuple[Constraint, ...] = ()
    valued: bool = True
    shape: tuple[int, int] | None = None


def _as_number(strength: Any) -> Any:
    """Drop the gradient of a strength, which only a traced fit can use."""
    if isinstance(strength, float) or is_symbolic(strength):
        return strength
    return float(to_numpy(strength))


def _holds_arrays(term: Constraint) -> bool:
    return term._kind is Kind.FIXED or (term._kind is Kind.BOX and not term.uniform)


def _merged_unread(
    terms: Sequence[Constraint], shape: tuple[int, int], is_complex: bool
) -> tuple[Constraint, ...]:
    """Merge without a look at arrays of limits, which may follow any convex prox of entries."""
    splits = list(merge(Pool([t for t in terms if not _holds_arrays(t)], shape, is_complex)))
    for kind in (Kind.BOX, Kind.FIXED):
        for limit in [t for t in terms if t._kind is kind and _holds_arrays(t)]:
            first = splits[0] if splits else limit
            if getattr(limit, "columns", None) is not None:
                splits = with_known_columns(splits, limit)  # type: ignore[arg-type]
            elif splits and first._kind and first.convex and first.separable is Separable.ENTRIES:
                splits[0] = chain(first, limit)
            else:
                splits.insert(len([split for split in splits if split.hard]), limit)
    return tuple(splits)


def combine(
    specs: Sequence[Any],
    shape: tuple[int, int],
    *,
    is_complex: bool,
    like: Array | None = None,
    traced: bool = False,
) -> Combined:
    """Check the constraints on a factor of ``shape``, and merge those that have a closed form.

    Users' own constraints are tried out on arrays with the backend, dtype and device of ``like``.
    With ``traced`` no array is read: nothing is tried out, and strengths keep their gradients.
    Under ``torch.compile``, which cannot follow NumPy's tests, contradictions then go unchecked,
    and known entries or a `Box` of arrays merge only with terms on single entries.
    """
    given, shape = tuple(map(as_constraint, specs)), (int(shape[0]), int(shape[1]))
    if not traced:
        given = tuple(term._map_strengths(_as_number) for term in given)
    compiling = traced and is_compiling()
    for constraint in given:
        if is_complex and constraint.real_only:
            raise ValueError(f"{label(constraint)} has no meaning for complex data")
        if not (compiling and constraint._kind is Kind.FIXED):  # its prox checks the same
            constraint._check_complex(is_complex)
            constraint._check(shape)
    ridge = sum((c.strength for c in given if c._kind is Kind.RIDGE), 0.0)  # type: ignore[attr-defined]
    others = [c for c in given if c._kind not in (Kind.RIDGE, Kind.MIN_VOLUME)]
    if all(c._is_non_negativity for c in others):  # the rest would show in a tiny fit's time
        return Combined(given, ridge, tuple(others[:1]), True, shape)
    if compiling:
        return Combined(given, ridge, _merged_unread(others, shape, is_complex), True, shape)
    refuse_conflicts(given, shape, is_complex)
    if like is None and not traced:
        like = np.zeros((), complex if is_complex else float)
    unvalued = [
        c
        for c in given
        if not traced and c._kind is None and depends_on_step(c, shape, like) and not has_value(c)
    ]
    return Combined(given, ridge, merge(Pool(others, shape, is_complex)), not unvalued, shape)
