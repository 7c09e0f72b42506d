"""The first factors. They are drawn on the host, so a seed gives the same ones on every backend."""

import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, is_complex, to_numpy
from aoadmm.backend.columns import column_norms
from aoadmm.backend.control import compiled
from aoadmm.solver.plan import Plan
from aoadmm.solver.seeding import seeded_factors
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Factors, column_sums, model_squares, product


def random_factor(
    rng: np.random.Generator, shape: tuple[int, int], tensor: Tensor, plan: Plan
) -> np.ndarray:
    """Draw entries of size about 1: signed for plain complete data, and otherwise positive."""
    if is_complex(tensor.like):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)
    if any(mode.hard for mode in plan.modes) or not tensor.complete:
        return rng.random(shape)
    return rng.standard_normal(shape)


def _singular_factor(
    tensor: Tensor, mode: int, filler: np.ndarray, plan: Plan, rng: np.random.Generator
) -> np.ndarray:
    """Put an unfolding's leading singular vectors in the first columns of ``filler``."""
    length = len(filler)
    count = min(plan.rank, length, math.prod(tensor.shape) // length)
    vectors = to_numpy(tensor.leading(mode, count, rng))
    # LAPACK's signs differ between backends.
    peaks = vectors[np.abs(vectors).argmax(0), np.arange(count)]
    vectors = vectors * np.sign(peaks).conj() * math.sqrt(length)
    if not is_complex(vectors) and any(m.hard for m in plan.modes):
        vectors = np.abs(vectors)
    filler[:, :count] = vectors + 1e-3 * filler[:, :count]
    return filler


@compiled
def projected(plan: Plan, factors: Factors) -> tuple[Array, ...]:
    pairs = zip(plan.modes, factors, strict=True)
    return tuple(factor if mode.fixed else mode.project(factor) for mode, factor in pairs)


@compiled
def projected_to_scale(plan: Plan, factors: Factors) -> tuple[Array, ...]:
    """Project, and let a factor that can be scaled make up for the size that a column loses."""
    result = list(projected(plan, factors))
    for m in [m for m in plan.free if plan.modes[m].elastic][:1]:
        before, after = (product(map(column_norms, each)) for each in (factors, result))
        result[m] = plan.modes[m].project(result[m] * tl.where(after > 0, before / after, 1))
    return tuple(result)


@compiled
def lifted(plan: Plan, factors: Factors) -> tuple[Array, ...]:
    """Raise the entries a little, for a divergence.

    Where the model is 0 and the data is not, Newton's steps would take hundreds of sweeps to leave.
    """
    pairs = zip(factors, plan.modes, strict=True)
    return projected(plan, tuple(f if m.fixed else f + 0.003 * f.mean(0) for f, m in pairs))


@compiled
def _size(factors: Factors, by_sum: bool) -> Array:
    return tl.abs(column_sums(factors).sum()) if by_sum else tl.sqrt(model_squares(factors))


def first_factors(
    tensor: Tensor,
    plan: Plan,
    given: Sequence[Array | None],
    rng: np.random.Generator,
    *,
    singular: bool,
    seeded: bool = False,
    size: float,
    by_sum: bool,
    unseen: Sequence[np.ndarray | None],
) -> tuple[Array, ...]:
    """Return feasible factors: those ``given``, and generated ones for the rest.

    Generated factors are scaled so that the model's norm, or with ``by_sum`` its sum, is ``size``.
    Their ``unseen`` rows, for which there is no data, are 0.
    """
    factors, like = list(given), tensor.like
    drawn = [m for m, factor in enumerate(given) if factor is None]
    if seeded:
        factors = [asarray(host, like) for host in seeded_factors(tensor, plan.rank, rng)]
    else:
        for m in drawn:
            host = random_factor(rng, (tensor.shape[m], plan.rank), tensor, plan)
            if singular:
                host = _singular_factor(tensor, m, host, plan, rng)
            if unseen[m] is not None:
                host[unseen[m]] = 0
            factors[m] = asarray(host / math.sqrt(len(host)), like)
    factors = list(projected(plan, tuple(factors)))
    drawn = [m for m in drawn if not plan.modes[m].fixed]
    scaled = [m for m in drawn if plan.modes[m].elastic]
    scaled = (
        scaled or [m for m in drawn if not any(t.bounded for t in plan.modes[m].terms)] or drawn
    )
    now = float(_size(tuple(factors), by_sum)) if scaled else 0.0
    if now > 0:
        for m in scaled:
            factors[m] = factors[m] * (size / now) ** (1 / len(scaled))
        return projected(plan, tuple(factors))
    return tuple(factors)
