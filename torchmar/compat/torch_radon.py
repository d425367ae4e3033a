"""torch-radon's 2-D classes, v1 and v2, on torchmar's kernels and so on any device.

The conventions are torch-radon's, not torchmar's: angles in radians, lengths without a unit, and y pointing down.
Images are ``(..., H, W)`` and sinograms ``(..., angles, det_count)``.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmar import geometry
from torchmar.projection import Projector
from torchmar.projection.fbp import WINDOWS, ramp_response
from torchmar.support.errors import InputError, suggest
from torchmar.support.tensors import Constants, check_shape, widen

__all__ = ["FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D"]

_Angles = Sequence[float] | np.ndarray | Tensor
_UNIT_MM = 10.0  # our line integrals are in cm, so this makes them count torch-radon's unit of length


class Volume2D:
    """Where the image lies: ``center`` is x, y of its middle. Voxels must be square."""

    def __init__(self, center: Sequence[float] = (0.0, 0.0), voxel_size: Sequence[float] = (1.0, 1.0)) -> None:
        if np.shape(center) != (2,) or np.shape(voxel_size) != (2,):
            raise InputError("center and voxel_size are pairs, (x, y); give the image's size to set_size")
        if voxel_size[0] != voxel_size[1]:
            raise InputError(f"voxel_size = {tuple(voxel_size)} is not square; resample the image to square voxels")
        self.center, self.voxel_size, self.height, self.width = center, voxel_size, -1, -1

    def set_size(self, height: int, width: int) -> None:
        self.height, self.width = height, width


class _Transform(nn.Module):
    """What the four classes share. ``fan`` is the distances of the source and the detector from the centre."""

    def __init__(
        self, det_count: int, angles: _Angles, det_spacing: float, fan: tuple[float, float] | None, volume: Volume2D
    ) -> None:
        super().__init__()
        if not isinstance(volume, Volume2D):
            raise InputError(f"volume is a {type(volume).__name__}; give a Volume2D, and its size to set_size")
        radians = torch.as_tensor(angles, dtype=torch.float64, device="cpu").detach()
        self.det_count, self.det_spacing, self.angles, self.volume = det_count, det_spacing, radians.float(), volume
        degrees = radians.rad2deg() - 90  # at 0 torch-radon's source is below the image, and ours is to its right
        rays: dict[str, Any] = {"bins": det_count, "bin_mm": det_spacing * _UNIT_MM, "angles_deg": degrees}
        self._beam: geometry.Beam = geometry.ParallelBeam(**rays)
        if fan is not None:
            source_mm, detector_mm = fan[0] * _UNIT_MM, sum(fan) * _UNIT_MM
            self._beam = geometry.FanBeam(source_to_center_mm=source_mm, source_to_detector_mm=detector_mm, **rays)
        self._length = max(64, 1 << (2 * self._beam.bins - 1).bit_length())
        self._filters = Constants(_responses(self._length))
        self._projectors: dict[tuple[float, ...], Projector] = {}
        if volume.height > 0:
            self._projector()

    def _projector(self) -> Projector:
        volume = self.volume
        if volume.height <= 0:
            raise InputError("the image's size is not known yet; call forward first, or volume.set_size")
        key = height, width, side, x, y = volume.height, volume.width, volume.voxel_size[0], *volume.center
        if key not in self._projectors:
            center_mm = x * _UNIT_MM, -y * _UNIT_MM
            grid = geometry.ImageGrid(size=(height, width), pixel_mm=side * _UNIT_MM, center_mm=center_mm)
            self._projectors[key] = Projector(self._beam, grid)
        return self._projectors[key]

    def forward(self, x: Tensor) -> Tensor:
        """Line integrals. The image's size is remembered for :meth:`backward`."""
        if not isinstance(x, Tensor) or x.ndim < 2:
            raise InputError("the image should be a tensor of shape (..., H, W)")
        self.volume.set_size(*x.shape[-2:])
        return self._projector()(x)

    def backward(self, sinogram: Tensor) -> Tensor:
        """The exact transpose of :meth:`forward`."""
        return self._projector().adjoint(sinogram)

    def backprojection(self, sinogram: Tensor) -> Tensor:
        """The same as :meth:`backward`."""
        return self.backward(sinogram)

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """The ramp filter, scaled so that :meth:`backward` of the result is the image."""
        if filter_name.lower() not in WINDOWS:
            raise InputError(f"unknown filter '{filter_name}'; {suggest(filter_name, WINDOWS)}")
        views = sinogram.shape[-2] if isinstance(sinogram, Tensor) and sinogram.ndim > 1 else len(self.angles)
        check_shape(sinogram, (views, self.det_count), "sinogram")
        if sinogram.numel() == 0:  # the FFT refuses an empty batch
            return sinogram.clone()
        values = widen(sinogram)
        spectrum = torch.fft.rfft(values, n=self._length) * self._filters.like(values)[filter_name.lower()]
        filtered = torch.fft.irfft(spectrum, n=self._length)[..., : self.det_count]
        return (filtered * (math.pi / views)).to(sinogram.dtype)


