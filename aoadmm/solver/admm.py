"""ADMM on ``½ tr(H G Hᴴ) - tr(F Hᴴ) + r(H)``, for a stack of blocks.

This is Algorithm 1 of Huang, Sidiropoulos and Liavas (2016), "A flexible and efficient algorithmic
framework for constrained matrix and tensor factorization". Its letters are ``gram`` (G), ``rhs``
(F), ``copy`` (H), ``fit`` (H̃) and ``dual`` (U). Each split of the constraints has its own copy,
dual and rho.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.backend.control import repeat, repeat_until
from aoadmm.backend.fused_admm import can_fuse, non_negative_steps
from aoadmm.backend.linalg import block_entries
from aoadmm.backend.stacks import branch, inners, map_nests, numbers
from aoadmm.solver import rho as rules
from aoadmm.solver.grams import Gram, Shared
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.stacked import prox_at


class Duals(NamedTuple):
    """What a block's ADMM keeps between sweeps, one of each for every split."""

    multipliers: tuple[Array, ...]
    """The duals times their rho, which stay right when rho changes."""
    offsets: tuple[Array, ...]
    """How far each copy was from the block. Empty where there is one split."""
    boosts: tuple[Array, ...]
    """What adapting has multiplied each rho by. Empty where rho does not adapt."""
    states: tuple[Any, ...]
    """Each split's own state, or None."""

    @classmethod
    def cold(cls, block: Array, mode: Mode, plan: Plan) -> "Duals":
        splits = () if mode.fixed else mode.splits
        zeros = (full(block.shape, 0, block),) * len(splits) if splits else ()
        ones = (numbers(1, block),) * len(splits) if rules.adapts(mode, plan) else ()
        states = tuple(split._first_state(block) for split in splits)
        return cls(zeros, zeros if len(zeros) > 1 else (), ones, states)

    def forgotten(self) -> "Duals":
        """Return them with zero multipliers and offsets, but the same boosts and states."""
        return self._replace(
            multipliers=tuple(0 * x for x in self.multipliers),
            offsets=tuple(0 * x for x in self.offsets),
        )


class Control(NamedTuple):
    """The numbers that the loop changes from sweep to sweep. None switches one off."""

    momentum: Array = None
    rho_multiplier: Array = None
    """Multiplies rho on the loss, and on all splits of a non-convex block, so that their copies
    come to agree. More makes ADMM steadier."""
    proximal: Array = None
    """The paper's μ."""
    damping: Array = None
    """Like μ, but relative to the Gram's diagonal."""


_Iterate: TypeAlias = tuple[Array, list[tuple[Array, Array, Any]]]
"""The fit, and the copy, the dual and the state of each split."""
_Tested: TypeAlias = tuple[_Iterate, Array]
"""With the starts that have met the inner tolerance."""


