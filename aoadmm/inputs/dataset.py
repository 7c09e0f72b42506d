"""A tensor with its labels and its history: what `read` and `prepare` return."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.memory import check_memory
from aoadmm._support.words import counted, percent, shape_text
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import Labelled
from aoadmm.inputs.matching import is_scipy
from aoadmm.inputs.steps import Step


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Dataset(Labelled):
    """A tensor from `read` or `prepare`. `factorize` and `select_rank` take it as it is.

    Attributes
    ----------
    tensor : array
        A NumPy array with NaN where an entry is missing, a ``scipy.sparse.coo_array``, or a lazy
        array whose values are still on disk.
    mode_names : tuple of str, or None
    labels : tuple of arrays, or None
        For each mode its labels (numbers, dates or text), or None.
    unlisted : {"zero", "missing"} or None
        What the entries that a sparse tensor does not list are.
    notes : tuple of str
        What the reader assumed, left out or aligned.
    warnings : tuple of str
        Those of the notes that `read` also warned of.
    first_index : tuple of int, or None
        For each mode, the number that the file gives to index 0, if the file numbers them.
    steps : tuple
        What `aoadmm.prepare` did to it. Each prints as a sentence.

    Examples
    --------
    >>> import aoadmm.io
    >>> aoadmm.io.read("kinetic")
    Dataset(64 × 12 × 10 × 60 (measurement, emission, excitation, time), dense, 0.381% missing)
    """

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    first_index: tuple[int, ...] | None = None
    steps: tuple[Step, ...] = ()
    _renamed: bool = False  # whether its emission and excitation came as rows and columns

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.tensor.shape))

    @property
    def layout(self) -> str:
        """``"dense"``, ``"sparse"`` or ``"streamed"``."""
        if is_scipy(self.tensor):
            return "sparse"
        in_memory = type(self.tensor) is np.ndarray or name_of(self.tensor) != "numpy"
        return "dense" if in_memory else "streamed"

    @functools.cached_property
    def missing(self) -> float | None:
        """The share of entries that are missing; None if streamed, as counting takes a pass."""
        size = math.prod(self.shape)
        if self.layout == "sparse":
            return 1 - self.tensor.nnz / size if self.unlisted == "missing" else 0.0
        if self.layout == "streamed":
            return None
        return int((self.tensor != self.tensor).sum()) / size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.layout == "dense":
            return np.array(to_numpy(self.tensor), dtype=dtype, copy=copy)
        if copy is False:
            raise ValueError(f"a {self.layout} tensor cannot become a NumPy array without a copy")
        what = f"a dense array of shape {self.shape}"
        check_memory(8 * math.prod(self.shape), what, "pass the Dataset itself to factorize")
        if self.layout == "streamed":
            return np.array(self.tensor[...], dtype=dtype)
        dense = np.zeros(self.shape, np.result_type(self.tensor.dtype, np.float32))
        if self.unlisted == "missing":
            dense[...] = np.nan
            dense[self.tensor.coords] = 0
        np.add.at(dense, self.tensor.coords, self.tensor.data)
        return np.asarray(dense, dtype=dtype)

    def __str__(self) -> str:
        names = f" ({', '.join(self.mode_names)})" if self.mode_names else ""
        layout = self.layout
        if layout == "sparse":
            layout += f" with {counted(self.tensor.nnz, 'entry')}"
        missing = "gaps not counted" if self.missing is None else f"{percent(self.missing)} missing"
        return f"{shape_text(self.shape)}{names}, {layout}, {missing}"

    def __repr__(self) -> str:
        return f"Dataset({self})"
