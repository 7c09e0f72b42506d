"""Several dense tensors of one shape, each of which belongs to one start of a batch."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.arrays import astype, conj, dtype_name
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import each_start, times
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors, Memo, khatri_rao_t, others, pair_products


@tree
@dataclass(frozen=True, eq=False)
class Many(Tensor):
    """The first axis of the values and the weights runs over the starts. Hidden values are 0."""

    values: Array
    weights: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:])

    @property
    def like(self) -> Array:
        return self.values

    @property
    def stored(self) -> int:
        return math.prod(self.shape)

    @property
    def complete(self) -> bool:
        return self.weights is None

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        def one(values: Array, weights: Array | None, *own: Factors) -> Any:
            return function(Dense(values, weights, tuple(range(values.ndim))), *own, mode, *args)

        return each_start(one, self.values, self.weights, *sets)

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Many":
        return dataclasses.replace(self, values=function(self.values, self.weights))

    def _contracted(self, values: Array, rest: Factors, mode: int) -> Array:
        """Contract the first or the last mode by a product with a view, and the rest after that."""
        values, count, width = astype(values, dtype_name(rest[0])), len(values), rest[0].shape[2]
        if mode == len(self.shape) - 1:
            rows = values.reshape(count, -1, self.shape[-1])
            return times(conj(khatri_rao_t(rest)), rows).mT
        if mode == 0:
            rows = values.reshape(count, self.shape[0], -1)
            return times(rows, conj(khatri_rao_t(rest)).mT)
        after = conj(khatri_rao_t(rest[mode:]))
        partial = times(after, values.reshape(count, -1, after.shape[2]).mT)
        before = conj(khatri_rao_t(rest[:mode]))[:, :, None]
        return (before @ partial.reshape(count, width, -1, self.shape[mode]))[:, :, 0].mT

    def mttkrps(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        return self._contracted(self.values, others(stacks, mode), mode)

    def weight_grams(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        pairs = [conj(pair_products(stack)) for stack in others(stacks, mode)]
        return self._contracted(self.weights, pairs, mode)
