"""The tables by which pictures, reports and files show any kind of model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import labels_of
from aoadmm.results.description import mode_name

Shares = dict[str, np.ndarray]
"""Each column's share of each block's squares or counts. A lone block has the name ``""``."""


@dataclass(frozen=True, eq=False)
class Loadings:
    """One mode's factor, on the host."""

    name: str
    columns: np.ndarray
    labels: np.ndarray | None
    shares: Shares
    slices: tuple["Loadings", ...] = ()
    """Where each slice has its own factor, those, named by the slices. ``columns`` stacks them."""
    spread: np.ndarray | None = None
    """``columns`` as each other start that fits equally well has them."""

    def with_spread(self, spread: np.ndarray | None) -> "Loadings":
        if spread is None:
            return self
        cut = np.split(spread, np.cumsum([len(each.columns) for each in self.slices]), 1)
        slices = tuple(map(Loadings.with_spread, self.slices, cut))
        return replace(self, spread=spread, slices=slices)

    def in_units_of(self, columns: np.ndarray) -> "Loadings":
        """Return these with ``columns``, which are their own with rows and columns scaled."""
        scales = np.divide(columns, self.columns, np.zeros(columns.shape), where=self.columns != 0)
        usual = (columns * self.columns).sum(0) / ((self.columns**2).sum(0) + np.finfo(float).tiny)
        scales = np.where(self.columns != 0, scales, usual)
        return replace(
            self, columns=columns, spread=None if self.spread is None else self.spread * scales
        )

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the greatest of ``columns`` and ``spread``; of their moduli, if complex."""
        if self.spread is None:
            return None
        every = np.concatenate([self.columns[None], self.spread])
        every = np.abs(every) if np.iscomplexobj(every) else every
        return every.min(0), every.max(0)

    @property
    def largest_first(self) -> np.ndarray:
        return np.argsort(-np.sum(list(self.shares.values()), 0), kind="stable")

    def shares_text(self, column: int) -> str:
        """Return, for example, ``eem 41.2%, rna 3%``. It is empty if nothing is explained."""
        found = ((block, shares[column]) for block, shares in self.shares.items() if shares.any())
        return ", ".join(f"{block} {100 * share:.3g}%".strip() for block, share in found)


def mode_loadings(model: Any, mode: int, shares: np.ndarray) -> Loadings:
    columns = to_numpy(model.factors[mode])
    return Loadings(mode_name(model, mode), columns, labels_of(model, mode), {"": shares})


def shares_are_of(model: Any) -> str:
    kinds = {part._is_of_counts for part in model._parts().values()}
    return " or ".join("the counts" if counts else "the sum of squares" for counts in sorted(kinds))


class Links(NamedTuple):
    """The entries of a core, each of which links one column of every mode. The largest is first."""

    places: np.ndarray
    values: np.ndarray
    shares: np.ndarray
