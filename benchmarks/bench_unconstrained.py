"""Whole default calls without constraints, beside pyTensorlab's ``cpd`` at its own defaults.

That compresses, starts by algebra and takes Gauss-Newton steps.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import aoadmm
from benchmarks import known_answers, problems
from benchmarks.calls import error, fit
from benchmarks.harness import Call, Options, Row, has_shared_data
from benchmarks.race import whole_calls


def _alike() -> np.ndarray:
    rng = np.random.default_rng(0)
    return known_answers.hard(rng, positive=False, cosine=0.99, noise=0.001).values


# The name, the data and the rank.
CASES = [
    ("cosines of 0.99, rank 4", _alike, 4),
    ("amino acids, rank 3", problems.amino, 3),
    ("planted 200³, rank 40", partial(problems.planted, (200,) * 3, 40), 40),
    ("Indian Pines, rank 10", problems.indian_pines, 10),
]


def _cases(options: Options) -> Iterator[Any]:
    for case, load, rank in CASES[: 1 if options.quick else None]:
        if options.wants(case) and (load is not problems.amino or has_shared_data(case)):
            yield case, load, rank


def _ours(rank: int, tensor: np.ndarray, seed: int) -> Any:
    return aoadmm.factorize(tensor, rank, random_state=seed)


def _theirs(rank: int, tensor: np.ndarray, seed: int) -> Any:
    import pytensorlab

    return 1.0, list(pytensorlab.cpd(tensor, rank, print_steps=False)[0].factors)


def run(options: Options) -> Iterator[Row]:
    for case, load, rank in _cases(options):
        peer = "pyTensorlab cpd", partial(_theirs, rank)
        yield whole_calls(case, [load()], partial(_ours, rank), peer, error, options)


def calls(options: Options) -> Iterator[Call]:
    return (fit(*each) for each in _cases(options))
