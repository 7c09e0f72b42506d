"""Measuring a loss that the loop only tracks by its changes."""

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, astype, dtype_name, eps, isfinite
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import branch, fetch, taken
from aoadmm.solver import tuning
from aoadmm.solver.feasibility import make_feasible
from aoadmm.solver.loop import Loop, Scored, State, measured
from aoadmm.solver.sweep import Iterate


def without_negatives(objective: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read a squared residual that rounding has taken below 0 as 0."""
    return objective - np.minimum(squares, 0) / 2, np.maximum(squares, 0)


def measure_exactly(loop: Loop, model: Scored) -> Scored:
    """Measure models, and again on the host where unlisted zeros have cancelled many digits."""
    model, data = measured(loop, model), loop.form.model
    if not data.cancels:
        return model
    objective, squares = fetch([model.objective, model.squares])
    for place in np.flatnonzero(squares < min(0.01, 1e8 * loop.plan.eps) * loop.squares).tolist():
        exact = data.exact_squares(taken(model.blocks, [place]))
        if loop.form.squares is not None:
            objective[place] = objective[place] - squares[place] / 2 + exact / 2
        squares[place] = exact
    objective, squares = (asarray(x[:, None, None], model.squares) for x in (objective, squares))
    return model._replace(objective=objective, squares=squares)


@compiled
def _feasible(loop: Loop, model: Scored) -> Scored:
    blocks, violation, _ = make_feasible(loop.plan, model.blocks)
    return model._replace(blocks=blocks, violation=violation)


def measure_feasible(loop: Loop, model: Scored) -> Scored:
    """Measure models once they have been made as feasible as they can be."""
    return measure_exactly(loop, _feasible(loop, model) if loop.plan.intersections else model)


@compiled
def is_stale(loop: Loop, state: State) -> Array:
    """Give 1 for the starts whose loss has become too small for the way in which it is known."""
    if loop.tracked:
        floor = 64 * loop.jitter * loop.squares
        stale = state.point_loss * tuning.REMEASURE_FALL + floor < state.measured_loss
    else:
        stale = state.best.squares < 2 * loop.plan.eps / tuning.FREE_ACCURACY * loop.squares
    return astype(stale, dtype_name(state.end))


def remeasure(loop: Loop, state: State) -> State:
    """Measure the tracked loss afresh, before rounding errors can add up."""
    return _corrected(
        state, measure_exactly(loop, state.best._replace(blocks=state.iterate.point)).squares
    )


@compiled
def _corrected(state: State, squares: Array) -> State:
    loss, best = squares / 2, state.best
    drift = tl.where(isfinite(loss - state.point_loss), loss - state.point_loss, 0)
    # An earlier best was known before most of the drift arose.
    shares = (best.objective == state.latest) & (abs(drift) > tuning.MEASURED_TO * eps(loss) * loss)
    shift = tl.where(shares, drift, 0)
    best = best._replace(objective=best.objective + shift, squares=best.squares + 2 * shift)
    return state._replace(
        best=best, latest=state.latest + drift, point_loss=loss, measured_loss=loss
    )


def remeasure_best(loop: Loop, state: State, trusted: Scored, flags: Array) -> State:
    """Measure some starts' best models, and judge their end afresh. Keep ``trusted`` if better."""
    return _rejudged(loop, state, measure_exactly(loop, state.best), trusted, flags)


@compiled
def _rejudged(loop: Loop, state: State, best: Scored, trusted: Scored, flags: Array) -> State:
    memory = loop.rule.init(state.end) if loop.rule else ()
    fresh = state._replace(best=best, latest=best.objective, rule_state=memory, end=state.end * 0)
    if loop.plan.valued:
        iterate = Iterate(trusted.blocks, trusted.blocks, trusted.duals, state.iterate.memory)
        loss = trusted.squares / 2
        back = fresh._replace(
            iterate=iterate,
            best=trusted,
            latest=trusted.objective,
            point_loss=loss,
            measured_loss=loss,
        )
        worse = isfinite(trusted.objective) & ~(best.objective <= trusted.objective)
        fresh = branch(worse, lambda: back, lambda: fresh)
    return branch(flags, lambda: fresh, lambda: state)
