"""What stays the same through a fit: each block's constraints, as the sweep uses them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array
from aoadmm.backend.arrays import conj
from aoadmm.backend.linalg import plus_diagonal, spd_inverse
from aoadmm.backend.stacks import peaks
from aoadmm.prox._base import Constraint, Separable
from aoadmm.prox._combine import Combined
from aoadmm.prox._entries import NonNegative
from aoadmm.prox._kinds import Kind
from aoadmm.prox._user import has_value
from aoadmm.prox._volume import Volume
from aoadmm.prox._wrapped import feasible, in_units
from aoadmm.solver.options import Solver
from aoadmm.solver.stacked import projection


@dataclass(frozen=True)
class Mode:
    """One block's terms. ``splits`` and ``ridge`` together are the same sum as ``terms``."""

    terms: tuple[Constraint, ...] = ()
    splits: tuple[Constraint, ...] = ()
    ridge: float | Array = 0.0
    fixed: bool = False
    extrapolates: bool = True
    """False for a block that its form keeps on a curved set, which a longer step would leave."""
    volumes: tuple[tuple[Any, Any], ...] = ()
    """The strength and the delta of each `MinVolume`, which joins the Gram as the ridge does."""

    @classmethod
    def of(cls, combined: Combined, fixed: bool) -> "Mode":
        terms = tuple(
            term._for_solver() if term._kind is Kind.MIN_VOLUME else term  # type: ignore[attr-defined]
            for term in combined.given
        )
        volumes = tuple((term.strength, term.delta) for term in terms if isinstance(term, Volume))
        return cls(terms, combined.splits, combined.ridge, fixed, volumes=volumes)

    def _map_strengths(self, change: Callable[[Any], Any]) -> "Mode":
        terms, splits = (
            tuple(term._map_strengths(change) for term in each)
            for each in (self.terms, self.splits)
        )
        ridge, volumes = change(self.ridge), tuple((*map(change, own),) for own in self.volumes)
        return dataclasses.replace(self, terms=terms, splits=splits, ridge=ridge, volumes=volumes)

    def volume_gram(self, block: Array) -> Array | None:
        """Return the ``G`` of a quadratic that touches the volume at a block, and lies above it."""
        own = block.mT @ conj(block) if self.volumes else None
        found = [
            strength * spd_inverse(plus_diagonal(own / d, 1.0)) / d for strength, d in self.volumes
        ]
        return sum(found[1:], found[0]) if found else None

    def with_volume(self, boost: float) -> "Mode":
        """Return the mode in which `MinVolume` is so many times as strong."""
        if not self.volumes:
            return self
        kept = (term for term in self.terms if not isinstance(getattr(term, "inner", term), Volume))
        volumes = tuple((boost * strength, delta) for strength, delta in self.volumes)
        terms = (*kept, *(Volume(*each) for each in volumes))
        return dataclasses.replace(self, terms=terms, volumes=volumes)

    @cached_property
    def has_ridge(self) -> bool:
        """Whether ``ridge`` is to be added. One that is traced may still be 0."""
        return not isinstance(self.ridge, float) or self.ridge != 0

    @cached_property
    def hard(self) -> tuple[Constraint, ...]:
        return tuple(split for split in self.splits if split.hard)

    @cached_property
    def regularisers(self) -> tuple[Constraint, ...]:
        return tuple(filter(has_value, self.terms))

    @cached_property
    def convex(self) -> bool:
        return all(split.convex for split in self.splits)

    @cached_property
    def by_rows(self) -> bool:
        """Whether each row is a problem of its own."""
        return all(s.separable in (Separable.ENTRIES, Separable.ROWS) for s in self.splits)

    @cached_property
    def only_bounds(self) -> bool:
        """Whether its terms are bounds on entries, on which a multiplier can be projected."""
        by_entry = all(split.separable is Separable.ENTRIES for split in self.splits)
        return by_entry and self.convex and len(self.regularisers) == 0

    @cached_property
    def bounded(self) -> bool:
        return any(term.bounded for term in self.terms)

    @cached_property
    def radius(self) -> float | None:
        """The bound on the norm of each column, if there is one."""
        return min((t._radius for t in self.terms if t._radius is not None), default=None)

    @cached_property
    def shift(self) -> float | None:
        """``s``, if its only split is ``s * sum(H)`` on ``H >= 0``."""
        return self.splits[0]._shift if len(self.splits) == 1 else None

    @cached_property
    def homogeneous(self) -> tuple[Any, ...]:
        """The regularisers that grow by a known power of the block's scale."""
        return tuple(term for term in self.regularisers if term.degree)

    @cached_property
    def scale_invariant(self) -> bool:
        """Whether a feasible factor stays feasible when it is scaled."""
        return not self.fixed and all(t.degree is not None for t in self.terms if t.hard)

    @cached_property
    def any_scale(self) -> bool:
        """Whether each column can be scaled, and no term minds."""
        alone = Separable.ENTRIES, Separable.COLUMNS
        cones = (t.hard and t.degree == 0 and t.separable in alone for t in self.terms)
        return not self.fixed and all(cones)

    @cached_property
    def non_negative(self) -> bool:
        return any(term.non_negative for term in self.terms)

    @cached_property
    def keeps_zeros(self) -> bool:
        """Whether a regulariser makes zeros that only its prox, not a projection, would restore."""
        return any(term.sparsifying and not term.hard for term in self.terms)

    @cached_property
    def selects(self) -> bool:
        """Whether a prox drops entries or columns for good, even while they are still random."""
        return not self.fixed and any(term._commits for term in self.terms)

    @cached_property
    def shaped(self) -> bool:
        """Whether it has a hard constraint other than a bound."""
        return not self.fixed and any(term.hard and not term._is_bound for term in self.terms)

    @cached_property
    def weighted(self) -> tuple[Constraint, ...] | None:
        """The splits in a form whose prox takes a step for each entry, if they have one."""
        rest = [term for term in self.terms if not term._is_non_negativity]
        if len(self.splits) == len(rest) == 1 and (found := rest[0]._weighted(len(self.terms) > 1)):
            return (found,)
        return None

    def project(self, stack: Array) -> Array:
        """Make factors feasible; with several hard splits, one round towards that."""
        for split in reversed(self.hard):
            stack = projection(split, stack)
        return stack

    def violation(self, stack: Array) -> Array:
        """Return the farthest that a hard split would move an entry, relative to the largest."""
        moves = [peaks(tl.abs(projection(split, stack) - stack)) for split in self.hard]
        size = peaks(tl.abs(stack))
        return peaks(tl.concatenate(moves, axis=1)) / (size + (size == 0))

    def unregularised(self) -> "Mode":
        splits = tuple(map(feasible, self.hard))
        return Mode(splits, splits, 0.0, self.fixed)

    def relaxed(self) -> "Mode":
        """Return the mode with only its signs, and the bounds that tell its columns apart."""
        terms = tuple(term for term in self.terms if term._is_bound and not term.uniform)
        terms += (NonNegative(),) * self.non_negative
        return Mode(terms, terms, 0.0, self.fixed).unregularised()

    def in_units(self, size: float, unit: float) -> "Mode":
        """Return the mode for the factor divided by ``size`` and the objective by ``unit``."""
        terms, splits = (
            tuple(in_units(term, size, unit) for term in each) for each in (self.terms, self.splits)
        )
        volumes = tuple((strength / unit, delta / size / size) for strength, delta in self.volumes)
        mode = Mode(terms, splits, self.ridge * size / unit * size, self.fixed, volumes=volumes)
        return mode.with_volume(1.0)


