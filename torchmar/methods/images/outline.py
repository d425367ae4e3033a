"""The metal's outline, within all that is brighter than the threshold.

Dense metal blooms, and its streaks reach the top of the scale too. But a streak fades slowly, while metal ends within
a pixel. So the slopes at the edge of a clipped region are continued inward, and the metal is where they lead highest.
"""

import numpy as np
from scipy import ndimage, spatial

from torchmar.methods.images.scale import Scale

_HOLE_MM2 = 12.0  # starved metal has dark spots inside; a larger hole is tissue
_EXTENDED = 2.5  # times the threshold: a scale that reaches so far shows the metal's own edge
_EDGE, _EDGE_MM = 0.3, 2.0  # there, the outline is at this share of the brightest pixel so near
_STREAK, _REACH_MM = 0.15, 40.0  # and a streak has less than this share of the brightest metal so near
_RING_PIXELS, _RING_HU, _BLOOMING = (1.5, 8.0), 1200.0, 0.55  # metal blooms if its ring is on average so far off scale
_FOOT = 0.3  # of the threshold: the slope is measured from there up
_NEAREST = 48  # of the edge's pixels bound the height
_SUMMIT, _SUMMIT_PIXELS, _LOWEST = 0.76, 10, 0.34  # of the highest point so near, and of the highest of all
_WIDER, _BLOOM_PIXELS, _SLOPE = 1.1, 1.7, 0.9  # a summit's disc, from its depth; the least height within it
_MOSTLY = 0.62  # a piece of which so much is metal has no more than a rim to lose
_BALL_PIXELS, _ROUND = 7.0, 1.7  # nor has one so deep, with an area under so many times its largest disc's


def find_metal(scale: Scale, level_hu: float, pixel_mm: float) -> np.ndarray:
    metal = np.zeros_like(scale.padding)
    if not (bright := scale.values >= level_hu).any():
        return metal
    box = around(bright, 2 * round(_RING_PIXELS[1]))
    hu, bright = scale.values[box], _filled(bright[box], pixel_mm)
    extended = hu.max() > _EXTENDED * level_hu
    metal[box] = _by_values(hu, bright, pixel_mm) if extended else _by_slopes(hu, bright, level_hu)
    return metal


def around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    """The box that holds a mask."""
    box = ndimage.find_objects(mask.astype(np.int8))[0]
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)


def _filled(mask: np.ndarray, pixel_mm: float) -> np.ndarray:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    return mask | ((holes > 0) & (np.bincount(holes.ravel())[holes] * pixel_mm**2 < _HOLE_MM2))


def _by_values(hu: np.ndarray, bright: np.ndarray, pixel_mm: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(hu, 0.7)
    near, far = (ndimage.maximum_filter(smooth, 2 * max(round(mm / pixel_mm), 2) + 1) for mm in (_EDGE_MM, _REACH_MM))
    return _filled(bright & (hu > _EDGE * near) & (smooth > _STREAK * far), pixel_mm)


def _by_slopes(hu: np.ndarray, bright: np.ndarray, level_hu: float) -> np.ndarray:
    pieces, count = ndimage.label(bright, np.ones((3, 3)))
    distance, nearest = ndimage.distance_transform_edt(~bright, return_indices=True)
    ring = (distance > _RING_PIXELS[0]) & (distance < _RING_PIXELS[1])
    edge = bright & ~ndimage.binary_erosion(bright, border_value=1)
    if not ring.any() or np.abs(hu[ring] - 200).clip(max=_RING_HU).mean() < _BLOOMING * _RING_HU:
        return bright

    run = ndimage.distance_transform_edt(hu > _FOOT * level_hu)[edge] + 0.5
    nearby = np.arange(min(_NEAREST, len(run))) + 1
    spans, which = spatial.KDTree(np.argwhere(edge)).query(np.argwhere(bright), nearby)
    height = np.zeros(hu.shape)
    height[bright] = ((spans + 1) / run[which]).min(1)
    smooth = ndimage.gaussian_filter(height, 1.0)
    local = ndimage.maximum_filter(smooth, 2 * _SUMMIT_PIXELS + 1)
    summits = bright & (smooth >= _SUMMIT * local) & (smooth >= _LOWEST * smooth.max())
    distance, nearest = ndimage.distance_transform_edt(~summits, return_indices=True)
    depth = ndimage.distance_transform_edt(bright)
    radius = _WIDER * depth[tuple(nearest)] - _BLOOM_PIXELS
    metal = summits | (bright & (distance <= radius) & (height > _SLOPE))

    kept = np.bincount(pieces[metal], minlength=count + 1) / np.bincount(pieces.ravel()).clip(1)
    depths = ndimage.maximum(depth, pieces, np.arange(count + 1))
    balls = (depths >= _BALL_PIXELS) & (np.bincount(pieces.ravel()) < _ROUND * np.pi * depths**2)
    return metal | (((kept > _MOSTLY) | balls)[pieces] & (height > _SLOPE / 2))
