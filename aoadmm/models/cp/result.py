"""The result of a CP fit."""

from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from aoadmm.backend import Array
from aoadmm.models.cp.spectra import fmax
from aoadmm.results.components import on_host, unit_columns
from aoadmm.results.predict import entries_at
from aoadmm.results.weighted import Weighted
from aoadmm.tensors.dense import full_tensor


class Factorization(Weighted, CPTensor):
    """A fitted CP model. It is a tensorly ``CPTensor``, and unpacks to ``weights, factors``.

    Attributes
    ----------
    weights, factors
        Plain arrays. The weights are ones and the factors carry the scale, until `normalized`.
    report : Report
    constraints : tuple of tuples
        The constraints on each mode.
    loss : losses.Loss
    mode_names : tuple of str, or None
    labels : tuple of arrays, or None
        For each mode, the labels of its indices, or None.
    steps : tuple
        What `aoadmm.prepare` did to the data, which `transform` does to new data too.

    Examples
    --------
    >>> import aoadmm
    >>> model = aoadmm.factorize(np.outer([3.0, 4.0], [1.0, 0.0, 0.0]), 1, random_state=0)
    >>> weights, (rows, columns) = model.normalized()
    >>> weights.round(3), rows.round(3).ravel()
    (array([5.]), array([0.6, 0.8]))
    >>> model.normalized().transform([[6.0, 0.0, 0.0]]).round(3)
    array([[1.2]])
    """

    _kind, _title, _least_version = "cp", "Factorization", 1

    def _weighted_factors(self) -> list[Array]:
        return [self.factors[0] * self.weights, *self.factors[1:]]

    def to_tensor(self) -> Array:
        """Return the model as a dense array."""
        with self._backend():
            return full_tensor(self._weighted_factors())

    def predict(self, indices: Any) -> Array:
        """Return the model at some entries, without building the full tensor.

        Parameters
        ----------
        indices : sequence of integer arrays
            One for each mode. They broadcast together, as in ``tensor[i, j, k]``.
        """
        with self._backend():
            return entries_at(self._weighted_factors(), indices)

    def fmax(self, new_data: Any = None, **options: Any) -> np.ndarray:
        """Return each sample's fluorescence at the peak of each component, in the data's units.

        The model must be of sample, emission and excitation, in any order. Scaling by
        `aoadmm.prepare` is undone.

        Parameters
        ----------
        new_data : array, optional
            Samples to score, in place of the fitted ones.
        **options
            Those of `transform`.

        Returns
        -------
        numpy.ndarray of shape (samples, rank)
        """
        return fmax(self, new_data, options)

    # CPTensor's own methods follow, on the model's backend and with modes by name.

    def normalize(self, inplace: bool = True) -> "Factorization":
        """Scale the columns to unit norm, as tensorly does. `normalized` also sorts them."""
        norms, weights = unit_columns(self.factors)[0], on_host(self.weights)
        scales = np.where(norms > 0, norms, 1).astype(weights.dtype)
        scales[0] /= np.where(weights == 0, 1, np.sign(weights))
        model = self._rescaled(np.arange(self.rank), scales)
        if not inplace:
            return model
        self.weights, self.factors, self._record = model.weights, model.factors, model._record
        return self

    def to_vec(self) -> Array:
        return self.to_tensor().reshape(-1)

    def to_unfolded(self, mode: int | str) -> Array:
        with self._backend():
            return super().to_unfolded(self._mode(mode, "to_unfolded"))

    def norm(self) -> Array:
        with self._backend():
            return super().norm()

    def cp_copy(self) -> CPTensor:
        with self._backend():
            return super().cp_copy()

    def mode_dot(
        self, matrix_or_vector: Array, mode: int | str, keep_dim: bool = False, copy: bool = True
    ) -> CPTensor:
        with self._backend():
            number = self._mode(mode, "mode_dot")
            return super().mode_dot(matrix_or_vector, number, keep_dim=keep_dim, copy=copy)
