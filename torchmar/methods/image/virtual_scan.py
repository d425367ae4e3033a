"""A virtual scan of an image. The lines through the metal are the same whichever scanner took them."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchmar.geometry import ImageGrid, ParallelBeam
from torchmar.kernels.filters import enlarge
from torchmar.projection import FBP, Projector
from torchmar.projection.filling import gap_ends
from torchmar.support.tensors import divide

SUBPIXEL_BLUR = 0.7  # pixels: a Gaussian that turns a step between two pixels into a slope
_VIEWS_PER_PIXEL = 1.4  # of the image's side; near Nyquist's π / 2. With 0.9 the iteration amplifies aliasing
_COARSE_PIXELS = 320  # a side of the coarse grid at most, which bounds the time
_FEWEST_PIXELS = 128  # a smaller image is its own coarse grid


def virtual_projector(shape: tuple[int, ...], pixel_mm: float, backend: str) -> Projector:
    """Every line through the image. The views lie symmetrically about its axes and diagonals."""
    views = 4 * math.ceil(_VIEWS_PER_PIXEL * max(shape) / 4)
    beam = ParallelBeam(views=views, start_deg=90 / views, bins=math.ceil(math.hypot(*shape)) + 8, bin_mm=pixel_mm)
    return Projector(beam, ImageGrid(size=(shape[0], shape[1]), pixel_mm=pixel_mm), backend=backend)


@functools.lru_cache(maxsize=6)
def _operators(shape: tuple[int, ...], backend: str, device: torch.device) -> FBP:
    """For pixels of 1 cm, so that they serve any pixel size."""
    return FBP(virtual_projector(shape, 10.0, backend)).to(device)


class Trace:
    """The rays through a mask, as a vector. Their values are an image's unit times mm.

    Attributes:
        rays: ``(views, bins)``, which rays these are.
    """

    def __init__(self, metal: Tensor, pixel_mm: float, backend: str) -> None:
        self._fbp = _operators(tuple(metal.shape), backend, metal.device)
        self.pixel_mm = pixel_mm
        self.rays = self.project(metal.float()) > pixel_mm / 1000  # a shorter path is rounding
        self.rays[:, 0] = self.rays[:, -1] = False
        flat = self.rays.flatten()
        self._places = flat.nonzero()[:, 0]
        self._left, self._right = (each[self._places].long() for each in gap_ends(flat)[1:])
        self._share = (self._places - self._left) / (self._right - self._left)

    def __len__(self) -> int:
        return len(self._places)

    def project(self, images: Tensor) -> Tensor:
        """Whole sinograms."""
        return self._fbp.projector(images) * self.pixel_mm

    def excess(self, sinograms: Tensor) -> Tensor:
        """``(1 - LI) sinogram``: by how much each ray exceeds the linear interpolation across the trace."""
        flat = sinograms.flatten(-2)
        return flat[..., self._places] - flat[..., self._left].lerp(flat[..., self._right], self._share)

    def sinogram(self, values: Tensor) -> Tensor:
        whole = values.new_zeros(*values.shape[:-1], self.rays.numel())
        return whole.index_copy_(-1, self._places, values).unflatten(-1, self.rays.shape)

    def on_rays(self, sinograms: Tensor) -> Tensor:
        return sinograms.flatten(-2)[..., self._places]

    def image(self, values: Tensor) -> Tensor:
        """``FBP(values)``: the streaks that errors of these rays make."""
        sinogram = self.sinogram(values / self.pixel_mm)
        height, width = self._fbp.projector.image_shape
        if height != width or values.ndim > 1:
            return self._fbp(sinogram)
        # The four mirror images of the first 45° have the same weights. As a batch they take half the time.
        quarters = sinogram.chunk(4)
        mirrored = torch.stack([quarters[0], quarters[1].flip(0), quarters[2], quarters[3].flip(0)])
        first, second, third, fourth = self._fbp(mirrored, views=slice(0, len(quarters[0])))
        return (first + fourth.flip(0) + (second + third.flip(1)).T) / 4

    def share(self) -> Tensor:
        """An image of the fraction of each pixel's rays that belong to the trace."""
        few = slice(0, None, 4)
        rays = self.rays[few].float()
        return divide(*self._fbp.projector.adjoint(torch.stack([rays, torch.ones_like(rays)]), views=few))

    def part_of(self, image: Tensor) -> Tensor:
        """``FBP((1 - LI) A image)``: the part of an image that these rays account for."""
        return self.image(self.excess(self.project(image)))


def coarseness(shape: tuple[int, ...]) -> int:
    """How many of an image's pixels lie side by side in one of the coarse grid."""
    return 2 ** max(math.ceil(math.log2(max(shape) / _COARSE_PIXELS)), int(min(shape) >= _FEWEST_PIXELS))


def coarser(image: Tensor, times: int) -> Tensor:
    return image.float() if times == 1 else avg_pool2d(image.float()[None], times, ceil_mode=True)[0]


def finer(image: Tensor, times: int, shape: torch.Size) -> Tensor:
    return image if times == 1 else enlarge(image, times)[: shape[0], : shape[1]]
