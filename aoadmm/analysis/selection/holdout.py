"""Setting entries aside, and scoring a model on them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoadmm._support.extras import require
from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, at_least, real_dtype_name, to_numpy
from aoadmm.backend.sharding import beside, entries_at
from aoadmm.backend.sparse_formats import Listing
from aoadmm.fitting.misfit import model_by_row
from aoadmm.inputs import chunked, sparse, stores
from aoadmm.losses import LeastSquares, Loss
from aoadmm.results.base import Result
from aoadmm.results.components import on_host
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.sparse.layout import Sparse

Indices = tuple[np.ndarray, ...]

# More held-out entries than this would cost memory, and hardly sharpen the estimate.
MOST_HELD = 2**20
# A sparse tensor's zeros are held out one by one if it is this small, or at least this full.
SMALL, FULL = 2**16, 1 / 8
# A divergence is all but infinite where a model rules an entry out, so that one such entry would
# decide the rank. Predictions count as at least this share of the entry, or of the mean if less.
LEAST_PREDICTION = 1e-3


class Score(NamedTuple):
    error: float
    loss: float
    """The mean for an observed entry."""
    terms: np.ndarray
    """What each held-out entry adds to ``loss``."""


@dataclass(frozen=True, eq=False)
class Holdout:
    training: dict[str, Any]
    """The arguments of `Reading.with_entries` that give the rest of the data."""
    indices: Indices
    values: Array
    weights: np.ndarray
    """They sum to the share of the observed entries that the held-out ones stand for."""
    listed: Sparse | None = None
    """The whole tensor, if its unlisted zeros are scored too."""

    def score(self, model: Result) -> Score:
        loss, values, predicted = model.loss, self.values, model._predict(self.indices)
        host = on_host(values)
        unit = np.abs(host).max() or 1.0
        squares = np.abs((on_host(predicted) - host) / unit) ** 2
        total = np.sum(np.abs(host / unit) ** 2) or 1.0
        if loss.positive:
            floor = LEAST_PREDICTION * np.minimum(host, host @ self.weights)
            predicted = at_least(predicted, asarray(floor, values))
        if type(loss) is LeastSquares:  # in double precision, where squares cannot overflow
            terms = squares * unit**2 / 2 * self.weights
        else:
            terms = on_host(loss.value(values, predicted)) * self.weights
        zero_squares = zero_loss = 0.0
        if self.listed is not None:
            zero_squares, zero_loss = _on_zeros(self.listed, model)
            zero_squares *= len(host) / self.listed.stored / unit**2
        error = math.sqrt((squares.sum() + zero_squares) / total)
        return Score(error, float(terms.sum()) + zero_loss, terms)


def _on_zeros(tensor: Sparse, model: Result) -> tuple[float, float]:
    """Return the model's squares on the unlisted entries, and what they add to the mean loss."""
    listed = on_host(model._predict(tuple(map(to_numpy, tensor.pattern.indices))))
    squares, sums = (each.sum() for each in model_by_row(model, tensor, model._blocks(), 0))
    squares, slope = max(0.0, float(squares - np.vdot(listed, listed).real)), model.loss._zero_slope
    loss = squares / 2 if slope is None else slope * (sums - listed.sum())
    return squares, float(np.real(loss)) / math.prod(tensor.shape)


