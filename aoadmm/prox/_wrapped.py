"""A term seen another way: without its penalty, or in other units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from aoadmm.backend import Array
from aoadmm.prox._base import Constraint
from aoadmm.prox._user import has_value

_SHARED = (
    "separable",
    "hard",
    "convex",
    "degree",
    "bounded",
    "real_only",
    "uniform",
    "sparsifying",
    "non_negative",
    "sign_symmetric",
    "_commits",
)


def feasible(term: Constraint) -> Constraint:
    """Return the hard part of ``term``: the same set of factors, with no penalty on them."""
    return _Feasible(term) if has_value(term) else term


def in_units(term: Constraint, size: float, unit: float) -> Constraint:
    """Return ``term(size * H) / unit``: for a factor divided by one, an objective by the other."""
    if term._is_non_negativity:
        return term
    return (_InUnitsValued if has_value(term) else _InUnits)(term, size, unit)


@dataclass(frozen=True)
class _Wrapped(Constraint):
    inner: Constraint

    def __post_init__(self) -> None:
        self._declare(**{name: getattr(self.inner, name) for name in _SHARED})

    def _declare(self, **facts: Any) -> None:
        """Set what follows from the inner term, while the frozen object is being made."""
        for name, fact in facts.items():
            object.__setattr__(self, name, fact)

    def _check(self, shape: tuple[int, int]) -> None:
        self.inner._check(shape)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        return replace(self, inner=self.inner._map_strengths(change))


@dataclass(frozen=True)
class _Feasible(_Wrapped):
    def __post_init__(self) -> None:
        super().__post_init__()
        # A term with a degree is finite on a cone.
        self._declare(degree=None if self.degree is None else 0, _shift=self.inner._shift and 0.0)

    def prox(self, x: Array, step: Array) -> Array:
        return self.inner._project(x)

    def _project(self, x: Array) -> Array:
        return self.inner._project(x)


@dataclass(frozen=True)
class _InUnits(_Wrapped):
    size: float
    unit: float

    def __post_init__(self) -> None:
        super().__post_init__()
        radius = self.inner._radius
        self._declare(_radius=radius and radius / self.size, _fades=self.inner._fades)
        self._declare(_shift=self.inner._shift and self.inner._shift * self.size / self.unit)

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

    def _lets(self, shape: tuple[int, int], *, grow: bool) -> Any:
        return self.inner._lets(shape, grow=grow)

    def _weighted(self, non_negative: bool) -> Constraint | None:
        weighted = self.inner._weighted(non_negative)
        # The step of a projection matters only up to a factor, and the true one may overflow.
        return weighted and _InUnits(weighted, self.size, self.size**2)


@dataclass(frozen=True)
class _InUnitsValued(_InUnits):
    def value(self, x: Array) -> Array:
        size, weight = self._outward()
        return self.inner.value(x * size) * weight**0.5 * weight**0.5

    def _column_values(self, x: Array) -> Array:
        size, weight = self._outward()
        return self.inner._column_values(x * size) * weight**0.5 * weight**0.5

    def _lets(self, shape: tuple[int, int], *, grow: bool) -> Any:
        return self.inner._lets(shape, grow=grow)
