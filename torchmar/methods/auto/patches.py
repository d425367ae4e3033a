"""The shape of the metal within one box, on a finer grid.

A shape s is the metal's share of each fine pixel. A step of iterative FBP on the weighted residual r is

    s ← constrain(s + FBP(r) / (HARDENED · excess) + momentum · the last step)

In the first steps the constraint keeps s solid, by a blur and a soft threshold (threshold dynamics). That tells a thin,
dense implant from a thick, light one. But it also rounds tips, so later s only has to lie from 0 to about 1, within a
fine pixel of the last solid outline. Its fringe then takes up the outline's error, which would else go into the tissue.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, pad

from torchmar.completion.closeup import of_rows, shadow_rows
from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.kernels.filters import blur, dilate, enlarge, erode
from torchmar.kernels.fusion import fused
from torchmar.projection import Projector
from torchmar.projection.inverse import rough_inverse
from torchmar.support.tensors import last, per_item

SUBRAYS = 2  # across each bin, and each row: one for each fine pixel
HARDENED = 0.8  # about what is left of a metal's attenuation, in FBP and behind a body
_CORE_PIXELS = 3  # by which an outline may shrink into the first mask
_HALF_MAXIMUM = 0.45  # of the brightest pixel nearby: the first outline
_MOMENTUM = 0.6  # while the shape is solid, as the threshold takes back much of a small step
_SMOOTHING = 0.6  # the blur before the threshold, in fine pixels
_WIDER = 2 * _SMOOTHING  # a second blur, which cancels the first one's curvature flow in a volume
_LEAST_PEAK = 0.7  # what the blur leaves of the peak of an implant one pixel across, in an image


class Patch:
    """Values for each implant are ``(..., k, N)``, for those of the K in ``numbers``.

    Attributes:
        shape: ``(N, ...)``, the metal's share of each fine pixel.
        outline: the last shape that was solid.
        totals: ``(3, k, N)``: at first, each implant's support, the sum of its FBP, and its size, in fine pixels.

    Args:
        labels: within the box, the number from 1 of the implant whose support holds each pixel.
        filled, mask, excess: for the whole image, as :class:`Implants` has them.
    """

    def __init__(
        self,
        projector: Projector,
        box: tuple[slice, ...],
        labels: np.ndarray,
        filled: np.ndarray,
        mask: Tensor,
        excess: Tensor,
        finer: int,
    ) -> None:
        self.box, self._finer, self._dims = (slice(None), *box), finer, projector.grid.dims
        dims, device, first, final = self._dims, mask.device, int(labels[labels > 0].min()), int(labels.max())
        self.numbers, self._lone = slice(first - 1, final), first == final and len(dims) == 3
        own = self._enlarged(torch.from_numpy(labels).to(device))
        self._regions = (own == torch.arange(first, final + 1, device=device).reshape(-1, 1, *(1 for _ in dims))).to(
            excess
        )
        self._owners = None if self._lone else (own.long() - first).clamp_min(0).flatten(1)
        self._support = self._regions[0] if self._lone else self._regions.sum(0)
        self._core = self._enlarged(erode(mask[self.box], _CORE_PIXELS, dims)) * self._support

        beam, grid, self._rows = projector.geometry, projector.grid.resampled(box, 1 / finer), None
        if isinstance(beam, ConeBeam) and isinstance(grid, VolumeGrid):
            rows = shadow_rows(beam, grid, 1)
            self._rows, self._all_rows, beam = rows, beam.rows, of_rows(beam, rows)
        self._projector = Projector(beam.subdivided(SUBRAYS), grid, backend=projector.backend)
        self._fbp = rough_inverse(Projector(beam, grid, backend=projector.backend), "shepp-logan").to(device)

        values, solid = enlarge(excess[self.box], finer, dims), torch.from_numpy(filled[self.box]).to(device)
        bright = self._enlarged(solid) & (values > _HALF_MAXIMUM * dilate(values, 2 * finer, dims))
        self.shape = self.outline = (bright | self._enlarged(erode(solid, 1, dims))) * self._support
        self.totals = (torch.stack([self._support, self.shape * values, self.shape])[:, None] * self._regions).sum(dims)
        self.last_move = torch.zeros_like(self.shape)
        self._share: tuple[Tensor, Tensor] | None = None

    def project(self, amounts: Tensor, views: slice) -> Tensor:
        """Line integrals along the sub-rays of the rows that see the box."""
        if self._lone:
            return amounts[..., 0, :, None, None, None] * self._projector(self.shape, views=views)
        return self._projector(self.shape * self.per_pixel(amounts), views=views)

    def paths_cm(self, views: slice) -> Tensor:
        """``(2, k, N, ...)``: each implant's paths, and their derivative by the offset of its outline."""
        return self._projector(torch.stack([self.shape, self._edge()])[:, None] * self._regions, views=views)

    def add_rays(self, total: Tensor | None, rays: Tensor) -> Tensor:
        """Adds this patch's rows to those of the whole detector, in place."""
        if self._rows is None:
            return rays
        if total is None:
            total = rays.new_zeros(*rays.shape[:-2], SUBRAYS * self._all_rows, rays.shape[-1])
        total[..., SUBRAYS * self._rows.start : SUBRAYS * self._rows.stop, :] += rays
        return total

    def move(self, outward: Tensor, fullest: Tensor | None) -> None:
        """Shifts each implant's outline by so many fine pixels."""
        self.shape = self._constrained(self.shape.addcmul(self._edge(), self.per_pixel(outward)), fullest)

    def reshape(self, residual: Tensor, views: slice, excess: Tensor, lightest: float, fullest: Tensor | None) -> None:
        residual = residual if self._rows is None else residual[..., self._rows, :]
        update = self._fbp(residual, views=views), self.per_pixel(excess), lightest
        shape = self._constrained(_stepped(self.shape, *update, self.last_move, _MOMENTUM * (fullest is None)), fullest)
        self.shape, self.last_move = shape, shape - self.shape

    def per_pixel(self, values: Tensor) -> Tensor:
        """``(..., k, N)`` to ``(..., N, ...)``: each implant's value within its support."""
        if self._owners is None:
            return values[..., 0, :, None, None, None] * self._support
        spread = values.mT.gather(-1, self._owners.expand(*values.shape[:-2], -1, -1))
        return spread.unflatten(-1, self._support.shape[1:]) * self._support

    def share(self) -> Tensor:
        """The shape on the image's own pixels. It is computed once for each shape."""
        if self._share is None or self._share[0] is not self.shape:
            self._share = self.shape, self.coarse(self.shape)
        return self._share[1]

    def coarse(self, fine: Tensor) -> Tensor:
        """On the image's own pixels."""
        return fine if self._finer == 1 else (avg_pool2d if len(self._dims) == 2 else avg_pool3d)(fine, self._finer)

    def _constrained(self, shape: Tensor, fullest: Tensor | None) -> Tensor:
        dims = self._dims
        if fullest is not None:
            return _bounded(shape, per_item(fullest.flatten(), shape), dilate(self.outline, 1, dims), self._support)
        smooth = blur(pad(shape, (1, 1) * len(dims)), _SMOOTHING, dims)[last(*(slice(1, -1) for _ in dims))]
        if len(dims) == 3:  # a thin rod would pinch off and shrink away, so the blur's second moment is taken back
            smooth = smooth.lerp(blur(smooth, _WIDER, dims), -((_SMOOTHING / _WIDER) ** 2))
        peaks = (smooth * self._regions).amax(dims).clamp(_LEAST_PEAK ** (len(dims) / 2), 1)
        # The threshold is half of each implant's own peak, or the blur would wear a small one away.
        self.outline = _thresholded(smooth, self.per_pixel(peaks.reciprocal()), self._support, self._core)
        return self.outline

    def _edge(self) -> Tensor:
        """|∇shape|, the shape's derivative by the offset of its outline."""
        dims = self._dims
        soft = blur(pad(self.shape, (1, 1) * len(dims)), 0.5, dims)

        def beside(along: int, part: slice) -> Tensor:
            return soft[..., *(part if dim == along else slice(1, -1) for dim in dims)]

        return _gradient_norm(*(tuple(beside(dim, part) for dim in dims) for part in (slice(2, None), slice(-2))))

    def _enlarged(self, part: Tensor) -> Tensor:
        for dim in self._dims:
            part = part.repeat_interleave(self._finer, dim)
        return part


@fused
def _stepped(shape: Tensor, update: Tensor, excess: Tensor, lightest: float, move: Tensor, momentum: float) -> Tensor:
    return shape + update / (HARDENED * excess.clamp_min(lightest)) + momentum * move


@fused
def _bounded(shape: Tensor, fullest: Tensor, grown_outline: Tensor, support: Tensor) -> Tensor:
    return shape.clamp_min(0).minimum(fullest) * (grown_outline > 0) * support


@fused
def _thresholded(smooth: Tensor, scale: Tensor, support: Tensor, core: Tensor) -> Tensor:
    gain = sum(math.exp(-0.5 * (step / _SMOOTHING) ** 2) for step in range(-3, 4))  # keeps a straight edge still
    return ((0.5 + gain * (smooth * scale - 0.5)).clamp(0, 1) * support).maximum(core)


@fused
def _gradient_norm(ahead: tuple[Tensor, ...], behind: tuple[Tensor, ...]) -> Tensor:
    first, *others = ((one - other).square() for one, other in zip(ahead, behind, strict=True))
    return sum(others, first).sqrt() / 2
