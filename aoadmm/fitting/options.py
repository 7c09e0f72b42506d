"""The options that say how any fit runs."""

import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from aoadmm.backend.control import begin_fit
from aoadmm.backend.memory import advising_on_memory
from aoadmm.fitting.runner import Interruption
from aoadmm.inputs import arguments
from aoadmm.inputs.observed import computing_on
from aoadmm.solver.driver import Limits
from aoadmm.solver.options import TUNED, Solver


def checked_limits(
    n_iter_max: Any, tol: Any, max_time: Any, callback: Any, solver: Any, began: float
) -> Limits:
    """Check the options that say how a fit runs."""
    limits = Limits(
        arguments.whole_number(n_iter_max, "n_iter_max", 0),
        arguments.non_negative_number(tol, "tol"),
        None if max_time is None else arguments.non_negative_number(max_time, "max_time"),
        began,
        callback.requested if isinstance(callback, Interruption) else bool,
    )
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an aoadmm.Solver, but got {solver!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, but got {callback!r}")
    return limits


@contextmanager
def fitting_on(backend: str) -> Iterator[None]:
    """Switch to the data's backend for one call."""
    begin_fit()
    with computing_on(backend), advising_on_memory():
        yield


@dataclass(frozen=True)
class Options:
    limits: Limits
    n_init: int
    seed: int
    seeded: bool
    """Whether an integer gave the seed. A generator moves on, so it cannot be compared."""
    callback: Callable[[Any], Any] | None
    verbose: bool
    checkpoint: Any

    @classmethod
    def checked(
        cls,
        n_init: Any = 1,
        n_iter_max: Any = 500,
        tol: Any = 1e-6,
        max_time: Any = None,
        random_state: Any = None,
        callback: Any = None,
        verbose: Any = False,
        checkpoint: Any = None,
        solver: Any = TUNED,
    ) -> "Options":
        """Check `factorize`'s options, in the order in which it has them, and start the clock."""
        began, n_init = time.perf_counter(), arguments.whole_number(n_init, "n_init", 1)
        limits = checked_limits(n_iter_max, tol, max_time, callback, solver, began)
        seed, seeded = arguments.seed_of(random_state), isinstance(random_state, numbers.Integral)
        return cls(limits, n_init, seed, seeded, callback, bool(verbose), checkpoint)
