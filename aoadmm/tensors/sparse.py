"""Sparse tensors: a list of coordinates and values. Nothing here has the dense tensor's size."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._memory import TooLargeError
from aoadmm.backend import Array, name_of
from aoadmm.backend.arrays import asarray, conj, to_numpy
from aoadmm.backend.control import tree
from aoadmm.backend.linalg import contiguous
from aoadmm.backend.sparse import gather_products, scatter_products, segment_sum, take_rows
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors, others

# A tensor with no more entries than this is a single block, and may be written out.
BLOCK_ENTRIES = 2**22


@tree
@dataclass(frozen=True, eq=False)
class Pattern:
    """Which entries are listed. Tensors that differ only in their values share one."""

    indices: tuple[Array, ...]
    shape: tuple[int, ...]
    _sorted: dict[int, Any] = dataclasses.field(default_factory=dict)

    def by_rows(self, mode: int) -> tuple[Array | None, tuple[Array, ...]]:
        """Return the permutation that groups the entries by row, and the indices in that order.

        NumPy needs the grouping to add a block's rows up quickly. The other backends scatter.
        """
        rows = self.indices[mode]
        if name_of(rows) != "numpy":
            return None, self.indices
        if mode not in self._sorted:
            order = None if (rows[1:] >= rows[:-1]).all() else np.argsort(rows, kind="stable")
            indices = self.indices if order is None else tuple(i[order] for i in self.indices)
            self._sorted[mode] = order, indices
        return self._sorted[mode]


@tree
@dataclass(frozen=True, eq=False)
class Sparse(Entries):
    values: Array
    weights: Array | None
    pattern: Pattern
    zeros: bool
    """Whether the unlisted entries are zeros. Otherwise they are missing."""

    @classmethod
    def of(
        cls,
        indices: Sequence[Array],
        values: Array,
        shape: Sequence[int],
        *,
        zeros: bool,
        weights: Array | None = None,
    ) -> "Sparse":
        """Wrap floating ``values`` at distinct coordinates within ``shape``, in any order.

        Nothing is checked: `aoadmm.inputs.sparse` does that. ``weights`` need ``zeros=False``.
        """
        narrow = max(shape) < 2**31 and name_of(values) != "pytorch"
        arrays = (asarray(index, values, "int32" if narrow else "int64") for index in indices)
        pattern = Pattern(tuple(map(contiguous, arrays)), tuple(map(int, shape)))
        return cls(contiguous(values), weights, pattern, zeros)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    @property
    def stored(self) -> int:
        return len(self.values)

    @property
    def complete(self) -> bool:
        return self.zeros

    @property
    def implicit_zeros(self) -> bool:
        return self.zeros and self.stored < math.prod(self.shape)

    def model(self, factors: Factors) -> Array:
        return gather_products([contiguous(f) for f in factors], self.pattern.indices)

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        order, indices = self.pattern.by_rows(mode)
        values = values if order is None else take_rows(values, order)
        rest = [contiguous(conj(factor)) for factor in others(factors, mode)]
        return scatter_products(
            values, indices[mode], self.shape[mode], rest, others(indices, mode)
        )

    def row_sums(self, values: Array, mode: int) -> Array:
        return segment_sum(values, self.pattern.indices[mode], self.shape[mode])

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        return function(self, *sets, mode, *args)

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Sparse":
        return dataclasses.replace(self, values=function(self.values, self.weights))

    def find(self, wrong: Callable[[Array], Array]) -> tuple[int, tuple[int, ...]]:
        found = wrong(self.values)
        if self.weights is not None:
            found = found & (self.weights > 0)
        if not found.any():
            return 0, ()
        return first_listed(to_numpy(found), [to_numpy(i) for i in self.pattern.indices])

    def written_out(self) -> Array:
        """Return the dense array, for a tensor that is known to be small."""
        host = to_numpy(self.values)
        array = np.zeros(self.shape, host.dtype)
        array[tuple(map(to_numpy, self.pattern.indices))] = host
        return asarray(array, self.values)

    def with_zeros_listed(self, reason: str) -> Tensor:
        if not self.implicit_zeros:
            return self
        size = math.prod(self.shape)
        if size > BLOCK_ENTRIES:
            raise TooLargeError(
                f"{reason}, and a tensor of shape {self.shape} has {size:,} entries"
            )
        return Dense.of(self.written_out())


def first_listed(found: np.ndarray, indices: Sequence[np.ndarray]) -> tuple[int, tuple[int, ...]]:
    """Return the number of entries that are ``found``, and the least of their coordinates."""
    places = np.flatnonzero(found)
    count = len(places)
    if not count:
        return 0, ()
    for index in indices:
        places = places[index[places] == index[places].min()]
    return count, tuple(int(index[places[0]]) for index in indices)
