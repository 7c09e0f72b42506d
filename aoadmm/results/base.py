"""What every fitted model has."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aoadmm.backend import Array, name_of, using
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.backend.stacks import map_nests
from aoadmm.inputs.labels import Labelled, labels_of, mode_number
from aoadmm.losses import KL, Loss, NegativeBinomial
from aoadmm.prox._base import Constraint
from aoadmm.results.components import on_host
from aoadmm.results.description import describe_fit, describe_term, factor_frame, mode_name
from aoadmm.results.loadings import Links, Loadings, mode_loadings
from aoadmm.results.matching import aligned_to
from aoadmm.results.record import FitRecord
from aoadmm.results.report import Report
from aoadmm.results.saving.archive import save
from aoadmm.results.saving.contents import Reader, Writer
from aoadmm.results.stability import spreads
from aoadmm.tensors.products import others

KINDS: dict[str, type["Result"]] = {}
"""The class for each kind of model that a file may hold."""


RANKS_DIFFER = "the ranks differ"


class TransformCall(NamedTuple):
    """What a call of ``transform`` says of its new data."""

    mode: int
    hiding: dict[str, Any]
    """The mask and the entries' weights."""
    unlisted: str | None = None
    loss: Any = None
    prepared: bool = False


@functools.singledispatch
def fit_new_slices(model: Any, *arguments: Any, **options: Any) -> Any:
    """Serve a model's ``transform``. That takes a fit, so `aoadmm.fitting` registers it."""
    raise NotImplementedError(f"a {type(model).__name__} cannot transform new data")


