"""Checkpointing: keep the inputs of a step, and compute the rest again in the backward pass."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchmar.support.tensors import is_transformed


def recomputed(module: nn.Module, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, where the function reads the parameters and buffers of ``module``."""
    if torch.compiler.is_compiling():
        return checkpoint(function, *arguments, use_reentrant=False)
    if is_transformed():  # torch.func has no checkpoints
        return function(*arguments)
    bound = _Bound(module, function)
    held = bound.tensors()

    def run(*inputs: Any) -> Any:
        if all(tensor is held.get(name) for name, tensor in bound.tensors().items()):
            return function(*inputs)
        # The forward pass ran under functional_call, which has since put the module's own tensors back.
        return torch.func.functional_call(bound, held, inputs, tie_weights=False)

    return checkpoint(run, *arguments, use_reentrant=False)


def with_derivative_of(function: Callable[..., Tensor], value: Tensor, *inputs: Tensor) -> Tensor:
    """``value``, differentiated as if it were ``function(*inputs)``. The function may read no other trained tensor."""
    if torch.compiler.is_compiling() or is_transformed():
        tracked = function(*inputs)
        return value + (tracked - tracked.detach())
    return _Deferred.apply(function, value, *inputs)


def affine(function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    """``function(value)``, for a function whose derivative is the same everywhere. Autograd keeps no tensor for it."""
    return _Affine.apply(function, value) if value.requires_grad and torch.is_grad_enabled() else function(value)


class _Affine(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
        ctx.function = function
        ctx.shape = value.shape
        return function(value.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            zeros = gradients[0].new_zeros(ctx.shape, requires_grad=True)
            return None, torch.autograd.grad(ctx.function(zeros), zeros, gradients, create_graph=again)[0]


class _Deferred(torch.autograd.Function):
    """Unlike a checkpoint it does not run the function in the forward pass, and so keeps no graph of it either."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], value: Tensor, *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            inputs = [each.view_as(each) for each in ctx.saved_tensors]  # so that each derivative is a partial one
            result = ctx.function(*inputs)
        wanted = list(itertools.compress(inputs, ctx.needs_input_grad[2:]))
        again = torch.is_grad_enabled()
        found = iter(torch.autograd.grad(result, wanted, gradients, create_graph=again, allow_unused=True))
        return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


class _Bound(nn.Module):
    def __init__(self, module: nn.Module, function: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self.forward = module, function

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"{path}.{name}": tensor
            for path, owner in self.named_modules()
            for name, tensor in (*owner.named_parameters(recurse=False), *owner.named_buffers(recurse=False))
        }
