"""Observed entries that fall into groups with nothing in common.

If the slices of two modes split so that no observed entry joins one part to the other, a part's
rows can grow in one factor and shrink in the other, and the model of the data stays the same.
"""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.backend.stacks import as_batch
from aoadmm.inputs import matching
from aoadmm.inputs.labels import labels_of
from aoadmm.inputs.observed import Observed, Reading
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Memo

# Each step of the search is a pass over the data. It gives up on a longer chain of overlaps.
MOST_STEPS = 100


def _touched(tensor: Tensor, rows: np.ndarray, axis: int, other: int) -> np.ndarray:
    """Return a mask of the slices of ``other`` that share an observed entry with ``rows``."""
    if tensor.complete:
        return np.full(tensor.shape[other], rows.any())
    columns = [rows if a == axis else np.ones(n) for a, n in enumerate(tensor.shape)]
    factors = [asarray(column[:, None].astype(float), tensor.like) for column in columns]
    return to_numpy(tensor.weight_grams(as_batch(factors), other, Memo())).ravel() != 0


def _group(
    observed: Observed, mode: int, counts: np.ndarray, links: Sequence[tuple[Reading, int, int]]
) -> np.ndarray | None:
    """Return a mask of a mode's rows that ``links`` join to the fullest, unless they join all.

    Each link is an array, its axis of the mode, and another of its axes.
    """
    reached = [np.zeros(length, bool) for length in observed.shape]
    reached[mode][counts.argmax()] = True
    for _ in range(MOST_STEPS // 2):
        before = reached[mode].copy()
        for own, *pair in links:
            for here, there in (pair, pair[::-1]):
                rows = reached[own.modes[here]][own.rows_of(here)]
                found = _touched(own.data.tensor, rows, here, there)
                reached[own.modes[there]][own.rows_of(there)] |= found
        if reached[mode][counts > 0].all():
            return None
        if (reached[mode] == before).all():
            return before
    return None


def _partners(observed: Observed, mode: int, own: Reading, fixed: Collection[int]) -> list[int]:
    """Return the axes of an array whose factor could make up for a change in a mode's."""
    having = {name for name, *_ in observed.axes(mode)}
    return [
        axis
        for axis, other in enumerate(own.modes)
        if other != mode
        and other not in fixed
        and all(name in having for name, *_ in observed.axes(other))
    ]


def separate_groups(observed: Observed, fixed: Collection[int] = ()) -> list[str]:
    """Return a warning if the scales of some slices cannot be compared. A fixed mode sets them."""
    free = [m for m in range(len(observed.shape)) if m not in fixed]
    for mode in [] if observed.complete else free:
        counts, axes = observed.counts(mode), list(observed.axes(mode))
        by_name, total = dict(zip(observed.arrays, counts, strict=True)), counts.sum(0)
        # Two slices that each meet over half of another mode's must meet the same one.
        if any(2 * by_name[n][total > 0].min() > x.data.slice_size(a) for n, x, a in axes):
            continue
        options = [[(x, a, b) for b in _partners(observed, mode, x, fixed)] for _, x, a in axes]
        for links in itertools.islice(itertools.product(*options), MOST_STEPS):
            if (group := _group(observed, mode, total, links)) is None:
                continue
            apart = min(np.flatnonzero(~group & (total > 0)), np.flatnonzero(group), key=len)
            labels = labels_of(observed, mode)
            named = (
                matching.some(apart, "slice") if labels is None else matching.some(labels[apart])
            )
            others = " or ".join(dict.fromkeys(observed.describe(x.modes[b]) for x, _, b in links))
            return [
                f"the observed entries fall into groups that share nothing: on "
                f"{observed.describe(mode)}, no slice of {others} is observed both for the {named} "
                "and for the others, so their scales cannot be compared; put them on common "
                "labels, or fit each group by itself"
            ]
    return []