def _sum(arrays: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


class Subproblem:
    """One block's problem, with the Cholesky factorization cached for every step and ``rhs``."""

    def __init__(
        self,
        gram: Gram,
        mode: Mode,
        plan: Plan,
        control: Control,
        boosts: Sequence[Array] = (),
        damping: Array = None,
    ) -> None:
        self.gram, self.mode, self.plan = gram, mode, plan
        diagonal = gram.diagonal() + mode.ridge if mode.has_ridge else gram.diagonal()
        curvature = rules.curvatures(diagonal, plan.eps)
        if plan.least_curvature:
            curvature = curvature + plan.least_curvature
        shares = [damping, control.damping, None if mode.splits else rules.least_damping(plan)]
        pulls = [curvature * share for share in shares if share is not None]
        pulls += [] if control.proximal is None else [control.proximal]
        self.pull: Array = _sum(pulls) if pulls else None
        """The strength of a proximal term, which pulls the block to its start."""
        self.rhos = []
        for number, split in enumerate(mode.splits):
            if plan.solver.column_penalty:
                rho = rules.tuned(curvature, split, plan)
            else:
                rho = rules.papers(diagonal, curvature, split)
            if not mode.convex and control.rho_multiplier is not None:
                rho = rho * control.rho_multiplier
            self.rhos.append(rho * boosts[number] if boosts else rho)
        self.inverse = gram.inverse(_sum(self.rhos + pulls + [mode.ridge] * mode.has_ridge))
        self.same_rows = curvature.shape[1] == 1

    def solve(
        self, rhs: Array, start: Array, kept: Duals, steps: int, kernels: bool = False
    ) -> tuple[Array, Duals]:
        """Return the new block and what to keep, by the quickest way to take the `iterate` steps.

        ``kernels`` says that the fit loads the CPU kernels anyway, so that any block may use them.
        """
        mode, (count, rows, rank) = self.mode, start.shape
        plain = not (len(kept.boosts) or self.plan.solver.inner_tol)
        if (
            plain
            and can_fuse(start)
            and mode.shift is not None
            and isinstance(self.inverse, Shared)
        ):
            how = self.inverse.matrix, self.rhos[0], mode.shift, steps
            pulled = rhs if self.pull is None else self.pull * start + rhs
            block, multiplier = non_negative_steps(
                *how, pulled, start, kept.multipliers[0], kernels
            )
            return block, Duals((multiplier,), *kept[1:])
        small = count * rows * rank <= (size := block_entries(start))
        if small or not (plain and self._divides(kept)):
            return self.iterate(rhs, start, kept, steps)[::2]
        # All steps on some rows before the next, while they are in cache.
        parts, size = [], max(64, int(size // (4 * count * rank)))
        for first in range(0, rows, size):
            cut = operator.itemgetter((slice(None), slice(first, first + size)))
            parts.append(self.iterate(cut(rhs), cut(start), map_nests(cut, kept), steps)[::2])
        return map_nests(lambda *x: tl.concatenate(x, axis=1), *parts)

    def _divides(self, kept: Duals) -> bool:
        """Say whether any run of rows is a problem like the whole."""
        alike = self.same_rows and self.mode.by_rows and all(s.uniform for s in self.mode.splits)
        return alike and all(state is None for state in kept.states)

    def iterate(
        self, rhs: Array, start: Array, kept: Duals, steps: int
    ) -> tuple[Array, Array, Duals]:
        """Return the new block, the least-squares iterate beside it, and what to keep."""
        mode, rhos, tol = self.mode, self.rhos, self.plan.solver.inner_tol
        if not mode.splits:
            # As a correction to ``start``, the damping changes the step but not its fixed point.
            slope = rhs - self.gram.times(start)
            slope = slope - mode.ridge * start if mode.has_ridge else slope
            block = start + self.inverse.times(slope)
            return block, block, kept
        base = self.inverse.times(rhs if self.pull is None else self.pull * start + rhs)
        proxes: list[Callable[..., Any]] = []
        pulls, splits = [], []
        for number, (split, rho) in enumerate(zip(mode.splits, rhos, strict=True)):
            size, state = 1 / rho, kept.states[number]
            copy = start + kept.offsets[number] if kept.offsets else start
            pulls.append(self.inverse.after_scaling(rho))
            advance = state is not None and functools.partial(split._advance, step=size)
            proxes.append(advance or prox_at(split, size, start))
            splits.append((copy, kept.multipliers[number] * size, state))

        def step(before: _Iterate) -> _Iterate:
            fit, after = base, []
            for number, (copy, dual, _) in enumerate(before[1]):
                fit = pulls[number](copy + dual, fit)  # H̃ = (F + ρ (H + U)) (G + ρ I)⁻¹
            for number, (_, dual, state) in enumerate(before[1]):
                target = fit - dual
                if state is None:
                    copy = proxes[number](target)  # H = prox(H̃ - U)
                else:
                    copy, state = proxes[number](target, state=state)
                after.append((copy, copy - target, state))  # U = U + H - H̃
            return fit, after

        def tested_step(carry: _Tested) -> "tuple[_Tested, Array]":
            before, done = carry
            after = branch(done, lambda: before, lambda: step(before))
            small = [(r <= tol * h) & (s <= tol * u) for r, h, s, u in _residuals(before, after)]
            done = done | functools.reduce(operator.and_, small)
            return (after, done), done.all()

        iterate, boosts = (start, splits), kept.boosts
        if tol:
            iterate = repeat_until(steps, tested_step, (iterate, numbers(0, start) > 0))[0]
        elif boosts:
            iterate = step(before := repeat(steps - 1, step, iterate))
            pairs = zip(boosts, _residuals(before, iterate, rhos), strict=True)
            boosts = tuple(rules.adapted(boost, found, self.plan) for boost, found in pairs)
        else:
            iterate = repeat(steps, step, iterate)
        copies, duals, states = zip(*iterate[1], strict=True)
        block = mode.project(copies[0]) if len(mode.hard) > mode.splits[0].hard else copies[0]
        offsets = tuple(copy - block for copy in copies) if kept.offsets else ()
        multipliers = tuple(map(operator.mul, rhos, duals))
        return block, iterate[0], Duals(multipliers, offsets, boosts, states)


def _residuals(
    before: _Iterate, after: _Iterate, rhos: Sequence[Array] = ()
) -> list[tuple[Array, ...]]:
    """Return, for each split, the two sides of the paper's primal and of its dual residual."""
    residuals = []
    for number, (copy, dual, _) in enumerate(after[1]):
        parts = copy - after[0], copy, copy - before[1][number][0], dual
        residuals.append(tuple(inners(x, x * rhos[number] if rhos else x) for x in parts))
    return residuals
