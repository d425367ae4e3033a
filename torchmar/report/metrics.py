"""Errors against a known truth."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from scipy import ndimage

from torchmar.physics.scan import Scan
from torchmar.solvers import Iteration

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
        self.body, self.near = _by_slice(ndimage.binary_fill_holes, hu > -500), np.zeros(hu.shape, bool)
        if metal is not None and metal.any():
            for at, distance in _distances(metal != 0, (slice_mm or pixel_mm) / pixel_mm):
                self.body[at] &= distance > _CLEARANCE_PIXELS
                self.near[at] = self.body[at] & (distance * pixel_mm < _NEAR_MM)
        self.near_bone = self.near & (hu > _BONE_HU)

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
        """The five figures of docs/auto.md. One that has too few pixels to stand on is NaN.

        ``body``, ``near`` and ``bone`` are RMSEs in HU. ``sharpness`` is ``mean |∇hu| / mean |∇truth|``, by Sobel's
        filter, over the 5 % of the body far from the metal where the truth is steepest. ``dice`` is the metal's.
        """

        def gradient(image: np.ndarray) -> np.ndarray:
            return np.hypot(*(ndimage.sobel(image.astype(float), axis) for axis in (-2, -1)))

        regions = {"body": self.body, "near": self.near, "bone": self.near_bone}
        found = {
            name: rmse(hu[inside], self.hu[inside]) if inside.sum() > _FEWEST_PIXELS else math.nan
            for name, inside in regions.items()
        }
        far, true = ndimage.binary_erosion(self.body, iterations=3) & ~self.near, gradient(self.hu)
        edges = far & (true > np.percentile(true[far], 95))
        overlap = dice(hu > _METAL_HU, self.metal) if self.metal is not None and self.metal.any() else math.nan
        return found | {"sharpness": float(gradient(hu)[edges].mean() / true[edges].mean()), "dice": overlap}

    def scores(self, hu: np.ndarray) -> dict[str, float]:
        """:meth:`errors` and the other measures of docs/commands.md, each where its region is not empty."""
        scores, span = self.errors(hu), _SCALE_HU[1] - _SCALE_HU[0]
        if self.body.any():
            # Truths differ in whether they show the metal, so it must not reach the windows beside it.
            image, truth = (np.clip(each, *_SCALE_HU) for each in (np.where(self.body, hu, self.hu), self.hu))
            scores["psnr_db"] = psnr(image[self.body], truth[self.body], span)
            similarity = _by_slice(functools.partial(ssim_map, peak=span), image - _SCALE_HU[0], truth - _SCALE_HU[0])
            scores["ssim"] = float(similarity[self.body].mean())
        soft = (self.near if self.near.any() else self.body) & (self.hu > _SOFT_TISSUE_HU[0])
        if (errors := np.sort((hu - self.hu)[soft & (self.hu < _SOFT_TISSUE_HU[1])])).size >= 20:
            scores["streak_hu"] = float(errors[-(errors.size // 20) :].mean() - errors[: errors.size // 20].mean())
        masks = {"bone_dice": (self.body & (hu > _BONE_HU), self.body & (self.hu > _BONE_HU))}
        if self.metal is not None:
            masks["metal_dice"] = hu > np.clip(np.nanmax(hu) - 1, _CLIPPED_METAL_HU, _METAL_HU), self.metal
        return scores | {name: dice(found, true) for name, (found, true) in masks.items() if true.any()}


def _by_slice(function: Callable[..., np.ndarray], *images: np.ndarray) -> np.ndarray:
    return function(*images) if images[0].ndim == 2 else np.stack(list(map(function, *images)))


def _distances(metal: np.ndarray, thickness: float) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each slice's index, and its pixels' distances from the metal, in pixels. All at once would take a lot of room."""
    sampling, pixels = (thickness, 1, 1)[-metal.ndim :], np.indices(metal.shape[-2:], sparse=True)
    nearest = ndimage.distance_transform_edt(~metal, sampling, return_distances=False, return_indices=True)
    for at in np.ndindex(metal.shape[:-2]):
        steps = zip(nearest, (*at, *pixels), sampling, strict=True)
        yield at, np.sqrt(sum(np.square((there[at] - here) * float(step)) for there, here, step in steps))


def figures(iteration: Iteration, truth: Truth | None) -> dict[str, float]:
    """An iteration's scalars, and the errors of its image in HU if that is on the truth's grid."""
    scalars = {name: float(value) for name, value in iteration.scalars.items()}
    if truth is not None and iteration.image.shape == truth.hu.shape:
        scalars |= truth.errors(iteration.image.cpu().numpy())
    return scalars


def dice(found: np.ndarray, true: np.ndarray) -> float:
    """``2 |A ∩ B| / (|A| + |B|)`` of two masks."""
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))


def ssim_map(image: np.ndarray, truth: np.ndarray, peak: float) -> np.ndarray:
    """The structural similarity of Wang et al. (2004) at each pixel, with their Gaussian window of 1.5 pixels.

    From the means μ, variances σ² and covariance σxy in that window, ``C1 = (0.01 peak)²`` and ``C2 = (0.03 peak)²``:

        (2 μx μy + C1) (2 σxy + C2) / ((μx² + μy² + C1) (σx² + σy² + C2))
    """
    x, y = image.astype(float), truth.astype(float)
    mean_x, mean_y, squares, product = (ndimage.gaussian_filter(each, 1.5) for each in (x, y, x * x + y * y, x * y))
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    means, both = mean_x**2 + mean_y**2, mean_x * mean_y
    return (2 * both + c1) / (means + c1) * (2 * (product - both) + c2) / (squares - means + c2)


def rmse(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(image - truth, dtype=float))))


def psnr(image: np.ndarray, truth: np.ndarray, peak: float) -> float:
    """``20 log10(peak / RMSE)`` in dB, for values that span ``peak``."""
    error = rmse(image, truth)
    return 20 * math.log10(peak / error) if error else math.inf
