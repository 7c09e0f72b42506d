"""A Gram that is a Kronecker product. It is applied and inverted one mode at a time."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, eps, full, real
from aoadmm.backend.linalg import adjoint, diagonal, spectrum
from aoadmm.backend.stacks import peaks
from aoadmm.solver.grams import Gram
from aoadmm.tensors.cores import across, outer


@dataclass
class Kronecker(Gram):
    """``weight`` times the Kronecker product of ``matrices``, where None is the identity.

    Its `inverse` is exact for a shift that is a multiple of `diagonal`.
    """

    matrices: Sequence[Array | None]
    ranks: Sequence[int]
    weight: Array
    even: bool
    """Whether `diagonal` is the true one's mean, so that a constant may be added to the shift."""

    @functools.cached_property
    def _diagonals(self) -> list[Array]:
        found = []
        for matrix, rank in zip(self.matrices, self.ranks, strict=True):
            if matrix is None:
                found.append(full((len(self.weight), rank), 1, self.weight))
                continue
            entries = real(diagonal(matrix))
            top = peaks(entries, 1)
            entries = at_least(entries, top * eps(top) ** (1.5 / len(self.ranks))) + (top == 0)
            found.append(entries.mean(1, keepdims=True) + 0 * entries if self.even else entries)
        return found

    def diagonal(self) -> Array:
        return outer(self._diagonals) * self.weight

    def times(self, block: Array) -> Array:
        return across(block, self.ranks, self.matrices) * self.weight

    def inverse(self, shift: Array) -> Gram:
        values: list[Array] = []
        bases: list[Array] = []
        for matrix, entries in zip(self.matrices, self._diagonals, strict=True):
            if matrix is None:
                values.append(entries)
                bases.append(None)
                continue
            scale = entries[:, :, None] ** -0.5
            own, vectors = spectrum(scale * matrix * scale.mT)
            values.append(at_least(own, 0))
            bases.append(scale * vectors)
        share = (shift / self.diagonal()).mean(2, keepdims=True)
        return _Spectral(bases, self.ranks, 1 / ((outer(values) + share) * self.weight))


@dataclass
class _Spectral(Gram):
    """``V diag(values) Vᴴ``, where ``V`` is the Kronecker product of ``bases``."""

    bases: Sequence[Array | None]
    ranks: Sequence[int]
    values: Array

    def times(self, block: Array) -> Array:
        back = [None if basis is None else adjoint(basis) for basis in self.bases]
        return across(across(block, self.ranks, self.bases) * self.values, self.ranks, back)
