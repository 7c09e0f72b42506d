"""A tensor in chunks, each of which becomes a `Dense` or a `Sparse` block while it is visited.

Every method is at most one pass: a function goes to the chunks with the factors, and small sums
come back. Those functions are at the module's level, so that they travel by name.
"""

import dataclasses
import functools
import math
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoadmm.backend import Array
from aoadmm.backend.arrays import abs2, conj
from aoadmm.tensors.base import Entries, Tensor
from aoadmm.tensors.chunked.sources import Prepare, Ready, Region, Scratch, Source, bytes_in, corner
from aoadmm.tensors.chunked.sums import Sums
from aoadmm.tensors.compressed import Compressed
from aoadmm.tensors.dense import Dense
from aoadmm.tensors.products import Factors, Memo, column_sums, others, pair_products
from aoadmm.tensors.sketches import Divided, core_part

Step = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Facts:
    """What a pass has shown of the whole tensor."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stored: int
    complete: bool
    implicit_zeros: bool
    dense: bool
    """Whether every block is `Dense`."""
    heaviest: float
    extremes: tuple[float, float] | None
    """Bounds on the observed values; None where they are complex or have been mapped."""


@dataclass(frozen=True, eq=False)
class Chunked(Divided):
    source: Source
    prepare: Prepare
    facts: Facts
    steps: tuple[Step, ...] = ()
    """What is done to each block once it is prepared."""
    known: dict[Hashable, Any] = field(default_factory=dict)
    """The results that depend on the data alone, so that none takes a second pass."""
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.facts.shape

    @property
    def like(self) -> Array:
        return np.zeros(1, self.facts.dtype)

    @property
    def stored(self) -> int:
        return self.facts.stored

    @property
    def complete(self) -> bool:
        return self.facts.complete

    @property
    def implicit_zeros(self) -> bool:
        return self.facts.implicit_zeros

    def _pass(self, work: Callable[..., Sums], *args: Any) -> Sums:
        """Add up ``work(block, region, scratch, *args)``."""
        return self.source.run(functools.partial(_visit, self.prepare, self.steps, work, args))

    def _then(self, step: Step, **changes: Any) -> "Chunked":
        facts = dataclasses.replace(self.facts, **changes)
        return Chunked(self.source, self.prepare, facts, (*self.steps, step))

    def total(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        if sets or args:
            return self._pass(_total, function, sets, mode, args).in_order()
        if (function, mode) not in self.known:
            self.known[function, mode] = self._pass(_total, function, [], mode, ()).in_order()
        return self.known[function, mode]

    def totals(
        self, function: Callable[..., Any], sets: Sequence[Factors], mode: int, *args: Any
    ) -> tuple[Array, ...]:
        return _starts_first(self._pass(_totals, function, sets, mode, args))

    def map(self, function: Callable[[Array, Array | None], Array]) -> "Chunked":
        return self._then(functools.partial(_mapped, function), extremes=None)

    def with_zeros_listed(self, reason: str) -> "Chunked":
        if not self.implicit_zeros:
            return self
        step = functools.partial(_zeros_listed, f"{reason}; each chunk is a tensor to that end")
        extremes = self.facts.extremes and (min(self.facts.extremes[0], 0), self.facts.extremes[1])
        listed = self._then(
            step, implicit_zeros=False, stored=math.prod(self.shape), extremes=extremes
        )
        listed.known.update(self.known)
        return listed

    def peaks(self) -> tuple[float, float]:
        if self.facts.extremes is not None:
            return max(map(abs, self.facts.extremes)), self.facts.heaviest
        return max(self._pass(_peak).notes), self.facts.heaviest

    def find(self, wrong: Callable[[Array], Array]) -> tuple[int, tuple[int, ...]]:
        extremes = self.facts.extremes
        if extremes is not None and not wrong(np.array(extremes)).any():
            return 0, ()
        found = self._pass(_find, wrong).notes
        return sum(count for count, _ in found), min((first for _, first in found), default=())

    def data_mttkrp(self, factors: Factors, mode: int, memo: Memo) -> Array:
        factors = [None if m == mode else f for m, f in enumerate(factors)]
        if not self.facts.dense:
            return self._pass(_mttkrp, factors, mode)[0]
        scratch, args = self.source.scratch, (self.name, factors, mode)
        try:  # the partial products that an earlier pass left in this process may be enough
            regions = self.source.regions
            return Sums.merged(_tree_mttkrp(None, r, scratch, *args) for r in regions)[0]
        except _NeedsData:
            return self._pass(_tree_mttkrp, *args)[0]

    def weight_grams(self, stacks: Factors, mode: int, memo: Memo) -> Array:
        return _starts_first(self._pass(_normal_equations, stacks, mode, None))[0]

    def normal_equations(
        self, weighted: Tensor, stacks: Factors, mode: int, memo: Memo
    ) -> tuple[Array, Array]:
        assert isinstance(weighted, Chunked)
        weighing = weighted.steps[len(self.steps) :]
        grams, rhs = _starts_first(self._pass(_normal_equations, stacks, mode, weighing))
        return grams, rhs

    def exact_squares(self, factors: Factors) -> float:
        return float(self._pass(_exact_squares, factors)[0])

    def every_mttkrp(self, factors: Factors) -> Sequence[Array]:
        return self._pass(_every_mttkrp, factors).in_order()

    def core(self, bases: Factors) -> Array:
        return self._pass(_core, bases)[0]

    def compress(self, sizes: Sequence[int], rng: np.random.Generator) -> Compressed | None:
        return super().compress(sizes, rng) if self.facts.dense else None

    def gathered(self) -> Dense | None:
        if not self.facts.dense:
            return None
        values, weights = (
            np.zeros(self.shape, self.like.dtype),
            np.ones(self.shape, self.like.real.dtype),
        )
        for region, own, seen in self._pass(_arrays).notes:
            values[region], weights[region] = own, seen
        return Dense(values, weights, tuple(range(len(self.shape))))

    def _coarse(self, sizes: tuple[int, ...], rng: np.random.Generator) -> Compressed | None:
        if sizes not in self.known:
            self.known[sizes] = self.compress(sizes, rng)
        return self.known[sizes]


def _visit(
    prepare: Prepare,
    steps: Sequence[Step],
    work: Callable[..., Sums],
    args: tuple[Any, ...],
    chunk: Any,
    region: Region,
    scratch: Scratch,
) -> Sums:
    block = chunk.block if isinstance(chunk, Ready) else prepare(chunk, region)
    return work(_after(steps, block), region, scratch, *args)


def _after(steps: Sequence[Step], block: Tensor) -> Tensor:
    return functools.reduce(lambda block, step: step(block), steps, block)


def _mapped(function: Callable[[Array, Array | None], Array], block: Tensor) -> Tensor:
    def on_any_block(values: Array, weights: Array | None) -> Array:
        return function(values, np.ones((), values.real.dtype) if weights is None else weights)

    return block.map(on_any_block)


def _zeros_listed(reason: str, block: Tensor) -> Tensor:
    return block.with_zeros_listed(reason)


def _cut(factors: Factors, region: Region) -> list[Array]:
    cut = [None if f is None else f[..., rows, :] for f, rows in zip(factors, region, strict=False)]
    return [*cut, *factors[len(region) :]]


def _first_row(region: Region, mode: int) -> int:
    return region[mode].start if mode < len(region) else 0


def shifted(position: Sequence[int], region: Region) -> tuple[int, ...]:
    """Turn an index within a chunk into one within the tensor."""
    return tuple(i + rows.start for i, rows in zip(position, region, strict=True))


def _total(
    block: Tensor,
    region: Region,
    _: Scratch,
    function: Callable[..., Any],
    sets: Sequence[Factors],
    mode: int,
    args: tuple[Any, ...],
) -> Sums:
    sums = Sums()
    for key, result in enumerate(
        block.total(function, [_cut(s, region) for s in sets], mode, *args)
    ):
        sums.put(key, result, _first_row(region, mode) if np.ndim(result) else 0)
    return sums


def _rows_first(results: Sequence[Array], first_row: int) -> Sums:
    """Return the results of a batch as `Sums`, which joins runs of rows along the first axis."""
    sums = Sums()
    for key, result in enumerate(results):
        if result.ndim == 1:
            sums.put(key, result)
        else:
            sums.put(key, result.swapaxes(0, 1), first_row)
    return sums


def _starts_first(sums: Sums) -> tuple[Array, ...]:
    return tuple(x if x.ndim == 1 else x.swapaxes(0, 1) for x in sums.in_order())


def _totals(
    block: Tensor,
    region: Region,
    _: Scratch,
    function: Callable[..., Any],
    sets: Sequence[Factors],
    mode: int,
    args: tuple[Any, ...],
) -> Sums:
    results = block.totals(function, [_cut(s, region) for s in sets], mode, *args)
    return _rows_first(results, _first_row(region, mode))


def _arrays(block: Dense, region: Region, _: Scratch) -> Sums:
    weights = 1 if block.weights is None else block.in_mode_order(block.weights)
    return Sums().note((region, block.in_mode_order(block.values), weights))


def _peak(block: Tensor, region: Region, _: Scratch) -> Sums:
    return Sums().note(block.peaks()[0])


def _find(block: Tensor, region: Region, _: Scratch, wrong: Callable[[Array], Array]) -> Sums:
    count, first = block.find(wrong)
    return Sums().note((count, shifted(first, region))) if count else Sums()


def _exact_squares(block: Entries, region: Region, _: Scratch, factors: Factors) -> Sums:
    cut = _cut(factors, region)
    if block.implicit_zeros:
        return Sums().put(0, block.exact_squares(cut))
    return Sums().put(0, float(abs2(block.model(cut) - block.values).sum()))


def _mttkrp(block: Tensor, region: Region, _: Scratch, factors: Factors, mode: int) -> Sums:
    return Sums().put(0, block.data_mttkrp(_cut(factors, region), mode, Memo()), region[mode].start)


def _every_mttkrp(block: Tensor, region: Region, _: Scratch, factors: Factors) -> Sums:
    sums, memo, cut = Sums(), Memo(), _cut(factors, region)
    for mode, rows in enumerate(region):
        sums.put(mode, block.data_mttkrp(cut, mode, memo), rows.start)
    return sums


def _core(block: Dense, region: Region, _: Scratch, bases: Factors) -> Sums:
    cut = _cut(bases, region)
    return Sums().put(
        0, block.in_mode_order(core_part(block.values, [cut[m] for m in block.modes]))
    )


def _normal_equations(
    block: Tensor,
    region: Region,
    _: Scratch,
    stacks: Factors,
    mode: int,
    weighing: Sequence[Step] | None,
) -> Sums:
    cut = _cut(stacks, region)
    if block.complete:
        shared = conj(column_sums([pair_products(f) for f in others(cut, mode)]))[:, None]
        grams = np.broadcast_to(shared, (len(shared), block.shape[mode], shared.shape[2]))
    elif isinstance(block, Dense):  # in pieces, as the whole chunk's partial would dwarf it
        grams = Tensor.weight_grams(block, cut, mode, Memo())
    else:
        grams = block.weight_grams(cut, mode, Memo())
    rhs = [] if weighing is None else [_after(weighing, block).mttkrps(cut, mode, Memo())]
    return _rows_first([grams, *rhs], region[mode].start)


class _NeedsData(Exception):
    pass


@dataclass(frozen=True)
class _Unread:
    """Stands for the values of a block, of which only the shape may be used."""

    shape: tuple[int, ...]

    def __getattr__(self, name: str) -> Any:
        raise _NeedsData


@dataclass(frozen=True)
class _Partials:
    """A chunk's dimension tree, between the passes of a sweep."""

    owner: str
    outline: Dense
    factors: list[Array]
    memo: Memo


def _tree_mttkrp(
    block: Dense | None, region: Region, scratch: Scratch, name: str, factors: Factors, mode: int
) -> Sums:
    """Take a chunk's MTTKRP, and keep its partial product for the modes that can use it too."""
    cut, memo, kept = _cut(factors, region), Memo(), scratch.get(corner(region))
    if kept is not None and kept.owner == name:
        # A memo knows its factors by identity, which they lose on the way here.
        pairs = zip(kept.factors, cut, strict=True)
        cut = [old if new is None or np.array_equal(old, new) else new for old, new in pairs]
        memo.update(kept.memo)
        outline = kept.outline
    elif block is None:
        raise _NeedsData
    result = (outline if block is None else block).data_mttkrp(cut, mode, memo)
    if block is not None:
        scratch.pop(corner(region), None)
        partials = [partial for _, partial in memo.values()]
        if bytes_in(partials) <= scratch.share * block.values.nbytes:
            outline = Dense(_Unread(block.values.shape), None, block.modes)
            scratch[corner(region)] = _Partials(name, outline, cut, memo)
    return Sums().put(0, result, region[mode].start)
