"""The methods that end in filtered backprojection: ``fbp``, ``li`` and ``nmar``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmar.completion import LI, NMAR, MetalSegmentation, MetalTrace, TissuePrior
from torchmar.completion.interpolation import fill_gaps
from torchmar.methods.base import Method, Parts, Result
from torchmar.physics.calibration import Measurement
from torchmar.projection import FBP
from torchmar.solvers import Callback

_TAINTED = 0.01  # of an interpolated reading


class Found(NamedTuple):
    uncorrected: Tensor
    metal: Tensor
    trace: Tensor
    darkest: float  # in 1/cm: the threshold that found the metal, if one did


class Completion(nn.Module):
    """The steps of the paper's Algorithms 2 and 3, on water-corrected sinograms."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        projector, settings, water = parts.projector, parts.settings, parts.calibration.water_per_cm
        self.fbp = FBP(projector, window=settings.window)
        self.segmentation = MetalSegmentation(projector, threshold_hu=settings.threshold_hu, water_per_cm=water)
        self.trace = MetalTrace(projector, margin_bins=settings.margin_bins)
        self.classify = TissuePrior(
            air_hu=settings.air_hu,
            bone_hu=settings.bone_hu,
            smoothing_pixels=settings.smoothing_pixels,
            water_per_cm=water,
        )
        self.li, self.nmar = LI(), NMAR(projector, offset=settings.nmar_offset)
        self._prior_from_li = settings.prior_from == "li"
        self._darkest_metal = water * (1 + (settings.threshold_hu + 1) / 1000)

    def find(self, data: Measurement) -> Found:
        uncorrected, metal, darkest = self.fbp(data.corrected), data.metal, -math.inf
        if metal is None:
            metal, darkest = self.segmentation(data.corrected, uncorrected, ignored=data.ignored), self._darkest_metal
        trace = self.trace(metal)
        if data.ignored is not None:  # what was interpolated from a ray of the trace belongs to the trace
            trace = fill_gaps(trace.float(), data.ignored & ~trace) > _TAINTED
        return Found(uncorrected, metal, trace, darkest)

    def prior(self, sinogram: Tensor, found: Found) -> Tensor:
        image = self.fbp(self.li(sinogram, found.trace)) if self._prior_from_li else found.uncorrected
        return self.classify(image, found.metal)

    def put_back(self, image: Tensor, found: Found) -> Tensor:
        """The image with its metal, which is never darker than the threshold that found it."""
        return torch.where(found.metal, found.uncorrected.clamp_min(found.darkest), image)


class FBPMethod(Method):
    """Water correction and FBP. It leaves the streaks."""

    needs_whole_body = False

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.fbp = FBP(parts.projector, window=parts.settings.window)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        return Result(self.fbp(data.corrected))


class LIMethod(Method):
    """Algorithm 2: interpolate across the trace."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.steps = Completion(parts)

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        image = self.steps.fbp(self.steps.li(data.corrected, found.trace))
        return Result(self.steps.put_back(image, found), found.metal, found.trace)


class NMARMethod(LIMethod):
    """Algorithm 3: interpolate across the trace, relative to a prior of air, soft tissue and bone."""

    takes_prior = True

    def solve(self, data: Measurement, prior: Tensor | None, callback: Callback | None) -> Result:
        found = self.steps.find(data)
        prior = self.steps.prior(data.corrected, found) if prior is None else prior
        image = self.steps.fbp(self.steps.nmar(data.corrected, found.trace, prior))
        return Result(self.steps.put_back(image, found), found.metal, found.trace, prior)
