"""Choosing the device. ``auto`` takes a CUDA GPU that works and has room, and else the CPU."""

import dataclasses
from collections.abc import Callable

import torch

from torchmar.pipeline.recipe import Recipe, Solution
from torchmar.solvers import checkpoints
from torchmar.support.errors import InputError, Note

CPU = torch.device("cpu")


class DoesNotFitError(InputError):
    """A scan needs more memory than its device has free."""


def is_automatic(name: str) -> bool:
    """``auto:1`` is ``auto`` with the second GPU."""
    return name.partition(":")[0] == "auto"


def choose_device(name: str) -> tuple[torch.device, list[str]]:
    """The named device after a trial, and a note if the CPU stands in for a GPU that failed it."""
    if is_automatic(name) and not torch.cuda.is_available():
        return CPU, []
    try:
        device = torch.device(name.replace("auto", "cuda"))
        torch.ones(2, device=device).sum().item()
    except (RuntimeError, AssertionError, ImportError) as error:
        if is_automatic(name):
            return CPU, [_fell_back(error)]
        raise InputError(f"the device '{name}' is not available to this PyTorch; use --device cpu") from None
    return device, []


def on_best_device(recipe: Recipe, solve: Callable[[Recipe, torch.device], Solution]) -> Solution:
    """If a GPU that the user did not name fails or runs out of memory, the work is done again on the CPU."""
    device, notes = choose_device(recipe.device)
    if device != CPU and is_automatic(recipe.device):
        try:
            return solve(dataclasses.replace(recipe, in_place=False), device)
        except (RuntimeError, DoesNotFitError) as error:
            device = CPU
            notes = [_fell_back(error)]
            checkpoints.rewind()
    solution = solve(recipe, device)
    return solution._replace(messages=notes + solution.messages)


def _fell_back(error: Exception) -> Note:
    if isinstance(error, DoesNotFitError | torch.OutOfMemoryError):
        return Note("ran on the CPU, since the GPU has too little free memory")
    return Note(f"ran on the CPU, since the GPU failed ({' '.join(str(error).split()):.120})")
