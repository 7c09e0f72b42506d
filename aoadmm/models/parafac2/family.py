"""PARAFAC2, as the set-up, the analyses and the command know it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array, using
from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.fitting.family import BlockSpec, Family, Given, NewData, register
from aoadmm.fitting.new_slices import forgotten_mask, present, slices_for
from aoadmm.fitting.setup import Setup
from aoadmm.fitting.terms import combined_on
from aoadmm.inputs import labels
from aoadmm.inputs.arguments import ZERO
from aoadmm.inputs.labels import Labelled, labels_of, unwrap
from aoadmm.inputs.observed import Observed
from aoadmm.losses._base import as_loss
from aoadmm.models.cp.consistency import core_consistency
from aoadmm.models.cp.result import Factorization
from aoadmm.models.parafac2.agreement import Root
from aoadmm.models.parafac2.each_slice import each_slice
from aoadmm.models.parafac2.listing import is_listing, slice_list
from aoadmm.models.parafac2.model import VARYING, Profiles
from aoadmm.models.parafac2.observed import SliceData
from aoadmm.models.parafac2.result import Parafac2Factorization
from aoadmm.models.parafac2.space import Parafac2Space
from aoadmm.models.parafac2.start import START_FORMS, slices_start
from aoadmm.prox._combine import Combined
from aoadmm.prox._user import as_constraint
from aoadmm.results.base import TransformCall
from aoadmm.results.record import FitRecord
from aoadmm.results.report import Report
from aoadmm.solver.driver import Limits
from aoadmm.solver.linear import Linear
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Problem
from aoadmm.tensors.base import Tensor
from aoadmm.tensors.dense import Dense


@register
@dataclass(frozen=True)
class Parafac2Family(Family):
    """The blocks are the amounts, the profiles of all slices as one tall block, and the last."""

    result, title, start_forms = Parafac2Factorization, "PARAFAC2", START_FORMS
    n_iter_max, transform_tol = 2000, 1e-9
    owned: ClassVar[Mapping[int, tuple[int, ...]]] = {0: (VARYING,)}

    root: np.ndarray | None = None
    """That of the profiles' cross-product, if it is to be held."""
    positive_root: bool = False

    def model(self, tensor: Any, shapes: Sequence[tuple[int, int]] = ()) -> Linear:
        return Profiles(tensor.matrix, tensor.layout, 0.0)

    def recognises(self, data: Any) -> bool:
        if isinstance(data, dict):
            return not any(hasattr(each, "modes") for each in data.values())
        items = data if isinstance(data, list | tuple) else ()
        shapes = {tuple(getattr(item, "shape", ())) for item in items}
        return len(shapes) > 1 and all(len(shape) == 2 for shape in shapes)

    def read(
        self,
        data: Any,
        rank: Any,
        loss: Any = "least_squares",
        mask: Any = None,
        entry_weights: Any = None,
        unlisted: Any = ZERO,
    ) -> SliceData:
        loss, told = as_loss(loss), None if unlisted is ZERO else unlisted
        source, said = slice_list(data, told), told or getattr(data, "unlisted", None)
        return SliceData.of_slices(source, mask, entry_weights, loss, said)

    def plain_array(self, tensor: Any) -> Tensor:
        return tensor.matrix

    def checked_rank(self, rank: Any, observed: Any) -> int:
        rank = super().checked_rank(rank, observed)
        for index, length in enumerate(observed.slices.layout.lengths):
            if length < rank:
                raise ValueError(
                    f"{observed.first.source.name(index)} has {length} row{'s' * (length > 1)}, "
                    f"fewer than the rank {rank}, so its profiles cannot have the others' "
                    "cross-product; lower the rank, or leave the slice out"
                )
        return rank

    def start_bytes(self, tensor: Tensor, rank: Any, by_row: bool = False) -> float:
        return 2 * super().start_bytes(tensor, rank, by_row)  # the agreement is one more split

    def row_labels(self, observed: Observed, mode: int) -> np.ndarray | None:
        """The rows have labels if they are the same in every slice."""
        found: Any = labels_of(observed, mode)
        if mode != VARYING or found is None:
            return found
        return found[0] if all(np.array_equal(own, found[0]) for own in found) else None

    def combine(
        self, observed: Any, blocks: Sequence[BlockSpec], index: int, terms: list[Any]
    ) -> tuple[Combined, Mode]:
        """The constraints on the profiles are combined for each length that a slice has."""
        if index != VARYING:
            return super().combine(observed, blocks, index, terms)
        data, terms, by_length = observed.slices, list(map(as_constraint, terms)), {}
        for place, length in enumerate(data.layout.lengths):
            if length not in by_length:
                where = f"mode {VARYING} of {observed.first.source.name(place)}"
                by_length[length] = combined_on(
                    terms, (length, blocks[0].shape[1]), data.like, where
                )
        return by_length[max(by_length)], each_slice(data.layout, by_length, False)

    def idle_penalties(
        self, problem: Problem, combined: Sequence[Combined], keys: Sequence[Any]
    ) -> list[str]:
        # With the cross-product held, so is the profiles' scale.
        return [] if self.root is not None else super().idle_penalties(problem, combined, keys)

    def start(
        self, init: Any, observed: Any, blocks: Sequence[BlockSpec], fixed: Collection[int]
    ) -> tuple[Any, list[Any]]:
        return slices_start(init, observed.first.source, observed.slices, blocks[0].shape[1], fixed)

    def inward(self, observed: Any, given: Given) -> Sequence[Any]:
        (a, b, c), data = given, observed.slices
        if b is not None:
            each = np.split(b, np.cumsum(data.layout.lengths)[:-1])
            b = data.layout.tall([asarray(own, data.like) for own in each])
        return a, b, c

    def space(self, problem: Problem, limits: Limits, seed: int) -> Parafac2Space:
        root = self.root
        root = root / problem.sizes[VARYING] if root is not None and problem.sizes else root
        return Parafac2Space(problem, limits, seed, self.model, Root(root, self.positive_root))

    def record(self, record: FitRecord, observed: Any) -> FitRecord:
        source, (count, _, width), mask = observed.first.source, observed.shape, record.mask
        rows = source.whole.tensor.shape[1] if source.whole else max(map(len, source.arrays))
        alike = isinstance(mask, list | tuple) and all(isinstance(x, np.ndarray) for x in mask)
        if alike and mask[0].ndim and all(np.array_equal(own, mask[0]) for own in mask):
            mask = mask[0]
        return replace(record, mask=mask, shape=(count, rows, width))

    def result_of(self, setup: Setup, blocks: list[Array], report: Report) -> Any:
        observed: Any = setup.observed
        (a, b, c), source = blocks, observed.first.source
        slices, (amounts, profiles, _) = observed.slices.layout.slices(b), setup.problem.plan.modes
        either = not amounts.terms and all(term.sign_symmetric for term in profiles.terms)
        if either and all(block is None for block in setup.problem.given[:2]):
            # A slice's amounts and profiles may all change sign together, so one way is agreed on.
            signs = 1 - 2 * asarray(to_numpy(a).sum(1, keepdims=True) < 0, a)
            a, slices = a * signs, [own * sign for own, sign in zip(slices, signs, strict=True)]
        model = super().result_of(setup, [a, slices, c], report)
        if model.steps and source.whole:
            model._prepared_rows = source.whole.tensor.shape[1], labels_of(source.whole, 1)
        return model

    def identity(self, setup: Setup) -> dict[str, Any]:
        data: Any = setup.problem.tensor
        return super().identity(setup) | {"shape": [list(data.layout.lengths), data.shape[2]]}

    def new_data(self, model: Any, data: Any, request: TransformCall) -> NewData:
        """New slices get profiles with the fitted cross-product."""
        hiding, unlisted = request.hiding, request.unlisted or model._record.unlisted
        if model.steps and not request.prepared:
            if is_listing(data):
                raise ValueError(
                    "the model's steps of preparation need new slices as one array; "
                    "or prepare them yourself, and pass prepared=True"
                )
            data, hiding = slices_for(model, data, request, model._prepared_array(data))
        source = slice_list(_as_slices(model, data), unlisted, like=model)
        mask, weights = map(hiding.get, ("mask", "entry_weights"))
        for message in forgotten_mask(model, source, 0) if mask is None and weights is None else ():
            warn_caller(message)
        loss = as_loss(present(model.loss) if request.loss is None else request.loss)
        _, b, c = model._as_fitted(0)
        root = np.linalg.qr(b, mode="r") / model.shape[0] ** 0.5
        observed, held = SliceData.of_slices(source, mask, weights, loss), Given([None, None, c])
        return NewData(
            replace(self, root=root), observed, held, {0: 0, 1: 1}, c.any(0) & root.any(0)
        )

    def consistency(self, observed: Any, model: Any) -> float:
        """Return that of the CP model of the slices, each projected on its own profiles.

        See Kamstrup-Nielsen, Johnsen and Bro (2013), "Core consistency diagnostic in PARAFAC2".
        """
        (a, b, c), data = model._stacked(), observed.stacked
        if model.rank > min(len(a), len(c)):
            return math.nan
        root = np.linalg.qr(b)[1] / math.sqrt(len(a))
        filled = np.where(data.weights > 0, data.values, model._parts()[""].to_tensor())
        pairs = zip(data.split(b), data.split(filled), strict=True)
        coordinates = np.array([root @ np.linalg.lstsq(own, x)[0] for own, x in pairs])
        plain = Factorization([a, root, c], model.report, constraints=[()] * 3, loss=model.loss)
        with using("numpy"):
            return core_consistency(Dense.of(coordinates), plain)


def _as_slices(model: Parafac2Factorization, data: Any) -> Any:
    """Return a single matrix as a list of one, and an array with its modes in the model's order."""
    if is_listing(data):
        rows = isinstance(data, list | tuple) and len(data) and np.ndim(data[0]) == 1
        return [data] if rows else data
    given = unwrap(data)
    if len(getattr(given.tensor, "shape", ())) == 2:
        return [data]
    if given.mode_names and sorted(given.mode_names) == sorted(model.mode_names or ()):
        target = Labelled(np.empty((0, 0, 0)), model.mode_names)
        turned = labels.conformed(given, target, "new_data", strict=True)
        order = [given.mode_names.index(name) for name in model.mode_names or ()]
        turned_labels = given.labels and tuple(given.labels[axis] for axis in order)
        return Labelled(turned.tensor, turned.mode_names, turned_labels, given.unlisted)
    return data
