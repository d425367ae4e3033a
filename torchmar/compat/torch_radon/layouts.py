"""torch-radon's geometry as torchmar's. It is cached, because much code builds its transform anew on every call."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import Beam, FanBeam, ImageGrid, Layout, ParallelBeam
from torchmar.support.errors import InputError, warn_of_lost_gradients

Angles = Sequence[float] | np.ndarray | Tensor
Place = tuple[int, int, float, float, float]  # an image's height and width, a voxel's side, and x, y of its centre
_UNIT_MM = 10.0  # our line integrals are in cm, so this makes them count torch-radon's unit of length


class Rays(NamedTuple):
    """``radians`` is the bytes of float64 angles. ``fan`` is the source's and detector's distances from the centre."""

    radians: bytes
    bins: int
    spacing: float
    fan: tuple[float, float] | None


class Plan(NamedTuple):
    """The operators' arguments. ``scale`` times a backprojection along ``backward`` has torch-radon's weights."""

    forward: str
    backward: str
    views: int
    scale: float


def radians_of(angles: Angles) -> np.ndarray:
    """A float64 copy on the host."""
    warn_of_lost_gradients(angles=angles)
    radians = np.array(
        angles.detach().to("cpu", torch.float64).numpy() if isinstance(angles, Tensor) else angles, float
    )
    if radians.ndim != 1 or not radians.size:
        raise InputError(f"angles has shape {radians.shape}; give one list of angles, for all items of a batch")
    return radians


@functools.lru_cache(maxsize=64, typed=True)
def beam_of(radians: bytes, bins: int, spacing: float, fan: tuple[float, float] | None) -> Beam:
    degrees = np.degrees(np.frombuffer(radians)) - 90  # at 0 torch-radon's source is below the image, ours to its right
    rays: dict[str, Any] = {"bins": bins, "bin_mm": spacing * _UNIT_MM, "angles_deg": degrees}
    if fan is None:
        return ParallelBeam(**rays)
    return FanBeam(source_to_center_mm=fan[0] * _UNIT_MM, source_to_detector_mm=sum(fan) * _UNIT_MM, **rays)


def rays_of(beam: Beam) -> Rays:
    """The reverse of :func:`beam_of`."""
    fan = None
    if isinstance(beam, FanBeam):
        fan = beam.source_to_center_mm / _UNIT_MM, (beam.source_to_detector_mm - beam.source_to_center_mm) / _UNIT_MM
    return Rays((beam.view_angles() + np.pi / 2).tobytes(), beam.bins, beam.bin_mm / _UNIT_MM, fan)


@functools.lru_cache(maxsize=64)
def plan_of(rays: Rays, place: Place) -> Plan:
    (height, width, side, x, y), beam = place, beam_of(*rays)
    grid = ImageGrid(size=(height, width), pixel_mm=side * _UNIT_MM, center_mm=(x * _UNIT_MM, -y * _UNIT_MM))
    scale = (1 if rays.fan is None else sum(rays.fan) / side) / rays.spacing  # the kernels' depth is in pixels
    return Plan(Layout(beam, grid).to_text(), Layout(beam, grid, inverse_square=False).to_text(), beam.views, scale)
