"""The torch-radon back end, for v1 and v2. Its adjoint is torch-radon's backprojection, which is only approximate."""

import functools
import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, FanBeam, ImageGrid, Layout
from torchmar.projection import backends
from torchmar.support.errors import InputError

_V1_MULTIPLE = 16  # pixels: v1 takes only square images whose side is a multiple of this


def check(layout: Layout) -> None:
    """Refuse a beam that torch-radon cannot express."""
    beam = layout.beam
    if isinstance(beam, ConeBeam):
        raise InputError("the torch-radon back end takes no cone beam; use backend='auto'")
    if isinstance(beam, FanBeam) and beam.detector == "arc":
        raise _refusal("an arc detector")
    if beam.central_bin != (beam.bins - 1) / 2:
        raise _refusal(f"a detector offset (center_bin = {beam.center_bin:g})")
    _library()


def takes(grid: ImageGrid) -> bool:
    """Whether torch-radon can express the grid. Methods choose grids of their own, so the others are not refused."""
    height, width = grid.size
    fits = hasattr(_library(), "ParallelBeam") or (height == width and width % _V1_MULTIPLE == 0)
    return fits and not any(grid.center_mm)


def project(images: Tensor, layout: Layout, views: slice) -> Tensor:
    sinograms = _transform(layout, range(layout.beam.views)[views], images.device).forward(_single(images))
    return (sinograms.flip(-1) if layout.beam.reverse_bins else sinograms) * (layout.grid.pixel_mm / 10)


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    ordered = _single(sinograms.flip(-1) if layout.beam.reverse_bins else sinograms)
    images = _transform(layout, range(layout.beam.views)[views], sinograms.device).backward(ordered)
    return images * (layout.grid.pixel_mm / 10)


# torch-radon has no backprojection with FBP's weights, so the device's usual back end does those.
def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    return backends.load("auto", sinograms.device).backproject(sinograms, layout, views)


def backproject_adjoint(images: Tensor, layout: Layout, views: slice) -> Tensor:
    return backends.load("auto", images.device).backproject_adjoint(images, layout, views)


def _refusal(what: str) -> InputError:
    return InputError(f"torch-radon cannot handle {what}; use backend='auto'")


def _single(tensor: Tensor) -> Tensor:
    if tensor.dtype != torch.float32:
        raise _refusal(str(tensor.dtype))
    return tensor


def _library() -> Any:
    try:
        library = importlib.import_module("torch_radon")
    except ImportError as error:
        raise InputError(f"torch-radon is not usable ({error}); build it from source, or use backend='auto'") from None
    if getattr(library, "__name__", "").startswith("torchmar."):
        raise InputError("torch_radon is torchmar's own stand-in here, by its install(); use backend='auto'")
    return library


@functools.lru_cache(maxsize=64)
def _transform(layout: Layout, views: range, device: torch.device) -> Any:
    """torch-radon's object for some views. It holds caches on one device, and measures in pixels."""
    library, beam, pixel_mm = _library(), layout.beam, layout.grid.pixel_mm
    angles = torch.tensor((beam.view_angles()[views] + np.pi / 2) % (2 * np.pi), dtype=torch.float32, device=device)
    fan: tuple[float, ...] = ()
    if isinstance(beam, FanBeam):
        fan = beam.source_to_center_mm / pixel_mm, (beam.source_to_detector_mm - beam.source_to_center_mm) / pixel_mm
    if not hasattr(library, "ParallelBeam"):
        kind = library.RadonFanbeam if fan else library.Radon
        return kind(layout.grid.size[0], angles, *fan, det_count=beam.bins, det_spacing=beam.bin_mm / pixel_mm)
    volume, kind = library.Volume2D(), library.FanBeam if fan else library.ParallelBeam
    volume.set_size(*layout.grid.size)
    return kind(beam.bins, angles, *fan, det_spacing=beam.bin_mm / pixel_mm, volume=volume)
