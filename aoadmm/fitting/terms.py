"""Reading the constraints of each block."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from aoadmm.backend import Array
from aoadmm.backend.arrays import is_complex
from aoadmm.inputs.arguments import constraints_by_mode
from aoadmm.inputs.labels import mode_number
from aoadmm.losses import Loss
from aoadmm.prox import NonNegative
from aoadmm.prox._combine import Combined, combine


def with_sign(specs: list[Any], loss: Loss) -> list[Any]:
    """Add non-negativity to a mode's constraints, if the loss needs it."""
    stated = any(
        s == "non_negative" if isinstance(s, str) else getattr(s, "_is_non_negativity", False)
        for s in specs
    )
    return [*specs, NonNegative()] if loss.positive and not stated else specs


def combined_on(
    specs: list[Any], shape: tuple[int, int], like: Array, where: str, traced: bool = False
) -> Combined:
    """Combine a block's constraints. An error says ``where`` they are."""
    try:
        return combine(specs, shape, is_complex=is_complex(like), like=like, traced=traced)
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"on {where}, {error}") from None


def block_number(
    key: Any, names: Sequence[str] | None, keys: Sequence[str | None], where: str
) -> int:
    """Return the block that the caller means. ``keys`` has None for each mode, and then names."""
    if isinstance(key, str) and key in keys:
        return keys.index(key)
    return mode_number(key, keys.count(None), names, where)


def fixed_blocks(fixed_modes: Any, names: Sequence[str] | None, keys: Sequence[Any]) -> set[int]:
    listed = fixed_modes.tolist() if hasattr(fixed_modes, "tolist") else fixed_modes
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        listed = [] if listed is None else [listed]
    return {block_number(key, names, keys, "fixed_modes") for key in listed}


def terms_by_block(
    constraints: Any,
    names: Sequence[str] | None,
    keys: Sequence[str | None],
    shared: Callable[[list[Any]], list[Any]],
) -> list[list[Any]]:
    """Return each block's. Of those for every mode, ``shared`` picks the further blocks' own."""
    if isinstance(constraints, Mapping):
        found: list[list[Any]] = [[] for _ in keys]
        for key, specs in constraints.items():
            (listed,) = constraints_by_mode({0: specs}, 1, None)
            found[block_number(key, names, keys, "constraints")] += listed
        return found
    (listed,) = constraints_by_mode(constraints, 1, None)
    return [list(listed) if key is None else shared(listed) for key in keys]
