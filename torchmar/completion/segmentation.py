"""Finding the metal."""

import torch
from torch import Tensor, nn

from torchmar.completion.interpolation import LI
from torchmar.completion.trace import MetalTrace
from torchmar.physics.materials import attenuation
from torchmar.projection import FBP, Projector
from torchmar.support.filters import blur, dilate, erode
from torchmar.support.tensors import is_readable, widen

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
_PEAK = 4 / 3  # of the threshold. Enamel reaches the threshold; even thin titanium peaks above this.


class MetalSegmentation(nn.Module):
    """Water-corrected sinograms ``(..., views, bins)`` to boolean metal masks ``(..., H, W)``.

    A bright streak passes any threshold, but only metal casts a shadow in every direction. So of the bright pixels,
    those are kept whose rays stand well above the interpolated sinogram from each of many directions. Metal too thin
    or light for that is then found by threshold, in an image that is free of the dense metal's streaks. The mask is a
    decision, and so a constant for autograd.

    Args:
        threshold_hu: nothing darker is metal, but for small holes within it.
        water_per_cm: the value that is 0 HU. By default, water at 70 keV.
    """

    def __init__(
        self, projector: Projector, *, threshold_hu: float = 3000.0, water_per_cm: float | None = None
    ) -> None:
        super().__init__()
        self.projector, self.fbp = projector, FBP(projector)
        self.trace, self.interpolate = MetalTrace(projector, margin_bins=1), LI()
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
        smooth = blur(image, 1.0)
        brightest = smooth.amax((-2, -1), keepdim=True)
        dense = erode(dilate(bright & (smooth > _STREAKS * brightest), 2), 2)  # starved metal has dark rings inside
        crest = (image > _CREST * dilate(image, 2)) & (image > _TIPS * brightest)
        light = dilate(image, 3) < self._light
        summit = crest & ~light & (image > _SUMMIT * dilate(image, 4))
        # Light metal's streaks are far dimmer than it is, while bone or lung beside it can hide a tip's shadow.
        thick = self._carve(sinogram, ignored, dense, crest, light, summit)
        thick = thick | (bright & light & crest & (image > brightest / 2))
        rest = self.fbp(self.interpolate(sinogram, self.trace(thick)))
        return thick | (self._bright(rest) & (rest > dilate(rest, 2) / 3) & (image > self._threshold))

    def _bright(self, image: Tensor) -> Tensor:
        """Above the threshold, and joined to a pixel that teeth do not reach (a hysteresis threshold)."""
        above, found = image > self._threshold, image > self._peak
        for _ in range(_LINKS):
            found = above & dilate(found, 3)
        return found

    def _carve(
        self, sinogram: Tensor, ignored: Tensor | None, mask: Tensor, crest: Tensor, light: Tensor, summit: Tensor
    ) -> Tensor:
        """Keep the pixels that cast a shadow. A smaller mask has a truer baseline, so repeat while it shrinks fast."""
        count = sinogram.shape[-2]
        starts = sorted({index * count // _DIRECTIONS for index in range(_DIRECTIONS)})
        directions = [slice(start, start + _VIEWS_IN_DIRECTION) for start in starts]
        going, too_little = torch.ones_like(mask[..., :1, :1]), blur(summit.to(sinogram), 2.0) / 3
        for _ in range(_MOST_ROUNDS):
            trace = self.trace(mask)
            surplus = sinogram - self.interpolate(sinogram, trace)
            gap = (_GAP * _flanks(surplus, trace) - _FAINT_SHADOW).clamp_max(_BONE)
            surplus = torch.stack([surplus - _SHADOW, surplus - _FAINT_SHADOW, surplus.clamp_min(0) - gap])
            surplus = surplus if ignored is None else surplus * ~ignored
            misses, most = (surplus.new_zeros(3, *mask.shape) for _ in range(2))
            for views in directions:  # a pixel that a direction does not see gets 0 from it
                seen = self.projector.adjoint(surplus[..., views, :], views=views)
                misses, most = misses + (seen < 0), most.maximum(seen)
            deep, faint, _ = (misses == 0) & (most > 0)
            # Dense metal blooms into a rim that is as bright, so there a tip must reach out further.
            tips = faint & crest & (light | dilate(faint & crest & ~dilate(deep, 1), 1))
            # A scanner that smooths weak signals all but erases a marker's narrow shadow in some views.
            lost = blur((mask & (deep | tips)).to(sinogram), 2.0) < too_little
            markers = summit & lost & (misses[1] <= _SPOILT) & (most[0] > 0)
            carved = mask & ((deep | tips | markers) & (misses[2] <= _CLOSING) | ~going)
            going = carved.sum((-2, -1), keepdim=True) < _SETTLED * mask.sum((-2, -1), keepdim=True)
            mask = carved
            if is_readable(going) and not going.any():
                break
        return mask


def _flanks(surplus: Tensor, trace: Tensor) -> Tensor:
    """The lower of the highest values to the left and to the right of each ray, within its run of the trace."""

    def highest_so_far(values: Tensor, inside: Tensor) -> Tensor:
        runs = _DEEPEST * (~inside).cumsum(-1)
        return (values.clamp(0, _DEEPEST) + runs).cummax(-1).values - runs

    return highest_so_far(surplus, trace).minimum(highest_so_far(surplus.flip(-1), trace.flip(-1)).flip(-1))
