"""The fits behind the advice: each rank on all the data, and once more without some entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoadmm.analysis.selection.choice import EXACT, recommend
from aoadmm.analysis.selection.evidence import Candidate, Overall
from aoadmm.analysis.selection.result import Recommendation
from aoadmm.analysis.selection.training import Division
from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray
from aoadmm.fitting.family import family_of
from aoadmm.fitting.ladder import Ladder, Outcome
from aoadmm.fitting.ranks import Finished, Start
from aoadmm.inputs.observed import computing_on
from aoadmm.losses import Loss
from aoadmm.results.matching import agreement
from aoadmm.results.report import Report
from aoadmm.solver import tuning
from aoadmm.tensors.base import Entries
from aoadmm.tensors.products import Factors

# A fit to the training entries may miss a share of what the model of all the data gains there over
# the last rank. That allowance is kept between two shares of the objective.
NEAR = (0.01, 0.0, 1e-3)  # within this it stops
POOR_MINIMUM = (0.5, 0.005, 0.3)  # beyond this it is tried again
RETRIES = 3  # from this many starts; a miss only makes the next rank's test stricter
SWEEPS_SHORT = 10  # a converged fit may still be this many of its last gains from its minimum
SAME_COMPONENTS = 0.99  # a start that agrees this well is on its way to the best one's minimum
THOROUGH = 1e-6  # the tol at which components that are going to cancel have done so


def allowance(goal: float, gain: float, share: float, least: float, most: float) -> float:
    return goal + min(max(share * gain, least * abs(goal)), most * abs(goal))


@dataclass
class Trials:
    data: Division
    whole: Ladder
    training: Ladder
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    candidates: dict[int, Candidate] = field(default_factory=dict)

    def run(self, n_init: int, tick: Callable[[int], object]) -> None:
        """Fit and measure every rank. ``tick`` is told how many more fits are done."""
        ranks, blind, last = self.whole.fits.ranks, None, None
        self.outcomes = dict(
            zip(ranks, self.whole.compare(ranks, range(n_init), tick), strict=True)
        )
        for rank, outcome in self.outcomes.items():
            found = self._judged(outcome, outcome.best)
            blind, leeway = self._blind_fit(outcome.best, blind)
            self.candidates[rank] = Candidate(
                rank=rank,
                score=self.data.score(blind.model()),
                seen=self.data.score(found["model"]),
                overall=self._overall(outcome.best, last),
                leeway=leeway,
                **found,
            )
            last = outcome.best
            tick(1)

    def _blind_fit(self, whole: Finished, lower: Finished | None) -> tuple[Finished, float]:
        """Fit a rank without seeing a held-out entry, not even through a start.

        The model of all the data only says how good a fit there is: when to stop or to try again.
        Also return the share of its objective by which the fit may be short of the best.
        """
        ladder, goal = self.training, self.training.fits.measure(whole)[1]
        gain = 0.0 if lower is None else lower.start.objective - goal
        near, enough = (allowance(goal, gain, *shares) for shares in (NEAR, POOR_MINIMUM))
        end = ladder.climb(whole.start.rank, lower, near)
        exact = end.runner.error(end.run.squares[-1]) < EXACT / 10
        if not exact and end.standing() > (False, enough):
            again = ladder.compare([whole.start.rank], range(1, 1 + RETRIES))[0].best
            end = min(end, again, key=Finished.standing)
        reached = end.start.objective
        short = max(0.0, reached - goal) / (abs(reached) or 1)
        return end, short + SWEEPS_SHORT * ladder.fits.limits.tol

    def _overall(self, end: Finished, lower: Finished | None) -> Overall:
        setup, spreads = end.runner.setup, []
        problem, to_mean = setup.problem, setup.problem.unit / self.data.weight
        for part in problem.parts if lower else ():
            pair = [
                [asarray(x[None], problem.like) for x in part.views(each.problem_blocks)]  # type: ignore[union-attr]
                for each in (lower, end)
            ]
            model = setup.family.model(part.tensor, problem.shapes)
            squares = model.totals(_squared_gains, pair, 0, part.loss)[0]
            spreads.append(part.weight * math.sqrt(float(squares[0])))
        loss = self.whole.fits.measure(end)[0]
        return Overall(loss * to_mean, math.hypot(*spreads) * to_mean, problem.summary.count)

    def advice(self) -> Recommendation:
        """Recommend a rank. A model that might be degenerate is first fitted on, to find out."""
        fits = self.whole.fits
        unsure = {r for r, c in self.candidates.items() if c.may_cancel and not c.degeneracy}
        while True:
            best = recommend(list(self.candidates.values()))
            named = [rank for rank in (best, best.alternative) if rank in unsure]
            if not (named and fits.limits.tol > THOROUGH):
                return best
            unsure.remove(rank := named[0])
            outcome = self.outcomes[rank]
            end = fits.tightened(THOROUGH).finish([outcome.best.start], (), lifted=True)[0]
            self.candidates[rank] = replace(self.candidates[rank], **self._judged(outcome, end))

    def _judged(self, outcome: Outcome, end: Finished) -> dict[str, Any]:
        """Return the fields of a rank's `Candidate` that follow from where its best start ends."""
        best, rivals = outcome.best.start, outcome.rivals
        first, *others = (_comparable(outcome.best, start) for start in (best, *rivals))
        paired = outcome.best.runner.setup.family.result._has_components
        agreed = [agreement(first, other, paired) for other in others]
        gaps = [rival.objective - best.objective for rival in rivals]
        near = tuning.SAME_MINIMUM * abs(best.objective)
        gaps = [
            0 if a >= SAME_COMPONENTS and gap <= near else max(gap, near / 2)
            for a, gap in zip(agreed, gaps, strict=True)
        ]
        model = end.model([end.start.objective + gap for gap in (0, *gaps)])
        with computing_on(self.data.whole.backend):
            consistency = family_of(model).consistency(self.data.whole, model)
        checks = {"consistency": consistency, "degeneracy": model._degeneracy()}
        return {"model": model, "agreements": agreed, **checks}


def _squared_gains(
    block: Entries, lower: Factors, higher: Factors, _: int, loss: Loss
) -> tuple[Array]:
    before, after = (loss.value(block.values, block.model(factors)) for factors in (lower, higher))
    gains = block.weigh(before - after)
    return ((gains * gains).sum(),)


def _comparable(end: Finished, start: Start) -> list[np.ndarray]:
    """Return the factors of a start of the same problem as a finished one, for comparing."""
    runner = end.runner
    blocks = runner.fit.problem_blocks(
        [asarray(x, runner.setup.problem.like) for x in start.blocks]
    )
    return runner.setup.result(blocks, Report([0.0], [0.0], [0.0], 0, False, ""))._comparable()
