"""The data without some of its entries, and the score of a model on those."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.analysis.selection.holdout import Holdout, Indices, Score, hold_out
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.backend.sharding import beside
from aoadmm.backend.sparse_formats import Listing
from aoadmm.inputs import chunked
from aoadmm.inputs.observed import Observed, Reading, computing_on, naming
from aoadmm.results.base import Result


def _turns(modes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the other orders of an array's axes that leave its model as it is."""
    orders = itertools.permutations(range(len(modes))) if len(set(modes)) < len(modes) else ()
    return [order for order in orders if tuple(modes[a] for a in order) == modes][1:]


def _mirrored(held: Indices, own: Reading, longest: int) -> Iterator[Indices]:
    """Yield the entries of a symmetric array that would give the held-out ones away."""
    for order in _turns(own.modes):
        rows = [own.rows_of(axis) for axis in range(len(own.modes))]
        places = [np.full(longest, -1) for _ in rows]
        for place, each in zip(places, rows, strict=True):
            place[each] = np.arange(len(each))
        found = np.array([places[axis][rows[a][held[a]]] for axis, a in enumerate(order)])
        yield tuple(found[:, (found >= 0).all(0)])


def _without(training: dict[str, Any], entries: Indices) -> dict[str, Any]:
    """Hide more entries from a block, in the way in which the held-out ones are."""
    tensor, weights = training["tensor"], training["entry_weights"]
    if chunked.recognises(tensor):
        raise TypeError("select_rank needs a symmetric block in memory, as with .compute()")
    if not isinstance(tensor, Listing):
        host = to_numpy(weights).copy()
        host[entries] = 0
        return training | {"entry_weights": beside(host, tensor, host.dtype.name)}
    listed, hidden = (np.ravel_multi_index(x, tensor.shape) for x in (tensor.indices, entries))
    kept = ~np.isin(listed, hidden)
    places, values = tuple(index[kept] for index in tensor.indices), to_numpy(tensor.values)[kept]
    values = values / kept.mean() if training["unlisted"] == "zero" else values
    return training | {
        "tensor": Listing(places, asarray(values, tensor.values), tensor.shape),
        "entry_weights": weights and Listing(places, weights.values[kept], tensor.shape),
    }


@dataclass(frozen=True)
class Division:
    """Each array sets some of its own entries aside."""

    whole: Observed
    training: Observed
    holdouts: dict[str, Holdout]

    @classmethod
    def of(cls, observed: Observed, share: float, seed: int) -> "Division":
        flat, holdouts, rest = observed.flat, {}, {}
        for number, (name, own) in enumerate(flat.arrays.items()):
            mask, weights = own.data.hiding
            arrays = {"tensor": own.source.tensor, "mask": mask, "entry_weights": weights}
            with naming(name), computing_on(flat.backend):
                fewer = share / (1 + len(_turns(own.modes)))
                holdouts[name] = hold_out(own.data.tensor, arrays, own.loss, fewer, seed + number)
                rest[name] = holdouts[name].training
                for entries in _mirrored(holdouts[name].indices, own, max(flat.shape)):
                    rest[name] = _without(rest[name], entries)
        training = observed.with_entries({n: {"unlisted": "zero"} | x for n, x in rest.items()})
        return cls(observed, training, holdouts)

    @property
    def weight(self) -> float:
        """That of all the observed entries, over which losses are means."""
        return sum(own.data.summary.weight for own in self.whole.arrays.values())

    def score(self, model: Result) -> Score:
        flat, parts, terms = self.whole.flat, model._parts(), []
        loss = squares = total = 0.0
        with computing_on(flat.backend):
            for name, own in flat.arrays.items():
                score, summary = self.holdouts[name].score(parts[name]), own.data.summary
                share = own.weight * summary.weight / self.weight
                size = own.weight * summary.squares if len(parts) > 1 else 1.0
                loss, squares = loss + share * score.loss, squares + size * score.error**2
                total += size
                terms.append(share * score.terms)
        return Score(math.sqrt(squares / (total or 1.0)), loss, np.concatenate(terms))
