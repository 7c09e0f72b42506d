"""PyTorch and JAX beside NumPy, on the same fit in float32."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import aoadmm
from benchmarks import problems
from benchmarks.bench_paper import PINES_ERROR
from benchmarks.calls import NON_NEGATIVE, fit
from benchmarks.harness import Call, Options, Row, in_own_process, median, timed
from benchmarks.race import WITHIN, time_to_reach

REPEATS = 3


def _device(backend: str, wanted: str | None) -> str | None:
    if backend != "torch":
        return None if backend == "numpy" or wanted == "mps" else wanted
    import torch

    found = torch.accelerator.is_available() and torch.accelerator.current_accelerator().type
    return wanted or found or "cpu"


def _placed(host: np.ndarray, backend: str, device: str | None) -> Any:
    return problems.to_backend(host.astype(np.float32), backend, device)


def measure(backend: str, wanted: str | None, quick: bool) -> dict[str, float | str]:
    """Run in a process of its own, so that no other library's threads are spinning."""
    host, rank = (problems.planted((60,) * 3, 8), 8) if quick else (problems.indian_pines(), 30)
    device, goal = _device(backend, wanted), 0.1 if quick else WITHIN * PINES_ERROR
    tensor = _placed(host, backend, device)

    def to_goal(seed: int) -> float:
        options = {"constraints": "non_negative", "random_state": seed}
        return time_to_reach(
            tensor, rank, goal, lambda m: problems.error(host, m.factors), **options
        )[0]

    def whole() -> float:
        options = {"constraints": "non_negative", "random_state": 0, "n_iter_max": 100}
        return timed(lambda: aoadmm.factorize(tensor, rank, tol=0, **options))[0]

    first, later = whole(), median(whole() for _ in range(REPEATS))
    reach = median(median(to_goal(s) for _ in range(REPEATS)) for s in range(1 if quick else 3))
    return {
        "100 sweeps": later,
        "to HALS's error": reach,
        "first": first - later,
        "on": device or "",
    }


def run(options: Options) -> Iterator[Row]:
    data = "planted 60³, rank 8" if options.quick else "Indian Pines, rank 30"
    if not options.wants(f"{data} on torch and jax"):
        return
    base = in_own_process(measure, "numpy", None, options.quick)
    for backend in ("torch", "jax"):
        found = in_own_process(measure, backend, options.device, options.quick)
        for what in ("to HALS's error", "100 sweeps"):
            ours, theirs = found[what], base[what]
            note = (
                f"{ours / theirs:.2f}× NumPy's time; a first fit takes {found['first']:.2g} s more"
            )
            case = f"{data}, {what}: {backend} {found['on']}".strip()
            yield Row(case, ours, "NumPy", theirs, note=note)


def calls(options: Options) -> Iterator[Call]:
    data, rank = ("planted 60³", 8) if options.quick else ("Indian Pines", 30)
    for backend in ("numpy", "torch", "jax"):

        def load(backend: str = backend) -> Any:
            host = problems.planted((60,) * 3, 8) if options.quick else problems.indian_pines()
            return _placed(host, backend, _device(backend, options.device))

        case = f"{data}, rank {rank}, 100 sweeps: {backend}"
        yield fit(case, load, rank, n_iter_max=100, tol=0, **NON_NEGATIVE)
