"""The paper's recommenders on MovieLens-100K: the five-fold mean absolute error, by rank.

    python -m benchmarks.movielens path/to/ml-100k

MovieLens may not be redistributed. Its ``ml-100k`` folder is at grouplens.org/datasets/movielens.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

import aoadmm
from aoadmm import prox

FOLDS = range(1, 6)
STARS = 1, 5
LOSSES = "least_squares", "kl"
# With biases, the users' first column and the items' second are ones. They count towards the rank.
MODELS: dict[str, Any] = {
    "tikhonov": prox.Ridge(0.1),
    "non_negative": "non_negative",
    "biases": {mode: ["non_negative", prox.Fixed(1.0, columns=[mode])] for mode in (0, 1)},
}


class Fold(NamedTuple):
    train: coo_array
    test: coo_array


def _read(path: Path) -> np.ndarray:
    """Return a row for each rating: user and item, counted from 0, and the stars."""
    rows, seen = [], set()
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    for number, line in enumerate(raw.decode(encoding, "replace").splitlines(), 1):
        if not line.strip():
            continue
        try:
            user, item, stars = line.split()[:3]
            row = int(user) - 1, int(item) - 1, float(stars)
        except ValueError:
            row = None
        if row is None or min(row[:2]) < 0 or not STARS[0] <= row[2] <= STARS[1]:
            raise ValueError(
                f"{path}, line {number}: expected a user and an item counted from 1, "
                f"and 1 to 5 stars, but found {line[:60]!r}"
            )
        if row[:2] in seen:
            raise ValueError(f"{path}, line {number}: user {user} has rated item {item} already")
        seen.add(row[:2])
        rows.append(row)
    if not rows:
        raise ValueError(f"{path} has no ratings")
    return np.array(rows)


def read_folds(folder: Path) -> list[Fold]:
    tables = [[_read(folder / f"u{k}.{part}") for part in ("base", "test")] for k in FOLDS]
    shape = tuple(int(max(t[:, m].max() for pair in tables for t in pair)) + 1 for m in (0, 1))
    return [
        Fold(*(coo_array((t[:, 2], tuple(t[:, :2].T.astype(int))), shape=shape) for t in pair))
        for pair in tables
    ]


def fit(train: coo_array, rank: int, model: str, loss: str, seed: int = 0) -> aoadmm.Factorization:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing is observed")  # `predictions` sees to those
        return aoadmm.factorize(
            train,
            rank,
            constraints=MODELS[model],
            loss=loss,
            unlisted="missing",
            tol=1e-4,
            random_state=seed,
        )


def predictions(fitted: aoadmm.Factorization, fold: Fold) -> np.ndarray:
    """Return stars for the test ratings. A user or item with no training rating gets the mean."""
    pairs = zip(fold.test.coords, fold.train.coords, strict=True)
    known = np.all([np.isin(asked, seen) for asked, seen in pairs], axis=0)
    return np.where(known, fitted.predict(fold.test.coords), fold.train.data.mean()).clip(*STARS)


def score(folds: Sequence[Fold], rank: int, model: str, loss: str) -> np.ndarray:
    """Return the mean over folds of the test MAE, the same in whole stars, and a fit's seconds."""
    rows = []
    for fold in folds:
        start = time.perf_counter()
        fitted = fit(fold.train, rank, model, loss)
        seconds, stars = time.perf_counter() - start, predictions(fitted, fold)
        rows.append([*(np.abs(s - fold.test.data).mean() for s in (stars, stars.round())), seconds])
    return np.mean(rows, axis=0)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.movielens",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path, help="holds u1.base, u1.test, ... u5.test")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 3, 4, 5, 6, 8, 10])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    args = parser.parse_args(arguments)
    if min(args.ranks) < 1 + ("biases" in args.models):
        parser.error("ranks must be 1 or more, and 2 or more for the model with biases")
    try:
        folds = read_folds(args.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"{'loss':<14}{'model':<14}{'rank':>4}{'MAE':>8}{'rounded':>9}{'s a fit':>9}")
    for loss in args.losses:
        for model in args.models:
            for rank in args.ranks:
                plain, rounded, seconds = score(folds, rank, model, loss)
                line = f"{loss:<14}{model:<14}{rank:>4}{plain:>8.4f}{rounded:>9.4f}{seconds:>9.2f}"
                print(line, flush=True)


if __name__ == "__main__":
    main()
