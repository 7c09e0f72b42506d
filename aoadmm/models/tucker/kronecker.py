"""A Gram that is a Kronecker product. It is applied and inverted one mode at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, eps, eye, full, real
from aoadmm.backend.linalg import adjoint, diagonal, spectrum
from aoadmm.backend.polar import avoids_svd
from aoadmm.backend.stacks import peaks
from aoadmm.models.tucker import tuning
from aoadmm.solver.grams import Gram, Shared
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

    @cached_property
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

    def _written_out(self) -> Gram:
        """Return it as one matrix, whose Cholesky factor makes no device wait."""
        whole = self.weight
        for matrix, rank in zip(self.matrices, self.ranks, strict=True):
            own, size = eye(rank, whole)[None] if matrix is None else matrix, whole.shape[1] * rank
            whole = (whole[:, :, None, :, None] * own[:, None, :, None]).reshape(-1, size, size)
        return Shared(whole)

    def inverse(self, shift: Array) -> Gram:
        share = (shift / self.diagonal()).mean(2, keepdims=True)
        if avoids_svd(share) and math.prod(self.ranks) <= tuning.WRITTEN_OUT:
            return self._written_out().inverse(share * self.diagonal())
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
