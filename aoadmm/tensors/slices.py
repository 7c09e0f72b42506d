"""Slices in memory, seen through the blocks of a PARAFAC2 model."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.control import tree
from aoadmm.tensors.base import Entries
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors
from aoadmm.tensors.ragged import Ragged


@tree
@dataclass(frozen=True, eq=False)
class Slices(Entries):
    """The factors are ``a``, the tall ``b`` and ``c``. With weights, the padding has none."""

    values: Array
    weights: Array | None
    layout: Ragged

    @property
    def matrix(self) -> Dense:
        return Dense(self.values, self.weights, (0, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.layout.lengths), *self.values.shape)

    @property
    def stored(self) -> int:
        return self.matrix.stored

    @property
    def complete(self) -> bool:
        return self.weights is None

    def on_host(self) -> "Slices":
        host = self.matrix.on_host()
        return Slices(host.values, host.weights, self.layout)

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        return function(self, *sets, mode, *args)

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Slices":
        return dataclasses.replace(self, values=function(self.values, self.weights))

    def _spread(self, a: Array) -> Array:
        return self.layout.spread(a[None])[0]

    def model(self, factors: Factors) -> Array:
        a, b, c = factors
        return (b * self._spread(a)) @ c.T

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        a, b, c = factors
        if mode == 2:
            return ((b * self._spread(a)).T @ values).T
        if mode == 1:
            return (values @ c) * self._spread(a)
        return self.layout.sums(((values @ c) * b)[None])[0]

    def row_sums(self, values: Array, mode: int) -> Array:
        if mode == 0:
            return self.layout.sums(values.sum(1)[None, :, None])[0, :, 0]
        return values.sum(2 - mode)
