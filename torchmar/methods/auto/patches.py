"""The shape of the metal within one box, on a finer grid.

A shape s is the metal's share of each fine pixel. A step of iterative FBP on the weighted residual r is

    s ← constrain(s + FBP(r) / (hardened_share · excess) + momentum · the last step)

In the first steps the constraint keeps s solid, by a blur and a soft threshold (threshold dynamics). That tells a thin,
dense implant from a thick, light one. But it also rounds tips, so later s only has to lie from 0 to about 1, within a
fine pixel of the last solid outline. Its fringe then takes up the outline's error, which would else go into the tissue.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

from torchmar.kernels.filters import blur, dilate, enlarge, erode
from torchmar.kernels.fusion import fused
from torchmar.methods.auto.rays import SUBRAYS
from torchmar.methods.auto.tuning import Tuning
from torchmar.projection import Projector
from torchmar.support.tensors import last, per_item

_POOLING = {2: avg_pool2d, 3: avg_pool3d}


class Patch:
    """Values for each implant are ``(..., k, N)``, for those of the K in ``numbers``.

    Attributes:
        shape: ``(N, ...)``, the metal's share of each fine pixel.
        outline: the last shape that was solid.
        totals: ``(3, k, N)``: at first, each implant's support, the sum of its FBP, and its size, in fine pixels.

    Args:
        labels: within the box, the number from 1 of the implant whose support holds each pixel.
        filled, excess: for the whole images, the metal's mask without holes, and its FBP less water.
        finer: fine pixels along a pixel's side.
    """

    def __init__(
        self,
        projector: Projector,
        box: tuple[slice, ...],
        labels: np.ndarray,
        filled: np.ndarray,
        excess: Tensor,
        finer: int,
        tuning: Tuning,
    ) -> None:
        self.box = (slice(None), *box)
        self._finer = finer
        self._tuning = tuning
        self._dims = dims = projector.space.dims
        device = excess.device

        lowest = int(labels[labels > 0].min())
        highest = int(labels.max())
        self.numbers = slice(lowest - 1, highest)
        fine_labels = self._enlarged(torch.from_numpy(labels).to(device))
        numbers = torch.arange(lowest, highest + 1, device=device).reshape(-1, 1, *(1 for _ in dims))
        self._regions = (fine_labels == numbers).to(excess)
        self._owners = None if lowest == highest else (fine_labels.long() - lowest).clamp_min(0).flatten(1)
        self._support = self._regions[0] if self._owners is None else self._regions.sum(0)

        grid = projector.grid.resampled(box, 1 / finer)
        beam, self._rows = projector.space.rows_through(grid, 1)
        self._all_rows = projector.sinogram_shape[-2]
        self._projector = Projector(beam.subdivided(SUBRAYS), grid, backend=projector.backend)
        self._fbp = Projector(beam, grid, backend=projector.backend).space.rough_inverse("shepp-logan").to(device)

        values = enlarge(excess[self.box], finer, dims)
        solid = torch.from_numpy(filled[self.box]).to(device)
        bright = self._enlarged(solid) & (values > tuning.first_outline * dilate(values, 2 * finer, dims))
        self.shape = self.outline = (bright | self._enlarged(erode(solid, 1, dims))) * self._support
        self.totals = (torch.stack([self._support, self.shape * values, self.shape])[:, None] * self._regions).sum(dims)
        self.last_move = torch.zeros_like(self.shape)
        self._share: Tensor | None = None

    def project(self, amounts: Tensor, views: slice) -> Tensor:
        """Line integrals along the sub-rays of the rows that see the box."""
        if self._owners is None:  # one implant needs one projection, however many amounts there are
            return self._spread(amounts) * self._projector(self.shape, views=views)
        return self._projector(self.shape * self.per_pixel(amounts), views=views)

    def paths_cm(self, views: slice) -> Tensor:
        """``(2, k, N, ...)``: each implant's paths, and their derivative by the offset of its outline."""
        return self._projector(torch.stack([self.shape, self._edge()])[:, None] * self._regions, views=views)

    def add_rays(self, total: Tensor | None, rays: Tensor) -> Tensor:
        """Adds this patch's sub-rays to those of the whole detector, in place."""
        if self._rows == slice(None):
            return rays if total is None else total.add_(rays)
        if total is None:
            total = rays.new_zeros(*rays.shape[:-2], SUBRAYS * self._all_rows, rays.shape[-1])
        total[..., SUBRAYS * self._rows.start : SUBRAYS * self._rows.stop, :] += rays
        return total

    def move(self, outward: Tensor, fullest: Tensor | None) -> None:
        """Shifts each implant's outline by so many fine pixels."""
        self._constrain(self.shape.addcmul(self._edge(), self.per_pixel(outward)), fullest)

    def reshape(self, residual: Tensor, views: slice, excess: Tensor, fullest: Tensor | None) -> None:
        """The step at the top of this file."""
        before = self.shape
        update = self._fbp(residual[..., self._rows, :], views=views)
        moved = before.addcmul(update, self.per_pixel(1 / (self._tuning.hardened_share * excess)))
        self._constrain(
            moved.add(self.last_move, alpha=self._tuning.shape_momentum) if fullest is None else moved, fullest
        )
        self.last_move = self.shape - before

    def per_pixel(self, values: Tensor) -> Tensor:
        """``(..., k, N)`` to ``(..., N, ...)``: each implant's value within its support."""
        if self._owners is None:
            return self._spread(values) * self._support
        spread = values.mT.gather(-1, self._owners.expand(*values.shape[:-2], -1, -1))
        return spread.unflatten(-1, self._support.shape[1:]) * self._support

    def share(self) -> Tensor:
        """The shape on the image's own pixels."""
        if self._share is None:
            self._share = self.coarse(self.shape)
        return self._share

    def coarse(self, fine: Tensor) -> Tensor:
        """On the image's own pixels."""
        return fine if self._finer == 1 else _POOLING[len(self._dims)](fine, self._finer)

    def _constrain(self, shape: Tensor, fullest: Tensor | None) -> None:
        """Take on this shape: solid, or else with shares up to ``fullest``."""
        dims = self._dims
        self._share = None
        if fullest is not None:
            self.shape = _bounded(
                shape, per_item(fullest.flatten(), shape), dilate(self.outline, 1, dims), self._support
            )
            return
        width = self._tuning.shape_blur_pixels
        smooth = blur(pad(shape, (1, 1) * len(dims)), width, dims)[last(*(slice(1, -1) for _ in dims))]
        if len(dims) == 3:  # a thin rod would pinch off and shrink away, so the blur's second moment is taken back
            smooth = smooth.lerp(blur(smooth, 2 * width, dims), -1 / 4)
        # The threshold is half of each implant's own peak, or the blur would wear a small one away.
        peaks = (smooth * self._regions).amax(dims).clamp(self._tuning.least_peak ** (len(dims) / 2), 1)
        self.shape = self.outline = _thresholded(smooth, self.per_pixel(1 / peaks), self._support, width)

    def _edge(self) -> Tensor:
        """|∇shape|, the shape's derivative by the offset of its outline."""
        dims = self._dims
        soft = blur(pad(self.shape, (1, 1) * len(dims)), 0.5, dims)

        def beside(along: int, part: slice) -> Tensor:
            return soft[..., *(part if dim == along else slice(1, -1) for dim in dims)]

        return _gradient_norm(*(tuple(beside(dim, part) for dim in dims) for part in (slice(2, None), slice(-2))))

    def _spread(self, values: Tensor) -> Tensor:
        """A lone implant's values ``(..., 1, N)``, with axes to broadcast over pixels or rays."""
        return values[..., 0, :, *(None for _ in self._dims)]

    def _enlarged(self, part: Tensor) -> Tensor:
        for dim in self._dims:
            part = part.repeat_interleave(self._finer, dim)
        return part


@fused
def _bounded(shape: Tensor, fullest: Tensor, grown_outline: Tensor, support: Tensor) -> Tensor:
    return shape.clamp_min(0).minimum(fullest) * (grown_outline > 0) * support


@fused
def _thresholded(smooth: Tensor, scale: Tensor, support: Tensor, blur_pixels: float) -> Tensor:
    gain = sum(math.exp(-0.5 * (step / blur_pixels) ** 2) for step in range(-3, 4))  # keeps a straight edge still
    return (0.5 + gain * (smooth * scale - 0.5)).clamp(0, 1) * support


@fused
def _gradient_norm(ahead: tuple[Tensor, ...], behind: tuple[Tensor, ...]) -> Tensor:
    first, *others = ((one - other).square() for one, other in zip(ahead, behind, strict=True))
    return sum(others, first).sqrt() / 2
