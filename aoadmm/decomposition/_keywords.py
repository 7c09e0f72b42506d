"""The constraint that each of ``constrained_parafac``'s keywords stands for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from aoadmm import prox
from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2
from aoadmm.decomposition._call import Call
from aoadmm.prox._builtin import Projection


@dataclass(frozen=True, eq=False)
class Rescaled(Projection):
    """The whole factor is divided by its largest modulus or, if not ``by_peak``, by its norm."""

    by_peak: bool
    bounded = True

    def prox(self, x: Array, step: Array) -> Array:
        peak = tl.abs(x).max()
        x = tl.where(peak > 0, x / (peak + (peak == 0)), 1)
        return x if self.by_peak else x / tl.sqrt(abs2(x).sum())


def _smoothness(strength: float, rows: int) -> prox.Constraint:
    """Squared first differences, with a row of zeros beyond each end."""
    from scipy.sparse import diags_array

    matrix = diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(rows + 1, rows + 1))
    return prox.Quadratic(matrix.tocsr()[:rows, :rows], strength)


def _largest(count: float) -> prox.Constraint:
    return prox.Cardinality(math.ceil(count), over="all")


# Each takes the keyword's value and the factor's number of rows.
TERMS: dict[str, Callable[[float, int], list[prox.Constraint]]] = {
    "non_negative": lambda _, rows: [prox.NonNegative()],
    "l1_reg": lambda value, rows: [prox.L1(value)],
    "group_lasso": lambda value, rows: [prox.GroupLasso(value)],
    "l2_reg": lambda value, rows: [prox.Frobenius(value)],
    "l2_square_reg": lambda value, rows: [prox.Ridge(2 * value)],
    "unimodality": lambda _, rows: [prox.Unimodal()],
    "normalize": lambda _, rows: [Rescaled(by_peak=True)],
    "simplex": lambda value, rows: [prox.Simplex(value)],
    "normalized_sparsity": lambda value, rows: [_largest(value), Rescaled(by_peak=False)],
    "soft_sparsity": lambda value, rows: [prox.L1Ball(value)],
    "smoothness": lambda value, rows: [_smoothness(value, rows)],
    "monotonicity": lambda _, rows: [prox.Monotone()],
    "hard_sparsity": lambda value, rows: [_largest(value)],
}


def terms_of(keywords: Mapping[str, Any], call: Call) -> dict[int, list[prox.Constraint]]:
    """Return every mode's constraints, with each penalty's strength as it was given."""
    shape = call.data.tensor.shape
    terms: dict[int, list[prox.Constraint]] = {mode: [] for mode in range(len(shape))}
    for name, value in keywords.items():
        for mode, size in call.by_mode(value, name).items() if value is not None else ():
            terms[mode] += TERMS[name](size, shape[mode])
    for mode, listed in terms.items():
        if sum(isinstance(term, Rescaled) for term in listed) > 1:
            raise ValueError(
                f"normalize and normalized_sparsity both set the scale of mode {mode}; "
                "use hard_sparsity with normalize"
            )
    return terms
