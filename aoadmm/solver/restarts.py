"""Letting starts go on from other blocks, as after a breakdown."""

import math

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import at_least, isfinite
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import branch, numbers
from aoadmm.solver import tuning
from aoadmm.solver.loop import Loop, State
from aoadmm.solver.loss_tracking import measure_feasible
from aoadmm.solver.model import Blocks
from aoadmm.solver.sweep import Iterate


@compiled
def restart_at(loop: Loop, state: State, blocks: Blocks, flags: Array, cold: bool) -> State:
    """Let some starts go on from other blocks. Their best models stay."""
    iterate = Iterate.at(blocks, loop.form, loop.plan)
    if not cold:
        iterate = state.iterate._replace(blocks=iterate.blocks, point=iterate.point)
    memory = state.rule_state
    if loop.rule:
        patient = loop.rule.init(state.end, tuning.TRIAL_SWEEPS)
        memory = branch(state.end > 0, lambda: patient, lambda: state.rule_state)
    fresh = state._replace(
        iterate=iterate,
        latest=numbers(math.inf, state.end),
        point_loss=numbers(math.nan, state.end),
        rule_state=memory,
        end=state.end * 0,
    )
    return branch(flags, lambda: fresh, lambda: state)


def recover(loop: Loop, state: State, broken: Array) -> State:
    """Send starts that broke down back to their best models with more damping, up to a limit."""
    unknown, known = broken & ~isfinite(state.best.objective), measure_feasible(loop, state.best)
    best = branch(unknown & isfinite(known.objective), lambda: known, lambda: state.best)
    damping = at_least(state.damping * tuning.DAMPING_GROWTH, tuning.DAMPING)
    damping = tl.where(broken, damping, state.damping)
    state = state._replace(best=best, damping=damping, rises=tl.where(broken, 2, state.rises))
    return restart_at(loop, state, best.blocks, broken & (damping < tuning.DAMPING_LIMIT), True)
