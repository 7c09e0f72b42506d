"""What the solver asks of a model: its blocks' ``G`` and ``F``, and how far it is from the data."""

from collections.abc import Sequence
from typing import ClassVar, TypeAlias

from aoadmm.backend import Array
from aoadmm.backend.stacks import inners
from aoadmm.losses import Loss
from aoadmm.solver.grams import Gram
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Memo

Blocks: TypeAlias = Sequence[Array]
"""The unknowns of a batch: for each block, a stack of shape ``(starts, rows, columns)``."""


class Model:
    """Data, and a function of some blocks that is to match it. A frozen `tree` dataclass.

    With the other blocks held, least squares in one block ``H`` is ``½ tr(H G Hᴴ) - tr(F Hᴴ)``
    plus a constant. That is all that the loop needs to fit a model under any constraints.
    """

    multilinear: ClassVar[bool] = False
    """Whether that constant is half the data's squares, so that one update tells the loss."""

    @property
    def like(self) -> Array:
        """An array with the backend, device and dtype of the blocks."""
        raise NotImplementedError

    @property
    def work(self) -> float:
        """About how many entries of data a sweep reads for each column of a block."""
        raise NotImplementedError

    def loads_kernels(self, block: Array) -> bool:
        """Say whether its passes import numba, which makes the other CPU kernels free to use."""
        return False

    @property
    def plain_data(self) -> Tensor | None:
        """Its data, if that is complete and in one piece, and a projection can stand for it."""
        return None

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        """Return ``G`` and ``F`` of a block. ``memo`` keeps what the blocks of a sweep share."""
        raise NotImplementedError

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        """Return each start's loss and its sum of squared residuals, by a pass over the data."""
        raise NotImplementedError

    def expanded_misfit(self, blocks: Blocks, index: int, squares: float) -> tuple[Array, Array]:
        """Return `misfit` under least squares from a block's problem, and the data's squares."""
        gram, rhs = self.quadratic(blocks, index, Memo())
        total = squares + inners(blocks[index], gram.times(blocks[index]) - 2 * rhs)
        return total / 2, total

    @property
    def has_misfit(self) -> bool:
        """False if the data is known only through `quadratic`."""
        return True

    @property
    def cancels(self) -> bool:
        """Whether `misfit` loses digits near an exact fit, so that `exact_squares` is needed."""
        return False

    def exact_squares(self, blocks: Blocks) -> float:
        """Return the squared residual of a batch of one start, to full precision."""
        raise NotImplementedError

    def infinite_losses(self, blocks: Blocks, loss: Loss) -> int:
        """Count one start's entries at which the loss is infinite, but for its floor."""
        return 0
