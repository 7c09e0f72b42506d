"""From users' slices, in any of their forms, to a list of matrices whose columns match."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm._support.memory import check_memory
from aoadmm.backend import name_of
from aoadmm.backend.arrays import to_numpy
from aoadmm.backend.sparse_formats import densified
from aoadmm.inputs import dense, matching, sparse
from aoadmm.inputs.labels import Labelled, labels_of, shape_of, unwrap
from aoadmm.inputs.steps import Step, steps_of

_FORMS = "a list of matrices, a dict of them, or an array of order 3"
Rows = slice | np.ndarray | None


@dataclass(frozen=True, eq=False)
class SliceList:
    """Dense matrices of one width, and what their parts are called."""

    arrays: tuple[Any, ...]
    mode_names: tuple[str, ...] | None
    labels: tuple[Any, ...] | None
    """The slices' labels, a tuple with each slice's row labels, and the columns'. Or Nones."""
    given: tuple["Arrangement", ...]
    whole: Labelled | None = None
    """The array of order 3, if the slices came as one."""
    notes: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()

    def name(self, index: int) -> str:
        return slice_name(labels_of(self, 0), index)

    @property
    def backend(self) -> str:
        return name_of(self.arrays[0])


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A slice as it was given, and the moves that arranged it, which its mask must make too."""

    source: Labelled
    turned: bool = False
    rows: Rows = None
    columns: np.ndarray | None = None

    def arranged(self, array: Any) -> Any:
        """Arrange a matrix that broadcasts against the source."""
        array = array.T if self.turned else array
        if self.rows is not None and array.shape[0] > 1:
            array = array[self.rows]
        if self.columns is not None and array.shape[1] > 1:
            array = matching.take(array, self.columns, 1)
        return array

    def labels(self, axis: int) -> np.ndarray | None:
        own = labels_of(self.source, axis ^ self.turned)
        return own if own is None or axis or self.rows is None else own[self.rows]


def slice_name(labels: np.ndarray | None, index: int) -> str:
    return f"slice {index}" if labels is None else f"slice {index} ({labels[index]})"


@contextlib.contextmanager
def naming_slice(subject: str) -> Iterator[None]:
    """Say in an error which slice it is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error)
        named = text.replace("the tensor", subject)
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(named if named != text else f"in {subject}, {text}") from None


def _keys(mapping: Mapping[Any, Any]) -> np.ndarray:
    keys = list(mapping)
    alike = len(set(map(type, keys))) == 1 and not isinstance(keys[0], tuple)
    return np.array(keys) if alike else np.fromiter(keys, object)


def filled_in(array: Any, unlisted: str | None) -> Any:
    """Return a dense array, with NaN where a sparse one's entries are missing."""
    if not sparse.backend_of(array):
        return array if np.ma.isMaskedArray(array) else dense.as_array(array, "the tensor")
    needed = 8 * np.prod(array.shape, dtype=float)
    check_memory(needed, "PARAFAC2, which holds its slices as dense arrays,", "cut them down")
    if unlisted != "missing" and not matching.is_scipy(array):
        return densified(array)
    listed = sparse.as_scipy(array, unlisted or "zero").tocoo()
    values = np.zeros(listed.shape, np.result_type(listed.dtype, np.float32))
    if unlisted == "missing":
        values[...] = np.nan
        values[listed.coords] = 0
    np.add.at(values, listed.coords, listed.data)
    return values


def _matrix(item: Any, unlisted: str | None) -> Labelled:
    source = unwrap(item)
    array = filled_in(source.tensor, unlisted or source.unlisted)
    if array.ndim != 2:
        raise ValueError(f"the tensor must be a matrix, but has shape {tuple(array.shape)}")
    dense.check_shape(tuple(array.shape))
    return Labelled(array, source.mode_names, source.labels)


