"""Reading arguments in the forms that tensorly takes."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.arguments import whole_number
from aoadmm.inputs.labels import mode_number

SVDS = ("truncated_svd", "symeig_svd", "randomized_svd", "numpy_svd")


def number(value: Any, name: str, least: float = 0.0) -> float:
    """Return a finite real number, which may be a scalar of any backend. None counts as 0."""
    array = to_numpy(0.0 if value is None else value)
    if array.ndim or array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number, but got {value!r}")
    if not (math.isfinite(array) and array >= least):
        bound = f" and {least:g} or more" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{bound}, but got {value!r}")
    return float(array)


def is_fraction(value: Any) -> bool:
    """Say whether a number is a float, which tensorly reads as a share and not as a count."""
    return isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)


def rank_of(rank: Any, shape: tuple[int, ...]) -> int:
    """Return the rank. A float is the model's parameters as a share of the tensor's entries."""
    if isinstance(rank, str) and rank != "same":
        raise ValueError(f'rank must be an integer, a fraction or "same", but got {rank!r}')
    if not (isinstance(rank, str) or is_fraction(rank)):
        return whole_number(rank, "rank", 1)
    share = 1.0 if isinstance(rank, str) else number(rank, "rank")
    whole = round(math.prod(shape) * share / sum(shape))
    if not whole:
        raise ValueError(
            f"rank={rank!r} rounds to no components on a tensor of shape {shape}; "
            "give a larger fraction, or an integer"
        )
    return whole


def check_svd(svd: Any) -> None:
    if not (callable(svd) or (isinstance(svd, str) and svd in SVDS)):
        raise ValueError(f"unknown svd {svd!r}; give a function or one of {', '.join(SVDS)}")


def by_mode(value: Any, name: str, order: int, names: Sequence[str] | None) -> dict[int, float]:
    """Spread a scalar, list or dict over the modes, without those given None, False or 0."""
    if isinstance(value, Mapping):
        values = {mode_number(mode, order, names, name): v for mode, v in value.items()}
    elif isinstance(value, list | tuple) or np.ndim(value):
        if len(value) != order:
            raise ValueError(
                f"{name} lists {len(value)} values but the tensor has {order} modes; "
                "give one for each mode, or a dict {mode: value}"
            )
        values = dict(enumerate(value))
    else:
        return dict.fromkeys(range(order), size) if (size := number(value, name)) else {}
    sizes = {mode: number(v, f"{name}[{mode}]") for mode, v in values.items()}
    return {mode: size for mode, size in sizes.items() if size}
