"""Bounds and penalties that act on each entry alone."""

import math
from dataclasses import dataclass

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, at_least
from aoadmm.prox._base import Constraint, Separable, register


def check_strength(constraint: Constraint, strength: float) -> None:
    if not 0 <= strength < math.inf:
        name = type(constraint).__name__
        raise ValueError(f"{name} needs a finite strength of 0 or more, but got {strength!r}")


@register("non_negative")
@dataclass(frozen=True)
class NonNegative(Constraint):
    """Every entry is 0 or more."""

    separable = Separable.ENTRIES
    convex = True
    degree = 0
    real_only = True

    def prox(self, x: Array, step: Array) -> Array:
        return at_least(x, 0)

    def _project(self, x: Array) -> Array:
        return at_least(x, 0)


@register("box")
@dataclass(frozen=True)
class Box(Constraint):
    """Every entry lies between ``lower`` and ``upper``."""

    lower: float
    upper: float
    separable = Separable.ENTRIES
    convex = True
    bounded = True
    real_only = True

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise ValueError(f"Box is empty: lower={self.lower} is above upper={self.upper}")

    def prox(self, x: Array, step: Array) -> Array:
        return tl.clip(x, self.lower, self.upper)


@register("l1")
@dataclass(frozen=True)
class L1(Constraint):
    """Sparsity: ``strength * sum(|H|)``."""

    strength: float
    separable = Separable.ENTRIES
    hard = False
    convex = True
    degree = 1

    def __post_init__(self) -> None:
        check_strength(self, self.strength)

    def prox(self, x: Array, step: Array) -> Array:
        return tl.sign(x) * at_least(tl.abs(x) - self.strength * step, 0)

    def value(self, x: Array) -> Array:
        return self.strength * tl.sum(tl.abs(x))


@register("ridge")
@dataclass(frozen=True)
class Ridge(Constraint):
    """Tikhonov: ``strength / 2 * sum(|H|²)``."""

    strength: float
    separable = Separable.ENTRIES
    hard = False
    convex = True
    degree = 2

    def __post_init__(self) -> None:
        check_strength(self, self.strength)

    def prox(self, x: Array, step: Array) -> Array:
        return x / (1 + self.strength * step)

    def value(self, x: Array) -> Array:
        return self.strength / 2 * tl.sum(abs2(x))
