"""Taking streaks out of an image whose sinogram is lost.

Whatever went wrong in the scanner, it went wrong on rays through the metal. So the artifact is the FBP of some
sinogram that is zero outside the metal trace, and of all such artifacts we subtract the one that leaves the plainest
image. Each round makes an edge-preserving prior, and takes from the image that part of its difference from the prior
which lies in the trace. Nothing else is ever subtracted, so the prior's smoothness does not reach the result.

Images are ``(H, W)`` in HU.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from torchmar.completion import LI
from torchmar.geometry import ImageGrid, ParallelBeam
from torchmar.methods.plateaus import AIR_HU
from torchmar.projection import FBP, Projector
from torchmar.solvers import Callback, Iteration
from torchmar.support.filters import blur, differences, dilate, divergence, ramp

_COARSEST, _FEWEST_PIXELS = 320, 128
_EDGE = 2.5  # a step this many times the smoothing's strength is smoothed half as hard
_PRIOR_STEPS, _PRIOR_STEP = 15, 0.3
_BONE_HU = (150.0, 300.0)
_DETAIL_PIXELS, _DETAIL_HU, _TOO_HIDDEN = 2.0, 50.0, (0.3, 0.5)
_COVERED, _GRAZE = 0.3, 0.3  # of a pixel


class Stage(NamedTuple):
    """Rounds on pixels ``coarseness`` times as large, while the prior's smoothing weakens from first to last."""

    coarseness: int
    rounds: int
    first_hu: float
    last_hu: float
    bone_edge_hu: float  # a higher step at something bright is spared, or bone that points at the metal would go
    momentum: float  # much of it on the finest grid would amplify aliasing


class Bounds(NamedTuple):
    """Masks of the pixels whose values are not what the scanner's FBP gave."""

    ceiling: Tensor  # it gave this or more
    floor: Tensor  # it gave this or less
    metal: Tensor  # it gave metal, or the metal's bloom


def schedule(shape: tuple[int, ...], severity_hu: float) -> list[Stage]:
    """Broad streaks go first, on a coarse grid where rounds are cheap. Worse streaks take harder smoothing."""
    halvings = max(math.ceil(math.log2(max(shape) / _COARSEST)), int(min(shape) >= _FEWEST_PIXELS))
    first, bone_edge = min(max(1.2 * severity_hu, 80.0), 1500.0), 25 + severity_hu**2 / 900
    finer = [
        Stage(2**level, 4 + round(first / 500), max(first / 6, 60.0), 40.0, bone_edge, 0.3)
        for level in reversed(range(max(halvings, 1)))
    ]
    return [Stage(2**halvings, 24 + round(first / 120), first, 60.0, bone_edge, 0.7), *finer]


def virtual_projector(shape: tuple[int, ...], pixel_mm: float, backend: str) -> Projector:
    """Every line through the image. The lines through the metal are the same whichever scanner took them."""
    beam = ParallelBeam(views=math.ceil(1.4 * max(shape)), bins=math.ceil(math.hypot(*shape)) + 8, bin_mm=pixel_mm)
    return Projector(beam, ImageGrid(size=(shape[0], shape[1]), pixel_mm=pixel_mm), backend=backend)


class TracePart(nn.Module):
    """The part of an image that rays through the metal account for: what :class:`LI` would take away."""

    def __init__(self, projector: Projector, metal: Tensor) -> None:
        super().__init__()
        self.projector, self.fbp, self.interpolate = projector, FBP(projector), LI()
        self.trace = projector(metal.float()) > _GRAZE * projector.grid.pixel_mm / 10

    def forward(self, image: Tensor) -> Tensor:
        sinogram = self.projector(image)
        return self.fbp(sinogram - self.interpolate(sinogram, self.trace))


