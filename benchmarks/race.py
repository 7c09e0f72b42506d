"""Races to a peer's accuracy, with one rule for both clocks.

A peer runs to its own end on every seed, and the goal is a little above its median final loss. Each
clock starts at the call and stops at the first iterate that meets the goal. A seed that never does
is a miss. aoadmm is stopped by its callback, which sees only sweeps over the full data, so that its
time includes the whole of its start and search, and the building of its result.
"""

import functools
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import aoadmm
from benchmarks.harness import Options, Row, Timing, measured, median, memory_meter, spread

WITHIN, SLACK = 1.001, 1.002
# A peer that ends this far above the best one has failed, and sets no goal.
FAILED = 1.05
# A run shorter than this many seconds is repeated, and its median time counts.
SHORT, REPEATS = 0.1, 5
# A peer's iterates are judged at times that are at least this ratio apart.
RESOLUTION = 1.03


class Course:
    """A peer's stopwatch: the seconds since its call, and its loss then."""

    def __init__(self, loss: Callable[[Any], float]) -> None:
        self.loss, self.seconds, self.losses = loss, [], []
        self.peak: int | None = None
        self._memory, self._own, self._start = memory_meter(), False, time.perf_counter()

    def note(self, value: float) -> None:
        """Take the peer's own figure for an iterate. It must be proportional to the loss."""
        self.seconds.append(time.perf_counter() - self._start)
        self.losses.append(float(value))
        self._own = True

    def look(self, model: Callable[[], Any], always: bool = False) -> None:
        """Compute an iterate's loss, off the clock."""
        now = time.perf_counter() - self._start
        if always or not self.seconds or now >= RESOLUTION * self.seconds[-1]:
            self.peak = self._memory() if self.peak is None else self.peak  # judging takes some
            self.seconds.append(now)
            self.losses.append(self.loss(model()))
            self._start = time.perf_counter() - now

    def ladder(self, fit: Callable[[int], Any], budgets: Sequence[int]) -> None:
        """Follow a peer that shows no iterates, by whole runs on ever smaller budgets."""
        for budget in sorted(budgets, reverse=True):
            self._start = time.perf_counter()
            model = fit(budget)
            self.look(lambda: model, always=True)  # noqa: B023
            if self.losses[-1] > RESOLUTION * self.losses[0]:
                break
        self.seconds.reverse()
        self.losses.reverse()

    def end(self, model: Any) -> None:
        self.look(lambda: model, always=True)
        if self._own and self.losses[-2] > 0:
            scale = self.losses[-1] / self.losses[-2]
            self.losses[:-1] = [scale * value for value in self.losses[:-1]]

    @property
    def final(self) -> float:
        return self.losses[-1] if math.isfinite(self.losses[-1]) else math.inf

    def time_to(self, goal: float) -> float:
        pairs = zip(self.seconds, self.losses, strict=True)
        return min((seconds for seconds, loss in pairs if loss <= goal), default=math.inf)


@dataclass(frozen=True)
class Peer:
    """Another tool at one setting, imported and compiled already."""

    name: str
    fit: Callable[[int, Course], Any]
    """Fits from a seed, tells the course of its iterates, and returns its model (or, after
    `Course.ladder`, None)."""

    def runs(self, seed: int, loss: Callable[[Any], float]) -> list[Course]:
        courses: list[Course] = []
        while not courses or (courses[-1].seconds[-1] < SHORT and len(courses) < REPEATS):
            courses.append(course := Course(loss))
            if (model := self.fit(seed, course)) is not None:
                course.end(model)
        return courses


def _timing(runs: Sequence[Sequence[Course]], goal: float) -> Timing:
    seconds = [median(course.time_to(goal) for course in repeats) for repeats in runs]
    return Timing(seconds, max(repeats[0].peak for repeats in runs))


def repeated(call: Callable[[], Any]) -> tuple[float, int, Any]:
    """Return a call's seconds, the memory that it adds at its peak, and its result."""
    seconds, peak, result = measured(call)
    more = [measured(call)[0] for _ in range(REPEATS - 1 if seconds < SHORT else 0)]
    return median([seconds, *more]), peak, result


