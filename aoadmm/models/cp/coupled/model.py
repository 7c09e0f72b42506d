"""Several CP models that share factors.

To keep them apart from the solver's blocks, which are the factors, the data sets are *parts* here.
The objective is that of Schenker, Cohen and Acar (2021), "A flexible optimization framework for
regularized matrix-tensor factorizations with linear couplings". Its couplings select rows and
columns here, so they hold exactly, and need no split of their own.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, real
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.linalg import plus_diagonal, take_columns
from aoadmm.backend.stacks import fetch
from aoadmm.losses import Loss
from aoadmm.models.cp.model import CP
from aoadmm.prox._columns import widened
from aoadmm.solver.grams import ByRow, Diagonal, Gram, Shared, Thin
from aoadmm.solver.model import Blocks, Model
from aoadmm.solver.problem import Part, Problem
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.products import Memo


class Rows(NamedTuple):
    """Where the indices of a part's axis are in its mode."""

    taken: Array
    """The mode's row for each index."""
    places: Array
    """The index for each of the mode's rows, or 0 if there is none."""
    present: Array | None
    """A column with 1 for the rows that have an index and else 0, unless all have."""

    @classmethod
    def of(cls, taken: np.ndarray, length: int, like: Array) -> "Rows":
        places, present = np.zeros(length, int), np.zeros((length, 1))
        places[taken], present[taken] = np.arange(len(taken)), 1
        flags = None if present.all() else real(asarray(present, like))
        return cls(asarray(taken, like, "int32"), asarray(places, like, "int32"), flags)


