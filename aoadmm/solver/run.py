"""One start's record, and the limits on it."""

import time
from dataclasses import dataclass, field

from aoadmm.solver.descent import Progress

LATEST_KEPT = 20  # the longest window over which convergence is judged


@dataclass(frozen=True)
class Limits:
    n_iter_max: int
    tol: float
    max_time: float | None
    began: float
    """`time.perf_counter` when the caller's call began."""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def expired(self) -> bool:
        return self.max_time is not None and self.elapsed >= self.max_time


@dataclass
class Run:
    """One start's descent and its record, in the problem's units."""

    progress: Progress
    objective: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    latest: list[float] = field(default_factory=list)
    """The objectives of the last few sweeps' own models, which may be above the best."""
    earlier_seconds: float = 0.0
    """The time that earlier calls spent on it, if it is resumed."""
    judged_from: int = 0
    """Sweeps before this one say nothing about convergence."""
    on_trial: str = ""
    """While a revived component is on trial, why the fit had converged before it."""
    converged: bool = False
    reason: str = ""
    interrupted: bool = False
    """Whether the reason for stopping holds for further starts too."""

    def record(self, seconds: float) -> None:
        self.objective.append(self.progress.best.objective)
        self.squares.append(self.progress.best.squares)
        self.times.append(seconds)
        self.latest = [*self.latest[-LATEST_KEPT:], self.progress.latest]
