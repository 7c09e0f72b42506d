"""One problem for many starts, each of which sees only some slices of the data.

A start's flags of the slices that it keeps are one more block, the last, which is fixed. So they
follow it through the loop, and all starts share the passes over one tensor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.arrays import broadcast_to, eye, full
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import as_batch, each_start, start_of
from aoadmm.losses import Loss
from aoadmm.models.cp.model import CP
from aoadmm.solver.forms.base import Form, Update, Visit
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.grams import ByRow, Gram
from aoadmm.solver.model import Blocks, Model
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Factors, Memo


def _thinned(block: Any, flags: Factors) -> Any:
    """Hide the entries at which the outer product of ``flags`` is 0."""
    kept = block.model(flags)
    weights = kept if block.weights is None else block.weights * kept
    return replace(block, values=block.values * kept, weights=weights)


def _on_thinned(block: Any, flags: Factors, *rest: Any) -> tuple[Array, ...]:
    return rest[-1](_thinned(block, flags), *rest[:-1])


@dataclass(frozen=True, eq=False)
class _Thinned(Tensor):
    """A tensor of which each start sees other entries."""

    whole: Tensor
    flags: Factors

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    @property
    def like(self) -> Array:
        return self.whole.like

    @property
    def implicit_zeros(self) -> bool:
        return self.whole.implicit_zeros

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        return self.whole.totals(_on_thinned, [self.flags, *sets], mode, *args, function)


@tree
@dataclass(frozen=True, eq=False)
class LeftOut(Model):
    """A slice whose row of the factor is taken as 0 adds nothing to the others' ``G`` and ``F``."""

    whole: CP
    mode: int
    at_zero: bool
    """Whether the rows that are left out rest at 0, so that they can share the others' Gram."""
    multilinear: bool  # type: ignore[misc]
    """Whether the left-out slices' squares stay in the loss, which then takes no pass."""

    @property
    def like(self) -> Array:
        return self.whole.like

    @property
    def work(self) -> float:
        return self.whole.work

    def flags(self, blocks: Blocks) -> Factors:
        """Return the factors of rank 1 whose product flags the entries that are kept."""
        *factors, kept = blocks
        pairs = enumerate(factors)
        return [kept if m == self.mode else full((*f.shape[:2], 1), 1, kept) for m, f in pairs]

    def zeroed(self, blocks: Blocks, memo: Memo) -> Blocks:
        factor = blocks[self.mode]
        rows = memo.of("kept rows", [factor], lambda: factor * blocks[-1])
        return (*blocks[: self.mode], rows, *blocks[self.mode + 1 : -1])

    def thinned(self, blocks: Blocks) -> CP:
        return CP(_Thinned(self.whole.tensor, self.flags(blocks)))

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        gram, rhs = self.whole.quadratic(self.zeroed(blocks, memo), index, memo)
        if index != self.mode:
            return gram, rhs
        kept = blocks[-1]
        if not self.at_zero:
            matrices = gram.matrices if isinstance(gram, ByRow) else _matrix(gram, rhs)[:, None]
            gram = ByRow(matrices * kept[..., None])
        return gram, rhs * kept

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        model = self.whole if self.multilinear else self.thinned(blocks)
        return model.misfit(self.zeroed(blocks, Memo()), loss)


def _matrix(gram: Gram, like: Array) -> Array:
    count, _, rank = like.shape
    return gram.times(broadcast_to(eye(rank, like)[None], (count, rank, rank)))


@tree
@dataclass(frozen=True, eq=False)
class LeftOutForm(Form):
    """Any form of CP, on the slices that each start keeps."""

    whole: Form
    model: LeftOut
    loss: Loss

    @property
    def squares(self) -> float | None:
        return self.whole.squares

    @property
    def descends(self) -> bool:
        return self.whole.descends

    def memory(self, blocks: Blocks) -> Any:
        return self.whole.memory(blocks[:-1])

    def update(self, visit: Visit, memory: Any) -> Update:
        whole: Any = self.whole
        parts, blocks = self.model, visit.blocks
        if isinstance(whole, Quadratic):
            return replace(whole, model=parts).update(visit, memory)
        if not whole.kept_entries:
            own = blocks[:-1] if visit.index == parts.mode else parts.zeroed(blocks, visit.memo)
            form = replace(whole, model=parts.thinned(blocks))
            return form.update(visit._replace(blocks=own), memory)

        def alone(flags: Factors, *own: Any) -> Update:
            """A form with state the size of the data goes over it start by start anyway."""
            blocks, duals, control, memory = as_batch(own)
            form = replace(whole, model=CP(_thinned(parts.whole.tensor, flags)))
            single = Visit(visit.index, blocks, duals, visit.plan, control, Memo())
            return start_of(form.update(single, memory))

        own = blocks[:-1], visit.duals, visit.control, memory
        return each_start(alone, parts.flags(blocks), *own)
