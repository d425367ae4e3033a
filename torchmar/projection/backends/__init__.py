"""The back ends, and the choice between them. Only ``torchmar.projection`` imports this package."""

import importlib
from typing import Protocol, cast

import torch
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.support.errors import InputError, suggest

_MODULES = {"torch": "reference", "numba": "cpu"}


class Backend(Protocol):
    """Two linear maps and their exact adjoints, without autograd.

    Tensors are contiguous, float32 or float64, with one batch dimension that is not empty.
    """

    def project(self, images: Tensor, layout: Layout, views: slice) -> Tensor:
        """Joseph line integrals (cm × pixel value) along ``geometry.rays.ray_table``."""

    def project_adjoint(self, sinograms: Tensor, layout: Layout, views: slice) -> Tensor: ...

    def backproject(self, sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
        """FBP's sum over views of the interpolated bin over depth², along ``geometry.rays.pixel_table``."""

    def backproject_adjoint(self, images: Tensor, layout: Layout, views: slice) -> Tensor: ...


def check(name: str) -> str:
    """``name``, if it is a back end's or ``"auto"``."""
    if name != "auto" and name not in _MODULES:
        raise InputError(f"unknown back end '{name}'; {suggest(name, ['auto', *_MODULES])}")
    return name


def resolve(name: str, device: torch.device) -> str:
    """The back end that serves tensors on ``device``."""
    if name == "auto":
        return "numba" if device.type == "cpu" else "torch"
    if name == "numba" and device.type != "cpu":
        raise InputError(f"the numba back end runs on a CPU, but the tensor is on {device}; use backend='auto'")
    return name


def load(name: str, device: torch.device) -> Backend:
    return cast(Backend, importlib.import_module(f"{__name__}.{_MODULES[resolve(name, device)]}"))
