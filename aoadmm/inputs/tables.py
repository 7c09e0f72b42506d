"""pandas objects as arrays. Each function returns the fields of a `Labelled`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Fields = tuple[Any, tuple[str, ...], tuple[np.ndarray, ...], str | None]


def _name(index: Any, default: str) -> str:
    return "/".join(str(name) for name in index.names if name is not None) or default


def _numbers(column: Any, what: str) -> np.ndarray:
    """Return a Series as NumPy numbers, with NaN for every kind of missing value."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    kind = getattr(dtype, "kind", "O")
    try:
        if kind in "mM":
            raise TypeError("these are dates or durations")
        floats = kind in "fc" and isinstance(dtype, np.dtype)
        return np.asarray(column.to_numpy(dtype if floats else np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} has dtype {column.dtype} and does not hold numbers ({error}); "
            "drop it, or move it to the index if it holds labels"
        ) from None


def _listed(values: np.ndarray, indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> Any:
    import scipy.sparse

    return scipy.sparse.coo_array((values, tuple(indices)), shape=shape)


def _sparse_fill(frame: Any) -> str | None:
    """Return what the unlisted entries are, if every column is sparse in the same way."""
    import pandas as pd

    if not all(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes) or frame.empty:
        return None
    fills = [dtype.fill_value for dtype in frame.dtypes]
    if all(map(pd.isna, fills)):
        return "missing"
    return "zero" if all(not pd.isna(fill) and fill == 0 for fill in fills) else None


def from_frame(frame: Any) -> Fields:
    names = _name(frame.index, "index"), _name(frame.columns, "columns")
    labels = np.array(frame.index.to_numpy()), np.array(frame.columns.to_numpy())
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in frame.dtypes):
        return frame.to_numpy(np.result_type(np.bool_, *set(frame.dtypes))), names, labels, None
    if unlisted := _sparse_fill(frame):
        arrays = [column.array for _, column in frame.items()]
        rows = [array.sp_index.indices for array in arrays]
        columns = np.repeat(np.arange(len(rows)), [len(index) for index in rows])
        values = np.concatenate([array.sp_values for array in arrays])
        matrix = _listed(values, (np.concatenate(rows), columns), frame.shape)
        return matrix, names, labels, unlisted
    arrays = [_numbers(column, f"column {label!r}") for label, column in frame.items()]
    return np.array(arrays).T, names, labels, None


def _level(index: Any, level: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's position in a level, and the level's labels in order."""
    values = index.get_level_values(level)
    try:
        codes, labels = values.factorize(sort=True)
    except TypeError:  # labels of mixed kinds have no order
        codes, labels = values.factorize()
    if (codes < 0).any():
        raise ValueError(f"row {(codes < 0).argmax()} of the Series has no label for {name!r}")
    return codes, np.array(labels.to_numpy())


def from_series(series: Any) -> Fields:
    """Give each level of the index a mode. As in ``unstack``, an absent row is missing."""
    index, values = series.index, series.to_numpy()
    if not isinstance(series.dtype, np.dtype) or values.dtype.kind not in "biufc":
        values = _numbers(series, "the Series")
    if index.nlevels == 1:
        name = "" if index.name is None else str(index.name)
        return values, (name,), (np.array(index.to_numpy()),), None
    if not index.is_unique:
        raise ValueError(
            f"the Series has {index[index.duplicated()][0]} more than once in its index; "
            "combine such rows first, as with .groupby(level=series.index.names).sum()"
        )
    names = tuple(f"level_{i}" if n is None else str(n) for i, n in enumerate(index.names))
    codes, labels = zip(*(_level(index, i, n) for i, n in enumerate(names)), strict=True)
    shape = tuple(map(len, labels))
    if len(values) < math.prod(shape):
        return _listed(values, codes, shape), names, labels, "missing"
    array = np.empty(shape, values.dtype)
    array[codes] = values
    return array, names, labels, None
