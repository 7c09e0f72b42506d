"""The loop fits a model that is not CP, and a split that keeps state, with no change."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

from aoadmm import Solver, Status, prox
from aoadmm.backend import using
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.control import tree
from aoadmm.backend.stacks import inners, leaves
from aoadmm.losses import LeastSquares
from aoadmm.solver.driver import Host, Limits, runs_of
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.forms.quadratic import Quadratic
from aoadmm.solver.grams import Shared
from aoadmm.solver.loop import Loop, init, step, stop
from aoadmm.solver.model import Model
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.stopping import Plateau
from aoadmm.tensors.summary import Summary

RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.standard_normal((9, 6)), RNG.standard_normal((9, 5))
BOTH = np.hstack([LEFT, RIGHT])


@tree
@dataclass(frozen=True, eq=False)
class Coupled(Model):
    """Two matrices that share their rows' factor: blocks ``a``, ``b`` and ``c``."""

    left: Any
    right: Any
    work = BOTH.size

    @property
    def like(self):
        return self.left

    def quadratic(self, blocks, index, memo):
        a, b, c = blocks
        if index == 0:
            return Shared(b.mT @ b + c.mT @ c), self.left @ b + self.right @ c
        return Shared(a.mT @ a), (self.left, self.right)[index - 1].T @ a

    def misfit(self, blocks, loss):
        a, b, c = blocks
        squares = sum(inners(x, x) for x in (a @ b.mT - self.left, a @ c.mT - self.right))
        return squares / 2, squares


class Lagging(prox.Constraint):
    """Ridge, whose prox is reached only by half a step at a time from the last result."""

    separable, hard, convex = prox.Separable.ENTRIES, False, True

    def value(self, x):
        return (x * x).sum() / 2

    def _first_state(self, stack):
        return stack

    def _advance(self, stack, step, state):
        state = (state + stack / (1 + step)) / 2
        return state, state


def parts(backend, terms):
    plan = Plan((Mode(terms, terms),) * 3, Solver(), 2, np.finfo(float).eps)
    summary = Summary(BOTH.size, float((BOTH**2).sum()), BOTH.size)
    form = Quadratic(Coupled(backend(LEFT), backend(RIGHT)), LeastSquares(), summary.squares)
    blocks = [backend(np.random.default_rng(n).standard_normal((3, n, 2))) for n in (9, 6, 5)]
    return Loop.of(form, plan, summary, Plateau(1e-12, 5.0, 10.0, 60.0)), tuple(blocks)


@pytest.mark.parametrize("strength", [0, 1])
def test_coupled_matrices_give_the_svd_of_both(backend, strength):
    loop, blocks = parts(backend, (Lagging(),) * strength)
    host = Host(Limits(2000, 1e-12, None, time.perf_counter()))
    fit = Fit([Stage("final", loop)], lambda lp, numbers: runs_of(init(lp, blocks), numbers), host)
    values = np.linalg.svd(BOTH, compute_uv=False)
    kept = (values - strength) * (np.arange(len(values)) < 2)
    with using(backend.name), np.errstate(all="ignore"):
        fit.complete(runs := fit.begin(range(3)))
        fit.finish(runs)
        assert fit.verdicts(runs)[0].status is Status.CONVERGED
    expected = ((values - kept) ** 2).sum() / 2 + strength * kept.sum()
    assert [run.objective[-1] for run in runs] == pytest.approx([expected] * 3, rel=1e-8)


def test_step_and_stop_are_pure():
    loop, blocks = parts(np.asarray, (prox.NonNegative(),))
    with using("numpy"), np.errstate(all="ignore"):
        state = stop(loop, step(loop, init(loop, blocks)))
        for leaf in leaves(state):
            leaf.flags.writeable = False
        first, second = (stop(loop, step(loop, state)) for _ in range(2))
    for a, b in zip(leaves(first), leaves(second), strict=True):
        assert len(a) == 3
        np.testing.assert_array_equal(to_numpy(a), to_numpy(b))
    assert (first.sweeps == state.sweeps + 1).all()
