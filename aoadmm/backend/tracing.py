"""Arrays that a library is compiling or differentiating, and derivatives given by hand."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl

from aoadmm.backend.arrays import asarray, astype, at_least, dtype_name, real_dtype_name
from aoadmm.backend.dispatch import UNCOMPILED, Array, method, name_of, using

Map = Callable[[Array], Array]


def is_compiling() -> bool:
    """Say whether ``torch.compile`` is interpreting the calling code, NumPy's calls included."""
    torch = sys.modules.get("torch")
    return torch is not None and torch.compiler.is_dynamo_compiling()


def is_symbolic(x: Any) -> bool:
    """Say whether ``x`` stands for values that cannot be read, as under ``jit`` or ``vmap``."""
    name = name_of(x)
    if name == "pytorch":
        import torch

        return (
            torch.compiler.is_compiling()
            or type(x) not in (torch.Tensor, torch.nn.Parameter)
            or torch._C._functorch.is_functorch_wrapped_tensor(x)
        )
    if name == "jax":
        import jax

        return isinstance(x, jax.core.Tracer)
    return False


def refuse_transformed(x: Any, name: str) -> None:
    """Refuse an array whose values a transformation hides, for a fit that must read them."""
    backend = name_of(x)
    if backend == "pytorch" and not is_compiling():
        hidden = sys.modules["torch"]._C._functorch.is_functorch_wrapped_tensor(x)
    else:
        hidden = backend == "jax" and is_symbolic(x)
    if hidden:
        raise TypeError(
            f"{name} is being traced by jit, vmap or grad, but this fit reads its values; "
            "call it outside the transformation, pass differentiable=True to a CP or Tucker fit "
            "under jax.grad, or use aoadmm.refine, which can be traced"
        )


def is_traced(x: Any) -> bool:
    """Say whether turning ``x`` into a number would fail, or would lose a gradient."""
    return is_symbolic(x) or (name_of(x) == "pytorch" and x.requires_grad)


def with_known_shape(x: Array) -> Array:
    """Have ``torch.compile`` compile anew for each shape of ``x``, since shapes decide the plan."""
    if is_compiling() and (name_of(x) == "pytorch" or isinstance(x, np.ndarray)):
        import torch

        x = torch.as_tensor(x)
        torch._dynamo.mark_static(x)
    return x


def traced_beside(values: Any, like: Array, dtype: str | None = None) -> Array:
    """Do as `asarray`, but keep any gradient."""
    name, dtype = name_of(like), dtype or dtype_name(like)
    if name != name_of(values) or not is_traced(values):
        return asarray(values, like, dtype)
    values = astype(values, dtype)
    return values.to(like.device) if name == "pytorch" else values


def real_beside(values: Any, like: Array) -> Array:
    """Return real ``values`` on the device and in the precision of ``like``, with any gradient."""
    if name_of(like) == "pytorch" and isinstance(values, int | float):
        return like.real.new_full((), values)
    return traced_beside(values, like, real_dtype_name(like))


@method
def detached(x: Array) -> Array:
    """Return ``x`` as a constant, through which no gradient passes."""
    return x


@detached.on("pytorch")
def _(x: Array) -> Array:
    return x.detach()


@detached.on("jax")
def _(x: Array) -> Array:
    import jax

    return jax.lax.stop_gradient(x)


@method
def with_slope(result: Array, stand_in: Callable[[], Array], *inputs: Array) -> Array:
    """Return ``result``, computed from `detached` inputs, with the derivative of ``stand_in()``.

    This spares differentiating a search or a loop. Without a gradient, the stand-in never runs.
    """
    return result


@with_slope.on("pytorch")
def _(result: Array, stand_in: Callable[[], Array], *inputs: Array) -> Array:
    import torch

    if not (torch.is_grad_enabled() and any(map(is_traced, inputs))):
        return result
    linear = stand_in()
    return result.detach() + (linear - linear.detach())


@with_slope.on("jax")
def _(result: Array, stand_in: Callable[[], Array], *inputs: Array) -> Array:
    return (
        _first_with_slope_of_second()(result, stand_in()) if any(map(is_traced, inputs)) else result
    )


@functools.cache
def _first_with_slope_of_second() -> Any:
    import jax

    first = jax.custom_jvp(lambda result, _: result)
    first.defjvp(lambda values, slopes: (first(*values), slopes[1]))
    return first


