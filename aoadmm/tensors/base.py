"""What the solver asks of a layout.

A `Tensor` answers with factor-sized arrays, which add up over any division of the data. `Entries`
is a tensor, or a block of one, whose values are at hand as one array. The methods that take
``stacks`` serve a whole batch of starts, with one pass where a pass is costly.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, conj, tiny
from aoadmm.backend.linalg import sketch_svd
from aoadmm.backend.stacks import each_start, restacked, side_by_side
from aoadmm.tensors.products import Factors, Memo, pair_products


class Tensor:
    """Data of any layout. Hidden entries have the value 0 and the weight 0."""

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def like(self) -> Array:
        """An array with the backend, device and dtype that the factors are to have."""
        raise NotImplementedError

    @property
    def stored(self) -> int:
        """The number of entries that a pass visits."""
        return math.prod(self.shape)

    @property
    def complete(self) -> bool:
        """Whether every entry is observed, with weight 1."""
        raise NotImplementedError

    @property
    def implicit_zeros(self) -> bool:
        """Whether there are observed zeros that a pass does not visit."""
        return False

    def loads_kernels(self, factor: Array) -> bool:
        """Say whether passes with such a factor import numba."""
        return False

    @property
    def visitable(self) -> bool:
        """Whether `total` can visit its entries."""
        return True

    @property
    def in_one_piece(self) -> bool:
        """Whether it is held in full arrays on one device. It then has `cast`."""
        return False

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        """Add up ``function(block, *sets, mode, *args)`` over blocks, which are `Entries`.

        Each of ``sets`` has an array for every mode, and is cut to the block's rows. ``function``
        returns a tuple of scalars, and of arrays with a row for each index of ``mode``.

        Arrays beyond the modes, such as a core, are not cut. If ``mode`` is the place of one, the
        results are added up whole.
        """
        raise NotImplementedError

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Tensor":
        """Return the tensor with the values ``function(values, weights)``; 0 must stay 0."""
        raise NotImplementedError

    def peaks(self) -> tuple[float, float]:
        """Return the largest modulus of a value, and the largest weight."""
        raise NotImplementedError

    def find(self, wrong: Callable[[Array], Array]) -> tuple[int, tuple[int, ...]]:
        """Count the visited, observed values that are ``wrong``, and give the first one's index.

        ``wrong`` is true exactly outside some interval, so a layout may answer from its extremes.
        """
        raise NotImplementedError

    def data_mttkrp(self, factors: Factors, mode: int, memo: Memo) -> Array:
        """Return the values' unfolding times the conjugated Khatri-Rao product of the others."""
        return self.total(_data_mttkrp, [factors], mode)[0]

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        """Return `total` for each start, where ``sets`` holds stacks."""
        return each_start(lambda *own: self.total(function, own, mode, *args), *sets)

    def mttkrps(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        """Return `data_mttkrp` for each start, as that of their columns side by side."""
        wide = memo.each("wide", stacks, side_by_side)
        return restacked(self.data_mttkrp(wide, mode, memo), len(stacks[0]))

    def weight_grams(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        """Return the packed Gram of each row, over its observed entries and with their weights."""
        return self.totals(_weight_grams, [stacks], mode)[0]

    def normal_equations(
        self, weighted: "Tensor", stacks: Factors, mode: int, memo: Memo
    ) -> tuple[Array, Array]:
        """Return `weight_grams`, and the `mttkrps` of the values times their weights."""
        return self.weight_grams(stacks, mode, memo), weighted.mttkrps(stacks, mode, memo)

    def leading(self, mode: int, count: int, rng: np.random.Generator) -> Array:
        """Return about the ``count`` leading left singular vectors of an unfolding.

        ``count`` is at most the mode's length. This default takes one pass: the MTTKRP with
        random factors is a sketch of the unfolding's range.
        """
        probes = [asarray(rng.standard_normal((n, 2 * count + 10)), self.like) for n in self.shape]
        sketch = self.data_mttkrp(probes, mode, Memo())
        return sketch_svd(sketch)[0][:, :count]

    def compress(self, sizes: Sequence[int], rng: np.random.Generator) -> "Tensor | None":
        """Return the projection on ``sizes`` directions a mode, or None if this layout has none."""
        return None

    def on_host(self) -> "Tensor | None":
        """Return the same tensor in NumPy arrays, if its layout has such a form."""
        return None

    def gathered(self) -> "Tensor | None":
        """Return the same tensor in one piece, if it is dense. This may take a pass."""
        return self if self.in_one_piece else None

    def cast(self, dtype: str) -> "Tensor":
        """Return a copy in another precision."""
        raise NotImplementedError

    def projected(self, bases: Mapping[int, Array]) -> "Tensor":
        """Return the coordinates in an orthonormal basis for each of some modes."""
        raise NotImplementedError

    def exact_squares(self, factors: Factors) -> float:
        """Return the squared residual of a layout with implicit zeros, with no cancelling."""
        raise NotImplementedError

    def with_zeros_listed(self, reason: str) -> "Tensor":
        """Return a layout whose passes visit the implicit zeros too, or refuse with ``reason``."""
        return self


class Entries(Tensor):
    """A tensor in memory. ``values`` and ``weights`` (None for all 1) have one shape."""

    values: Array
    weights: Array | None

    @property
    def like(self) -> Array:
        return self.values

    def model(self, factors: Factors) -> Array:
        """Return the model at the entries, in a new array with the shape of ``values``."""
        raise NotImplementedError

    def mttkrp(self, values: Array, factors: Factors, mode: int) -> Array:
        """Return `data_mttkrp` with ``values`` in place of the data."""
        raise NotImplementedError

    def ratios(self, model: Array) -> Array:
        """Return the values over a model that is not negative, and is overwritten."""
        model += tiny(model) ** 0.5
        return self.values / model

    def ratio_mttkrp(self, factors: Factors, mode: int) -> Array:
        """Return the `mttkrp` of the `ratios` to the factors' model."""
        return self.mttkrp(self.ratios(self.model(factors)), factors, mode)

    def row_sums(self, values: Array, mode: int) -> Array:
        """Return the sum of ``values`` at each index of ``mode``."""
        raise NotImplementedError

    def row_grams(self, weights: Array, factors: Factors, mode: int) -> Array:
        """Return one start's `weight_grams`, with other ``weights``."""
        pairs = [f if m == mode else conj(pair_products(f)) for m, f in enumerate(factors)]
        return self.mttkrp(weights, pairs, mode)

    def weigh(self, values: Array) -> Array:
        """Multiply by the weights. Hidden entries give 0, even where ``values`` is not finite."""
        if self.weights is None:
            return values
        return tl.where(self.weights > 0, values * self.weights, 0)

    def peaks(self) -> tuple[float, float]:
        if not math.prod(self.values.shape):
            return 0.0, 1.0
        heaviest = 1.0 if self.weights is None else float(self.weights.max())
        return float(tl.abs(self.values).max()), heaviest


def _data_mttkrp(block: Entries, factors: Factors, mode: int) -> tuple[Array]:
    return (block.mttkrp(block.values, factors, mode),)


def _weight_grams(block: Entries, factors: Factors, mode: int) -> tuple[Array]:
    weights = tl.abs(block.values) * 0 + 1 if block.weights is None else block.weights
    return (block.row_grams(weights, factors, mode),)
