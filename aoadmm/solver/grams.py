"""The shapes that ``G`` takes in a block's problem, ``½ tr(H G Hᴴ) - tr(F Hᴴ) + r(H)``.

Every array is a stack, with a first axis of starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, real
from aoadmm.backend.linalg import adjoint, diagonal, plus_diagonal, rows_times, spd_inverse
from aoadmm.backend.stacks import block_times, times

Operator: TypeAlias = Callable[[Array, Array], Array]


class Gram:
    """A Hermitian, positive semi-definite map of each row of a block."""

    def diagonal(self) -> Array:
        """Return shape ``(starts, 1, rank)`` if all rows share it, or else a block's shape."""
        raise NotImplementedError

    def times(self, block: Array) -> Array:
        raise NotImplementedError

    def inverse(self, shift: Array) -> "Gram":
        """Return the inverse of ``G + diag(shift)``; ``shift`` broadcasts against `diagonal`."""
        raise NotImplementedError

    def plus(self, matrix: Array) -> "Gram":
        """Return the Gram with one matrix added to that of every row."""
        raise NotImplementedError

    def after_scaling(self, scale: Array) -> Operator:
        """Return the map ``(x, plus) -> times(x * scale) + plus``."""
        return lambda x, plus: self.times(x * scale) + plus


@dataclass
class Shared(Gram):
    """One matrix for all rows."""

    matrix: Array

    def diagonal(self) -> Array:
        return real(diagonal(self.matrix))[:, None]

    def times(self, block: Array) -> Array:
        return block_times(block, self.matrix)

    def inverse(self, shift: Array) -> Gram:
        return Shared(spd_inverse(plus_diagonal(self.matrix, shift[:, 0])))

    def plus(self, matrix: Array) -> Gram:
        return Shared(self.matrix + matrix)

    def after_scaling(self, scale: Array) -> Operator:
        matrix, product = scale.mT * self.matrix, times.chosen()
        return lambda x, plus: product(x, matrix, plus)


@dataclass
class ByRow(Gram):
    """A matrix for each row."""

    matrices: Array

    def diagonal(self) -> Array:
        return real(diagonal(self.matrices))

    def times(self, block: Array) -> Array:
        return rows_times(block, self.matrices)

    def inverse(self, shift: Array) -> Gram:
        return ByRow(spd_inverse(plus_diagonal(self.matrices, shift)))

    def plus(self, matrix: Array) -> Gram:
        return ByRow(self.matrices + matrix[:, None])


@dataclass
class Diagonal(Gram):
    """A diagonal matrix for each row."""

    entries: Array

    def diagonal(self) -> Array:
        return self.entries

    def times(self, block: Array) -> Array:
        return block * self.entries

    def inverse(self, shift: Array) -> Gram:
        return Diagonal(1 / (self.entries + shift))

    def plus(self, matrix: Array) -> Gram:
        return ByRow(plus_diagonal(matrix[:, None] + 0 * self.entries[..., None], self.entries))


@dataclass
class Thin(Gram):
    """``diag(base) + left @ right``, for an over-complete dictionary: ``left`` has few columns."""

    base: Array | None
    left: Array
    right: Array

    def diagonal(self) -> Array:
        return abs2(self.left).sum(2)[:, None]

    def times(self, block: Array) -> Array:
        result = (block @ self.left) @ self.right
        return result if self.base is None else result + block * self.base

    def inverse(self, shift: Array) -> Gram:
        """Use the matrix inversion lemma, which factors a matrix of the smaller order only."""
        scaled = self.left / shift.mT
        small = spd_inverse(plus_diagonal(self.right @ scaled, 1.0))
        return Thin(1 / shift, -(scaled @ small), adjoint(scaled))

    def plus(self, matrix: Array) -> Gram:
        return Shared(self.left @ self.right + matrix)
