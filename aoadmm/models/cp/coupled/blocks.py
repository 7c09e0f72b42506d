"""One data set of a coupled fit, and reading several onto one backend."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from aoadmm._support.memory import check_memory
from aoadmm.backend import name_of
from aoadmm.backend.arrays import asarray, astype, dtype_name, floating
from aoadmm.backend.tracing import refuse_transformed
from aoadmm.inputs import chunked, sparse
from aoadmm.inputs.arithmetic import as_dask
from aoadmm.inputs.data import backend_of
from aoadmm.inputs.dense import as_array, check_shape
from aoadmm.inputs.labels import PLACES, Labelled, by_place, shape_of, unwrap
from aoadmm.inputs.observed import naming
from aoadmm.inputs.sparse import ROW_BYTES
from aoadmm.losses._base import as_loss

# What pandas and xarray call axes that have no name. Two tables do not mean one mode by them.
UNNAMED = ("index", "columns", "dim_0", "dim_1")


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """A matrix or tensor for `factorize_coupled`, with the names of its modes.

    Parameters
    ----------
    data : array of order 2 or more
        Anything that `factorize` takes: dense, sparse, chunked or labelled. NaN is a gap.
    modes : sequence of str, optional
        A name for each axis; by default the data's own. Modes of one name share a factor, across
        blocks and within one. An axis that the data itself calls by one of these names keeps it.
    loss : str or losses.Loss
        One that needs a positive model adds non-negativity to each of the block's modes.
    weight : float
        Multiplies the block's loss.
    mask : array, optional
        True or 1 where an entry is observed.
    components : sequence of int, optional
        The components, counted from 0, that the block uses. By default all.
    entry_weights, unlisted : optional
        As in `factorize`.

    Examples
    --------
    >>> import numpy as np
    >>> Block(np.ones((30, 200)), ("sample", "gene"), loss="kl", weight=0.5)
    Block(30 sample × 200 gene, loss='kl', weight=0.5)
    """

    data: Any
    modes: Sequence[str] | None = None
    loss: Any = "least_squares"
    weight: float = 1.0
    mask: Any = None
    components: Sequence[int] | None = None
    _: KW_ONLY
    entry_weights: Any = None
    unlisted: str | None = None

    def __repr__(self) -> str:
        try:
            sizes = zip(
                shape_of((source := named(self)).tensor), source.mode_names or (), strict=True
            )
            words = [" × ".join(f"{length} {name}" for length, name in sizes)]
        except (TypeError, ValueError):
            words = [f"{type(self.data).__name__}, {self.modes!r}"]
        for name in ("loss", "weight", "components", "unlisted"):
            if (text := repr(getattr(self, name))) != repr(getattr(Block, name)):
                words.append(f"{name}={text}")
        words += [f"{n}=..." for n in ("mask", "entry_weights") if getattr(self, n) is not None]
        return f"Block({', '.join(words)})"


def _axis_names(given: Any, own: tuple[str, ...] | None, shape: tuple[int, ...]) -> tuple[str, ...]:
    if given is None:
        if not own or set(own) & set(UNNAMED):
            raise ValueError('the modes have no names; give them as Block(data, ("sample", ...))')
        return own
    names = list(given) if isinstance(given, list | tuple | np.ndarray) else [None]
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"modes must be a tuple with a name for each axis, but is {given!r}")
    if len(names) != len(shape):
        raise ValueError(f"modes is {tuple(names)}, but the data has shape {shape}")
    kept = []
    own = by_place(own) if own and set(PLACES) & set(names) else own
    for name in own or [""] * len(shape):
        kept.append(names.pop(names.index(name)) if name in names else "")
    return tuple(str(name or names.pop(0)) for name in kept)


def named(block: Block) -> Labelled:
    """Return a block's array and labels, with the name of each axis's mode."""
    source = unwrap(block.data)
    if not hasattr(source.tensor, "shape"):
        source = replace(source, tensor=as_array(source.tensor, "the data"))
    if any(length != length for length in source.tensor.shape):  # a filtered Dask array
        source = replace(source, tensor=source.tensor.copy().compute_chunk_sizes())
    check_shape(shape := shape_of(source.tensor))
    check_memory(sum(shape) * ROW_BYTES, f"even rank 1 at shape {shape}", "renumber the indices")
    return replace(source, mode_names=_axis_names(block.modes, source.mode_names, shape))


def _components(given: Any, rank: int | None) -> tuple[int, ...] | None:
    if given is None:
        return None
    if rank is None:
        raise ValueError(
            "it lists its components, which suit one rank only; choose the rank without them, "
            "and read them from model.normalized().weights"
        )
    listed = np.ravel(list(given) if isinstance(given, set | range) else given)
    if listed.size and listed.dtype.kind not in "iu":
        raise TypeError(f"components must list integers, but is {given!r}")
    if not listed.size or (listed >= rank).any() or (listed < -rank).any():
        raise ValueError(
            f"components must list some of 0 to {rank - 1} at rank {rank}, but is {listed.tolist()}"
        )
    columns = tuple(sorted(set((listed % rank).tolist())))
    if len(columns) < listed.size:
        raise ValueError(f"components lists one twice: {listed.tolist()}")
    return None if len(columns) == rank else columns


def _weight(given: Any) -> float:
    number = given.item() if getattr(given, "ndim", None) == 0 else given
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        found = type(given).__name__
        raise TypeError(f"weight must be one number, not a {found}; an array is entry_weights")
    if not 0 < float(number) < math.inf:
        advice = "; to ignore a block, leave it out" * (number == 0)
        raise ValueError(f"weight must be finite and above 0, but is {number}{advice}")
    return float(number)


def as_blocks(blocks: Any) -> dict[str, Block]:
    """Return the blocks by name. Data that names its own modes stands for a plain block."""
    if not isinstance(blocks, Mapping):
        raise TypeError(
            "blocks must be a dict, {name: aoadmm.Block(data, modes)}, "
            f"but got a {type(blocks).__name__}"
        )
    if not blocks:
        raise ValueError("blocks is empty; give at least one, {name: aoadmm.Block(data, modes)}")
    for name, block in blocks.items():
        if not isinstance(name, str):
            raise TypeError(f"the names of blocks must be strings, but one is {name!r}")
        with naming(name):
            if not (isinstance(block, Block) or unwrap(block).mode_names):
                raise TypeError(f"got a {type(block).__name__}; give aoadmm.Block(data, modes)")
    return {name: b if isinstance(b, Block) else Block(b) for name, b in blocks.items()}


def checked(blocks: Any, rank: int | None, *, whole: bool = True) -> dict[str, Block]:
    """Return blocks with a `Loss`, a float, and sorted components or None.

    Unless they are the ``whole`` of a model's blocks, they may leave components unused.
    """
    found = {}
    for name, block in as_blocks(blocks).items():
        with naming(name):
            loss, weight = as_loss(block.loss), _weight(block.weight)
            components = _components(block.components, rank)
        found[name] = replace(block, loss=loss, weight=weight, components=components)
    listed = [block.components or () for block in found.values()]
    used = {column for own in listed for column in own}
    if rank and whole and all(listed) and len(used) < rank:
        unused = [c for c in range(min(rank, len(used) + 10)) if c not in used]
        raise ValueError(
            f"no block uses the components {unused} of rank {rank}; add them to a block's "
            "components, or lower the rank"
        )
    return found


def common_backend(sources: Mapping[str, Labelled]) -> str:
    """Return the backend of the fit. Dense NumPy arrays follow the other blocks there."""
    backends = {name: backend_of(source.tensor) for name, source in sources.items()}
    leader = max(backends, key=lambda name: backends[name] != "numpy")
    for name, backend in backends.items():
        follows = backend == "numpy" and _in_memory(sources[name].tensor)
        if backend != backends[leader] and not follows:
            raise TypeError(
                f"block {leader!r} is on {backends[leader]}, but block {name!r} is a "
                f"{type(sources[name].tensor).__name__} on {backend}; move them to one backend"
            )
    return backends[leader]


def _in_memory(array: Any) -> bool:
    return not (chunked.recognises(array) or sparse.backend_of(array))


def _values(array: Any) -> Any:
    """Return a dense array on the device of any array."""
    if name_of(array) == "pytorch" and not _in_memory(array):
        return array.to_sparse_coo()._values()
    return array if _in_memory(array) else array.data


def harmonised(sources: Mapping[str, Labelled], backend: str) -> dict[str, Any]:
    """Return the arrays in the widest of their float dtypes, on one device."""
    arrays = {name: source.tensor for name, source in sources.items()}
    kinds = {"float16": "float32", "bfloat16": "float32", "complex32": "complex64"}
    dtypes = [kinds.get(found := dtype_name(array), found) for array in arrays.values()]
    floats = [
        dtype for dtype in dtypes if dtype in ("float32", "float64", "complex64", "complex128")
    ]
    wanted, like = np.result_type(*floats or ["float64"]), None
    if backend != "numpy":
        leader = next(name for name, array in arrays.items() if backend_of(array) == backend)
        with naming(leader):
            refuse_transformed(arrays[leader], "the data")
        like = floating(_values(arrays[leader]))
        wanted = wanted if floats else np.dtype(dtype_name(like))
    for name, array in arrays.items():
        with naming(name):
            arrays[name] = _converted(array, wanted.name, like)
    return arrays


def _converted(array: Any, dtype: str, like: Any) -> Any:
    if chunked.recognises(array):
        plain = np.dtype(array.dtype).kind not in "biufc"
        same = plain or floating(np.zeros(0, array.dtype)).dtype == dtype
        return array if same else as_dask(array).astype(dtype)
    if not _in_memory(array):
        return astype(array, dtype)
    refuse_transformed(array, "the data")
    values = as_array(array, "the data")
    if np.ma.is_masked(array):
        values = np.where(np.ma.getmaskarray(array), np.nan, values)
    if like is None or (name_of(values) == "jax"):
        return astype(values, dtype)
    return asarray(values, like, dtype)
