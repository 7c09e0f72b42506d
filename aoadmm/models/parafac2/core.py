"""A small, complete least-squares problem with the same local minima as a PARAFAC2 problem.

With the varying mode free, a slice matters only through its cross-product. So once the shared mode
is cut down to a few directions, each slice can be replaced by a square matrix of that order.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.backend.control import compiled, repeat
from aoadmm.backend.polar import orthonormal_basis, polar_factors
from aoadmm.losses import LeastSquares
from aoadmm.models.parafac2 import tuning
from aoadmm.models.parafac2.model import SHARED, Profiles, Rotations
from aoadmm.models.parafac2.views import View, rotating, splitting
from aoadmm.search.surrogates import least_squares_target
from aoadmm.solver.model import Blocks
from aoadmm.solver.plan import Mode
from aoadmm.solver.problem import Problem
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Memo
from aoadmm.tensors.ragged import Ragged
from aoadmm.tensors.slices import Slices
from aoadmm.tensors.subspaces import leading_vectors
from aoadmm.tensors.summary import Summary, sum_of_squares


@compiled
def _imputed(values: Array, weights: Array, basis: Array, held: bool) -> Array:
    """Fill the gaps from the rows' projection on a few directions, and improve those in turn."""
    seen = weights > 0

    def round_(state: tuple[Array, Array]) -> tuple[Array, Array]:
        filled, basis = state
        basis = basis if held else orthonormal_basis(filled.T @ (filled @ basis))
        return tl.where(seen, values, filled @ basis @ basis.T), basis

    return repeat(tuning.FILL_ROUNDS, round_, (values, basis))[0]


@compiled
def _squared_off(layout: Ragged, image: Array) -> Array:
    """Return slices with as many rows as columns, and the same cross-products."""
    order, parts = image.shape[1], []
    for part in layout.parts(image[None]):
        if (length := part.shape[2]) > order:
            parts.append(polar_factors(part).mT @ part)
        else:
            zeros = full((*part.shape[:2], order - length, order), 0, part)
            parts.append(tl.concatenate([part, zeros], axis=2))
    return layout.gathered(parts).reshape(-1, order)


@compiled
def _expanded(wide: Profiles, blocks: Blocks, reduced: bool) -> tuple[Array, ...]:
    model, (_, a, h, c) = Rotations(wide), blocks
    blocks = a, a, h, wide.tensor.bases[1] @ c if reduced else c  # type: ignore[attr-defined]
    return wide.layout.polar(model.target(blocks, Memo())), *blocks[1:]


@dataclass(frozen=True)
class Core:
    view: View
    """The real problem."""
    basis: Array
    """The leading directions of the shared mode, at least as many as the rank."""
    image: Array
    """The rows' coordinates in them."""
    squares: float

    @classmethod
    def of(cls, view: View, rng: np.random.Generator) -> "Core":
        problem, rank = view.problem, view.plan.rank
        data: Any = problem.tensor
        summary, held = problem.summary, problem.plan.modes[SHARED].fixed
        if not problem.loss.is_least_squares:
            data, summary = least_squares_target(data.matrix, problem.loss, summary)

        def directions(values: Array, count: int) -> Array:
            if held:
                return orthonormal_basis(problem.given[SHARED])
            return leading_vectors(values, 1, min(count, *values.shape), rng)

        values, squares = data.values, summary.squares
        if summary.count < sum(view.profiles.layout.lengths) * values.shape[1]:
            values = _imputed(values, data.weights, directions(values, rank), held)
            squares = sum_of_squares(Dense(values, None, (0, 1)))
        basis = directions(values, rank + tuning.SLICE_SPARE)
        if lacking := max(rank - basis.shape[1], 0):
            basis = tl.concatenate([basis, full((len(basis), lacking), 0, basis)], axis=1)
        return cls(view, basis, values @ basis, squares)

    @functools.cached_property
    def slices(self) -> Array:
        """The square slices, one above the other."""
        return _squared_off(self.view.profiles.layout, self.image)

    @functools.cached_property
    def wide(self) -> Profiles:
        """The slices with all their rows."""
        tensor = Compressed(Dense(self.image, None, (0, 1)), (None, self.basis))
        return Profiles(tensor, self.view.profiles.layout, self.squares)

    def _problem(self, modes: tuple[Mode, ...]) -> Problem:
        problem, layout = self.view.problem, self.view.profiles.layout
        plan = dataclasses.replace(problem.plan, modes=modes, valued=True)
        summary = Summary(problem.summary.count, self.squares, problem.summary.count)
        data = Slices(self.image, None, layout)
        part = dataclasses.replace(
            problem.parts[0], tensor=data, loss=LeastSquares(), summary=summary
        )
        return dataclasses.replace(problem, parts=(part,), plan=plan)

    @functools.cached_property
    def reduced(self) -> bool:
        """Whether `relaxed` has the shared factor in the coordinates of the basis too."""
        mode = self.view.problem.plan.modes[SHARED]
        return mode.fixed or not mode.relaxed().terms

    @functools.cached_property
    def relaxed(self) -> View:
        """The square slices, under no constraints but signs."""
        (a, _, c), order = self.view.problem.plan.modes, self.basis.shape[1]
        tensor: Any = Dense(self.slices, None, (0, 1))
        tensor = tensor if self.reduced else Compressed(tensor, (None, self.basis))
        model = Profiles(tensor, Ragged((order,) * (len(self.slices) // order)), self.squares)
        modes = a.relaxed(), Mode(), Mode(fixed=c.fixed) if self.reduced else c.relaxed()
        return rotating(self._problem(modes), model, self.view.root)

    @functools.cached_property
    def constrained(self) -> View:
        """The slices with all their rows, under the real constraints."""
        problem = self.view.problem
        plan = problem.plan if problem.loss.is_least_squares else problem.plan.unregularised()
        if plan.modes[1].splits or plan.modes[1].fixed:
            return splitting(self._problem(plan.modes), self.wide, self.view.root)
        return rotating(self._problem(plan.modes), self.wide, self.view.root)

    def expanded(self, blocks: Blocks) -> tuple[Array, ...]:
        """Return `relaxed`'s blocks at full size, with the best bases."""
        return _expanded(self.wide, blocks, self.reduced)
