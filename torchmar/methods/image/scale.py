"""The pixels that hold no reading, or only a bound: padding, and the two ends of the file's scale."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

AIR_HU = -1000.0
USUAL_FLOOR_HU = -1024.0  # of a 12-bit file
_FEWEST_CLIPPED = 10  # pixels with the greatest value: so many are not equal by chance
_LOWEST_CLIP_HU = 1500.0  # a scale that ends lower clips bone too, so no threshold would tell the metal


class Scale(NamedTuple):
    values: np.ndarray  # the image, with air for padding
    padding: np.ndarray
    ceiling: np.ndarray  # the scanner's FBP gave this value or more
    floor: np.ndarray  # it gave this value or less


def read_scale(hu: np.ndarray, metal_hu: float) -> Scale:
    """Whatever reaches ``metal_hu`` counts as clipped, as on the extended scale it is metal or a violent streak."""
    padding = _padding(hu)
    values = np.where(padding, np.float32(AIR_HU), hu)
    ceiling = values >= metal_hu
    return Scale(values, padding, ceiling, values <= AIR_HU)


def low_clip(scale: Scale) -> tuple[str, ...]:
    """A warning for an image without metal, if its scale ends below the threshold."""
    peak = scale.values.max()
    if peak < _LOWEST_CLIP_HU or (scale.values == peak).sum() < _FEWEST_CLIPPED:
        return ()
    return (f"the image is clipped at {peak:g} HU, too low to count as metal; if it is, add --threshold-hu {peak:g}",)


def _padding(hu: np.ndarray) -> np.ndarray:
    """Pixels that are not finite, and a dark constant that fills a corner."""
    found = ~np.isfinite(hu)
    for corner in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
        if hu[corner] <= AIR_HU and not found[corner]:
            same = hu == hu[corner]
            if hu[corner] >= USUAL_FLOOR_HU:  # air and dark streaks have this value too
                same &= _outside_circle(hu.shape)
            labels, _ = ndimage.label(same)
            found |= same & (labels == labels[corner])
    return found


@functools.lru_cache(maxsize=2)
def _outside_circle(shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (np.linspace(-1, 1, side) for side in shape)
    return np.hypot(rows[:, None], columns) > 1
