"""What a dense sweep costs beyond its two GEMMs, and how time and memory grow."""

import functools
import math
import tracemalloc
from collections.abc import Iterator, Sequence

import numpy as np

import aoadmm
from benchmarks import problems
from benchmarks.calls import fit
from benchmarks.harness import (
    Call,
    Options,
    Row,
    in_own_process,
    median,
    peak_memory,
    spread,
    timed,
)

FULL_SWEEPS = {"constraints": "non_negative", "tol": 0, "solver": aoadmm.Solver(compression=False)}
MB = 2**20


def sweep_seconds(tensor: np.ndarray, rank: int, sweeps: int) -> float:
    times = aoadmm.factorize(tensor, rank, n_iter_max=sweeps, **FULL_SWEEPS).report.times
    return median(np.diff(times))


def gemm_seconds(tensor: np.ndarray, rank: int, repeats: int) -> float:
    """Time a 3-way dimension tree's two products, at the best cut and operand order."""
    tensor, totals = tensor if tensor.flags.c_contiguous else tensor.T, []
    for rows in {tensor.shape[0], math.prod(tensor.shape[:2])}:
        total = 0.0
        for matrix in (tensor.reshape(rows, -1), tensor.reshape(rows, -1).T):
            wide, tall = np.ones((rank, len(matrix))), np.ones((len(matrix), rank))
            orders = lambda: wide @ matrix, lambda: matrix.T @ tall  # noqa: B023
            total += min(median(timed(order)[0] for _ in range(repeats)) for order in orders)
        totals.append(total)
    return min(totals)


def extra_memory(side: int, rank: int) -> tuple[int, int]:
    """Return how much a default fit raises the process's peak, and the tensor's bytes."""
    rng = np.random.default_rng(0)
    first, second, third = (rng.exponential(1, (side, rank)) for _ in range(3))
    tensor = np.empty((side,) * 3)
    for i in range(side):  # slice by slice, so that making it leaves no higher peak behind
        tensor[i] = (second * first[i]) @ third.T + rng.standard_normal((side, side))
    before = peak_memory()
    aoadmm.factorize(tensor, rank, constraints="non_negative", n_iter_max=5, random_state=0)
    return peak_memory() - before, tensor.nbytes


def _cost(shape: Sequence[int], rank: int) -> tuple[float, float]:
    tensor = problems.planted(shape, rank)
    seconds = sweep_seconds(tensor, rank, 8)
    tracemalloc.start()
    aoadmm.factorize(tensor, rank, constraints="non_negative", n_iter_max=2, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / MB


def run(options: Options) -> Iterator[Row]:
    side = 60 if options.quick else 400
    cases = {f"planted {side}³, rank 20": (lambda: problems.planted((side,) * 3, 20), 20, 9)}
    if not options.quick:
        cases["planted 200³, rank 40"] = lambda: problems.planted((200,) * 3, 40), 40, 21
        cases["planted 500³, rank 100"] = lambda: problems.planted((500,) * 3, 100), 100, 4
        cases["Indian Pines, rank 30"] = problems.indian_pines, 30, 41
    for name, (load, rank, repeats) in cases.items():
        if options.wants(case := f"a full sweep, {name}"):
            tensor = load()
            ours, bare = sweep_seconds(tensor, rank, repeats), gemm_seconds(tensor, rank, repeats)
            # A default call must read the data twice for a core, and twice for a sweep.
            note = f"{ours / bare:.2f}× the GEMMs; no default call can take under {2 * bare:.3g} s"
            yield Row(case, ours, "its two GEMMs", bare, "s", note)
    length, rank = (60, 8) if options.quick else (500, 100)
    if options.wants(case := f"the least time, planted {length}³, rank {rank}"):
        tensor = problems.planted((length,) * 3, rank)
        call = functools.partial(aoadmm.factorize, tensor, rank, constraints="non_negative")
        seconds = [timed(functools.partial(call, random_state=s))[0] for s in options.seeds]
        note = f"two products find a core, and two make one sweep; aoadmm {spread(seconds)} s"
        yield Row(
            case, median(seconds), "four products", 2 * gemm_seconds(tensor, rank, 3), note=note
        )
    if options.wants(case := f"peak memory beyond the input, {side}³, rank 20"):
        extra, size = in_own_process(extra_memory, side, 20)
        yield Row(case, extra / MB, "the tensor", size / MB, "MB")
    if options.wants(case := "ten times the entries"):
        small = (side // 2,) * 3
        large = tuple(round(n * 10 ** (1 / 3)) for n in small)
        note = f"{small[0]}³ to {large[0]}³, rank 20"
        pairs = zip(
            ("a sweep", "memory"), ("s", "MB"), _cost(large, 20), _cost(small, 20), strict=True
        )
        for what, unit, big, little in pairs:
            grown = f"{note}: grows {big / little:.2g}×"
            yield Row(f"{case}: {what}", big, "the smaller", little, unit, grown)


def calls(options: Options) -> Iterator[Call]:
    for side, rank in [(60, 20)] if options.quick else [(400, 20), (200, 40), (500, 100)]:
        cube = functools.partial(problems.planted, (side,) * 3, rank)
        case = f"10 full sweeps, planted {side}³, rank {rank}"
        yield fit(case, cube, rank, n_iter_max=10, **FULL_SWEEPS)
    if not options.quick:
        case = "100 full sweeps, Indian Pines, rank 30"
        yield fit(case, problems.indian_pines, 30, n_iter_max=100, **FULL_SWEEPS)
