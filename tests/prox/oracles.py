"""Each constraint's meaning, written out again for cvxpy and for NumPy, without its code."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

from aoadmm import prox
from aoadmm.backend.arrays import to_numpy

AXES = {"columns": -2, "rows": -1, "all": (-2, -1)}


def name(terms):
    """Return a test's id for one constraint or a list."""
    if isinstance(terms, list | tuple):
        return "+".join(map(name, terms))
    if isinstance(terms, prox.Box) and np.ndim(terms.lower) + np.ndim(terms.upper) == 0:
        return f"Box({terms.lower:g},{terms.upper:g})"
    details = [getattr(terms, field, "") for field in ("over", "order")]
    return "".join(map(str, [type(terms).__name__, *details]))


def chain_laplacian(size):
    difference = np.diff(np.eye(size), axis=0)
    return difference.T @ difference


def _dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _known(term, shape):
    mask, values = np.zeros(shape, bool), np.zeros(shape, np.result_type(term.values, float))
    if term.columns is None:
        mask[:], values[:] = True if term.where is None else term.where, term.values
    else:
        mask[:, term.columns] = True
        values[:, term.columns] = term.values[:, None] if np.ndim(term.values) == 1 else term.values
    return mask, values


def _penalty(term, h):
    rows, size = h.shape[-2], np.abs(h)
    match term:
        case prox.L1():
            parts = size
        case prox.L0():
            parts = h != 0
        case prox.LogPenalty():
            parts = np.log(1 + size / term.eps)
        case prox.MinVolume():
            gram = h.conj().mT @ h + term.delta * np.eye(h.shape[-1])
            parts = np.linalg.slogdet(gram)[1][..., None, None] / 2
        case prox.Ridge():
            parts = size**2 / 2
        case prox.Frobenius() | prox.GroupLasso():
            parts = np.sqrt((size**2).sum(AXES[getattr(term, "over", "all")], keepdims=True))
        case prox.Smooth():
            parts = np.abs(np.diff(h, min(term.order, rows), axis=-2)) ** 2 / 2
        case prox.Quadratic():
            parts = (h.conj() * (_dense(term.matrix) @ h)).real / 2
        case prox.TotalVariation():
            parts = np.abs(np.diff(h, axis=-2))
        case _:
            return np.zeros(h.shape[:-2])
    return term.strength * parts.sum((-2, -1))


def _violations(term, h):
    match term:
        case prox.NonNegative():
            yield -h
        case prox.Box():
            yield from (term.lower - h, h - term.upper)
        case prox.Simplex():
            yield from (-h, np.abs(h.sum(AXES[term.over], keepdims=True) - term.total))
        case prox.L2Ball() | prox.L1Ball():
            order = 2 if isinstance(term, prox.L2Ball) else 1
            yield np.linalg.norm(h, order, axis=-2, keepdims=True) - term.radius
        case prox.UnitNorm():
            yield np.abs(np.linalg.norm(h, axis=-2, keepdims=True) - 1)
        case prox.Orthonormal():
            yield np.abs(h.conj().mT @ h - np.eye(h.shape[-1]))
        case prox.Cardinality():
            yield (h != 0).sum(AXES[term.over], keepdims=True) - term.count
        case prox.Monotone():
            yield np.diff(h, axis=-2) * (-1 if term.increasing else 1)
        case prox.Unimodal():  # the depth of the deepest valley
            before = np.maximum.accumulate(h, axis=-2)
            after = np.flip(np.maximum.accumulate(np.flip(h, -2), axis=-2), -2)
            yield np.minimum(before, after) - h
        case prox.Fixed():
            mask, values = _known(term, h.shape[-2:])
            yield np.where(mask, np.abs(h - values), 0)


def penalty(terms, h):
    """Return the sum of the penalties at a factor, or at each of a stack."""
    h = to_numpy(h) * np.float64(1)
    return sum(_penalty(term, h) for term in terms)


def violation(terms, h):
    """Return by how much a factor, or each of a stack, misses the hard constraints."""
    h = to_numpy(h) * np.float64(1)
    misses = [v.max((-2, -1), initial=0) for term in terms for v in _violations(term, h)]
    return np.max([np.zeros(h.shape[:-2]), *misses], axis=0)