class Recorded:
    """An attribute of a model that its record holds."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else getattr(model._record, self.name)

    def __set__(self, model: Any, value: Any) -> None:
        model._record = replace(model._record, **{self.name: value})


class Result:
    """A factor for each mode, any further blocks, a report and a record.

    A subclass names its ``_kind``, defines `to_tensor`, and lists this class before any base from
    tensorly.
    """

    _kind: ClassVar[str]
    _title: ClassVar[str] = "Model"
    _more_blocks: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold the blocks which are no mode's factor."""
    _mode_of: ClassVar[Mapping[str, int]] = {}
    """For any of those that has a row for each slice of a mode, that mode."""
    _has_components: ClassVar[bool] = True
    """Whether column ``r`` of each factor belongs to component ``r``. If not, only spans count."""
    _least_version: ClassVar[int] = 3
    """The first version of the file format that knows the kind."""
    _no_outer_products: ClassVar[str] = ""
    """Why what is meant for a sum of outer products cannot take it."""

    factors: Any
    shape: tuple[Any, ...]
    rank: Any
    report: Report
    _record = FitRecord()
    _others: tuple["Result", ...] = ()
    """The models of the call's other starts, the best first."""
    _tied: tuple["Result", ...] = ()
    """Those of them, or of the search's runners-up, that fit as well as this one."""
    loss, mode_names, labels, steps = Recorded(), Recorded(), Recorded(), Recorded()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_kind" in cls.__dict__:
            KINDS[cls._kind] = cls

    def __init__(
        self,
        factors: Sequence[Array],
        report: Report,
        *,
        constraints: Sequence[Sequence[Constraint]],
        loss: Loss,
        unlisted: str | None = None,
        mode_names: tuple[str, ...] | None = None,
        labels: tuple[Any, ...] | None = None,
    ) -> None:
        # The checks of tensorly's classes would use its global backend, which may be another.
        self._hold(list(factors))
        self.report = report
        self._record = FitRecord(
            constraints=tuple(map(tuple, constraints)),
            loss=loss,
            unlisted=unlisted,
            mode_names=mode_names,
            labels=labels,
        )

    @classmethod
    def _of(cls, blocks: Sequence[Any], report: Report, record: FitRecord) -> Self:
        model = cls.__new__(cls)
        model._hold(list(blocks))
        model.report, model._record = report, record
        return model

    def _hold(self, blocks: list[Any]) -> None:
        """Set the attributes that follow from the blocks."""
        self.factors = blocks[: len(blocks) - len(self._more_blocks)]
        for name, block in zip(self._more_blocks, blocks[len(self.factors) :], strict=True):
            setattr(self, name, block)
        self.shape, self.rank = tuple(map(len, self.factors)), int(self.factors[0].shape[1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the record's fields as attributes of their own."""
        state = dict(state)
        if "_record" not in state:
            names = "constraints", "loss", "_unlisted", "mode_names", "labels", "_rescaling"
            found = {name.lstrip("_"): state.pop(name) for name in names if name in state}
            more = (state.pop(f"{name}_constraints") for name in self._more_blocks)
            found["constraints"] = (*found["constraints"], *more)
            state["_record"] = replace(state.pop("_origin", FitRecord()), **found)
        for name, value in state.items():
            setattr(self, name, value)

    # tensorly's classes are Mappings, whose comparison and printing fail on arrays.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _sizes_text(self) -> list[str]:
        return list(map(str, self.shape))

    def __repr__(self) -> str:
        names, order = self.mode_names, len(self.factors)
        sizes = [f"{n} {names[m]}" if names else n for m, n in enumerate(self._sizes_text())]
        places = [*(mode_name(self, m) for m in range(order))]
        places += [f"the {name}" for name in self._more_blocks]
        rank = f"rank{'s' * isinstance(self.rank, tuple)} {self.rank}"
        title = f"{self._title} of {rank}: {' × '.join(sizes)}"
        terms = dict(zip(places, self._record.constraints, strict=False))
        text = describe_fit(self, title, terms, describe_term(self.loss))
        return text.replace("on every mode", " and ".join(["on every mode", *places[order:]]))

    @property
    def constraints(self) -> Any:
        return self._record.constraints[: len(self.factors)]

    @constraints.setter
    def constraints(self, terms: Any) -> None:
        rest = self._record.constraints[len(self.factors) :]
        self._record = replace(self._record, constraints=(*terms, *rest))

    @property
    def starts(self) -> tuple[Any, ...]:
        """With ``n_init`` above 1, each start's model, the best first. They are not saved."""
        return (self, *self._others) if self._others else ()

    @property
    def _like(self) -> Array:
        """An array with the model's backend, device and dtype."""
        return self._factor(0)

    def _factor(self, mode: int) -> Any:
        return self.factors[mode]

    def _backend(self) -> Any:
        return using(name_of(self._like), gradients=True)

    def _mode(self, mode: int | str, where: str) -> int:
        return mode_number(mode, len(self.factors), self._record.mode_names, where)

    def _unlisted_in(self, source: Labelled, unlisted: str | None) -> str:
        """Say what new data's unlisted entries are. What the fit was told outranks a source."""
        return str(unlisted or self._record.unlisted or source.unlisted or "zero")

    def _parts(self) -> dict[str, Any]:
        """Return the model of each plain array of the data. A lone one has the name ``""``."""
        return {"": self}

    def _stacked(self) -> list[np.ndarray]:
        """Return each mode's factor as one matrix on the host."""
        return [on_host(self._factor(mode)) for mode in range(len(self.factors))]

    def _as_factors(self, stacked: list[np.ndarray]) -> list[Any]:
        """Undo `_stacked`, on the host."""
        return stacked

    def _comparable(self) -> list[np.ndarray]:
        """Return the same, in a form that only the columns' order and scales leave open."""
        return self._stacked()

    def _aligned(self, units: list[np.ndarray], other: "Result", spans: bool) -> list[np.ndarray]:
        """Return another fit's unit columns in the order and with the signs of this one's."""
        return aligned_to(units, other._comparable(), range(len(units)), self._has_components)

    def _blocks(self, mode: int = 0) -> list[np.ndarray]:
        """Return all blocks on the host. Any weights go to another mode than ``mode``."""
        return [*self._stacked(), *(on_host(getattr(self, name)) for name in self._more_blocks)]

    def _as_fitted(self, mode: int = 0) -> list[np.ndarray]:
        """Return `_blocks` in the order and the scale to which the constraints apply."""
        return self._blocks(mode)

    def _reaching(self, mode: int) -> np.ndarray:
        """Flag the columns of a mode's factor, as it was fitted, on which the model depends."""
        factors = self._as_fitted(mode)[: len(self.factors)]
        return np.all([factor.any(0) for factor in others(factors, mode)], axis=0)

    def _loadings(self) -> list[Loadings]:
        shares = self._shares()
        return [mode_loadings(self, mode, shares) for mode in range(len(self.factors))]

    @property
    def _is_of_counts(self) -> bool:
        """Whether the components add up to expected counts, so that shares are of those."""
        counts = isinstance(self.loss, KL | NegativeBinomial)
        return counts and all(block.min() >= 0 for block in self._blocks())

    def _shares(self) -> np.ndarray:
        """Return each component's share of the model's counts, or else its explained variance."""
        return np.zeros(self.rank)

    def _reorder(self, orders: Sequence[np.ndarray]) -> None:
        """Put each mode's columns in another order, in a model that is still as it was fitted."""
        pairs = zip(self._stacked(), orders, strict=True)
        factors = self._as_factors([factor[:, order].copy() for factor, order in pairs])
        more = [getattr(self, name) for name in self._more_blocks]
        self._hold([*map_nests(lambda factor: asarray(factor, self._like), factors), *more])

    def _links(self) -> Links | None:
        """Return None where column ``r`` of every mode is one component."""
        return None

    def _finish(self) -> None:
        """Let go of the data, once the fit has ended."""

    def _degeneracy(self) -> str:
        """Say which components cancel each other, or return an empty string."""
        return ""

    def _predict(self, indices: Sequence[np.ndarray]) -> Array:
        """Return the model at checked indices."""
        if hasattr(self, "predict"):  # that needs no full tensor
            return self.predict(indices)
        return asarray(to_numpy(self.to_tensor())[tuple(indices)], self._like)  # type: ignore[attr-defined]

    def transform(
        self,
        new_data: Any,
        mode: int | str = 0,
        *,
        mask: Any = None,
        entry_weights: Any = None,
        unlisted: str | None = None,
        constraints: Any = None,
        loss: Any = None,
        prepared: bool = False,
        **options: Any,
    ) -> Array:
        """Return one mode's factor for new slices, with the other factors as they are.

        Parameters
        ----------
        new_data : array
            Anything that `factorize` takes, with the model's shape but for ``mode``. A single
            slice may leave that axis out. Labelled data is matched by name and by label.
            It is raw, or comes from `aoadmm.prepare`; either way it gets the model's `steps`.
        mode : int or str
        mask, entry_weights, unlisted
            As in `factorize`. By default, unlisted entries are what they were in the fit.
        constraints, loss : optional
            In place of the model's own on this mode; ``[]`` is no constraint. A constraint that
            ties rows together, such as ``Smooth`` or ``UnitNorm``, ties the new rows together.
        prepared : bool
            Whether ``new_data`` is an array that has been through the model's `steps` already.
        **options
            `factorize`'s ``tol``, ``n_iter_max``, ``max_time``, ``n_init``, ``random_state``,
            ``verbose`` and ``solver``.

        Returns
        -------
        array of shape (new slices, rank)
            With the array type, device and dtype of ``new_data``.
        """
        hiding = {"mask": mask, "entry_weights": entry_weights}
        request = TransformCall(self._mode(mode, "transform"), hiding, unlisted, loss, prepared)
        return fit_new_slices(self, new_data, request, constraints, options)[0]

    def to_frame(self, mode: int | str = 0) -> Any:
        """Return a copy of one factor as a pandas DataFrame, indexed by the mode's labels."""
        number = self._mode(mode, "to_frame")
        return factor_frame(self._factor(number), labels_of(self, number), mode_name(self, number))

    def _saved(self, file: Writer) -> dict[str, Any]:
        """Put the model's arrays in ``file``, and return its part of the header."""
        for mode, factor in enumerate(self.factors):
            file.put(f"factor_{mode}", factor)
        for name in self._more_blocks:
            file.put(name, getattr(self, name))
        return {"order": len(self.factors), **self._record.header(file)}

    @classmethod
    def _loaded(cls, header: dict[str, Any], file: Reader) -> Self:
        """Undo `_saved`. Any exception is reported as damage to the file."""
        factors = [file.get(f"factor_{mode}", 2) for mode in range(header["order"])]
        ranks = {factor.shape[1] for factor in factors}
        file.check(len(factors) > 1 and not (cls._has_components and len(ranks) > 1), RANKS_DIFFER)
        blocks = [*factors, *map(file.get, cls._more_blocks)]
        shape = tuple(map(len, factors))
        record = FitRecord.from_header(header, file, shape, len(blocks), max(ranks))
        return cls._of(blocks, file.report, record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to ``path``, as an ``.npz`` that `aoadmm.load` reads.

        It holds the factors, labels, constraints, loss, steps and report, and no pickle. A failed
        write leaves an earlier file whole.
        """
        save(self, path)


def why_not(model: Any, task: str) -> str:
    """Say why a task that needs a model with components cannot take this."""
    name = type(model).__name__
    if not isinstance(model, Result):
        return f"model must be an aoadmm.Factorization or another fitted model, but got a {name}"
    return f"{task} cannot take a {name}: {model._no_outer_products}"


def loadings_of(model: Any) -> list[Loadings]:
    """Return any model as one table for each mode: all that pictures, reports and files need."""
    if not isinstance(model, Result):
        raise TypeError(why_not(model, "a picture"))
    return list(map(Loadings.with_spread, model._loadings(), spreads(model)))


def first_kind() -> str:
    """Return the kind of model in a file that names none, as it was once the only one."""
    return next(kind for kind, cls in KINDS.items() if cls._least_version == 1)
