"""Bounds and convex penalties that act on each entry alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm._support.claims import derived
from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, at_least, is_complex, positive_part
from aoadmm.backend.columns import clip
from aoadmm.prox._base import Separable, register
from aoadmm.prox._builtin import Penalty, Projection, broadcasts
from aoadmm.prox._kinds import Kind
from aoadmm.prox._masks import anywhere, everywhere, in_every_row


def with_size(x: Array, size: Array) -> Array:
    """Return entries with the signs or phases of ``x`` and the moduli ``size``."""
    return tl.sign(x) * size


@register("non_negative")
@dataclass(frozen=True, eq=False)
class NonNegative(Projection, kind=Kind.NON_NEGATIVE):
    """Every entry is 0 or more.

    Examples
    --------
    >>> NonNegative().prox(np.array([-1.0, 2.0]), 1.0)
    array([0., 2.])
    """

    separable = Separable.ENTRIES
    convex = True
    degree = 0
    real_only = True
    uniform = True
    non_negative = True
    _is_non_negativity = True
    _shift = 0.0

    def prox(self, x: Array, step: Array) -> Array:
        return at_least(x, 0)

    def _project(self, x: Array) -> Array:
        return at_least(x, 0)

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        return positive_part(like)


@register("box")
@dataclass(frozen=True, eq=False)
class Box(Projection, kind=Kind.BOX):
    """Every entry lies between ``lower`` and ``upper``.

    Parameters
    ----------
    lower, upper : float, array or None
        Arrays broadcast against the factor: shape ``(rank,)`` bounds each column and
        ``(rows, 1)`` each row. None or an infinity leaves that side open. Labelled rows are
        matched to those of labelled data.

    Examples
    --------
    >>> Box(0, 1).prox(np.array([-1.0, 0.5, 2.0]), 1.0)
    array([0. , 0.5, 1. ])
    """

    lower: Any
    upper: Any
    separable = Separable.ENTRIES
    convex = True
    real_only = True

    def __post_init__(self) -> None:
        self._set(lower=self._bound("lower", -math.inf), upper=self._bound("upper", math.inf))
        lower, upper = self.lower, self.upper
        try:
            empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        except ValueError:
            raise ValueError(
                f"Box's lower has shape {np.shape(lower)} and its upper has shape "
                f"{np.shape(upper)}, which do not broadcast together"
            ) from None
        if anywhere(empty):
            lower, upper = (bound[empty][0] for bound in np.broadcast_arrays(lower, upper))
            raise ValueError(f"Box is empty: no number lies between {lower=!s} and {upper=!s}")
        bounded = everywhere((lower > -math.inf) & (upper < math.inf))
        cone = everywhere(
            ((lower == -math.inf) | (lower == 0)) & ((upper == math.inf) | (upper == 0))
        )
        self._set(bounded=bounded, degree=0 if cone else None)
        self._set(non_negative=self.non_negative)  # torch.compile could not read arrays for it

    def _bound(self, name: str, open_end: float) -> Any:
        """Return one of the bounds as a float, or as a host array."""
        bound = getattr(self, name)
        if bound is None:
            return open_end
        if not isinstance(bound, int | float):
            bound = self._array(name)
        bound = bound if isinstance(bound, np.ndarray) and bound.ndim else float(bound)
        if anywhere(bound != bound):
            raise self._refuse(name, f"{name} to be free of NaN")
        return bound

    @derived
    def uniform(self) -> bool:
        return isinstance(self.lower, float) and isinstance(self.upper, float)

    @derived
    def non_negative(self) -> bool:
        return everywhere(self.lower >= 0)

    def prox(self, x: Array, step: Array) -> Array:
        if isinstance(self.lower, float) and isinstance(self.upper, float):
            return clip(x, self.lower, self.upper)
        return clip(x, *self._bounds(x))

    def _row_arrays(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        return self._constant("lower", self.lower, like), self._constant("upper", self.upper, like)

    def _lets(self, shape: tuple[int, int], *, grow: bool) -> Any:
        lower, upper = self.lower, self.upper
        if grow:
            return in_every_row(
                ((lower >= 0) | (lower == -math.inf)) & ((upper <= 0) | (upper == math.inf))
            )
        return in_every_row((lower <= 0) & (upper >= 0))

    def _check(self, shape: tuple[int, int]) -> None:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if not (isinstance(bound, float) or broadcasts(bound.shape, shape)):
                raise ValueError(
                    f"Box's {name} has shape {np.shape(bound)} but the factor has shape {shape}; "
                    f"give a number, or shape ({shape[1]},), ({shape[0]}, 1) or {shape}"
                )


@register("l1")
@dataclass(frozen=True, eq=False)
class L1(Penalty, kind=Kind.L1):
    """Sparsity: ``strength * sum(|H|)``.

    Examples
    --------
    >>> L1(1.0).prox(np.array([-3.0, 0.5, 2.0]), 1.0)
    array([-2.,  0.,  1.])
    """

    strength: float
    separable = Separable.ENTRIES
    convex = True
    degree = 1
    uniform = True
    sign_symmetric = True
    sparsifying = True

    def prox(self, x: Array, step: Array) -> Array:
        return L1._at_step(self, step, x)(x)

    def value(self, x: Array) -> Array:
        return self._times(tl.sum(tl.abs(x)))

    def _column_values(self, x: Array) -> Array:
        return self._times(tl.abs(x).sum(0))

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        threshold = self._times(step)
        if is_complex(like):
            return lambda x: with_size(x, at_least(tl.abs(x) - threshold, 0))
        negative = -threshold
        return lambda x: x - clip(x, negative, threshold)


@register("ridge")
@dataclass(frozen=True, eq=False)
class Ridge(Penalty, kind=Kind.RIDGE):
    """Tikhonov: ``strength / 2 * sum(|H|²)``.

    Examples
    --------
    >>> Ridge(1.0).prox(np.array([-3.0, 2.0]), 1.0)
    array([-1.5,  1. ])
    """

    strength: float
    separable = Separable.ENTRIES
    convex = True
    degree = 2
    uniform = True
    sign_symmetric = True

    def prox(self, x: Array, step: Array) -> Array:
        return x / (1 + self._times(step))

    def value(self, x: Array) -> Array:
        return self._times(tl.sum(abs2(x))) / 2

    def _column_values(self, x: Array) -> Array:
        return self._times(abs2(x).sum(0)) / 2
