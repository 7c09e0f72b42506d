"""Names of modes, and labels of their indices."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array of any kind that `factorize` takes, and what its modes and indices are called."""

    tensor: Any
    mode_names: tuple[str, ...] | None = None
    labels: tuple[np.ndarray | None, ...] | None = None
    unlisted: str | None = None
    """For sparse data, what its source says that unlisted entries are."""


def unwrap(tensor: Any) -> Labelled:
    """Separate an xarray or pandas object into a plain array and its labels."""
    if isinstance(tensor, Labelled):
        return tensor
    if (xarray := sys.modules.get("xarray")) and isinstance(tensor, xarray.DataArray):
        labels = tuple(tensor[d].to_numpy() if d in tensor.coords else None for d in tensor.dims)
        return Labelled(tensor.data, tuple(map(str, tensor.dims)), labels)
    if (pandas := sys.modules.get("pandas")) and isinstance(tensor, pandas.DataFrame):
        names = str(tensor.index.name or "index"), str(tensor.columns.name or "columns")
        return Labelled(
            tensor.to_numpy(), names, (tensor.index.to_numpy(), tensor.columns.to_numpy())
        )
    return Labelled(tensor)


def aligned(extra: Any, tensor: Any, name: str) -> Any:
    """Return a mask or weights as a plain array whose axes and indices match the tensor's."""
    return None if extra is None else unwrap(extra).tensor


def mode_number(mode: Any, order: int, names: Sequence[str] | None, where: str) -> int:
    """Return the number of a mode given by number (negative from the end) or by name."""
    if isinstance(mode, str):
        if names and mode in names:
            return list(names).index(mode)
        known = f"the modes are {', '.join(names)}" if names else "the modes have only numbers"
        raise ValueError(f"{where} has the unknown mode {mode!r}; {known}")
    if isinstance(mode, bool) or not isinstance(mode, int | np.integer):
        raise TypeError(f"{where} takes modes by number or by name, but has {mode!r}")
    if not -order <= mode < order:
        raise ValueError(f"{where} has mode {mode}, out of range for a tensor of order {order}")
    return int(mode) % order


def describe_mode(mode: int, names: Sequence[str] | None) -> str:
    return f"mode {mode} ({names[mode]})" if names else f"mode {mode}"
