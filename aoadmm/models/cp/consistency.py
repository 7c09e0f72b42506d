"""Core consistency: how nearly the best Tucker core for a CP model's factors is diagonal."""

import itertools
import math

import numpy as np

from aoadmm.backend.arrays import asarray
from aoadmm.losses import LeastSquares
from aoadmm.models.cp.result import Factorization
from aoadmm.results.components import on_host, unit_columns
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.products import Factors, Memo

# The core takes rank ** (order - 2) passes over the data. With more than this, it is left out.
MOST_PASSES = 1000
# The core is a least-squares fit. If another loss leaves a relative error above this, the core
# would describe what that loss discounts.
MOST_ERROR = 0.5


def _misfit_mttkrp(block: Entries, factors: Factors, probes: Factors, mode: int) -> tuple[object]:
    misfit = block.values - block.model(factors)
    seen = misfit if block.weights is None else misfit * (block.weights > 0)
    return (block.mttkrp(seen, probes, mode),)


def core_consistency(tensor: Tensor, model: Factorization) -> float:
    """Return Bro and Kiers's percentage, or NaN where the factors do not determine a core.

    Each component's size is spread evenly over the modes, and the model fills any gaps. The core
    is the data times each factor's pseudo-inverse, which MTTKRPs give a slice at a time.
    """
    order, rank = len(model.shape), model.rank
    if order < 3 or rank > min(model.shape) or rank ** (order - 2) > MOST_PASSES:
        return math.nan
    if type(model.loss) is not LeastSquares and model.report.errors[-1] > MOST_ERROR:
        return math.nan
    norms, units = unit_columns(model.factors)
    if not norms.all():
        return math.nan
    sizes = np.exp(np.log(norms).mean(0))
    inverses = [np.linalg.pinv(unit).conj().T for unit in units]
    probes = [asarray(inverse / sizes, tensor.like) for inverse in inverses]
    columns, squares = np.arange(rank), 0.0
    for shifts in itertools.product(range(rank), repeat=order - 2):
        turned = [p[:, (columns + s) % rank] for p, s in zip(probes[2:], shifts, strict=True)]
        if tensor.complete:
            part = tensor.data_mttkrp([*probes[:2], *turned], 0, Memo())
        else:
            part = tensor.total(_misfit_mttkrp, [model.factors, [*probes[:2], *turned]], 0)[0]
        core = (inverses[0] / sizes).conj().T @ on_host(part)
        if tensor.complete and not any(shifts):
            core -= np.eye(rank)
        squares += float(np.vdot(core, core).real)
    return 100 * (1 - squares / rank)