def _draw(count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    wanted = min(max(1, round(share * count)), MOST_HELD)
    return np.sort(rng.choice(count, wanted, replace=False, shuffle=False))


def _sparing(indices: Indices, counts: list[np.ndarray]) -> np.ndarray:
    """Return which drawn entries can go, so that every slice keeps one of its ``counts``."""
    free = np.ones(len(indices[0]), bool)
    for index, count in zip(indices, counts, strict=True):
        rows, first, taken = np.unique(index, return_index=True, return_counts=True)
        free[first[taken >= count[rows]]] = False
    if not free.any():
        raise ValueError("too few entries are observed to hold any out; choose the rank yourself")
    return free


def _shares(weights: np.ndarray | None, held: Any, count: int) -> np.ndarray:
    found = np.ones(count) if weights is None else weights[held].astype(float)
    return found / found.sum()


def _of_dense(tensor: Dense, share: float, rng: np.random.Generator) -> Holdout:
    values, shape = tensor.in_mode_order(tensor.values), tensor.shape
    if tensor.weights is None:
        weights = np.ones(shape, real_dtype_name(values))
        places = _draw(tensor.stored, share, rng)
        counts = [np.full(n, tensor.stored // n) for n in shape]
    else:
        weights = to_numpy(tensor.in_mode_order(tensor.weights)).copy()
        observed = weights > 0
        places = np.flatnonzero(observed)
        places = places[_draw(len(places), share, rng)]
        axes = range(len(shape))
        counts = [observed.sum(tuple(a for a in axes if a != mode)) for mode in axes]
    indices = np.unravel_index(places, shape)
    indices = np.unravel_index(places[_sparing(indices, counts)], shape)
    shares = _shares(weights, indices, len(indices[0]))
    weights[indices] = 0
    training = {"tensor": values, "entry_weights": beside(weights, values, weights.dtype.name)}
    return Holdout(training, indices, entries_at(values, indices), shares)


def _of_sparse(tensor: Sparse, share: float, rng: np.random.Generator) -> Holdout:
    """Hold out listed entries.

    Where the rest are zeros, a mask would be as large as the dense tensor. Held-out entries then
    become zeros and the others grow to make up for them, so that the training data is the data
    plus noise of mean 0. A zero is the same whether it is held out or not, so all are scored.
    """
    indices, values = tuple(map(to_numpy, tensor.pattern.indices)), to_numpy(tensor.values)
    weights = None if tensor.weights is None else to_numpy(tensor.weights)
    if tensor.stored < 2:
        raise ValueError("too few entries are listed to hold any out; choose the rank yourself")
    held, thinned = _draw(tensor.stored, share, rng), tensor.implicit_zeros
    if not thinned:
        counts = [np.bincount(index) for index in indices]
        held = held[_sparing(tuple(index[held] for index in indices), counts)]
    kept = np.ones(tensor.stored, bool)
    kept[held] = False
    places, shares = tuple(index[kept] for index in indices), _shares(weights, held, len(held))
    rest = values[kept] * (tensor.stored / int(kept.sum())) if thinned else values[kept]
    training = {
        "tensor": Listing(places, asarray(rest, tensor.like), tensor.shape),
        "unlisted": "zero" if thinned else "missing",
        "entry_weights": None if weights is None else Listing(places, weights[kept], tensor.shape),
    }
    if thinned:
        shares *= tensor.stored / math.prod(tensor.shape)
    at = tuple(index[held] for index in indices)
    found = asarray(values[held], tensor.like)
    return Holdout(training, at, found, shares, tensor if thinned else None)


def _of_chunked(arrays: dict[str, Any], like: Array, share: float, seed: int) -> Holdout:
    """Hide entries behind a random mask that is computed a chunk at a time, as the data is."""
    dask, da = require("dask", "dask"), require("dask.array", "dask")
    tensor = chunked._with_known_shape(arrays["tensor"])
    if any(sparse.backend_of(getattr(array, "_meta", array)) for array in arrays.values()):
        raise TypeError(
            "select_rank cannot hold out entries of data that is both chunked and sparse; "
            "gather it into one sparse array, as with .compute()"
        )
    chunks = tensor.chunks if chunked._is_dask(tensor) else stores.chunks_for(tensor)
    data = chunked._as_dask(tensor, chunks)
    weights = da.ones_like(data, dtype=real_dtype_name(like)) * (data == data)
    for name in ("mask", "entry_weights"):
        if arrays[name] is not None:
            extra = chunked._as_dask(chunked._extra(arrays[name], name, data.shape), chunks)
            weights = da.where(weights > 0, weights * extra, 0)
    draws = da.random.default_rng(seed).random(data.shape, "float32", chunks=data.chunks)
    held = (draws < min(share, MOST_HELD / data.size)) & (weights > 0)

    def gathered(held: Any, data: Any, weights: Any, corner: list[int]) -> list[np.ndarray]:
        indices = [index + first for index, first in zip(np.nonzero(held), corner, strict=True)]
        return [data[held], weights[held], *indices]

    starts = [np.cumsum((0, *sizes)) for sizes in data.chunks]
    blocks = [array.to_delayed() for array in (held, data, weights)]
    parts = [
        dask.delayed(gathered)(
            *(b[at] for b in blocks), [int(s[i]) for s, i in zip(starts, at, strict=True)]
        )
        for at in np.ndindex(data.numblocks)
    ]
    values, found, *indices = map(np.concatenate, zip(*dask.compute(*parts), strict=True))
    if not len(values):
        raise ValueError("too few entries are observed to hold any out; choose the rank yourself")
    training = {"tensor": data, "entry_weights": da.where(held, 0, weights)}
    return Holdout(training, tuple(indices), asarray(values, like), _shares(found, ..., 0))


def hold_out(
    tensor: Tensor, arrays: dict[str, Any], loss: Loss, share: float, seed: int
) -> Holdout:
    """Set ``share`` of the observed entries aside. ``arrays`` are those that made the layout."""
    rng = np.random.default_rng([seed, 0])
    if isinstance(tensor, Sparse) and tensor.implicit_zeros:
        size = math.prod(tensor.shape)
        if size <= max(SMALL, tensor.stored / FULL):
            tensor = Dense.of(tensor.written_out())
        elif type(loss) is not LeastSquares and loss._zero_slope is None:
            tensor = tensor.with_zeros_listed(f"the {type(loss).__name__} loss must visit zeros")
    if isinstance(tensor, Dense):
        return _of_dense(tensor, share, rng)
    if isinstance(tensor, Sparse):
        return _of_sparse(tensor, share, rng)
    return _of_chunked(arrays, tensor.like, share, seed)
