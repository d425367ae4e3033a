"""One slab of a large volume: FDK of the cleaned views, with the metal drawn in at full size.

For ``auto``, the coarse tissue x also sets the volume's low frequencies, and noise is then taken out of what FDK adds
to it. FDK is made twice, from the even and the odd views, whose noise is independent. With h their mean less x, n half
their difference, and <·> a local mean, the tissue is

    x + h · max(1 - denoising · <n²> / <h²>, 0)

So an edge stays as FDK has it, and a flat region is as quiet as x.

A slab has a halo as wide as its filters reach, so no voxel depends on where the volume is divided.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.geometry import VolumeGrid
from torchmar.kernels.filters import blur, dilate, erode
from torchmar.methods.base import Result
from torchmar.methods.settings import Settings
from torchmar.pipeline.devices import on_best_device
from torchmar.pipeline.large.coarse import nearest_voxels
from torchmar.pipeline.large.plan import HALO
from torchmar.pipeline.large.views import Views
from torchmar.pipeline.recipe import Recipe, Solution
from torchmar.pipeline.scans import converted
from torchmar.pipeline.uncertainty import extents_of
from torchmar.preprocess.levels import Levels
from torchmar.preprocess.surroundings import resampled
from torchmar.support.threads import shares_cores

_DIMS = (-3, -2, -1)
_NOISE_PIXELS = HALO / 3  # the Gaussian of the local means
_EDGE = 0.45  # of the brightest voxel nearby: just under half the maximum, where a blurred edge lies
_EDGE_PIXELS = 3  # how near that is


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

    grid: VolumeGrid  # with the halo
    halo: int
    tissue: Views
    measured: Views | None  # with the metal's shadows, if there is metal here
    guide: Guide | None  # fbp has none
    given_metal: np.ndarray | None  # the user's mask, without the halo
    water_per_cm: float
    pixel_mm: float  # as the user gave it, since an uncalibrated scan is rescaled
    levels: Levels | None


@shares_cores
@torch.no_grad()
def solve_slab(slab: Slab, recipe: Recipe) -> Solution:
    return on_best_device(recipe, functools.partial(_solve, slab))


def in_units(image: Tensor, water_per_cm: float, levels: Levels | None) -> Tensor:
    """From 1/cm to HU, or to the data's own units."""
    hu = (image / water_per_cm).sub_(1).mul_(1000)
    return hu if levels is None else levels.from_hu(hu)


def near_metal(guide: Guide, grid: VolumeGrid) -> tuple[tuple[slice, ...], list[np.ndarray]] | None:
    """The box of ``grid`` around the coarse metal, and the coarse voxels along its sides. ``None`` if it has none."""
    nearest = nearest_voxels(grid, guide.grid)
    first, last = int(nearest[0][0]), int(nearest[0][-1])
    near = dilate(guide.metal[max(first - 1, 0) : last + 2].any(0), 2).numpy()
    if not near.any():
        return None
    (spans,) = ndimage.find_objects(near.view(np.int8))
    sides = [np.flatnonzero((each >= span.start) & (each < span.stop)) for each, span in zip(nearest[1:], spans)]  # noqa: B905
    if not all(map(len, sides)):
        return None
    box = slice(0, grid.slices), *(slice(int(side[0]), int(side[-1]) + 1) for side in sides)
    return box, [each[part] for each, part in zip(nearest, box, strict=True)]


def _solve(slab: Slab, recipe: Recipe, device: torch.device) -> Solution:
    settings, guide = recipe.settings.on_scale(slab.levels), slab.guide
    own = slice(slab.halo, slab.grid.slices - slab.halo)
    if guide is not None and guide.tissue is not None:
        image = _guided(slab, guide, settings, device)
    else:
        image = slab.tissue.fdk(slab.grid, settings.window, device)
    metal = uncertainty = None
    if guide is not None:
        metal = _draw_metal(image, slab, guide, settings)[own]
        if guide.uncertainty is not None:
            uncertainty = resampled(guide.uncertainty.to(device), guide.grid, slab.grid, fade=False)[own]
    to_units = functools.partial(in_units, water_per_cm=slab.water_per_cm, levels=slab.levels)
    result = converted(Result(image[own], metal, uncertainty=uncertainty), to_units)
    return Solution(result, [], device, extents_of(result, slab.pixel_mm, slab.levels))


def _guided(slab: Slab, guide: Guide, settings: Settings, device: torch.device) -> Tensor:
    assert guide.tissue is not None
    assert guide.correction is not None

    def full_size(volume: Tensor) -> Tensor:
        return resampled(volume.to(device), guide.grid, slab.grid, fade=False)

    even, odd = (slab.tissue.fdk(slab.grid, settings.window, device, slice(first, None, 2)) for first in (0, 1))
    detail = even.lerp(odd, (slab.tissue.beam.views // 2) / slab.tissue.beam.views)
    noise = blur(even.sub_(odd).square_(), _NOISE_PIXELS, _DIMS).mul_(settings.denoising / 4)
    del even, odd
    detail += full_size(guide.correction - guide.tissue)
    share = noise.div_(blur(detail.square(), _NOISE_PIXELS, _DIMS).add_(1e-20)).clamp_max_(1)
    return detail.addcmul_(detail, share, value=-1).add_(full_size(guide.tissue)).clamp_min_(0)


def _draw_metal(image: Tensor, slab: Slab, guide: Guide, settings: Settings) -> Tensor:
    """Into the image, as FDK of the measured views shows it at and beside the coarse metal. It returns the mask."""
    threshold = slab.water_per_cm * (1 + (settings.threshold_hu + 1) / 1000)
    mask = torch.zeros_like(image, dtype=torch.bool)
    if slab.given_metal is not None:
        mask[slab.halo : len(mask) - slab.halo] = torch.tensor(slab.given_metal)
    if slab.measured is None or (found := near_metal(guide, slab.grid)) is None:
        return mask
    box, nearest = found
    wider = box[0], *(slice(side.start - _EDGE_PIXELS, side.stop + _EDGE_PIXELS) for side in box[1:])
    fdk = slab.measured.fdk(slab.grid.resampled(wider), settings.window, image.device)
    within = np.s_[:, _EDGE_PIXELS:-_EDGE_PIXELS, _EDGE_PIXELS:-_EDGE_PIXELS]
    if slab.given_metal is None:
        near, deep = (
            torch.from_numpy(each(guide.metal, 1, _DIMS).numpy()[np.ix_(*nearest)]).to(image.device)
            for each in (dilate, erode)
        )
        bright = (fdk > threshold) & (fdk > _EDGE * dilate(fdk, _EDGE_PIXELS, _DIMS))
        mask[box] = (near & bright[within]) | deep  # starved metal has dark rings inside
    drawn = fdk[within].clamp_min(threshold) if slab.given_metal is None else fdk[within]
    image[box] = torch.where(mask[box], drawn, image[box])
    return mask
