"""One or more of every constraint, for a factor of any shape."""

import numpy as np
import scipy.sparse

from aoadmm import prox
from tests.prox.oracles import chain_laplacian


def catalogue(rows, rank):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((rows, max(1, rows // 2)))
    return [
        prox.NonNegative(),
        prox.Box(-0.3, 0.6),
        prox.Box(-rng.random(rank), rng.random((rows, 1))),
        prox.L1(0.7),
        prox.Ridge(0.7),
        prox.Frobenius(0.7),
        prox.GroupLasso(0.7),
        prox.GroupLasso(1.5, over="columns"),
        prox.Simplex(2),
        prox.Simplex(over="rows"),
        prox.L2Ball(1.5),
        prox.L1Ball(2),
        prox.Smooth(3, order=1),
        prox.Smooth(3),
        prox.Smooth(3, order=3),
        prox.Quadratic(root @ root.T, 0.7),
        prox.Quadratic(scipy.sparse.csr_matrix(chain_laplacian(rows)), 2),
        prox.TotalVariation(0.4),
        prox.Monotone(),
        prox.Monotone(increasing=False),
        prox.Fixed(rng.random(rows), columns=[0]),
        prox.Fixed(0.0, where=np.eye(rows, rank, dtype=bool)),
        prox.L0(0.3),
        prox.LogPenalty(0.3, eps=0.2),
        prox.UnitNorm(),
        prox.Cardinality(2),
        prox.Cardinality(1, over="rows"),
        prox.Cardinality(3, over="all"),
        prox.Unimodal(),
        prox.MinVolume(0.3, 0.5),
        *([prox.Orthonormal()] if rows >= rank else []),
    ]


def steps_for(separable, shape, rng):
    """Return a step of each shape that a prox of that kind must take."""
    rows, rank = shape
    shapes = {"none": [], "columns": [(rank,)], "rows": [(rows, 1)]}
    shapes["entries"] = [(rank,), (rows, 1), shape]
    return [np.exp(rng.uniform(-2, 1, each)) for each in [(), *shapes[separable.value]]]


# Lists that have one exact prox, on a factor of shape (7, 3).
CLOSED_FORMS = [
    [prox.L1(0.4), prox.NonNegative(), prox.L2Ball()],
    [prox.L1(0.4), prox.Box([-1, 0.1, -2], [0.5, 1, -0.2])],
    [prox.L1(0.3), prox.GroupLasso(0.5), prox.Frobenius(0.5)],
    [prox.GroupLasso(0.5, "columns"), prox.L2Ball(), prox.NonNegative()],
    [prox.Simplex(2), prox.Box(0.05, 0.6), prox.L1(1)],
    [prox.Simplex(1, "rows"), prox.Fixed(0.2, columns=0)],
    [prox.L1Ball(2), prox.Box(-0.2, 0.7), prox.L1(0.1)],
    [prox.L2Ball(), prox.Fixed(0.0, where=np.eye(7, 3))],
    [prox.Smooth(2), prox.Fixed(1.0, columns=[1])],
    [prox.TotalVariation(0.3), prox.L1(0.2), prox.Box(-0.5, 1)],
    [prox.TotalVariation(0.3), prox.Simplex(2)],
    [prox.TotalVariation(0.3), prox.NonNegative(), prox.L2Ball()],
    [prox.Monotone(), prox.TotalVariation(0.3), prox.L1(0.1), prox.Box(0, 1)],
    [prox.Monotone(False), prox.Simplex(2), prox.Box(0, 0.5)],
    [prox.Monotone(), prox.NonNegative(), prox.UnitNorm()],
    [prox.Unimodal(), prox.Box(-0.2, 0.8)],
    [prox.Unimodal(), prox.NonNegative(), prox.UnitNorm()],
    [prox.L1(0.5), prox.UnitNorm()],
    [prox.L0(0.3), prox.Box(-0.5, 1)],
    [prox.LogPenalty(0.3, 0.2), prox.Box(0.1, 1)],
    [prox.Cardinality(2), prox.Simplex()],
    [prox.Cardinality(2), prox.NonNegative(), prox.L2Ball()],
    [prox.Cardinality(2, "rows"), prox.Box(-0.3, 1)],
]
