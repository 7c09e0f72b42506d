"""Stacks: arrays whose first axis runs over the starts of a batch, and nests of them.

A stack of factors has shape ``(starts, rows, rank)``. A number or a flag for each start has shape
``(starts, 1, 1)``, so that it broadcasts against one. A nest is a stack, None, or a tuple of nests.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from aoadmm.backend.arrays import asarray, broadcast_to, conj, dtype_name, full, real, to_numpy
from aoadmm.backend.control import compiled
from aoadmm.backend.dispatch import Array, method, name_of
from aoadmm.backend.tracing import greatest

T = TypeVar("T")


def map_nests(function: Callable[..., Any], first: Any, *rest: Any) -> Any:
    """Apply ``function`` to the arrays that hold the same place in nests of one structure."""
    if isinstance(first, tuple | list):
        parts = list(map(map_nests, itertools.repeat(function), first, *rest))
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return None if first is None else function(first, *rest)


def leaves(nest: Any) -> list[Array]:
    found: list[Array] = []
    map_nests(found.append, nest)
    return found


def numbers(value: float, like: Array) -> Array:
    """Return a real constant for each start of the stack ``like``."""
    return full((len(like), 1, 1), value, real(like))


@compiled
def joined(nests: Sequence[T]) -> T:
    """Return one batch with the starts of several."""
    return nests[0] if len(nests) == 1 else map_nests(lambda *x: tl.concatenate(x), *nests)


def taken(nest: T, places: Sequence[int]) -> T:
    """Return the batch of the starts at ``places``."""
    like: Any = nest
    while isinstance(like, tuple | list):
        like = like[0]
    if list(places) == list(range(len(like))):
        return nest
    return _taken(nest, asarray(np.array(places), like, "int32"))


@compiled
def _taken(nest: T, index: Array) -> T:
    return map_nests(lambda x: x[index], nest)


@method
def gathered(starts: Sequence[tuple[Any, int]]) -> Any:
    """Return one batch with starts of several, each given by its batch and its place there."""
    groups = [list(group) for _, group in itertools.groupby(starts, lambda start: id(start[0]))]
    return joined([taken(group[0][0], [place for _, place in group]) for group in groups])


@gathered.on("jax")
def _(starts: Sequence[tuple[Any, int]]) -> Any:
    """Fill a batch of the final size, as each way to divide it would be another program."""
    batches = list({id(batch): batch for batch, _ in starts}.values())
    result = taken(batches[0], [place * (batch is batches[0]) for batch, place in starts])
    for source in batches[1:]:
        places = np.array([place if batch is source else -1 for batch, place in starts])
        result = _filled(result, source, asarray(places, leaves(source)[0], "int32"))
    return result


@compiled
def _filled(nest: T, source: T, index: Array) -> T:
    return _chosen(index[:, None, None] >= 0, _taken(source, index), nest)


def moved(nest: T, like: Array) -> T:
    """Return a nest on the backend and device of ``like``."""
    if name_of(leaves(nest)[0]) == name_of(like):
        return nest
    return map_nests(lambda x: asarray(x, like, dtype_name(x)), nest)


def as_batch(nest: T) -> T:
    """Return the batch whose only start is ``nest``."""
    return map_nests(lambda x: x[None], nest)


def start_of(nest: T, place: int = 0) -> T:
    return map_nests(lambda x: x[place], nest)


def side_by_side(stack: Array) -> Array:
    """Return one wide factor with the columns of all starts."""
    if len(stack) == 1:
        return stack[0]
    return stack.mT.reshape(-1, stack.shape[1]).T  # the order in which an MTTKRP reads it


def restacked(wide: Array, count: int) -> Array:
    """Undo `side_by_side`."""
    return wide[None] if count == 1 else wide.reshape(len(wide), count, -1).swapaxes(0, 1)


@method
def each_start(function: Callable[..., T], *nests: Any) -> T:
    """Call a function of one start's arrays on each start, and stack its results."""
    count = len(leaves(nests)[0])
    if count == 1:
        return as_batch(function(*start_of(nests)))
    results = [function(*start_of(nests, place)) for place in range(count)]
    return map_nests(lambda *x: tl.stack(x), *results)


@each_start.on("jax")
def _(function: Callable[..., T], *nests: Any) -> T:
    import jax

    if len(leaves(nests)[0]) == 1:
        return each_start.default(function, *nests)
    return jax.lax.map(lambda own: function(*own), nests)


@method
def each_prepared(
    prepare: Callable[..., Callable[[Array], Array]], *stacks: Array
) -> Callable[[Array], Array]:
    """Return the map of stacks that applies ``prepare(*own_arrays)`` to each start."""
    functions = [prepare(*own) for own in zip(*stacks, strict=True)]
    if len(functions) == 1:
        return lambda x: functions[0](x[0])[None]
    return lambda x: tl.stack([function(own) for function, own in zip(functions, x, strict=True)])


