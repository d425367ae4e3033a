"""The metal's outline, within all that is brighter than the threshold.

Dense metal blooms, and its streaks reach the top of the scale too. But a streak fades slowly, while metal ends within
a pixel. So the slopes at the edge of a clipped region are continued inward, and the metal is where they lead highest.
"""

import itertools

import numpy as np
from scipy import ndimage, spatial

from torchmar.methods.images.scale import Scale

_HOLE_MM2 = 12.0  # starved metal has dark spots inside; a larger hole is tissue
_EXTENDED = 2.5  # times the threshold: a scale that reaches so far shows the metal's own edge
_HALF, _EDGE_MM = (0.33, 0.55), 3.2  # there it is at this share of the brightest pixel so near: without, with bloom
_STREAK, _REACH_MM = 0.35, 40.0  # and a streak has less than this share of the brightest metal so near
_RINGS_PIXELS = (1.5, 4.0, 10.0)  # bloom is judged in these two rings around what is bright
_BRIGHT_HU, _DARK_HU = (600.0, 1800.0), (-900.0, -100.0)  # by how far the inner is bright and both are dark
_RAGGED, _BLOOMING = 0.2, 0.65  # and by so much of the share of spikes and specks, if these add up to so much
_FOOT = 0.3  # of the threshold: a slope is the rise from there to the top, over the distance that this takes
_SUMMIT, _SUMMIT_PIXELS, _LOWEST = 0.72, 10, 0.35  # of the highest point so near, and of the highest of all
_WIDER, _BLOOM_PIXELS, _HEIGHT = 1.1, 1.7, 0.9  # a summit's disc, from its depth; the least height within it
_SMOOTHING_PIXELS, _FILLED = 1.2, 0.45  # of the outline
_NEAREST = 48  # of the edge's pixels bound the height
_MOSTLY = 0.62  # a piece of which so much is metal has no more than a rim to lose
_SMOOTH = 0.033  # nor has any, if less than this share is ragged
_BALL_PIXELS, _ROUND = 7.0, 1.7  # nor has one so deep, with an area under so many times its largest disc's


def find_metal(scale: Scale, level_hu: float, pixel_mm: float) -> np.ndarray:
    metal = np.zeros_like(scale.padding)
    if not (bright := scale.values >= level_hu).any():
        return metal
    box = around(bright, 2 * round(_RINGS_PIXELS[-1]))
    hu, bright = scale.values[box], _filled(bright[box], pixel_mm)
    if hu.max() > _EXTENDED * level_hu:
        metal[box] = _by_values(hu, bright, pixel_mm, _blooms(hu, bright))
    else:
        metal[box] = _by_slopes(hu, bright, level_hu) if _blooms(hu, bright) else bright
    return metal


def around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    """The box that holds a mask."""
    box = ndimage.find_objects(mask.astype(np.int8))[0]
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)


def _filled(mask: np.ndarray, pixel_mm: float) -> np.ndarray:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    return mask | ((holes > 0) & (np.bincount(holes.ravel())[holes] * pixel_mm**2 < _HOLE_MM2))


def _blooms(hu: np.ndarray, bright: np.ndarray) -> bool:
    """Streaks are both bright and dark. Bone beside the metal is only the one, and air the other."""
    distance = ndimage.distance_transform_edt(~bright)
    rings = [hu[(distance > inner) & (distance < outer)] for inner, outer in itertools.pairwise(_RINGS_PIXELS)]
    if not rings[-1].size:
        return False
    light = np.interp(rings[0], _BRIGHT_HU, (0, 1)).mean()
    dark = sum(np.interp(ring, _DARK_HU, (1, 0)).mean() for ring in rings)
    ragged = _raggedness(bright)
    return bool(min(light, dark) > _BLOOMING / 6 and light + dark + _RAGGED * ragged > _BLOOMING)


def _raggedness(mask: np.ndarray) -> float:
    """The share of spikes, specks and notches."""
    return float(((ndimage.gaussian_filter(mask.astype(float), 2.0) > 0.5) ^ mask).sum() / mask.sum())


def _by_values(hu: np.ndarray, bright: np.ndarray, pixel_mm: float, blooms: bool) -> np.ndarray:
    near, far = (ndimage.maximum_filter(hu, 2 * max(round(mm / pixel_mm), 2) + 1) for mm in (_EDGE_MM, _REACH_MM))
    return bright & ndimage.binary_fill_holes(bright & (hu > _HALF[blooms] * near) & (hu > blooms * _STREAK * far))


def _by_slopes(hu: np.ndarray, bright: np.ndarray, level_hu: float) -> np.ndarray:
    edge = bright & ~ndimage.binary_erosion(bright, border_value=1)
    run = ndimage.distance_transform_edt(hu > _FOOT * level_hu)[edge] + 0.5
    nearby = np.arange(min(_NEAREST, len(run))) + 1
    spans, which = spatial.KDTree(np.argwhere(edge)).query(np.argwhere(bright), nearby)
    height = np.zeros(hu.shape)
    height[bright] = ((spans + 0.5) / run[which]).min(1)
    smooth = ndimage.gaussian_filter(height, 1.0)
    local = ndimage.maximum_filter(smooth, 2 * _SUMMIT_PIXELS + 1)
    summits = bright & (smooth >= _SUMMIT * local) & (smooth >= _LOWEST * smooth.max())
    distance, nearest = ndimage.distance_transform_edt(~summits, return_indices=True)
    depth = ndimage.distance_transform_edt(bright)
    metal = bright & (distance <= _WIDER * depth[tuple(nearest)] - _BLOOM_PIXELS) & (height > _HEIGHT)
    metal = summits | (bright & (ndimage.gaussian_filter((summits | metal).astype(float), _SMOOTHING_PIXELS) > _FILLED))

    pieces, count = ndimage.label(bright, np.ones((3, 3)))
    areas, depths = np.bincount(pieces.ravel()), ndimage.maximum(depth, pieces, np.arange(count + 1))
    mostly = np.bincount(pieces[metal], minlength=count + 1) > _MOSTLY * areas
    balls = (depths >= _BALL_PIXELS) & (areas < _ROUND * np.pi * depths**2)
    return metal | ((mostly | balls | (_raggedness(bright) < _SMOOTH))[pieces] & (height > _HEIGHT / 2))
