"""A tensor projected on a few directions a mode. The factors keep their full size."""

from dataclasses import dataclass

from aoadmm.backend import Array
from aoadmm.backend.arrays import astype, to_numpy
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import adjoint
from aoadmm.backend.stacks import map_nests
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Factors, Memo


@tree
@dataclass(frozen=True, eq=False)
class Compressed(Tensor):
    """``core`` times an orthonormal basis on each mode; None leaves a mode as it is.

    It serves least squares alone, which needs only the MTTKRP.
    """

    core: Tensor
    bases: tuple[Array | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.core.shape, self.bases, strict=True)
        return tuple(length if basis is None else len(basis) for length, basis in pairs)

    @property
    def like(self) -> Array:
        return self.core.like

    @property
    def stored(self) -> int:
        return self.core.stored

    @property
    def complete(self) -> bool:
        return True

    @property
    def visitable(self) -> bool:
        return False

    @property
    def in_one_piece(self) -> bool:
        return self.core.in_one_piece

    def on_host(self) -> "Compressed | None":
        core = self.core.on_host()
        return None if core is None else Compressed(core, map_nests(to_numpy, self.bases))

    def cast(self, dtype: str) -> "Compressed":
        bases = tuple(None if basis is None else astype(basis, dtype) for basis in self.bases)
        return Compressed(self.core.cast(dtype), bases)

    def data_mttkrp(self, factors: Factors, mode: int, memo: Memo) -> Array:
        def reduced(m: int) -> Array:
            if self.bases[m] is None or m == mode:
                return factors[m]
            return memo.of(
                ("reduced", m), [factors[m]], lambda: adjoint(self.bases[m]) @ factors[m]
            )

        small = self.core.data_mttkrp([reduced(m) for m in range(len(factors))], mode, memo)
        basis = self.bases[mode]
        return small if basis is None else (small.T @ basis.T).T  # in the order of any MTTKRP
