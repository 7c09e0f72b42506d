"""What stays the same through a fit: each mode's constraints, as the sweep uses them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._combine import Combined
from aoadmm.prox._fixed import Fixed
from aoadmm.prox._norms import Orthonormal
from aoadmm.prox._user import has_value
from aoadmm.solver.options import Solver


def _is_bound(term: Constraint) -> bool:
    inner = getattr(term, "inner", term)
    simple = term.bounded or term.separable is Separable.ENTRIES or isinstance(inner, Fixed)
    return term.hard and term.convex and simple


def _blind_to_row_numbers(part: Any) -> bool:
    if isinstance(part, tuple):
        return all(map(_blind_to_row_numbers, part))
    if not isinstance(part, Constraint):
        return np.ndim(part) < 2
    if not type(part).__module__.startswith("aoadmm.prox.") or isinstance(part, Fixed):
        return False
    return _blind_to_row_numbers(tuple(getattr(part, f.name) for f in dataclasses.fields(part)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Mode:
    """One factor's terms. ``splits`` and ``ridge`` together are the same sum as ``terms``."""

    terms: tuple[Constraint, ...] = ()
    splits: tuple[Constraint, ...] = ()
    ridge: float = 0.0
    fixed: bool = False

    @classmethod
    def of(cls, combined: Combined, fixed: bool) -> "Mode":
        return cls(combined.given, combined.splits, combined.ridge, fixed)

    @cached_property
    def hard(self) -> tuple[Constraint, ...]:
        return tuple(split for split in self.splits if split.hard)

    @cached_property
    def penalties(self) -> tuple[Constraint, ...]:
        return tuple(filter(has_value, self.terms))

    @cached_property
    def convex(self) -> bool:
        return all(split.convex for split in self.splits)

    @cached_property
    def by_rows(self) -> bool:
        """Whether each row is a problem of its own."""
        return all(s.separable in (Separable.ENTRIES, Separable.ROWS) for s in self.splits)

    @cached_property
    def rows_alike(self) -> bool:
        """Whether the splits act on any block of rows as they do on the whole."""
        return self.by_rows and all(map(_blind_to_row_numbers, self.splits))

    @cached_property
    def elastic(self) -> bool:
        """Whether a feasible factor stays feasible when it is scaled."""
        return not self.fixed and all(t.degree is not None for t in self.terms if t.hard)

    @cached_property
    def keeps_zeros(self) -> bool:
        """Whether a penalty makes zeros that only its prox, not a projection, would restore."""
        return any(getattr(t, "_sparsifying", False) and not t.hard for t in self.terms)

    @cached_property
    def commits(self) -> bool:
        """Whether a prox drops entries or columns for good, even while they are still random."""

        def drops(term: Any) -> bool:
            if getattr(term, "_sparsifying", False):
                return not (term.hard and term.convex)
            return type(getattr(term, "inner", term)) is Orthonormal

        return not self.fixed and any(map(drops, self.terms))

    @cached_property
    def shaped(self) -> bool:
        """Whether it has a hard constraint other than a bound."""
        return not self.fixed and any(t.hard and not _is_bound(t) for t in self.terms)

    def project(self, factor: Array) -> Array:
        """Make a factor feasible; with several hard splits, one round towards that."""
        for split in reversed(self.hard):
            factor = split._project(factor)
        return factor

    def violation(self, factor: Array) -> Array:
        """Return the farthest that a hard split would move an entry, relative to the largest."""
        moves = [tl.abs(split._project(factor) - factor).max() for split in self.hard]
        size = tl.abs(factor).max()
        return tl.stack(moves).max() / (size + (size == 0))

    def without_penalties(self) -> "Mode":
        splits = tuple(Feasible(s) if has_value(s) else s for s in self.hard)
        return Mode(splits, splits, 0.0, self.fixed)

    def relaxed(self) -> "Mode":
        """Return the mode with only its bounds on entries and on sizes."""
        terms = tuple(filter(_is_bound, self.terms))
        return Mode(terms, terms, 0.0, self.fixed).without_penalties()

    def in_units(self, size: float, unit: float) -> "Mode":
        """Return the mode for the factor divided by ``size`` and the objective by ``unit``."""

        def convert(terms: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
            return tuple((InUnitsValued if has_value(t) else InUnits)(t, size, unit) for t in terms)

        ridge = self.ridge * size / unit * size
        return Mode(convert(self.terms), convert(self.splits), ridge, self.fixed)


@dataclass(frozen=True)
class Plan:
    modes: tuple[Mode, ...]
    solver: Solver
    rank: int
    eps: float
    """The rounding error of a matrix product."""
    valued: bool = True
    """Whether the objective is known, so that it can guard the iteration."""

    @cached_property
    def free(self) -> tuple[int, ...]:
        return tuple(m for m, mode in enumerate(self.modes) if not mode.fixed)

    @cached_property
    def tangled(self) -> tuple[int, ...]:
        """The modes on which no single projection gives a feasible factor."""
        return tuple(m for m in self.free if len(self.modes[m].hard) > 1)

    def without_penalties(self) -> "Plan":
        return dataclasses.replace(self, modes=tuple(m.without_penalties() for m in self.modes))


@dataclass(frozen=True)
class _Wrapped(Constraint):
    inner: Constraint

    def __post_init__(self) -> None:
        for name in ("separable", "hard", "convex", "degree", "bounded", "_sparsifying"):
            object.__setattr__(self, name, getattr(self.inner, name, False))


@dataclass(frozen=True)
class Feasible(_Wrapped):
    """The hard part of a term that also has a penalty."""

    def prox(self, x: Array, step: Array) -> Array:
        return self.inner._project(x)


@dataclass(frozen=True)
class InUnits(_Wrapped):
    """``inner(size * H) / unit``."""

    size: float
    unit: float

    def _outward(self) -> tuple[float, float]:
        """Return what to scale the factor and the value by. A known degree avoids overflow."""
        if self.degree is None:
            return self.size, 1 / self.unit
        return 1.0, self.size**self.degree / self.unit

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def _project(self, x: Array) -> Array:
        size = self._outward()[0]
        return self.inner._project(x * size) / size

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        size, weight = self._outward()
        root = size * weight**0.5
        prox = self.inner._at_step(step * root * root, like)
        return lambda x: prox(x * size) / size


@dataclass(frozen=True)
class InUnitsValued(InUnits):
    def value(self, x: Array) -> Array:
        size, weight = self._outward()
        return self.inner.value(x * size) * weight**0.5 * weight**0.5
