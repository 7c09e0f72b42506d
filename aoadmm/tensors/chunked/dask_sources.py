"""Passes over Dask arrays. Dask schedules them, and repeats what a lost worker took with it."""

import functools
import math
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from aoadmm._support.constants import cached_property
from aoadmm._support.memory import memory_limit
from aoadmm.tensors.chunked.sources import (
    HELD_SHARE,
    Prepare,
    Region,
    Scratch,
    Source,
    Visit,
    made_ready,
    regions_of,
    visited,
)
from aoadmm.tensors.chunked.sums import Sums

# The share of the workers' memory that chunks may take for a fit to keep them there. With the
# partial products, that stays below the 60% at which workers spill to disk.
KEPT_SHARE = 0.4
# A task needs all its chunks in memory at once, so it takes at most this share of a worker's.
TASK_SHARE = 0.125
# How many results one task adds up. Fewer mean more tasks, and less traffic into each.
FAN_IN = 8


def _name(kind: str) -> str:
    return f"aoadmm_{kind}-{uuid.uuid4().hex}"


def _merged(*parts: Sums) -> Sums:
    return Sums.merged(parts)


def _together(*arrays: Any) -> tuple[Any, ...]:
    return arrays


def _map_chunks(function: Any, arrays: Sequence[Any], kind: str, *first: Any) -> Any:
    """Return a Dask array with one object, ``function(*first, *chunks)``, for each chunk."""
    import dask.array

    order = arrays[0].ndim
    options = {"chunks": (1,) * order, "meta": np.empty((0,) * order, object), "name": _name(kind)}
    return dask.array.map_blocks(function, *first, *arrays, **options)


class _Opaque:
    """A value that Dask neither searches for keys nor hashes, which is slow and may fail."""

    def __dask_tokenize__(self) -> str:
        return self.token

    @cached_property
    def token(self) -> str:
        return uuid.uuid4().hex


class _Call(_Opaque):
    def __init__(self, function: Callable[..., Any], *first: Any) -> None:
        self.function, self.first = function, first

    def __call__(self, *rest: Any) -> Any:
        return self.function(*self.first, *rest)


class _Job(_Opaque):
    """A pass, as one value in a graph, so that each worker gets its factors only once."""

    def __init__(self, visit: Visit, edges: Sequence[Sequence[slice]], scratch: Scratch) -> None:
        self.visit, self.edges, self.scratch = visit, edges, scratch

    def on_chunk(self, *arrays: Any, block_id: tuple[int, ...] = ()) -> Sums:
        region = tuple(rows[i] for rows, i in zip(self.edges, block_id, strict=True))
        return visited(self.visit, arrays, region, self.scratch)


class Lazy(Source):
    """Chunks that each pass computes afresh, in the very task that visits them."""

    def __init__(self, arrays: Sequence[Any], client: Any, is_sparse: bool) -> None:
        self.arrays, self.client, self.is_sparse = arrays, client, is_sparse
        self.regions = regions_of(arrays[0].chunks)
        self.edges = [[rows for (rows,) in regions_of([lengths])] for lengths in arrays[0].chunks]
        self.scratch = Scratch.for_streaming(arrays[0].nbytes)

    def _graph(self) -> tuple[dict[Any, Any], str, Any]:
        """Return the graph of a pass, the key to put its job under, and its result's key."""
        import dask
        from dask.core import flatten

        job = _name("job")
        slot = dask.delayed(_together, name=job)(dask_key_name=job)
        parts = _map_chunks(_Job.on_chunk, self.arrays, "visit", slot)
        keys = list(flatten(parts.__dask_keys__()))
        graph, name = dict(parts.__dask_optimize__(parts.dask, [*keys, job])), _name("sum")
        while len(keys) > 1:
            groups = [keys[i : i + FAN_IN] for i in range(0, len(keys), FAN_IN)]
            keys = [(name, len(graph) + i) for i in range(len(groups))]
            graph.update((key, (_merged, *group)) for key, group in zip(keys, groups, strict=True))
        return graph, job, keys[0]

    _lasting_graph = functools.cached_property(_graph)

    def run(self, visit: Visit) -> Sums:
        from dask.base import get_scheduler

        # A cluster takes a key that it has seen to mean the same result, so it needs new ones.
        graph, job, result = self._graph() if self.client else self._lasting_graph
        get = self.client.get if self.client else get_scheduler(collections=self.arrays[:1])
        return get({**graph, job: _Job(visit, self.edges, self.scratch)}, result)

    def settled(self, prepare: Prepare, size: int, converts: bool) -> Source:
        if self.client is None:
            return super().settled(prepare, size, converts)
        source = dask_source(self.arrays, self.is_sparse)  # more workers may have joined by now
        return self if isinstance(source, Lazy) else source.settled(prepare, size, converts)


def _visit_all(regions: Sequence[Region], visit: Visit, scratch: Scratch, *chunks: Any) -> Sums:
    pairs = zip(chunks, regions, strict=True)
    return Sums.merged(visited(visit, chunk, region, scratch) for chunk, region in pairs)


