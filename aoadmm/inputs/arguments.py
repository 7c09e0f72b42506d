"""The arguments other than the data."""

import math
import numbers
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import asarray, is_complex, isfinite
from aoadmm.backend.tracing import refuse_transformed
from aoadmm.inputs.dense import as_array
from aoadmm.inputs.labels import mode_number

GENERATED = ("auto", "random", "svd")


class _Default(str):
    """A default, which gives way to what a file says of its unlisted entries."""


ZERO = _Default("zero")


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of {least} or more, but got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be {least} or more, but got {value}")
    return int(value)


def non_negative_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of 0 or more, but got {value!r}")
    if math.isnan(value) or value < 0:
        raise ValueError(f"{name} must be 0 or more, but got {value}")
    return float(value)


def seed_of(random_state: Any) -> int:
    """Return the one integer from which all of a fit's randomness follows."""
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, numbers.Integral):
        return whole_number(random_state, "random_state", 0)
    raise TypeError(
        "random_state must be None, an integer, or a NumPy Generator or RandomState, "
        f"but got {random_state!r}"
    )


def modes_of(modes: Any, order: int, names: Sequence[str] | None, where: str) -> set[int]:
    if modes is None:
        return set()
    if isinstance(modes, str) or not isinstance(modes, Iterable):
        modes = [modes]
    return {mode_number(mode, order, names, where) for mode in modes}


def constraints_by_mode(
    constraints: Any, order: int, names: Sequence[str] | None
) -> list[list[Any]]:
    def listed(specs: Any) -> list[Any]:
        if not isinstance(specs, list | tuple):
            return [] if specs is None else [specs]
        if any(spec is None or isinstance(spec, list | tuple) for spec in specs):
            raise TypeError(
                "a list of constraints applies as a whole, so it cannot hold None or another "
                "list; give each mode its own with a dict, {mode: constraints}"
            )
        return list(specs)

    if not isinstance(constraints, Mapping):
        return [listed(constraints) for _ in range(order)]
    by_mode: list[list[Any]] = [[] for _ in range(order)]
    for mode, specs in constraints.items():
        by_mode[mode_number(mode, order, names, "constraints")] += listed(specs)
    return by_mode


def start_array(values: Any, shape: tuple[int, ...], like: Array, name: str) -> Array:
    refuse_transformed(values, name)
    array = as_array(values, name)
    if tuple(array.shape) != shape:
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but the tensor and the rank need shape {shape}"
        )
    if is_complex(array) and not is_complex(like):
        raise ValueError(f"{name} is complex but the tensor is real")
    array = asarray(array, like) * 1  # a copy, so that the model shares no memory with the start
    if not isfinite(array).all():
        raise ValueError(f"{name} holds NaN or inf")
    return array
