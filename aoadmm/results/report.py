"""How a fit went."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoadmm.solver.status import Status

# Reports of format 1 have no status, and their reasons begin with one of these.
_OLD_REASONS = {
    "infeasible": Status.INFEASIBLE,
    "reached n_iter_max": Status.MAX_ITER,
    "reached max_time": Status.MAX_TIME,
    "stopped: the sweeps": Status.DIVERGED,
}


@dataclass(frozen=True)
class Report:
    """How a fit went. Each list has an entry a sweep, which describes the best model up to then.

    The last entry describes the returned model, and is there even if no sweep was taken.

    Attributes
    ----------
    objective : list of float
        The weighted loss plus the penalties. Rounding aside, it never rises.
    errors : list of float
        ``‖data - model‖ / ‖data‖`` over the observed entries, without weights.
    times : list of float
        Seconds since the call began, set-up included.
    n_iter : int
        Sweeps on the problem itself. Those of the search for a start are not counted.
    converged : bool
        Whether ``status`` is ``CONVERGED``.
    reason : str
        Why it stopped, in words, with what to try. It also says if the starts disagreed.
    n_starts : int
        How many starts were run.
    n_best : int
        How many of them reached this solution: within 0.1% of its objective, and with every column
        within 5 degrees of its own.
    status : Status
        Why it stopped.
    stationarity : float or None
        The size of a proximal-gradient step at the returned model, relative to the factor, in the
        worst mode: 0 at a stationary point, and at most 1. None while a fit is running, for a
        very large one that was stopped, and for models that were saved without it.
    data_notes : tuple of str
        What `aoadmm.io.read` left out, merged or converted, if the data came from it.
    stability : array or None
        For each component, its least cosine with its match, in any mode and in any start that ties
        with the best. Below 0.996, which is 5 degrees, the component is not unique. None if no
        second start was finished.
    """

    objective: list[float]
    errors: list[float]
    times: list[float]
    n_iter: int
    converged: bool
    reason: str
    n_starts: int = 1
    n_best: int = 1
    status: Status = None  # type: ignore[assignment]
    stationarity: float | None = None
    data_notes: tuple[str, ...] = ()
    stability: np.ndarray | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        status = self.status or (Status.CONVERGED if self.converged else None)
        old = (found for start, found in _OLD_REASONS.items() if self.reason.startswith(start))
        object.__setattr__(self, "status", Status(status or next(old, Status.STOPPED)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"Report(objective={self.objective[-1]:.6g}, error={self.errors[-1]:.6g}, "
            f"n_iter={self.n_iter}, seconds={self.times[-1]:.3g}, status={self.status.name}, "
            f"converged={self.converged}, "
            f"reason={self.reason!r}, n_starts={self.n_starts}, n_best={self.n_best})"
        )
