"""The leading directions of an axis of a dense array, and projection on them, by GEMMs on views."""

import math
from collections.abc import Mapping

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, conj
from aoadmm.backend.control import compiled, repeat
from aoadmm.backend.linalg import adjoint, block_entries, leading_eigenvectors
from aoadmm.backend.polar import orthonormal_basis
from aoadmm.tensors.products import gram

# Subspace iteration reads the data twice a round. More rounds give a more faithful core.
ROUNDS = 2
# An eigendecomposition of order n takes as long as a GEMM of this many times n³ operations.
EIGH_COST = 25


def _slabs(values: Array, axis: int) -> Array:
    """View ``values`` as a stack of matrices, whose rows are the axis."""
    shape = values.shape
    if axis == values.ndim - 1:
        return values.reshape(1, -1, shape[axis]).mT
    return values.reshape(math.prod(shape[:axis]), shape[axis], -1)


def _sum_of_products(a: Array, b: Array) -> Array:
    """Return the sum of ``a[i] @ b[i].H`` over two stacks."""
    if len(a) == 1:
        return a[0] @ adjoint(b[0])
    step = int(min(len(a), max(1, 8 * block_entries(a) / (a.shape[1] * b.shape[1]))))
    return sum((a[i : i + step] @ adjoint(b[i : i + step])).sum(0) for i in range(0, len(a), step))


@compiled
def exact_vectors(values: Array, axis: int, count: int) -> Array:
    slabs = _slabs(values, axis)
    return leading_eigenvectors(_sum_of_products(slabs, slabs), count)


@compiled
def _iterated(values: Array, axis: int, basis: Array) -> Array:
    slabs = _slabs(values, axis)

    def round_(basis: Array) -> Array:
        return _sum_of_products(slabs, adjoint(basis) @ slabs)

    image = round_(repeat(ROUNDS - 1, lambda b: orthonormal_basis(round_(b)), basis))
    # Rotating the basis onto the image's singular vectors puts the directions in order.
    basis = orthonormal_basis(image)
    small = adjoint(basis) @ image
    return basis @ leading_eigenvectors(gram(small.T / (abs(small).max() + 1e-30)), len(small))


def _probe(values: Array, axis: int, count: int, rng: np.random.Generator) -> Array | None:
    """Return the start of subspace iteration, or None where exact vectors cost less."""
    length, size = values.shape[axis], math.prod(values.shape)
    if size * length + EIGH_COST * length**3 <= max(4 * ROUNDS * size * count, 1e7):
        return None
    return asarray(rng.standard_normal((length, count)), values)


def _vectors(values: Array, axis: int, count: int, probe: Array | None) -> Array:
    return exact_vectors(values, axis, count) if probe is None else _iterated(values, axis, probe)


def leading_vectors(values: Array, axis: int, count: int, rng: np.random.Generator) -> Array:
    """Return about the ``count`` leading left singular vectors of the unfolding along ``axis``."""
    return _vectors(values, axis, count, _probe(values, axis, count, rng))


@compiled
def _truncated(values: Array, axis: int, count: int, probe: Array | None) -> tuple[Array, Array]:
    return (basis := _vectors(values, axis, count, probe)), project(values, basis, axis)


def truncated(
    values: Array, axis: int, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the `leading_vectors`, and the values in their coordinates."""
    return _truncated(values, axis, count, _probe(values, axis, count, rng))


@compiled
def project(values: Array, basis: Array, axis: int) -> Array:
    """Replace ``axis`` by the coordinates in an orthonormal ``basis``."""
    shape = (*values.shape[:axis], basis.shape[1], *values.shape[axis + 1 :])
    if axis == values.ndim - 1:
        return (values.reshape(-1, len(basis)) @ conj(basis)).reshape(shape)
    return (adjoint(basis) @ _slabs(values, axis)).reshape(shape)


def project_all(values: Array, bases: Mapping[int, Array]) -> Array:
    """Project several axes, a few slabs at a time, so that the partial results stay small."""
    later = sorted(set(bases) - {0}, key=lambda a: (bases[a].shape[1] / len(bases[a]), -a))
    share = min(1, 16 * block_entries(values) / math.prod(values.shape)) if len(later) > 1 else 1
    parts, step = [], math.ceil(share * len(values))
    for first in range(0, len(values), step):
        part = values[first : first + step]
        for axis in later:
            part = project(part, bases[axis], axis)
        parts.append(part)
    core = tl.concatenate(parts) if len(parts) > 1 else parts[0]
    return project(core, bases[0], 0) if 0 in bases else core


def imputed(values: Array, seen: Array, rank: int, rounds: int, rng: np.random.Generator) -> Array:
    """Fill in the zeros that are not ``seen``: with the mean, and then from truncated HOSVDs."""
    values = tl.where(seen, values, values.sum() / seen.sum())
    axes = [axis for axis, length in enumerate(values.shape) if length > rank]
    for _ in range(rounds if axes else 0):
        core, bases = values, {}
        for axis in axes:
            bases[axis], core = truncated(core, axis, rank, rng)
        for axis in reversed(axes):
            core = project(core, adjoint(bases[axis]), axis)
        values = tl.where(seen, values, core)
    return values
