"""Running a call's starts in batches, and telling the caller how they go."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoadmm._support.progress import progress_bar
from aoadmm.backend import Array, callers_backend, name_of, using
from aoadmm.backend.control import compiled
from aoadmm.backend.stacks import fetch, moved, taken
from aoadmm.fitting.checkpoint.file import Checkpoint
from aoadmm.fitting.checkpoint.schema import Ledger
from aoadmm.fitting.setup import Setup
from aoadmm.results.diagnosis import is_diagnosing
from aoadmm.results.numbering import number_components
from aoadmm.results.report import Report
from aoadmm.results.stability import EXACT, least_cosines, ties, unstable
from aoadmm.solver import tuning
from aoadmm.solver.driver import Run
from aoadmm.solver.fit import Fit, Verdict
from aoadmm.solver.forms.base import Form
from aoadmm.solver.forms.choice import memory_of
from aoadmm.solver.model import Blocks
from aoadmm.solver.status import Status

# A start has reached the best one's solution if its columns agree, and its objective to this share.
SAME_SOLUTION = 1e-3
NOT_UNIQUE = "; the model is not unique, as other starts fit equally well with other components"
_RUNNING = Verdict(Status.STOPPED, "still running")


class Interruption:
    """A callback that costs nothing until it is needed: a request to stop, from any thread."""

    def __init__(self) -> None:
        self.stop = False
        self.latest: Callable[[], Any] | None = None
        """Builds the best model of the last look."""

    def requested(self) -> bool:
        return self.stop

    def __call__(self, model: Any) -> bool:
        return self.stop


def standing(run: Run) -> tuple[bool, float]:
    """Order finished runs, the best first."""
    finite = math.isfinite(run.objective[-1] + run.squares[-1])
    return bool(run.violation), run.objective[-1] if finite else math.inf


def batch_size(setup: Setup, form: Form) -> int:
    """Return how many starts fit in memory together."""
    room = min(tuning.BATCH_BYTES, tuning.MEMORY_SHARE * memory_of(setup.problem.like))
    return max(1, int(room // setup.start_bytes(form)))


@compiled
def _copies(blocks: Blocks, rank: int | None) -> Blocks:
    """Copy one start's blocks, so that nothing that the caller does reaches the solver."""
    return tuple(block[0, :, :rank] * 1 for block in blocks)


