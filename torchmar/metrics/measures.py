"""Measures of how far one array is from another."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from torchmar.support.errors import InputError

_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5  # Wang et al.'s Gaussian window, in pixels


def same_shape(**named: Any) -> list[np.ndarray]:
    """Arrays or tensors as NumPy arrays, which must have one shape. The keywords name them in the error."""
    arrays = {
        name: np.asarray(each.detach().cpu().double() if hasattr(each, "detach") else each)
        for name, each in named.items()
    }
    if len({each.shape for each in arrays.values()}) > 1:
        shapes = ", ".join(f"{name} has {each.shape}" for name, each in arrays.items())
        raise InputError(f"the shapes should be the same, but {shapes}; score one image at a time, on its truth's grid")
    return list(arrays.values())


def rmse(image: Any, truth: Any) -> float:
    """The root of the mean squared difference."""
    image, truth = same_shape(image=image, truth=truth)
    return float(np.sqrt(np.mean(np.square(np.subtract(image, truth, dtype=float)))))


def psnr(image: Any, truth: Any, peak: float) -> float:
    """``20 log10(peak / RMSE)`` in dB, for values that span ``peak``."""
    error = rmse(image, truth)
    return 20 * math.log10(peak / error) if error else math.inf


def ssim(image: Any, truth: Any, peak: float) -> float:
    """The mean structural similarity of Wang et al. (2004), for values that span ``peak``.

    The window is a Gaussian of 1.5 pixels, and the 5 pixels along the border are left out. A volume goes by slices.
    """
    image, truth = same_shape(image=image, truth=truth)
    if image.ndim < 2 or min(image.shape[-2:]) <= 2 * _SSIM_RADIUS:
        raise InputError(f"SSIM needs images of at least 11 × 11 pixels, but the shape is {image.shape}")
    inner = slice(_SSIM_RADIUS, -_SSIM_RADIUS)
    return float(ssim_map(image, truth, peak)[..., inner, inner].mean())


def ssim_map(image: np.ndarray, truth: np.ndarray, peak: float) -> np.ndarray:
    """From the local means μ, variances σ² and covariance σxy, ``C1 = (0.01 peak)²`` and ``C2 = (0.03 peak)²``:

    (2 μx μy + C1) (2 σxy + C2) / ((μx² + μy² + C1) (σx² + σy² + C2))
    """

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, _SSIM_SIGMA, radius=_SSIM_RADIUS, axes=(-2, -1))

    x, y = image.astype(float), truth.astype(float)
    mean_x, mean_y = mean(x), mean(y)
    squares, product = mean_x**2 + mean_y**2, mean_x * mean_y
    variances, covariance = mean(x * x + y * y) - squares, mean(x * y) - product
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * product + c1) / (squares + c1) * (2 * covariance + c2) / (variances + c2)


def dice(found: Any, true: Any) -> float:
    """``2 |A ∩ B| / (|A| + |B|)`` of two masks, or NaN if both are empty."""
    found, true = (each != 0 for each in same_shape(found=found, true=true))
    total = found.sum() + true.sum()
    return float(2 * (found & true).sum() / total) if total else math.nan


def gradient_size(image: np.ndarray) -> np.ndarray:
    """The size of Sobel's gradient within each slice."""
    return np.hypot(*(ndimage.sobel(image.astype(float), axis) for axis in (-2, -1)))


def streak_amplitude(errors: np.ndarray) -> float:
    """The mean of the highest 5 % of some errors, less that of the lowest 5 %. It is NaN for fewer than 20."""
    count, ordered = errors.size // 20, np.sort(errors, axis=None)
    return float(ordered[-count:].mean() - ordered[:count].mean()) if count else math.nan
