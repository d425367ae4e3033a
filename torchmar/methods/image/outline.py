"""The metal's outline, within all that is brighter than the threshold.

Without bloom that is all metal. But dense metal blooms, and its streaks reach the top of the scale too. On an extended
scale the outline then lies near half the local maximum. On a clipped one the values are lost. But a streak fades
slowly, while metal ends within a pixel, so the slopes at the clipped region's edge are continued inward:

    height(x) = min over edge pixels e of (|x - e| + 1/2) / run(e)

where run(e) is the distance over which the image rises from 0.3 of the threshold to e. The metal lies around the
summits of that height.
"""

import itertools

import numpy as np
from scipy import ndimage

from torchmar.methods.image.scale import Scale

_HOLE_MM2 = 12.0  # photon starvation leaves dark spots in metal; a larger hole is tissue

# Whether there is bloom: a score of how bright and how dark the surroundings are, and how ragged the outline.
_RINGS_PIXELS = (1.5, 4.0, 10.0)  # the bounds of two rings around what is over the threshold
_BRIGHT_HU = (600.0, 1800.0)  # a pixel of the inner ring counts as bright, from 0 to 1
_DARK_HU = (-900.0, -100.0)  # and one of either ring as dark, from 1 to 0
_RAGGED_WEIGHT, _BLOOM_SCORE = 0.2, 0.65

# On an extended scale.
_EXTENDED = 2.5  # times the threshold: a scale that reaches so far shows the metal's own edge
_HALF_MAXIMUM, _EDGE_MM = (0.33, 0.55), 3.2  # the edge's share of the maximum so near: without bloom, and with it
_STREAK, _STREAK_MM = 0.35, 40.0  # a streak has less than this share of the brightest metal so near

# On a clipped scale. A height of 1 is one rise above the edge.
_FOOT = 0.3  # of the threshold: where a run begins
_NEAREST = 48  # of the edge's pixels enter the minimum, which bounds the time
_SUMMIT, _SUMMIT_PIXELS = 0.72, 10  # a summit has this share of the greatest height so near
_LOWEST_SUMMIT = 0.35  # and this share of the greatest of all
_DISC, _BLOOM_PIXELS = 1.1, 1.7  # the metal around it has a radius of so many times its depth, less the bloom
_LEAST_HEIGHT = 0.9  # of metal within that disc
_SMOOTHING_PIXELS, _SMOOTHED_SHARE = 1.2, 0.45  # the Gaussian and the threshold that round the outline off

# A connected piece loses no more than its rim if one of these holds.
_MOSTLY_METAL = 0.62  # so much of it is metal already
_SMOOTH = 0.033  # less than this share of all pieces is ragged
_BALL_PIXELS, _BALL_AREA = 7.0, 1.7  # it is so deep, and under so many times its largest disc: a joint's head


def find_metal(scale: Scale, level_hu: float, pixel_mm: float) -> np.ndarray:
    metal = np.zeros_like(scale.padding)
    if not (bright := scale.values >= level_hu).any():
        return metal
    box = _box_around(bright, 2 * round(_RINGS_PIXELS[-1]))
    hu, bright = scale.values[box], _filled(bright[box], pixel_mm)
    if hu.max() > _EXTENDED * level_hu:
        metal[box] = _by_values(hu, bright, pixel_mm, _blooms(hu, bright))
    else:
        metal[box] = _by_slopes(hu, bright, level_hu) if _blooms(hu, bright) else bright
    return metal


def _box_around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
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
    return bool(min(light, dark) > _BLOOM_SCORE / 6 and light + dark + _RAGGED_WEIGHT * ragged > _BLOOM_SCORE)


def _raggedness(mask: np.ndarray) -> float:
    """The share of spikes, specks and notches."""
    return float(((ndimage.gaussian_filter(mask.astype(float), 2.0) > 0.5) ^ mask).sum() / mask.sum())


def _by_values(hu: np.ndarray, bright: np.ndarray, pixel_mm: float, blooms: bool) -> np.ndarray:
    near, far = (ndimage.maximum_filter(hu, 2 * max(round(mm / pixel_mm), 2) + 1) for mm in (_EDGE_MM, _STREAK_MM))
    metal = bright & (hu > _HALF_MAXIMUM[blooms] * near) & (hu > blooms * _STREAK * far)
    return bright & ndimage.binary_fill_holes(metal)


def _by_slopes(hu: np.ndarray, bright: np.ndarray, level_hu: float) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to import, and only clipped images with bloom need it

    edge = bright & ~ndimage.binary_erosion(bright, border_value=1)
    run = ndimage.distance_transform_edt(hu > _FOOT * level_hu)[edge] + 0.5
    nearby = np.arange(min(_NEAREST, len(run))) + 1
    spans, which = KDTree(np.argwhere(edge)).query(np.argwhere(bright), nearby)
    height = np.zeros(hu.shape)
    height[bright] = ((spans + 0.5) / run[which]).min(1)
    smooth = ndimage.gaussian_filter(height, 1.0)
    local = ndimage.maximum_filter(smooth, 2 * _SUMMIT_PIXELS + 1)
    summits = bright & (smooth >= _SUMMIT * local) & (smooth >= _LOWEST_SUMMIT * smooth.max())
    distance, nearest = ndimage.distance_transform_edt(~summits, return_indices=True)
    depth = ndimage.distance_transform_edt(bright)
    metal = bright & (distance <= _DISC * depth[tuple(nearest)] - _BLOOM_PIXELS) & (height > _LEAST_HEIGHT)
    rounded = ndimage.gaussian_filter((summits | metal).astype(float), _SMOOTHING_PIXELS) > _SMOOTHED_SHARE
    metal = summits | (bright & rounded)

    pieces, count = ndimage.label(bright, np.ones((3, 3)))
    areas, depths = np.bincount(pieces.ravel()), ndimage.maximum(depth, pieces, np.arange(count + 1))
    mostly = np.bincount(pieces[metal], minlength=count + 1) > _MOSTLY_METAL * areas
    balls = (depths >= _BALL_PIXELS) & (areas < _BALL_AREA * np.pi * depths**2)
    return metal | ((mostly | balls | (_raggedness(bright) < _SMOOTH))[pieces] & (height > _LEAST_HEIGHT / 2))