@dataclass
class Runner:
    fit: Fit
    setup: Setup
    callback: Callable[[Any], Any] | None = None
    verbose: bool = False
    checkpoint: Checkpoint | None = None
    make_model: Callable[[list[Array], Report], Any] | None = None
    """In place of the set-up's own. It gets copies of the loop's blocks."""
    finished: dict[int, Any] = field(default_factory=dict)
    """Where there are several starts, the model of each by its number."""

    def error(self, squares: Any) -> Any:
        """All-zero data has no relative error, so there it is the model's norm."""
        return np.sqrt(squares / (self.setup.problem.summary.squares or 1.0))

    def model_of(self, run: Run, verdict: Verdict = _RUNNING, **counts: Any) -> Any:
        setup = self.setup
        report = Report(
            objective=(np.array(run.objective) * setup.problem.unit + setup.constant).tolist(),
            errors=self.error(np.array(run.squares)).tolist(),
            times=list(run.times),
            n_iter=run.sweeps,
            converged=verdict.status is Status.CONVERGED,
            data_notes=setup.observed.notes,
            **verdict._asdict(),
            **counts,
        )
        copies = list(_copies(taken(run.batch.best.blocks, [run.place]), run.rank))
        if self.make_model:
            return self.make_model(copies, report)
        return setup.result(self.fit.problem_blocks(copies), report)

    @property
    def _sees_each_sweep(self) -> bool:
        return self.callback is not None and not isinstance(self.callback, Interruption)

    def watch(self, bar: Any, ledger: Ledger, runs: Sequence[Run]) -> bool:
        leader = min(runs, key=lambda run: run.objective[-1])
        if bar is not None:
            bar.set_postfix_str(f"error {self.error(leader.squares[-1]):.6g}", refresh=False)
            bar.update(max(run.sweeps for run in runs) - bar.n)
        self._save(ledger)
        if isinstance(self.callback, Interruption):
            known = [run for run in (ledger.best, *ledger.running) if run and run.objective]
            self.callback.latest = functools.partial(self.model_of, min(known, key=standing))
            return False
        if self.callback is None:
            return False
        model = self.model_of(leader)
        try:
            with callers_backend():
                answer = self.callback(model)
        except BaseException:
            self._save(ledger, now=True)
            raise
        return answer is not None and getattr(answer, "ndim", 0) == 0 and bool(answer == 1)

    def _save(self, ledger: Ledger, *, now: bool = False) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.fit, ledger, now=now)

    def _keep(self, runs: Sequence[Run], interrupted: bool) -> None:
        for run, verdict in zip(runs, self.fit.verdicts(runs, interrupted), strict=True):
            self.finished[run.number] = self.model_of(run, verdict)
            self.finished[run.number]._finish()

    def _run(self, ledger: Ledger, count: int) -> Sequence[Run]:
        """Take the next batch to its end. Return its runs if it was interrupted."""
        done, limits = len(ledger.objectives), self.fit.host.limits
        size = (
            1 if self._sees_each_sweep or count == 1 else batch_size(self.setup, self.fit.loop.form)
        )
        if limits.max_time is not None:  # some start should end in time, not all stop halfway
            size = min(size, done + 1)
        size = min(len(ledger.running) or count - done, size)
        numbers = f"start {done + 1}" if size == 1 else f"starts {done + 1} to {done + size}"
        title = f"{numbers} of {count}" if count > 1 else "fitting"
        with progress_bar(self.verbose, limits.n_iter_max, title, "sweep") as bar:
            ledger.running = ledger.running or self.fit.begin(range(done, done + size))
            runs, watched = ledger.running[:size], self.verbose or self.callback or self.checkpoint
            watch = functools.partial(self.watch, bar, ledger) if watched else None
            interrupted = self.fit.complete(runs, watch, self._sees_each_sweep)
        self._save(ledger, now=interrupted or done + size == count)
        self.fit.finish(runs)
        if count > 1:
            self._keep([run for run in runs if math.isfinite(standing(run)[1])], interrupted)
        ledger.running = ledger.running[size:]
        ledger.objectives += [math.inf if run.violation else standing(run)[1] for run in runs]
        ledger.best = min([ledger.best, *runs] if ledger.best else runs, key=standing)
        return runs if interrupted else ()

    def best(self, count: int) -> Any:
        ledger = self.checkpoint.resumed(self.fit) if self.checkpoint else Ledger()
        cut_short: Sequence[Run] = ()
        while len(ledger.objectives) < count and not cut_short:
            cut_short = self._run(ledger, count)
        assert ledger.best is not None
        return self.concluded(ledger.best, ledger.objectives, ledger.best in cut_short)

    def _no_better_than_zero(self, best: Run) -> str:
        """Say why a model cannot be the answer, if zeros beat it or it is stuck at them."""
        fit, least, loop = self.fit, best.objective[-1], self.fit.loop
        empty = best.squares[-1] >= (1 - 1e3 * loop.plan.eps) * loop.squares > 0
        if not (empty or loop.plan.penalised) or not (loop.plan.valued and loop.plan.free):
            return ""
        lower = least - tuning.TRIAL_GAIN * abs(least)
        advice = "try another random_state, or more starts with n_init"
        if fit.zero_objective(best) < lower:
            return f"a model of zeros has a lower objective; {advice}"
        # Under a link, a sound model's error may be well above 1.
        if empty and best.squares[-1] <= 1.001 * loop.squares and self.setup.problem.degree > 1:
            fit.complete(others := fit.begin([best.number + 1, best.number + 2]))
            if any(run.objective and run.objective[-1] < lower for run in others):
                return f"the model is 0, but another start reaches a lower objective; {advice}"
        return ""

    def _runners_up(self, best: Run) -> Iterator[Any]:
        """Yield the models of those of the search's runners-up that may tie with a run."""
        least = best.objective[-1]
        for state in best.rivals if self.make_model is None and is_diagnosing() else ():
            with using(name_of(state.end)):
                objective, squares = fetch([state.best.objective, state.best.squares])[:, 0]
            if (
                objective <= least + tuning.SAME_MINIMUM * abs(least)
                or self.error(abs(squares)) < EXACT
            ):
                blocks = moved(state.best.blocks, self.setup.problem.like)
                own = state._replace(best=state.best._replace(blocks=blocks))
                yield self.model_of(Run(own, 0, 0, None, [objective], [abs(squares)], [0.0]))

    def _compare(self, model: Any, best: Run) -> None:
        """Give the best model its other starts, and say how far those that tie agree with it."""
        others = [each for number, each in self.finished.items() if number != best.number]
        feasible = [each for each in others if each.report.status is not Status.INFEASIBLE]
        tied = [each for each in feasible if ties(model, each)]
        found = [least_cosines(model, [each]) for each in tied]
        same = (each for each, own in zip(tied, found, strict=True) if not len(unstable(own)))
        n_best = 1 + sum(ties(model, each, SAME_SOLUTION) for each in same)
        tied += [each for each in self._runners_up(best) if ties(model, each)]
        found += [least_cosines(model, [each]) for each in tied[len(found) :]]
        model._others = tuple(
            sorted(others, key=lambda x: (x not in feasible, x.report.objective[-1]))
        )
        stability = np.min([least_cosines(model, []), *found], 0) if others or tied else None
        model._tied, report = (
            tuple(tied if others or len(unstable(stability)) else ()),
            model.report,
        )
        reason = report.reason + NOT_UNIQUE * bool(report.converged and len(unstable(stability)))
        model.report = replace(report, stability=stability, n_best=n_best, reason=reason)

    def concluded(self, best: Run, objectives: Sequence[float], interrupted: bool) -> Any:
        """Return the model of the best finished run, with the verdict on it."""
        verdict = self.fit.verdicts([best], interrupted)[0]
        least = best.objective[-1]
        loop = self.fit.loop
        # Near an exact fit, objectives differ by large factors that mean nothing.
        floor = 100 * loop.plan.eps * (loop.form.squares or 0)
        n_best, near = (
            max(1, sum(objective <= least + share * abs(least) + floor for objective in objectives))
            for share in (SAME_SOLUTION, tuning.SAME_MINIMUM)
        )
        agreed = near + max(best.votes[0] - 1, 0)
        tried = len(objectives) + max(best.votes[1] - 1, 0)
        if verdict.status is Status.CONVERGED and (cause := self._no_better_than_zero(best)):
            verdict = verdict._replace(status=Status.STALLED, reason=f"stalled: {cause}")
        ended = verdict.status in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER)
        if ended and agreed == 1 < tried and abs(least) > floor:
            doubt = (
                f"; the starts disagree: only 1 of {tried} reached this objective, so a lower one "
                "may exist. Raise n_init, lower the rank, or add constraints"
            )
            verdict = verdict._replace(reason=verdict.reason + doubt)
        model = self.model_of(best, verdict, n_starts=len(objectives), n_best=n_best)
        model._finish()
        number_components(model)
        if self.finished or (best.rivals and len(objectives) == 1):
            self._compare(model, best)
        return model
