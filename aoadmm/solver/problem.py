"""A checked problem, of any model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.programs import holds_code
from aoadmm.backend.stacks import map_nests
from aoadmm.losses import Loss
from aoadmm.solver import tuning
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.summary import Summary


@dataclass(frozen=True)
class Part:
    """One array of data, and its term of the objective."""

    tensor: Tensor
    loss: Loss
    summary: Summary
    blocks: tuple[int, ...]
    """The block on each axis."""
    products: tuple[tuple[int, ...], ...]
    """The model is a sum of products. These are the blocks that multiply each other in each."""
    unseen: tuple[np.ndarray | None, ...]
    """For each axis, the indices with nothing observed, if any."""
    rows: tuple[np.ndarray | None, ...]
    """For each axis, its block's row for each index; None if they are the same."""
    columns: tuple[int, ...] | None = None
    """The components that it uses, unless it uses all."""
    weight: float = 1.0
    error_weight: float = 1.0
    """The weight of its squared residual in the error. Only a change of units parts the two."""

    @property
    def symmetric(self) -> bool:
        return len(set(self.blocks)) < len(self.blocks)

    def rows_of(self, axis: int) -> Any:
        """Return the index of an axis's rows in its block."""
        return slice(None) if self.rows[axis] is None else self.rows[axis]

    def region(self, axis: int) -> tuple[Any, ...]:
        """Return the index of the entries of a block, on the host, that an axis sees."""
        if self.columns is None:
            return self.rows_of(axis), slice(None)
        rows = self.rows[axis]
        return slice(None) if rows is None else rows[:, None], list(self.columns)

    def views(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the blocks of its own model, from one start's on the host."""
        rest = sorted({m for each in self.products for m in each} - set(self.blocks))
        on_axes = [blocks[m][self.region(axis)] for axis, m in enumerate(self.blocks)]
        return [*on_axes, *(blocks[m] for m in rest)]


def leading_loss(losses: Sequence[Loss]) -> Loss:
    """Return the loss that asks most of the starts and of the stopping rule."""
    return max(losses, key=lambda x: (x.positive, x.discounts_outliers, not x.is_least_squares))


@dataclass(frozen=True)
class Problem:
    """Minimise the parts' weighted losses plus the terms on the blocks, in the solver's units."""

    parts: tuple[Part, ...]
    plan: Plan
    shapes: tuple[tuple[int, int], ...]
    """Those of the blocks."""
    given: tuple[Array | None, ...]
    """The start's blocks; None where one is to be generated."""
    sizes: tuple[float, ...] | None = None
    """What to multiply each block by to have it in the caller's units."""
    unit: float = 1.0
    """The same for the objective."""

    @property
    def tensor(self) -> Tensor:
        """The data, where there is only one array."""
        return self.parts[0].tensor

    @property
    def like(self) -> Array:
        return self.tensor.like

    @cached_property
    def loss(self) -> Loss:
        return leading_loss([part.loss for part in self.parts])

    @cached_property
    def summary(self) -> Summary:
        if self.plain:
            return self.parts[0].summary
        count = sum(part.summary.count for part in self.parts)
        return Summary(count, sum(p.error_weight * p.summary.squares for p in self.parts), count)

    @cached_property
    def plain(self) -> bool:
        """Whether there is one array, of weight 1, whose axes have the first blocks, whole."""
        part, *rest = self.parts
        whole = part.columns is None and all(rows is None for rows in part.rows)
        in_order = part.blocks == tuple(range(len(part.blocks)))
        return not rest and whole and in_order and part.weight == part.error_weight == 1

    @cached_property
    def incidence(self) -> np.ndarray:
        """The power of each block in each of the parts' products."""
        products = (each for part in self.parts for each in part.products)
        return np.array([np.bincount(each, minlength=len(self.shapes)) for each in products])

    @cached_property
    def uses(self) -> np.ndarray:
        """Whether each part uses each component."""
        flags = np.zeros((len(self.parts), self.plan.rank), bool)
        for own, part in zip(flags, self.parts, strict=True):
            own[list(part.columns) if part.columns else slice(None)] = True
        return flags

    @cached_property
    def degree(self) -> int:
        """How often free blocks occur in a model. With 1, the loss has no local minima."""
        return int(self.incidence.max(0)[list(self.plan.free)].sum())

    def plan_of(self, part: Part, plan: Plan | None = None) -> Plan:
        """Return a plan as a part sees it."""
        plan = plan or self.plan
        if self.plain:
            return plan
        rank = len(part.columns) if part.columns else plan.rank
        return replace(plan, modes=tuple(plan.modes[m] for m in part.blocks), rank=rank)

    def with_data(self, tensor: Tensor, summary: Summary) -> "Problem":
        """Return the same problem on another array."""
        return replace(self, parts=(replace(self.parts[0], tensor=tensor, summary=summary),))

    @property
    def may_move(self) -> bool:
        """Whether it is off the host, and has no term that the caller wrote for its backend."""
        terms = self.plan, [part.loss for part in self.parts]
        return name_of(self.like) != "numpy" and not holds_code(terms)

    def on_host(self) -> "Problem":
        """Return a small problem in NumPy arrays, where short descents cost least; else itself."""
        small = sum(part.tensor.stored for part in self.parts) <= tuning.HOST_ENTRIES
        if not (small and self.may_move):
            return self
        tensors: list[Any] = [part.tensor.on_host() for part in self.parts]
        if None in tensors:
            return self
        parts = tuple(replace(p, tensor=x) for p, x in zip(self.parts, tensors, strict=True))
        return replace(self, parts=parts, given=map_nests(to_numpy, self.given))

    def outward(self, blocks: Sequence[Array]) -> list[Array]:
        """Return blocks in the caller's units."""
        if self.sizes is None:
            return list(blocks)
        return [block * size for block, size in zip(blocks, self.sizes, strict=True)]
