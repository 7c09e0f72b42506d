"""The tables by which pictures, reports and files show any kind of model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import labels_of
from aoadmm.results.description import mode_name

Shares = dict[str, np.ndarray]
"""Each column's share of each block's sum of squares. A model's only block has the name ``""``."""


@dataclass(frozen=True, eq=False)
class Loadings:
    """One mode's factor, on the host."""

    name: str
    columns: np.ndarray
    labels: np.ndarray | None
    shares: Shares
    slices: tuple["Loadings", ...] = ()
    """Where each slice has its own factor, those, named by the slices. ``columns`` stacks them."""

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


class Links(NamedTuple):
    """The entries of a core, each of which links one column of every mode. The largest is first."""

    places: np.ndarray
    values: np.ndarray
    shares: np.ndarray