@dataclass(frozen=True)
class Plan:
    modes: tuple[Mode, ...]
    solver: Solver
    rank: int
    eps: float
    """The rounding error of a matrix product."""
    valued: bool = True
    """Whether the objective is known, so that it can guard the iteration."""
    least_curvature: float = 0.0
    """Keeps derivatives finite while a whole model shrinks to 0. It slows steps, and no more."""
    first: int = 0
    """The block with which a sweep begins. The others follow in their order."""

    @cached_property
    def free(self) -> tuple[int, ...]:
        order = [self.first, *(m for m in range(len(self.modes)) if m != self.first)]
        return tuple(m for m in order if not self.modes[m].fixed)

    @cached_property
    def penalised(self) -> bool:
        """Whether the objective has any term but the loss."""
        return any(self.modes[m].regularisers for m in self.free)

    @cached_property
    def convex(self) -> bool:
        """Whether each block's problem is convex."""
        return all(self.modes[m].convex for m in self.free)

    @cached_property
    def intersections(self) -> tuple[int, ...]:
        """The blocks with several hard constraints, which no single projection meets."""
        return tuple(m for m in self.free if len(self.modes[m].hard) > 1)

    @property
    def steady(self) -> bool:
        """Whether a sweep that gains nothing shows that ADMM has settled."""
        return self.convex and not self.intersections

    def _map_strengths(self, change: Callable[[Any], Any]) -> "Plan":
        return dataclasses.replace(self, modes=tuple(m._map_strengths(change) for m in self.modes))

    def unregularised(self) -> "Plan":
        return dataclasses.replace(self, modes=tuple(m.unregularised() for m in self.modes))

    def relaxed(self) -> "Plan":
        return dataclasses.replace(self, modes=tuple(m.relaxed() for m in self.modes))
