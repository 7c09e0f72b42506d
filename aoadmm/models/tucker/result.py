"""The result of a Tucker fit."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, eps, to_numpy
from aoadmm.backend.polar import basis_and_coordinates
from aoadmm.backend.tracing import growth, is_traced
from aoadmm.losses import Loss
from aoadmm.prox import Constraint
from aoadmm.results.base import RANKS_DIFFER, Result
from aoadmm.results.components import Rescaling, on_host, unit_columns
from aoadmm.results.loadings import Links, Loadings, mode_loadings
from aoadmm.results.matching import aligned_to
from aoadmm.results.predict import checked_indices
from aoadmm.results.report import Report
from aoadmm.results.saving.contents import Reader
from aoadmm.tensors.cores import expanded, outer
from aoadmm.tensors.multilinear import model_at


def _times(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode)


def ordered(
    core: Array, factors: Sequence[Array], modes: Collection[int]
) -> tuple[Array, list[Array]]:
    """Return the same model with orthonormal factors in ``modes``, as in a higher-order SVD.

    The core's slices along those are orthogonal and fall in norm, and each column leans upwards.
    """
    found, small, bases = list(factors), on_host(core) if modes else core, {}
    for m in modes:
        factor = on_host(factors[m])
        bases[m], triangle = np.linalg.qr(factor)
        small = _times(small, triangle, m)
    for m, basis in bases.items():
        # Through QR, a wide unfolding costs little more than its Gram, and keeps its digits.
        rows = np.moveaxis(small, m, 0).reshape(small.shape[m], -1)
        turn, sizes, _ = np.linalg.svd(np.transpose(np.linalg.qr(rows.T, mode="r")))
        # A slice of rounding errors would give new data huge scores that mean nothing.
        real = np.arange(len(turn)) < np.count_nonzero(sizes > 8 * eps(core) * sizes[0])
        basis = basis @ turn
        leans = (basis * np.abs(basis)).sum(0)
        peaks = basis[np.abs(basis).argmax(0), np.arange(len(leans))]
        signs = np.sign(np.where(np.abs(leans) > 1e-6, leans, peaks)).conj()
        found[m] = asarray(basis * signs, core)
        small = _times(small, (turn * signs * real).conj().T, m)
    return asarray(np.ascontiguousarray(small), core) if modes else core, found


def _core_gram(core: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Return the inner products of what a mode's columns are multiplied by in a Tucker model."""
    roots = [None if m == mode else np.linalg.qr(f, mode="r") for m, f in enumerate(factors)]
    rows = np.moveaxis(expanded(core, roots), mode, 0).reshape(core.shape[mode], -1)
    return rows @ rows.conj().T


