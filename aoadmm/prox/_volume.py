"""The penalty on the volume that a factor's columns span."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, eps
from aoadmm.backend.control import repeat
from aoadmm.backend.linalg import adjoint, log_determinant, plus_diagonal, spectrum
from aoadmm.backend.tracing import detached, real_beside, uncompiled, with_slope
from aoadmm.prox._base import Constraint, register
from aoadmm.prox._builtin import Penalty
from aoadmm.prox._kinds import Kind

# Outside a fit there is no noise to take delta from.
DELTA = 1e-6
# Of a monotone iteration to a root. It is slow only at one that is not the prox's minimum.
ROUNDS = 100


@uncompiled
def _shares(squares: Array, pull: Array, delta: Array) -> Array:
    """Return what the prox multiplies each singular value by: the better of two local minima."""

    def shrunk(share: Array) -> Array:
        return 1 / (1 + pull / (share * share * squares + delta))

    def cost(share: Array) -> Array:
        return squares * (1 - share) ** 2 + pull * tl.log(share * share * squares + delta)

    most, least = (repeat(ROUNDS, shrunk, 0 * squares + end) for end in (1, 0))
    return tl.where(cost(most) <= cost(least), most, least)


@register("min_volume")
@dataclass(frozen=True, eq=False)
class MinVolume(Penalty, kind=Kind.MIN_VOLUME):
    """Minimum volume: ``strength / 2 * logdet(HᴴH + delta I)``.

    Of all the sets of spectra that can mix to the data, it prefers the tightest. That finds the
    true ones even if no sample is pure. The other factor must hold the scale, as it does with
    ``Simplex(over="rows")``. See Fu, Huang, Yang, Ma and Sidiropoulos (2016), "Robust volume
    minimization-based matrix factorization for remote sensing and document clustering".

    Parameters
    ----------
    strength : float, optional
        By default a fit takes three times the variance of the noise, for each sample.
    delta : float, optional
        It keeps the logarithm finite. By default a fit takes it from the noise too. The model's
        ``constraints`` show both numbers.

    Examples
    --------
    >>> import numpy as np
    >>> float(MinVolume(1.0).value(np.diag([2.0, 3.0])).round(3))  # log(2 * 3)
    1.792
    """

    strength: float | None = None  # type: ignore[assignment]
    delta: float | None = None
    sign_symmetric = True
    _fades = True

    def __post_init__(self) -> None:
        if self.delta is not None:
            self._number("delta")
        self._check_strength()

    def _check_strength(self) -> None:
        if self.strength is not None:
            super()._check_strength()

    @property
    def _delta(self) -> float:
        return DELTA if self.delta is None else self.delta

    def _known_strength(self) -> float:
        if self.strength is None:
            raise ValueError("MinVolume needs a strength here, as only a whole fit knows the noise")
        return self.strength

    def _times(self, x: Array) -> Array:
        self._known_strength()
        return super()._times(x)

    def _for_solver(self) -> "Volume":
        return Volume(self._known_strength(), self._delta)

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        return self if self.strength is None else super()._map_strengths(change)

    def value(self, x: Array) -> Array:
        return self._times(log_determinant(plus_diagonal(adjoint(x) @ x, self._delta))) / 2

    def prox(self, x: Array, step: Array) -> Array:
        """Shrink each singular value. A fit adds a majoriser to the Gram instead."""
        gram, pull = adjoint(x) @ x, real_beside(self._times(step), x)
        squares, vectors = spectrum(detached(gram))
        squares, held = at_least(squares, 0), detached(pull)
        shares = _shares(squares, held, real_beside(self._delta, x))

        def derivative() -> Array:
            """That of the eigenvectors is infinite where values tie, so the product's is taken."""
            sizes = shares * shares * squares + self._delta
            bend = 1 + held * (2 * self._delta - sizes) / sizes / sizes
            slopes, gaps = held * shares**3 / sizes / sizes / bend, squares - squares[:, None]
            tied = abs(gaps) <= eps(x) ** 0.5 * (squares + self._delta)
            secants = tl.where(tied, slopes, (shares - shares[:, None]) / tl.where(tied, 1, gaps))
            change = secants * (adjoint(vectors) @ (gram - detached(gram)) @ vectors)
            own = shares - (pull - held) * shares / sizes / bend
            return x @ (vectors * own + vectors @ change) @ adjoint(vectors)

        return with_slope(detached(x) @ (vectors * shares) @ adjoint(vectors), derivative, x, pull)


@dataclass(frozen=True, eq=False)
class Volume(MinVolume, kind=Kind.MIN_VOLUME):
    """The same less its least value, so that the solver's tolerances do not depend on the units."""

    def _map_strengths(self, change: Callable[[Any], Any]) -> Constraint:
        return self._with(strength=change(self.strength), delta=change(self._delta))

    def value(self, x: Array) -> Array:
        return self._times(log_determinant(plus_diagonal(adjoint(x) @ x / self._delta, 1.0))) / 2
