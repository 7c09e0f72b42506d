"""A step of preparation, as data and models record it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.inputs.labels import shape_of
from aoadmm.inputs.matching import take

HIDING = ("mask", "scatter")
SUBTRACTING = ("blank", "center")
MULTIPLYING = ("inner_filter", "raman", "dilution", "scale")


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """What was done, in words and in numbers.

    A ``"select"`` has one array, which flags the indices of ``mode`` that were kept. Every other
    kind has arrays that broadcast against the data as it is after all selections: flags of what
    was hidden, what was subtracted, or factors.
    """

    kind: str
    text: str
    arrays: tuple[np.ndarray, ...]
    mode: int = -1
    repeatable: bool = True
    """False for a statistic of entries that were later cut, which new data cannot give again."""

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<{self.text}>"

    def varies_along(self, mode: int) -> bool:
        return any(array.shape[mode] > 1 for array in self.arrays)

    def after(self, selection: "Step") -> "Step":
        """Return the step for the data that a later selection leaves."""
        if self.kind == "select":
            return self
        arrays = tuple(cut_like(array, [selection]) for array in self.arrays)
        along = selection.mode == self.mode
        summed = along if self.kind == "center" else self.kind == "scale" and not along
        lost = summed and not selection.arrays[0].all()
        return replace(self, arrays=arrays, repeatable=self.repeatable and not lost)

    def suits(self, shape: tuple[int, ...]) -> bool:
        """Say whether a step from a file is one that data of this shape can have had."""
        if self.kind == "select":
            (kept,) = self.arrays
            return kept.dtype == bool and kept.ndim == 1 and kept.sum() >= shape[self.mode]
        return self.kind in (*HIDING, *SUBTRACTING, *MULTIPLYING) and all(
            array.ndim == len(shape) and np.broadcast_shapes(array.shape, shape) == shape
            for array in self.arrays
        )


def steps_of(source: Any) -> tuple[Step, ...]:
    return getattr(source, "steps", ())


def cut_like(array: Any, steps: Sequence[Step]) -> Any:
    """Make the steps' selections by position, along the axes that still have their old length."""
    for step in steps:
        kept = step.arrays[0]
        if step.kind == "select" and shape_of(array)[step.mode] == len(kept) and not kept.all():
            array = take(array, np.flatnonzero(kept), step.mode)
    return array
