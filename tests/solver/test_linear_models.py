"""A model that only shows its entries can be fitted under every loss."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from aoadmm import Solver, losses, prox
from aoadmm.backend import using
from aoadmm.backend.control import tree
from aoadmm.solver.driver import Host, Limits, runs_of
from aoadmm.solver.fit import Fit, Stage
from aoadmm.solver.forms.choice import form_of
from aoadmm.solver.linear import Linear
from aoadmm.solver.loop import Loop, init
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.stopping import Plateau
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.summary import Summary

RNG = np.random.default_rng(0)
DESIGN, SEEN = RNG.random((30, 3)), (RNG.random((4, 30)) < 0.8).astype(float)
DATA = RNG.poisson(5 * RNG.random((4, 3)) @ DESIGN.T) * SEEN


@tree
@dataclass(frozen=True, eq=False)
class Plain(Linear):
    entries: Any = None
    tensor = property(lambda self: self.entries)
    work = DATA.size


def least(loss, data, design):
    if loss == losses.L1():
        eye = np.eye(len(data))
        costs = np.r_[np.zeros(3), np.ones(2 * len(data))]
        return linprog(costs, A_eq=np.hstack([design, eye, -eye]), b_eq=data).fun
    objective = lambda x: loss.value(data, design @ x).sum()  # noqa: E731
    return minimize(objective, np.ones(3), bounds=[(1e-12, None)] * 3, tol=1e-13).fun


@pytest.mark.parametrize("loss", [losses.LeastSquares(), losses.KL(), losses.Huber(), losses.L1()])
def test_regression_reaches_scipys_minimum(loss):
    terms = (prox.NonNegative(),)
    plan = Plan((Mode(terms, terms), Mode(fixed=True)), Solver(), 3, np.finfo(float).eps)
    summary = Summary(SEEN.sum(), (DATA**2).sum(), SEEN.sum())
    blocks = np.ones((1, 4, 3)), DESIGN[None]
    with using("numpy"), np.errstate(all="ignore"):
        form = form_of(Plain(Dense.of(DATA, SEEN)), loss, plan, summary, DATA.size)
        stage = Stage("final", Loop.of(form, plan, summary, Plateau(1e-12, 20.0, 10.0, 200.0)))
        host = Host(Limits(400, 1e-12, None, time.perf_counter()))
        fit = Fit([stage], lambda loop, numbers: runs_of(init(loop, blocks), numbers), host)
        fit.complete(runs := fit.begin([0]))
        fit.finish(runs)
        distance = fit.verdicts(runs)[0].stationarity
    rows = zip(DATA, SEEN > 0, strict=True)
    expected = sum(least(loss, row[seen], DESIGN[seen]) for row, seen in rows)
    assert runs[0].objective[-1] == pytest.approx(expected, rel=1e-5)
    assert distance < 1e-3
