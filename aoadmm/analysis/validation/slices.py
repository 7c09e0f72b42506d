"""How each slice stands to a model: its residual, its leverage, and whether it is an outlier."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, astype, real_dtype_name
from aoadmm.fitting.family import family_of
from aoadmm.inputs.observed import computing_on
from aoadmm.results.base import Result
from aoadmm.results.components import on_host, unit_columns
from aoadmm.solver.linear import Linear
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, Memo

# A residual stands out at this many times the usual one, if that is also so many robust standard
# deviations of its logarithm. Lower values catch milder faults, and flag more sound slices.
RESIDUAL_RATIO, RESIDUAL_DEVIATIONS = 1.6, 4.0
# Below this share of the data's size, residuals are those of rounding and of the fit's tolerance.
EXACT = 1e-4
# Leverage stands out at this many times the mean, if its odds are so many times the median's.
LEVERAGE_RATIO, LEVERAGE_ODDS = 3.0, 25.0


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


def misfit_by_slice(
    model: Result, tensor: Tensor, mode: int, rows: np.ndarray | None = None
) -> Misfit:
    """Measure a model of one array, with any ``rows`` in place of the mode's factor."""
    blocks = model._blocks(mode)
    blocks[mode] = blocks[mode] if rows is None else on_host(rows)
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


def squares_by_slice(tensor: Tensor, mode: int) -> np.ndarray:
    return on_host(tensor.total(_squares, [], mode)[0])


def leverage_of(factor: np.ndarray) -> np.ndarray:
    """Return the diagonal of the projection on the factor's columns, which may be dependent."""
    vectors, values, _ = np.linalg.svd(unit_columns([factor])[1][0], full_matrices=False)
    return abs2(vectors[:, values > 1e-10 * values[0]]).sum(1)


def poorly_fitted(misfit: Misfit) -> np.ndarray:
    """Flag large residuals. Noise often grows with the signal, so a strong slice may have more."""
    seen, flags = misfit.counts > 0, np.zeros(len(misfit.counts), bool)
    rms, sizes = misfit.rms[seen], np.sqrt(misfit.fitted[seen] / misfit.counts[seen])
    floor = EXACT * np.median(sizes) + 1e-300
    rms, sizes = np.maximum(rms, floor), np.maximum(sizes, floor)
    # The residual's trend with the size, as the median of the slopes between pairs of slices.
    x, y = np.log(sizes), np.log(rms)
    order, half = np.argsort(x), len(x) // 2
    runs, rises = (v[order[-half:]] - v[order[:half]] for v in (x, y))
    slope = np.clip(np.median(rises / np.maximum(runs, 1e-3)), 0, 1)
    # A weak slice is still allowed the usual residual, which may be the detector's own noise.
    excess = y - slope * (x - np.median(x))
    excess -= np.median(excess)
    spread = 1.48 * np.median(abs(excess))
    limit = max(math.log(RESIDUAL_RATIO), RESIDUAL_DEVIATIONS * spread)
    flags[seen] = (excess > limit) & (rms > RESIDUAL_RATIO * np.median(rms))
    return flags


def influential(leverage: np.ndarray) -> np.ndarray:
    """Flag the slices that shape the model far more than the others do."""
    odds = leverage / np.maximum(1 - leverage, 1e-12)
    if not odds.any():
        return odds > 0
    usual, mean = np.median(odds[odds > 0]), leverage[odds > 0].mean()
    return (leverage > min(LEVERAGE_RATIO * mean, 0.9)) & (odds > LEVERAGE_ODDS * usual)
