"""Data that has been read: one array, or several whose modes are joined."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm.backend import using
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import chunked, sparse
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.inputs.data import Data, backend_of, check_domain, read_data, unseen_warning
from aoadmm.inputs.fluorescence.warning import scatter_warnings
from aoadmm.inputs.labels import Labelled, aligned, describe_mode, labels_of, shape_of, unwrap
from aoadmm.inputs.matching import take, with_axes_at
from aoadmm.losses import Loss


@contextmanager
def naming(block: str) -> Iterator[None]:
    """Let errors say which of several arrays they are about. A lone array has the name ``""``."""
    try:
        yield
    except (ValueError, TypeError, MemoryError) as error:
        if not block:
            raise
        kind = next(k for k in (ValueError, TypeError, MemoryError) if isinstance(error, k))
        raise kind(f"in block {block!r}, {error}").with_traceback(error.__traceback__) from None


@contextmanager
def computing_on(backend: str) -> Iterator[None]:
    """Switch to the data's backend."""
    # Overflow in a trial step is expected; the solver checks its results itself.
    with using(backend), np.errstate(all="ignore"):
        yield


def cut(array: Any, rows: np.ndarray, axis: int, unlisted: str = "zero") -> Any:
    """Return some slices of data or of a mask, along an axis that is counted from the end."""
    if array is None or (axis := axis + len(shape_of(array))) < 0 or shape_of(array)[axis] == 1:
        return array
    if chunked.recognises(array):
        return take(as_dask(array), rows, axis)
    return take(sparse.as_scipy(array, unlisted) if sparse.backend_of(array) else array, rows, axis)


@dataclass(frozen=True, eq=False)
class Reading:
    """One array in its layout, and how it counts in the objective."""

    source: Any
    data: Data
    loss: Loss
    unlisted: str | None
    """What the caller or else the data said of unlisted entries."""
    modes: tuple[int, ...]
    """The mode of each axis."""
    rows: tuple[np.ndarray | None, ...]
    """For each axis, its mode's row for each index; None if they are the same."""
    weight: float = 1.0
    components: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls, source: Labelled, mask: Any, entry_weights: Any, unlisted: str | None, loss: Loss
    ) -> "Reading":
        data = read_data(source, mask, entry_weights, "zero" if unlisted is None else unlisted)
        check_domain(data.tensor, loss)
        order = len(data.tensor.shape)
        return cls(source, data, loss, unlisted, tuple(range(order)), (None,) * order)

    @cached_property
    def scatter_warnings(self) -> list[str]:
        """Scatter is looked for once, however many fits share the data."""
        labelled = isinstance(self.source, Labelled)
        return scatter_warnings(self.source, *self.data.hiding) if labelled else []

    def rows_of(self, axis: int) -> np.ndarray:
        rows = self.rows[axis]
        return np.arange(self.data.tensor.shape[axis]) if rows is None else rows

    def with_entries(
        self, tensor: Any, mask: Any = None, entry_weights: Any = None, unlisted: str | None = None
    ) -> "Reading":
        source = Labelled(tensor, self.source.mode_names)
        data = read_data(source, mask, entry_weights, unlisted or self.unlisted or "zero")
        return replace(self, source=source, data=data)

    def take(self, axis: int, places: np.ndarray) -> "Reading":
        back = axis - len(self.modes)
        hiding = (cut(extra, places, back) for extra in self.data.hiding)
        return self.with_entries(
            cut(self.source.tensor, places, back, self.unlisted or "zero"), *hiding
        )


