"""The small dense linear algebra of a sweep that tensorly lacks."""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg
import tensorly as tl

from aoadmm._support.constants import untraced
from aoadmm.backend.arrays import asarray, conj, eps, eye, real, real_dtype_name, to_numpy
from aoadmm.backend.dispatch import Array, dynamic, method, name_of
from aoadmm.backend.tracing import is_symbolic


def adjoint(x: Array) -> Array:
    """Return the conjugate transpose of a matrix, or of each in a stack."""
    return conj(x.mT)


@method
def inner(a: Array, b: Array) -> Array:
    """Return the real part of the inner product of two arrays of one shape."""
    return real(conj(a) * b).sum()


@inner.on("numpy")
def _(a: Array, b: Array) -> Array:
    return np.vdot(a, b).real


@method
def contiguous(x: Array) -> Array:
    """Return ``x`` in row-major order, copied only if it is not."""
    return x


@contiguous.on("numpy")
def _(x: Array) -> Array:
    return np.ascontiguousarray(x)


@contiguous.on("pytorch")
def _(x: Array) -> Array:
    return x.contiguous()


@method
def stored_axes(x: Array) -> tuple[int, ...]:
    """Return the axes from the slowest in memory to the fastest."""
    return tuple(range(x.ndim))


@stored_axes.on("numpy", "pytorch")
def _(x: Array) -> tuple[int, ...]:
    strides = x.strides if isinstance(x, np.ndarray) else x.stride()
    return tuple(sorted(range(x.ndim), key=lambda axis: -abs(strides[axis])))


@method
def diagonal(x: Array) -> Array:
    """Return the diagonal of a matrix, or of each in a stack."""
    return x.diagonal(0, -2, -1)


@method
def plus_diagonal(x: Array, shift: Array | float) -> Array:
    """Add ``shift`` to the diagonal of a matrix, or of each in a stack."""
    return x + eye(x.shape[-1], x) * (shift if isinstance(shift, float) else shift[..., None])


@plus_diagonal.on("pytorch")
def _(x: Array, shift: Array | float) -> Array:
    x = x.clone()
    diagonal(x).add_(shift)
    return x


@plus_diagonal.on("numpy")
def _(x: Array, shift: Array | float) -> Array:
    x = x.copy()
    x.reshape(*x.shape[:-2], -1)[..., :: x.shape[-1] + 1] += shift
    return x


