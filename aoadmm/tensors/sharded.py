"""A dense JAX array that is divided among devices, and stays so.

Entry-wise work keeps the division by itself. A reshape would make XLA gather the data, so each
contraction runs on every device's own part, as a `Dense`, and only its small result is exchanged.
XLA merges the products that two modes share, which gives the dimension tree without a memo.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.control import compiled, tree
from aoadmm.backend.sharding import on_shards, sharding_of, shards
from aoadmm.tensors.base import Entries
from aoadmm.tensors.dense import Dense, first_true, full_tensor
from aoadmm.tensors.products import Factors, Memo
from aoadmm.tensors.sketches import Divided, core_part


@tree
@dataclass(frozen=True, eq=False)
class Sharded(Divided, Dense):
    sharding: Any

    def _part(self, values: Array) -> Dense:
        return Dense(values, None, self.modes)

    def on_host(self) -> None:  # type: ignore[override]
        return None

    def model(self, factors: Factors) -> Array:
        return on_shards(
            lambda _, own: full_tensor(own), self.sharding, None, factors, summed=False
        )

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        def local(part: Array, own: Factors) -> Array:
            return self._part(part).mttkrp(part, own, mode)

        return on_shards(local, self.sharding, values, factors, mode=mode)

    def row_sums(self, values: Array, mode: int) -> Array:
        def local(part: Array, _: Factors) -> Array:
            return self._part(part).row_sums(part, mode)

        return on_shards(local, self.sharding, values, [None] * values.ndim, mode=mode)

    def data_mttkrp(self, factors: Factors, mode: int, memo: Memo) -> Array:
        return self.mttkrp(self.values, factors, mode)

    def weight_grams(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        return Entries.weight_grams(self, stacks, mode, memo)

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        return function(self, *sets, mode, *args)

    def find(self, wrong: Callable[[Array], Array]) -> tuple[int, tuple[int, ...]]:
        found = wrong(self.values)
        if self.weights is not None:
            found = found & (self.weights > 0)
        if not found.any():
            return 0, ()
        parts = [(corner, *first_true(part)) for corner, part in shards(found)]
        firsts = [tuple(map(sum, zip(c, first, strict=True))) for c, n, first in parts if n]
        return sum(count for _, count, _ in parts), min(firsts)

    @compiled
    def every_mttkrp(self, factors: Factors) -> Sequence[Array]:
        return [self.mttkrp(self.values, factors, mode) for mode in self.modes]

    @compiled
    def core(self, bases: Factors) -> Array:
        return on_shards(core_part, self.sharding, self.values, bases)


def keep_shards(tensor: Dense) -> Dense:
    """Return the `Sharded` layout of a tensor whose values are divided, and any other as it is."""
    sharding = sharding_of(tensor.values)
    if sharding is None:
        return tensor
    return Sharded(tensor.values, tensor.weights, tensor.modes, sharding)
