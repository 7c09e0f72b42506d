"""The proxes of sums of constraints. `_merge` decides where each is exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm._support.claims import derived
from aoadmm.backend import Array
from aoadmm.backend.arrays import arange, astype, at_least, dtype_name, real_dtype_name
from aoadmm.backend.columns import argsort, cumsum, flip
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._builtin import Builtin, Penalty, Projection
from aoadmm.prox._entries import Box, NonNegative
from aoadmm.prox._kinds import Kind
from aoadmm.prox._norms import Orthonormal, UnitNorm, normalized
from aoadmm.prox._sparsity import Cardinality
from aoadmm.prox._sums import Simplex


class Sum(Builtin):
    """A sum of terms, whose hints and value follow from theirs."""

    _terms: tuple[Constraint, ...]

    def _describe(self, *terms: Constraint) -> None:
        parts = {term.separable for term in terms} - {Separable.ENTRIES} or {Separable.ENTRIES}
        # A cone fits in with any degree, but a penalty of degree 0 does not.
        degrees = {t.degree for t in terms if not (t.hard and t.degree == 0)} or {0}
        self._set(
            _terms=terms,
            separable=parts.pop() if len(parts) == 1 else Separable.NONE,
            hard=any(term.hard for term in terms),
            convex=all(term.convex for term in terms),
            degree=degrees.pop() if len(degrees) == 1 else None,
            bounded=any(term.bounded for term in terms),
            real_only=any(term.real_only for term in terms),
            sparsifying=any(term.sparsifying for term in terms),
            non_negative=any(term.non_negative for term in terms),
            sign_symmetric=all(term.sign_symmetric for term in terms),
        )
        self._set(
            uniform=self.separable is not Separable.NONE and all(t.uniform for t in terms),
            _commits=any(term._commits for term in terms),
        )

    def value(self, x: Array) -> Array:
        return sum(term.value(x) for term in self._terms)


@dataclass(frozen=True, eq=False)
class Chain(Sum, kind=Kind.CHAIN):
    """Terms whose joint prox is their own proxes, one after the other."""

    parts: tuple[Constraint, ...]

    def __post_init__(self) -> None:
        self._describe(*self.parts)

    @derived
    def _shift(self) -> float | None:
        first, *rest = self.parts
        if not (isinstance(first, Linear) and [part._shift for part in rest] == [0]):
            return None
        plain = first.uniform and isinstance(first.strength, float)
        return first.strength * first.slope if plain else None

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        parts = tuple(part._map_strengths(change) for part in self.parts)
        return self._with(parts=parts, _terms=parts)

    def _project(self, x: Array) -> Array:
        for part in self.parts:
            x = part._project(x)
        return x

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        proxes = [part._at_step(step, like) for part in self.parts]

        def prox(x: Array) -> Array:
            for each in proxes:
                x = each(x)
            return x

        return prox


def chain(*parts: Any) -> Constraint:
    """Return the parts that are not None as one constraint."""
    flat = [
        p for part in parts if part for p in (part.parts if part._kind is Kind.CHAIN else [part])
    ]
    return flat[0] if len(flat) == 1 else Chain(tuple(flat))


@dataclass(frozen=True, eq=False)
class Linear(Penalty, kind=Kind.MERGED):
    """``strength * sum(slope * H)``: L1 where signs are known, or a monotone total variation."""

    strength: float
    slope: Any
    separable = Separable.ENTRIES
    convex = True
    degree = 1
    real_only = True
    sparsifying = True

    @derived
    def uniform(self) -> bool:
        return isinstance(self.slope, float)

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def value(self, x: Array) -> Array:
        return self._times(tl.sum(self._constant("slope", self.slope, x) * x))

    def _column_values(self, x: Array) -> Array:
        return self._times(tl.sum(self._constant("slope", self.slope, x) * x, axis=0))

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        shift = self._constant("slope", self.slope, like) * self._times(step)
        return lambda x: x - shift


@dataclass(frozen=True, eq=False)
class Within(Sum, kind=Kind.MERGED):
    """A constraint with a formula of its own, ``_prox_within``, for use inside a box."""

    inner: Any
    box: Box

    def __post_init__(self) -> None:
        self._describe(self.inner, self.box)

    def prox(self, x: Array, step: Array) -> Array:
        return self.inner._prox_within(x, step, self.box)

    def _project(self, x: Array) -> Array:
        return self.prox(x, None) if self.inner.hard else self.box._project(x)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        inner = self.inner._map_strengths(change)
        return self._with(inner=inner, _terms=(inner, *self._terms[1:]))


@dataclass(frozen=True, eq=False)
class SparseSimplex(Sum, Projection, kind=Kind.MERGED):
    """The simplex with few non-zeros. The greatest entries are the best ones to keep."""

    cardinality: Cardinality
    simplex: Simplex

    def __post_init__(self) -> None:
        self._describe(self.cardinality, self.simplex)

    def prox(self, x: Array, step: Array) -> Array:
        return self.simplex._prox_without(x, self.cardinality._dropped(x))


@dataclass(frozen=True, eq=False)
class OnSphere(Sum, kind=Kind.MERGED):
    """Unit columns under ``inner``, a term of degree 1 or a cone: its prox, scaled to norm 1.

    Where that prox is 0, the best column is an edge of the cone: a single entry with a sign that
    ``signs`` allows or, if ``increasing`` is not None, a step.
    """

    inner: Constraint
    signs: Box | None
    increasing: bool | None

    def __post_init__(self) -> None:
        self._describe(self.inner, UnitNorm())

    def prox(self, x: Array, step: Array) -> Array:
        return normalized(self.inner.prox(x, step), self._edge(x))

    def _project(self, x: Array) -> Array:
        return normalized(self.inner._project(x), self._edge(x))

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        inner = self.inner._map_strengths(change)
        return self._with(inner=inner, _terms=(inner, *self._terms[1:]))

    def _edge(self, x: Array) -> Array | float:
        position = arange(len(x), x)[:, None]
        if self.increasing is not None:
            if self.signs is None:
                return 1.0
            ordered = flip(x, axis=0) if self.increasing else x
            score = cumsum(ordered, axis=0) / tl.sqrt(astype(position + 1, dtype_name(x)))
            edge = astype(position <= tl.argmax(score, axis=0), dtype_name(x))
            return flip(edge, axis=0) if self.increasing else edge
        sign, score = tl.where(x == 0, 1, tl.sign(x)), tl.abs(x)
        if self.signs is not None:
            sign = tl.where(self.signs._project(sign) == 0, self.signs._project(-sign), sign)
            score = tl.where(sign == 0, -math.inf, sign * x)
        return sign * astype(position == tl.argmax(score, axis=0), real_dtype_name(x))


@dataclass(frozen=True, eq=False)
class Disjoint(Sum, Projection, kind=Kind.MERGED):
    """Non-negative orthonormal columns, which are unit columns that share no row.

    The nearest such factor is a clustering problem, and projecting on the two sets in turn
    stalls short of both. So each row goes to its greatest entry. That is always feasible, and is
    the nearest factor for any ``x`` close to one, but not for every ``x``.
    """

    def __post_init__(self) -> None:
        self._describe(Orthonormal(), NonNegative())
        self._set(sparsifying=True)

    def prox(self, x: Array, step: Array) -> Array:
        row, column = arange(len(x), x)[:, None], arange(x.shape[1], x)
        kept = tl.where(column == tl.argmax(x, axis=1)[:, None], at_least(x, 0), 0)
        empty = tl.max(kept, axis=0) == 0
        # Empty columns take the rows that matter least, but never another column's greatest.
        needed = (row == tl.argmax(kept, axis=0)) & ~empty
        spare = argsort(tl.max(tl.where(needed, math.inf, kept), axis=1), axis=0)
        taken = empty & (row == spare[at_least(cumsum(empty, axis=0) - 1, 0)])
        kept = tl.where(tl.sum(taken, axis=1)[:, None] > 0, astype(taken, dtype_name(x)), kept)
        return normalized(kept, 0.0)
