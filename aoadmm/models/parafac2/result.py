"""The result of a PARAFAC2 fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoadmm._support.extras import require
from aoadmm.backend import Array
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import Labelled, shape_of, unwrap
from aoadmm.models.cp.result import Factorization
from aoadmm.results.base import RANKS_DIFFER, TransformCall, fit_new_slices
from aoadmm.results.components import on_host, unit_columns
from aoadmm.results.description import factor_frame, mode_name
from aoadmm.results.loadings import Loadings, mode_loadings
from aoadmm.results.record import FitRecord
from aoadmm.results.saving.contents import Reader, Writer
from aoadmm.results.weighted import Weighted


def comparable(a: np.ndarray, bs: Sequence[np.ndarray], c: np.ndarray) -> list[np.ndarray]:
    """Stack the profiles, with their amounts' signs, as a slice may trade one for the other."""
    signs = np.where(a < 0, -1, 1)
    return [a * signs, np.concatenate([b * own for b, own in zip(bs, signs, strict=True)]), c]


class Parafac2Factorization(Weighted):
    """A fitted PARAFAC2 model: slice ``i`` is ``bs[i] * (weights * a[i]) @ c.T``.

    Attributes
    ----------
    factors : list
        ``[a, bs, c]``: each slice's amounts, a list with each slice's profiles, and the factor
        that all slices share.
    weights : array
        Ones, until `normalized`.
    shape : tuple
        The number of slices, a tuple of their lengths, and their width.
    rank, report, constraints, loss, mode_names, steps
        As in `Factorization`.
    labels : tuple, or None
        The slices' labels, a tuple with the labels of each slice's rows, and the columns' labels.
        Any of them may be None.

    Examples
    --------
    >>> import aoadmm
    >>> slices = [np.outer([3.0, 4.0], [1.0, 0.0]), np.outer([0.0, 6.0, 8.0], [1.0, 0.0])]
    >>> model = aoadmm.factorize_parafac2(slices, 1, constraints="non_negative").normalized()
    >>> (model.weights * model.factors[0]).round(3).ravel()
    array([ 5., 10.])
    >>> model.factors[1][1].round(3).ravel()
    array([0. , 0.6, 0.8])
    """

    _kind, _title = "parafac2", "PARAFAC2"
    _no_outer_products = "each slice has its own profiles"
    _prepared_rows: tuple[int, np.ndarray | None] | None = None
    """The length and the labels of mode 1 in the array to which the `steps` were applied."""

    def _hold(self, blocks: list[Any]) -> None:
        a, bs, c = blocks
        super()._hold([a, list(bs), c])
        self.shape = len(a), tuple(map(len, bs)), len(c)

    def _sizes_text(self) -> list[str]:
        count, lengths, width = self.shape
        return [str(count), "–".join(map(str, sorted({min(lengths), max(lengths)}))), str(width)]

    def _as_factors(self, stacked: list[np.ndarray]) -> list[Any]:
        return [stacked[0], self._split(stacked[1]), stacked[2]]

    def _unit_columns(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Profiles get norm 1 in each slice, as nearly as the slices agree."""
        norms, units = super()._unit_columns()
        norms[1] /= self.shape[0] ** 0.5
        return norms, units

    def _parts(self) -> dict[str, Factorization]:
        """Return the same model of the slices' rows, one above the other, on the host."""
        a, b, c = self._blocks(1)
        factors = [b * np.repeat(a, self.shape[1], 0), c]
        return {"": Factorization(factors, self.report, constraints=((), ()), loss=self.loss)}

    def _loadings(self) -> list[Loadings]:
        shares, count = self._shares(), self.shape[0]
        first, last = (mode_loadings(self, mode, shares) for mode in (0, 2))
        names = range(count) if first.labels is None else first.labels
        rows = (self.labels and self.labels[1]) or [None] * count
        slices = tuple(
            Loadings(str(name), to_numpy(profiles), labels, first.shares)
            for name, profiles, labels in zip(names, self.factors[1], rows, strict=True)
        )
        columns = np.concatenate([each.columns for each in slices])
        return [first, Loadings(mode_name(self, 1), columns, None, first.shares, slices), last]

    def _stacked(self) -> list[np.ndarray]:
        """Return the factors on the host, with the profiles one above the other."""
        a, bs, c = self.factors
        return [on_host(a), np.concatenate(list(map(on_host, bs))), on_host(c)]

    def _comparable(self) -> list[np.ndarray]:
        a, b, c = self._stacked()
        return comparable(a, self._split(b), c)

    def _split(self, tall: np.ndarray) -> list[np.ndarray]:
        return np.split(tall, np.cumsum(self.shape[1])[:-1])

    def _overlaps(self) -> np.ndarray:
        """Return the components' inner products, in units where the largest has norm about 1."""
        norms, (a, b, c) = unit_columns(self._stacked())
        sizes = on_host(self.weights) * norms.prod(0)
        loadings = b * np.repeat(a, self.shape[1], 0) * (sizes / (np.abs(sizes).max() or 1))
        inner = (loadings.T @ loadings) * (c.T @ c)
        return inner / (inner.diagonal().max() or 1)

    def _degeneracy(self) -> str:
        return super()._degeneracy() if self.shape[0] > 1 else ""

    def to_slices(self) -> list[Array]:
        """Return the model of each slice."""
        a, bs, c = self.factors
        return [(b * amounts) @ c.T for b, amounts in zip(bs, a * self.weights, strict=True)]

    def transform(  # type: ignore[override]
        self,
        new_data: Any,
        *,
        profiles: bool = False,
        mask: Any = None,
        entry_weights: Any = None,
        unlisted: str | None = None,
        constraints: Any = None,
        loss: Any = None,
        prepared: bool = False,
        **options: Any,
    ) -> Any:
        """Return the amounts in new slices, whose profiles get the fitted cross-product.

        Parameters
        ----------
        new_data : slices
            As in `factorize_parafac2`, of any lengths, or one matrix. Columns are matched by
            label. An array of order 3 gets the model's `steps`.
        profiles : bool
            Whether to return the new slices' profiles too.
        mask, entry_weights, unlisted
            As in `factorize_parafac2`.
        constraints : dict, optional
            ``{0: ..., 1: ...}``, in place of the model's own on the modes that it names. Any other
            form is for mode 0.
        loss, prepared, **options
            As in `Factorization.transform`.

        Returns
        -------
        array of shape (new slices, rank)
            With ``profiles``, a pair of that and a list of matrices.
        """
        request = TransformCall(
            0, {"mask": mask, "entry_weights": entry_weights}, unlisted, loss, prepared
        )
        a, bs = fit_new_slices(self, new_data, request, constraints, options)
        return (a, bs) if profiles else a

    def to_frame(self, mode: int | str = 0) -> Any:
        """Return a copy of one factor as a pandas DataFrame; mode 1's by slice and by row."""
        if self._mode(mode, "to_frame") != 1:
            return super().to_frame(mode)
        rows, name = (self.labels and self.labels[1]) or [None] * self.shape[0], mode_name(self, 1)
        frames = [factor_frame(b, own, name) for b, own in zip(self.factors[1], rows, strict=True)]
        return require("pandas", "io").concat(frames, keys=self.to_frame(0).index)

    @property
    def _steps_need_rows(self) -> bool:
        """Whether new slices must have the rows that the fitted ones had, to get the `steps`."""
        return any(s.mode == 1 if s.kind == "select" else s.varies_along(1) for s in self.steps)

    def _prepared_array(self, new_data: Any = None) -> Labelled:
        """Return a stand-in for the array that the `steps` made, with new rows if they may be."""
        assert self._prepared_rows is not None
        (count, _, width), (length, rows) = self.shape, self._prepared_rows
        if new_data is not None and not self._steps_need_rows:
            given, name = unwrap(new_data), self.mode_names and self.mode_names[1]
            names, shape = given.mode_names or (), shape_of(given.tensor)
            if len(shape) > 1:
                length, rows = shape[names.index(name) if name in names else -2], None
        labels = self.labels and (self.labels[0], rows, self.labels[2])
        return Labelled(np.broadcast_to(0, (count, length, width)), self.mode_names, labels)

    def _saved(self, file: Writer) -> dict[str, Any]:
        (a, bs, c), record = self.factors, self._record
        for mode, factor in enumerate((a, np.concatenate(list(map(to_numpy, bs))), c)):
            file.put(f"factor_{mode}", factor)
        file.put("weights", self.weights)
        header = replace(record, labels=record.labels and record.labels[::2]).header(file)
        header["lengths"] = list(self.shape[1])
        header["row_labels"] = file.labels(record.labels and record.labels[1])
        if self._prepared_rows:
            header["prepared"] = [self._prepared_rows[0], file.labels(self._prepared_rows[1:])]
        else:
            del header["steps"]  # earlier readers take the key to mean that there are some
        return header | {"rows": record.shape[1:2]}

    @classmethod
    def _loaded(cls, header: dict[str, Any], file: Reader) -> "Parafac2Factorization":
        (a, b, c), lengths = (file.get(f"factor_{m}", 2) for m in range(3)), header["lengths"]
        file.check(a.shape[1] == b.shape[1] == c.shape[1], RANKS_DIFFER)
        whole = len(lengths) == len(a) and sum(lengths) == len(b) and min(lengths) > 0
        file.check(whole, "the slices' lengths do not fit the factors")
        length = (header.get("prepared") or header.get("rows") or [max(lengths)])[0]
        shape = len(a), length, len(c)
        record = FitRecord.from_header(header, file, shape, 3, a.shape[1], shape[::2])
        if outer := record.labels:
            rows = file.labels(header["row_labels"], lengths)
            record = replace(record, labels=(outer[0], rows, outer[1]))
        model = cls._of([a, np.split(b, np.cumsum(lengths)[:-1]), c], file.report, record)
        if "prepared" in header:
            (own,) = file.labels(header["prepared"][1], [length]) or [None]
            model._prepared_rows = length, own
        return model._load_weights(file)