@method
def spd_inverse(x: Array) -> Array:
    """Invert a positive definite matrix, or each in a stack, through its Cholesky factor.

    A matrix that is not positive definite gives NaN, which the solver's driver handles: raising
    would make a GPU wait. NumPy's own LAPACK is used, since SciPy's threads would contend with it.
    """
    order, count = x.shape[-1], math.prod(x.shape[:-2])
    if count == 1:
        return _single_inverse(x.reshape(order, order)).reshape(x.shape)
    flat = x.reshape(count, order, order)
    if order <= 48 and count > max(4 * order, 48):
        step = max(128, 2**17 // order**2)
        parts = [_stack_inverse(flat[i : i + step]) for i in range(0, count, step)]
        return np.concatenate(parts).reshape(x.shape)
    try:
        return np.linalg.inv(x)
    except np.linalg.LinAlgError:
        return np.stack([_single_inverse(matrix) for matrix in flat]).reshape(x.shape)


def _single_inverse(x: np.ndarray) -> np.ndarray:
    if len(x) <= 32:  # too small to start threads, and NumPy's wrappers cost more
        factor, invert = _lapack(x.dtype)
        lower, failed = factor(x, True)
        root = np.full_like(x, math.nan) if failed else invert(lower, True)[0]
    else:
        try:
            root = np.linalg.inv(np.linalg.cholesky(x))
        except np.linalg.LinAlgError:
            return np.full_like(x, math.nan)
    return adjoint(root) @ root


@functools.cache
def _lapack(dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(("potrf", "trtri"), dtype=dtype)


def _stack_inverse(stack: np.ndarray) -> np.ndarray:
    """Build the inverse Cholesky factors row by row, with the stack as the innermost axis.

    For small matrices a LAPACK call for each costs many times its arithmetic.
    """
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    root = np.zeros_like(matrices)
    for j in range(len(root)):
        known = root[:j, :j]
        row = conj(np.einsum("abn,bn->an", known, matrices[:j, j]))
        pivot = 1 / np.sqrt(real(matrices[j, j] - np.einsum("an,an->n", row, conj(row))))
        root[j, :j] = np.einsum("an,abn->bn", row * -pivot, known)
        root[j, j] = pivot
    root = np.ascontiguousarray(root.transpose(2, 0, 1))
    return np.ascontiguousarray(adjoint(root)) @ root


@spd_inverse.on("pytorch")
def _(x: Array) -> Array:
    import torch

    lower, failed = torch.linalg.cholesky_ex(x)
    root = torch.linalg.solve_triangular(lower, eye(x.shape[-1], x), upper=False)
    inverse = adjoint(root).bmm(root) if x.ndim == 3 else adjoint(root) @ root
    return inverse.masked_fill(failed.bool().view(*failed.shape, 1, 1), math.nan)


@spd_inverse.on("jax")
def _(x: Array) -> Array:
    import jax

    lower = jax.lax.linalg.cholesky(x, symmetrize_input=False)
    identity = jax.numpy.broadcast_to(eye(x.shape[-1], x), x.shape)
    root = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return adjoint(root) @ root


def cholesky_roots(x: Array) -> tuple[Array, Array]:
    """Return ``R⁻¹`` and ``R`` for PyTorch's matrices ``x = Rᴴ R``, with no wait for a check."""
    import torch

    upper = torch.linalg.cholesky_ex(x, upper=True)[0]
    return torch.linalg.solve_triangular(upper, eye(x.shape[-1], x), upper=True), upper


@method
def log_determinant(x: Array) -> Array:
    """Return that of a positive definite matrix."""
    return np.linalg.slogdet(x)[1]


@log_determinant.on("pytorch")
def _(x: Array) -> Array:
    import torch

    return 2 * real(diagonal(torch.linalg.cholesky_ex(x)[0])).log().sum(-1)


@log_determinant.on("jax")
def _(x: Array) -> Array:
    import jax.numpy as jnp

    return 2 * jnp.log(real(diagonal(jnp.linalg.cholesky(x)))).sum(-1)


@method
def rows_times(rows: Array, matrices: Array) -> Array:
    """Multiply each row by its own matrix."""
    return (rows[..., None, :] @ matrices)[..., 0, :]


@rows_times.on("numpy")
def _(rows: Array, matrices: Array) -> Array:
    if rows.shape[-1] < 4:  # below this, a BLAS call for each row costs more than it saves
        return np.einsum("...j,...jk->...k", rows, matrices)
    return (rows[..., None, :] @ matrices)[..., 0, :]


@method
def outer_rows(a: Array, b: Array) -> Array:
    """Return the outer product of each row of ``a`` with the same row of ``b``."""
    return a[..., None] * b[..., None, :]


@outer_rows.on("numpy")
def _(a: Array, b: Array) -> Array:
    return np.einsum("...i,...j->...ij", a, b)  # quicker than broadcasting, for short rows


@method
def take_columns(x: Array, index: np.ndarray) -> Array:
    """Gather the columns that a host array lists."""
    return x[..., index]


@take_columns.on("numpy")
def _(x: Array, index: np.ndarray) -> Array:
    return x.take(index, axis=-1)


@take_columns.on("jax")
def _(x: Array, index: np.ndarray) -> Array:
    # JAX remembers a host array's type by its identity, even once 64-bit mode has changed.
    return x[..., index.astype(np.int32)]


@take_columns.on("pytorch")
def _(x: Array, index: np.ndarray) -> Array:
    import torch

    if is_symbolic(x):
        return x.index_select(-1, torch.as_tensor(index, device=x.device))
    key = index.tobytes(), x.device
    if key not in _uploaded:
        if len(_uploaded) > 16:
            _uploaded.clear()
        with torch.inference_mode(False):
            _uploaded[key] = torch.from_numpy(index.copy()).to(x.device)
    return x.index_select(-1, _uploaded[key])


_uploaded: dict[object, Array] = {}


svd = dynamic("svd")
_eigh = dynamic("eigh")


def spectrum(x: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues and the vectors of each Hermitian matrix in a stack.

    A matrix that is not finite gives NaN, where LAPACK would raise.
    """
    finite = tl.where(abs(x) < math.inf, x, 0)
    if name_of(x) == "pytorch" and x.device.type not in ("cpu", "cuda", "meta"):  # which have it
        values, vectors = (each.to(x.device) for each in _eigh(finite.cpu()))
    else:
        values, vectors = _eigh(finite)
    return values, vectors + 0 * x


@method
def leading_eigenvectors(x: Array, count: int) -> Array:
    """Return the eigenvectors of a Hermitian matrix's ``count`` largest eigenvalues, in order.

    This and `sketch_svd` are for starts, not sweeps: PyTorch's arrays go to the host for them.
    Apple's GPUs have neither decomposition, and on others both make the host wait anyway.
    """
    return _eigh(x)[1][:, ::-1][:, :count]


@leading_eigenvectors.on("pytorch")
def _(x: Array, count: int) -> Array:
    return asarray(np.linalg.eigh(to_numpy(x))[1][:, ::-1][:, :count], x)


@method
def sketch_svd(x: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD of a matrix with few columns."""
    return svd(x, full_matrices=False)


@sketch_svd.on("pytorch")
def _(x: Array) -> tuple[Array, Array, Array]:
    left, values, right = np.linalg.svd(to_numpy(x), full_matrices=False)
    return asarray(left, x), asarray(values, real(x)), asarray(right, x)


@method
def matmul_eps(like: Array) -> float:
    """Return the relative rounding error of a matrix product of arrays like ``like``."""
    return eps(like)


@matmul_eps.on("pytorch")
def _(like: Array) -> float:
    return _single_products(like.device.type) if real_dtype_name(like) == "float32" else eps(like)


@untraced
def _single_products(device: str) -> float:
    import torch

    # The caller may have allowed TF32 or bfloat16 products. That setting is theirs to keep.
    library = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device)
    matmul = getattr(library, "matmul", None)
    setting = getattr(matmul, "fp32_precision", "")
    if not setting and library:  # before PyTorch 2.9
        medium = torch.get_float32_matmul_precision() == "medium"
        setting = "tf32" * matmul.allow_tf32 if device == "cuda" else "bf16" * medium  # type: ignore[union-attr]
    return {"tf32": 2.0**-10, "bf16": 2.0**-7}.get(setting, 2.0**-23)


@method
def block_entries(like: Array) -> float:
    """Return how many entries an entry-wise pass should handle at once."""
    return 2**17  # a few temporaries of this size stay in cache


@block_entries.on("pytorch")
def _(like: Array) -> float:
    return 2**19 if like.device.type == "cpu" else 2**26


@block_entries.on("jax")
def _(like: Array) -> float:
    return math.inf  # XLA fuses the pass, and a loop over blocks would be unrolled
