"""A start for counts and for sparse data: each component begins at an entry of its own.

Random factors have almost nothing in common with such data, so that all components set out for
the same few heavy slices. As in k-means++, seeds are drawn by weight and spread out.
"""

import math

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, full, is_complex, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.losses import Loss
from aoadmm.models.cp import tuning
from aoadmm.solver.plan import Plan
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.products import Factors, Memo


def suits(tensor: Tensor, loss: Loss, plan: Plan) -> bool:
    """Say whether seeds beat random factors: for counts, and for parts of large sparse data."""
    # A spike is a poor start under a bound on a factor's size, or a penalty on its shape.
    if not (tensor.complete and all(mode.scale_invariant and mode.by_rows for mode in plan.modes)):
        return False
    parts = all(mode.hard for mode in plan.modes) and not is_complex(tensor.like)
    large = tensor.implicit_zeros and math.prod(tensor.shape) > tuning.SEED_LARGE
    return loss._zero_slope is not None or (large and parts)


@compiled
def _slices(tensor: Tensor, probes: Factors, mode: int) -> Array:
    return tensor.data_mttkrp(probes, mode, Memo())


def _candidates(
    tensor: Tensor, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Draw entries by their size, and return them with each mode's marginal shares.

    An MTTKRP gives the distribution of the next index, given those drawn so far. So this works on
    every layout, and draws the same entries on each. The last column stays unconditional.
    """
    probes = [full((n, count + 1), 1, tensor.like) for n in tensor.shape]
    entries, marginals = [], []
    for mode, length in enumerate(tensor.shape):
        asked = probes if mode else [probe[:, :1] for probe in probes]
        sums = np.abs(to_numpy(_slices(tensor, asked, mode)).T, order="C").astype(float)
        sums[~sums.any(1)] = 1
        marginals.append(sums[-1] / sums[-1].sum())
        cumulative = (sums[:-1] if mode else sums).cumsum(1)
        entries.append((cumulative[:, :-1] <= rng.random((count, 1)) * cumulative[:, -1:]).sum(1))
        probe = np.zeros((length, count + 1))
        probe[entries[-1], np.arange(count)] = probe[:, -1] = 1
        probes[mode] = asarray(probe, tensor.like)
    return np.array(entries), marginals


def seeded_factors(tensor: Tensor, rank: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return columns that have half their mass on a seed, and half spread as the data's is."""
    count = rank + min(
        tuning.SEED_SPARE * rank,
        tuning.SEED_MOST_SPARE,
        tuning.SEED_MOST_NUMBERS // sum(tensor.shape),
    )
    entries, marginals = _candidates(tensor, count, rng)
    # The largest of log-chance plus Gumbel noise is a draw by chance, and never underflows.
    scores, picked = rng.gumbel(size=count), []
    for _ in range(rank):
        picked.append(best := scores.argmax())
        scores += np.log(tuning.SEED_CROWDING) * (entries == entries[:, [best]]).sum(0)
        scores[best] = -np.inf
    factors = []
    for shares, seeds in zip(marginals, entries[:, picked], strict=True):
        factor = (0.5 + rng.random((len(shares), rank))) * shares[:, None]
        factor[seeds, np.arange(rank)] += 1
        factors.append(factor / factor.sum(0))
    return factors
