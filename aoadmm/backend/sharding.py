"""JAX arrays that are divided among devices, and functions that run on each part where it lies."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from aoadmm.backend.arrays import asarray, to_numpy
from aoadmm.backend.dispatch import Array, name_of


def sharding_of(x: Array) -> Any:
    """Return the ``NamedSharding`` of an array that no one device holds, or else None."""
    if name_of(x) != "jax":
        return None
    import jax

    if isinstance(x, jax.core.Tracer):  # only a division along explicit axes shows in its type
        sharding = jax.typeof(x).sharding
        return sharding if any(sharding.spec) else None
    # A mesh of one device divides nothing, but its axes still show in the array's type.
    if x.sharding.is_fully_replicated and not any(jax.typeof(x).sharding.spec):
        return None
    if not isinstance(x.sharding, jax.sharding.NamedSharding):
        raise TypeError(
            f"the tensor has a {type(x.sharding).__name__}; "
            "put it on a jax.sharding.NamedSharding with jax.device_put"
        )
    return x.sharding


def _mesh_axes(sharding: Any, order: int) -> list[tuple[str, ...]]:
    """Return the axes of the mesh along which each mode is divided."""
    entries = [*sharding.spec, *[None] * (order - len(sharding.spec))]
    return [() if e is None else e if isinstance(e, tuple) else (e,) for e in entries]


def beside(extra: Array, values: Array, dtype: str) -> Array:
    """Do as `asarray`, for an array that broadcasts against ``values`` and is divided like it."""
    sharding = sharding_of(values)
    if sharding is None:
        return asarray(extra, values, dtype)
    import jax

    extra = extra if name_of(extra) == "jax" else to_numpy(extra)
    axes = _mesh_axes(sharding, values.ndim)[values.ndim - extra.ndim :]
    spec = jax.P(*(a if a and n > 1 else None for a, n in zip(axes, extra.shape, strict=True)))
    if isinstance(extra, np.ndarray):
        extra = extra.astype(dtype, copy=False)
    return jax.device_put(extra, jax.NamedSharding(sharding.mesh, spec)).astype(dtype)


def on_shards(
    function: Callable[[Any, list[Array]], Array],
    sharding: Any,
    entries: Array | None,
    factors: Sequence[Array | None],
    *,
    mode: int | None = None,
    summed: bool = True,
) -> Array:
    """Run ``function(entries, factors)`` on each device, with its entries and the factors' rows.

    ``summed`` results are added up, and every device gets the whole sum; they have a row for each
    index of ``mode``, if one is given. Other results are entries, and stay where they are.
    """
    import jax

    axes = _mesh_axes(sharding, len(factors))

    def own_rows(factor: Array | None, names: tuple[str, ...]) -> Array | None:
        if factor is None or not names:
            return factor
        count = len(factor) // jax.lax.axis_size(names)
        return jax.lax.dynamic_slice_in_dim(factor, jax.lax.axis_index(names) * count, count)

    def local(entries: Array | None, factors: list[Array | None]) -> Array:
        result = function(entries, list(map(own_rows, factors, axes)))
        if not summed:
            return result
        if across := tuple(name for m, names in enumerate(axes) if m != mode for name in names):
            result = jax.lax.psum(result, across)
        if mode is not None and axes[mode]:
            result = jax.lax.all_gather(result, axes[mode], tiled=True)
        return result

    # Factors go in whole. Were they cut outside, XLA would divide the solver's steps as well.
    return jax.shard_map(
        local,
        mesh=sharding.mesh,
        in_specs=(sharding.spec, jax.P()),
        out_specs=jax.P() if summed else sharding.spec,
        check_vma=False,
    )(entries, list(factors))


def shards(x: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each distinct part that this process holds, after the index of its first entry."""
    for shard in x.addressable_shards:
        if shard.replica_id == 0:
            yield tuple(rows.start or 0 for rows in shard.index), shard.data


def entries_at(x: Array, indices: Sequence[np.ndarray]) -> Array:
    """Return some entries of an array. If it is divided, each part gives those that it holds."""
    if sharding_of(x) is None:
        return x[tuple(asarray(index, x, "int64") for index in indices)]
    found, places = np.zeros(len(indices[0]), x.dtype), np.stack(indices, axis=1)
    for corner, part in shards(x):
        local = places - corner
        inside = ((local >= 0) & (local < part.shape)).all(1)
        found[inside] = to_numpy(part[tuple(local[inside].T)])
    return asarray(found, x)
