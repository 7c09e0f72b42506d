"""The result of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from aoadmm._predict import entries_at
from aoadmm._report import Report
from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import full
from aoadmm.losses import Loss
from aoadmm.prox import Constraint
from aoadmm.tensors.dense import full_tensor


class Factorization(CPTensor):
    """A fitted CP model. It is a tensorly ``CPTensor``, and unpacks to ``weights, factors``.

    Attributes
    ----------
    weights, factors
        The weights are ones; the factors carry the scale.
    report : Report
    constraints : tuple of tuples
        The constraints on each mode.
    loss : losses.Loss
    mode_names : tuple of str, or None
    labels : tuple of arrays, or None
        For each mode, the labels of its indices, or None.
    """

    def __init__(
        self,
        factors: Sequence[Array],
        report: Report,
        *,
        constraints: Sequence[Sequence[Constraint]],
        loss: Loss,
        unlisted: str = "zero",
        mode_names: tuple[str, ...] | None = None,
        labels: tuple[np.ndarray | None, ...] | None = None,
    ) -> None:
        # CPTensor's own checks would use tensorly's global backend, which may be another.
        self.factors = list(factors)
        self.shape = tuple(len(factor) for factor in factors)
        self.rank = int(factors[0].shape[1])
        with using(name_of(factors[0])):
            self.weights = full((self.rank,), 1, factors[0])
        self.report, self.loss, self._unlisted = report, loss, unlisted
        self.constraints = tuple(map(tuple, constraints))
        self.mode_names, self.labels = mode_names, labels

    def _weighted_factors(self) -> list[Array]:
        return [self.factors[0] * self.weights, *self.factors[1:]]

    def to_tensor(self) -> Array:
        """Return the model as a dense array."""
        with using(name_of(self.factors[0])):
            return full_tensor(self._weighted_factors())

    def predict(self, indices: Any) -> Array:
        """Return the model at some entries, without building the full tensor.

        Parameters
        ----------
        indices : sequence of integer arrays
            One for each mode. They broadcast together, as in ``tensor[i, j, k]``.
        """
        with using(name_of(self.factors[0])):
            return entries_at(self._weighted_factors(), indices)
