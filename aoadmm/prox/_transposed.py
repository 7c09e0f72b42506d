"""A term for one column, applied to a block of one row, as which the solver holds a Tucker core."""

from collections.abc import Callable
from dataclasses import dataclass

from aoadmm.backend import Array
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._user import has_value
from aoadmm.prox._wrapped import _InUnits, _Wrapped


def on_a_row(term: Constraint) -> Constraint:
    if term.uniform and term.separable is Separable.ENTRIES:
        return term
    return (_TransposedValued if has_value(term) else _Transposed)(term)


def radius_of_row(term: Constraint) -> float | None:
    """Return ``r`` if the term, in whatever units, is a ball of that radius `on_a_row`."""
    if isinstance(term, _InUnits):
        return (radius := radius_of_row(term.inner)) and radius / term.size
    return term.inner._radius if isinstance(term, _Transposed) else None


@dataclass(frozen=True)
class _Transposed(_Wrapped):
    def __post_init__(self) -> None:
        super().__post_init__()
        apart = self.separable in (Separable.ENTRIES, Separable.ROWS)
        separable = Separable.ENTRIES if apart else Separable.ROWS
        self._declare(separable=separable, uniform=False, _fades=self.inner._fades)

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def _project(self, x: Array) -> Array:
        return self.inner._project(x.T).T

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        steps = step.reshape(-1, 1)
        prox = self.inner._at_step(steps if len(steps) > 1 else steps[0, 0], like.T)
        return lambda x: prox(x.T).T


@dataclass(frozen=True)
class _TransposedValued(_Transposed):
    def value(self, x: Array) -> Array:
        return self.inner.value(x.T)
