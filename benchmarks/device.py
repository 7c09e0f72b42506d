"""Time aoadmm and tensorly on one device, check the answers, and print a table for a bug report."""

import argparse
import contextlib
import functools
import os
import platform
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import aoadmm
from aoadmm import prox
from aoadmm.backend.arrays import to_backend, to_numpy
from benchmarks import problems
from benchmarks.harness import ROOT, timed

# A device agrees with the CPU if their errors differ by less than this share. Rounding alone sends
# two fits along slightly different paths.
AGREEMENT = 0.02
# tensorly runs again, warmed up, unless it took more than these seconds.
LONG_RUN = 60
# The sides and ranks of the default calls, and the most seconds for each side of one.
SIZES, BUDGET = ((100, 10), (300, 30), (1000, 100)), 25
DEFAULT_COLUMNS = "planted", "aoadmm", "NumPy on the CPU", "tensorly", "error", "in products, about"
COLUMNS = (
    *("case", "first call", "aoadmm", "NumPy on the CPU", "tensorly"),
    *("error", "NumPy's", "tensorly's", "check"),
)


def cases(shape: tuple[int, ...]) -> Iterator[tuple[str, dict[str, Any], Any]]:
    """Yield a name, the options, and tensorly's function for them if it has one."""
    seen = np.random.default_rng(0).random(shape) < 0.7
    yield "unconstrained", {}, parafac
    yield "non-negative", {"constraints": "non_negative"}, non_negative_parafac_hals
    yield "30% missing", {"constraints": "non_negative", "mask": seen}, non_negative_parafac
    yield "KL", {"loss": "kl"}, None
    shapes = {0: prox.Simplex(), 1: [prox.Smooth(1e-3), "non_negative"], 2: prox.L2Ball()}
    yield "simplex, smooth, ball", {"constraints": shapes}, None


def device_name(backend: str, array: Any) -> str:
    if backend == "jax":
        return f"{array.device} ({array.device.device_kind})"
    if array.is_cuda:
        return f"{array.device} ({sys.modules['torch'].cuda.get_device_name(array.device)})"
    return str(array.device)


def fitted(fit: Callable[[], Any], host: np.ndarray) -> tuple[float, float]:
    """Return the seconds until the factors are on the host, and their error."""
    seconds, factors = timed(lambda: problems.weighted(fit()))
    return seconds, problems.error(host, factors)


def row(
    host: np.ndarray, place: Callable[..., Any], rank: int, sweeps: int, options: Any, peer: Any
) -> list[str]:
    tensor, common = place(host), {"n_iter_max": sweeps, "tol": 0, "random_state": 0}
    placed = {key: place(value) if key == "mask" else value for key, value in options.items()}

    def ours() -> Any:
        model = aoadmm.factorize(tensor, rank, **placed, **common)
        if any((f.device, f.dtype) != (tensor.device, tensor.dtype) for f in model.factors):
            raise RuntimeError("the factors are not on the data's device, in its dtype")
        return model

    def theirs() -> Any:
        mask = {"mask": place(options["mask"].astype(host.dtype))} if "mask" in options else {}
        with tl.backend_context("jax" if hasattr(tensor, "sharding") else "pytorch"):
            return peer(tensor, rank, init="random", **mask, **common)

    first, _ = fitted(ours, host)
    seconds, error = fitted(ours, host)
    cpu, expected = fitted(lambda: aoadmm.factorize(host, rank, **options, **common), host)
    peers = ["", ""]
    if peer:
        peers = ["failed", ""]
        with contextlib.suppress(Exception):  # it lacks some operations on some devices
            found = fitted(theirs, host)
            if found[0] < LONG_RUN:
                found = min(found, fitted(theirs, host))
            peers = [f"{found[0]:.3g} s", f"{found[1]:.5f}"]
    check = "ok" if abs(error - expected) <= AGREEMENT * expected else "**differs**"
    times = [f"{each:.3g} s" for each in (first, seconds, cpu)]
    return [*times, peers[0], f"{error:.5f}", f"{expected:.5f}", peers[1], check]


def _planted(place: Callable[..., Any], side: int, rank: int) -> Any:
    """Make the data on the device, with noise of 5% that repeats every few slices."""
    rng = np.random.default_rng(0)
    a, b, c = (place(rng.random((side, rank), "float32") ** 4) for _ in range(3))
    clean = ((a[:, None] * b).reshape(-1, rank) @ c.T).reshape(10, -1)
    noise = place(rng.standard_normal(clean.shape[1], "float32"))
    return (clean + 0.05 * (clean * clean).mean() ** 0.5 * noise).reshape(side, side, side)


def _error(tensor: Any, model: Any) -> float:
    weights, (a, b, c) = model
    residual = ((a * weights)[:, None] * b).reshape(-1, len(weights)) @ c.T - tensor.reshape(
        -1, len(c)
    )
    return float((residual * residual).sum() / (tensor * tensor).sum()) ** 0.5


