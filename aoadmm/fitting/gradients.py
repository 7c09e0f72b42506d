"""What becomes of the gradient of a fit's data: it is passed on, or its loss is warned of."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from aoadmm._support.caller import warn_caller
from aoadmm.backend import Array, callers_backend, name_of, using
from aoadmm.backend.arrays import astype, dtype_name, is_complex
from aoadmm.backend.control import pure_call
from aoadmm.backend.implicit import NotDifferentiable, depending_on, values_of, wants_gradient
from aoadmm.backend.tracing import is_symbolic
from aoadmm.fitting.setup import Setup
from aoadmm.solver.sensitivity import data_gradient


def arrays_in(data: Any) -> Iterator[Any]:
    """Yield the arrays of a tensor, a list of slices, or a dict of slices or of blocks."""
    if isinstance(data, Mapping):
        data = [own.data if hasattr(own, "modes") else own for own in data.values()]
    if not isinstance(data, list | tuple):
        yield data
    elif data and not isinstance(data[0], int | float):
        for own in data:
            yield from arrays_in(own)


def taken_off(data: Any, differentiable: bool | None = None) -> tuple[Any, Array | None]:
    """Return the data to fit, and any array to pass the gradient to. None is a fit that cannot."""
    if not isinstance(differentiable, bool | None):
        raise TypeError(f"differentiable must be True or False, but got {differentiable!r}")
    recorded = list(filter(wants_gradient, arrays_in(data)))
    if differentiable and recorded:
        if recorded[0] is not data:
            raise NotDifferentiable("differentiable=True needs one array, so stack the slices")
        return values_of(data), data
    if recorded and not is_symbolic(recorded[0]):  # which the data's reader refuses
        how = "pass differentiable=True" + " to a CP or Tucker fit" * (differentiable is None)
        warn_caller(
            f"the data requires a gradient, but the model is detached from it; {how}, or detach "
            "the data"
        )
    return data, None


def _obstacle(setup: Setup) -> str:
    problem = setup.problem
    if not problem.tensor.in_one_piece or is_complex(problem.like):
        return "needs real, dense data on one device"
    if problem.loss.has_kink:
        return f"needs a smooth loss, unlike {type(problem.loss).__name__}; use Huber"
    return ""


def connector(setup: Setup, data: Array | None) -> Callable[[Any], Any]:
    """Return what makes a set-up's fitted model depend on ``data``. Refuse now if nothing can."""
    if data is None or not setup.problem.plan.free:
        return lambda model: model
    if obstacle := _obstacle(setup):
        raise NotDifferentiable(f"differentiable=True {obstacle}")
    problem, name, dtype = setup.problem, name_of(data), dtype_name(data)
    linear, sizes = setup.family.model(problem.tensor, problem.shapes), problem.sizes

    def connected(model: Any) -> Any:
        results = [*model.factors, *(getattr(model, key) for key in model._more_blocks)]
        units, count = sizes or [1.0] * len(results), len(model.factors)

        def stacked(arrays: Sequence[Array], power: int) -> tuple[Array, ...]:
            own = [*arrays[:count], *(x.reshape(1, -1) for x in arrays[count:])]
            return tuple(x[None] * size**power for x, size in zip(own, units, strict=True))

        def backward(slopes: Sequence[Array]) -> Array:
            with pure_call(name):
                stacks = stacked(results, -1), stacked(slopes, 1)
                found = data_gradient(linear, problem.loss, problem.plan, *stacks)
                return astype(found / math.prod(units), dtype)

        with callers_backend(), using(name, gradients=True):
            found = depending_on(data, results, backward)
        model.factors = list(found[: len(model.factors)])
        for key, block in zip(model._more_blocks, found[len(model.factors) :], strict=True):
            setattr(model, key, block)
        return model

    return connected