class TuckerFactorization(Result, TuckerTensor):
    """A fitted Tucker model. It is a tensorly ``TuckerTensor``, and unpacks to ``core, factors``.

    Attributes
    ----------
    core, factors
        Plain arrays.
    shape, rank : tuple of int
        The shapes of the data and of the core.
    core_constraints : tuple
    report, constraints, loss, mode_names, labels, steps
        As in `Factorization`.

    Examples
    --------
    >>> import aoadmm
    >>> model = aoadmm.factorize_tucker(np.outer([3.0, 4.0], [1.0, 0.0, 0.0]), (1, 1))
    >>> model.core.round(3), model.factors[0].round(3).ravel()
    (array([[5.]]), array([0.6, 0.8]))
    >>> model.transform([[6.0, 0.0, 0.0]]).round(3)
    array([[1.2]])
    """

    core: Array
    _kind, _title, _more_blocks, _has_components = "tucker", "Tucker model", ("core",), False
    _no_outer_products = "its columns can be mixed, so they are no unique components"

    def __init__(
        self,
        core: Array,
        factors: Sequence[Array],
        report: Report,
        *,
        constraints: Sequence[Sequence[Constraint]],
        core_constraints: Sequence[Constraint],
        loss: Loss,
        unlisted: str | None = None,
        mode_names: tuple[str, ...] | None = None,
        labels: tuple[np.ndarray | None, ...] | None = None,
    ) -> None:
        terms: Any = {"constraints": [*constraints, core_constraints], "loss": loss}
        names: Any = {"unlisted": unlisted, "mode_names": mode_names, "labels": labels}
        super().__init__([*factors, core], report, **terms, **names)

    def _hold(self, blocks: list[Any]) -> None:
        super()._hold(blocks)
        self.rank = tuple(map(int, self.core.shape))

    @property
    def core_constraints(self) -> tuple[Constraint, ...]:
        return self._record.constraints[-1]

    @core_constraints.setter
    def core_constraints(self, terms: Sequence[Constraint]) -> None:
        self._record = replace(self._record, constraints=(*self.constraints, tuple(terms)))

    def _aligned(self, units: list[np.ndarray], other: Result, spans: bool) -> list[np.ndarray]:
        """Constraints single out columns, which are paired mode by mode. Else only spans count."""
        held = [not spans and bool(terms or self.core_constraints) for terms in self.constraints]
        each = zip(units, other._comparable(), held, strict=True)
        return [aligned_to([unit], [own], [0], paired)[0] for unit, own, paired in each]

    def _blocks(self, mode: int = 0) -> list[np.ndarray]:
        return [*self._stacked(), on_host(self.core).reshape(1, -1)]

    def _scaled(self, scales: np.ndarray) -> list[np.ndarray]:
        """Return the factors with their columns times ``scales``, and the core to match."""
        own = [each[:rank] for each, rank in zip(scales, self.rank, strict=True)]
        core = on_host(self.core) / functools.reduce(np.multiply.outer, own)
        return [*(f * each for f, each in zip(self._stacked(), own, strict=True)), core]

    def _as_fitted(self, mode: int = 0) -> list[np.ndarray]:
        if self._record.rescaling is None:
            return self._blocks()
        *factors, core = self._scaled(self._record.rescaling.scales)
        return [*factors, core.reshape(1, -1)]

    def _reaching(self, mode: int) -> np.ndarray:
        reach = [factor.any(0) | (m == mode) for m, factor in enumerate(self._stacked())]
        core = np.moveaxis(on_host(self.core)[np.ix_(*reach)], mode, 0)
        return np.asarray(core.reshape(len(core), -1).any(1))

    def normalized(self) -> "TuckerFactorization":
        """Return the same model with unit columns, whose sizes are in the core.

        `transform` gives factors in the new scale.
        """
        before = self._record.rescaling or Rescaling.none(len(self.rank), max(self.rank))
        scales = np.ones(before.scales.shape)
        for own, factor in zip(scales, self.factors, strict=True):
            (norms,), _ = unit_columns([factor])
            own[: len(norms)] = np.where(norms > 0, norms, 1)
        record = replace(self._record, rescaling=before.then(before.order, scales))
        with self._backend():
            blocks = [asarray(block, self.core) for block in self._scaled(1 / scales)]
            if is_traced(self.core):  # the scales are norms, and have gradients too
                pairs = zip(self.factors, scales, strict=True)
                sizes = [asarray(own[: f.shape[1]], f) * growth(f) for f, own in pairs]
                blocks = [f / size for f, size in zip(self.factors, sizes, strict=True)]
                blocks.append(
                    self.core * outer([size[None] for size in sizes]).reshape(self.core.shape)
                )
        model = self._of(blocks, self.report, record)
        model._others, model._tied = self._others, self._tied
        return model

    def _in_shares(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a core and unit columns, whose model has the explained share as its squares."""
        found = [unit_columns([factor]) for factor in self.factors]
        core = on_host(self.core) * functools.reduce(np.multiply.outer, [x[0][0] for x in found])
        core, units = core / (np.abs(core).max() or 1), [own[1][0] for own in found]
        squares = ((units[0] @ _core_gram(core, units, 0)) * units[0].conj()).sum().real
        explained = max(0.0, 1 - self.report.errors[-1] ** 2)
        return core * np.sqrt(explained / squares if squares > 0 else 0.0), units

    def _entry_shares(self) -> np.ndarray:
        if not self._is_of_counts:
            return np.abs(self._in_shares()[0]) ** 2
        sums = functools.reduce(np.multiply.outer, [f.sum(0) for f in self._stacked()])
        return (totals := on_host(self.core) * sums) / (totals.sum() or 1)

    def _loadings(self) -> list[Loadings]:
        modes = range(len(self.rank))
        if self._is_of_counts:
            entries = self._entry_shares()
            shares = [entries.sum(tuple(m for m in modes if m != mode)) for mode in modes]
        else:
            core, units = self._in_shares()
            shares = [_core_gram(core, units, mode).diagonal().real for mode in modes]
        return [mode_loadings(self, mode, own) for mode, own in enumerate(shares)]

    def _reorder(self, orders: Sequence[np.ndarray]) -> None:
        self.core = asarray(on_host(self.core)[np.ix_(*orders)], self.core)
        super()._reorder(orders)

    def _links(self) -> Links:
        shares, values = self._entry_shares(), to_numpy(self.core).ravel()
        order = np.lexsort((-np.abs(values), -shares.ravel()))
        places = np.column_stack(np.unravel_index(order, shares.shape))
        return Links(places, values[order], shares.ravel()[order])

    def to_tensor(self) -> Array:
        """Return the model as a dense array."""
        with self._backend():
            return expanded(self.core, self.factors)

    def predict(self, indices: Any) -> Array:
        """Return the model at some entries, without building the full tensor.

        Parameters
        ----------
        indices : sequence of integer arrays
            One for each mode. They broadcast together, as in ``tensor[i, j, k]``.
        """
        arrays = checked_indices(indices, self.shape)
        with self._backend():
            if not arrays[0].size:
                return asarray(np.zeros(arrays[0].shape), self.core)
            pairs = zip(arrays, self.shape, strict=True)
            flat = [asarray(x.ravel().astype(np.int64) % n, self.core, "int64") for x, n in pairs]
            blocks = [*self.factors, self.core.reshape(1, -1)]
            return model_at(blocks, flat).reshape(arrays[0].shape)

    @classmethod
    def _loaded(cls, header: dict[str, Any], file: Reader) -> "TuckerFactorization":
        model = super()._loaded(header, file)
        file.check(model.rank == tuple(f.shape[1] for f in model.factors), RANKS_DIFFER)
        return model

    # TuckerTensor's own methods follow, on the model's backend and with modes by name.

    def normalize(self) -> None:
        """Scale the factors' columns to unit norm in place, and the core to match."""
        model = self.normalized()
        self.core, self.factors, self._record = model.core, model.factors, model._record

    def to_vec(self) -> Array:
        return self.to_tensor().reshape(-1)

    def to_unfolded(self, mode: int | str) -> Array:
        with self._backend():
            return tl.unfold(self.to_tensor(), self._mode(mode, "to_unfolded"))

    def norm(self) -> Array:
        with self._backend():
            return tl.norm(expanded(self.core, [basis_and_coordinates(f)[1] for f in self.factors]))

    def tucker_copy(self) -> TuckerTensor:
        with self._backend():
            return super().tucker_copy()

    def mode_dot(
        self, matrix_or_vector: Array, mode: int | str, keep_dim: bool = False, copy: bool = True
    ) -> TuckerTensor:
        with self._backend():
            number = self._mode(mode, "mode_dot")
            return super().mode_dot(matrix_or_vector, number, keep_dim=keep_dim, copy=copy)
