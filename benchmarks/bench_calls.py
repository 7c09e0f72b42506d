"""Whole default calls, from their start until they return."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
import tensorly.datasets

from benchmarks import problems, sparse_problems
from benchmarks.calls import NON_NEGATIVE, drop_in, fit
from benchmarks.harness import Call, Options, Row, has_shared_data
from benchmarks.versus import time_calls

# The flights have many local minima, whose errors differ by about this share.
FLIGHTS_SLACK = 0.02


def serology() -> np.ndarray:
    return np.asarray(tensorly.datasets.load_covid19_serology().tensor, dtype=float)


def calls(options: Options) -> Iterator[Call]:
    pines, digits, side, rank, counts, sweeps = (
        (3, 3, 60, 8, 3, 5) if options.quick else (30, 50, 500, 100, 20, 200)
    )
    case = f"Indian Pines, rank {pines}"
    yield fit(f"{case}, non-negative", problems.indian_pines, pines, **NON_NEGATIVE)
    yield drop_in(f"{case}, parafac", problems.indian_pines, "parafac", pines)
    cube = partial(problems.planted, (side,) * 3, rank)
    yield fit(f"Table 2: planted {side}³, rank {rank}", cube, rank, **NON_NEGATIVE)
    yield fit(f"MNIST 5000×784, rank {digits}", problems.mnist, digits, **NON_NEGATIVE)
    stack = f"MNIST as a stack of images, rank {digits // 5 or 1}"
    yield fit(stack, lambda: problems.mnist().reshape(-1, 28, 28), digits // 5 or 1, **NON_NEGATIVE)
    yield fit("kinetic data with its gaps, rank 4", problems.kinetic, 4, **NON_NEGATIVE)
    yield fit("COVID-19 serology, rank 2, unconstrained", serology, 2)
    if has_shared_data(case := "amino acids, rank 3"):
        yield fit(case, problems.amino, 3, **NON_NEGATIVE)
    case = f"flights, sparse, rank {counts}, {sweeps} sweeps"
    call = fit(case, sparse_problems.flights, counts, n_iter_max=sweeps, tol=0, **NON_NEGATIVE)
    yield dataclasses.replace(call, slack=FLIGHTS_SLACK)


def run(options: Options) -> Iterator[Row]:
    return time_calls(__name__, options)
