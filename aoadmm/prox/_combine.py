"""Turning the constraints on one mode into as few ADMM splits as is exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aoadmm.prox._base import REGISTRY, Constraint
from aoadmm.prox._entries import Ridge


@dataclass(frozen=True)
class Combined:
    """All the constraints of one mode, as the solver takes them.

    Attributes
    ----------
    given
        The constraints as the user stated them. The objective is the sum of their values.
    ridge
        The total Ridge strength, which the solver adds to the Gram's diagonal.
    splits
        The rest, one for each ADMM split; none if the mode can be solved directly. The first
        one's prox gives the factor, and projections on the other hard ones then correct it.
    valued
        False if a penalty came without a value (a plain function whose result depends on its
        step), so that the objective cannot be known.
    """

    given: tuple[Constraint, ...] = ()
    ridge: float = 0.0
    splits: tuple[Constraint, ...] = ()
    valued: bool = True


def as_constraint(spec: Any) -> Constraint:
    """Return the constraint that an object, a registry name or a function stands for."""
    if isinstance(spec, str):
        spec = REGISTRY.make(spec)
    if not isinstance(spec, Constraint):
        raise TypeError(f"{spec!r} is not a constraint")
    return spec


def combine(specs: Sequence[Any], shape: tuple[int, int], *, is_complex: bool) -> Combined:
    """Check the constraints on a factor of ``shape``, and merge those that have a closed form."""
    given = tuple(map(as_constraint, specs))
    for constraint in given:
        constraint._check(shape)
        if is_complex and constraint.real_only:
            raise ValueError(f"{type(constraint).__name__} has no meaning for complex data")
    ridge = sum(c.strength for c in given if type(c) is Ridge)
    splits = sorted((c for c in given if type(c) is not Ridge), key=lambda c: not c.hard)
    return Combined(given, float(ridge), tuple(splits))