def whole_calls(
    case: str,
    data: Sequence[Any],
    ours: Callable[[Any, int], Any],
    peer: tuple[str, Callable[[Any, int], Any]],
    error: Callable[[Any, Any], float],
    options: Options,
) -> Row:
    """Time two calls of ``(data, seed)`` in turns, until each returns. The seeds cycle the data.

    A side misses if its error is 0.2% above the other's.
    """
    sides, found = dict([("aoadmm", ours), *[peer] * options.admits(peer[0])]), []
    with warnings.catch_warnings(action="ignore"):
        firsts = [measured(functools.partial(call, data[0], 0))[0] for call in sides.values()]
        for seed, own in zip(options.seeds, itertools.cycle(data)):
            for call in sides.values():
                seconds, peak, model = repeated(functools.partial(call, own, seed))
                found.append((seconds, peak, error(own, model)))
    seconds, peaks, errors = np.reshape(found, (-1, len(sides), 3)).T
    misses = (~(errors <= SLACK * np.fmin.reduce(errors))).sum(1)
    notes = [
        f"{who} {spread(seconds[side])} s, first call {firsts[side]:.3g} s, "
        f"{misses[side]} of {len(options.seeds)} missed, +{peaks[side].max() / 2**20:,.0f} MiB, "
        f"error {spread(errors[side], '.6g')}"
        for side, who in enumerate(sides)
    ]
    own_time, *theirs = np.median(seconds, 1).tolist()
    return Row(case, own_time, peer[0] * len(theirs), *theirs, note="; ".join(notes))


def _stopping_at(goal: float, watched: str) -> Callable[[Any], bool]:
    return lambda model: bool(getattr(model.report, watched)[-1] <= goal)


def time_to_reach(
    tensor: Any, rank: int, goal: float, loss: Callable[[Any], float], **settings: Any
) -> tuple[float, aoadmm.Factorization]:
    """Return the seconds until a fit's error is ``goal``, if ``loss`` confirms it, and the fit."""
    stop = _stopping_at(goal, "errors")
    seconds, _, model = measured(lambda: aoadmm.factorize(tensor, rank, callback=stop, **settings))
    return (seconds if loss(model) <= goal else math.inf), model


def race(
    case: str,
    fit: Callable[..., Any],
    peers: Sequence[Peer],
    loss: Callable[[Any], float],
    options: Options,
    *,
    watched: str = "errors",
    within: float = WITHIN,
) -> Row:
    """Race ``fit(random_state=, callback=)`` and the peers, to each peer's accuracy.

    The row has the goal at which aoadmm does worst, and the peer that is first at that goal.
    ``loss`` judges either side from its factors. ``watched`` is the report's list of it.
    """
    seeds, peers = options.seeds, [peer for peer in peers if options.admits(peer.name)]

    def ours(seed: int, **stop: Any) -> tuple[float, int, float, Any]:
        seconds, peak, model = repeated(functools.partial(fit, random_state=seed, **stop))
        return seconds, peak, loss(model), model.report

    def to_reach(goal: float) -> Timing:
        found = [ours(seed, callback=_stopping_at(goal, watched))[:3] for seed in seeds]
        seconds = [seconds if end <= goal else math.inf for seconds, _, end in found]
        return Timing(seconds, max(peak for _, peak, _ in found))

    whole, runs = [], {peer.name: [] for peer in peers}
    with warnings.catch_warnings(action="ignore"):
        fit(random_state=seeds[0])  # imports and compiles
        for seed in seeds:
            whole.append(ours(seed))
            for peer in peers:
                runs[peer.name].append(peer.runs(seed, loss))
        ends = {name: statistics.median_high(r[0].final for r in runs[name]) for name in runs}
        goals: list[float] = []
        for end in sorted(end for end in ends.values() if end < FAILED * min(ends.values())):
            goals += [within * end] * (not goals or end > goals[-1])  # else it is the same goal
        timings = {goal: to_reach(goal) for goal in goals}

    seconds, peaks, losses, reports = zip(*whole, strict=True)
    default = Timing(seconds, max(peaks))
    about = f"loss {spread(losses, '.6g')}, {sum(r.converged for r in reports)} converged"
    if not goals:
        return Row(case, default.median, note=f"the default call: {default}, {about}")
    rows = []
    for goal, timing in timings.items():
        theirs = {name: _timing(runs[name], goal) for name in runs}
        first, *rest = sorted(theirs, key=lambda name: theirs[name].median)
        note = f"to {goal:.6g}: aoadmm {timing}; the peer {theirs[first]}. "
        note += f"The default call: {default}, {about}. The peer ends at {ends[first]:.6g}"
        note += f" after {median(r[0].seconds[-1] for r in runs[first]):.3g} s"
        note += "".join(f". {name}: {theirs[name]}, ends at {ends[name]:.6g}" for name in rest)
        rows.append((Row(case, timing.median, first, theirs[first].median, note=note), goal))
    (row, _), *others = sorted(rows, key=lambda pair: pair[0].ratio)
    row.note += "".join(f". To {goal:.6g}: {r.ratio:.3g}× against {r.peer}" for r, goal in others)
    row.curves = {"aoadmm": (list(reports[0].times), list(getattr(reports[0], watched)))}
    row.curves |= {name: (r[0][0].seconds, r[0][0].losses) for name, r in runs.items()}
    return row