class Held(Source):
    """Chunks in the memory of a cluster's workers.

    The scheduler spends about a millisecond on a task, as long as a product with a whole chunk
    can take. So a pass has one task for each thread, over chunks that its worker already holds.
    """

    def __init__(self, client: Any, futures: Sequence[Any], regions: list[Region], size: float):
        self.client, self.futures, self.regions, self.size = client, futures, regions, size
        self.scratch = Scratch()
        self._scratches: dict[str, Any] = {}
        self._workers: dict[str, Any] = {}
        self._results: list[Any] = []

    def _placement(self) -> dict[str, list[int]]:
        """Return the chunks that each worker holds now."""
        from distributed import wait

        while True:
            holders = self.client.who_has(self.futures)
            absent = [future for future in self.futures if not holders.get(future.key)]
            if not absent:
                break
            wait(absent)  # they are still to be computed, or went with a worker
            self.client.gather([future for future in absent if future.status != "finished"][:1])
        held: dict[str, list[int]] = defaultdict(list)
        for number, future in enumerate(self.futures):
            held[min(holders[future.key], key=lambda w: (len(held.get(w, ())), w))].append(number)
        return held

    def _batches(self, worker: str, numbers: list[int]) -> list[list[int]]:
        if worker not in self._workers:
            self._workers |= _workers_of(self.client)
        about = self._workers.get(worker, {})
        threads, memory = about.get("nthreads", 1), about.get("memory_limit") or memory_limit()
        load = self.size * len(numbers) / len(self.futures) / memory
        # Chunks that were spilled to disk come back for all the threads at once.
        rounds = load / TASK_SHARE / (threads if load <= KEPT_SHARE else 1)
        count = min(len(numbers), threads * max(1, math.ceil(rounds)))
        return [part.tolist() for part in np.array_split(numbers, count)]

    def _scratch(self, worker: str) -> Any:
        if worker not in self._scratches:
            options = {"key": _name("scratch"), "workers": [worker], "allow_other_workers": True}
            self._scratches[worker] = self.client.submit(Scratch, HELD_SHARE, **options)
        return self._scratches[worker]

    def run(self, visit: Visit) -> Sums:
        try:
            return self._run(visit)
        except CancelledError as error:
            raise RuntimeError(
                "the cluster lost or cancelled chunks of the tensor, and cannot compute them "
                "again; that happens to scattered data, so let the workers read it from storage"
            ) from error

    def _run(self, visit: Visit) -> Sums:
        from dask.task_spec import DataNode, Task, TaskRef

        name, graph = _name("visit"), {}
        batches = [
            (self._scratch(worker), batch)
            for worker, numbers in self._placement().items()
            for batch in self._batches(worker, numbers)
        ]
        job = DataNode(_name("job"), _Call(visit))
        if len(batches) > FAN_IN:  # the factors then go to each worker once, not with each task
            graph[job.key], job = job, TaskRef(job.key)
        keys = [(name, i) for i in range(len(batches))]
        for key, (scratch, batch) in zip(keys, batches, strict=True):
            inputs = [scratch, *(self.futures[i] for i in batch)]
            work = _Call(_visit_all, [self.regions[i] for i in batch])
            graph[key] = Task(key, work, job, *(TaskRef(future.key) for future in inputs))
        while len(keys) > FAN_IN:
            groups = [keys[i : i + FAN_IN] for i in range(0, len(keys), FAN_IN)]
            keys = [(f"sum_{name}", len(graph) + i) for i in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Task(key, _merged, *map(TaskRef, group))
        # The last pass's results are let go only now. A client sends in batches, so that message
        # would have kept this graph waiting.
        self._results = self.client.get(graph, keys, sync=False)
        return Sums.merged(self.client.gather(self._results))

    def settled(self, prepare: Prepare, size: int, converts: bool) -> Source:
        self.size = self.size or size
        if not converts or self.size + size > _room(self.client):
            return self
        ready = _Call(made_ready, prepare)
        futures = self.client.map(ready, self.futures, self.regions, key=_name("ready"), pure=False)
        return Held(self.client, futures, self.regions, size)


def _workers_of(client: Any) -> dict[str, Any]:
    return client.scheduler_info(n_workers=-1)["workers"]


def _room(client: Any) -> float:
    limits = [about["memory_limit"] or memory_limit() for about in _workers_of(client).values()]
    return KEPT_SHARE * sum(limits)


def _client_of(array: Any) -> Any:
    """Return the client of the cluster that would compute ``array``, if a cluster would."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(collections=[array]), "__self__", None)
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    if isinstance(owner, distributed.Client):
        return owner
    return next((future.client for future in distributed.futures_of(array)), None)


def dask_source(arrays: Sequence[Any], is_sparse: bool) -> Source:
    """Return the source for a tensor, followed by any arrays that are chunked to go with it.

    A cluster keeps the chunks if it has them already or has the room, which for sparse ones is
    taken on trust, as Dask does not know their size.
    """
    from dask.core import flatten

    data, client = arrays[0], _client_of(arrays[0])
    if client is None:
        return Lazy(arrays, None, is_sparse)
    from distributed import futures_of

    size = 0 if is_sparse else sum(a.itemsize * data.size for a in arrays)
    known = {future.key for future in futures_of(data)}
    if size > _room(client) and not known.issuperset(flatten(data.__dask_keys__())):
        return Lazy(arrays, client, is_sparse)
    kept = client.persist(data if len(arrays) == 1 else _map_chunks(_together, arrays, "chunk"))
    by_key = {future.key: future for future in futures_of(kept)}
    futures = [by_key[key] for key in flatten(kept.__dask_keys__())]
    return Held(client, futures, regions_of(data.chunks), size)
