"""A scale for data that have none: ``HU = 1000 (value - bulk) / (bulk - air)``.

The levels of air and of the object's bulk material are peaks of the images' histogram.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage
from torch import Tensor

from torchmar.physics.materials import USUAL_THRESHOLD_HU
from torchmar.support.errors import InputError

Values = TypeVar("Values", float, np.ndarray, Tensor)
WINDOW_HU = (-1200.0, 1000.0)
_LIGHTEST_HU = 2200.0  # a peak must be this far above the bulk to be metal, since bone is not
_CLIPPED_PIXELS, _LOWEST_CLIP_HU = 6, 1900.0  # bone reaches a lower end of the scale
_AIR_HU, _BONE_HU, _NARROWEST_HU = -500.0, 500.0, 10.0  # below, above, and the least range of any CT image
_LEAST_AIR = 0.01  # of the pixels
_OCTAVES, _STEPS = 10, 40  # the bulk's histogram spans so many doublings, in so many steps each
_ALIKE = 0.12  # the pixels of one material differ by about this share


class Levels(NamedTuple):
    """In the data's own units."""

    air: float
    bulk: float
    threshold: float

    @property
    def per_hu(self) -> float:
        return (self.bulk - self.air) / 1000

    def to_hu(self, values: Values) -> Values:
        return (values - self.bulk) * (1000 / (self.bulk - self.air))

    def from_hu(self, hu: Values) -> Values:
        return hu * self.per_hu + self.bulk


def find_levels(images: Sequence[np.ndarray], *, air: float | None = None) -> Levels:
    """From some slices, which should include the densest. NaN marks padding.

    Metal is what is four times as dense as the bulk, as 3000 HU is. If nothing reaches well past that, the threshold
    is the top of a clipped scale, or halfway up to the densest material, if that is denser than any bone.
    """
    values = typical_values(images)
    if not values.size or not np.ptp(values):
        raise InputError("is uniform, so it has no bulk material to find; check the input")
    air = air_level(values) if air is None else air
    bulk = air + bulk_level(values - air)
    levels = Levels(air, bulk, bulk + (bulk - air) * USUAL_THRESHOLD_HU / 1000)
    smooth = [ndimage.median_filter(np.nan_to_num(image, nan=air), 2) for image in images]
    densest = int(np.argmax([image.max() for image in smooth]))
    hu = levels.to_hu(np.nan_to_num(images[densest], nan=air))
    peak, clipped = levels.to_hu(float(smooth[densest].max())), (hu == hu.max()).sum() >= _CLIPPED_PIXELS
    if clipped:
        threshold, likely = float(hu.max()), peak > _LOWEST_CLIP_HU
    else:  # bone fades into the tissue through all densities, and a metal stands apart
        threshold, likely = peak / 2, peak > _LIGHTEST_HU and (hu > 0.6 * peak).sum() > (hu > 0.3 * peak).sum() / 2
    if likely and threshold < USUAL_THRESHOLD_HU:
        return levels._replace(threshold=levels.from_hu(threshold))
    return levels


def typical_values(images: Sequence[np.ndarray]) -> np.ndarray:
    """A sample of slightly smoothed pixels from the circle that a scanner fills."""
    samples = []
    for image in images:
        rows, columns = (np.linspace(-1, 1, side) for side in image.shape)
        step = max(min(image.shape) // 128, 1)
        near = np.stack([np.roll(image, shift, (0, 1))[::step, ::step] for shift in np.ndindex(2, 2)]).mean(0)
        samples.append(near[(np.hypot(rows[::step, None], columns[::step]) < 0.96) & np.isfinite(near)])
    return np.concatenate(samples).astype(float)


def air_level(values: np.ndarray) -> float:
    """The lowest peak of the histogram that holds a fair number of pixels."""
    from scipy import signal  # slow to import, and only uncalibrated data come here

    low, high = np.quantile(values, [0.002, 0.98])
    if low == high:
        return float(low)
    counts, edges = np.histogram(values, 104, (low - (high - low) / 50, high + (high - low) / 50))
    smooth = np.pad(ndimage.gaussian_filter1d(counts.astype(float), 1.5, mode="constant"), 1)
    peaks = signal.find_peaks(smooth, prominence=_LEAST_AIR * len(values) / 8)[0] - 1
    place = peaks[0] if len(peaks) else 2
    near = values[(values >= edges[max(place - 3, 0)]) & (values <= edges[min(place + 4, len(counts))])]
    return float(np.median(near)) if near.size else float(low)


def bulk_level(densities: np.ndarray) -> float:
    """The commonest density above air. By area a foam or a holder would win, and by mass the metal: so by its root."""
    if not (densities := densities[densities > 0]).size:
        raise InputError("holds nothing denser than air, so it has no bulk material to find; check the input")
    octaves = np.log2(densities)
    span = octaves.max() - _OCTAVES, octaves.max() + 0.5
    weights, edges = np.histogram(octaves, _OCTAVES * _STEPS, span, weights=np.sqrt(densities))
    peak = edges[ndimage.gaussian_filter1d(weights, _ALIKE * _STEPS, mode="constant").argmax()]
    return float(np.median(densities[np.abs(octaves - peak) < 3 * _ALIKE]))


def doubt_of_hu(images: Sequence[np.ndarray]) -> tuple[str, bool] | None:
    """Why some slices do not seem to be in HU, and whether that is plain. NaN marks padding."""
    values = typical_values(images)
    if not values.size or not np.ptp(values):
        return None
    darkest, brightest = np.quantile(values, [0.02, 0.995])
    span = f"its values lie from {darkest:.4g} to {brightest:.4g}"
    if darkest < _AIR_HU:  # unless the intercept was applied twice
        twice = darkest < 3 * _AIR_HU and (abs(values + 1000) < 150).mean() > 0.1 > 5 * (abs(values) < 150).mean()
        return (f"it shows no soft tissue: {span}", False) if twice and brightest > 1.5 * _AIR_HU else None
    # A close view of soft tissue and bone has no air either. But bone is not as uniform as a body is.
    dense = values[values > _BONE_HU]
    body = np.median(dense) if dense.size > 0.05 * values.size else 0.0
    uniform = body > 1.6 * _BONE_HU and np.mean(abs(dense / body - 1) < 1.5 * _ALIKE) > 0.6
    plain = uniform or (dense.size > 0.3 * values.size and values.min() >= 0) or np.ptp(values) < _NARROWEST_HU
    return (f"it shows no air or fat: {span}", bool(plain)) if plain or values.min() >= 0 else None
