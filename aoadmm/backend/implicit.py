"""Giving a result that was found without gradients a backward pass of its own."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from aoadmm.backend.dispatch import Array, method, name_of
from aoadmm.backend.tracing import is_symbolic


class NotDifferentiable(TypeError, ValueError):
    """A gradient was asked for that this fit cannot give."""


def wants_gradient(x: Any) -> bool:
    """Say whether the caller's library is recording what is done to ``x``."""
    if name_of(x) == "pytorch":
        return is_symbolic(x) or (x.requires_grad and sys.modules["torch"].is_grad_enabled())
    return is_symbolic(x)


def values_of(x: Array) -> Array:
    """Return the values of an array that is being differentiated, as an ordinary one."""
    if name_of(x) == "pytorch" and not is_symbolic(x):
        return x.detach()
    while name_of(x) == "jax" and is_symbolic(x) and (known := x.to_concrete_value()) is not None:
        x = known
    if is_symbolic(x):
        raise NotDifferentiable(
            "the tensor is traced by jit, vmap, torch.func or torch.compile, but a fit reads its "
            "values. Use jax.grad or .backward() without those, or call aoadmm.refine"
        )
    return x


@method
def pullback(function: Callable[..., Any], *args: Any) -> tuple[Any, Callable[[Any], tuple]]:
    """Return a function's value, and the transpose of its derivative."""
    raise NotImplementedError


@pullback.on("pytorch")
def _(function: Callable[..., Any], *args: Any) -> Any:
    import torch

    return torch.func.vjp(function, *args)


@pullback.on("jax")
def _(function: Callable[..., Any], *args: Any) -> Any:
    import jax

    return jax.vjp(function, *args)


Backward = Callable[[Sequence[Array]], Array]


@method
def depending_on(data: Array, results: Sequence[Array], backward: Backward) -> Sequence[Array]:
    """Return ``results``, whose gradients ``backward`` turns into that of ``data``."""
    raise NotImplementedError


@depending_on.on("pytorch")
def _(data: Array, results: Sequence[Array], backward: Backward) -> Sequence[Array]:
    from aoadmm.backend.kernels.torch_ops import Solved

    return Solved.apply(data, list(results), backward)


@depending_on.on("jax")
def _(data: Array, results: Sequence[Array], backward: Backward) -> Sequence[Array]:
    import jax

    solved = jax.custom_vjp(lambda _: tuple(results))
    solved.defvjp(lambda _: (tuple(results), None), lambda _, slopes: (backward(slopes),))
    return solved(data)
