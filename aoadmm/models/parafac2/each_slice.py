"""Users' constraints on each slice's profiles, as terms on the tall block of all of them.

They take a step for each entry, and count on it being the same for all rows of a slice.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._combine import Combined
from aoadmm.prox._kinds import Kind
from aoadmm.prox._user import has_value
from aoadmm.prox._wrapped import _SHARED as SHARED_TRAITS
from aoadmm.solver.plan import Mode
from aoadmm.solver.stacked import projection, prox_at, values
from aoadmm.tensors.ragged import Ragged

# Under any sum of these, rows of zeros below a slice stay 0 and change nothing above them.
_BLIND_TO_ZEROS = {
    Kind.NON_NEGATIVE,
    Kind.L1,
    Kind.L0,
    Kind.RIDGE,
    Kind.FROBENIUS,
    Kind.GROUP_LASSO,
    Kind.L1_BALL,
    Kind.L2_BALL,
}


@dataclass(frozen=True, eq=False)
class EachSlice(Constraint):
    """A term on each slice. Slices of one length go through it as the starts of a batch do."""

    layout: Ragged
    by_length: tuple[tuple[int, Constraint | None], ...]
    padded: bool
    """Whether the padding may go through it too, which saves a call for each length."""

    separable = Separable.ENTRIES

    def __post_init__(self) -> None:
        names = {*SHARED_TRAITS, "_is_bound", "_fades"} - {"separable", "uniform"}
        traits = {name: getattr(self.inner, name) for name in names}
        if not self.by_columns:  # so that no column is rescaled, or valued, on its own
            traits["degree"] = None
        radii = {term and term._radius for _, term in self.by_length}
        if len(radii) == 1 and all(radii):  # the slices agree in their columns' norms
            traits["_radius"] = radii.pop() * len(self.layout.lengths) ** 0.5  # type: ignore[operator]
        for name, value in traits.items():
            object.__setattr__(self, name, value)

    @property
    def inner(self) -> Constraint:
        return next(term for _, term in self.by_length if term)

    @property
    def by_columns(self) -> bool:
        kinds = Separable.ENTRIES, Separable.COLUMNS
        return all(term.separable in kinds for _, term in self.by_length if term)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        terms = tuple((n, term and term._map_strengths(change)) for n, term in self.by_length)
        return replace(self, by_length=terms)

    def _runs(self, x: Array) -> list[list[tuple[Constraint | None, Array]]]:
        """Return for each group its stacks of equally long slices, each with its term."""
        terms, found = dict(self.by_length), []
        for part, group in zip(self.layout.parts(x[None]), self.layout.groups, strict=True):
            lengths = [group[0]] * len(group) if self.padded else group
            runs, first = [], 0
            for length, same in itertools.groupby(lengths):
                stack = part[0, first : (first := first + len(list(same))), :length]
                runs.append((terms[length], stack))
            found.append(runs)
        return found

    def _mapped(self, functions: list[Callable[[Array], Array]], x: Array) -> Array:
        each, parts = iter(functions), []
        for runs in self._runs(x):
            stacks, longest = [next(each)(stack) for _, stack in runs], runs[0][1].shape[1]
            for place, stack in enumerate(stacks[1:], 1):
                zeros = full((len(stack), longest - stack.shape[1], x.shape[1]), 0, x)
                stacks[place] = tl.concatenate([stack, zeros], axis=1)
            parts.append((stacks[0] if len(stacks) == 1 else tl.concatenate(stacks))[None])
        return self.layout.joined(parts)[0]

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        functions: list[Callable[[Array], Array]] = []
        for term, steps in itertools.chain(*self._runs(step + 0 * like)):
            own = steps[:, :1, : None if self.by_columns else 1]
            functions.append(prox_at(term, own, steps) if term else lambda x: x)
        return lambda x: self._mapped(functions, x)

    def prox(self, x: Array, step: Array) -> Array:
        return self._at_step(step, x)(x)

    def _project(self, x: Array) -> Array:
        terms = [term for term, _ in itertools.chain(*self._runs(x))]
        return self._mapped([lambda s, t=t: projection(t, s) if t else s for t in terms], x)  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class _ValuedSlices(EachSlice):
    def _column_values(self, x: Array) -> Array:
        if not self.inner.uniform:
            return Constraint._column_values(self, x)
        total: Array = 0
        for term, stack in itertools.chain(*self._runs(x)):
            wide = term._column_values(stack.swapaxes(0, 1).reshape(stack.shape[1], -1))  # type: ignore[union-attr]
            total = total + wide.reshape(len(stack), -1).sum(0)
        return total

    def value(self, x: Array) -> Array:
        if self.inner.uniform and self.by_columns and all(term for _, term in self.by_length):
            return self._column_values(x).sum()
        runs = itertools.chain(*self._runs(x))
        return sum(values(term, stack).sum() for term, stack in runs if term)


def each_slice(layout: Ragged, by_length: Mapping[int, Combined], fixed: bool) -> Mode:
    """Return the mode of the tall block, from the constraints combined for each slice's length."""
    first = next(iter(by_length.values()))
    kinds = {term._kind for term in first.given}
    peaked = {Kind.UNIMODAL} if kinds >= {Kind.NON_NEGATIVE} else set()
    padded = kinds <= _BLIND_TO_ZEROS | peaked

    def tall(terms: tuple[Constraint | None, ...]) -> Constraint:
        inner = next(filter(None, terms))
        plain = inner.uniform and inner.separable is Separable.ENTRIES
        if plain and (padded or layout.rows == sum(layout.lengths)):
            return inner
        kind = _ValuedSlices if has_value(inner) else EachSlice
        return kind(layout, tuple(zip(by_length, terms, strict=True)), padded)

    given = zip(*(each.given for each in by_length.values()), strict=True)
    splits = itertools.zip_longest(*(each.splits for each in by_length.values()))
    return Mode(tuple(map(tall, given)), tuple(map(tall, splits)), first.ridge, fixed)


def by_columns(term: Any) -> bool:
    """Say whether each column of a slice may have a step of its own, under a term of a mode."""
    while not isinstance(term, EachSlice) and hasattr(term, "inner"):
        term = term.inner
    return not isinstance(term, EachSlice) or term.by_columns
