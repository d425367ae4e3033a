"""Checkpointing: keep the inputs of a step, and compute the rest again in the backward pass."""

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