@method
def self_adjoint(solve: Map, multiply: Map, x: Array) -> Array:
    """Return ``solve(x)``, the inverse of a symmetric ``multiply``, which is its own derivative."""
    return solve(x)


@self_adjoint.on("pytorch")
def _(solve: Map, multiply: Map, x: Array) -> Array:
    from aoadmm.backend.kernels.torch_ops import SelfAdjoint

    return SelfAdjoint.apply(x, solve)


@self_adjoint.on("jax")
def _(solve: Map, multiply: Map, x: Array) -> Array:
    import jax

    return jax.lax.custom_linear_solve(multiply, x, lambda _, x: solve(x), symmetric=True)


@method
def root(x: Array) -> Array:
    """Return the square root, with a derivative of 0 in place of infinity at 0."""
    zero = x == 0
    return tl.where(zero, 0, tl.sqrt(tl.where(zero, 1, x)))


@root.on("numpy")
def _(x: Array) -> Array:
    return tl.sqrt(x)


@root.on("pytorch")
def _(x: Array) -> Array:
    import torch

    return root.default(x) if torch.is_grad_enabled() else x.sqrt()


@method
def power(x: Array, exponent: float) -> Array:
    """Return ``x**exponent`` for ``x >= 0``, with a derivative of 0 in place of infinity at 0."""
    if not 0 < exponent < 1:
        return x**exponent
    zero = x == 0
    return tl.where(zero, 0, tl.where(zero, 1, x) ** exponent)


@power.on("numpy")
def _(x: Array, exponent: float) -> Array:
    return x**exponent


@method
def greatest(x: Array, axes: int | tuple[int, ...] = 0) -> Array:
    """Return the greatest entries along ``axes``, which are kept."""
    return x.max(axes, keepdims=True)


@greatest.on("pytorch")
def _(x: Array, axes: int | tuple[int, ...] = 0) -> Array:
    return x.amax(axes, keepdim=True)


@greatest.on("jax")
def _(x: Array, axes: int | tuple[int, ...] = 0) -> Array:
    return _maximum_by_position()(x, (axes,) if isinstance(axes, int) else axes)


@functools.cache
def _maximum_by_position() -> Any:
    """JAX's own derivative looks for entries equal to the maximum, and divides by their number.

    XLA may compute the entries twice and round them differently, and then that number is 0.
    """
    import jax
    import jax.numpy as jnp

    maximum = jax.custom_jvp(lambda x, axes: x.max(axes, keepdims=True), nondiff_argnums=(1,))

    @maximum.defjvp
    def _(axes: tuple[int, ...], values: Any, slopes: Any) -> tuple[Array, Array]:
        x, slope = values[0], slopes[0]
        for axis in axes:
            place = x.argmax(axis, keepdims=True)
            x, slope = (jnp.take_along_axis(a, place, axis, mode="clip") for a in (x, slope))
        return x, slope

    return maximum


@method
def floored(x: Array, floor: Array) -> Array:
    """Do as `at_least`, but pass no gradient where the floor holds, even one that overflowed."""
    return at_least(x, detached(floor))


@floored.on("jax")
def _(x: Array, floor: Array) -> Array:
    return tl.where(x < floor, detached(floor), x)


@method
def quotient(a: Array, b: Array) -> Array:
    """Return ``a / b``, with a derivative that does not square a tiny ``b``."""
    return a / b


@quotient.on("jax")
def _(a: Array, b: Array) -> Array:
    result = detached(a / b)
    return with_slope(result, lambda: (a - result * b) / detached(b), a, b)


def uncompiled(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function of arrays that loops until a test passes, and returns one like its first.

    ``torch.compile`` holds it as one operation. It has no derivative; see `with_slope`.
    """
    name = f"{function.__module__}.{function.__qualname__}"
    UNCOMPILED[name] = function

    @functools.wraps(function)
    def wrapper(*arrays: Array) -> Array:
        if name_of(arrays[0]) == "pytorch" and is_symbolic(arrays[0]):
            from aoadmm.backend.kernels.torch_ops import run

            return run(name, [array.detach() for array in arrays])
        with using(name_of(arrays[0])):
            return function(*arrays)

    return wrapper


def growth(factor: Array) -> Array:
    """Return ones whose derivatives are those of the logarithms of the columns' norms."""
    peaks = greatest(abs(detached(factor)))
    squares = ((factor / (peaks + (peaks == 0))) ** 2).sum(0) + (peaks[0] == 0)
    return (squares / detached(squares)) ** 0.5
