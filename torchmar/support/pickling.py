"""Modules that pickle as their arguments, so that a later release can rebuild them in its own way."""

import sys
import types
from typing import Any

import torch
from torch import nn

VERSION = 1  # of the pickled state. Pickles without one hold every attribute, and go through ``_upgrade``.


def retire(module: str, *names: str) -> None:
    """Let old pickles find classes of a module that is gone. Whatever held them must discard them as it loads."""
    sys.modules[module] = stand_in = types.ModuleType(module)
    for name in names:
        setattr(stand_in, name, nn.Module)


class Operator(nn.Module):
    """Its constructor stores the arguments as attributes, and then calls :meth:`_build`."""

    def _derive(self) -> None:
        """Set the attributes that follow from the arguments, such as tables and inner operators."""

    def _upgrade(self) -> None:
        """Recover the arguments that a pickle without a version lacks, from the attributes that it has."""

    def _build(self) -> None:
        stored = {*vars(self), *self._modules}
        self._derive()
        self._derived = {*vars(self), *self._modules, "_derived"} - stored

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name not in self._derived}
        state["_modules"] = {name: module for name, module in self._modules.items() if name not in self._derived}
        buffer = next(self.buffers(), None)
        # The device goes as a tensor, so that torch.load's map_location applies to it.
        return state | {"_version_and_device": (VERSION, torch.empty(0, device=getattr(buffer, "device", "cpu")))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, placed = state.pop("_version_and_device", (None, None))
        super().__setstate__(state)
        if version is None:
            placed = next(self.buffers(), torch.empty(0))
            self._upgrade()
        self._build()
        if not placed.is_cpu:
            self.to(placed.device)
