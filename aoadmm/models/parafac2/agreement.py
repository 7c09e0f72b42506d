"""The agreement of the slices' cross-products, as a split on the tall block of their profiles.

It follows Roald, Schenker, Calhoun, Adalı, Bro, Cohen and Acar
(2022), "An AO-ADMM approach to constraining PARAFAC2 on all modes". It takes a step for each
entry, and counts on it being the same for all rows of a slice.
"""

from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, at_least, eps, full, tiny
from aoadmm.backend.control import repeat
from aoadmm.backend.linalg import diagonal
from aoadmm.backend.polar import polar_factors
from aoadmm.backend.stacks import peaks
from aoadmm.models.parafac2 import tuning
from aoadmm.prox._base import Constraint, Separable
from aoadmm.solver.plan import Mode
from aoadmm.tensors.ragged import Ragged


@dataclass(frozen=True, eq=False)
class Root:
    """What is asked of the square matrix whose cross-product is that of every slice."""

    held: np.ndarray | None = None
    non_negative: bool = False

    def of(self, layout: Ragged, tall: Array) -> Array:
        """Return about the one that suits some profiles best."""
        if self.held is not None:
            return asarray(self.held, tall) + 0 * tall[:, :1]
        root = polar_factors(tall).mT @ tall / len(layout.lengths) ** 0.5
        if not self.non_negative:
            return root

        def turned(near: Array) -> Array:
            return at_least(polar_factors(near @ root.mT) @ root, 0)

        return repeat(tuning.ROOT_ROUNDS, turned, at_least(root, 0))


def deviations(layout: Ragged, tall: Array, wanted: Array | None = None) -> Array:
    """Return each slice's cross-product less the mean one, for columns of mean norm 1."""
    cross = layout.cross(tall, tall)
    mean = cross.mean(1, keepdims=True) if wanted is None else wanted
    squares = diagonal(mean)
    sizes = tl.sqrt(squares + eps(tall) * peaks(squares, -1) + tiny(tall) ** 0.5)
    return (cross - mean) / sizes[..., None] / sizes[..., None, :]


@dataclass(frozen=True, eq=False)
class Agreement(Constraint):
    """Each slice is ``P[i] @ root`` with orthonormal ``P[i]``. The split's state is ``root``."""

    layout: Ragged
    root: Root

    separable = Separable.ENTRIES
    sign_symmetric = True

    @property
    def degree(self) -> float | None:  # type: ignore[override]
        return 0 if self.root.held is None else None

    def _first_state(self, stack: Array) -> Array:
        return self.root.of(self.layout, stack)

    def _advance(self, stack: Array, step: Array, state: Array) -> tuple[Array, Array]:
        """Take one round of alternating least squares on the bases and the root."""
        pulled = stack / step
        bases = self.layout.polar(pulled @ state.mT)
        if self.root.held is None:
            state = bases.mT @ pulled / (1 / self.layout.heads(step)).sum(1, keepdims=True)
            state = at_least(state, 0) if self.root.non_negative else state
        return bases @ state, state

    def nearest(self, stack: Array) -> Array:
        return self._advance(stack, full(stack.shape, 1, stack), self._first_state(stack))[0]

    def prox(self, x: Array, step: Array) -> Array:
        return self.nearest(x[None])[0]

    def deviations(self, stack: Array) -> Array:
        held = self.root.held
        wanted = None if held is None else asarray(held.T @ held, stack)
        return deviations(self.layout, stack, wanted)


@dataclass(frozen=True, eq=False)
class ChargedAgreement(Agreement):
    """The same split, beside another whose copy is the block, and so agrees only in the limit.

    A block that disagrees can fit better than any that agrees. So its deviations are charged for,
    and the loop takes for progress only what brings it nearer to a feasible minimum.
    """

    prices: np.ndarray | None = None
    """For each slice, what its squared deviations cost."""

    hard = False

    def value(self, x: Array) -> Array:
        return (self.deviations(x[None])[0] ** 2).sum((1, 2)) @ asarray(self.prices, x)


def agreeing(mode: Mode, layout: Ragged, prices: np.ndarray, root: Root) -> Mode:
    """Add the slices' agreement to a mode. It holds exactly, unless another split must."""
    if mode.fixed:
        return mode
    if mode.hard or mode.keeps_zeros:
        charged = ChargedAgreement(layout, root, prices)
        return replace(mode, terms=(*mode.terms, charged), splits=(*mode.splits, charged))
    exact = Agreement(layout, root)
    return replace(mode, terms=(exact, *mode.terms), splits=(exact, *mode.splits))
