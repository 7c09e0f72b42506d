"""Names of modes, and labels of their indices."""

import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoadmm.backend.sparse_formats import recognise
from aoadmm.inputs import matching, sequences, tables

ROLES, PLACES = ("emission", "excitation"), ("row", "column")


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array of any kind that `factorize` takes, and what its modes and indices are called."""

    tensor: Any
    mode_names: tuple[str, ...] | None = None
    labels: tuple[np.ndarray | None, ...] | None = None
    unlisted: str | None = None
    """For sparse data, what its source says that unlisted entries are."""


def _is(value: Any, module: str, *classes: str) -> bool:
    """Check a type without importing its library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def _from_anndata(cells: Any) -> Labelled:
    matrix = cells.X
    if matrix is None:
        raise ValueError("the AnnData has no X; pass a layer, as in adata.to_df(layer)")
    if hasattr(matrix, "to_memory"):  # a sparse matrix that is still in its file
        matrix = matrix.to_memory()
    if matching.is_scipy(matrix):  # a view's own class copies the whole AnnData when it changes
        matrix = matrix.tocoo()
    labels = np.array(cells.obs_names, str), np.array(cells.var_names, str)
    plain = np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix
    return Labelled(plain, ("obs", "var"), labels)


def _from_sequence(items: Sequence[Any]) -> Labelled:
    """Stack the items, with their axes and labels in the order of the first that has labels."""
    parts = list(map(unwrap, items))
    if any(getattr(part, "steps", ()) for part in parts):
        raise ValueError("the list has prepared data; prepare the whole list instead")
    first = next((part for part in parts if part.labels or part.mode_names), parts[0])
    arrays, shape = [], shape_of(first.tensor)
    for number, (item, part) in enumerate(zip(items, parts, strict=True)):
        named, name = part.labels or part.mode_names, f"item {number} of the list"
        if sorted(found := shape_of(part.tensor)) == sorted(shape) and named:
            part = conformed(part, first, name, strict=is_xarray(item))
        if shape_of(part.tensor) != shape:
            raise ValueError(
                f"the list must make a rectangular array, but {name} has shape {found} and another "
                f"{shape}; factorize_parafac2 takes slices of unequal length"
            )
        arrays.append(part.tensor)
    own = "item" if "sample" in (first.mode_names or ()) else "sample"
    names, labels = (
        first.mode_names and (own, *first.mode_names),
        first.labels and (None, *first.labels),
    )
    return Labelled(sequences.stacked(arrays), names, labels, first.unlisted)


def _holds_arrays(value: Any) -> bool:
    """Say whether a sequence has anything in it that `numpy.asarray` would lose something of."""
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        return False
    if recognise(value):  # a sparse tensor's indices, values and shape
        return False
    plain = np.ndarray, list, tuple, type(None)
    return any(_holds_arrays(x) or not (type(x) in plain or np.isscalar(x)) for x in value)


def unwrap(tensor: Any) -> Labelled:
    """Separate an xarray, pandas or AnnData object into a plain array and its labels."""
    if isinstance(tensor, Labelled):
        return tensor
    if _holds_arrays(tensor):
        return _from_sequence(tensor)
    if _is(tensor, "xarray", "Dataset"):
        raise TypeError(
            f"got an xarray Dataset with the variables {', '.join(map(str, tensor.data_vars))}; "
            "pass one of them, or stack them with .to_dataarray()"
        )
    if _is(tensor, "xarray", "DataArray", "Variable"):
        coords = getattr(tensor, "coords", {})
        labels = tuple(
            np.array(coords[dim].to_numpy()) if dim in set(coords) else None for dim in tensor.dims
        )
        return Labelled(tensor.data, tuple(map(str, tensor.dims)), labels)
    if _is(tensor, "pandas", "DataFrame"):
        return Labelled(*tables.from_frame(tensor))
    if _is(tensor, "pandas", "Series"):
        return Labelled(*tables.from_series(tensor))
    if all(hasattr(type(tensor), name) for name in ("X", "obs_names", "var_names")):
        return _from_anndata(tensor)
    return Labelled(tensor)


def shape_of(array: Any) -> tuple[int, ...]:
    return tuple(map(int, array.shape if hasattr(array, "shape") else np.shape(array)))


def by_place(names: Sequence[str]) -> tuple[str, ...]:
    """Return names with ``row`` and ``column`` for emission and excitation, in their order.

    A pair may share a prefix, as ``eem emission`` and ``eem excitation`` do.
    """
    found = list(names)
    for prefix in (name.removesuffix(ROLES[0]) for name in names if name.endswith(ROLES[0])):
        modes = [mode for mode, name in enumerate(names) if name in (prefix + x for x in ROLES)]
        places = [prefix + place for place in PLACES]
        if len({names[mode] for mode in modes}) == len(modes) == 2 and not set(places) & set(names):
            found[modes[0]], found[modes[1]] = places
    return tuple(found)


class ByMode(dict[str, Any]):
    """A dict by the names of modes, in which ``row`` and ``column`` work as they do elsewhere."""

    def __missing__(self, name: str) -> Any:
        return dict(zip(by_place(list(self)), self.values(), strict=True))[name]


def former_names(data: Labelled) -> tuple[str, ...] | None:
    """Return the names of the modes as they were before emission and excitation were told."""
    return by_place(data.mode_names or ()) if getattr(data, "_renamed", False) else data.mode_names


