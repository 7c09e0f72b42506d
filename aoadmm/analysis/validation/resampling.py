"""Split-half analysis and the jackknife.

Harshman and De Sarbo (1984), "An application of PARAFAC to a small sample problem"; Riu and Bro
(2003), "Jack-knife technique for outlier detection and estimation of standard errors in PARAFAC
models".
"""

import itertools

import numpy as np

from aoadmm.backend.arrays import abs2
from aoadmm.results.matching import aligned_to

SPLITS, CANDIDATES = 3, 200
# A split is fair if it tells components apart at least this share as well as the best one does.
FAIR = 0.7
# More groups make standard errors more exact, at one refit each. With 30 they are within 13%.
GROUPS = 30
# Refits of a model that the data does not determine drift for as long as they are let, so they get
# fewer sweeps, and their standard errors are only lower bounds.
SETTLED_SWEEPS, UNSETTLED_SWEEPS = 200, 25


Factors = list[np.ndarray]


def _determinacy(scores: np.ndarray) -> float:
    """Return the least singular value of any two columns, which is 0 if they are parallel."""
    gram = scores.conj().T @ scores
    squares = gram.diagonal().real
    mean, gap = (squares[:, None] + squares) / 2, (squares[:, None] - squares) / 2
    least = mean - np.sqrt(gap**2 + abs2(gram))
    np.fill_diagonal(least, squares)
    return float(np.sqrt(max(least.min(), 0)))


def splits_of(scores: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return flags of shape ``(splits, 2, slices)``, for random halves of the ``seen`` slices.

    A half that lacks a component, or has two in fixed proportion, would fail whatever the model. So
    with few slices, or rare components, only the splits that avoid this are taken.
    """
    rows, drawn = np.flatnonzero(seen), {}
    for _ in range(CANDIDATES if len(rows) <= 10 * CANDIDATES else 4 * SPLITS):
        first = np.isin(np.arange(len(seen)), rng.permutation(rows)[: len(rows) // 2])
        first = first if first[rows[0]] else seen & ~first
        drawn[first.tobytes()] = np.array([first, seen & ~first])
    splits, alive = np.array(list(drawn.values())), scores[:, scores.any(0)]
    if not alive.size:
        return splits[:SPLITS]
    merits = np.array([min(_determinacy(alive[half]) for half in split) for split in splits])
    return splits[merits >= FAIR * merits.max()][:SPLITS]


def stratified_splits(scores: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Halve each group of slices that the same arrays have, so that no half lacks one."""
    if len(seen) == 1:
        return splits_of(scores, seen[0], rng)
    splits = np.zeros((SPLITS, 2, seen.shape[1]), bool)
    for kind in np.unique(seen[:, seen.any(0)], axis=1).T:
        group = (kind == seen.T).all(1)
        found = splits_of(scores * scores[group].any(0), group, rng)
        for number, split in enumerate(splits):
            halves, counts = found[number % len(found)], split[:, seen[kind].any(0)].sum(1)
            order = np.argsort(-halves.sum(1))  # the larger half goes where there are fewer
            split |= halves[order if counts[0] <= counts[1] else order[::-1]]
    return np.unique(splits, axis=0)


def in_pairs(
    fits: list[Factors], units: Factors, modes: list[int], paired: bool = True
) -> tuple[np.ndarray, tuple[tuple[Factors, Factors], ...]]:
    """Return each column's least congruence on ``modes``, and the halves in the model's order.

    ``fits`` has each split's two halves in turn.
    """
    halves = [aligned_to(units, factors, modes, paired) for factors in fits]
    pairs = tuple(zip(halves[::2], halves[1::2], strict=True))
    least = np.ones(max(units[m].shape[1] for m in modes))
    for (a, b), m in itertools.product(pairs, modes):
        cosines = abs((a[m].conj() * b[m]).sum(0))
        least[: len(cosines)] = np.minimum(least[: len(cosines)], cosines)
    return least, pairs


def _widening(count: int) -> float:
    """Return the factor by which two errors from ``count`` refits cover as two known ones would.

    The jackknife's variance is itself an estimate, so an error over it follows Student's t.
    """
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(count - 1, ndtr(2))) / 2


def groups_of(seen: np.ndarray) -> np.ndarray:
    """Return a row of flags for each of the jackknife's refits, true for the slices it keeps."""
    count = min(GROUPS, int(seen.sum()))
    return seen & (np.where(seen, (seen.cumsum() - 1) % count, -1) != np.arange(count)[:, None])


def jackknife(found: list[Factors], units: Factors, modes: list[int], paired: bool) -> Factors:
    """Return the standard errors of ``units``, which hold on ``modes``, from the refits."""
    fits = [aligned_to(units, factors, modes, paired) for factors in found]
    spreads = (np.sqrt((len(fits) - 1) * np.var(each, axis=0)) for each in zip(*fits, strict=True))
    return [_widening(len(fits)) * spread for spread in spreads]
