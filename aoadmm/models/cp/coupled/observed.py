"""Reading the blocks of a coupled fit, each into its own layout."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.inputs.labels import Labelled, aligned
from aoadmm.inputs.observed import Observed, Reading, computing_on, naming
from aoadmm.models.cp.coupled.blocks import Block, common_backend, harmonised, named
from aoadmm.models.cp.coupled.joining import Joined, join


@dataclass(frozen=True, eq=False)
class CoupledData(Observed):
    """A mode keeps all its rows, so that its constraints stay as they are. Blocks lose slices."""

    def key(self, mode: int) -> str:
        return (self.mode_names or ())[mode]

    def describe(self, mode: int) -> str:
        return f"mode {self.key(mode)!r}"

    def without(
        self, mode: int, kept: np.ndarray, shorten: bool
    ) -> tuple[Observed, dict[int, np.ndarray]]:
        arrays = dict(self.arrays)
        for name, _, axis in self.axes(mode):
            rows = arrays[name].rows_of(axis)
            own = arrays[name].take(axis, places := np.flatnonzero(kept[rows]))
            listed = (rows[places] if a == axis else x for a, x in enumerate(own.rows))
            arrays[name] = replace(own, rows=tuple(listed))
        return replace(self, arrays=arrays), {}


def sources_of(blocks: Mapping[str, Block]) -> dict[str, Labelled]:
    sources = {}
    for name, block in blocks.items():
        with naming(name):
            sources[name] = named(block)
    return sources


def read_blocks(
    blocks: Mapping[str, Block],
    sources: Mapping[str, Labelled] | None = None,
    joined: Joined | None = None,
) -> CoupledData:
    """Read `checked` blocks. By default their modes are joined by their names and labels."""
    sources, found = sources or sources_of(blocks), {}
    with computing_on(backend := common_backend(sources)):
        joined, arrays = joined or join(sources), harmonised(sources, backend)
        for name, block in blocks.items():
            source = replace(sources[name], tensor=arrays[name])
            told = source.unlisted if block.unlisted is None else block.unlisted
            with naming(name):
                mask = aligned(block.mask, block.data, "mask")
                weights = aligned(block.entry_weights, block.data, "entry_weights")
                own = Reading.of(source, mask, weights, told, block.loss)
            modes = tuple(map(joined.mode_names.index, source.mode_names or ()))
            shares: Any = {"weight": block.weight, "components": block.components}
            found[name] = replace(own, modes=modes, rows=joined.rows[name], **shares)
    return CoupledData(found, joined.mode_names, joined.shape, joined.labels, backend)
