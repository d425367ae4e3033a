"""One slab of a large volume: FDK of the cleaned views, with the metal drawn in at full size.

For ``auto``, the layers' tissue g sets the low frequencies of that FDK, f. The slab then takes steps like those of the
whole method, but without projecting, since FDK of a volume's projections is about a narrow blur B of it. From x = g,

    x ← prox_{β TV}(x + G (f - B (x + k · (bone(x) - bone(g)))))

Bone's hardening was taken from the views only as far as g shows the bone, and the term with k is the rest. G is a
narrow Gaussian, since the finest detail is mostly noise. β follows the noise nearby, which is half the difference of
two FDKs, from the even and from the odd views. A last step without TV restores the contrast that TV took from edges.
In the slices of a layer that was solved at full size, the result is g itself, since these steps would only blur it.

A slab has a halo as wide as these steps have any effect, so no voxel depends on where the volume is divided.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import VolumeGrid
from torchmar.kernels.filters import blur, dilate, erode
from torchmar.methods.base import Result
from torchmar.methods.settings import Settings
from torchmar.physics.hardening import bone_of
from torchmar.pipeline.devices import on_best_device
from torchmar.pipeline.large.guides import Guide, full_size
from torchmar.pipeline.large.plan import HALO
from torchmar.pipeline.large.views import Views, blurred_as_by_fdk
from torchmar.pipeline.recipe import Recipe, Solution
from torchmar.pipeline.scans import converted
from torchmar.pipeline.uncertainty import extents_of
from torchmar.preprocess.levels import Levels
from torchmar.solvers.shrinkage import shrink
from torchmar.support.threads import shares_cores

_DIMS = (-3, -2, -1)
_STEPS = 2  # that include TV; one without it follows
_NOISE_PIXELS = 1.65  # the Gaussian over which the noise is averaged
_STEP_PIXELS = 0.7  # G
_STRENGTH = 0.25  # β, over the noise's standard deviation
_EDGES = (0.85, 0.37)  # of the brightest voxel nearby: where metal begins, outside the layers' metal and inside it
_EDGE_PIXELS = 2  # how near that is; it counts three times toward the halo
_THIN_METAL = 1.25  # times the threshold, which enamel reaches


@dataclass(frozen=True, eq=False)
class Slab:
    """It holds only the rows that it needs, and can be sent to a worker."""

    grid: VolumeGrid  # with the halo, if it has guides
    first_slice: int  # of that grid, in the image
    measured: Views
    given_metal: np.ndarray | None  # the user's mask, without the halo
    water_per_cm: float
    pixel_mm: float  # as the user gave it, since an uncalibrated scan is rescaled
    levels: Levels | None
    cleaned: Views | None = None  # fbp has none of these three
    guides: tuple[Guide, ...] = ()
    bone_gain: float = 0.0  # k


@shares_cores
@torch.no_grad()
def solve_slab(slab: Slab, recipe: Recipe) -> Solution:
    return on_best_device(recipe, functools.partial(_solve, slab))


def _solve(slab: Slab, recipe: Recipe, device: torch.device) -> Solution:
    settings = recipe.settings.on_scale(slab.levels)
    fdk = functools.partial(Views.fdk, grid=slab.grid, window=settings.window, backend=recipe.backend, device=device)
    result = _corrected(slab, settings, fdk, device) if slab.guides else Result(fdk(slab.measured))
    result = converted(result, functools.partial(_in_units, slab))
    return Solution(result, [], device, extents_of(result, slab.pixel_mm, slab.levels))


def _in_units(slab: Slab, image: Tensor) -> Tensor:
    hu = (image / slab.water_per_cm).sub_(1).mul_(1000)
    return hu if slab.levels is None else slab.levels.from_hu(hu)


def _corrected(slab: Slab, settings: Settings, fdk: Callable[..., Tensor], device: torch.device) -> Result:
    guided = functools.partial(full_size, slab.guides, grid=slab.grid, first_slice=slab.first_slice, device=device)
    is_auto = settings.method == "auto"
    tissue = _tissue(slab, settings, fdk, guided) if is_auto else fdk(slab.cleaned)
    uncorrected, own = fdk(slab.measured), slice(HALO, -HALO)
    if slab.given_metal is None:
        least = slab.water_per_cm * (1 + (settings.threshold_hu + 1) / 1000)
        metal = _metal(uncorrected, tissue, guided("metal"), least)[own]
    else:
        least, metal = -math.inf, torch.tensor(slab.given_metal, device=device)
    image, uncorrected = tissue[own], uncorrected[own]
    image[metal] = uncorrected[metal].clamp_min(least)
    return Result(image, metal, uncorrected=uncorrected, uncertainty=guided("uncertainty")[own] if is_auto else None)


def _tissue(slab: Slab, settings: Settings, fdk: Callable[..., Tensor], guided: Callable[[str], Tensor]) -> Tensor:
    """The formula at the top."""
    beam, grid = slab.measured.beam, slab.grid
    even, odd = (fdk(slab.cleaned, views=slice(first, None, 2)) for first in (0, 1))
    target = even.lerp(odd, (beam.views // 2) / beam.views)
    strength = blur(even.sub_(odd).square_(), _NOISE_PIXELS, _DIMS).add_(1e-18).sqrt_()
    strength *= _STRENGTH * settings.denoising / 2
    del even, odd
    target += guided("correction")
    tissue = guided("tissue")

    def hardening() -> Tensor:
        return bone_of(tissue, slab.water_per_cm).mul_(slab.bone_gain)

    def toward_target() -> Tensor:
        excess = blurred_as_by_fdk(hardening().add_(tissue), beam, grid).sub_(target)
        return tissue.sub_(blur(excess, _STEP_PIXELS, _DIMS))

    target += blurred_as_by_fdk(hardening(), beam, grid)
    dual = None
    for _ in range(_STEPS):
        tissue, dual = shrink(toward_target()[None], strength[None], dual, grid.aspect)
        tissue = tissue[0].clamp_min_(0)
    tissue = toward_target().clamp_min_(0)
    numbers = range(slab.first_slice, slab.first_slice + grid.slices)
    if shares := [guide.layer.shares(numbers) for guide in slab.guides if guide.final]:
        tissue.lerp_(guided("tissue"), tissue.new_tensor(np.max(shares, 0))[:, None, None])
    return tissue


def _metal(uncorrected: Tensor, tissue: Tensor, share: Tensor, least_per_cm: float) -> Tensor:
    """What is bright at and beside the layers' metal, and what was too thin for that and has stayed in the tissue.

    The less its ``share`` of the layers' metal, the nearer a voxel must come to the brightest one around it.
    """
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
