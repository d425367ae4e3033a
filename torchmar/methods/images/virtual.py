"""A virtual scan of an image. The lines through the metal are the same whichever scanner took them."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import ImageGrid, ParallelBeam
from torchmar.projection import FBP, Projector
from torchmar.support.filters import enlarge

_VIEWS_PER_PIXEL = 1.4  # with 0.9, the rounds amplify aliasing in small images
_COARSEST, _FEWEST_PIXELS = 320, 128
_GRAZE = 0.3  # of a pixel


def virtual_projector(shape: tuple[int, ...], pixel_mm: float, backend: str) -> Projector:
    """Every line through the image."""
    views, bins = 4 * math.ceil(_VIEWS_PER_PIXEL * max(shape) / 4), math.ceil(math.hypot(*shape)) + 8
    beam = ParallelBeam(views=views, bins=bins, bin_mm=pixel_mm)
    return Projector(beam, ImageGrid(size=(shape[0], shape[1]), pixel_mm=pixel_mm), backend=backend)


@functools.lru_cache(maxsize=6)
def _operators(shape: tuple[int, ...], backend: str, device: torch.device) -> FBP:
    return FBP(virtual_projector(shape, 10.0, backend)).to(device)


class Trace:
    """The rays through a mask, as a vector. Their values are an image's unit times mm.

    Attributes:
        rays: ``(views, bins)``, which rays these are.
    """

    def __init__(self, metal: Tensor, pixel_mm: float, backend: str) -> None:
        self._fbp, self.pixel_mm = _operators(tuple(metal.shape), backend, metal.device), pixel_mm
        self.rays = self.project(metal.float()) > _GRAZE * pixel_mm
        self.rays[:, 0] = self.rays[:, -1] = False
        flat, places = self.rays.flatten(), torch.arange(self.rays.numel(), device=metal.device)
        self._places = places[flat]
        self._left = torch.where(flat, 0, places).cummax(0).values[self._places]
        self._right = torch.where(flat, len(flat), places).flip(0).cummin(0).values.flip(0)[self._places]
        self._share = (self._places - self._left) / (self._right - self._left)

    def __len__(self) -> int:
        return len(self._places)

    def project(self, images: Tensor) -> Tensor:
        """Whole sinograms."""
        return self._fbp.projector(images) * self.pixel_mm

    def excess(self, sinograms: Tensor) -> Tensor:
        """What linear interpolation across the trace would take from each ray."""
        flat = sinograms.flatten(-2)
        return flat[..., self._places] - flat[..., self._left].lerp(flat[..., self._right], self._share)

    def sinogram(self, values: Tensor) -> Tensor:
        whole = values.new_zeros(*values.shape[:-1], self.rays.numel())
        return whole.index_copy_(-1, self._places, values).unflatten(-1, self.rays.shape)

    def on_rays(self, sinograms: Tensor) -> Tensor:
        return sinograms.flatten(-2)[..., self._places]

    def image(self, values: Tensor) -> Tensor:
        """The streaks that errors of these rays make."""
        return self._fbp(self.sinogram(values / self.pixel_mm))

    def part_of(self, image: Tensor) -> Tensor:
        """The part of an image that these rays account for."""
        return self.image(self.excess(self.project(image)))


def coarseness(shape: tuple[int, ...]) -> int:
    """How many of an image's pixels lie side by side in one of the coarse grid."""
    return 2 ** max(math.ceil(math.log2(max(shape) / _COARSEST)), int(min(shape) >= _FEWEST_PIXELS))


def coarser(image: Tensor, times: int) -> Tensor:
    return image.float() if times == 1 else avg_pool2d(image.float()[None], times, ceil_mode=True)[0]


def finer(image: Tensor, times: int, shape: torch.Size) -> Tensor:
    return image if times == 1 else enlarge(image, times)[: shape[0], : shape[1]]