def _responses(length: int) -> dict[str, np.ndarray]:
    """The spectrum of the band-limited ramp kernel, under each window."""
    ramp = ramp_response(length)
    return {name: ramp * window(2 * np.fft.rfftfreq(length)) for name, window in WINDOWS.items()}


def _spread(angles: _Angles) -> _Angles:
    """In v2 a tuple of three is ``(start, end, count)``."""
    if isinstance(angles, tuple) and len(angles) == 3:
        if not isinstance(angles[2], int | np.integer) or angles[2] < 1:
            raise InputError(f"the tuple {angles} stands for (start, end, count); give three angles as a list")
        return np.linspace(angles[0], angles[1], angles[2], endpoint=False)
    return angles


class ParallelBeam(_Transform):
    """v2's parallel beam. ``angles`` is a list, or a tuple ``(start, end, count)``."""

    def __init__(
        self, det_count: int, angles: _Angles, det_spacing: float = 1.0, volume: Volume2D | None = None
    ) -> None:
        super().__init__(det_count, _spread(angles), det_spacing, None, volume or Volume2D())


class FanBeam(_Transform):
    """v2's fan beam. Both distances are from the centre, and by default rays are one unit apart there."""

    def __init__(
        self,
        det_count: int,
        angles: _Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume2D | None = None,
    ) -> None:
        source = det_count if src_dist is None else src_dist
        detector = source if det_dist is None else det_dist
        spacing = _magnification(source, detector) if det_spacing is None else det_spacing
        super().__init__(det_count, _spread(angles), spacing, (source, detector), volume or Volume2D())


def _magnification(source: float, detector: float) -> float:
    if not source > 0:
        raise InputError(f"the source's distance is {source}; it should be above 0")
    return (source + detector) / source


class _Square(_Transform):
    """v1's images have one size, and may be cut to a circle as wide as ``det_count``."""

    def __init__(
        self, resolution: int, angles: _Angles, det_count: int, det_spacing: float, fan: tuple[float, float] | None,
        clip_to_circle: bool,
    ) -> None:  # fmt: skip
        if not resolution >= 1:
            raise InputError(f"resolution = {resolution} should be the image's side in pixels")
        volume = Volume2D()
        volume.set_size(resolution, resolution)
        super().__init__(det_count if det_count > 0 else resolution, angles, det_spacing, fan, volume)
        self.resolution, self.clip_to_circle = resolution, clip_to_circle

    def forward(self, x: Tensor) -> Tensor:
        check_shape(x, (self.resolution, self.resolution), "image")
        return self._projector()(self._clip(x))

    def backward(self, sinogram: Tensor) -> Tensor:
        return self._clip(super().backward(sinogram))

    def _clip(self, image: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return image
        squares = (2 * torch.arange(self.resolution, device=image.device) - (self.resolution - 1)) ** 2
        return image.masked_fill(squares[:, None] + squares > self.det_count**2, 0)


class Radon(_Square):
    """v1's parallel beam. By default ``det_count`` is ``resolution``."""

    def __init__(
        self,
        resolution: int,
        angles: _Angles,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
    ) -> None:
        super().__init__(resolution, angles, det_count, det_spacing, None, clip_to_circle)


class RadonFanbeam(_Square):
    """v1's fan beam. Without ``det_distance`` the spacing is 2, even if another is given, as in torch-radon."""

    def __init__(
        self,
        resolution: int,
        angles: _Angles,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
    ) -> None:
        detector = source_distance if det_distance < 0 else det_distance
        spacing = _magnification(source_distance, detector) if min(det_distance, det_spacing) < 0 else det_spacing
        super().__init__(resolution, angles, det_count, spacing, (source_distance, detector), clip_to_circle)
        self.source_distance, self.det_distance = source_distance, detector
