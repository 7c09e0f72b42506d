"""What a kind of model supplies, so that it can be set up, fitted, saved and analysed."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array
from aoadmm.fitting.new_slices import forgotten_mask, present, slices_for
from aoadmm.fitting.terms import combined_on
from aoadmm.fitting.warnings import absorbed_in_products
from aoadmm.inputs import arguments
from aoadmm.inputs.arguments import ZERO
from aoadmm.inputs.factors import matched_pair
from aoadmm.inputs.labels import labels_of
from aoadmm.inputs.observed import Observed, Reading
from aoadmm.losses._base import as_loss
from aoadmm.prox._combine import Combined
from aoadmm.results.base import Result, TransformCall
from aoadmm.results.record import FitRecord
from aoadmm.results.report import Report
from aoadmm.search.space import Space
from aoadmm.solver.driver import Limits
from aoadmm.solver.forms.choice import item_bytes
from aoadmm.solver.linear import Linear
from aoadmm.solver.plan import Mode, Plan
from aoadmm.solver.problem import Problem
from aoadmm.tensors.base import Tensor

FAMILIES: dict[str, "Family"] = {}
"""Each kind of model, by the name that files, `select_rank` and the command use."""

# How many arrays of a factor's size, and of the Gram's, a sweep holds at once.
FACTOR_COPIES, GRAM_COPIES = 12, 10


class BlockSpec(NamedTuple):
    """One block of unknowns. The first blocks are the modes' factors, in their order."""

    shape: tuple[int, int]
    name: str
    """What messages call it."""
    key: str | None = None
    """What ``constraints`` and ``fixed_modes`` call a block that is no mode's factor."""


class Given(tuple):
    """A start with an array or None for each block, in the form of a result's ``_as_fitted``."""


class NewData(NamedTuple):
    """New slices, as a problem in which most of a fitted model is held."""

    family: "Family"
    observed: Observed
    held: Given
    free: dict[int, int]
    """The fitted model's mode for each mode that is to be found. The slices' own comes first."""
    alive: np.ndarray
    """Flags the columns of the slices' factor on which the model of this data depends."""


