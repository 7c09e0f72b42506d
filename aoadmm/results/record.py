"""What a model remembers of its fit, in the caller's units, and how that is saved."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoadmm.inputs.steps import Step
from aoadmm.prox._base import Constraint
from aoadmm.prox._builtin import broadcasts
from aoadmm.results.components import Rescaling
from aoadmm.results.saving.contents import Reader, Writer

# A larger mask would make a model's file far larger than its factors.
MOST_KEPT_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The first five fields keep their order, in which old pickles give them."""

    steps: tuple[Step, ...] = ()
    fixed_modes: tuple[int, ...] = ()
    """The fixed blocks: modes, and after them any others."""
    mask: Any = None
    entry_weights: Any = None
    shape: tuple[int, ...] = ()
    """That of the array which the steps made, and against which the mask broadcasts."""
    constraints: tuple[tuple[Constraint, ...], ...] = ()
    """Those of each block."""
    loss: Any = None
    unlisted: str | None = None
    mode_names: tuple[str, ...] | None = None
    labels: tuple[Any, ...] | None = None
    rescaling: Rescaling | None = None

    def shared_mask(self) -> np.ndarray | None:
        """Return the mask if it is the same along some modes, with those cut to length 1.

        Such a mask belongs to the instrument, so new slices need it too.
        """
        if not (isinstance(self.mask, np.ndarray) and broadcasts(self.mask.shape, self.shape)):
            return None
        seen = (self.mask != 0)[(None,) * (len(self.shape) - self.mask.ndim)]
        for axis in range(seen.ndim):
            if (seen == (first := seen.take([0], axis))).all():
                seen = first
        small = seen.shape != self.shape and seen.size <= MOST_KEPT_ENTRIES
        return seen if small and not seen.all() else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the caller's own arrays, which may be as large as the data, or on disk."""
        small = replace(self, mask=self.shared_mask(), entry_weights=None)
        return FitRecord, tuple(getattr(small, each.name) for each in dataclasses.fields(self))

    def data_header(self, file: Writer) -> dict[str, Any]:
        """Return the part of a file's header that is about one array of data."""
        return {
            "loss": file.loss(self.loss),
            "unlisted": self.unlisted,
            "steps": file.steps(self.steps),
            "mask": file.value(self.shared_mask()),
            "fixed": self.fixed_modes,
        }

    def header(self, file: Writer) -> dict[str, Any]:
        return self.data_header(file) | {
            "mode_names": self.mode_names,
            "labels": file.labels(self.labels),
            "constraints": file.constraints(self.constraints),
            "rescaling": file.value(self.rescaling and list(self.rescaling)),
        }

    @classmethod
    def from_data_header(
        cls, header: dict[str, Any], file: Reader, shape: tuple[int, ...], blocks: int
    ) -> "FitRecord":
        """Undo `data_header`. Earlier releases left some of its keys out."""
        mask, fixed = file.value(header.get("mask")), tuple(header.get("fixed", ()))
        fits = mask is None or broadcasts(mask.shape, shape)
        file.check(fits, "the mask does not fit the factors")
        file.check(set(fixed) <= set(range(blocks)), "a fixed mode is unknown")
        terms = {"loss": file.loss(header["loss"]), "unlisted": header["unlisted"]}
        return cls(file.steps(header.get("steps", ()), shape), fixed, mask, None, shape, **terms)

    @classmethod
    def from_header(
        cls,
        header: dict[str, Any],
        file: Reader,
        shape: tuple[int, ...],
        blocks: int,
        rank: int,
        labelled: Sequence[int] | None = None,
    ) -> "FitRecord":
        """Undo `header`. ``labelled`` has the lengths of the labels, if they are not ``shape``."""
        rescaling = header.get("rescaling") and Rescaling(*file.value(header["rescaling"]))
        if rescaling:
            whole = sorted(rescaling.order) == list(range(rank))
            whole &= rescaling.scales.shape == (len(shape), rank)
            file.check(whole, "the rescaling does not fit the factors")
        return replace(
            cls.from_data_header(header, file, shape, blocks),
            constraints=tuple(map(tuple, file.constraints(header["constraints"], blocks))),
            mode_names=file.mode_names(header["mode_names"], len(shape)),
            labels=file.labels(header["labels"], labelled or shape),
            rescaling=rescaling,
        )


Origin = FitRecord
"""The name under which 1cd37c4 pickled the first five fields."""
