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


@functools.singledispatch
def slice_errors(model: Result, data: Observed, mode: int) -> dict[str, np.ndarray]:
    """Return each slice's relative error in each array. It is NaN for only zeros or gaps."""
    found, parts = {}, model._parts()
    for name, own, axis in data.axes(mode):
        squares = on_host(own.data.tensor.total(_squares, [], axis)[0])
        misfit = misfit_by_slice(parts[name], own.data.tensor, axis).squares
        found[name] = np.full(data.shape[mode], np.nan)
        found[name][own.rows_of(axis)] = relative_errors(misfit, squares)
    return found


def relative_errors(misfit: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(misfit / np.where(squares > 0, squares, np.nan))
