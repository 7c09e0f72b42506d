"""A start for PARAFAC2, in any of its forms, as plain factors that match the slices."""

import contextlib
from collections.abc import Collection
from typing import Any

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.arguments import GENERATED, start_array
from aoadmm.inputs.factors import Start, matched_start
from aoadmm.inputs.labels import Labelled, labels_of, unwrap
from aoadmm.models.parafac2.listing import SliceList, is_listing
from aoadmm.models.parafac2.reading import for_each
from aoadmm.tensors.slices import Slices

START_FORMS = "a fitted model, (a, bs, c), a Parafac2Tensor or a CPTensor"


def _completed(basis: np.ndarray) -> np.ndarray:
    """Make a basis with orthonormal rows square, as that of a slice shorter than the rank is."""
    rows, rank = basis.shape
    return basis if rows >= rank else np.vstack([basis, np.linalg.svd(basis)[2][rows:]])


def _parts(init: Any) -> tuple[Any, list[Any]]:
    """Return the weights and ``[a, bs, c]``."""
    if hasattr(init, "factors") and not hasattr(init, "projections"):
        return init.weights, list(init.factors)
    with contextlib.suppress(TypeError, ValueError):
        first, second, *third = init
        if not third:
            a, bs, c = second
            return first, [a, bs, c]
        (last,) = third
        if not (is_listing(last) and np.ndim(last[0]) == 2):
            return None, [first, second, last]
        a, square, c = second
        return first, [a, [_completed(to_numpy(basis)) @ to_numpy(square) for basis in last], c]
    known = f"{', '.join(GENERATED)}, {START_FORMS}"
    raise TypeError(f"init must be one of {known}, but got a {type(init).__name__}")


def outer_modes(source: SliceList) -> Labelled:
    """Return a stand-in for the data, with the modes 0 and 2 alone."""
    shape = len(source.arrays), source.arrays[0].shape[1]
    return Labelled(np.broadcast_to(0, shape), None, (labels_of(source, 0), labels_of(source, 2)))


def slices_start(
    init: Any, source: SliceList, data: Slices, rank: int, fixed: Collection[int]
) -> tuple[Any, list[Any]]:
    """Return a start as weights and three factors, of which the second is tall.

    Beside fixed factors, a model's amounts and profiles are dropped if they are of other slices.
    """
    weights, (a, bs, c) = _parts(init)
    keys, lengths = labels_of(init, 0), data.layout.lengths
    fitted = hasattr(init, "report") and set(fixed) == {2} and is_listing(bs)
    if fitted and sorted(map(len, bs)) != sorted(lengths):
        a = bs = None
    pair = Start((weights, [a, c]), fitted=True, labels=(keys, labels_of(init, 2)))
    found, (a, c) = matched_start(pair, outer_modes(source), {m // 2 for m in fixed if m != 1})
    if bs is None or (a is None and pair[1][0] is not None):
        return found, [a, None, c]
    if keys is not None and is_listing(bs) and labels_of(source, 0) is not None:
        bs = dict(zip(keys.tolist(), bs, strict=True)) if len(set(keys)) == len(keys) else bs
    profiles = [
        start_array(unwrap(b).tensor, (n, rank), data.like, f"init's factor 1 for {source.name(i)}")
        for i, (b, n) in enumerate(zip(for_each(bs, source, "init"), lengths, strict=True))
    ]
    return found, [a, data.layout.tall(profiles), c]
