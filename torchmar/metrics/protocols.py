"""The sets of scores that results are reported by: torchmar's own, SynDeepLesion's and the AAPM challenge's."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from torchmar.metrics.measures import dice, gradient_size, psnr, rmse, same_shape, ssim, ssim_map, streak_amplitude
from torchmar.metrics.truth import Truth
from torchmar.support.errors import InputError

UNCERTAIN_HU, _WRONG_HU = 50.0, 100.0
_SYNDEEPLESION_PEAK_PER_CM = 0.5
_AIR_HU, _AAPM_RANGE_HU, _AAPM_BONE_HU, _METAL_HU = -1000.0, 5000.0, 150.0, 3000.0
_UNIFORM_MM = 10.0  # the side of the square in which noise is measured
# A generic curve from HU to protons' stopping power relative to water: air, water, and dense bone. It ends there.
_STOPPING_POWER = ((-1000.0, 0.0, 3000.0), (0.0, 1.0, 2.5))


def score(image_hu: Any, truth_hu: Any, metal: Any, pixel_mm: float, slice_mm: float | None = None) -> dict[str, float]:
    """torchmar's own scores of a slice ``(H, W)`` or a volume ``(slices, H, W)``.

    ``body``, ``near`` and ``bone`` are RMSEs in HU: over the body, its part within 30 mm of the metal, and the bone
    (over 300 HU) in that part. All three keep 3 pixels clear of the metal. ``sharpness`` is the mean gradient over the
    truth's, along the truth's steepest 5 % far from the metal. ``dice`` is the overlap of the pixels over 3000 HU with
    the metal. A score whose region has next to no pixels is NaN.

    Args:
        metal: each pixel's true share of metal, from 0 to 1, or ``None`` if there is none.
        slice_mm: the distance between a volume's slices; by default ``pixel_mm``.
    """
    image, truth = _checked(image_hu, truth_hu, metal, pixel_mm, slice_mm)
    return truth.benchmark(image)


def flags(image_hu: Any, truth_hu: Any, metal: Any, uncertainty: Any) -> dict[str, int]:
    """How well an uncertainty map in HU finds the errors of a slice or a volume, as counts of pixels.

    A pixel is ``wrong`` if the body's mean error around it, in a Gaussian of 2 pixels, is over 100 HU in size. It is
    ``flagged`` if the map is over 50 HU, and ``caught`` if it is both. The body and ``metal`` are those of
    :func:`metrics.score`, with a volume's voxels taken as cubes.
    """
    image, truth = _checked(image_hu, truth_hu, metal, 1.0, None)
    body = truth.body
    flagged = body & (same_shape(image_hu=image, uncertainty=uncertainty)[1] > UNCERTAIN_HU)
    error, weight = (ndimage.gaussian_filter(np.where(body, each, 0.0), 2) for each in (image - truth.hu, 1.0))
    wrong = body & (np.abs(error) > _WRONG_HU * weight)
    counted = {"wrong": wrong, "flagged": flagged, "caught": wrong & flagged}
    return {name: int(pixels.sum()) for name, pixels in counted.items()}


def syndeeplesion(image: Any, truth: Any, mask: Any) -> dict[str, float]:
    """``psnr_db`` and ``ssim`` of a slice, by the rule of the SynDeepLesion data set.

    Both images are in 1/cm, with water at 0.192. They are clipped to 0 to 0.5, and the metal is set to 0 in both. The
    peak is 0.5, and all pixels count. The data set's papers first stretch each image to 8 bits over its own range,
    which lowers their figures by 1 dB or more.

    Args:
        mask: the implant's mask at any size. It is resized bilinearly, without antialiasing, and is metal wherever it
            is then above 0.
    """
    (image, truth), (mask,) = same_shape(image=image, truth=truth), same_shape(mask=mask)
    if image.ndim != 2 or mask.ndim != 2:
        raise InputError(f"give one slice and one mask, (H, W) each, not the shapes {image.shape} and {mask.shape}")
    scale = np.divide(image.shape, mask.shape)
    tissue = ndimage.zoom(mask.astype(float), scale, order=1, mode="nearest", grid_mode=True) <= 0
    peak = _SYNDEEPLESION_PEAK_PER_CM
    image, truth = (np.where(tissue, each.clip(0, peak), 0) for each in (image, truth))
    return {"psnr_db": psnr(image, truth, peak), "ssim": ssim(image, truth, peak)}


def aapm(image_hu: Any, truth_hu: Any, metal: Any, pixel_mm: float) -> dict[str, float]:
    """The eight kinds of score of the AAPM CT-MAR challenge (Haneda et al. 2025), for a slice ``(H, W)``.

    The challenge drew its own regions. These are found from the truth, as for :func:`metrics.score`, so the figures
    are not its official ones. ``metal`` is as for :func:`metrics.score`.

    - ``rmse_hu`` and ``ssim``, with a range of 5000 HU, are over the body.
    - ``noise_hu`` is the standard deviation in the 10 mm square of soft tissue where the truth is most uniform.
    - ``sharpness`` is the 90th percentile of Sobel's gradient over the truth's, in the body.
    - ``streak_hu`` is the mean of the highest 5 % of errors less that of the lowest, in soft tissue near the metal.
    - ``metal_dice`` and ``metal_volume``, which is over the true one, are for the pixels above 3000 HU.
    - ``bone_dice`` and ``bone_volume`` are the same for the body's pixels above 150 HU.
    - ``range_shift_mm`` is the largest error in a proton's water-equivalent path through the body, along the rows and
      columns that pass within 30 mm of the metal.
    """
    image, truth = _checked(image_hu, truth_hu, metal, pixel_mm, None)
    if image.ndim != 2 or not truth.body.any():
        raise InputError("the AAPM scores need one slice (H, W), with a truth in HU that shows a body")
    body = truth.body
    tissue = np.where(body, image, truth.hu)  # or the metal would reach into the windows beside it
    inner = ndimage.binary_erosion(body) & body
    steepest, true_steepest = (np.percentile(gradient_size(each)[inner], 90) for each in (tissue, truth.hu))
    true_metal = np.zeros_like(body) if truth.metal is None else truth.metal
    return {
        "rmse_hu": rmse(image[body], truth.hu[body]),
        "noise_hu": _noise(image, truth, pixel_mm),
        "sharpness": float(steepest / true_steepest) if true_steepest else math.nan,
        "streak_hu": streak_amplitude((image - truth.hu)[truth.soft_tissue]),
        "ssim": float(ssim_map(tissue - _AIR_HU, truth.hu - _AIR_HU, _AAPM_RANGE_HU)[body].mean()),
        **_overlap("metal", image > _METAL_HU, true_metal),
        **_overlap("bone", body & (image > _AAPM_BONE_HU), body & (truth.hu > _AAPM_BONE_HU)),
        "range_shift_mm": _range_shift(tissue, truth) * pixel_mm,
    }


def _checked(
    image_hu: Any, truth_hu: Any, metal: Any, pixel_mm: float, slice_mm: float | None
) -> tuple[np.ndarray, Truth]:
    given = {} if metal is None else {"metal": metal}
    image, truth, *shares = same_shape(image_hu=image_hu, truth_hu=truth_hu, **given)
    if image.ndim not in (2, 3):
        raise InputError(f"give one slice (H, W) or one volume (slices, H, W), not the shape {image.shape}")
    if not pixel_mm > 0 or not (slice_mm is None or slice_mm > 0):
        raise InputError("pixel_mm and slice_mm should be above 0")
    return image.astype(float), Truth(truth.astype(float), shares[0] if shares else None, pixel_mm, slice_mm)


def _noise(image: np.ndarray, truth: Truth, pixel_mm: float) -> float:
    side = max(round(_UNIFORM_MM / pixel_mm), 3) | 1
    fits = ndimage.minimum_filter(truth.body & (np.abs(truth.hu) < _AAPM_BONE_HU), side, mode="constant")
    if not fits.any():
        return math.nan
    variance = ndimage.uniform_filter(truth.hu**2, side) - ndimage.uniform_filter(truth.hu, side) ** 2
    centre = np.unravel_index(np.where(fits, variance, np.inf).argmin(), image.shape)
    return float(image[tuple(slice(at - side // 2, at + side // 2 + 1) for at in centre)].std())


def _overlap(name: str, found: np.ndarray, true: np.ndarray) -> dict[str, float]:
    volume = float(found.sum() / true.sum()) if true.any() else math.nan
    return {f"{name}_dice": dice(found, true), f"{name}_volume": volume}


def _range_shift(image: np.ndarray, truth: Truth) -> float:
    """In pixels."""
    error = np.interp(image, *_STOPPING_POWER) - np.interp(truth.hu, *_STOPPING_POWER)
    target = truth.near if truth.near.any() else truth.body
    return float(max(np.abs(error.sum(axis))[target.any(axis)].max() for axis in (0, 1)))
