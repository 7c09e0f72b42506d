"""Counting, on the CPU, the kernels that a PyTorch fit would launch on a GPU."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

import aoadmm
from aoadmm.backend import name_of, polar
from benchmarks.problems import build

# They only describe memory, or wrap a NumPy array.
FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_local_scalar_dense")


class Launches(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operation.overloadpacket.__name__
        if not (operation.is_view or name.startswith(FREE)):
            self.counts[name] += 1
        return operation(*args, **(kwargs or {}))


@contextlib.contextmanager
def counting() -> Iterator[Counter[str]]:
    """Take the paths that are meant for a GPU, and count each operation that is not a view."""
    own = polar.avoids_svd
    users = [
        m
        for name, m in sys.modules.items()
        if name.startswith("aoadmm.") and vars(m).get("avoids_svd") is own
    ]
    with contextlib.ExitStack() as stack:
        for module in users:
            stack.enter_context(
                mock.patch.object(module, "avoids_svd", lambda x: name_of(x) == "pytorch")
            )
        yield stack.enter_context(Launches()).counts


def problem(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 60 × 70 × 80 data of rank 10 with 5% noise, and a mask that hides a fifth."""
    rng = np.random.default_rng(seed)
    clean = build([rng.random((length, 10)) for length in (60, 70, 80)])
    noise = 0.05 * np.sqrt((clean**2).mean()) * rng.standard_normal(clean.shape)
    return (clean + noise).astype("float32"), rng.random(clean.shape) > 0.2


POSITIVE = {"constraints": "non_negative"}
CALLS: dict[str, Callable[..., Any]] = {
    "non-negative": lambda x, mask, **o: aoadmm.factorize(x, 10, **POSITIVE, **o),
    "parafac": lambda x, mask, **o: aoadmm.parafac(x, 10, **o),
    "20% masked": lambda x, mask, **o: aoadmm.factorize(x, 10, mask=mask, **POSITIVE, **o),
    "Tucker": lambda x, mask, **o: aoadmm.factorize_tucker(x, 10, **o),
    "PARAFAC2": lambda x, mask, **o: aoadmm.factorize_parafac2(x, 10, **o),
}
