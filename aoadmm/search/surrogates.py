"""Problems that are cheaper than the real one, and whose answers are starts for it."""

import dataclasses
import functools
from typing import NamedTuple

import tensorly as tl

from aoadmm.backend import Array
from aoadmm.backend.arrays import full
from aoadmm.backend.columns import at_most
from aoadmm.losses import Loss
from aoadmm.search import tuning
from aoadmm.search.costs import sweep_cost
from aoadmm.solver import precision
from aoadmm.solver.forms.base import Form
from aoadmm.solver.loop import Loop
from aoadmm.solver.plan import Plan
from aoadmm.solver.stopping import Above, Plateau
from aoadmm.solver.tuning import FREE_ACCURACY, WINDOW
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.summary import Summary, sum_of_squares


class Surrogate(NamedTuple):
    """A problem to sweep starts on, and how far. It may be the real one."""

    form: Form
    plan: Plan
    summary: Summary
    tol: float
    most: int
    """The most sweeps that it is worth."""
    floor: float = 0.0
    """A squared residual that is low enough."""
    window: int = WINDOW
    """The sweeps that are judged together."""
    compressed: bool = False
    """Whether its data is a projection, which has no entries to measure a model on."""

    @classmethod
    def of(cls, form: Form, plan: Plan, summary: Summary) -> "Surrogate":
        return cls(form, plan, summary, tuning.WARM_TOL, tuning.WARM_SWEEPS)

    def loop(self) -> Loop:
        rule = Plateau.of_best(self.tol, self.window)
        return Loop.of(*self[:3], Above(rule, self.floor) if self.floor > 0 else rule, rough=True)

    @property
    def tracks(self) -> bool:
        """Whether the loss must and can be tracked, to tell small residuals apart."""
        return self.plan.eps > FREE_ACCURACY and not self.compressed

    def coarsens(self, loop: Loop) -> bool:
        """Say whether it is better swept in single precision."""
        core = self.form.plain_data
        if not isinstance(core, Compressed):
            return False  # a copy of the data itself would take too much memory
        return precision.single_pays(loop, sweep_cost(core.stored, core.shape, self.plan))


def _roots(block: Entries, _: int) -> tuple[Array, Array]:
    sizes = tl.abs(block.values)
    return tl.sign(sizes).sum(), (sizes**0.25).sum()


def _clipped_sizes(block: Entries, _: int, limit: float) -> tuple[Array]:
    return (at_most(tl.abs(block.values), limit).sum(),)


def clip_sizes(limit: float, values: Array, _: Array | None) -> Array:
    return tl.sign(values) * at_most(tl.abs(values), limit)


def _clipped(tensor: Tensor) -> Tensor:
    """Cut outliers down, at a limit that the mean of the clipped sizes itself sets."""
    count, roots = map(float, tensor.total(_roots, [], 0))
    count = count or 1.0
    limit = tuning.CLIP * (roots / count) ** 4
    for _ in range(3):
        limit = tuning.CLIP * float(tensor.total(_clipped_sizes, [], 0, limit)[0]) / count
    return tensor.map(functools.partial(clip_sizes, limit))


def least_squares_target(tensor: Tensor, loss: Loss, summary: Summary) -> tuple[Tensor, Summary]:
    """Return the data whose least-squares fit is a start for another loss."""

    def aimed(values: Array, weights: Array | None) -> Array:
        aim = loss._start_values(values)
        return aim if weights is None else aim * (weights > 0)

    if loss.discounts_outliers:
        tensor = _clipped(tensor)
    else:
        if tensor.implicit_zeros and float(loss._start_values(full((1,), 0, tensor.like))[0]):
            tensor = tensor.with_zeros_listed(
                f"the {type(loss).__name__} loss must visit every zero"
            )
        tensor = tensor.map(aimed)
    return tensor, dataclasses.replace(summary, squares=sum_of_squares(tensor))