def is_listing(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return objects or (
        isinstance(value, Mapping | Sequence | Iterator) and not isinstance(value, str | bytes)
    )


def listed(slices: Any) -> tuple[list[Any], np.ndarray | None]:
    """Return the items of a list or a dict, and their labels."""
    if isinstance(slices, Mapping):
        return list(slices.values()), _keys(slices) if len(slices) else None
    return list(slices), None


def _whole(slices: Any, unlisted: str | None) -> Labelled:
    whole = unwrap(slices)
    if len(shape := getattr(whole.tensor, "shape", ())) != 3:
        found = f"an array of shape {tuple(shape)}" if shape else f"a {type(slices).__name__}"
        raise (ValueError if shape else TypeError)(f"slices must be {_FORMS}, but got {found}")
    array = filled_in(whole.tensor, unlisted or whole.unlisted)
    return Labelled(array, whole.mode_names, whole.labels)


def _spans(whole: Labelled) -> list[Rows]:
    """Return each slice's own rows: those of NaN at its end pad it to the array's length.

    So do those at its start, if labels can still say where the others are. If the labels are
    names, which have no order, any row of NaN is another slice's.
    """
    array, labels, spans = whole.tensor, labels_of(whole, 1), list[Rows]()
    if labels is not None and all(isinstance(label, str | tuple) for label in labels):
        each = to_numpy((array == array).any(2))
        return [np.flatnonzero(seen) if seen.any() and not seen.all() else None for seen in each]
    if not (array[:, 0, 0] != array[:, 0, 0]).any() | (array[:, -1, 0] != array[:, -1, 0]).any():
        return [None] * len(array)
    for seen in to_numpy((array == array).any(2)):
        first = 0 if labels is None else int(seen.argmax())
        spans.append(slice(first, len(seen) - int(seen[::-1].argmax())))
    return spans


def slice_list(slices: Any, unlisted: str | None = None, like: Any = None) -> SliceList:
    """Check users' slices, and put their columns in the order of the first one's labels.

    With ``like``, a fitted model, its names and labels decide instead.
    """
    if unlisted not in (None, "zero", "missing"):
        raise ValueError(f"unknown unlisted={unlisted!r}; the known ones are zero and missing")
    if isinstance(slices, SliceList):
        return slices
    whole, first_name = None, "slice"
    if is_listing(slices):
        items, keys = listed(slices)
        spans: list[Rows] = [None] * len(items)
    else:
        whole = _whole(slices, unlisted)
        dense.check_shape(shape_of(whole.tensor))
        names, labels, keys = whole.mode_names, whole.labels, labels_of(whole, 0)
        items = [Labelled(x, names and names[1:], labels and labels[1:]) for x in whole.tensor]
        spans, first_name = _spans(whole), names[0] if names else first_name
    if not items:
        raise ValueError(f"slices is empty; give {_FORMS}")
    sources = []
    for index, item in enumerate(items):
        with naming_slice(slice_name(keys, index)):
            sources.append(_matrix(item, unlisted))
    names = like.mode_names[1:] if like and like.mode_names else None
    names = names or next((s.mode_names for s in sources if s.mode_names), None)
    turned = [bool(names and s.mode_names == names[::-1] != names) for s in sources]
    given = _matched(list(map(Arrangement, sources, turned, spans)), keys, like)
    rows = tuple(each.labels(0) for each in given)
    by_mode = keys, rows if any(own is not None for own in rows) else None, _columns(given, like)
    notes = [note for item in (slices, *items) for note in getattr(item, "notes", ())]
    return SliceList(
        tuple(each.arranged(each.source.tensor) for each in given),
        names and (first_name, *names),
        by_mode if any(own is not None for own in by_mode) else None,
        tuple(given),
        whole,
        tuple(dict.fromkeys(notes)),
        steps_of(slices),
    )


def _columns(given: Sequence[Arrangement], like: Any) -> np.ndarray | None:
    known = labels_of(like, 2), *(each.labels(1) for each in given)
    return next((own for own in known if own is not None), None)


def _matched(given: list[Arrangement], keys: np.ndarray | None, like: Any) -> list[Arrangement]:
    """Check that the slices are of one kind and width, and find the order of their columns."""
    columns, first, result = _columns(given, like), slice_name(keys, 0), []
    kind = name_of(given[0].source.tensor)
    widths = [g.source.tensor.shape[1 - g.turned] for g in given]
    width = len(like.factors[2]) if like else widths[0]
    for index, each in enumerate(given):
        name, own, order = slice_name(keys, index), each.labels(1), None
        if (found := name_of(each.source.tensor)) != kind:
            raise TypeError(
                f"{name} is a {found} array, but {first} is a {kind} one; "
                "all slices must be of one kind"
            )
        if widths[index] != width:
            raise ValueError(
                f"{name} has {widths[index]} columns, but {'the model' if like else first} has "
                f"{width}; slices may differ in their rows only"
            )
        if own is not None and columns is not None and own is not columns:
            subject = f"along its columns, {name}"
            order = matching.positions(columns, own, subject, spare=False, gaps=False)
        result.append(Arrangement(each.source, each.turned, each.rows, order))
    return result
