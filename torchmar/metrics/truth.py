"""A true image, and the regions of it in which errors are measured."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import ndimage

from torchmar.metrics.measures import dice, gradient_size, psnr, rmse, ssim_map, streak_amplitude
from torchmar.physics.scan import Scan

_CLEARANCE_PIXELS, _NEAR_MM, _FEWEST_PIXELS = 3, 30.0, 100
_SCALE_HU, _SOFT_TISSUE_HU = (-1024.0, 3071.0), (-200.0, 200.0)
_BONE_HU, _METAL_HU, _CLIPPED_METAL_HU = 300.0, 3000.0, 2850.0


class Truth:
    """A true image in HU, and the regions where errors count: the body, and the part of it near the metal.

    Both keep 3 pixels clear of the metal, whose edge would otherwise outweigh all the tissue. In a volume, whose
    slices are ``slice_mm`` apart, distances are in three dimensions, and outlines and windows within each slice.
    """

    def __init__(
        self, hu: np.ndarray, metal: np.ndarray | None, pixel_mm: float, slice_mm: float | None = None
    ) -> None:
        self.hu, self.metal = hu, None if metal is None else metal >= 0.5
        outlines = [ndimage.binary_fill_holes(each > -500) for each in hu.reshape(-1, *hu.shape[-2:])]
        self.body, self.near = np.reshape(outlines, hu.shape), np.zeros(hu.shape, bool)
        if metal is not None and metal.any():
            for at, distance in _distances(metal != 0, (slice_mm or pixel_mm) / pixel_mm):
                self.body[at] &= distance > _CLEARANCE_PIXELS
                self.near[at] = self.body[at] & (distance * pixel_mm < _NEAR_MM)
        self.near_bone = self.near & (hu > _BONE_HU)

    @property
    def soft_tissue(self) -> np.ndarray:
        """Where streaks are measured: near the metal, or in the whole body if there is none."""
        region = self.near if self.near.any() else self.body
        return region & (self.hu > _SOFT_TISSUE_HU[0]) & (self.hu < _SOFT_TISSUE_HU[1])

    @classmethod
    def of(cls, scan: Scan) -> Self:
        """The truth of a scan that has one."""
        assert scan.truth_hu is not None
        grid = scan.scanner.image
        return cls(scan.truth_hu, scan.truth_metal, grid.pixel_mm, getattr(grid, "slice_mm", None))

    def errors(self, hu: np.ndarray) -> dict[str, float]:
        """The RMSE in HU over each region that is not empty."""
        regions = {"body_rmse_hu": self.body, "near_metal_rmse_hu": self.near}
        return {name: rmse(hu[inside], self.hu[inside]) for name, inside in regions.items() if inside.any()}

    def benchmark(self, hu: np.ndarray) -> dict[str, float]:
        """The figures of :func:`torchmar.metrics.score`."""
        regions = {"body": self.body, "near": self.near, "bone": self.near_bone}
        found = {
            name: rmse(hu[inside], self.hu[inside]) if inside.sum() > _FEWEST_PIXELS else math.nan
            for name, inside in regions.items()
        }
        far, true = ndimage.binary_erosion(self.body, iterations=3) & ~self.near, gradient_size(self.hu)
        edges = far & (true > np.percentile(true[far], 95)) if far.any() else far
        sharpness = float(gradient_size(hu)[edges].mean() / true[edges].mean()) if edges.any() else math.nan
        overlap = dice(hu > _METAL_HU, self.metal) if self.metal is not None and self.metal.any() else math.nan
        return found | {"sharpness": sharpness, "dice": overlap}

    def scores(self, hu: np.ndarray) -> dict[str, float]:
        """:meth:`errors` and the other measures of docs/commands.md, each where its region is not empty."""
        scores, span = self.errors(hu), _SCALE_HU[1] - _SCALE_HU[0]
        if self.body.any():
            # Truths differ in whether they show the metal, so it must not reach the windows beside it.
            image, truth = (np.clip(each, *_SCALE_HU) for each in (np.where(self.body, hu, self.hu), self.hu))
            scores["psnr_db"] = psnr(image[self.body], truth[self.body], span)
            similarity = ssim_map(image - _SCALE_HU[0], truth - _SCALE_HU[0], span)
            scores["ssim"] = float(similarity[self.body].mean())
        if not math.isnan(streaks := streak_amplitude((hu - self.hu)[self.soft_tissue])):
            scores["streak_hu"] = streaks
        masks = {"bone_dice": (self.body & (hu > _BONE_HU), self.body & (self.hu > _BONE_HU))}
        if self.metal is not None:
            masks["metal_dice"] = hu > np.clip(np.nanmax(hu) - 1, _CLIPPED_METAL_HU, _METAL_HU), self.metal
        return scores | {name: dice(found, true) for name, (found, true) in masks.items() if true.any()}


def _distances(metal: np.ndarray, thickness: float) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each slice's index, and its pixels' distances from the metal, in pixels. All at once would take a lot of room."""
    sampling, pixels = (thickness, 1, 1)[-metal.ndim :], np.indices(metal.shape[-2:], sparse=True)
    nearest = ndimage.distance_transform_edt(~metal, sampling, return_distances=False, return_indices=True)
    for at in np.ndindex(metal.shape[:-2]):
        steps = zip(nearest, (*at, *pixels), sampling, strict=True)
        yield at, np.sqrt(sum(np.square((there[at] - here) * float(step)) for there, here, step in steps))
