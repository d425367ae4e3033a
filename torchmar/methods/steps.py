"""The steps of projection completion, set up for one scanner."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmar.completion import NMAR, MetalSegmentation, MetalTrace, TissuePrior
from torchmar.completion.interpolation import fill_gaps, interpolation_for
from torchmar.methods.parts import Parts
from torchmar.physics.calibration import Measurement
from torchmar.projection.inverse import inverse
from torchmar.support.stages import announce

_TAINTED = 0.01  # of an interpolated reading: if more comes from rays of the trace, it belongs to the trace


class Found(NamedTuple):
    """The metal of a scan."""

    uncorrected: Tensor  # by FBP, in 1/cm
    metal: Tensor
    trace: Tensor
    darkest: float  # in 1/cm: the threshold that found the metal, if one did


class Completion(nn.Module):
    """The steps of the paper's Algorithms 2 and 3, on water-corrected sinograms."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        projector, settings, water = parts.projector, parts.settings, parts.calibration.water_per_cm
        self.fbp, self._cone = inverse(projector, settings.window), len(projector.image_shape) == 3
        self.segmentation = MetalSegmentation(projector, threshold_hu=settings.threshold_hu, water_per_cm=water)
        self.trace = MetalTrace(projector, margin_bins=settings.margin_bins)
        self.classify = TissuePrior(
            air_hu=settings.air_hu,
            bone_hu=settings.bone_hu,
            smoothing_pixels=settings.smoothing_pixels,
            water_per_cm=water,
            volume=self._cone,
        )
        self.li, self.nmar = interpolation_for(projector), NMAR(projector, offset=settings.nmar_offset)
        self._prior_from_li = settings.prior_from == "li"
        self._darkest_metal = water * (1 + (settings.threshold_hu + 1) / 1000)
        self._kept: tuple[Measurement, Found] | None = None

    def find(self, data: Measurement) -> Found:
        """The metal, which is segmented unless ``data`` has its mask, and its trace."""
        if self._kept is not None and self._kept[0] is data:
            return self._kept[1]
        announce("finding metal")
        uncorrected = self.fbp(data.corrected)
        if data.metal is not None:
            return self._traced(data, uncorrected, data.metal, -math.inf)
        metal = self.segmentation(data.corrected, uncorrected, ignored=data.ignored)
        return self._traced(data, uncorrected, metal, self._darkest_metal)

    def find_ahead(self, data: Measurement, paste: Callable[[Tensor, Tensor], Tensor]) -> Measurement:
        """Find the metal now, and keep it for :meth:`find` of the measurement that is returned.

        A mask in ``data`` covers only a part of the grid. ``paste`` puts it into the mask that is segmented.
        """
        if data.metal is None:
            found = self.find(data)
        else:
            announce("finding metal")
            uncorrected = self.fbp(data.corrected)
            segmented = self.segmentation(data.corrected, uncorrected, ignored=data.ignored)
            metal = paste(data.metal.float(), segmented.float()) > 0
            data, found = dataclasses.replace(data, metal=metal), self._traced(data, uncorrected, metal, -math.inf)
        self._kept = data, found
        return data

    def _traced(self, data: Measurement, uncorrected: Tensor, metal: Tensor, darkest: float) -> Found:
        trace = self.trace(metal)
        if data.ignored is not None:
            if self._cone:
                trace = trace | (fill_gaps(trace.float(), data.ignored, rows=True) > _TAINTED)
            else:
                trace = fill_gaps(trace.float(), data.ignored & ~trace) > _TAINTED
        announce("filling in the trace")
        return Found(uncorrected, metal, trace, darkest)

    def prior(self, sinogram: Tensor, found: Found) -> Tensor:
        """NMAR's prior: the tissue classes of the LI image, or of the uncorrected one."""
        image = self.fbp(self.li(sinogram, found.trace)) if self._prior_from_li else found.uncorrected
        return self.classify(image, found.metal)

    def by_nmar(self, sinogram: Tensor, found: Found, prior: Tensor) -> Tensor:
        """The image without its metal."""
        return self.fbp(self.nmar(sinogram, found.trace, prior))

    def put_back(self, image: Tensor, found: Found) -> Tensor:
        """The image with its metal, which is never darker than the threshold that found it."""
        return torch.where(found.metal, found.uncorrected.clamp_min(found.darkest), image)
