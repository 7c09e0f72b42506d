"""Models that are a weighted sum of components, each with one column of every factor."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray
from aoadmm.backend.stacks import map_nests
from aoadmm.backend.tracing import growth, is_traced
from aoadmm.results.base import RANKS_DIFFER, Result
from aoadmm.results.components import (
    Rescaling,
    holds_signs,
    on_host,
    overlaps,
    settled_signs,
    unit_columns,
)
from aoadmm.results.diagnosis import cancelling
from aoadmm.results.saving.contents import Reader, Writer


class Weighted(Result):
    """The weights are ones, and the factors carry the scale, until `normalized`."""

    weights: Array

    def _hold(self, blocks: list[Any]) -> None:
        super()._hold(blocks)
        self.weights = asarray(np.ones(self.rank), self._like)

    def _blocks(self, mode: int = 0) -> list[np.ndarray]:
        factors = self._stacked()
        factors[mode - 1] = factors[mode - 1] * on_host(self.weights)
        return factors

    def _as_fitted(self, mode: int = 0) -> list[np.ndarray]:
        factors = self._blocks(mode)
        if self._record.rescaling is None:
            return factors
        order, scales = self._record.rescaling
        factors[mode - 1] = factors[mode - 1] / scales.prod(0)
        return [(f * s)[:, np.argsort(order)] for f, s in zip(factors, scales, strict=True)]

    def _unit_columns(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the norms that `normalized` makes 1, and the columns' directions."""
        return unit_columns(self._stacked())

    def _overlaps(self) -> np.ndarray:
        """Return the components' inner products, in units where the largest has norm about 1."""
        return overlaps(self.weights, self._stacked())

    def _degeneracy(self) -> str:
        signed = not all(
            any(getattr(t, "non_negative", False) for t in x) for x in self.constraints
        )
        # A matrix always has a best fit, and its components can be turned to any angle.
        possible = signed and self.rank > 1 and len(self.factors) > 2
        return cancelling(self._overlaps()) if possible else ""

    def _rescaled(self, order: np.ndarray, scales: np.ndarray) -> Self:
        """Return the same model with columns divided by ``scales``, and then put in ``order``."""
        model, before = copy.copy(self), self._record.rescaling or Rescaling.none(*scales.shape)
        model._record = replace(self._record, rescaling=before.then(order, scales))
        if (stability := self.report.stability) is not None:
            model.report = replace(self.report, stability=stability[order])
        pairs = list(zip(self._stacked(), scales, strict=True))
        alive = np.all([factor.any(0) for factor, _ in pairs], axis=0)
        weights = on_host(self.weights) * scales.prod(0) * alive
        with self._backend():
            model.weights = asarray(np.abs(weights)[order], self._like)
            factors = self._as_factors([(f / s)[:, order].copy() for f, s in pairs])
            model.factors = map_nests(lambda factor: asarray(factor, self._like), factors)
            if is_traced(self._like):  # the scales are norms, and have gradients too
                each = zip(
                    self.factors, scales, norms := list(map(growth, self.factors)), strict=True
                )
                model.factors = [(f / (asarray(s, f) * n))[:, order] for f, s, n in each]
                model.weights = (
                    model.weights * math.prod(norms, start=growth(self.weights[None]))[order]
                )
        return model

    def normalized(self) -> Self:
        """Return the same model with unit columns, falling weights and settled signs.

        Each column leans upwards. Where the component's sign forbids that, the column that leans
        least points down, and never one whose constraints fix its sign. A column of zeros stays
        so, with weight 0. `transform` gives factors in the new order and scale.
        """
        norms, units = self._unit_columns()
        weights = on_host(self.weights)
        signs = settled_signs(units, weights, list(map(holds_signs, self.constraints)))
        order = np.argsort(-np.abs(weights) * norms.prod(0), kind="stable")
        return self._rescaled(order, np.where(norms > 0, norms, 1) * signs)

    @property
    def explained_variance(self) -> np.ndarray:
        """Each component's share of the data's sum of squares, which is not centred.

        It is the component's squares over the model's, times ``1 - error²``. The shares sum to
        ``1 - error²`` only if the components are orthogonal, and are 0 if the error is 1 or more.
        """
        inner = self._overlaps()
        explained = max(0.0, 1 - self.report.errors[-1] ** 2)
        return inner.diagonal() * (explained / inner.sum() if inner.sum() > 0 else 0.0)

    def _shares(self) -> np.ndarray:
        if not self._is_of_counts:
            return self.explained_variance
        totals = np.prod([factor.sum(0) for factor in self._parts()[""]._blocks()], axis=0)
        return totals / (totals.sum() or 1)

    def _saved(self, file: Writer) -> dict[str, Any]:
        file.put("weights", self.weights)
        return super()._saved(file)

    def _load_weights(self, file: Reader) -> Self:
        self.weights = file.get("weights", 1)
        file.check(len(self.weights) == self.rank, RANKS_DIFFER)
        return self

    @classmethod
    def _loaded(cls, header: dict[str, Any], file: Reader) -> Self:
        return super()._loaded(header, file)._load_weights(file)
