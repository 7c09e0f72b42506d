"""The data and the residuals of a fitted coupled model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm.analysis.residuals import Residuals, residuals_of
from aoadmm.analysis.validation.data import fitted_array, fitted_data
from aoadmm.backend.arrays import to_numpy
from aoadmm.fitting.misfit import Misfit
from aoadmm.inputs import sparse
from aoadmm.inputs.data import backend_of
from aoadmm.inputs.labels import Labelled
from aoadmm.inputs.observed import Observed, naming
from aoadmm.models.cp.coupled.blocks import Block, named
from aoadmm.models.cp.coupled.joining import Joined
from aoadmm.models.cp.coupled.observed import read_blocks
from aoadmm.models.cp.coupled.result import CoupledFactorization


def _by_block(given: Any, model: CoupledFactorization, name: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"for a coupled model, {name} must be a dict with an entry for a block")
    if unknown := [key for key in given if key not in model.blocks]:
        raise ValueError(f"{name} has {unknown[0]!r}, but the blocks are {', '.join(model.blocks)}")
    return given


def _for_cutting(blocks: dict[str, Block]) -> dict[str, Labelled]:
    """Sparse slices are cut out by SciPy, so beside a sparse block the refits run on NumPy."""
    sources = {name: block.data for name, block in blocks.items()}
    if any(sparse.backend_of(source.tensor) for source in sources.values()):
        for name, source in sources.items():
            if backend_of(array := source.tensor) != "numpy":
                listed, unlisted = sparse.backend_of(array), str(blocks[name].unlisted)
                array = sparse.as_scipy(array, unlisted) if listed else to_numpy(array)
                sources[name] = replace(source, tensor=array)
    return sources


@fitted_data.register
def _(
    model: CoupledFactorization, data: Any, mode: int, given: Mapping[str, Any]
) -> tuple[Observed, dict[str, Misfit]]:
    if absent := [block for block in model if block not in _by_block(data, model, "data")]:
        raise ValueError(f"data lacks the block {absent[0]!r}; validate needs all that were fitted")
    given = {key: _by_block({} if x is None else x, model, key) for key, x in given.items()}
    blocks, misfits, samples = {}, {}, model.mode_names[mode]
    for name, member in model._members.items():
        block = data[name] if isinstance(data[name], Block) else Block(data[name])
        own = {"mask": block.mask, "entry_weights": block.entry_weights, "loss": None}
        own |= {key: each[name] for key, each in given.items() if each.get(name) is not None}
        axis = member.modes.index(samples) if samples in member.modes else 0
        with naming(name):
            array = block.data if block.modes is None else named(block)
            read, misfit = fitted_array(model[name], array, axis, own, block.unlisted)
        mask, weights = read.data.hiding
        blocks[name] = Block(
            replace(read.source, mode_names=member.modes),
            None,
            read.loss,
            member.weight,
            mask,
            member.components,
            entry_weights=weights,
            unlisted=read.unlisted,
        )
        if samples in member.modes:
            rows, sums = member.rows[axis], np.zeros((3, len(model.factors[samples])))
            sums[:, slice(None) if rows is None else rows] = misfit
            misfits[name] = Misfit(*(sums * [[member.weight], [member.weight], [1]]))
    shape, labels = tuple(map(len, model.factors.values())), tuple(model.labels.values())
    joined = Joined(model.mode_names, shape, labels, {n: x.rows for n, x in model._members.items()})
    return read_blocks(blocks, _for_cutting(blocks), joined), misfits


@residuals_of.register
def _(
    model: CoupledFactorization, data: Any, mask: Any, unlisted: str | None
) -> dict[str, Residuals]:
    if not isinstance(data, Mapping) or not data or not set(data) <= set(model.blocks):
        got = list(data) if isinstance(data, Mapping) else f"a {type(data).__name__}"
        raise TypeError(
            f"the data must be a dict of some of the blocks {', '.join(model.blocks)}, "
            f"but got {got}"
        )
    if mask is not None or unlisted is not None:
        raise TypeError("each block has its own mask and unlisted; give them in its aoadmm.Block")
    found = {}
    for name, given in data.items():
        block = given if isinstance(given, Block) else Block(given)
        with naming(name):
            found[name] = residuals_of(model[name], block.data, block.mask, block.unlisted)[""]
    return found
