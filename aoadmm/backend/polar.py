"""The nearest matrices with orthonormal columns, for a stack of tall matrices."""

import contextlib
import math

import numpy as np
import tensorly as tl

from aoadmm.backend.arrays import arange, astype, at_least, eps, isfinite, real_dtype_name, tiny
from aoadmm.backend.dispatch import Array, method, name_of
from aoadmm.backend.linalg import adjoint, svd
from aoadmm.backend.tracing import greatest

# Ratios of a cross-product's extreme eigenvalues. Its root loses that share of the digits.
NEEDS_POLISH, NEEDS_SVD = 1e-3, 1e-10
# A bold step of Newton and Schulz multiplies a small singular value by 1.5 times this, and keeps
# the large ones above 0.35. From there, so many plain steps reach 1.
BOLD, PLAIN_STEPS = 1.6, 8
# The bold steps suffice for singular values down to this share of the rounding error.
LEAST_SHARE = 1e-6
# On Apple's GPUs, QR takes memory for the square of the rows.
LONGEST_QR = 512
# From this many entries, products find a basis several times sooner than LAPACK's QR does.
LEAST_BY_PRODUCTS = 8192


def avoids_svd(x: Array) -> bool:
    """Say whether an SVD would make the host wait, or be missing, as on Apple's GPUs."""
    return name_of(x) == "pytorch" and x.device.type != "cpu"


def polar_by_products(x: Array) -> Array:
    """Return the orthonormal factor of a matrix, or of each in a stack, in a fixed count of steps.

    Noise of the size of rounding gives a singular matrix full rank, and so one of its answers.
    """
    rows, columns = x.shape[-2:]
    x = x / at_least(greatest(abs(x), (-2, -1)), tiny(x))
    index = astype(arange(rows * columns, x), real_dtype_name(x)).reshape(rows, columns)
    x = x + 8 * eps(x) * ((43758.5453 * tl.sin(index + 1)) % 1 - 0.5)
    x = x / (abs(x) ** 2).sum((-2, -1), keepdims=True) ** 0.5
    least = LEAST_SHARE * eps(x) / (rows * columns) ** 0.5
    for scale in [BOLD] * math.ceil(-math.log(least, 1.5 * BOLD)) + [1.0] * PLAIN_STEPS:
        x = (1.5 * scale) * x - x @ ((0.5 * scale**3) * (adjoint(x) @ x))
    return x


@method
def polar_factors(x: Array) -> Array:
    """Return the orthonormal factor of each real matrix. What is not finite gives NaN."""
    if avoids_svd(x):
        return polar_by_products(x)
    left, _, right = svd(tl.where(isfinite(x), x, 0), full_matrices=False)
    return left @ right + 0 * x


@polar_factors.on("numpy")
def _(x: Array) -> Array:
    """Go through the cross-products, which is several times quicker, wherever that is accurate."""
    wide = x.astype(np.float64, copy=False)
    cross = wide.mT @ wide
    if not np.isfinite(cross.sum()):
        return polar_factors.default(x)
    values, vectors = np.linalg.eigh(cross)
    least, most = values[..., 0], values[..., -1]
    singular = least <= NEEDS_SVD * most
    values[singular] = 1
    result = wide @ ((vectors * values[..., None, :] ** -0.5) @ vectors.mT)
    if wide is x and (least < NEEDS_POLISH * most).any():  # a step of Newton and Schulz
        result = result @ (1.5 * np.eye(x.shape[-1]) - 0.5 * (result.mT @ result))
    if singular.any():
        left, _, right = np.linalg.svd(wide[singular], full_matrices=False)
        result[singular] = left @ right
    return result.astype(x.dtype, copy=False)


@method
def orthonormal_basis(x: Array) -> Array:
    """Return one with the span of a tall matrix."""
    if avoids_svd(x) and x.device.type != "cuda" and len(x) > LONGEST_QR:
        return polar_by_products(x / at_least(greatest(abs(x)), tiny(x)))
    return tl.qr(x)[0]


@orthonormal_basis.on("numpy")
def _(x: Array) -> Array:
    """Divide twice by the cross-product's Cholesky factor, wherever that is accurate.

    See Yamamoto, Nakatsukasa, Yanagisawa and Fukaya (2015), "Roundoff error analysis of the
    CholeskyQR2 algorithm".
    """
    if x.size < LEAST_BY_PRODUCTS or len(x) < 2 * x.shape[1]:
        return np.linalg.qr(x)[0]
    basis = x.astype(np.promote_types(x.dtype, np.float64), copy=False)
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(2):
            cross = adjoint(basis) @ basis
            basis = basis @ adjoint(np.linalg.inv(np.linalg.cholesky(cross)))
        if np.linalg.norm(cross - np.eye(len(cross))) < 0.5:
            return basis.astype(x.dtype, copy=False)
    return np.linalg.qr(x)[0]


def basis_and_coordinates(x: Array) -> tuple[Array, Array]:
    return (basis := orthonormal_basis(x)), adjoint(basis) @ x
