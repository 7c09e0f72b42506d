"""What a model could gain by one more component, and what it would lose by one fewer.

Both come from the loss's quadratic model at the current fit, so they serve every loss and layout.
"""

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, asarray, at_least, conj, is_complex, real, tiny, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.models.cp import tuning
from aoadmm.prox import Separable
from aoadmm.search.conform import norms
from aoadmm.solver.forms.base import Form
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.stacked import projection
from aoadmm.tensors.products import Memo, gram


def _in_cone(mode: Mode, probes: Array) -> Array:
    """Project on those constraints that hold for a column of any size, in any place."""
    for term in mode.hard:
        by_column = term.uniform and term.separable in (Separable.ENTRIES, Separable.COLUMNS)
        if by_column and term.degree is not None:
            probes = projection(term, probes)
    return at_least(probes, 0) if mode.non_negative else probes


@compiled
def _iterated(form: Form, plan: Plan, blocks: Blocks, probes: Blocks) -> tuple[Blocks, Array]:
    """Take one round of alternating updates on each probe. Return them and their gains."""
    probes, memo = list(probes), Memo()
    for index, mode in enumerate(plan.modes):
        slope, curvature = form.model.slopes(blocks, tuple(probes), index, form.loss, memo)
        # Rows that are barely observed would otherwise take the whole column.
        steady = curvature + tuning.PROBE_RIDGE * curvature.mean(1, keepdims=True) + tiny(slope)
        column = _in_cone(mode, -slope / steady)
        column = column / (norms(column) + tiny(column))
        along = real(conj(column) * slope).sum(1)
        gains = along * along / (2 * (curvature * abs2(column)).sum(1) + tiny(slope))
        probes[index] = tl.where(norms(column) > 0, column, probes[index])
    return tuple(probes), gains


def best_term(
    form: Form, plan: Plan, blocks: Blocks, rng: np.random.Generator
) -> tuple[float, list[np.ndarray]]:
    """Return what the best rank-1 term of one start's residual would gain, and its columns."""
    width, hosts = tuning.PROBES, []
    for block, mode in zip(blocks, plan.modes, strict=True):
        host = rng.standard_normal((1, block.shape[1], width))
        host = host + 1j * rng.standard_normal(host.shape) if is_complex(block) else host
        hosts.append(np.abs(host) ** 3 if mode.non_negative else host)
    probes: Blocks = [asarray(host / np.linalg.norm(host, axis=1), blocks[0]) for host in hosts]
    for _ in range(tuning.PROBE_ROUNDS):
        probes, found = _iterated(form, plan, blocks, tuple(probes))
    gains, columns = np.nan_to_num(to_numpy(found)[0], posinf=0), [to_numpy(p)[0] for p in probes]
    best = gains.argmax()
    return float(gains[best]), [np.nan_to_num(column[:, best]) for column in columns]


@compiled
def _overlaps(form: Form, blocks: Blocks) -> tuple[Array, Array]:
    """Return each factor's Gram, and twice what dropping each component would cost by itself."""
    curvature = form.slopes(blocks, 0, Memo())[1]
    return tl.concatenate([gram(b) for b in blocks]), (curvature * abs2(blocks[0])).sum(1)[0]


def removal_costs(form: Form, blocks: Blocks) -> np.ndarray:
    """Return by how much the loss would rise without each component, if one factor is refitted."""
    grams, alone = (np.nan_to_num(to_numpy(x)) for x in _overlaps(form, blocks))
    lengths = np.sqrt(np.einsum("mrr->mr", grams).real.astype(float))
    lengths += lengths == 0
    cosines, rank = grams / lengths[:, :, None] / lengths[:, None], len(alone)
    ridge = np.eye(rank) * 10 * rank * np.finfo(alone.dtype).eps
    inverses = [np.linalg.inv(np.delete(cosines, m, 0).prod(0) + ridge) for m in range(len(grams))]
    return alone / 2 / np.abs([inverse.diagonal() for inverse in inverses]).max(0)