@tree
@dataclass(frozen=True, eq=False)
class PartModel:
    """One data set, whose CP model sees some rows and columns of some blocks."""

    model: CP
    loss: Loss
    weight: float
    error_weight: float
    """The weight of its squared residual in the error. Only a change of units parts the two."""
    squares: float
    """The sum of the data's squares."""
    modes: tuple[int, ...]
    """The block of each axis."""
    rows: tuple[Rows | None, ...]
    """For each axis, None if it has the mode's rows in their order."""
    columns: tuple[int, ...] | None
    """The components that it uses, unless it uses all."""

    @property
    def symmetric(self) -> bool:
        return len(set(self.modes)) < len(self.modes)

    def view(self, block: Array, axis: int) -> Array:
        if (rows := self.rows[axis]) is not None:
            block = block[:, rows.taken]
        return block if self.columns is None else take_columns(block, np.array(self.columns))

    def views(self, blocks: Blocks, memo: Memo | None = None) -> tuple[Array, ...]:
        """Return the part's factors. With its ``memo``, an unchanged block gives the same array."""
        memo = Memo() if memo is None else memo
        return tuple(
            memo.of(("view", axis), [blocks[m]], functools.partial(self.view, blocks[m], axis))
            for axis, m in enumerate(self.modes)
        )

    def _widened(self, x: Array, rank: int) -> Array:
        return x if self.columns is None else widened(x, self.columns, rank)

    def lengthened(self, x: Array, axis: int) -> Array:
        """Move what is known of each index to the mode's rows, times the part's weight.

        An array with one row for all indices stays so, unless some rows are absent.
        """
        x = x * self.weight
        if (rows := self.rows[axis]) is None:
            return x
        x = x[:, rows.places] if x.shape[1] > 1 else x
        return x if rows.present is None else x * rows.present.reshape(-1, *[1] * (x.ndim - 2))

    def spread(self, x: Array, axis: int, rank: int) -> Array:
        """Turn a derivative of the part's loss in a view into that of the whole in the block."""
        return self.lengthened(self._widened(x, rank), axis)

    def spread_gram(self, gram: Gram, axis: int, rank: int) -> Gram:
        if isinstance(gram, Diagonal):
            return Diagonal(self.spread(gram.entries, axis, rank))
        matrices = _matrices(gram)
        if self.columns is not None:
            matrices = self._widened(self._widened(matrices, rank).mT, rank).mT
        return _gram_of(self.lengthened(matrices, axis))

    def misfit(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return the loss and the squared residual, without the weight."""
        views = self.views(blocks)
        if not isinstance(self.model.tensor, Compressed):
            return self.model.misfit(views, self.loss)
        return self.model.expanded_misfit(views, 0, self.squares)


def _matrices(gram: Gram) -> Array:
    """Return shape ``(starts, rows or 1, rank, rank)``."""
    if isinstance(gram, ByRow):
        return gram.matrices
    if isinstance(gram, Thin):
        return (gram.left @ gram.right)[:, None]
    assert isinstance(gram, Shared)
    return gram.matrix[:, None]


def _gram_of(matrices: Array) -> Gram:
    return Shared(matrices[:, 0]) if matrices.shape[1] == 1 else ByRow(matrices)


def added(arrays: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def added_grams(grams: Sequence[Gram]) -> Gram:
    if len(grams) == 1:
        return grams[0]
    diagonals = [gram.entries for gram in grams if isinstance(gram, Diagonal)]
    if len(diagonals) == len(grams):
        return Diagonal(added(diagonals))
    matrices = added([_matrices(gram) for gram in grams if not isinstance(gram, Diagonal)])
    if diagonals:
        shift = added(diagonals)
        matrices = plus_diagonal(matrices + 0 * shift[..., None], shift)
    return _gram_of(matrices)


class Axis(NamedTuple):
    """One of the places where a part uses a block."""

    number: int
    part: PartModel
    axis: int
    views: tuple[Array, ...]
    memo: Memo


@tree
@dataclass(frozen=True, eq=False)
class Coupled(Model):
    """Each part has its own loss, so the ``loss`` that a method is given is not used."""

    parts: tuple[PartModel, ...]
    last: int
    """The block that a sweep updates last."""

    @property
    def multilinear(self) -> bool:  # type: ignore[override]
        return all(part.modes.count(self.last) == 1 for part in self.parts)

    @property
    def like(self) -> Array:
        return self.parts[0].model.like

    @property
    def work(self) -> float:
        return sum(part.model.work for part in self.parts)

    @property
    def cancels(self) -> bool:
        return any(part.model.cancels for part in self.parts)

    def axes(self, blocks: Blocks, index: int, memo: Memo) -> Iterator[Axis]:
        for number, part in enumerate(self.parts):
            for axis in (axis for axis, mode in enumerate(part.modes) if mode == index):
                own = memo.of(("part", number), [], Memo)
                yield Axis(number, part, axis, part.views(blocks, own), own)

    def quadratic(self, blocks: Blocks, index: int, memo: Memo) -> tuple[Gram, Array]:
        grams, sides, rank = [], [], blocks[index].shape[2]
        for _, part, axis, views, own in self.axes(blocks, index, memo):
            gram, rhs = part.model.quadratic(views, axis, own)
            grams.append(part.spread_gram(gram, axis, rank))
            sides.append(part.spread(rhs, axis, rank))
        return added_grams(grams), added(sides)

    def misfit(self, blocks: Blocks, loss: Loss) -> tuple[Array, Array]:
        found = [(part, *part.misfit(blocks)) for part in self.parts]
        total = added([part.weight * own for part, own, _ in found])
        return total, added([part.error_weight * squares for part, _, squares in found])

    def exact_squares(self, blocks: Blocks) -> float:
        return sum(part.error_weight * _measured(part, blocks)[1] for part in self.parts)

    def infinite_losses(self, blocks: Blocks, loss: Loss) -> int:
        return sum(part.model.infinite_losses(part.views(blocks), part.loss) for part in self.parts)


@compiled
def _misfit(part: PartModel, blocks: Blocks) -> tuple[Array, Array]:
    return part.misfit(blocks)


def _measured(part: PartModel, blocks: Blocks) -> tuple[float, float]:
    loss, squares = fetch(_misfit(part, blocks)).ravel().tolist()
    if part.model.cancels and squares < 0.01 * part.squares:
        squares = part.model.exact_squares(part.views(blocks))
        loss = squares / 2 if part.loss.is_least_squares else loss
    return loss, squares


def measured_parts(parts: Sequence[PartModel], blocks: Blocks) -> list[tuple[float, float]]:
    """Return each part's loss and squared residual at a batch of one start, to full precision."""
    return [_measured(part, blocks) for part in parts]


def rows_of(problem: Problem, part: Part) -> tuple[Rows | None, ...]:
    pairs = zip(part.rows, part.blocks, strict=True)
    return tuple(
        x if x is None else Rows.of(x, problem.shapes[m][0], problem.like) for x, m in pairs
    )


def part_models(problem: Problem) -> list[PartModel]:
    """Return each part's model on its own data, in a layout that every loss can measure."""
    models = []
    for part in problem.parts:
        tensor, loss, rows = part.tensor, part.loss, rows_of(problem, part)
        if not loss.is_least_squares and loss._zero_slope is None:
            tensor = tensor.with_zeros_listed(
                f"the {type(loss).__name__} loss must visit every zero"
            )
        numbers = part.weight, part.error_weight, part.summary.squares
        models.append(PartModel(CP(tensor), loss, *numbers, part.blocks, rows, part.columns))
    return models
