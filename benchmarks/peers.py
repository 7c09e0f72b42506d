"""Other tools' fits, each with the time at which it reached every error."""

import contextlib
import io
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals

from benchmarks import problems


@dataclass
class Course:
    """Seconds since the call, set-up included, and the error then. The last is recomputed."""

    seconds: list[float]
    errors: list[float]

    def time_to(self, goal: float) -> float:
        pairs = zip(self.seconds, self.errors, strict=True)
        return next((second for second, error in pairs if error <= goal), math.inf)


class _Clock(io.TextIOBase):
    """Notes when tensorly prints an iteration's error, for want of a callback."""

    def __init__(self) -> None:
        self.start, self.seconds = time.perf_counter(), []

    def write(self, text: str) -> int:
        if "reconstruction error" in text:
            self.seconds.append(time.perf_counter() - self.start)
        return len(text)


def hals(tensor: np.ndarray, rank: int, init: str, seed: int) -> Course:
    with contextlib.redirect_stdout(_Clock()) as clock:
        (weights, factors), errors = non_negative_parafac_hals(
            tensor, rank, init=init, random_state=seed, verbose=True, return_errors=True
        )
    final = problems.error(tensor, [factors[0] * weights, *factors[1:]])
    return Course(clock.seconds, [*map(float, errors[:-1]), final])


def masked_multiplicative(tensor: np.ndarray, rank: int, init: str, seed: int) -> Course:
    """tensorly's own errors include the filled-in entries, so only the last one is given."""
    seen = ~np.isnan(tensor)
    filled, mask = np.where(seen, tensor, 0), seen.astype(float)
    start = time.perf_counter()
    weights, factors = non_negative_parafac(filled, rank, init=init, mask=mask, random_state=seed)
    seconds = time.perf_counter() - start
    return Course([seconds], [problems.error(tensor, [factors[0] * weights, *factors[1:]])])


def scikit_learn_nmf(matrix: np.ndarray, rank: int, init: str, seed: int) -> Course:
    """Its default 200 iterations, with ``tol=0``, five at a time: its solver keeps no state."""
    from sklearn.decomposition import non_negative_factorization

    # It refuses negative entries, which the paper's noise can give. Errors are against the data.
    clipped, course, spent, left, right = np.maximum(matrix, 0), Course([], []), 0.0, None, None
    for _ in range(40):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            left, right, _ = non_negative_factorization(
                clipped, left, right, rank, init=init, tol=0, max_iter=5, random_state=seed
            )
        spent, init = spent + time.perf_counter() - start, "custom"
        course.seconds.append(spent)
        course.errors.append(problems.error(matrix, [left, right.T]))
    return course


@dataclass(frozen=True)
class Peer:
    name: str
    fit: Callable[[np.ndarray, int, str, int], Course]
    starts: tuple[str, ...]
    """The first is its default, which does not depend on the seed."""


HALS = Peer("tensorly HALS", hals, ("svd", "random"))
MASKED = Peer("tensorly masked non_negative_parafac", masked_multiplicative, ("svd", "random"))
NMF = Peer("scikit-learn NMF", scikit_learn_nmf, ("nndsvda", "random"))
