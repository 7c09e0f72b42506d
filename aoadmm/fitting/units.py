"""Putting a problem in units that floats can square."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import eps, full, to_numpy
from aoadmm.solver.problem import Problem
from aoadmm.tensors.summary import sum_of_squares


@dataclass(frozen=True)
class _Divided:
    """Divides in two steps, as the whole divisor may be out of the dtype's range."""

    exponent: int

    def __call__(self, values: Array, weights: Array | None) -> Array:
        half = self.exponent // 2
        return values * 2.0**-half * 2.0 ** (half - self.exponent)


def _exponent(size: float) -> int:
    return math.frexp(size)[1] if 0 < size < math.inf else 0


def _own_exponents(problem: Problem, guess: float) -> dict[int, int]:
    """Return those of the blocks that are given or bounded, and so have a size of their own."""
    found = {}
    for m, (mode, block) in enumerate(zip(problem.plan.modes, problem.given, strict=True)):
        if block is None and mode.bounded:
            block = mode.project(full((1, *problem.shapes[m]), guess, problem.like))
        if block is not None:
            found[m] = _exponent(float(np.abs(to_numpy(block)).max()))
    return found


def _shared_evenly(problem: Problem, total: int) -> np.ndarray:
    """Share one array's exponent out among the blocks of each product."""
    modes, free = problem.plan.modes, problem.plan.free
    guess = 2.0 ** (total // len(modes)) if all(modes[m].bounded for m in free) else 1.0
    own, exponents = _own_exponents(problem, guess), np.zeros(len(modes), int)
    exponents[list(own)] = list(own.values())
    for blocks in problem.parts[0].products:
        movable = [m for m in free if m in blocks]
        takers = [m for m in movable if m not in own]
        takers = takers or [m for m in movable if modes[m].scale_invariant] or list(blocks)
        rest = total - exponents[list(blocks)].sum()
        exponents[takers] += (rest + np.arange(len(takers))) // len(takers)
    return exponents


def _shared_jointly(problem: Problem, wanted: np.ndarray, rigid: np.ndarray) -> np.ndarray:
    """Share the exponents of several arrays out, as nearly as their common blocks allow.

    The blocks of a ``rigid`` one, whose loss has no other units, stay as they are.
    """
    own, ease = np.zeros(len(problem.given)), np.ones(len(problem.given))
    for m, exponent in _own_exponents(problem, 1.0).items():
        own[m], ease[m] = exponent, 1e-3
    movable = ~problem.incidence[rigid].any(0)
    own, ease = own * movable, ease * movable
    rest = np.linalg.lstsq(problem.incidence * ease, wanted - problem.incidence @ own, rcond=1e-9)
    return np.round(own + ease * rest[0]).astype(int)


def safe_reach(like: Array) -> float:
    """Return how many times above or below 1 a mean square may be, and need no other units."""
    return 4.0 ** (14 if eps(like) > 1e-10 else 100)


def _is_safe(problem: Problem) -> bool:
    reach, parts = safe_reach(problem.like), problem.parts
    levels = [p.summary.squares / max(1, min(p.tensor.stored, p.summary.count)) for p in parts]
    return all(1 / reach < x < reach for x in [*levels, max(p.weight for p in parts)])


def in_safe_units(problem: Problem) -> Problem:
    """Divide extreme data and weights by powers of two, which is exact, and convert the rest.

    The solver itself follows the data's scale. This only keeps squares and curvatures within the
    range of floats, so ordinary data is left as it is, and is not copied.
    """
    if _is_safe(problem):
        return problem
    parts, plan = problem.parts, problem.plan
    rigid = np.array([part.loss._in_units(2.0) is None for part in parts])
    wanted = np.array([_exponent(part.tensor.peaks()[0]) for part in parts]) * ~rigid
    if not problem.plain:
        by_block = _shared_jointly(problem, wanted, rigid)
    elif wanted.any():
        by_block = _shared_evenly(problem, int(wanted[0]))
    else:
        return problem
    exponents = [int(by_block[list(part.products[0])].sum()) for part in parts]
    losses = [
        (part.loss._in_units(2.0 ** min(e, 1023)) if e else None) or (part.loss, 0)
        for part, e in zip(parts, exponents, strict=True)
    ]
    logs = np.log2([part.weight for part in parts])
    of_errors = logs + 2 * np.array(exponents)
    of_losses = logs + [e * degree for e, (_, degree) in zip(exponents, losses, strict=True)]
    top = float(of_losses[0] if problem.plain else round(of_losses.max()))
    if abs(top) > 1000:
        raise ValueError(
            f"the objective is near 2**{top:.0f}, out of the range of float64; rescale the data"
        )
    converted = []
    for n, part in enumerate(parts):
        tensor = part.tensor.map(_Divided(exponents[n]))
        converted.append(
            replace(
                part,
                tensor=tensor,
                loss=losses[n][0],
                summary=replace(part.summary, squares=sum_of_squares(tensor)),
                weight=float(2.0 ** (of_losses[n] - top)),
                error_weight=float(2.0 ** (of_errors[n] - round(of_errors.max()))),
            )
        )
    sizes = tuple(2.0**e for e in by_block.tolist())
    modes = tuple(m.in_units(size, 2.0**top) for m, size in zip(plan.modes, sizes, strict=True))
    given = tuple(None if f is None else f / s for f, s in zip(problem.given, sizes, strict=True))
    return Problem(
        tuple(converted), replace(plan, modes=modes), problem.shapes, given, sizes, 2.0**top
    )
