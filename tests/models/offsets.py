"""A model that the package lacks: CP, plus an offset for each slice of the first mode.

This file is all that it takes. ``test_contract.py`` holds it to what every model can do.
"""

from dataclasses import dataclass

import tensorly as tl

from aoadmm.backend.control import tree
from aoadmm.fitting.entry import fit_model
from aoadmm.fitting.family import FAMILIES, BlockSpec, Family, register
from aoadmm.results.base import Result
from aoadmm.solver.linear import Linear
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.dense import full_tensor


def as_cp(blocks):
    """The offsets are one more component, whose other factors are all 1."""
    first, *rest, offsets = blocks
    ones = [tl.concatenate([f, 0 * f[..., :1] + 1], -1) for f in rest]
    return [tl.concatenate([first, offsets], -1), *ones]


def from_cp(factors):
    return [*(f[..., :-1] for f in factors), factors[0][..., -1:]]


class WithOffsets(Entries):
    """Some entries of the data, which take this model's blocks."""

    def __init__(self, entries):
        self.entries, self.values, self.weights = entries, entries.values, entries.weights

    def model(self, blocks):
        return self.entries.model(as_cp(blocks))

    def _design(self, blocks, index):
        factors = blocks[:-1]
        if index < len(factors):
            return factors, index
        return [0 * f[..., :1] + 1 for f in factors], 0

    def mttkrp(self, values, blocks, index):
        return self.entries.mttkrp(values, *self._design(blocks, index))

    def row_grams(self, weights, blocks, index):
        return self.entries.row_grams(weights, *self._design(blocks, index))

    def row_sums(self, values, index):
        return self.entries.row_sums(values, index % len(self.entries.shape))


@dataclass(frozen=True)
class Viewed:
    function: object
    sets: int
    index: int

    def __call__(self, entries, *arguments):
        sets, rest = map(from_cp, arguments[: self.sets]), arguments[self.sets + 1 :]
        return self.function(WithOffsets(entries), *sets, self.index, *rest)


@tree
@dataclass(frozen=True, eq=False)
class OffsetCP(Linear):
    tensor: Tensor

    def totals(self, function, sets, index, *args):
        viewed, mode = Viewed(function, len(sets), index), index % len(self.tensor.shape)
        return self.tensor.totals(viewed, list(map(as_cp, sets)), mode, *args)


class OffsetModel(Result):
    _kind, _title, _more_blocks = "offset cp", "CP with offsets", ("offsets",)
    _mode_of = {"offsets": 0}  # noqa: RUF012

    def to_tensor(self):
        with self._backend():
            return full_tensor(self.factors) + self.offsets.reshape(-1, *[1] * len(self.shape[1:]))


@register
class OffsetFamily(Family):
    result, title = OffsetModel, "CP with offsets"

    def model(self, tensor, shapes):
        return OffsetCP(tensor)

    def blocks(self, observed, rank):
        offsets = BlockSpec((observed.shape[0], 1), "the offsets", "offsets")
        return [*super().blocks(observed, rank), offsets]

    def products(self, own, blocks):
        return own.modes, (blocks - 1,)


def factorize_with_offsets(tensor, rank, **options):
    return fit_model(FAMILIES["offset cp"], tensor, rank, **options)
