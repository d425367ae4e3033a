"""The back ends, and the choice between them. Only ``torchmar.projection`` imports this package."""

import functools
import importlib
import importlib.util
import os
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, Layout
from torchmar.support.errors import InputError, suggest, warn

_MODULES = {"torch": "reference", "numba": "cpu", "triton": "gpu", "torch-radon": "radon"}
_CONE_MODULES = {"torch": "reference_cone", "numba": "cpu.cone", "triton": "gpu.cone"}


class Backend(Protocol):
    """Two linear maps and their exact adjoints, without autograd.

    Tensors are contiguous, float32 or float64, with one batch dimension that is not empty. A cone beam's maps are
    defined in ``cone_tables``.
    """

    def project(self, images: Tensor, layout: Layout, views: slice) -> Tensor:
        """Joseph line integrals (cm × pixel value) along ``geometry.rays.ray_table``."""

    def project_adjoint(self, sinograms: Tensor, layout: Layout, views: slice) -> Tensor: ...

    def backproject(self, sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
        """FBP's sum over views of the interpolated bin over depth² (or depth), along ``geometry.rays.pixel_table``."""

    def backproject_adjoint(self, images: Tensor, layout: Layout, views: slice) -> Tensor: ...


def check(name: str, layout: Layout) -> str:
    """``name``, if it is ``"auto"`` or a back end that is installed and can express ``layout``'s beam."""
    if name != "auto" and name not in _MODULES:
        raise InputError(f"unknown back end '{name}'; {suggest(str(name), ['auto', *_MODULES])}")
    if name == "triton" and not _has_triton():
        raise InputError("the triton back end needs Triton; run pip install triton, or use backend='auto'")
    if name == "torch-radon":
        _module(name).check(layout)
    return name


def serving(name: str, layout: Layout) -> str:
    """``name``, or ``"auto"`` if that back end leaves this layout's grid to the usual one."""
    return "auto" if name == "torch-radon" and not _module(name).takes(layout.grid) else name


def resolve(name: str, device: torch.device) -> str:
    """The back end that serves tensors on ``device``."""
    if name == "auto":
        return "numba" if device.type == "cpu" else "triton" if _triton_serves(device) else "torch"
    interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    home = "cpu" if name == "numba" else "cuda"
    if name != "torch" and device.type != home and not interpreted:
        hardware = "a CPU" if home == "cpu" else "a CUDA GPU"
        raise InputError(f"the {name} back end runs on {hardware}, but the tensor is on {device}; use backend='auto'")
    return name


def load(name: str, device: torch.device, layout: Layout | None = None) -> Backend:
    """The kernels for tensors on ``device``. Those for cone beams are imported only when ``layout`` has one."""
    if layout is not None and isinstance(layout.beam, ConeBeam):
        return cast(Backend, importlib.import_module(f"{__name__}.{_CONE_MODULES[resolve(name, device)]}"))
    return cast(Backend, _module(resolve(name, device)))


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{_MODULES[name]}")


def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _triton_serves(device: torch.device) -> bool:
    if device.type != "cuda" or not _has_triton():
        return False
    try:
        _module("triton").try_out(device)
    except torch.OutOfMemoryError:  # says nothing about Triton, so it is not remembered
        raise
    except Exception as error:  # Triton, its compilers and the driver each raise their own kinds
        warn(f"Triton does not run on {device}, so the slower torch back end serves: {error}")
        return False
    return True
