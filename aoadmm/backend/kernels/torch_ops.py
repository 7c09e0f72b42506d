"""What PyTorch is told by hand: derivatives, and code that its compiler must run as it is."""

from typing import Any

import torch

from aoadmm.backend.dispatch import UNCOMPILED, Array, using


class SelfAdjoint(torch.autograd.Function):
    """A symmetric linear map, whose backward pass is the map itself."""

    @staticmethod
    def forward(x: Array, apply: Any) -> Array:
        return apply(x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.map = inputs[1]

    @staticmethod
    def backward(context: Any, slope: Array) -> tuple[Array, None]:
        return context.map(slope), None


class Solved(torch.autograd.Function):
    """Results that are known already, and a function that is their backward pass."""

    @staticmethod
    def forward(
        context: Any, data: Array, results: list[Array], backward: Any
    ) -> tuple[Array, ...]:
        context.save_for_backward(data)
        context.map = backward
        return tuple(result.clone() for result in results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *slopes: Array) -> tuple[Array, None, None]:
        _ = context.saved_tensors  # raises if the data has been changed in place
        return context.map(slopes), None, None


@torch.library.custom_op(
    "aoadmm::uncompiled", mutates_args=(), schema="(str name, Tensor[] arrays) -> Tensor"
)
def run(name: str, arrays: list[Array]) -> Array:
    with using("pytorch"):
        return UNCOMPILED[name](*arrays).clone(memory_format=torch.contiguous_format)


@run.register_fake
def _(name: str, arrays: list[Array]) -> Array:
    return arrays[0].new_empty(arrays[0].shape)
