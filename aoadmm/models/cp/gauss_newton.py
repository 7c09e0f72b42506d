"""Levenberg-Marquardt steps on a small core, on the host, where their whole matrix is small."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsv

from aoadmm.models.cp import tuning
from aoadmm.tensors.dense import Dense, full_tensor
from aoadmm.tensors.products import Memo, product

Matrices = list[np.ndarray]


def balanced(factors: Matrices) -> Matrices:
    sizes = (
        np.array([np.sqrt((factor * factor).sum(-2, keepdims=True)) for factor in factors]) + 1e-150
    )
    even = np.exp(np.log(sizes).mean(0))
    return [factor * (even / size) for factor, size in zip(factors, sizes, strict=True)]


def _normal_equations(factors: Matrices, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper triangle of JᵀJ, and the gradient, for all factors' entries in a row."""
    grams = [factor.T @ factor for factor in factors]
    ends = np.cumsum([0, *(factor.size for factor in factors)])
    matrix, layout, memo = np.zeros((ends[-1],) * 2), Dense.of(residual), Memo()
    for m, n in itertools.combinations_with_replacement(range(len(factors)), 2):
        rest = product(gram for k, gram in enumerate(grams) if k not in (m, n))
        if m == n:
            block = np.eye(len(factors[m]))[:, None, :, None] * rest[:, None]
        else:
            block = factors[m][:, None, None] * (factors[n].T[:, :, None] * rest[:, None])
        matrix[ends[m] : ends[m + 1], ends[n] : ends[n + 1]] = block.reshape(-1, factors[n].size)
    slopes = [layout.data_mttkrp(factors, m, memo) for m in range(len(factors))]
    return matrix, np.concatenate([slope.ravel() for slope in slopes])


def _solved(upper: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Solve a symmetric system, or return NaN if it is not positive definite."""
    try:  # SciPy's Cholesky would start threads, which wait long for those of NumPy
        root = np.linalg.cholesky(upper.T).T
    except np.linalg.LinAlgError:
        return side * math.nan
    return dtrsv(root, dtrsv(root, side, trans=1))


def _squares(values: np.ndarray) -> float:
    return float(np.vdot(values, values))


def affordable_steps(shape: Sequence[int], rank: int) -> int:
    unknowns = rank * sum(shape)
    cost = unknowns**3 + 100 * unknowns**2 + 20 * math.prod(shape) * rank
    return int(min(tuning.NEWTON_STEPS, tuning.NEWTON_COST // cost))


def refined(
    core: np.ndarray, factors: Matrices, outside: float, steps: int, tol: float
) -> tuple[float, Matrices, bool]:
    """Take damped Gauss-Newton steps. Return the misfit, the factors and whether they settled."""
    factors, damping = balanced(factors), 1e-3
    squares = _squares(residual := full_tensor(factors) - core)
    cuts = np.cumsum([factor.size for factor in factors])[:-1]
    for _ in range(steps if math.isfinite(squares) else 0):
        matrix, slope = _normal_equations(factors, residual)
        diagonal, reached = matrix.diagonal().copy(), math.inf
        while not reached < squares:
            if damping > 1e8:
                return squares, factors, True
            np.fill_diagonal(matrix, diagonal * (1 + damping) + 1e-30)
            pairs = zip(factors, np.split(_solved(matrix, slope), cuts), strict=True)
            trial = [factor - own.reshape(factor.shape) for factor, own in pairs]
            reached = _squares(residual := full_tensor(trial) - core)
            damping *= 6
        gain, squares = squares - reached, reached
        factors, damping = balanced(trial), max(damping / 48, 1e-13)
        if gain < tol * (squares + outside) or squares < 1e-28:
            return squares, factors, True
    return squares, factors, False
