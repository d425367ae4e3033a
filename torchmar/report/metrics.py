"""Errors against a known truth."""

import math

import numpy as np
from scipy import ndimage

_CLEARANCE_PIXELS, _NEAR_MM = 3, 30.0


class Truth:
    """A true image in HU, and the regions where errors count: the body, and the part of it near the metal.

    Both keep 3 pixels clear of the metal, whose edge would otherwise outweigh all the tissue.
    """

    def __init__(self, hu: np.ndarray, metal: np.ndarray | None, pixel_mm: float) -> None:
        self.hu = hu
        has_metal = metal is not None and metal.any()
        distance = ndimage.distance_transform_edt(metal == 0) if has_metal else np.full(hu.shape, np.inf)
        self.body = ndimage.binary_fill_holes(hu > -500) & (distance > _CLEARANCE_PIXELS)
        self.near = self.body & (distance * pixel_mm < _NEAR_MM)

    def errors(self, hu: np.ndarray) -> dict[str, float]:
        """The RMSE in HU over each region that is not empty."""
        regions = {"body_rmse_hu": self.body, "near_metal_rmse_hu": self.near}
        return {name: rmse(hu[inside], self.hu[inside]) for name, inside in regions.items() if inside.any()}


def rmse(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(image - truth, dtype=float))))


def psnr(image: np.ndarray, truth: np.ndarray, peak: float) -> float:
    """In dB, for values that span ``peak``."""
    error = rmse(image, truth)
    return 20 * math.log10(peak / error) if error else math.inf
