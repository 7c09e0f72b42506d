"""From a list of slices, with their masks and weights, to one tall matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, dtype_name, full, is_complex, isfinite, to_numpy
from aoadmm.backend.linalg import contiguous, inner
from aoadmm.backend.sparse_formats import densified
from aoadmm.inputs import dense, matching
from aoadmm.inputs.data import SLICES_NAMED, Data, check_domain
from aoadmm.inputs.labels import aligned, labels_of, shape_of, unwrap
from aoadmm.losses import Loss
from aoadmm.models.parafac2.listing import SliceList, is_listing, listed, naming_slice
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.ragged import Ragged
from aoadmm.tensors.slices import Slices
from aoadmm.tensors.summary import Summary


def _is_one_for_all(extra: Any) -> bool:
    """Say whether a list is a row of flags or weights, and not one item for each slice."""
    return isinstance(extra, list | tuple) and all(map(np.isscalar, extra))


def for_each(extra: Any, source: SliceList, name: str) -> list[Any]:
    """Return each slice's share of a mask, of weights, or of a start."""
    count, wanted = len(source.arrays), labels_of(source, 0)
    if extra is None or _is_one_for_all(extra):
        return [extra] * count
    if is_listing(extra):
        items, keys = listed(extra)
        if isinstance(extra, Mapping) and wanted is None:
            wanted = np.arange(count)
    else:
        whole = unwrap(aligned(extra, source.whole, name) if source.whole else extra)
        if len(shape := shape_of(whole.tensor)) < 3:
            return [whole] * count
        items, keys = list(densified(whole.tensor)), labels_of(whole, 0)
        if shape[0] == 1:
            return items * count
    if keys is not None and wanted is not None:
        order = matching.positions(wanted, keys, name, spare=True, gaps=False)
        items = items if order is None else [items[place] for place in order]
    if len(items) != count:
        raise ValueError(f"{name} is for {len(items)} slices, but there are {count}")
    return items


def _beside(extra: Any, source: SliceList, index: int, name: str) -> Any:
    """Arrange a slice's mask as the slice is."""
    if extra is None:
        return None
    given = source.given[index]
    extra = aligned(extra, given.source, name)
    extra = extra.filled(0) if np.ma.isMaskedArray(extra) else densified(extra)
    extra, shape = dense.as_array(extra, name), shape_of(source.arrays[index])
    if given.rows is not None and tuple(extra.shape) == shape and given.columns is None:
        return extra  # it comes without the slice's padding
    dense.check_broadcasts(tuple(extra.shape), shape_of(given.source.tensor), name)
    return given.arranged(extra.reshape(*[1] * (2 - extra.ndim), *extra.shape))


def _converted(
    source: SliceList, hiding: list[list[Any]], index: int, loss: Loss, searched: bool
) -> Dense:
    with naming_slice(source.name(index)):
        pairs = zip(hiding, ("mask", "entry_weights"), strict=True)
        mask, weights = (_beside(each[index], source, index, name) for each, name in pairs)
        look = searched or loss._domain() is not None
        part = dense.convert(source.arrays[index], mask, weights, look_for_nan=look)
        if is_complex(part.values):
            raise ValueError("the tensor is complex, but PARAFAC2 is fitted to real data only")
        if searched:
            advice = "mark a missing entry with NaN or a mask in place of inf"
            dense.refuse_entries(part.find(_not_finite), "the tensor", "infinite", advice)
        check_domain(part, loss)
    return part


def _not_finite(values: Array) -> Array:
    return ~isfinite(values)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - SLICES_NAMED} more" if len(names) > SLICES_NAMED else ""
    return ", ".join(names[:SLICES_NAMED]) + more


def _with_gaps(source: SliceList, data: Slices, squares: float) -> Data:
    """Count what is observed, and say where nothing is."""
    layout = data.layout
    weights: Array = data.weights
    by_row, by_column = (to_numpy((weights > 0).sum(axis)) for axis in (1, 0))
    if not (count := float(by_row.sum())):
        raise ValueError("nothing is observed: every entry is NaN, masked or of weight 0")
    rows = [own[: len(x)] for own, x in zip(layout.slices(by_row), source.arrays, strict=True)]
    by_slice = np.array([own.sum() for own in rows])
    empty, columns = np.flatnonzero(by_slice == 0), np.flatnonzero(by_column == 0)
    holed = [i for i, own in enumerate(rows) if own.any() and not own.all()]
    labels = labels_of(source, 2)
    places = (
        _some([source.name(i) for i in empty.tolist()]),
        _some([f"{(rows[i] == 0).sum()} of the rows of {source.name(i)}" for i in holed]),
        _some([f"column {j}" + ("" if labels is None else f" ({labels[j]})") for j in columns]),
    )
    warnings = [
        place and f"nothing is observed in {place}, so the data does not determine the factor there"
        for place in places
    ]
    weight = float(to_numpy(weights.sum(1)).sum(dtype=float))
    unseen = [own if len(own) else None for own in (empty, np.flatnonzero(by_row == 0), columns)]
    summary = Summary(count, squares, weight, float(weights.max()))
    return Data(data, summary, tuple(unseen), warnings, (by_slice, by_row, by_column))


def read_slices(
    source: SliceList, mask: Any, entry_weights: Any, loss: Loss, least_rows: int = 0
) -> Data:
    """Return the slices as `Slices`, in the widest of their dtypes, with a warning for each mode.

    Clean data is checked by its sum of squares alone, and is searched only if that fails.
    A slice with fewer than ``least_rows`` gets missing rows up to that.
    """
    hiding = [for_each(mask, source, "mask"), for_each(entry_weights, source, "entry_weights")]
    for searched in (False, True):
        parts = [_converted(source, hiding, i, loss, searched) for i in range(len(source.arrays))]
        like = max((part.values for part in parts), key=dtype_name)
        layout = Ragged(tuple(max(int(part.shape[0]), least_rows) for part in parts))
        values = _tall(layout, parts, [part.values for part in parts], like)
        if np.isfinite(squares := float(inner(values, values))):
            break
    rows = sum(map(len, source.arrays))
    count = float(rows * values.shape[1])
    unpadded = rows == (sum(layout.lengths) if loss.is_least_squares else layout.rows)
    if unpadded and all(part.complete for part in parts):
        return Data(Slices(values, None, layout), Summary(count, squares, count), (None,) * 3)
    seen = [full(p.values.shape, 1, like) if p.complete else p.weights for p in parts]
    return _with_gaps(source, Slices(values, _tall(layout, parts, seen, like), layout), squares)


def _tall(layout: Ragged, parts: list[Dense], arrays: list[Array], like: Array) -> Array:
    pairs = zip(parts, arrays, strict=True)
    return contiguous(layout.tall([asarray(p.in_mode_order(x), like) for p, x in pairs]))
