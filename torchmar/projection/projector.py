"""The system matrix A."""

import operator

import torch
from torch import Tensor

from torchmar.geometry import Beam, ConeBeam, ImageGrid, Layout
from torchmar.projection import backends, operators
from torchmar.support.errors import InputError
from torchmar.support.pickling import Operator
from torchmar.support.tensors import check_shape

ALL_VIEWS = slice(None)


class Projector(Operator):
    """Line integrals through an image by Joseph's method: one ray a bin, linear interpolation between pixels.

    Images ``(..., H, W)`` in 1/cm become sinograms ``(..., views, bins)`` without a unit. With a cone beam,
    volumes ``(..., slices, H, W)`` become projections ``(..., views, rows, bins)``. The module holds no tensors: it
    computes on the device and in the dtype of its input, and sums half precision in float32.

    Args:
        geometry: a :class:`FanBeam`, a :class:`ParallelBeam` or a :class:`ConeBeam`.
        grid: the image's pixels; for a cone beam, a :class:`VolumeGrid`.
        backend: ``"auto"`` takes the fastest one for each tensor's device. See docs/gpu-kernels.md.
    """

    def __init__(self, geometry: Beam, grid: ImageGrid, *, backend: str = "auto") -> None:
        super().__init__()
        self.geometry = geometry
        self.grid = grid
        self.backend = backends.check(backend, Layout(geometry, grid))
        self._build()

    def _derive(self) -> None:
        from torchmar.projection.spaces import ConeSpace, SliceSpace  # their inverses are made of projectors

        self._layout = Layout(self.geometry, self.grid).to_text()
        self.image_shape = self.grid.shape
        self.sinogram_shape = self.geometry.shape
        space = ConeSpace if isinstance(self.geometry, ConeBeam) else SliceSpace
        self.space: SliceSpace = space(self.geometry, self.grid, self.backend)

    def forward(self, image: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        """A·image, for all views or for a slice of them."""
        check_shape(image, self.image_shape, "image")
        return operators.project(image, self._layout, self._indices(views), self.backend)

    def adjoint(self, sinogram: Tensor, *, views: slice = ALL_VIEWS) -> Tensor:
        """Aᵀ·sinogram, the exact transpose of :meth:`forward`. To invert A, use :class:`FBP`."""
        indices = self._indices(views)
        check_shape(sinogram, (len(range(*indices)), *self.sinogram_shape[1:]), "sinogram")
        return operators.project_adjoint(sinogram, self._layout, indices, self.backend)

    def backend_on(self, device: torch.device | str) -> str:
        """The name of the back end that serves tensors on ``device``."""
        return backends.resolve(backends.serving(self.backend, Layout(self.geometry, self.grid)), torch.device(device))

    def _indices(self, views: slice) -> list[int]:
        # Not by slice.indices, which torch 2.6 cannot trace.
        total, step = self.sinogram_shape[0], 1 if views.step is None else operator.index(views.step)
        start, stop = _within(views.start, 0, total), _within(views.stop, total, total)
        if step < 1 or start >= stop:
            raise InputError(f"views={views} should pick at least one of {total} views, counting up")
        return [start, stop, step]

    def extra_repr(self) -> str:
        return f"{self.image_shape} -> {self.sinogram_shape}, {type(self.geometry).__name__}, backend={self.backend}"


def _within(index: int | None, default: int, total: int) -> int:
    """An end of a slice, counted from the start."""
    place = default if index is None else operator.index(index)
    return max(place + total, 0) if place < 0 else min(place, total)
