"""How far each slice of some data is from a model."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, astype, real_dtype_name
from aoadmm.fitting.family import family_of
from aoadmm.inputs.observed import Observed, computing_on
from aoadmm.results.base import Result
from aoadmm.results.components import on_host
from aoadmm.solver.linear import Linear
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, Memo


class Misfit(NamedTuple):
    """Sums over the observed entries of each slice."""

    squares: np.ndarray
    fitted: np.ndarray
    """The squares of the model."""
    counts: np.ndarray

    @property
    def rms(self) -> np.ndarray:
        """NaN where nothing is observed."""
        return np.sqrt(self.squares / np.where(self.counts > 0, self.counts, np.nan))


def observed(block: Entries) -> Array:
    every = abs2(block.values) >= 0 if block.weights is None else block.weights > 0
    return astype(every, real_dtype_name(block.values))


def slice_sums(block: Entries, factors: Factors, mode: int) -> tuple[Array, ...]:
    model, seen = block.model(factors), observed(block)
    terms = abs2(block.values - model) * seen, abs2(model) * seen, seen
    return tuple(block.row_sums(term, mode) for term in terms)


def _linear(model: Result, tensor: Tensor, blocks: Sequence[np.ndarray]) -> Linear:
    return family_of(model).model(tensor, [block.shape for block in blocks])


def model_by_row(
    model: Result, tensor: Tensor, blocks: Sequence[np.ndarray], mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares and the sum of each whole slice of a model, without a pass."""
    with computing_on("numpy"):
        linear, stacks = _linear(model, tensor, blocks), [block[None] for block in blocks]
        if not linear.multilinear:  # only a pass tells
            dense = np.moveaxis(on_host(model.to_tensor()), mode, 0).reshape(len(blocks[mode]), -1)  # type: ignore[attr-defined]
            return abs2(dense).sum(1), dense.sum(1)
        bent = linear.shared_gram(stacks, mode, Memo(), 1.0).times(stacks[mode])[0]
        sums = linear.design_sums(stacks, mode)[0] * blocks[mode]
    return (bent * blocks[mode].conj()).sum(1).real, sums.sum(1)


def misfit_by_slice(model: Result, tensor: Tensor, mode: int) -> Misfit:
    """Measure a model of one array."""
    blocks = model._blocks(mode)
    if tensor.implicit_zeros and not _linear(model, tensor, blocks).multilinear:
        tensor = tensor.with_zeros_listed("this model must visit every zero")
    stacks = [asarray(block[None], tensor.like) for block in blocks]
    found = _linear(model, tensor, blocks).totals(slice_sums, [stacks], mode)
    squares, fitted, counts = (on_host(each)[0] for each in found)
    if tensor.implicit_zeros:  # there, the residual is the model
        every = model_by_row(model, tensor, blocks, mode)[0]
        squares, fitted = squares + np.maximum(every - fitted, 0), every
        counts[:] = math.prod(tensor.shape) / len(counts)
    return Misfit(squares, fitted, counts)


def _squares(block: Entries, mode: int) -> tuple[Array]:
    return (block.row_sums(abs2(block.values), mode),)


class SliceErrors(NamedTuple):
    """Sums of squares of some new slices. They are NaN for those that an array lacks."""

    misfit: np.ndarray
    squares: np.ndarray
    usual: float
    """Those of a slice of the model as it was fitted, on average."""

    @property
    def relative(self) -> np.ndarray:
        """NaN for a slice of only zeros or gaps."""
        return np.sqrt(self.misfit / np.where(self.squares > 0, self.squares, np.nan))

    def exceeds(self, error: float) -> np.ndarray:
        """Flag the slices with a larger relative error, unless they only are faint."""
        return self.misfit > error**2 * np.maximum(self.squares, self.usual)


@functools.singledispatch
def slice_errors(
    fitted: Result, model: Result, data: Observed, mode: int
) -> dict[str, SliceErrors]:
    """Measure, in each array, the ``model`` of new slices that a ``fitted`` one has given."""
    found, parts = {}, model._parts()
    for name, own, axis in data.axes(mode):
        tensor, before = own.data.tensor, fitted._parts()[name]
        sums = np.full((2, data.shape[mode]), np.nan)
        sums[0, own.rows_of(axis)] = misfit_by_slice(parts[name], tensor, axis).squares
        sums[1, own.rows_of(axis)] = on_host(tensor.total(_squares, [], axis)[0])
        usual = model_by_row(before, tensor, before._blocks(axis), axis)[0].mean()
        found[name] = SliceErrors(sums[0], sums[1], usual)
    return found