def default_call(place: Callable[..., Any], side: int, rank: int, budget: float) -> list[str]:
    """Time a default call, and tensorly's HALS to within 0.2% of its error, or for ``budget`` s."""
    tensor, options = (
        _planted(place, side, rank),
        {"constraints": "non_negative", "random_state": 0},
    )
    host, matrix = to_numpy(tensor), tensor.reshape(-1, side)

    def ours(data: Any = tensor) -> Any:
        return aoadmm.factorize(data, rank, **options, max_time=budget)

    ours()
    seconds, model = timed(ours)
    error, cpu = _error(tensor, model), timed(lambda: ours(host))[0]
    product = min(timed(lambda: float((matrix @ model.factors[2]).sum()))[0] for _ in range(3))
    # A sweep has two such products, and compressing about five.
    share = min(1, (2 * model.report.n_iter + 5) * product / seconds)
    spent, reached, start, sweeps = 0.0, 1.0, "random", 2
    with tl.backend_context("jax" if hasattr(tensor, "sharding") else "pytorch"):
        while reached > 1.002 * error and spent < budget:
            more = functools.partial(
                non_negative_parafac_hals, tensor, rank, sweeps, start, tol=0, random_state=0
            )
            took, start = timed(more)
            spent, reached = spent + took, _error(tensor, start)
    peer = f"{spent:.3g} s" if reached <= 1.002 * error else f"over {spent:.3g} s, at {reached:.5f}"
    return [f"{seconds:.3g} s", f"{cpu:.3g} s", peer, f"{error:.5f}", f"{share:.0%}"]


def default_calls(place: Callable[..., Any], sizes: Any, budget: float) -> int:
    print("\nDefault non-negative calls, float32\n")
    print(f"| {' | '.join(DEFAULT_COLUMNS)} |\n{'|---' * len(DEFAULT_COLUMNS)}|", flush=True)
    faults = 0
    for side, rank in sizes:
        try:
            cells = default_call(place, side, rank, budget)
        except Exception as error:  # the other rows still belong in the report
            cells, faults = [""] * 4 + [_failure(error)], faults + 1
        print(f"| {' | '.join([f'{side}³, rank {rank}', *cells])} |", flush=True)
    return faults


def _failure(error: Exception) -> str:
    cause = " ".join(f"{type(error).__name__}: {error}".replace("|", " ").split())
    return f"**failed**: {cause[:200]}"


def tests_fail(device: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "tests/backend/test_device.py"]
    return subprocess.call(command, cwd=ROOT, env=os.environ | {"AOADMM_TEST_DEVICE": device}) != 0


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("device", help="cuda, cuda:1, mps, cpu, ...")
    parser.add_argument("--backend", choices=("torch", "jax"), default="torch")
    parser.add_argument("--quick", action="store_true", help="a corner of the data, at rank 3")
    parser.add_argument("--only", default="", metavar="TEXT", help="cases whose name has TEXT")
    args = parser.parse_args(argv)

    def place(values: np.ndarray) -> Any:
        return to_backend(values, args.backend, args.device)

    try:
        name = device_name(args.backend, place(np.ones(1, "float32")))
    except (ValueError, ImportError) as error:
        parser.error(str(error))
    host, rank, sweeps = (problems.indian_pines() / 1000).astype("float32"), 20, 50
    if args.quick:
        host, rank, sweeps = host[:20, :20, ::8].copy(), 3, 20
    if not (chosen := [case for case in cases(host.shape) if args.only in case[0]]):
        parser.error(f"no case has {args.only!r} in its name")
    libraries = aoadmm, sys.modules[args.backend], tl, np  # a checkout need not be installed
    versions = (
        f"{p.__name__} {getattr(p, '__version__', 'from this checkout')}" for p in libraries
    )
    print(f"Device: {name}; {platform.platform()}; Python {platform.python_version()}")
    print(f"Versions: {', '.join(versions)}")
    faults = int(args.backend == "torch" and not args.only and tests_fail(args.device))
    print(f"Indian Pines {host.shape}, float32, rank {rank}, {sweeps} sweeps\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for case, options, peer in chosen:
        try:
            with warnings.catch_warnings(action="ignore"):  # advice on the model is no fault
                cells = row(host, place, rank, sweeps, options, peer)
        except Exception as error:  # the other rows still belong in the report
            cells = [""] * (len(COLUMNS) - 2) + [_failure(error)]
        faults += cells[-1] != "ok"
        print(f"| {' | '.join([case, *cells])} |", flush=True)
    if not args.only:
        faults += default_calls(place, *(([(30, 3)], 2) if args.quick else (SIZES, BUDGET)))
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
