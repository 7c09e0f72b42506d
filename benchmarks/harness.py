"""What every benchmark shares: its options, the clock, and the rows that it reports.

A benchmark module defines ``run(options) -> Iterator[Row]``.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"


@dataclass(frozen=True)
class Options:
    quick: bool = False
    """Small sizes and one seed: shows that everything runs, and nothing about the targets."""
    device: str | None = None
    only: str | None = None
    """Run just the cases whose name contains this."""

    @property
    def seeds(self) -> range:
        return range(1 if self.quick else 3)

    def wants(self, case: str) -> bool:
        return self.only is None or self.only.lower() in case.lower()


@dataclass
class Row:
    """One line of the results table."""

    case: str
    ours: float
    """aoadmm's figure; infinite if it never reached the peer's accuracy."""
    peer: str = ""
    """What it is compared with: a tool and its settings, or another run of aoadmm."""
    theirs: float | None = None
    unit: str = "s"
    target: str = ""
    """The goal in words, such as ``"≥ 5× sooner"``."""
    met: bool | None = None
    note: str = ""
    """The accuracy that both reached, and whatever else a reader needs."""
    curves: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    """Seconds and errors by label, for an error-against-time plot."""

    @property
    def ratio(self) -> float | None:
        return None if self.theirs is None else self.theirs / self.ours


def race(case: str, ours: float, peer: str, theirs: float, at_least: float, note: str = "") -> Row:
    """Return the row of a race that aoadmm should win by a factor ``at_least``."""
    met = theirs / ours >= at_least
    return Row(case, ours, peer, theirs, target=f"≥ {at_least:g}× sooner", met=met, note=note)


def timed(function: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median(values: Iterable[float]) -> float:
    return statistics.median(values)


def peak_memory() -> int:
    """Return the most bytes that this process has had resident."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak before the fork
        lines = status.read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_own_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a new interpreter. Arguments and result travel as JSON."""
    code = (
        f"import json, os, sys; from {function.__module__} import {function.__name__} as f; "
        "print('\\n' + json.dumps(f(*json.loads(sys.argv[1]))), flush=True); os._exit(0)"
    )
    command = [sys.executable, "-c", code, json.dumps(args)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{function.__name__} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])
