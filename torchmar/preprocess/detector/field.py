"""How the beam falls on the detector: a collimator's shadows, a round field, and shading without a flat field.

An object darkens the middle of a row, and moves. What darkens its ends in every view belongs to the beam. So each row
is followed from its ends to the axis, and is air for as long as it stands still and gets no darker.
"""

import numpy as np
from scipy import ndimage

from torchmar.preprocess.detector.air import VARIES

_SHADOW = 1.0  # in the log: a shadow has at most 37 % of the light that falls further in
_PENUMBRA = 0.05  # in the log, from one pixel to the next
_EDGE = 0.04  # of the detector: the widest edge of a shadow across the rows
_NO_DARKER, _STILL = 0.02, 0.01  # in the log, beside the noise
_LEAST_AIR = 0.03  # of a row, on one side of the axis
_HALF_FAN = 0.6  # a side of the detector that is shorter than this, over the other, lies behind the object


def find_shadows(lines: np.ndarray, axis_bin: float, axis_row: float) -> np.ndarray:
    """``(rows, bins)``: what lies outside the beam, from some views' line integrals ``(views, rows, bins)``."""
    rank = len(lines) // 10
    brightest = np.partition(lines, rank, axis=0)[rank].clip(0)
    shadows = np.zeros(brightest.shape, bool)
    for side in _sides(brightest.shape[1], axis_bin):
        shadows[:, side] = _from_the_end(brightest[:, side])
    profile = np.quantile(brightest, _LEAST_AIR, axis=1)
    for side in _sides(len(profile), axis_row):
        rows, reach = profile[side], max(round(_EDGE * len(profile)), 2)
        # A body that is wider than the field also darkens whole rows, but gradually.
        edges = np.flatnonzero(rows[:-reach] - rows[reach:] > _SHADOW)
        count = _from_the_end(rows[None])[0].sum()
        if len(edges) and edges[0] < count:
            shadows[side][: min(count, edges[edges < count][-1] + reach)] = True
    return shadows


def _from_the_end(profiles: np.ndarray) -> np.ndarray:
    """The shadow at the start of each of ``(lines, pixels)``, with its penumbra."""
    smooth = ndimage.median_filter(profiles, (1, 5), mode="nearest")
    least = smooth.min(1, keepdims=True)
    nearby = ndimage.minimum_filter1d(least, 2 * round(_EDGE * len(least)) + 1, axis=0)  # a round field's tip is dim
    dark = np.logical_and.accumulate((smooth - nearby > _SHADOW) & (smooth - least > _SHADOW / 4), axis=1)
    falling = np.diff(smooth, append=smooth[:, -1:]) < -_PENUMBRA
    return np.logical_and.accumulate(dark | falling, axis=1) & dark[:, :1]


def find_shading(lines: np.ndarray, following: np.ndarray, usable: np.ndarray, axis_bin: float) -> np.ndarray | None:
    """``(rows, bins)``: the line integral of air, or ``None`` if that is about even, or cannot be seen.

    ``following`` are the views next to those of ``lines``, and ``usable`` marks the pixels that are lit and never
    saturate. Where air is seen, the result is its mean. Across the object it is a paraboloid, plus what that misses on
    either side.
    """
    mean = (lines.mean(0) + following.mean(0)) / 2
    air = _no_darker(mean, usable, axis_bin)
    if not air.any() or np.ptp(np.quantile(mean[air], [0.02, 0.98])) < VARIES:
        return None
    air &= _still(lines, following)
    for side in _sides(air.shape[1], axis_bin):
        air[:, side] &= air[:, side].sum(1, keepdims=True) >= max(_LEAST_AIR * air.shape[1], 3)
    if not len(rows := np.flatnonzero(air.any(1))):
        return None

    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in air.shape), indexing="ij", sparse=True)
    terms = np.broadcast_arrays(1.0, x, y, x * x, x * y, y * y)
    some = tuple(each[:: max(len(each) // 20_000, 1)] for each in np.nonzero(air))
    weights = np.linalg.lstsq(np.stack([term[some] for term in terms], axis=1), mean[some], rcond=1e-3)[0]
    bowl = np.asarray(sum(weight * term for weight, term in zip(weights, terms, strict=True)))
    # Rows that are even, but darker than others, may be all in a holder. That is a step, which no paraboloid fits.
    along_rows = np.median([np.ptp(np.quantile(mean[row, air[row]], [0.02, 0.98])) for row in rows])
    smooth = np.ptp(bowl[air]) > VARIES and np.std((mean - bowl)[air]) < 0.15 * np.std(mean[air])
    if along_rows < VARIES and not smooth:
        return None

    bins, rest = np.arange(air.shape[1]), mean - bowl
    local = ndimage.uniform_filter(rest * air, 5) / ndimage.uniform_filter(air.astype(float), 5).clip(1e-3)
    bridged = np.stack([np.interp(bins, bins[air[row]], local[row, air[row]]) for row in rows])
    bridged = np.stack([np.interp(np.arange(len(air)), rows, column) for column in bridged.T], axis=1)
    bridged = ndimage.gaussian_filter1d(bridged, 0.01 * len(air), axis=0, mode="nearest")
    return np.where(air, mean, bowl + bridged).astype(np.float32)


def _no_darker(mean: np.ndarray, usable: np.ndarray, axis_bin: float) -> np.ndarray:
    """The pixels that are about as bright as any between them and their end of the row."""
    smooth = np.where(usable, ndimage.median_filter(mean, (1, 5), mode="nearest"), np.inf)
    air, sides = np.zeros(mean.shape, bool), _sides(mean.shape[1], axis_bin)
    longest = max(air[:, side].shape[1] for side in sides)
    for side in sides:
        if air[:, side].shape[1] >= _HALF_FAN * longest:
            air[:, side] = smooth[:, side] <= np.minimum.accumulate(smooth[:, side], axis=1) + _NO_DARKER
    return air & usable


def _still(lines: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Where the slope along the row varies no more over the scan than between two views. The tube does not alter it."""
    width = max(lines.shape[-1] // 64, 2)
    kernel = np.r_[np.ones(width), 0, -np.ones(width)] / width
    slopes, later = (ndimage.convolve1d(each, kernel, mode="nearest") for each in (lines, following))
    whole, noise = (ndimage.uniform_filter(each, 3) for each in (slopes.var(0), ((later - slopes) ** 2).mean(0) / 2))
    return whole < 3 * noise + _STILL**2


def _sides(count: int, middle: float) -> list[slice]:
    """From each end to the middle, but for a side that is too short to tell anything."""
    split = min(max(round(middle), 0), count)
    sides = [slice(0, split), slice(count - 1, split - 1 if split else None, -1)]
    return [side for side in sides if len(range(count)[side]) >= 6]
