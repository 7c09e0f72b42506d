"""What the solver needs to know of a constraint, and the registry of names."""

from collections.abc import Callable
from enum import Enum
from typing import Any, TypeVar

import tensorly as tl

from aoadmm._support.claims import derived, outdated, withdraw
from aoadmm._support.registry import Registry
from aoadmm.backend import Array, follows
from aoadmm.backend.arrays import full, real, tiny
from aoadmm.prox._kinds import Kind

T = TypeVar("T")

REGISTRY = Registry("constraint")


class Separable(Enum):
    """The parts of a factor that a prox treats independently, each with a step of its own."""

    ENTRIES = "entries"
    """``step`` is anything that broadcasts against the factor."""
    COLUMNS = "columns"
    """``step`` is a scalar, or has shape ``(rank,)``."""
    ROWS = "rows"
    """``step`` is a scalar, or has shape ``(rows, 1)``."""
    NONE = "none"
    """``step`` is a scalar."""


class Constraint:
    """A term ``r(H)`` on one factor: a penalty, a hard constraint, or both.

    A subclass defines `prox`, and `value` if it is a penalty. Write them with ``tensorly``'s
    functions, and they run on every backend. The attributes are optional hints, whose defaults
    are safe for any constraint. A subclass that redefines `prox` or `value` does not inherit
    ``uniform``, ``non_negative`` or ``sign_symmetric``; it states them again if they still hold.

    Attributes
    ----------
    separable : Separable
        Which parts may have different steps. The finer, the faster the solver.
    hard : bool
        Whether some factors are ruled out. False for a pure penalty.
    convex : bool
        Whether ``r`` is convex.
    degree : float or None
        ``p`` if ``r(a H) == a**p * r(H)`` for every ``a > 0``; 0 if scale does not matter.
    bounded : bool
        Whether it stops the factor's columns from growing without limit.
    real_only : bool
        Whether it has no meaning for complex factors.
    uniform : bool
        Whether every separable part has the same prox, wherever it lies and however many there
        are. The factors of several starts then go through `prox` in one call: side by side for
        ``COLUMNS``, one above the other for ``ROWS``, and in an array of any shape for
        ``ENTRIES``.
    sparsifying : bool
        Whether `prox` makes exact zeros or ties, beyond those of a plain bound, that a returned
        factor should keep.
    non_negative : bool
        Whether the results of `prox` are never negative.
    sign_symmetric : bool
        Whether changing the sign of any column leaves ``r`` as it is.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorly as tl
    >>> from aoadmm import prox
    >>> class ZeroMean(prox.Constraint):
    ...     separable = prox.Separable.COLUMNS
    ...     convex = True
    ...
    ...     def prox(self, x, step):
    ...         return x - tl.mean(x, axis=0)
    >>> ZeroMean().prox(np.array([[1.0], [3.0]]), 1.0).ravel()
    array([-1.,  1.])
    """

    separable: Separable = Separable.NONE
    hard: bool = True
    convex: bool = False
    degree: float | None = None
    bounded: bool = False
    real_only: bool = False
    uniform: bool = False
    sparsifying: bool = False
    non_negative: bool = False
    sign_symmetric: bool = False

    _kind: Kind | None = None
    """Which of the formulas that `combine` can merge this is, if any."""
    _is_non_negativity: bool = False
    """Whether the term is ``H >= 0`` and nothing else, so that its prox is ``max(x, 0)``."""
    _shift: float | None = None
    """``s`` if the term is ``s * sum(H)`` on ``H >= 0``, and nothing else."""
    _radius: float | None = None
    """``r`` if the term is ``‖column‖ <= r`` for each column, and nothing else."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in ("prox", "value"):
            if name in vars(cls) and not isinstance(vars(cls)[name], staticmethod | classmethod):
                setattr(cls, name, follows(vars(cls)[name]))
        withdraw(cls, Constraint, outdated(cls, _SHORTCUTS, ["prox"]))
        withdraw(cls, Constraint, outdated(cls, _CLAIMS, ["prox", "value"]))

    @derived
    def _is_bound(self) -> bool:
        """Whether it is a convex limit on entries or on sizes, which leaves shapes free."""
        simple = self.bounded or self.separable is Separable.ENTRIES
        return self.hard and self.convex and simple

    @derived
    def _commits(self) -> bool:
        """Whether the prox drops entries or directions for good, even while they are random."""
        return self.sparsifying and not (self.hard and self.convex)

    @derived
    def _fades(self) -> bool:
        """Whether it is a penalty that falls to 0 with the factor's size."""
        return self.degree is not None and self.degree > 0

    def prox(self, x: Array, step: Array) -> Array:
        """Return ``argmin r(h) + ‖h - x‖² / (2 step)``, leaving ``x`` as it is."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    @follows
    def value(self, x: Array) -> Array:
        """Return the penalty at a feasible ``x``. It is 0 for a hard constraint."""
        return full((), 0, real(x))

    def _check(self, shape: tuple[int, int]) -> None:
        """Refuse a factor shape that this constraint cannot apply to."""

    def _check_complex(self, allowed: bool) -> None:
        """Refuse real data, if the constraint holds complex numbers."""

    def _project(self, x: Array) -> Array:
        """Return the nearest factor that is not ruled out: the prox as its step goes to 0."""
        return self.prox(x, full((), tiny(x) ** 0.5, real(x))) if self.hard else x

    def _at_step(self, step: Array, like: Array) -> Callable[[Array], Array]:
        """Return the prox at one step, for factors like ``like``.

        The solver calls the result several times, so a subclass may factor a matrix here.
        """
        return lambda x: self.prox(x, step)

    def _map_strengths(self, change: Callable[[Any], Any]) -> "Constraint":
        """Return the term with ``change(strength)`` for each built-in penalty's strength in it.

        The order of the calls is fixed, so this can lift the strengths out of a compiled program
        and put traced ones back in.
        """
        return self

    def _first_state(self, stack: Array) -> Any:
        """Return the arrays that the term keeps between ADMM steps, for a stack of factors.

        None, the default, keeps nothing. Otherwise ADMM calls `_advance` in place of the prox.
        """
        return None

    def _advance(self, stack: Array, step: Array, state: Any) -> tuple[Array, Any]:
        """Return the prox of a stack, or a step towards it, and the next state."""
        raise NotImplementedError

    def _column_values(self, x: Array) -> Array:
        """Return each column's share of `value`, for a term that separates by columns or entries.

        The default calls `value` once a column. The built-in penalties take one pass.
        """
        return tl.stack([real(self.value(x[:, j : j + 1])) for j in range(x.shape[1])])

    def _lets(self, shape: tuple[int, int], *, grow: bool) -> Any:
        """Return which columns may grow, or else shrink, without limit and at no cost.

        The result is a bool, or a NumPy mask that broadcasts against ``(rank,)``.
        """
        return self.degree == 0 or (not grow and self._fades)

    def _weighted(self, non_negative: bool) -> "Constraint | None":
        """Return the same set with a prox that takes a step for each entry, or None.

        With ``non_negative``, the set is cut down to ``H >= 0``. The result has ``separable`` set
        to ``ENTRIES`` for the sake of its step, though it couples entries; it is not ``uniform``.
        """
        return None


# What a class knows of its own formula would be wrong for a subclass with another.
_SHORTCUTS = ("_project", "_at_step")
_CLAIMS = (
    "uniform",
    "non_negative",
    "sign_symmetric",
    "_is_non_negativity",
    "_shift",
    "_kind",
    "_radius",
    "_commits",
    "_fades",
    "_column_values",
    "_lets",
    "_weighted",
)


def register(name: str) -> Callable[[T], T]:
    """Make a constraint class, or a function ``prox(x, step)``, known by ``name``.

    Examples
    --------
    >>> import tensorly as tl
    >>> from aoadmm import prox
    >>> @prox.register("non_positive")
    ... class NonPositive(prox.Constraint):
    ...     def prox(self, x, step):
    ...         return tl.clip(x, None, 0)
    """
    return REGISTRY.adder(name)
