"""The last check of a PARAFAC2 fit: that the slices' cross-products agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import fetch, peaks
from aoadmm.models.parafac2 import tuning
from aoadmm.models.parafac2.agreement import Agreement, ChargedAgreement
from aoadmm.models.parafac2.model import VARYING
from aoadmm.solver import loss_tracking
from aoadmm.solver.driver import Run
from aoadmm.solver.fit import Fit, Verdict
from aoadmm.solver.plan import Mode
from aoadmm.solver.stacked import values
from aoadmm.solver.status import Status

# The most by which an entry of a slice's cross-product may differ from the mean one, for columns
# of norm 1. Any two slices then agree within 1%.
AGREEMENT = 0.004


@compiled
def _deviation(term: Agreement, tall: Array) -> Array:
    return peaks(peaks(abs(term.deviations(tall)), 3)[..., 0])


_charge = compiled(values)


@compiled
def _nearer(term: Agreement, mode: Mode, tall: Array) -> tuple[Array, Array]:
    """Project on the agreement and then on the constraints, keeping a penalty's zeros."""
    moved = term.nearest(tall)
    moved = mode.project(moved * (tall != 0) if mode.keeps_zeros else moved)
    return moved, _deviation(term, moved)


@dataclass(frozen=True)
class AgreeingFit(Fit):
    """A fit whose profiles meet their own constraints at each sweep, and agree at its end."""

    term: Agreement

    def _deviation(self, run: Run) -> float:
        return fetch([_deviation(self.term, run.state.best.blocks[VARYING])]).item()

    def _reconcile(self, run: Run) -> None:
        """Bring the profiles of a fit that was cut short together, if projections can."""
        state, mode = run.state, self.loop.plan.modes[VARYING]
        a, b, c = state.best.blocks
        for _ in range(tuning.RECONCILING_ROUNDS):
            b, deviation = _nearer(self.term, mode, b)
            if fetch([deviation]).item() <= AGREEMENT:
                best = loss_tracking.measure_feasible(
                    self.loop, state.best._replace(blocks=(a, b, c))
                )
                if np.isfinite(fetch([best.objective])).all():
                    run.batch = state._replace(best=best)
                return

    def finish(self, runs: Sequence[Run]) -> None:
        """Also take the charge for disagreeing off the last objective."""
        for run in runs:
            if self._deviation(run) > AGREEMENT:
                self._reconcile(run)
        super().finish(runs)
        for run in runs:
            best = run.state.best
            if isinstance(self.term, ChargedAgreement):
                total, charge = fetch([best.objective, _charge(self.term, best.blocks[VARYING])])
                least = min(total[0], run.squares[-1] / 2) if self.loop.form.squares else -np.inf
                run.objective[-1] = float(max(total[0] - charge[0], least))
            if (deviation := self._deviation(run)) > AGREEMENT:
                run.violation = max(run.violation, deviation)

    def verdicts(self, runs: Sequence[Run], interrupted: bool = False) -> list[Verdict]:
        plan = self.loop.plan
        if plan.solver.inner_iterations:
            return super().verdicts(runs, interrupted)
        solver = replace(plan.solver, inner_iterations=tuning.JUDGING_STEPS)
        loop = replace(self.loop, plan=replace(plan, solver=solver))
        stages = [stage._replace(loop=loop) for stage in self.stages]
        return replace(self, stages=stages).verdicts(runs, interrupted)

    def _why(self, run: Run, interrupted: bool, distance: float, gain: float) -> tuple[Status, str]:
        if not run.violation or (deviation := self._deviation(run)) <= AGREEMENT:
            return super()._why(run, interrupted, distance, gain)
        advice = "the constraints on mode 1 may rule that out" if run.end else "let it run longer"
        return Status.INFEASIBLE, (
            f"infeasible: the slices' cross-products should be equal, but still differ from their "
            f"mean by {deviation:.1%}; {advice}"
        )
