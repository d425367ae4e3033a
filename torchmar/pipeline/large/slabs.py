"""One slab of a large volume: FDK of the cleaned views, with the metal drawn in at full size.

For ``auto``, the coarse tissue x also sets the volume's low frequencies, and noise is then taken out of what FDK adds
to it. FDK is made twice, from the even and the odd views, whose noise is independent. With h their mean less x, n half
their difference, and <·> a local mean, the tissue is

    x + h · max(1 - denoising · <n²> / <h²>, 0)

So an edge stays as FDK has it, and a flat region is as quiet as x. Last, FDK's own blur is undone, as the
iterations of the whole method do.

A slab has a halo as wide as its filters reach, so no voxel depends on where the volume is divided.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.kernels.filters import blur, dilate, erode
from torchmar.methods.base import Result
from torchmar.methods.settings import Settings
from torchmar.pipeline.devices import on_best_device
from torchmar.pipeline.large.plan import HALO
from torchmar.pipeline.large.views import Views
from torchmar.pipeline.recipe import Recipe, Solution
from torchmar.pipeline.scans import converted
from torchmar.pipeline.uncertainty import extents_of
from torchmar.preprocess.levels import Levels
from torchmar.preprocess.surroundings import resampled
from torchmar.support.threads import shares_cores

_DIMS = (-3, -2, -1)
_NOISE_PIXELS = (HALO - 1) / 3  # the Gaussian of the local means
_FDK_BLUR = 1 / 12 + 1 / 6  # the variance of a detector's pixel, and of linear interpolation, in squared pixels
_EDGES = (0.85, 0.37)  # of the brightest voxel nearby: where metal begins, outside the coarse metal and inside it
_EDGE_PIXELS = 2  # how near that is; it counts three times toward the halo
_THIN_METAL = 1.25  # times the threshold, which enamel reaches


class Guide(NamedTuple):
    """What the slabs need of the coarse solve, in 1/cm."""

    grid: VolumeGrid
    metal: Tensor
    tissue: Tensor | None = None  # these three are auto's
    correction: Tensor | None = None  # the low frequencies by which the tissue differs from FDK of the cleaned views
    uncertainty: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Slab:
    """It holds only the rows that it needs, and can be sent to a worker."""

    grid: VolumeGrid  # with the halo, if it has a guide
    measured: Views
    cleaned: Views
    guide: Guide | None  # fbp has none
    given_metal: np.ndarray | None  # the user's mask, without the halo
    water_per_cm: float
    pixel_mm: float  # as the user gave it, since an uncalibrated scan is rescaled
    levels: Levels | None


@shares_cores
@torch.no_grad()
def solve_slab(slab: Slab, recipe: Recipe) -> Solution:
    return on_best_device(recipe, functools.partial(_solve, slab))


def _solve(slab: Slab, recipe: Recipe, device: torch.device) -> Solution:
    settings, guide = recipe.settings.on_scale(slab.levels), slab.guide
    fdk = functools.partial(Views.fdk, grid=slab.grid, window=settings.window, backend=recipe.backend, device=device)
    result = Result(fdk(slab.measured)) if guide is None else _corrected(slab, guide, settings, fdk)
    result = converted(result, functools.partial(_in_units, slab))
    return Solution(result, [], device, extents_of(result, slab.pixel_mm, slab.levels))


def _in_units(slab: Slab, image: Tensor) -> Tensor:
    hu = (image / slab.water_per_cm).sub_(1).mul_(1000)
    return hu if slab.levels is None else slab.levels.from_hu(hu)


def _corrected(slab: Slab, guide: Guide, settings: Settings, fdk: Callable[..., Tensor]) -> Result:
    tissue = fdk(slab.cleaned) if guide.tissue is None else _guided(slab, guide, settings, fdk)
    uncorrected, own, device = fdk(slab.measured), slice(HALO, -HALO), tissue.device
    if slab.given_metal is None:
        least = slab.water_per_cm * (1 + (settings.threshold_hu + 1) / 1000)
        metal = _metal(uncorrected, tissue, slab.grid, guide, least)[own]
    else:
        least, metal = -math.inf, torch.tensor(slab.given_metal, device=device)
    image, uncorrected = tissue[own], uncorrected[own]
    image[metal] = uncorrected[metal].clamp_min(least)
    uncertainty = None
    if guide.uncertainty is not None:
        uncertainty = resampled(guide.uncertainty.to(device), guide.grid, slab.grid, fade=False)[own]
    return Result(image, metal, uncorrected=uncorrected, uncertainty=uncertainty)


def _guided(slab: Slab, guide: Guide, settings: Settings, fdk: Callable[..., Tensor]) -> Tensor:
    assert guide.tissue is not None
    assert guide.correction is not None

    def full_size(volume: Tensor) -> Tensor:
        return resampled(volume.to(detail.device), guide.grid, slab.grid, fade=False)

    even, odd = (fdk(slab.cleaned, views=slice(first, None, 2)) for first in (0, 1))
    detail = even.lerp(odd, (slab.cleaned.beam.views // 2) / slab.cleaned.beam.views)
    noise = blur(even.sub_(odd).square_(), _NOISE_PIXELS, _DIMS).mul_(settings.denoising / 4)
    del even, odd
    detail += full_size(guide.correction - guide.tissue)
    share = noise.div_(blur(detail.square(), _NOISE_PIXELS, _DIMS).add_(1e-20)).clamp_max_(1)
    tissue = detail.addcmul_(detail, share, value=-1).add_(full_size(guide.tissue))
    del noise, share
    return _sharpened(tissue, slab.cleaned.beam, slab.grid).clamp_min_(0)


def _sharpened(volume: Tensor, beam: ConeBeam, grid: VolumeGrid) -> Tensor:
    """``x - σ² x″ / 2`` along each axis, which undoes a narrow blur of variance σ²."""
    scale = beam.source_to_center_mm / beam.source_to_detector_mm
    ratios = scale * beam.row_mm / grid.slice_mm, *(scale * beam.bin_mm / grid.pixel_mm,) * 2
    for dim, ratio in zip(_DIMS, ratios, strict=True):
        steps = volume.diff(dim=dim).mul_(_FDK_BLUR * min(ratio, 1) ** 2 / 2)
        volume.narrow(dim, 0, steps.shape[dim]).sub_(steps)
        volume.narrow(dim, 1, steps.shape[dim]).add_(steps)
    return volume


def _metal(uncorrected: Tensor, tissue: Tensor, grid: VolumeGrid, guide: Guide, least_per_cm: float) -> Tensor:
    """What is bright at and beside the coarse metal, and what was too thin for that and has stayed in the tissue.

    The further a voxel lies outside the coarse metal, the nearer it must come to the brightest one around it.
    """
    share = resampled(guide.metal.to(tissue), guide.grid, grid, fade=False)
    deep, within, near = (share > each for each in (0.999, 0.5, 0.05))
    bright = uncorrected > least_per_cm
    if not (bright.any() or within.any()):
        return deep
    peak = dilate(uncorrected, _EDGE_PIXELS, _DIMS)
    thin = bright & (tissue > _THIN_METAL * least_per_cm) & (2 * uncorrected > peak)
    bright |= within & (uncorrected > least_per_cm / 2)  # scatter can halve what FDK shows of thin metal
    metal = near & bright & (uncorrected > peak.mul_(share.mul_(_EDGES[1] - _EDGES[0]).add_(_EDGES[0])))
    enclosed = within & erode(dilate(metal, _EDGE_PIXELS, _DIMS), _EDGE_PIXELS, _DIMS)  # starved metal is dark inside
    return metal | thin | deep | enclosed
