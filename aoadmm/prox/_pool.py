"""The constraints of one mode, with repeats joined and whatever says nothing left out."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._builtin import Builtin, Penalty
from aoadmm.prox._entries import L1, Box, NonNegative
from aoadmm.prox._fixed import Fixed
from aoadmm.prox._norms import Frobenius, GroupLasso, L2Ball, Orthonormal, UnitNorm
from aoadmm.prox._quadratic import Smooth
from aoadmm.prox._shapes import Monotone, TotalVariation, Unimodal
from aoadmm.prox._sparsity import L0, Cardinality, LogPenalty
from aoadmm.prox._sums import L1Ball, Simplex

_ADDING = (L1, L0, LogPenalty, Frobenius, GroupLasso, Smooth, TotalVariation)
_TIGHTEST = {L2Ball: "radius", L1Ball: "radius", Cardinality: "count"}


def is_builtin(constraint: Constraint) -> bool:
    """Say whether a constraint is this package's own; a user's subclass may mean anything."""
    return isinstance(constraint, Builtin) and type(constraint).__module__.startswith("aoadmm.")


def _joined(a: Any, b: Any) -> Constraint | None:
    """Return the one constraint that two of the same class amount to, if there is one."""
    if type(a) is not type(b) or not is_builtin(a):
        return None
    if type(a) in _ADDING and dataclasses.replace(a, strength=b.strength) == b:
        return dataclasses.replace(a, strength=a.strength + b.strength)
    if (size := _TIGHTEST.get(type(a))) and a.separable is b.separable:
        return min(a, b, key=lambda term: getattr(term, size))
    return a if a.hard and a == b else None


def _compact(bound: Any) -> np.ndarray:
    """Drop the axes along which a bound does not vary."""
    bound = np.atleast_2d(bound)
    bound = bound[:1] if (bound == bound[:1]).all() else bound
    bound = bound[:, :1] if (bound == bound[:, :1]).all() else bound
    return bound.reshape(()) if bound.size == 1 else bound


def bounds_of(terms: Sequence[Any]) -> tuple[Any, Any]:
    """Return the tightest bounds that the boxes among ``terms`` set. They may cross."""
    boxes = [(t.lower, t.upper) for t in terms if type(t) is Box]
    boxes.append((0.0 if any(type(t) is NonNegative for t in terms) else -math.inf, math.inf))
    lowers, uppers = zip(*boxes, strict=True)
    return functools.reduce(np.maximum, lowers), functools.reduce(np.minimum, uppers)


def known_of(terms: Sequence[Any], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask and the values of all that the `Fixed` among ``terms`` know."""
    known, values = np.array(False), np.array(0.0)
    for mask, table in (term._table(shape) for term in terms if type(term) is Fixed):
        if np.any(known & mask & (values != table)):
            raise ValueError("two Fixed constraints contradict each other: an entry has two values")
        known, values = known | mask, np.where(mask, table, values)
    return known, values


def whole_columns(known: np.ndarray, rank: int) -> np.ndarray:
    """Return the mask of columns in which every entry is known."""
    return np.broadcast_to(np.atleast_2d(known).all(axis=0), (rank,))


class Pool:
    """Terms waiting to be merged. There is at most one Box and one Fixed among them."""

    def __init__(self, terms: Sequence[Any], shape: tuple[int, int], is_complex: bool) -> None:
        self.shape = shape
        self.terms: list[Any] = []
        for term in terms:
            if type(term) not in (Box, NonNegative, Fixed) and not self._is_idle(term):
                self._add(term)
        self._drop_implied()
        known, values = known_of(terms, shape)
        self.knows_whole_columns = bool((known == whole_columns(known, shape[1])).all())
        lower, upper = self._loosened(*bounds_of(terms))
        across = self.find(Simplex, over="rows") or any(
            type(term) is Cardinality and term.over != "columns" for term in self.terms
        )
        if known.any():
            # Known entries are a box of no width, which merges with more than Fixed does.
            boxed = self.terms and (across or not self.knows_whole_columns)
            if boxed and not is_complex and not self._is_entrywise():
                lower, upper = np.where(known, values, lower), np.where(known, values, upper)
            else:
                self.terms.append(Fixed(values + np.zeros((1, 1)), where=known))
        if np.any(lower > -math.inf) or np.any(upper < math.inf):
            self.terms.append(Box(_compact(lower), _compact(upper)))

    def find(self, kind: type, **attributes: Any) -> Any:
        """Return the first term of exactly that class and with those attributes, or None."""
        for term in self.terms:
            if type(term) is kind and all(getattr(term, k) == v for k, v in attributes.items()):
                return term
        return None

    def take(self, kind: type, **attributes: Any) -> Any:
        """Return what `find` does, and remove it."""
        found = self.find(kind, **attributes)
        self.terms = [term for term in self.terms if term is not found]
        return found

    def _is_entrywise(self) -> bool:
        return all(is_builtin(t) and t.separable is Separable.ENTRIES for t in self.terms)

    def _is_idle(self, term: Any) -> bool:
        rows, rank = self.shape
        if not is_builtin(term):
            return False
        if type(term) is Cardinality:
            return bool(term.count >= {"columns": rows, "rows": rank}.get(term.over, rows * rank))
        shortest = {Monotone: 2, TotalVariation: 2, Unimodal: 3}.get(type(term), 1)
        if type(term) is Smooth:
            shortest = term.order + 1
        return rows < shortest or (isinstance(term, Penalty) and term.strength == 0)

    def _add(self, term: Constraint) -> None:
        for index, other in enumerate(self.terms):
            if joined := _joined(other, term):
                self.terms[index] = joined
                return
        self.terms.append(term)

    def _drop_implied(self) -> None:
        """Drop constraints that others imply, and penalties that others make constant."""
        if self.find(Monotone):
            self.take(Unimodal)
        if self.find(Orthonormal):
            self.take(UnitNorm)
        if self.find(Orthonormal) or self.find(UnitNorm):
            self.take(L2Ball)
            self.take(Frobenius)
            self.take(GroupLasso, over="columns")
        if self.find(Simplex):
            self.take(L1)
        if simplex := self.find(Simplex, over="columns"):
            self.take(L1Ball)
        reach = simplex.total if simplex else getattr(self.find(L1Ball), "radius", math.inf)
        if (ball := self.find(L2Ball)) and ball.radius >= reach:
            self.take(L2Ball)

    def _loosened(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Open the bounds that a norm or a sum keeps entries from reaching."""
        sizes = [t.radius for t in self.terms if type(t) in (L1Ball, L2Ball)]
        sizes += [t.total for t in self.terms if type(t) is Simplex]
        sizes += [1.0 for t in self.terms if type(t) in (UnitNorm, Orthonormal)]
        reach = min(sizes, default=math.inf)
        return np.where(lower > -reach, lower, -math.inf), np.where(upper < reach, upper, math.inf)