def _in_cvxpy(term, h):
    """Return a penalty without its strength, or a list of conditions."""
    axis = {"columns": 0, "rows": 1}.get(getattr(term, "over", "columns"))
    match term:
        case prox.L1():
            return cp.sum(cp.abs(h))
        case prox.Ridge():
            return cp.sum_squares(h) / 2
        case prox.Frobenius():
            return cp.norm(h, "fro")
        case prox.GroupLasso():
            return cp.sum(cp.norm(h, 2, axis=axis))
        case prox.Smooth():
            return cp.sum_squares(np.diff(np.eye(h.shape[0]), term.order, axis=0) @ h) / 2
        case prox.Quadratic():
            values, vectors = np.linalg.eigh(_dense(term.matrix))
            return cp.sum_squares((vectors * np.sqrt(values.clip(0))).T @ h) / 2
        case prox.TotalVariation():
            return cp.sum(cp.abs(h[1:] - h[:-1]))
        case prox.NonNegative():
            return [h >= 0]
        case prox.Box():
            sides = [
                (np.broadcast_to(b, h.shape), s) for b, s in ((term.lower, 1), (term.upper, -1))
            ]
            return [s * (h[at] - b[at]) >= 0 for b, s in sides if (at := np.isfinite(b)).any()]
        case prox.Simplex():
            return [h >= 0, cp.sum(h, axis=axis) == term.total]
        case prox.L2Ball():
            return [cp.norm(h, 2, axis=0) <= term.radius]
        case prox.L1Ball():
            return [cp.sum(cp.abs(h), axis=0) <= term.radius]
        case prox.Monotone():
            return [h[1:] >= h[:-1] if term.increasing else h[1:] <= h[:-1]]
        case prox.Fixed():
            mask, values = _known(term, h.shape)
            return [h[mask] == values[mask]]
    raise TypeError(f"{term} is not convex")


def minimise(terms, shape, residual, is_complex=False):
    """Return cvxpy's least ``‖residual(H)‖² / 2 + terms(H)``; infinity if nothing is feasible."""
    h = cp.Variable(shape, complex=is_complex)
    objective, conditions = cp.sum_squares(residual(h)) / 2, []
    for term in terms:
        if isinstance(part := _in_cvxpy(term, h), list):
            conditions += part
        else:
            objective += term.strength * part
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on cvxpy's own speed
        return cp.Problem(cp.Minimize(objective), conditions).solve(cp.CLARABEL)


def prox_cost(terms, h, x, step):
    """Return what the prox minimises. ``step`` broadcasts against ``x``."""
    return penalty(terms, h) + (np.abs(to_numpy(h) - x) ** 2 / step).sum((-2, -1)) / 2


def least_prox_cost(terms, x, step):
    scale = np.broadcast_to(step, x.shape) ** -0.5
    return minimise(terms, x.shape, lambda h: cp.multiply(scale, h - x), np.iscomplexobj(x))


def feasible_grid(terms, shape, levels):
    """Return every feasible factor whose entries are among ``levels``, for brute force."""
    count = shape[0] * shape[1]
    grid = np.stack(np.meshgrid(*[levels] * count), axis=-1).reshape(-1, *shape)
    if any(isinstance(term, prox.UnitNorm) for term in terms):
        norms = np.linalg.norm(grid, axis=-2, keepdims=True)
        grid = grid / np.where(norms == 0, 1, norms)
    for term in terms:
        grid = grid[violation([term], grid) <= 1e-12]
    return grid


def least_unimodal_error(x, lower=-np.inf, upper=np.inf):
    """Try every turning point, with SciPy's monotone regression on both sides."""
    from scipy.optimize import isotonic_regression

    def error(part):
        fit = isotonic_regression(part).x.clip(lower, upper) if len(part) else part
        return ((fit - part) ** 2).sum()

    return min(error(x[:turn]) + error(x[turn:][::-1]) for turn in range(len(x) + 1))


def subsets(items, *sizes):
    return [list(chosen) for size in sizes for chosen in itertools.combinations(items, size)]
