"""Stacking arrays of any kind along a new first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import name_of, using
from aoadmm.backend.tracing import traced_beside
from aoadmm.inputs import sparse


def _listed(arrays: Sequence[Any], unlisted: str) -> Any:
    import scipy.sparse

    parts = [
        sparse.as_scipy(x, unlisted) if sparse.backend_of(x) else scipy.sparse.coo_array(x)
        for x in arrays
    ]
    owners = np.repeat(range(len(parts)), [part.nnz for part in parts])
    coords = map(np.concatenate, zip(*(part.coords for part in parts), strict=True))
    values = np.concatenate([part.data for part in parts])
    return scipy.sparse.coo_array((values, (owners, *coords)), (len(parts), *parts[0].shape))


def stacked(arrays: Sequence[Any]) -> Any:
    """Return one array, which keeps its parts' masks, sparsity, laziness and device."""
    if any(hasattr(x, "dask") for x in arrays):
        return np.stack(arrays)  # which Dask takes over
    if all(name_of(x) == "pytorch" for x in arrays) or not any(map(sparse.backend_of, arrays)):
        like = next((x for x in arrays if name_of(x) != "numpy"), None)
        if like is None:
            return (np.ma.stack if any(map(np.ma.isMaskedArray, arrays)) else np.stack)(arrays)
        with using(name_of(like), gradients=True):
            return tl.stack(
                [
                    x if name_of(x) != "numpy" else traced_beside(np.ma.filled(x, np.nan), like)
                    for x in arrays
                ]
            )
    # A listed zero may be an observation, so each stays.
    return _listed(arrays, "zero")
