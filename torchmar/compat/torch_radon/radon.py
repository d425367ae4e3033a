"""The transforms."""

import numpy as np
import torch
from torch import Tensor

from torchmar.compat.torch_radon.layouts import Angles, Place, Plan, Rays, beam_of, plan_of, radians_of, rays_of
from torchmar.compat.torch_radon.ramp import RampFilter
from torchmar.compat.torch_radon.volumes import Volume2D
from torchmar.projection import operators
from torchmar.support.errors import InputError
from torchmar.support.pickling import Operator
from torchmar.support.tensors import check_shape, widen


class BaseRadon(Operator):
    """What the four classes share. ``fan`` is the distances of the source and the detector from the centre.

    It computes on the device of its input, and needs no ``.to()``.
    """

    _ANGLES_SIGN = 1

    def __init__(
        self, det_count: int, angles: Angles, det_spacing: float, fan: tuple[float, float] | None, volume: Volume2D
    ) -> None:
        super().__init__()
        self.volume = _checked(volume)
        distances = None if fan is None else (float(fan[0]), float(fan[1]))
        self._rays = Rays(radians_of(angles).tobytes(), det_count, float(det_spacing), distances)
        self.det_count, self.det_spacing = beam_of(*self._rays).bins, det_spacing
        self._build()

    def _derive(self) -> None:
        self._aim(self._rays)
        self._filter = RampFilter(self.det_count)

    def _upgrade(self) -> None:
        if "_beam" in vars(self):
            self._rays = rays_of(vars(self).pop("_beam"))

    def _aim(self, rays: Rays) -> None:
        beam_of(*rays)
        self._rays, self._angles = rays, torch.from_numpy((self._ANGLES_SIGN * np.frombuffer(rays.radians)).astype("f"))
        self._plans: dict[Place, Plan] = {}  # torch.compile reads these, and would trace through the shared cache
        if self.volume.height > 0:
            self._plan(None, self.volume)

    @property
    def angles(self) -> Tensor:
        """In radians. As in torch-radon, v1's are the negatives of those given. They can be assigned to."""
        return self._angles

    @angles.setter
    def angles(self, angles: Angles) -> None:
        radians = radians_of(angles)
        if not np.array_equal(radians, radians_of(self._angles)):  # or else they were only moved to a device
            self._aim(self._rays._replace(radians=(self._ANGLES_SIGN * radians).tobytes()))
        if isinstance(angles, Tensor):
            self._angles = angles.detach()

    def _plan(self, angles: Angles | None, volume: Volume2D) -> Plan:
        if volume.height <= 0:
            raise InputError("the image's size is not known yet; call forward first, or volume.set_size")
        side, x, y = float(volume.voxel_size[0]), float(volume.center[0]), float(volume.center[1])
        place = volume.height, volume.width, side, x, y
        if angles is not None:
            return plan_of(self._rays._replace(radians=radians_of(angles).tobytes()), place)
        if place not in self._plans:
            self._plans[place] = plan_of(self._rays, place)
        return self._plans[place]

    def forward(self, x: Tensor, angles: Angles | None = None) -> Tensor:
        """Line integrals, at the transform's angles or at others. The image's size is kept for :meth:`backward`."""
        if not isinstance(x, Tensor) or x.ndim < 2:
            raise InputError("the image should be a tensor of shape (..., H, W)")
        height, width = x.shape[-2:]
        check_shape(x, (height, width), "image")
        self.volume.set_size(height, width)
        plan = self._plan(angles, self.volume)
        return operators.project(x, plan.forward, [0, plan.views, 1], "auto")

    def backward(self, sinogram: Tensor, angles: Angles | None = None, volume: Volume2D | None = None) -> Tensor:
        """Each pixel's sum over views of the linearly interpolated bin, times (S + D) / depth / ``det_spacing``.

        In a parallel beam the weight is 1 / ``det_spacing``. As in torch-radon this is only close to the transpose of
        :meth:`forward`, but here autograd gives the exact transpose of each.
        """
        plan = self._plan(angles, self.volume if volume is None else _checked(volume))
        check_shape(sinogram, (plan.views, self.det_count), "sinogram")
        sums = operators.backproject(widen(sinogram), plan.backward, [0, plan.views, 1], "auto")
        return (sums * plan.scale).to(sinogram.dtype)

    def backprojection(self, sinogram: Tensor, angles: Angles | None = None, volume: Volume2D | None = None) -> Tensor:
        """The same as :meth:`backward`."""
        return self.backward(sinogram, angles, volume)

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """The ramp filter, scaled so that :meth:`backward` of the result is the image."""
        views = sinogram.shape[-2] if isinstance(sinogram, Tensor) and sinogram.ndim > 1 else len(self.angles)
        check_shape(sinogram, (views, self.det_count), "sinogram")
        return self._filter(sinogram, filter_name)


def _checked(volume: Volume2D) -> Volume2D:
    if not isinstance(volume, Volume2D):
        raise InputError(f"volume is a {type(volume).__name__}; give a Volume2D, and its size to set_size")
    return volume


def _spread(angles: Angles) -> Angles:
    """In v2 a tuple of three is ``(start, end, count)``."""
    if isinstance(angles, tuple) and len(angles) == 3:
        if not isinstance(angles[2], int | np.integer) or angles[2] < 1:
            raise InputError(f"the tuple {angles} stands for (start, end, count); give three angles as a list")
        return np.linspace(angles[0], angles[1], angles[2], endpoint=False)
    return angles


class ParallelBeam(BaseRadon):
    """v2's parallel beam. ``angles`` is a list, or a tuple ``(start, end, count)``."""

    def __init__(
        self, det_count: int, angles: Angles, det_spacing: float = 1.0, volume: Volume2D | None = None
    ) -> None:
        super().__init__(det_count, _spread(angles), det_spacing, None, volume or Volume2D())


class FanBeam(BaseRadon):
    """v2's fan beam. Both distances are from the centre, and by default rays are one unit apart there."""

    def __init__(
        self,
        det_count: int,
        angles: Angles,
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


class _Square(BaseRadon):
    """v1's images have one size, and may be cut to a circle as wide as ``det_count``."""

    _ANGLES_SIGN = -1

    def __init__(
        self, resolution: int, angles: Angles, det_count: int, det_spacing: float, fan: tuple[float, float] | None,
        clip_to_circle: bool,
    ) -> None:  # fmt: skip
        if not resolution >= 1:
            raise InputError(f"resolution = {resolution} should be the image's side in pixels")
        volume = Volume2D()
        volume.set_size(resolution, resolution)
        super().__init__(det_count if det_count > 0 else resolution, angles, det_spacing, fan, volume)
        self.resolution, self.clip_to_circle = resolution, clip_to_circle

    def forward(self, x: Tensor, angles: Angles | None = None) -> Tensor:
        check_shape(x, (self.resolution, self.resolution), "image")
        return super().forward(self._clip(x), angles)

    def backward(self, sinogram: Tensor, angles: Angles | None = None, volume: Volume2D | None = None) -> Tensor:
        return self._clip(super().backward(sinogram, angles, volume))

    def _clip(self, image: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return image
        rows, columns = ((2 * torch.arange(side, device=image.device) - (side - 1)) ** 2 for side in image.shape[-2:])
        return image.masked_fill(rows[:, None] + columns > self.det_count**2, 0)


class Radon(_Square):
    """v1's parallel beam. By default ``det_count`` is ``resolution``."""

    def __init__(
        self,
        resolution: int,
        angles: Angles,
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
        angles: Angles,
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
