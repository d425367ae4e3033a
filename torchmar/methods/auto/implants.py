"""The metal as a component of its own: a sub-pixel shape, and one material for each implant."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchmar.geometry import ImageGrid
from torchmar.projection import FBP, Projector
from torchmar.support.filters import blur, dilate, enlarge, erode, ramp
from torchmar.support.fusion import fused

SUBRAYS = 2  # across each bin
_FINER = 2  # times the image's pixels
_REACH, _CORE = 2, 3  # pixels by which an outline may grow past the first mask, and shrink into it
_MOST_MATERIALS = 8  # the smallest of more implants than this share one
_HALF_MAXIMUM = 0.45  # of the brightest pixel nearby: the first outline
_HARDENED = 0.8  # about what is left of a metal's attenuation, in FBP and behind a body
_UNDERREAD = 1.5  # metal is drawn at most so much brighter than in FBP: no ray can tell how dense opaque metal is
_SWOLLEN, _SHRUNK, _POOR_FIT = 0.25, -0.1, 0.15  # the error in an edge pixel's share, from this typical misfit on
_VERY_DENSE = (30.0, 90.0)  # in 1/cm: from amalgam to past gold
_DENSEST = 200.0  # in 1/cm: tantalum
_SMOOTHING, _MOMENTUM = 0.6, 0.6  # of an outline: a Gaussian in fine pixels, and the share of its last move
_SMALL = 0.7  # what that smoothing leaves of the peak of an implant one pixel across


class Implants:
    """The implants of a batch of scans that all have some. They are an estimate, and so a constant for autograd.

    Attributes:
        shape: ``(N, h, w)``, the metal's share of each fine pixel in a box around all implants.
        excess_per_cm: ``(K, N)``, by how much each implant attenuates more than water.
        present: ``(K, N)``, whether a scan has a k-th implant.

    Args:
        mask: ``(N, H, W)``, the metal as first found.
        excess: its FBP less water, in 1/cm.
        lightest: the least that an implant's excess can be.
    """

    def __init__(self, projector: Projector, mask: Tensor, excess: Tensor, lightest: float) -> None:
        self._lightest = lightest
        self._blank, self._brightest = torch.zeros_like(excess), (_UNDERREAD * excess).clamp_min(lightest)
        whole, numbered = _label(mask.cpu().numpy())
        self._box, grid = _around(numbered.max(0) > 0, projector.grid)
        filled, labels = (torch.from_numpy(each).to(mask.device) for each in (whole, numbered))
        numbers = torch.arange(1, int(numbered.max()) + 1, device=mask.device).reshape(-1, 1, 1, 1)
        labels = self._enlarged(labels)
        self._regions, self._owners = (labels == numbers).to(excess), (labels - 1).clamp_min(0).flatten(1)
        self._reach, self.present = self._regions.sum(0), self._regions.flatten(2).amax(-1) > 0
        self._core = self._enlarged(erode(mask, _CORE)).to(excess)

        beam, backend = projector.geometry, projector.backend
        self._projector = Projector(beam.subdivided(SUBRAYS), grid, backend=backend)
        self._fbp = FBP(Projector(beam, grid, backend=backend), window="shepp-logan").to(mask.device)

        values = enlarge(excess[self._box], _FINER)
        bright = self._enlarged(filled) & (values > _HALF_MAXIMUM * dilate(values, 2 * _FINER))
        self.shape = (bright | self._enlarged(erode(filled, 1))).to(excess)
        total, area = ((self._regions * each).sum((-2, -1)) for each in (self.shape * values, self.shape))
        self.excess_per_cm = (total / area.clamp_min(1) / _HARDENED).clamp(lightest, _DENSEST)
        self._last_move, self._outline = torch.zeros_like(self.shape), self.shape

    def project(self, amounts: Tensor, views: slice) -> Tensor:
        """Line integrals along sub-rays, of the shapes filled with ``amounts`` ``(..., K, N)``."""
        return self._projector(self.shape * self._painted(amounts), views=views)

    def paths_cm(self, views: slice) -> tuple[Tensor, Tensor]:
        """``(K, N, views, sub-rays)``: the path through each implant, and its growth as the outline moves outward."""
        paths, growth = self._projector(torch.stack([self.shape, self._edge()])[:, None] * self._regions, views=views)
        return paths, growth

    def adjust(self, log_scale: Tensor, outward: Tensor, *, solid: bool) -> None:
        """Scale each implant's attenuation, and move its outline by so many fine pixels. Both are ``(K, N)``."""
        self.excess_per_cm = (self.excess_per_cm * log_scale.exp()).clamp(self._lightest, _DENSEST)
        self.shape = self._constrained(self.shape.addcmul(self._edge(), self._painted(outward)), solid)

    def reshape(self, residual: Tensor, views: slice, *, solid: bool) -> None:
        """One step of iterative FBP toward what the rays still lack."""
        missing = self._fbp(residual, views=views), self._painted(self.excess_per_cm), self._lightest
        shape = self._constrained(_filled(self.shape, *missing, self._last_move, _MOMENTUM * solid), solid)
        self.shape, self._last_move = shape, shape - self.shape

    def share(self) -> Tensor:
        """``(N, H, W)``: how much of each of the image's pixels is metal."""
        return self._on_image(self.shape)

    def drawn(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """The mask of pixels that are half full, or half as full as a thin wire's fullest, and what metal adds.

        The model fits poorly where metal is opaque, and trades its size for its density. So more is then asked of
        an implant that came out light, and less of one that came out very dense.
        """
        bias = _SWOLLEN + (_SHRUNK - _SWOLLEN) * ramp(self.excess_per_cm, *_VERY_DENSE)
        level = 0.5 + self._on_image(self._painted(bias)) * (misfit / _POOR_FIT).clamp_max(1)
        share = self._on_image(self._outline)
        excess = self._on_image(self._outline * self._painted(self.excess_per_cm))
        return share > level * dilate(share, 2), excess.minimum(self._brightest)

    def _constrained(self, shape: Tensor, solid: bool) -> Tensor:
        """A solid has a smooth edge one fine pixel wide (threshold dynamics).

        That tells a thin, dense implant from a thick, light one. But it also rounds tips, so the shape is then let go
        within the last solid outline.
        """
        if not solid:
            return shape.clamp(0, 1) * (self._outline > 0)
        smooth = blur(pad(shape, (1, 1, 1, 1)), _SMOOTHING)[..., 1:-1, 1:-1]
        peaks = (smooth * self._regions).amax((-2, -1)).clamp(_SMALL, 1)
        # Without the peaks, the blur would wear a small implant away.
        self._outline = _sharpened(smooth, self._painted(peaks.reciprocal()), self._reach, self._core)
        return self._outline

    def _edge(self) -> Tensor:
        """|∇shape|, the shape's derivative by the offset of its outline."""
        soft = blur(pad(self.shape, (1, 1, 1, 1)), 0.5)
        return _slope(soft[:, 2:, 1:-1], soft[:, :-2, 1:-1], soft[:, 1:-1, 2:], soft[:, 1:-1, :-2])

    def _painted(self, values: Tensor) -> Tensor:
        """``(..., K, N)`` to ``(..., N, h, w)``: each implant's value within its reach."""
        painted = values.mT.gather(-1, self._owners.expand(*values.shape[:-2], -1, -1))
        return painted.unflatten(-1, self._reach.shape[1:]) * self._reach

    def _enlarged(self, image: Tensor) -> Tensor:
        return image[self._box].repeat_interleave(_FINER, -2).repeat_interleave(_FINER, -1)

    def _on_image(self, fine: Tensor) -> Tensor:
        image = self._blank.clone()
        image[self._box] = avg_pool2d(fine, _FINER)
        return image


@fused
def _filled(shape: Tensor, missing: Tensor, excess: Tensor, lightest: float, move: Tensor, momentum: float) -> Tensor:
    return shape + missing / (_HARDENED * excess.clamp_min(lightest)) + momentum * move


@fused
def _sharpened(smooth: Tensor, scale: Tensor, reach: Tensor, core: Tensor) -> Tensor:
    gain = sum(math.exp(-0.5 * (step / _SMOOTHING) ** 2) for step in range(-3, 4))  # keeps a straight edge still
    return ((0.5 + gain * (smooth * scale - 0.5)).clamp(0, 1) * reach).maximum(core)


@fused
def _slope(below: Tensor, above: Tensor, right: Tensor, left: Tensor) -> Tensor:
    return torch.hypot(below - above, right - left) / 2


def _label(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masks without holes, and the region within reach of each implant, numbered in each scan by falling size."""
    within = np.zeros((3,) * masks.ndim, bool)  # neighbours within a scan, and none along the batch
    within[1] = True
    axial = within & ndimage.generate_binary_structure(masks.ndim, 1)
    filled = ndimage.binary_fill_holes(masks, axial)
    labels, count = ndimage.label(ndimage.binary_dilation(filled, within, iterations=_REACH), axial)
    scans = np.array([box[0].start for box in ndimage.find_objects(labels)])
    order = np.lexsort((-np.bincount(labels.ravel())[1:], scans))
    ranks = np.zeros(count + 1, np.int64)
    ranks[1 + order] = 1 + np.arange(count) - np.searchsorted(scans[order], scans[order])
    return filled, np.minimum(ranks, _MOST_MATERIALS)[labels]


def _around(mask: np.ndarray, grid: ImageGrid) -> tuple[tuple[slice, ...], ImageGrid]:
    """The smallest box that holds the mask, and a finer grid over just that."""
    rows, columns = ndimage.find_objects(mask.astype(np.int8))[0]
    x, y = grid.coordinates_mm()
    fine = ImageGrid(
        size=((rows.stop - rows.start) * _FINER, (columns.stop - columns.start) * _FINER),
        pixel_mm=grid.pixel_mm / _FINER,
        center_mm=(x[0, columns].mean(), y[rows, 0].mean()),
    )
    return (slice(None), rows, columns), fine