def remove_streaks(
    hu: Tensor, bounds: Bounds, stages: list[Stage], backend: str, callback: Callback | None = None
) -> tuple[Tensor, Tensor]:
    """The tissue without streaks or metal, and the artifact that was subtracted. Clipped pixels follow the prior."""
    artifact, prior, scale, done = torch.zeros_like(hu), hu.clamp_min(AIR_HU), 1, 0
    for stage in stages:
        given, ceiling, floor, metal = (_shrink(part, stage.coarseness) for part in (hu, *bounds))
        artifact, prior = (_regrid(part, scale, stage.coarseness, given.shape) for part in (artifact, prior))
        in_trace = TracePart(virtual_projector(given.shape, 1.0, backend), metal)
        no_upper, no_lower = (ceiling > 0) | (metal > _COVERED), (floor > _COVERED) | (metal > _COVERED)
        image = previous = given - artifact
        flow, scale = prior.new_zeros(2, *prior.shape), stage.coarseness
        for number in range(stage.rounds):
            strength = stage.first_hu * (stage.last_hu / stage.first_hu) ** (number / (stage.rounds - 1))
            ahead, previous = image + stage.momentum * (image - previous), image
            lower, upper = ahead.masked_fill(no_lower, -math.inf), ahead.masked_fill(no_upper, math.inf)
            limit = _edge_weights(prior, strength, stage.bone_edge_hu)
            prior, flow = _smooth(lower, upper, limit, prior, flow, _PRIOR_STEPS * (1 if number else 3))
            change = in_trace(prior.clamp(lower, upper) - prior)
            image, done = ahead - change, done + 1
            if callback is not None:
                total = sum(each.rounds for each in stages)
                callback(Iteration(done, total, image, {"change_hu": change.square().mean().sqrt()}, "streaks"))
        artifact = given - image
    tissue = prior.clamp(image.masked_fill(no_lower, -math.inf), image.masked_fill(no_upper, math.inf))
    return _regrid(tissue, scale, 1, hu.shape), _regrid(artifact, scale, 1, hu.shape)


def restore_texture(tissue: Tensor, artifact: Tensor, in_trace: TracePart) -> Tensor:
    """Give back the fine detail that was subtracted, as far as it is no stronger than that of the other directions."""
    projector, trace = in_trace.projector, in_trace.trace.float()
    hidden = projector.adjoint(trace) / projector.adjoint(torch.ones_like(trace))  # the share of a pixel's rays
    taken, kept = (image - blur(image, _DETAIL_PIXELS) for image in (artifact, tissue))
    taken_power, kept_power = (
        blur(detail**2, 2 * _DETAIL_PIXELS) for detail in (taken, kept.clamp(-_DETAIL_HU, _DETAIL_HU))
    )
    share = (hidden / (1 - hidden).clamp_min(0.1) * kept_power / taken_power.clamp_min(1e-6)).clamp_max(1)
    return tissue + share * (1 - ramp(hidden, *_TOO_HIDDEN)) * taken


def _edge_weights(prior: Tensor, strength: float, bone_edge_hu: float) -> Tensor:
    """TV's weight at each pixel, which is small at the edges that the prior has so far."""
    edge, bone = torch.hypot(*differences(blur(prior, 0.7))), ramp(dilate(prior, 1), *_BONE_HU)
    return strength / (1 + edge / (_EDGE * strength) + bone * (torch.hypot(*differences(prior)) / bone_edge_hu) ** 2)


def _smooth(
    lower: Tensor, upper: Tensor, limit: Tensor, prior: Tensor, flow: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Steps of Chambolle and Pock's method towards the image near ``[lower, upper]`` of least weighted TV."""
    ahead = prior
    for _ in range(steps):
        flow = flow.add(torch.stack(differences(ahead)), alpha=1 / (8 * _PRIOR_STEP))
        flow = flow / (torch.hypot(*flow) / limit).clamp_min(1)
        moved = prior.add(divergence(*flow), alpha=_PRIOR_STEP)
        moved = moved.lerp(moved.clamp(lower, upper), _PRIOR_STEP / (1 + _PRIOR_STEP)).clamp_min(AIR_HU)
        ahead, prior = prior.lerp(moved, 2.0), moved
    return prior, flow


def _shrink(image: Tensor, times: int) -> Tensor:
    return avg_pool2d(image.float()[None], times, ceil_mode=True)[0]


def _regrid(image: Tensor, coarseness: int, wanted: int, shape: torch.Size) -> Tensor:
    if wanted >= coarseness:
        return _shrink(image, wanted // coarseness)
    finer = interpolate(image[None, None], scale_factor=coarseness // wanted, mode="bilinear")
    return finer[0, 0, : shape[0], : shape[1]]
