"""Sparse arrays."""

from typing import Any

from aoadmm.tensors.base import Tensor


def backend_of(tensor: Any) -> str | None:
    """Return the backend of a sparse array, or None if ``tensor`` is not one."""
    return "numpy" if hasattr(tensor, "nnz") else None


def convert(tensor: Any, mask: Any, entry_weights: Any, unlisted: str) -> Tensor:
    raise TypeError(f"{type(tensor).__name__} is sparse; pass a dense array")