class Family:
    """A kind of model. The defaults suit one array, and a factor for each of its modes.

    A subclass names its ``result`` and defines `model`. `register` makes it known.
    """

    result: ClassVar[type[Result]]
    title: ClassVar[str]
    start_forms: ClassVar[str] = "(weights, factors)"
    """What ``init`` may be, besides the names of generated starts."""
    n_iter_max: ClassVar[int] = 500
    transform_tol: ClassVar[float] = 1e-11
    """With one free mode a sweep is cheap, and the factor is only as good as the root of this."""
    even_scales: ClassVar[bool] = False
    """Whether a component is a column of each block, among which a result shares its size."""
    owned: ClassVar[Mapping[int, tuple[int, ...]]] = {}
    """For a mode, the modes whose rows each belong to one of its slices."""

    def model(self, tensor: Any, shapes: Sequence[tuple[int, int]]) -> Linear:
        """Return the model of one array, with blocks of these shapes: each block's G and F."""
        raise NotImplementedError

    # The data.

    def recognises(self, data: Any) -> bool:
        """Say whether the data is of a form that only this kind of model takes."""
        return False

    def read(
        self,
        data: Any,
        rank: Any,
        loss: Any = "least_squares",
        mask: Any = None,
        entry_weights: Any = None,
        unlisted: Any = ZERO,
    ) -> Observed:
        """Check the data and what hides its entries. ``rank`` is None if it is yet to be chosen."""
        told = None if unlisted is ZERO else unlisted or ""
        return Observed.read(data, as_loss(loss), mask, entry_weights, told)

    def plain_array(self, tensor: Any) -> Tensor:
        """Return the layout in which an array's entries are held."""
        return tensor

    # The blocks.

    def checked_rank(self, rank: Any, observed: Observed) -> Any:
        return arguments.whole_number(rank, "rank", 1)

    def rank_at(self, level: int, observed: Observed) -> Any:
        """Return the rank that `select_rank` means by a number."""
        return level

    def blocks(self, observed: Observed, rank: Any) -> list[BlockSpec]:
        lengths = enumerate(observed.shape)
        return [BlockSpec((length, rank), observed.describe(m)) for m, length in lengths]

    def products(self, own: Reading, blocks: int) -> tuple[tuple[int, ...], ...]:
        """Return the blocks that multiply each other, for each term in the model of an array."""
        return (own.modes,)

    def start_bytes(self, tensor: Tensor, rank: Any, by_row: bool = False) -> float:
        """Return about the memory that one start's sweep needs, with a Gram for each row or not."""
        shape, width = tensor.shape, rank + rank**2 * by_row
        numbers = FACTOR_COPIES * sum(shape) * rank
        numbers += GRAM_COPIES * rank**2 * (by_row * max(shape) + 1)
        if tensor.stored == math.prod(shape) and hasattr(tensor, "values"):
            cuts = range(1, len(shape))
            numbers += 2 * width * min(math.prod(shape[:c]) + math.prod(shape[c:]) for c in cuts)
        return numbers * item_bytes(tensor.like)

    def row_labels(self, observed: Observed, mode: int) -> np.ndarray | None:
        return labels_of(observed, mode)

    def shared_terms(self, terms: list[Any]) -> list[Any]:
        """Return those of the constraints for every mode that the further blocks get too."""
        return []

    def combine(
        self, observed: Observed, blocks: Sequence[BlockSpec], index: int, terms: list[Any]
    ) -> tuple[Combined, Mode]:
        """Return a block's constraints as the caller means them, and as the solver applies them."""
        own = blocks[index]
        combined = combined_on(terms, own.shape, observed.first.data.tensor.like, own.name)
        return combined, Mode.of(combined, False)

    def sweep_order(self, observed: Observed, fixed: Collection[int], count: int) -> Sequence[int]:
        """Return the blocks in the order in which the solver holds them."""
        return range(count)

    def plan(self, plan: Plan, observed: Observed, rank: Any) -> Plan:
        """Adapt the plan that follows from the blocks."""
        return plan

    def idle_penalties(
        self, problem: Problem, combined: Sequence[Combined], keys: Sequence[Any]
    ) -> list[str]:
        """Warn of the penalties that other blocks can undo. All is in the solver's order."""
        return absorbed_in_products(problem, combined, keys)

    # Starts and results.

    def start(
        self, init: Any, observed: Observed, blocks: Sequence[BlockSpec], fixed: Collection[int]
    ) -> tuple[Any, list[Any]]:
        """Return any weights of the caller's start, and its blocks, in the data's order."""
        weights, factors = matched_pair(init, observed.labelled, fixed, self.start_forms)
        return weights, [*factors, *[None] * (len(blocks) - len(factors))]

    def placeholders(self, blocks: list[Array | None], like: Array) -> list[Array | None]:
        """Fill in the blocks that the model never reads."""
        return blocks

    def inward(self, observed: Observed, given: Given) -> Sequence[Any]:
        """Return a result's blocks in the solver's layout."""
        return given

    def space(self, problem: Problem, limits: Limits, seed: int) -> Space:
        """Return what the search needs to know: the starts, the cheaper problems and the moves."""
        return Space(problem, limits, seed, functools.partial(self.model, shapes=problem.shapes))

    def result_of(self, setup: Any, blocks: list[Array], report: Report) -> Any:
        """Return the fitted model, from a `Setup` and the blocks in the caller's units."""
        return self.result._of(blocks, report, setup.record)

    def record(self, record: FitRecord, observed: Observed) -> FitRecord:
        """Adapt the record that follows from the arguments."""
        return record

    def identity(self, setup: Any) -> dict[str, Any]:
        """Return what tells a checkpoint's problem apart, beyond the settings of any model."""
        return {"model": self.result._kind}

    # What is done with a fitted model.

    def new_data(self, model: Any, data: Any, request: TransformCall) -> NewData:
        source, hiding = slices_for(model, data, request)
        loss = present(model.loss) if request.loss is None else request.loss
        unlisted = model._unlisted_in(source, request.unlisted)
        held = model._as_fitted(mode := request.mode)
        held[mode] = None
        observed = self.read(source, model.rank, loss, unlisted=unlisted, **hiding)
        if not hiding:
            for text in forgotten_mask(model, source, mode) or observed.first.scatter_warnings:
                warn_caller(text)
        return NewData(self, observed, Given(held), {mode: mode}, model._reaching(mode))

    def outlook(self, setup: Any, model: Any) -> list[str]:
        """Warn of where a fit that has ended would still be heading."""
        return []

    def consistency(self, observed: Observed, model: Any) -> float:
        """Return the core consistency, or NaN where there is no such measure."""
        return math.nan


F = TypeVar("F", bound=type[Family])


def register(cls: F) -> F:
    FAMILIES[cls.result._kind] = cls()
    return cls


def family_of(model: Result) -> Family:
    return FAMILIES[model._kind]