def _modes_of_axes(given: Labelled, target: Labelled, name: str, strict: bool) -> list[int]:
    """Return the target's mode for each axis. With ``strict``, names alone decide."""
    shape, order = shape_of(given.tensor), len(shape_of(target.tensor))
    names, known = given.mode_names or (), target.mode_names or ()
    if set(PLACES) & {*names, *known}:
        names, known = by_place(names), by_place(known)
    modes = [known.index(n) if n in known else -1 for n in names] or [-1] * len(shape)
    if len(shape) > order or (strict and known and -1 in modes):
        found = f"the modes {', '.join(names)}" if names else f"shape {shape}"
        wanted = f"the modes {', '.join(known)}" if known else f"order {order}"
        raise ValueError(f"{name} has {found}, but {wanted} {'are' if known else 'is'} expected")
    # An axis without a known name goes where its labels are, or else where NumPy would put it.
    for axis in reversed([axis for axis, mode in enumerate(modes) if mode < 0]):
        free = [mode for mode in reversed(range(order)) if mode not in modes]
        labels = given.labels[axis] if given.labels else None
        fitting = [m for m in free if target.labels and matching.covers(labels, target.labels[m])]
        modes[axis] = (fitting if fitting and len(shape) < order else free)[0]
    return modes


def conformed(
    given: Labelled,
    target: Labelled,
    name: str,
    *,
    strict: bool,
    free: int | None = None,
    cut: Collection[int] = (),
) -> Labelled:
    """Put the axes and indices of ``given`` in the target's order; absent modes get length 1.

    The mode ``free`` keeps its own indices. If there is one, only the modes that were ``cut``
    may have labels to spare, and a sparse array may lack some.
    """
    order = len(shape_of(target.tensor))
    if free is None:  # where a mask or weights are large says nothing of their orientation
        given = Labelled(given.tensor, former_names(given), given.labels, given.unlisted)
    modes = _modes_of_axes(given, target, name, strict)
    array, labels = given.tensor, list(target.labels or (None,) * order)
    if free is not None:
        labels[free] = None
    for axis, mode in enumerate(modes):
        found = given.labels[axis] if given.labels else None
        if mode == free:
            labels[mode] = found
        elif found is not None and (wanted := labels[mode]) is not None:
            where = f"on {describe_mode(mode, target.mode_names)}, {name}"
            gaps = free is not None and matching.is_scipy(array)
            spare = free is None or mode in cut
            places = matching.positions(wanted, found, where, spare=spare, gaps=gaps)
            array = array if places is None else matching.take(array, places, axis)
    array = matching.with_axes_at(array, modes, order)
    return Labelled(array, target.mode_names, tuple(labels), given.unlisted)


def labels_of(source: Any, mode: int) -> np.ndarray | None:
    labels = getattr(source, "labels", None)
    labels = list(labels.values()) if isinstance(labels, dict) else labels  # a coupled model's
    return labels[mode] if labels else None


def common_labels(axes: Sequence[np.ndarray | None] | None) -> np.ndarray | None:
    """Return the longest of some axes' labels, if each of the others is how it begins."""
    known = [axis for axis in axes or () if axis is not None]
    if not axes or len(known) < len(axes):
        return None
    longest = max(known, key=len)
    return longest if all(np.array_equal(axis, longest[: len(axis)]) for axis in known) else None


def is_xarray(value: Any) -> bool:
    return _is(value, "xarray", "DataArray", "Variable")


def aligned(extra: Any, tensor: Any, name: str) -> Any:
    """Return a mask or weights as a plain array whose axes and indices match the tensor's."""
    if extra is None:
        return None
    given = unwrap(extra)
    if given.mode_names is None and given.labels is None:
        return given.tensor
    target = unwrap(tensor)
    array = conformed(given, target, name, strict=is_xarray(extra)).tensor
    # A table with absent rows became sparse here, so its user cannot be asked to change that.
    if _is(extra, "pandas", "Series", "DataFrame") and hasattr(array, "toarray"):
        beside_dense = isinstance(target.tensor, np.ndarray)
        if beside_dense or shape_of(array) != shape_of(target.tensor):
            return array.toarray()
    return array


def mode_number(mode: Any, order: int, names: Sequence[str] | None, where: str) -> int:
    """Return the number of a mode given by number (negative from the end) or by name."""
    if isinstance(mode, str):
        if names and list(names).count(mode) > 1:
            raise ValueError(f"{where} has {mode!r}, which names several modes; give its number")
        for own in (names, by_place(names)) if names else ():
            if mode in own:
                return list(own).index(mode)
        known = f"the modes are {', '.join(names)}" if names else "the modes have only numbers"
        raise ValueError(f"{where} has the unknown mode {mode!r}; {known}")
    if isinstance(mode, bool) or not isinstance(mode, int | np.integer):
        raise TypeError(f"{where} takes modes by number or by name, but has {mode!r}")
    if not -order <= mode < order:
        raise ValueError(f"{where} has mode {mode}, out of range for a tensor of order {order}")
    return int(mode) % order


def describe_mode(mode: int, names: Sequence[str] | None) -> str:
    return f"mode {mode} ({names[mode]})" if names else f"mode {mode}"
