"""Quadratic penalties, whose prox is a linear solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, at_least, dtype_name, is_complex
from aoadmm.backend.tracing import detached, is_traced, with_slope
from aoadmm.prox._banded import (
    SparseOperator,
    multiplier,
    smoother,
    sparse_solver,
    spectral_solver,
    spectrum_of,
)
from aoadmm.prox._base import Separable, register
from aoadmm.prox._builtin import Penalty, read_only
from aoadmm.prox._kinds import Kind

Map = Callable[[Array], Array]

# Asymmetry or negative eigenvalues up to this fraction of the matrix's size count as rounding.
ROUNDING = {"float32": 1e-5, "float64": 1e-10}
# A sparse matrix up to this size is treated as dense, which is then faster and needs no iteration.
LARGEST_DENSE = 256
# Rounds spent looking for a negative eigenvalue of a sparse matrix that is too wide to factor.
SEARCH_ROUNDS = 200


def _on_parts(real_map: Map, like: Array) -> Map:
    """Extend a real linear map to arrays like ``like``, which may be complex."""
    if is_complex(like):
        return lambda x: real_map(x.real) + 1j * real_map(x.imag)
    return real_map


@register("smooth")
@dataclass(frozen=True, eq=False)
class Smooth(Penalty, kind=Kind.SMOOTH):
    """Smooth columns: ``strength / 2 * ‖numpy.diff(H, order, axis=0)‖²``.

    Parameters
    ----------
    strength : float
    order : int
        1 penalises slope, 2 curvature. Polynomials of lower degree cost nothing.

    Examples
    --------
    >>> Smooth(1.0, order=1).prox(np.array([0.0, 4.0, 0.0]), 1.0)
    array([1., 2., 1.])
    """

    strength: float
    order: int = 2
    separable = Separable.COLUMNS
    convex = True
    degree = 2
    uniform = True
    sign_symmetric = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._integer("order")

    def prox(self, x: Array, step: Array) -> Array:
        return Smooth._at_step(self, step, x)(x)

    def value(self, x: Array) -> Array:
        return self._times(abs2(self._differences(x)).sum()) / 2

    def _column_values(self, x: Array) -> Array:
        return self._times(abs2(self._differences(x)).sum(0)) / 2

    def _differences(self, x: Array) -> Array:
        for _ in range(min(self.order, len(x))):
            x = x[1:] - x[:-1]
        return x

    def _at_step(self, step: Array, like: Array) -> Map:
        if len(like) <= self.order:
            return lambda x: x
        weight = self._times(step)
        solve = smoother(detached(weight), self.order, len(like))

        def smooth(x: Array) -> Array:
            h = solve(x)
            # The derivative in the weight follows from (I + weight L) h = x, also at weight 0.
            return with_slope(h, lambda: solve(x - weight * self._pull(detached(h))), weight)

        return _on_parts(smooth if is_traced(weight) else solve, like)

    def _pull(self, x: Array) -> Array:
        """Return ``DᵀD x``, with ``D`` the differences."""
        edge, x = 0 * x[:1], self._differences(x)
        for _ in range(self.order):
            x = tl.concatenate([edge, x], axis=0) - tl.concatenate([x, edge], axis=0)
        return x


def _is_indefinite(operator: SparseOperator, slack: float) -> bool:
    """Look for an eigenvalue below ``-slack``, in time linear in the number of non-zeros."""
    from scipy.linalg.lapack import dpbtrf

    matrix, diagonal = operator.matrix, operator.diagonal
    if (2 * diagonal - abs(matrix).sum(axis=1)).min() >= -slack:  # as in any graph Laplacian
        return False
    if diagonal.min() < -slack:
        return True
    if operator.banded is not None:
        bands = operator.banded[1].copy()
        bands[0] += slack
        return bool(dpbtrf(bands, lower=1)[1])
    return _least_ritz_value(matrix) < -slack


def _least_ritz_value(matrix: Any) -> float:
    """Return Lanczos's estimate of the least eigenvalue, which is never below it."""
    from scipy.linalg import eigvalsh_tridiagonal

    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector, last = vector / np.linalg.norm(vector), 0 * vector
    diagonal, beside = [], [0.0]
    for _ in range(min(SEARCH_ROUNDS, len(vector))):
        image = matrix @ vector - beside[-1] * last
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-12 * abs(diagonal[-1]):
            break
        vector, last = image / beside[-1], vector
    return float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[0])


