"""Arrays that are read in chunks."""

from typing import Any

from aoadmm.tensors.base import Tensor


def recognises(tensor: Any) -> bool:
    return hasattr(tensor, "chunks")


def convert(tensor: Any, mask: Any, entry_weights: Any, unlisted: str) -> Tensor:
    raise TypeError(f"{type(tensor).__name__} is chunked; pass an array in memory")