@each_prepared.on("jax")
def _(prepare: Callable[..., Callable[[Array], Array]], *stacks: Array) -> Callable[[Array], Array]:
    if len(stacks[0]) == 1:
        return each_prepared.default(prepare, *(stack[:1] for stack in stacks))
    return lambda x: each_start(lambda own, *rest: prepare(*rest)(own), x, *stacks)


@method
def unanimous(flags: Array) -> bool | None:
    """Return the flag that all starts share. None if they differ, or if looking would wait."""
    return None


@unanimous.on("numpy")
def _(flags: Array) -> bool | None:
    count = np.count_nonzero(flags)
    return None if 0 < count < flags.size else bool(count)


@method
def clearly_positive(x: Array, share: float) -> bool:
    """Say whether all entries are above ``share`` of the largest. False if looking would wait."""
    return False


@clearly_positive.on("numpy")
def _(x: Array, share: float) -> bool:
    if x.size > 64:
        return bool(x.min() > x.max() * share)
    entries = x.ravel().tolist()  # quicker than two reductions, at the length of a rank
    return min(entries) > max(entries) * share


def branch(flags: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Return ``yes()`` for the flagged starts and ``no()`` for the others. Both must be pure."""
    verdict = unanimous(flags)
    if verdict is not None:
        return yes() if verdict else no()
    return _chosen(flags, yes(), no())


def _chosen(flags: Array, yes: Any, no: Any) -> Any:
    if isinstance(yes, tuple | list):
        # torch.compile cannot ask whether two tuples are the same one.
        parts = [
            a if not isinstance(a, tuple) and a is b else _chosen(flags, a, b)
            for a, b in zip(yes, no, strict=True)
        ]
        return yes._make(parts) if hasattr(yes, "_make") else type(yes)(parts)
    if yes is no:
        return yes
    return tl.where(flags if yes.ndim == 3 else flags.reshape(-1, *[1] * (yes.ndim - 1)), yes, no)


def sums(stack: Array) -> Array:
    """Return the sum of each start's entries."""
    return stack.sum((1, 2), keepdims=True)


@method
def inners(a: Array, b: Array) -> Array:
    """Return the real part of each start's inner product."""
    return sums(real(conj(a) * b))


@inners.on("numpy")
def _(a: Array, b: Array) -> Array:
    if a.strides[1] < a.strides[2]:  # flattening them as they are would copy them
        a, b = a.mT, b.mT
    if len(a) == 1:
        return np.array(np.vdot(a, b).real, ndmin=3)
    return np.vecdot(a.reshape(len(a), 1, 1, -1), b.reshape(len(a), 1, 1, -1)).real


@method
def times(a: Array, b: Array, plus: Array = None) -> Array:
    """Return each start's matrix product, ``plus`` a stack if one is given."""
    result = a @ b
    if plus is not None:
        result += plus
    return result


@times.on("pytorch")
def _(a: Array, b: Array, plus: Array = None) -> Array:
    if plus is None and b.shape[2] == 1 < a.shape[1]:  # several times quicker as a row
        return b.mT.bmm(a.mT).mT
    return a.bmm(b) if plus is None else plus.baddbmm(a, b)  # one launch, where @ takes six calls


@method
def block_times(block: Array, matrix: Array) -> Array:
    """Return `times`, in the block's own order in memory: mixing two is several times slower."""
    return times(block, matrix)


@block_times.on("numpy")
def _(block: Array, matrix: Array) -> Array:
    return (matrix.mT @ block.mT).mT if block.strides[1] < block.strides[2] else block @ matrix


def peaks(stack: Array, axes: int | tuple[int, ...] = (1, 2)) -> Array:
    """Return the largest entries along ``axes``, which are kept."""
    return greatest(stack, axes)


def spread(values: Array, like: Array, axis: int) -> Array:
    """Repeat an array that has length 1 along ``axis`` to the length of ``like`` there."""
    shape = list(values.shape)
    shape[axis] = like.shape[axis]
    return broadcast_to(values, shape)


@method
def fetch(columns: Sequence[Array]) -> np.ndarray:
    """Bring numbers of each start to the host in one transfer: a row for each of ``columns``."""
    return to_numpy(tl.concatenate(list(columns))).reshape(len(columns), -1).astype(float)


@fetch.on("jax")
def _(columns: Sequence[Array]) -> np.ndarray:
    padded = [*columns, *[columns[0]] * (-len(columns) % 32)]  # each length is a new program
    return to_numpy(joined(padded)).reshape(len(padded), -1)[: len(columns)].astype(float)


@method
def reading_waits() -> bool:
    """Say whether reading a value on the host may have to wait for a device."""
    return True


@reading_waits.on("numpy")
def _() -> bool:
    return False


@method
def compiles_each_shape() -> bool:
    """Say whether a batch of a new size costs a compilation."""
    return False


@compiles_each_shape.on("jax")
def _() -> bool:
    return True
