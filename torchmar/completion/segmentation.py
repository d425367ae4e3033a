"""Finding the metal."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmar.completion.closeup import CloseUp
from torchmar.completion.interpolation import interpolation_for
from torchmar.completion.trace import MetalTrace
from torchmar.physics.materials import attenuation
from torchmar.projection import Projector
from torchmar.projection.inverse import inverse
from torchmar.support.filters import blur, dilate, erode
from torchmar.support.tensors import is_readable, last, widen

_SHADOW = 0.6  # about log 2: a ray along the edge of opaque metal loses half its photons
# A faint shadow is enough for a screw's tip: nearly as bright as anything near it, and not far below the brightest.
_FAINT_SHADOW, _CREST, _TIPS = 0.1, 0.45, 0.22
_TITANIUM_HU = 16_000.0  # at the most, in FBP
_DIRECTIONS = 61  # odd, so that the two halves of a full turn fall between each other
_VIEWS_IN_DIRECTION = 2
_MOST_ROUNDS, _SETTLED = 8, 0.8
_STREAKS = 0.05  # of the brightest metal: below this, its streaks can cover the whole body
_LINKS = 8  # of 3 pixels each: how far a thin plate may run on from its brightest part
# A dense marker is this near the top of its peak, and casts a faint shadow in all but so many directions.
_SUMMIT, _SPOILT = 0.6, 6
# A ray has passed between implants if it has less than this share of the shadows on both sides, and no more than bone.
_GAP, _BONE = 0.3, 1.5
_DEEPEST = 64.0  # more than any line integral
_CLOSING = 5  # directions in which a true tip may lie in such a gap, as two shadows meet
_SURROUNDINGS = 7  # pixels around the mask that carving looks at
_PEAK = 4 / 3  # of the threshold. Enamel reaches the threshold; even thin titanium peaks above this.


class _Kinds(NamedTuple):
    """Masks of the pixels that may be metal with less than a deep shadow."""

    crest: Tensor
    light: Tensor
    summit: Tensor


class MetalSegmentation(nn.Module):
    """Water-corrected sinograms ``(..., views, bins)`` to boolean metal masks ``(..., H, W)``.

    A bright streak passes any threshold, but only metal casts a shadow in every direction. So of the bright pixels,
    those are kept whose rays stand well above the interpolated sinogram from each of many directions. Metal too thin
    or light for that is then found by threshold, in an image that is free of the dense metal's streaks. The mask is a
    decision, and so a constant for autograd. In a cone beam it maps projections to volumes.

    Args:
        threshold_hu: nothing darker is metal, but for small holes within it.
        water_per_cm: the value that is 0 HU. By default, water at 70 keV.
    """

    def __init__(
        self, projector: Projector, *, threshold_hu: float = 3000.0, water_per_cm: float | None = None
    ) -> None:
        super().__init__()
        self.projector, self.fbp = projector, inverse(projector)
        self.trace, self.interpolate = MetalTrace(projector, margin_bins=1), interpolation_for(projector)
        water = water_per_cm or float(attenuation("water"))
        levels = threshold_hu, threshold_hu * _PEAK, _TITANIUM_HU
        self._threshold, self._peak, self._light = (water * (1 + hu / 1000) for hu in levels)

    def forward(self, sinogram: Tensor, image: Tensor | None = None, *, ignored: Tensor | None = None) -> Tensor:
        """``image`` is the sinogram's FBP, if the caller already has it. ``ignored`` rays need show no shadow."""
        sinogram = widen(sinogram.detach())
        image = self.fbp(sinogram) if image is None else image.detach()
        bright = self._bright(image)
        if is_readable(bright) and not bright.any():
            return bright
        dims = self.projector.grid.dims
        smooth = blur(image, 1.0, dims)
        brightest = smooth.amax(dims, keepdim=True)
        dense = bright & (smooth > _STREAKS * brightest)
        dense = erode(dilate(dense, 2, dims), 2, dims)  # starved metal has dark rings inside
        crest = (image > _CREST * dilate(image, 2, dims)) & (image > _TIPS * brightest)
        light = dilate(image, 3, dims) < self._light
        summit = crest & ~light & (image > _SUMMIT * dilate(image, 4, dims))
        # Light metal's streaks are far dimmer than it is, while bone or lung beside it can hide a tip's shadow.
        thick = self._carve(sinogram, ignored, dense, _Kinds(crest, light, summit))
        thick = thick | (bright & light & crest & (image > brightest / 2))
        rest = self.fbp(self.interpolate(sinogram, self.trace(thick)))
        return thick | (self._bright(rest) & (rest > dilate(rest, 2, dims) / 3) & (image > self._threshold))

    def _bright(self, image: Tensor) -> Tensor:
        """Above the threshold, and joined to a pixel that teeth do not reach (a hysteresis threshold)."""
        above, found = image > self._threshold, image > self._peak
        for _ in range(_LINKS):
            found = above & dilate(found, 3, self.projector.grid.dims)
        return found

    def _carve(self, sinogram: Tensor, ignored: Tensor | None, mask: Tensor, kinds: _Kinds) -> Tensor:
        """Keep the pixels that cast a shadow. A smaller mask has a truer baseline, so repeat while it shrinks fast."""
        count, dims = self.projector.geometry.views, self.projector.grid.dims
        starts = sorted({index * count // _DIRECTIONS for index in range(_DIRECTIONS)})
        directions = [range(count)[start : start + _VIEWS_IN_DIRECTION] for start in starts]
        going = mask.new_ones(*mask.shape[: dims[0]], *(1 for _ in dims))
        for _ in range(_MOST_ROUNDS):
            if len(dims) == 3 and is_readable(mask):
                kept = self._shadowed_close_up(directions, sinogram, ignored, mask, kinds)
            else:
                kept = _shadowed(self.projector, directions, sinogram, ignored, mask, kinds)
            carved = mask & (kept | ~going)
            going = carved.sum(dims, keepdim=True) < _SETTLED * mask.sum(dims, keepdim=True)
            mask = carved
            if is_readable(going) and not going.any():
                break
        return mask

    def _shadowed_close_up(
        self, directions: list[range], projections: Tensor, ignored: Tensor | None, mask: Tensor, kinds: _Kinds
    ) -> Tensor:
        """:func:`_shadowed`, worked out only for the voxels near the mask and the rays that it needs."""
        part = CloseUp.of(self.projector, mask, [view for views in directions for view in views], _SURROUNDINGS)
        ends = itertools.accumulate(map(len, directions), initial=0)
        rays = part.rays(projections), None if ignored is None else part.rays(ignored)
        voxels = part.voxels(mask), _Kinds(*map(part.voxels, kinds))
        kept = torch.zeros_like(mask)
        kept[last(*part.box)] = _shadowed(
            part.projector, [range(*each) for each in itertools.pairwise(ends)], *rays, *voxels
        )
        return kept


def _shadowed(
    projector: Projector, directions: list[range], sinogram: Tensor, ignored: Tensor | None, mask: Tensor, kinds: _Kinds
) -> Tensor:
    """The pixels whose rays stand above the sinogram that is interpolated across the mask's trace."""
    (crest, light, summit), dims = kinds, projector.grid.dims
    trace = MetalTrace(projector, margin_bins=1)(mask)
    surplus = sinogram - interpolation_for(projector)(sinogram, trace)
    gap = (_GAP * _flanks(surplus, trace) - _FAINT_SHADOW).clamp_max(_BONE)
    surplus = torch.stack([surplus - _SHADOW, surplus - _FAINT_SHADOW, surplus.clamp_min(0) - gap])
    surplus = surplus if ignored is None else surplus * ~ignored
    misses, most = (surplus.new_zeros(3, *mask.shape) for _ in range(2))
    for views in directions:  # a pixel that a direction does not see gets 0 from it
        seen = projector.adjoint(surplus.narrow(dims[0], views.start, len(views)), views=slice(views.start, views.stop))
        misses, most = misses + (seen < 0), most.maximum(seen)
    deep, faint, _ = (misses == 0) & (most > 0)
    # Dense metal blooms into a rim that is as bright, so there a tip must reach out further.
    tips = faint & crest & (light | dilate(faint & crest & ~dilate(deep, 1, dims), 1, dims))
    # A scanner that smooths weak signals all but erases a marker's narrow shadow in some views.
    lost = blur((mask & (deep | tips)).to(sinogram), 2.0, dims) < blur(summit.to(sinogram), 2.0, dims) / 3
    markers = summit & lost & (misses[1] <= _SPOILT) & (most[0] > 0)
    return (deep | tips | markers) & (misses[2] <= _CLOSING)


def _flanks(surplus: Tensor, trace: Tensor) -> Tensor:
    """The lower of the highest values to the left and to the right of each ray, within its run of the trace."""

    def highest_so_far(values: Tensor, inside: Tensor) -> Tensor:
        runs = _DEEPEST * (~inside).cumsum(-1)
        return (values.clamp(0, _DEEPEST) + runs).cummax(-1).values - runs

    return highest_so_far(surplus, trace).minimum(highest_so_far(surplus.flip(-1), trace.flip(-1)).flip(-1))
