"""From any kind of array to a layout, with the checks that hold for them all."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoadmm.backend import name_of
from aoadmm.backend.arrays import is_complex, isfinite, to_numpy
from aoadmm.inputs import chunked, dense, sparse
from aoadmm.inputs.labels import Labelled, describe_mode, labels_of
from aoadmm.losses import Loss
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.summary import Summary, observed_by_row, sum_of_squares

SLICES_NAMED = 8


@dataclass(frozen=True)
class Data:
    tensor: Tensor
    summary: Summary
    unseen: tuple[np.ndarray | None, ...]
    """For each mode, the indices at which nothing is observed, if any."""
    warnings: list[str] = field(default_factory=list)
    """One for each mode that has such indices."""
    counts: tuple[np.ndarray, ...] = ()
    """For each mode, how many entries are observed at each index. Empty if all are."""
    hiding: tuple[Any, Any] = None, None
    """The mask and the weights, as they were given."""

    def slice_size(self, mode: int) -> int:
        return math.prod(self.tensor.shape) // self.tensor.shape[mode]


def backend_of(array: Any) -> str:
    return "numpy" if chunked.recognises(array) else sparse.backend_of(array) or name_of(array)


def _not_finite(values: Any) -> Any:
    return ~isfinite(values)


def _layout(source: Labelled, mask: Any, weights: Any, unlisted: str) -> tuple[Tensor, float]:
    tensor: Tensor
    array, in_memory = source.tensor, False
    if chunked.recognises(array):
        tensor = chunked.convert(array, mask, weights, unlisted)
    elif sparse.backend_of(array):
        tensor = sparse.convert(array, mask, weights, unlisted, table=source.labels is not None)
    else:
        tensor, in_memory = dense.convert(array, mask, weights, look_for_nan=False), True
    squares = sum_of_squares(tensor)
    # The sum is needed anyway, so clean data is checked without a pass of its own.
    if in_memory and tensor.complete and not math.isfinite(squares):
        tensor = dense.convert(array, mask, weights, look_for_nan=True)
        squares = sum_of_squares(tensor)
    if not math.isfinite(squares):
        advice = "mark a missing entry with NaN or a mask in place of inf"
        dense.refuse_entries(tensor.find(_not_finite), "the tensor", "infinite", advice)
    return tensor, squares


def unseen_warning(where: str, rows: np.ndarray, labels: np.ndarray | None) -> str:
    named = [f"{i}" if labels is None else f"{i} ({labels[i]})" for i in rows[:SLICES_NAMED]]
    more = f" and {len(rows) - SLICES_NAMED} more" if len(rows) > SLICES_NAMED else ""
    return (
        f"nothing is observed in slice{'s' * (len(rows) > 1)} {', '.join(named)}{more} of "
        f"{where}, so the data does not determine the factor there"
    )


def read_data(source: Labelled, mask: Any, entry_weights: Any, unlisted: str) -> Data:
    if not isinstance(unlisted, str) or unlisted not in ("zero", "missing"):
        raise ValueError(f"unknown unlisted={unlisted!r}; the known ones are zero and missing")
    tensor, squares = _layout(source, mask, entry_weights, unlisted)
    order = len(tensor.shape)
    if tensor.complete:
        count = float(math.prod(tensor.shape))
        return Data(tensor, Summary(count, squares, count), (None,) * order)
    unseen, warnings, by_mode = [], [], []
    for mode in range(order):
        counts, weights = map(to_numpy, observed_by_row(tensor, mode))
        if not counts.any():
            raise ValueError(
                "nothing is observed: every entry is NaN, masked, unlisted or of weight 0"
            )
        by_mode.append(counts)
        rows = np.flatnonzero(counts == 0)
        unseen.append(rows if len(rows) else None)
        if len(rows):
            where = describe_mode(mode, source.mode_names)
            warnings.append(unseen_warning(where, rows, labels_of(source, mode)))
    count, weight = float(counts.sum(dtype=float)), float(weights.sum(dtype=float))
    summary = Summary(count, squares, weight, tensor.peaks()[1])
    return Data(tensor, summary, tuple(unseen), warnings, tuple(by_mode), (mask, entry_weights))


def check_domain(tensor: Tensor, loss: Loss) -> None:
    name, domain = type(loss).__name__, loss._domain()
    if is_complex(tensor.like) and not loss.allows_complex:
        raise ValueError(f"the {name} loss has no meaning for complex data")
    if domain is None:
        return
    outside, wanted = domain
    if tensor.implicit_zeros and outside(np.zeros(())):
        raise ValueError(
            f"the {name} loss needs data {wanted}, but the unlisted entries are zeros; "
            'pass unlisted="missing" if they were not observed'
        )
    fault = f"outside the domain of the {name} loss"
    dense.refuse_entries(tensor.find(outside), "the tensor", fault, f"it needs data {wanted}")