@register("quadratic")
@dataclass(frozen=True, eq=False)
class Quadratic(Penalty, kind=Kind.QUADRATIC):
    """Any convex quadratic form: ``strength / 2 * trace(Hᴴ @ matrix @ H)``.

    Parameters
    ----------
    matrix : array or SciPy sparse matrix of shape (rows, rows)
        Real, symmetric and positive semi-definite, such as a graph Laplacian. Its labels are
        matched to those of labelled data.
    strength : float

    Examples
    --------
    >>> laplacian = np.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> Quadratic(laplacian, 0.5).prox(np.array([0.0, 4.0]), 1.0)
    array([1., 3.])
    """

    matrix: Any
    strength: float
    separable = Separable.COLUMNS
    convex = True
    degree = 2
    uniform = True
    sign_symmetric = True
    _pairs_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        sparse = hasattr(getattr(self.matrix, "tensor", self.matrix), "tocsr")
        single = hasattr(self.matrix, "dtype") and dtype_name(self.matrix) == "float32"
        matrix = self._sparse_copy() if sparse else self._array("matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or 0 in matrix.shape:
            raise ValueError(f"Quadratic needs a square matrix, but got shape {matrix.shape}")
        size = abs(matrix).sum(axis=1).max()
        if not np.isfinite(size):
            raise ValueError("Quadratic needs a finite matrix, but this one holds NaN or infinity")
        slack = ROUNDING["float32" if single else "float64"] * size
        if (skew := abs(matrix - matrix.T).max()) > slack:
            raise ValueError(
                f"Quadratic needs a symmetric matrix, but this one differs from its transpose by "
                f"up to {skew:.3g}; for the penalty ‖T H‖², pass T.T @ T"
            )
        matrix = (matrix + matrix.T) / 2
        self._set(matrix=read_only(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr())
        form = self._form()
        sparse = isinstance(form, SparseOperator)
        if _is_indefinite(form, slack) if sparse else form[0][0] < -slack:
            raise ValueError(
                "Quadratic needs a positive semi-definite matrix, but this one has a negative "
                "eigenvalue; for a graph, pass its Laplacian, not its adjacency matrix"
            )

    def _sparse_copy(self) -> Any:
        import scipy.sparse

        given = getattr(self.matrix, "tensor", self.matrix)  # of a data set
        if given.dtype.kind not in "biuf":
            raise self._refuse("matrix", "matrix to hold real numbers")
        copy = scipy.sparse.csr_array(given.tocsr(), dtype=np.float64, copy=True)
        return self._labelled("matrix", copy)

    def _row_arrays(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def _form(self) -> Any:
        """Return a `SparseOperator`, or the eigenvalues and eigenvectors."""
        if "form" not in self._cache:
            dense = isinstance(self.matrix, np.ndarray)
            if dense or self.matrix.shape[0] <= LARGEST_DENSE:
                self._cache["form"] = spectrum_of(self.matrix if dense else self.matrix.toarray())
            else:
                self._cache["form"] = SparseOperator(self.matrix)
        return self._cache["form"]

    def _spectrum(self, like: Array) -> tuple[Array, Array]:
        values, vectors = self._form()
        values = at_least(self._constant("values", values[:, None], like), 0)
        return values, self._constant("vectors", vectors, like, dtype_name(like))

    def prox(self, x: Array, step: Array) -> Array:
        Quadratic._check(self, tuple(x.shape))
        return Quadratic._at_step(self, step, x)(x)

    def value(self, x: Array) -> Array:
        return Quadratic._column_values(self, x).sum()

    def _column_values(self, x: Array) -> Array:
        if isinstance(form := self._form(), SparseOperator):
            multiply = multiplier(form, x)
            parts = (x.real, x.imag) if is_complex(x) else (x,)
            return self._times(at_least(sum((p * multiply(p)).sum(0) for p in parts), 0)) / 2
        values, vectors = self._spectrum(x)
        return self._times(values[:, 0] @ abs2(vectors.T @ x)) / 2

    def _check(self, shape: tuple[int, int]) -> None:
        if self.matrix.shape[0] != shape[0]:
            raise ValueError(
                f"Quadratic's matrix has shape {self.matrix.shape} but the factor has "
                f"{shape[0]} rows; give a matrix of shape {(shape[0], shape[0])}"
            )

    def _at_step(self, step: Array, like: Array) -> Map:
        weight = self._times(step)
        if isinstance(form := self._form(), SparseOperator):
            return _on_parts(sparse_solver(form, weight), like)
        return spectral_solver(*self._spectrum(like), weight)
