"""The steps of projection completion, set up together for one projector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmar.completion.interpolation import NMAR
from torchmar.completion.opposites import from_opposites
from torchmar.completion.prior import TissuePrior
from torchmar.completion.segmentation import MetalSegmentation
from torchmar.completion.trace import MetalTrace
from torchmar.physics.calibration import Measurement
from torchmar.support.stages import announce

_TAINTED = 0.01  # an ignored ray joins the trace if more than this share of its value is interpolated from the trace


class FoundMetal(NamedTuple):
    uncorrected: Tensor  # the FBP image in which it was found, in 1/cm
    mask: Tensor
    trace: Tensor
    least_per_cm: float  # the threshold that found it, or -inf for a mask that was given


class Completion(nn.Module):
    """The steps of the paper's Algorithms 2 and 3, on water-corrected readings.

    Args:
        window: of the FBP that makes every image.
        prior_from_li: whether NMAR's prior is classified from the LI image, or from the uncorrected one.
    """

    def __init__(
        self,
        segmentation: MetalSegmentation,
        trace: MetalTrace,
        classify: TissuePrior,
        nmar: NMAR,
        *,
        window: str,
        prior_from_li: bool,
    ) -> None:
        super().__init__()
        self.segmentation = segmentation
        self.trace = trace
        self.classify = classify
        self.nmar = nmar
        self.space = nmar.projector.space
        self.fbp = self.space.inverse(window)
        self._prior_from_li = prior_from_li

    def find_metal(self, data: Measurement) -> FoundMetal:
        """The metal is segmented, unless ``data`` has its mask."""
        announce("finding metal")
        readings, unknown = data.corrected, data.ignored
        if unknown is not None:
            readings, unknown = from_opposites(readings, unknown, self.trace.projector.geometry)
        uncorrected = self.fbp(readings)
        mask = data.metal
        least_per_cm = -math.inf
        if mask is None:
            mask = self.segmentation(readings, uncorrected, ignored=unknown)
            least_per_cm = self.segmentation.water_per_cm * (1 + (self.segmentation.threshold_hu + 1) / 1000)
        trace = self.trace(mask)
        if data.ignored is not None:
            trace = trace | (self.space.fill(trace.float(), data.ignored) > _TAINTED)
        announce("filling in the trace")
        return FoundMetal(uncorrected, mask, trace, least_per_cm)

    def li_image(self, readings: Tensor, found: FoundMetal) -> Tensor:
        """Algorithm 2, without the metal."""
        return self.fbp(self.space.interpolate(readings, found.trace))

    def prior(self, readings: Tensor, found: FoundMetal) -> Tensor:
        """NMAR's prior of air, soft tissue and bone."""
        return self.classify(self.li_image(readings, found) if self._prior_from_li else found.uncorrected, found.mask)

    def nmar_image(self, readings: Tensor, found: FoundMetal, prior: Tensor) -> Tensor:
        """Algorithm 3, without the metal."""
        return self.fbp(self.nmar(readings, found.trace, prior))


def with_metal(image: Tensor, found: FoundMetal) -> Tensor:
    """The metal as the uncorrected image shows it, but never darker than the threshold that found it."""
    return torch.where(found.mask, found.uncorrected.clamp_min(found.least_per_cm), image)
