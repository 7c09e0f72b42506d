"""Refusing, before allocating, what the machine cannot hold."""

import contextlib
import os
from pathlib import Path

import numpy as np

from aoadmm._support.constants import remembered

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 2**40  # where the system does not say: refuses only the absurd


def _asked_of_psutil() -> int:
    """Windows has no ``sysconf``, and there the package depends on psutil."""
    try:
        import psutil

        return psutil.virtual_memory().total
    except (ImportError, OSError, AttributeError):
        return _ASSUMED_BYTES


@remembered
def memory_limit() -> int:
    """Return the bytes of memory of this machine, or of its container if that has less."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        limit = _asked_of_psutil()
    with contextlib.suppress(OSError, ValueError, IndexError):  # some containers change only this
        limit = min(limit, 1024 * int(Path("/proc/meminfo").read_text().split()[1]))
    for path in _CGROUP_LIMITS:
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def check_memory(needed: float, what: str, advice: str, limit: int | None = None) -> None:
    """Refuse ``what`` if it needs more bytes than there are, on the host or up to a ``limit``."""
    if needed > (limit := limit or memory_limit()):
        where = "this machine" if limit == memory_limit() else "the device"
        raise TooLargeError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"but {where} has {limit / 2**30:,.1f} GiB; {advice}"
        )


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory. It is both a lack of memory and a bad argument."""


def expect_temporaries(size: int) -> None:
    """Spare a loop with several temporary arrays of ``size`` bytes a page fault on every page.

    glibc hands freed memory back to the system once there is twice as much as the largest block,
    up to 32 MiB, that it has seen freed. That can double a sweep's time. So show it a larger one,
    which is never touched and so takes no memory.
    """
    np.empty(min(8 * size, 31 * 2**20), np.uint8)
