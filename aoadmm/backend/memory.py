"""The memory of the device that an array is on, and running out of it."""

from collections.abc import Iterator
from contextlib import contextmanager

from aoadmm.backend.dispatch import Array, name_of
from aoadmm.backend.tracing import is_symbolic

ASSUMED_BYTES = 2**33  # of a device that does not say
ADVICE = (
    "the fit ran out of the device's memory. Use float32, a lower rank or n_init, or "
    "Solver(row_wise=False) for data with gaps; or pass a NumPy, memory-mapped or Dask array, "
    "which is fitted on the host"
)


def device_memory(like: Array) -> int | None:
    """Return the bytes that the device of an array has in all, or None if that is the host."""
    if name_of(like) == "numpy" or is_symbolic(like):
        return None
    if name_of(like) == "jax":
        device = next(iter(like.devices()))
        known = (device.memory_stats() or {}).get("bytes_limit", ASSUMED_BYTES)
        return None if device.platform == "cpu" else known
    import torch

    if (kind := like.device.type) in ("cuda", "xpu"):
        return getattr(torch, kind).get_device_properties(like.device).total_memory
    if kind == "mps":
        return torch.mps.recommended_max_memory()
    return None if kind == "cpu" else ASSUMED_BYTES


@contextmanager
def advising_on_memory() -> Iterator[None]:
    """Put the way round in front of a library's own error, which keeps its type."""
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        if ("out of memory" in text.lower() or "RESOURCE_EXHAUSTED" in text) and ADVICE not in text:
            error.args = (f"{ADVICE}.\n{text}",)
        raise
