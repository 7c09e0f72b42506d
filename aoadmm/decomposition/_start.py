"""The starts that tensorly takes, with its scaling and its signs.

They matter wherever a result depends on how the factors share the scale, as it does under its
penalties. The factors are put together on the host.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, at_least, eps, real, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.inputs.data import Data
from aoadmm.inputs.dense import as_array
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Memo
from aoadmm.tensors.sketches import Divided
from aoadmm.tensors.subspaces import exact_vectors, project
from aoadmm.tensors.summary import sum_of_values

# The longest mode whose singular vectors are computed exactly when that is asked for.
LONGEST_EXACT = 2000


def uniform(random_state: Any, seed: int, shapes: Sequence[tuple[int, int]]) -> list[np.ndarray]:
    """Draw what tensorly draws from this ``random_state``. ``seed`` stands in for None."""
    if not any(map(math.prod, shapes)):
        return [np.empty(shape) for shape in shapes]
    if not isinstance(random_state, np.random.RandomState | np.random.Generator):
        random_state = np.random.RandomState(seed % 2**32)
    return [random_state.random(shape) for shape in shapes]


def _unfolds(tensor: Tensor) -> TypeGuard[Dense]:
    """Say whether the tensor is one array on one device, which reshaping does not move."""
    return isinstance(tensor, Dense) and not isinstance(tensor, Divided)


@compiled
def _energies(values: Array, vectors: Array, axis: int) -> Array:
    """Return the squared singular values, and the part of each from positive right entries."""
    right = project(values, vectors, axis)
    rest = tuple(a for a in range(values.ndim) if a != axis)
    return tl.stack([abs2(right).sum(rest), abs2(at_least(real(right), 0)).sum(rest)])


def _vectors(
    tensor: Tensor, mode: int, rank: int, exact: bool, rng: np.random.Generator
) -> np.ndarray:
    """Return an unfolding's leading left singular vectors, each with a positive peak."""
    length = tensor.shape[mode]
    count = min(rank, length, math.prod(tensor.shape) // length)
    if exact and _unfolds(tensor) and length <= LONGEST_EXACT:
        vectors = to_numpy(exact_vectors(tensor.values, tensor.modes.index(mode), count))
    else:
        vectors = to_numpy(tensor.leading(mode, count, rng))
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(count)]).conj()


def _spectrum(tensor: Tensor, vectors: list[np.ndarray], mode: int) -> tuple[Any, Any]:
    """Return the singular values, and the share of each right vector's square that is positive."""
    like, count = tensor.like, vectors[mode].shape[1]
    if _unfolds(tensor):
        found = _energies(tensor.values, asarray(vectors[mode], like), tensor.modes.index(mode))
        squares, positive = to_numpy(found).astype(float)
        return np.sqrt(squares), np.clip(positive / (squares + (squares == 0)), 0, 1)
    # The right vectors are as large as a dense unfolding, so the other modes' stand in for them.
    factors = [asarray(v[:, np.arange(count) % v.shape[1]], like) for v in vectors]
    image = to_numpy(tensor.data_mttkrp(factors, mode, Memo()))
    return np.linalg.norm(image, axis=0).astype(float), np.full(count, 0.5)


def _nndsvd(vectors: np.ndarray, values: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Keep the heavier sign of each singular pair, as Boutsidis and Gallopoulos do."""
    parts = np.maximum([vectors, -vectors], 0)
    norms = np.linalg.norm(parts, axis=1)
    masses = norms * np.sqrt([positive, 1 - positive])
    scaled = parts * (np.sqrt(values * masses) / (norms + (norms == 0)))[:, None]
    factor = np.where(masses[0] > masses[1], *scaled)
    factor[:, 0] = math.sqrt(values[0]) * np.abs(vectors[:, 0])
    return factor


def singular(
    data: Data,
    rank: int,
    rng: np.random.Generator,
    *,
    repeats: int,
    exact: bool,
    non_negative: bool,
) -> list[np.ndarray]:
    """Return each mode's singular vectors, times the singular values in mode 0.

    A mode with fewer of them than ``rank`` has fewer columns.
    """
    tensor, unit = data.tensor, 1.0
    if not 1e-15 < data.summary.squares < 1e15:  # the Grams are squared once more
        unit = tensor.peaks()[0] or 1.0
        tensor = tensor.map(lambda values, _: values / unit**0.5 / unit**0.5)
    mean = unit * sum_of_values(tensor) / data.summary.count if non_negative else 0.0
    if _unfolds(tensor) and not tensor.complete:
        tensor = tensor.imputed(rank, repeats, rng)
    vectors = [_vectors(tensor, mode, rank, exact, rng) for mode in range(len(tensor.shape))]
    factors = list(vectors)
    for mode in range(len(vectors) if non_negative else 1):
        values, positive = _spectrum(tensor, vectors, mode)
        if non_negative:
            factor = _nndsvd(real(vectors[mode]), values, positive)
            factors[mode] = np.where(factor < eps(tensor.like), abs(mean), factor * unit**0.5)
        if mode == 0:
            factors[0] = factors[0] * (values * unit)
    return factors


def column_norms(factors: Sequence[Any]) -> np.ndarray:
    """Return a row for each factor, in double precision on the host."""
    norms = []
    for factor in factors:
        sizes = np.abs(to_numpy(factor)).astype(float)
        peaks = sizes.max(0)
        norms.append(peaks * np.linalg.norm(sizes / (peaks + (peaks == 0)), axis=0))
    return np.array(norms)


def sized(factors: Sequence[np.ndarray], mode: int, data: Data) -> list[np.ndarray]:
    """Scale one factor so that the model is about as large as the data."""
    norms = column_norms(factors)
    tops = norms.max(1)
    if not (tops.all() and math.isfinite(data.summary.squares)):
        return list(factors)
    size = math.prod(data.tensor.shape) ** 0.5 * data.summary.rms
    scale = size / (np.linalg.norm((norms / tops[:, None]).prod(0)) or 1.0)
    rest = np.delete(tops, mode).prod()
    return [f / tops[m] * (scale / rest) if m == mode else f for m, f in enumerate(factors)]


def given(init: Any, data: Data, rank: int, free: Sequence[int], spread: bool) -> Any:
    """Return a caller's start with its weights taken into the factors, as ``(None, factors)``.

    They go into the last free factor. With ``spread``, their geometric mean goes into each, as in
    ``constrained_parafac``. Whatever is malformed is passed on, for `set_up` to refuse.
    """
    shape = data.tensor.shape
    try:
        weights, factors = init
        factors = [to_numpy(as_array(factor, "init's factors")) for factor in factors]
    except (TypeError, ValueError):
        return init
    factors = [factor[:, None] if factor.ndim == 1 else factor for factor in factors]
    if len(factors) != len(shape) or any(f.ndim != 2 or f.shape[1] != rank for f in factors):
        return weights, factors
    if free and len(factors[free[0]]) != shape[free[0]]:
        # Fitting new slices to an old model: the first update does not need the old rows.
        factors[free[0]] = np.zeros((shape[free[0]], rank))
    if weights is None or tuple(np.shape(weights)) != (rank,):
        return weights, factors
    weights = to_numpy(weights)
    if spread and len(free) == len(shape) and np.isrealobj(weights) and (weights > 0).all():
        return None, [factor * np.exp(np.log(weights).mean()) for factor in factors]
    last = free[-1] if free else -1
    factors[last] = factors[last] * weights
    return None, factors
