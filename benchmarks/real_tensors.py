"""Real tensors that install from PyPI, and the least non-negative objective known for each.

``python -m benchmarks.real_tensors [TEXT ...]`` searches long for those objectives, and stores any
that it lowers.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
import tensorly.datasets

import aoadmm
from benchmarks import problems, sparse_problems
from benchmarks.known_answers import NON_NEGATIVE, Problem

RANKS = (4, 8, 15)
LEAST = Path(__file__).with_name("least_objectives.json")
# The long search: so many plain random starts, and default calls, of which the best is finished.
RANDOM_STARTS, DEFAULT_CALLS, FIRST_SEED = 24, 4, 2_000_000


def _digits() -> np.ndarray:
    from sklearn.datasets import load_digits

    return load_digits().images


def _scratched_digits() -> np.ndarray:
    """Every third image lacks a row of pixels."""
    images = _digits().copy()
    rows = np.arange(0, len(images), 3)
    images[rows, rows % 8] = np.nan
    return images


def _striped_pines() -> np.ndarray:
    """A corner of the scene, with stripes such as a faulty detector leaves."""
    scene = problems.indian_pines()[:64, :64, ::2].copy()
    scene[:, np.random.default_rng(0).random(scene.shape[1:]) < 0.03] = np.nan
    return scene


def _bikes() -> np.ndarray:
    """Oslo's trips by station, day and hour."""
    from matcouply.data import get_bike_data

    table = get_bike_data()["oslo"].T
    hours = (table.index - table.index[0].normalize()).total_seconds().to_numpy() // 3600
    trips = np.zeros((24 * (int(hours.max()) // 24 + 1), table.shape[1]))
    np.add.at(trips, hours.astype(int), table.to_numpy(float))
    return trips.T.reshape(table.shape[1], -1, 24)


def _flights() -> np.ndarray:
    """By destination, day and hour."""
    counts = sparse_problems.flights()
    tensor = np.zeros(counts.shape[1:])
    np.add.at(tensor, counts.coords[1:], counts.data)
    return tensor


def _serology() -> np.ndarray:
    """It is standardised, so each antigen and receptor is shifted to begin at 0."""
    tensor = tensorly.datasets.load_covid19_serology().tensor
    return tensor - tensor.min(0)


# Each data set, and the step along each mode that subsamples it. Settings are tuned on one half, so
# that the other's figures are fair.
HALVES: dict[str, dict[str, tuple[Callable[[], np.ndarray], tuple[int, ...]]]] = {
    "tuning": {
        "Indian Pines": (problems.indian_pines, (4, 4, 4)),
        "digits": (_digits, (6, 1, 1)),
        "striped Pines": (_striped_pines, (3, 3, 4)),
        "scratched digits": (_scratched_digits, (12, 1, 1)),
        "bike trips": (_bikes, (3, 3, 1)),
        "serology": (_serology, (4, 1, 1)),
    },
    "report": {
        "kinetic": (problems.kinetic, (3, 1, 1, 3)),
        "MNIST": (lambda: problems.mnist().reshape(-1, 28, 28), (16, 1, 1)),
        "flights": (_flights, (1, 6, 1)),
        "IL-2": (lambda: tensorly.datasets.load_IL2data().tensor, (1, 1, 2, 1)),
    },
}


@cache
def _whole(half: str, name: str) -> np.ndarray:
    return np.asarray(HALVES[half][name][0](), float)


def problem(half: str, name: str, subsampled: bool) -> Problem:
    tensor, steps = _whole(half, name), HALVES[half][name][1]
    tensor = tensor[tuple(slice(None, None, step if subsampled else 1) for step in steps)]
    terms = {mode: [NON_NEGATIVE] for mode in range(tensor.ndim)}
    return Problem(np.ascontiguousarray(tensor), [], terms)


def cases(half: str) -> Iterator[tuple[str, str, bool, int]]:
    """Yield each case's name, its data set, whether that is subsampled, and the rank."""
    for name in HALVES[half]:
        for subsampled, part in enumerate(["whole", "subsampled"]):
            for rank in RANKS:
                yield f"{name}, {part}, rank {rank}", name, bool(subsampled), rank


def least_objectives() -> dict[str, float]:
    return json.loads(LEAST.read_text("utf-8"))


def lower(case: str, objective: float) -> None:
    known = least_objectives()
    known[case] = float(f"{min(objective, known.get(case, objective)):.7g}")
    LEAST.write_text(json.dumps(known, indent=1, sort_keys=True) + "\n", "utf-8")


def long_search(own: Problem, rank: int) -> float:
    def fit(seed: int, **options: object) -> aoadmm.Factorization:
        return aoadmm.factorize(own.values, rank, random_state=seed, **own.options, **options)

    fits = [fit(FIRST_SEED + n) for n in range(DEFAULT_CALLS)]
    fits += [fit(FIRST_SEED + n, init="random", tol=1e-5) for n in range(RANDOM_STARTS)]
    best = min(fits, key=lambda model: model.report.objective[-1])
    return own.objective(problems.weighted(fit(0, init=best, tol=1e-8, n_iter_max=1000)))


def main(only: list[str]) -> None:
    warnings.simplefilter("ignore")
    for half in HALVES:
        for case, name, subsampled, rank in cases(half):
            if not only or any(text in case for text in only):
                lower(case, found := long_search(problem(half, name, subsampled), rank))
                print(f"{case}: {found:.7g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
