"""A term on some columns of a factor, whose other columns are held at 0."""

from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.linalg import take_columns
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._combine import Combined
from aoadmm.prox._user import has_value
from aoadmm.prox._wrapped import _Wrapped


def widened(x: Array, columns: tuple[int, ...], rank: int) -> Array:
    """Put the last axis of ``x`` at ``columns``, among zeros."""
    own = [columns.index(c) + 1 if c in columns else 0 for c in range(rank)]
    return take_columns(tl.concatenate([x[..., :1] * 0, x], axis=-1), np.array(own))


@dataclass(frozen=True)
class _OnColumns(_Wrapped):
    columns: tuple[int, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        uniform = self.uniform and self.separable is Separable.ROWS
        self._declare(uniform=uniform, _fades=self.inner._fades)

    def _own(self, x: Array) -> Array:
        wide = getattr(x, "ndim", 0) and x.shape[-1] > 1
        return take_columns(x, np.array(self.columns)) if wide else x

    def prox(self, x: Array, step: Array) -> Array:
        return widened(self.inner.prox(self._own(x), self._own(step)), self.columns, x.shape[1])

    def _project(self, x: Array) -> Array:
        return widened(self.inner._project(self._own(x)), self.columns, x.shape[1])


@dataclass(frozen=True)
class _OnColumnsValued(_OnColumns):
    def value(self, x: Array) -> Array:
        return self.inner.value(self._own(x))


def ignores_zero_columns(terms: list[Constraint]) -> bool:
    """Say whether terms may as well have the whole factor, with its unused columns."""
    if not all(term.separable in (Separable.ENTRIES, Separable.COLUMNS) for term in terms):
        return False
    # A term that tells columns apart numbers them as the whole factor does.
    return all(t.degree is not None for t in terms) or not all(t.uniform for t in terms)


def on_columns(combined: Combined, columns: tuple[int, ...]) -> Combined:
    """Return terms that were combined for a narrow factor, for these columns of a wider one."""
    given, splits = (
        tuple((_OnColumnsValued if has_value(t) else _OnColumns)(t, columns) for t in terms)
        for terms in (combined.given, combined.splits)
    )
    return replace(combined, given=given, splits=splits)
