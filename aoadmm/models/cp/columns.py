"""Drawing, scaling and replacing the columns of the factors that some arrays share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, is_complex, real_dtype_name, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import fetch
from aoadmm.models.cp import tuning
from aoadmm.models.cp.seeding import seeded_factors
from aoadmm.search.conform import norms, projected
from aoadmm.search.draws import Draw, random_factor, upright
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Plan
from aoadmm.solver.problem import Part, Problem
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import column_sums, model_squares, product

Factors = list[np.ndarray]
"""One start's, on the host."""


class Term(NamedTuple):
    """A rank-1 term of one part's residual."""

    gain: float
    part: int
    directions: list[np.ndarray]


def on_host(blocks: Blocks) -> list[Factors]:
    return [list(start) for start in zip(*(np.array(to_numpy(b)) for b in blocks), strict=True)]


def known_entries(problem: Problem, parts: Sequence[Part]) -> tuple[np.ndarray, ...]:
    """Flag, in a way that broadcasts, each block's entries on which these parts' data depends."""
    width = problem.plan.rank if any(part.columns for part in parts) else 1
    known = tuple(np.zeros((length, width), bool) for length, _ in problem.shapes)
    for part in parts:
        for axis, (m, unseen) in enumerate(zip(part.blocks, part.unseen, strict=True)):
            seen = np.ones((part.tensor.shape[axis], 1), bool)
            seen[[] if unseen is None else unseen] = False
            known[m][part.region(axis)] |= seen
    return known


def _singular_factor(
    tensor: Tensor, mode: int, filler: np.ndarray, plan: Plan, rng: np.random.Generator
) -> np.ndarray:
    """Put an unfolding's leading singular vectors in the first columns of ``filler``."""
    length = len(filler)
    count = min(plan.rank, length, math.prod(tensor.shape) // length)
    vectors = to_numpy(tensor.leading(mode, count, rng))
    vectors = upright(vectors) * math.sqrt(length)
    if not is_complex(vectors) and any(m.hard for m in plan.modes):
        vectors = np.abs(vectors)
    filler[:, :count] = vectors + 1e-3 * filler[:, :count]
    return filler


def draw(kind: Draw, tensor: Tensor, plan: Plan, rng: np.random.Generator) -> Factors:
    """Return the factors of one array, with columns of norm about 1."""
    if kind is Draw.SEEDED:
        return seeded_factors(tensor, plan.rank, rng)
    factors = []
    for m, length in enumerate(tensor.shape):
        factor = random_factor(rng, (length, plan.rank), tensor, plan)
        if kind is Draw.SINGULAR:
            factor = _singular_factor(tensor, m, factor, plan, rng)
        factors.append(factor / math.sqrt(length))
    return factors


@compiled
def _model_size(views: Blocks, by_sum: bool) -> Array:
    size = tl.abs(column_sums(views).sum(1)) if by_sum else tl.sqrt(model_squares(views))
    return size[:, None, None]


@compiled
def _scaled(plan: Plan, blocks: Blocks, scales: Array) -> Blocks:
    return projected(plan, [block * scales[:, m, None, None] for m, block in enumerate(blocks)])


def sized(
    problem: Problem,
    blocks: Blocks,
    views: Sequence[Blocks],
    drawn: Sequence[int],
    wanted: Sequence[tuple[float, bool]],
) -> Blocks:
    """Scale the ``drawn`` blocks so that each part's model has about its norm, or else its sum."""
    modes, pairs = problem.plan.modes, zip(views, wanted, strict=True)
    now = fetch([_model_size(own, by_sum) for own, (_, by_sum) in pairs]).astype(float)
    sizes, moves = np.array([[size] for size, _ in wanted]), np.isin(range(len(modes)), drawn)
    logs = np.log(np.where((now > 0) & (sizes > 0) & np.isfinite(now), sizes / now, 1))
    # A factor that its constraints would scale back moves only if no other can.
    ease = moves * [1e-3 ** (mode.bounded + (not mode.scale_invariant)) for mode in modes]
    scales = np.exp(ease * np.linalg.lstsq(problem.incidence * ease, logs, rcond=1e-9)[0].T)
    scales = scales if sizes.any() else scales * ~moves
    return _scaled(problem.plan, blocks, asarray(scales, blocks[0], real_dtype_name(blocks[0])))


@compiled
def component_sizes(views: Blocks) -> Array:
    return product(map(norms, views))[:, 0]


def renew(
    problem: Problem,
    start: Factors,
    terms: Mapping[int, Term | None],
    living: np.ndarray,
    positive: Sequence[bool],
    rng: np.random.Generator,
) -> None:
    """Give some components new directions: those of their ``terms``, or else random ones.

    A factor stays as it is if a part relies on it in which the component is ``living``. In each
    other part one column is left at 0, so that the next sweep fits the residual along the others.
    Neither a ``positive`` loss nor a symmetric part can leave 0, so theirs are small instead.
    """
    plan, incidence, parts = problem.plan, problem.incidence, problem.parts
    lengths = np.array([np.linalg.norm(factor, axis=0) for factor in start], float)
    kept = np.delete(lengths, list(terms), 1)
    stiff = [flag or part.symmetric for flag, part in zip(positive, parts, strict=True)]
    for column, term in terms.items():
        numbers = np.flatnonzero(problem.uses[:, column] & ~living[:, column])
        held = living[:, column]
        modes = [
            m for m in plan.free if incidence[numbers, m].any() and not incidence[held, m].any()
        ]
        for m in modes:
            own = next(parts[n] for n in numbers if incidence[n, m])
            if term is not None and m in (part := parts[term.part]).blocks:
                new, axis = np.zeros_like(start[m][:, 0]), part.blocks.index(m)
                new[part.rows_of(axis)] = term.directions[axis]
            else:  # Spiky columns are unlike the living ones, which share much of the data's mean.
                new = random_factor(rng, (len(start[m]), 1), own.tensor, plan)[:, 0] ** 3
            new = new + np.abs(new).mean() * incidence[list(positive), m].any()
            even = (own.summary.squares**0.5 or 1.0) ** (1 / len(own.blocks))
            size = np.median(kept[m][kept[m] > 0]) if kept[m].any() else even
            start[m][:, column] = new * (size / (np.linalg.norm(new) or 1.0))

        def unfit(m: int, column: int = column) -> tuple[Any, ...]:
            """Prefer a factor that can hold any size, follow any sign, and upsets no other part."""
            mode = plan.modes[m]
            size = 0 if mode.scale_invariant else lengths[m, column]
            return not mode.scale_invariant, incidence[:, m].sum(), bool(mode.hard), size

        lowered: set[int] = set()
        for number in numbers:
            mine = [m for m in modes if incidence[number, m]]
            if mine and lowered.isdisjoint(mine):
                lowered.add(m := min(mine, key=unfit))
                start[m][:, column] *= tuning.RENEWED_SHARE * incidence[stiff, m].any()
