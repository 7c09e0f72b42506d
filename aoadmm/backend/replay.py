"""Compiling a step with PyTorch, and replaying it on CUDA as one graph."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from aoadmm._support.caller import warn_caller
from aoadmm.backend.arrays import full, real
from aoadmm.backend.dispatch import Array
from aoadmm.backend.programs import is_tree
from aoadmm.backend.stacks import leaves, map_nests

BACKEND = "inductor"
MOST_VERSIONS = 64  # that are compiled in a process; PyTorch's own limit is 8
Step = Callable[[Any], Any]


def _lifted(value: Any, like: Array) -> Any:
    """Turn the floats of a `tree` into arrays, so that other data needs no other program."""
    if isinstance(value, float):
        return full((), value, real(like))
    if type(value) is tuple:
        return tuple(_lifted(each, like) for each in value)
    if not is_tree(value):
        return value
    lifted = copy.copy(value)
    for field in dataclasses.fields(value):
        object.__setattr__(lifted, field.name, _lifted(getattr(value, field.name), like))
    return lifted


def _apart(nest: Any) -> Any:
    """Return copies, as a program is made for its arguments' strides and for which are the same."""
    import torch

    return map_nests(lambda x: x.clone(memory_format=torch.contiguous_format), nest)


def graphed(step: Step, state: Any) -> Step:
    """Record a step's kernels once. Each call then copies its state in, replays, and copies out."""
    import torch

    inputs, graph, side = _apart(state), torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # libraries must have made their workspaces before the recording
        step(inputs)
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph, capture_error_mode="thread_local"):
        outputs = step(inputs)

    def replayed(state: Any) -> Any:
        torch._foreach_copy_(leaves(inputs), leaves(state))
        graph.replay()
        copies = iter(torch._foreach_mul(leaves(outputs), 1))
        return map_nests(lambda _: next(copies), outputs)

    return replayed


class Compiler:
    """Calls ``function(parts, state)`` compiled. Once that has failed, it calls it as it is."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function, self.failed = function, False
        self._parts, self._count = None, 0
        self._step: Step | None = None

    def _compiled(self, parts: Any, state: Any) -> Any:
        import torch

        like, config = leaves(state)[0], torch._dynamo.config
        limit = "recompile_limit" if hasattr(config, "recompile_limit") else "cache_size_limit"
        place = torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext()
        with config.patch({limit: MOST_VERSIONS}), place:
            if self._step is None:
                program = torch.compile(
                    self.function, fullgraph=True, dynamic=False, backend=BACKEND
                )
                bound = functools.partial(program, _lifted(parts, like))
                self._step = graphed(bound, state) if like.is_cuda else lambda x: bound(_apart(x))
            return self._step(state)

    def __call__(self, parts: Any, state: Any) -> Any:
        if parts is not self._parts or len(leaves(state)[0]) != self._count:
            # A plain call comes first, which works out all that the parts compute on first use.
            self._parts, self._count, self._step = parts, len(leaves(state)[0]), None
        elif not self.failed:
            try:
                return self._compiled(parts, state)
            except Exception as error:  # the compiler's errors have no common class
                self.failed, cause = True, " ".join(str(error).split())[:300]
            warn_caller(f"the sweep cannot be compiled, and runs as usual: {cause}")
        return self.function(parts, state)
