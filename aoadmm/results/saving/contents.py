"""The parts from which each kind of model makes its file, and reads it back with checks."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.steps import Step
from aoadmm.results.report import Report
from aoadmm.results.saving.terms import decode_term, encode_term
from aoadmm.results.saving.values import Arrays, decode, encode

HISTORIES = ("objective", "errors", "times")
Labels = tuple[np.ndarray | None, ...] | None


class Writer:
    """`put` stores an array under a name. The other methods return JSON for the header."""

    def __init__(self) -> None:
        self.named: Arrays = {}
        self.extras: Arrays = {}

    def put(self, name: str, array: Array) -> None:
        self.named[name] = to_numpy(array)

    def value(self, value: Any) -> Any:
        return encode(value, self.extras)

    def labels(self, labels: Sequence[np.ndarray | None] | None) -> Any:
        return labels and [encode(each, self.extras, as_text=True) for each in labels]

    def constraints(self, by_mode: Iterable[Iterable[Any]]) -> Any:
        return [[encode_term(term, self.extras) for term in terms] for terms in by_mode]

    def loss(self, loss: Any) -> Any:
        return encode_term(loss, self.extras)

    def steps(self, steps: Iterable[Step]) -> Any:
        return [{name: self.value(value) for name, value in vars(step).items()} for step in steps]

    def report(self, report: Report) -> Any:
        fields = dataclasses.asdict(report) | {"status": report.status.value}
        self.named |= {name: np.array(fields.pop(name), float) for name in HISTORIES}
        return {name: self.value(value) for name, value in fields.items()}


class Reader:
    """Each method undoes the `Writer`'s of its name, and raises if the result makes no sense."""

    def __init__(self, header: dict[str, Any], arrays: Arrays) -> None:
        self.arrays = arrays
        known = {field.name for field in dataclasses.fields(Report)}
        fields = {key: self.value(value) for key, value in header["report"].items() if key in known}
        self.report = Report(**fields | {n: self._numbers(n, 1).tolist() for n in HISTORIES})

    @staticmethod
    def check(holds: Any, fault: str) -> None:
        if not holds:
            raise ValueError(fault)

    def _numbers(self, name: str, ndim: int | None) -> np.ndarray:
        array = self.arrays[name]
        sound = array.dtype.kind in "fc" and ndim in (None, array.ndim) and array.size
        self.check(sound, f"{name} is malformed")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def get(self, name: str, ndim: int | None = None) -> np.ndarray:
        """Return finite numbers that were `put`."""
        array = self._numbers(name, ndim)
        self.check(np.isfinite(array).all(), "the factors are not finite")
        return array

    def value(self, entry: Any) -> Any:
        return decode(entry, self.arrays)

    def mode_names(self, entry: Any, order: int) -> tuple[str, ...] | None:
        self.check(entry is None or len(entry) == order, "mode_names is not one a mode")
        return entry and tuple(entry)

    def labels(self, entry: Any, lengths: Sequence[int]) -> Labels:
        if entry is None:
            return None
        self.check(len(entry) == len(lengths), "labels is not one a mode")
        labels = tuple(self.value(entry))
        fit = all(x is None or x.shape == (n,) for x, n in zip(labels, lengths, strict=True))
        self.check(fit, "the labels do not fit the factors")
        return labels

    def constraints(self, entry: Any, order: int) -> list[list[Any]]:
        self.check(len(entry) == order, "constraints is not one a mode")
        return [[decode_term(term, self.arrays, loss=False) for term in terms] for terms in entry]

    def loss(self, entry: Any) -> Any:
        return decode_term(entry, self.arrays, loss=True)

    def steps(self, entry: Any, shape: tuple[int, ...]) -> tuple[Step, ...]:
        steps = tuple(Step(**{key: self.value(x) for key, x in each.items()}) for each in entry)
        self.check(all(step.suits(shape) for step in steps), "the steps do not fit the factors")
        return steps