@dataclass(frozen=True, eq=False)
class Observed:
    """All the data of a fit. Its methods are those for a lone array, unless they can serve any."""

    arrays: dict[str, Reading]
    mode_names: tuple[str, ...] | None
    shape: tuple[int, ...]
    labels: tuple[Any, ...] | None
    backend: str

    @classmethod
    def of(cls, reading: Reading) -> "Observed":
        source, tensor = reading.source, reading.data.tensor
        backend = backend_of(source.tensor)
        return cls({"": reading}, source.mode_names, tensor.shape, source.labels, backend)

    @classmethod
    def read(
        cls, tensor: Any, loss: Loss, mask: Any, entry_weights: Any, unlisted: str | None
    ) -> "Observed":
        source = unwrap(tensor)
        hiding = aligned(mask, tensor, "mask"), aligned(entry_weights, tensor, "entry_weights")
        with computing_on(backend_of(source.tensor)):
            told = source.unlisted if unlisted is None else unlisted
            return cls.of(Reading.of(source, *hiding, told, loss))

    @property
    def first(self) -> Reading:
        return next(iter(self.arrays.values()))

    @property
    def labelled(self) -> Labelled:
        """The modes as those of one tensor, of which only the shape is known."""
        return Labelled(self, self.mode_names, self.labels)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{name}: {note}" if name else note
            for name, own in self.arrays.items()
            for note in getattr(own.source, "notes", ())
        )

    @property
    def flat(self) -> "Observed":
        """The same entries as plain arrays, whose models are a result's ``_parts``."""
        return self

    def as_arrays(self, fixed: Collection[int]) -> tuple["Observed", Collection[int]]:
        """Return the entries as arrays in a plain layout, and their modes that are fixed."""
        return self, fixed

    def key(self, mode: int) -> int | str:
        """Return what the caller would call a mode."""
        return mode

    def describe(self, mode: int) -> str:
        return describe_mode(mode, self.mode_names)

    def axes(self, mode: int) -> Iterator[tuple[str, Reading, int]]:
        """Yield each array's name, the array and the axis, wherever a mode occurs."""
        for name, own in self.arrays.items():
            yield from ((name, own, a) for a, m in enumerate(own.modes) if m == mode)

    def counts(self, mode: int) -> np.ndarray:
        """Return how many entries each array observes at each row of a mode."""
        counts = {name: np.zeros(self.shape[mode]) for name in self.arrays}
        for name, own, axis in self.axes(mode):
            data = own.data
            counts[name][own.rows_of(axis)] += (
                data.counts[axis] if data.counts else data.slice_size(axis)
            )
        return np.array(list(counts.values()))

    @property
    def complete(self) -> bool:
        """Whether every array observes all the entries of its modes."""
        each = self.arrays.values()
        return all(not x.data.counts and all(rows is None for rows in x.rows) for x in each)

    def slice_size(self, mode: int) -> float:
        """Return how many entries a row of a mode would have, if none were missing."""
        return sum(own.data.slice_size(axis) for _, own, axis in self.axes(mode))

    def unseen_warning(self, mode: int) -> str:
        """Say at which rows of a mode nothing is observed, or return an empty string."""
        if not len(rows := np.flatnonzero(self.counts(mode).sum(0) == 0)):
            return ""
        return unseen_warning(self.describe(mode), rows, labels_of(self, mode))

    def without(
        self, mode: int, kept: np.ndarray, shorten: bool
    ) -> tuple["Observed", dict[int, np.ndarray]]:
        """Keep only some slices of a mode. Also flag the rows that shortened modes still have.

        Hiding the others leaves a constraint that ties rows together as it is. But that would take
        a visit to each zero of a sparse tensor, so there the mode is shortened in any case.
        """
        own = self.first
        mask, weights = own.data.hiding
        if shorten or any(map(sparse.backend_of, (own.source.tensor, mask, weights))):
            found = Observed.of(own.take(mode, np.flatnonzero(kept)))
            return found, {mode: kept}
        flags = with_axes_at(kept, [mode], len(self.shape))
        if mask is not None and weights is not None:
            flags = (as_dask if chunked.recognises(weights) else to_numpy)(weights) * flags
        hiding = (flags, weights) if mask is None else (mask, flags)
        return replace(self, arrays={"": own.with_entries(own.source.tensor, *hiding)}), {}

    def with_entries(self, entries: Mapping[str, dict[str, Any]]) -> "Observed":
        """Return the data with other arguments for each array of `flat`, of the same shapes."""
        arrays = {name: own.with_entries(**entries[name]) for name, own in self.arrays.items()}
        return replace(self, arrays=arrays)
