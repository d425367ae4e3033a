"""The metal's outline, within all that reaches the level from which a pixel may be metal.

Without bloom that is all metal. But dense metal blooms, and its streaks reach the top of the scale too. On an extended
scale the outline then lies near half the local maximum. On a clipped one the values are lost. But a streak fades
slowly, while metal ends within a pixel, so the slopes at the clipped region's edge are continued inward:

    height(x) = min over edge pixels e of (|x - e| + 1/2) / run(e)

where run(e) is the distance over which the image rises from the slope's foot to e. The metal lies in discs around the
summits of that height. Along a screw the bloom is so wide that those are too thin. There the dark streaks show the
metal: it fills each long or slender clipped line that runs into a black streak at both ends.
"""

import itertools

import numpy as np
from scipy import ndimage

from torchmar.methods.image.tuning import Tuning

_NEAREST = 48  # of the edge's pixels enter the minimum, which bounds the time
_MOST_ENDS = 150  # edge pixels that are tried as the ends of such lines, which bounds the time


def find_metal(hu: np.ndarray, level_hu: float, pixel_mm: float, tuning: Tuning) -> np.ndarray:
    metal = np.zeros(hu.shape, bool)
    if not (bright := hu >= level_hu).any():
        return metal
    margin = 2 * round(tuning.rings_pixels[-1])
    sides = ndimage.find_objects(bright.astype(np.int8))[0]
    box = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in sides)
    hu = hu[box]
    bright = _without_holes(bright[box], tuning.hole_mm2 / pixel_mm**2)
    blooms = _blooms(hu, bright, tuning)
    if hu.max() > tuning.extended_scale * level_hu:
        peaks = ndimage.maximum_filter(hu, 2 * max(round(tuning.edge_mm / pixel_mm), 2) + 1)
        kept = (hu > tuning.edge_shares[blooms] * peaks) & (hu > blooms * tuning.streak_share * hu.max())
        metal[box] = bright & ndimage.binary_fill_holes(bright & kept)
    elif blooms:
        metal[box] = _by_slopes(hu, bright, level_hu, tuning) | _by_streaks(hu, bright, pixel_mm, tuning)
    else:
        metal[box] = bright
    return metal


def _without_holes(mask: np.ndarray, most_pixels: float) -> np.ndarray:
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    return mask | ((holes > 0) & (np.bincount(holes.ravel())[holes] < most_pixels))


def _blooms(hu: np.ndarray, bright: np.ndarray, tuning: Tuning) -> bool:
    """Streaks are both bright and dark. Bone beside the metal is only the one, and air the other."""
    distance = ndimage.distance_transform_edt(~bright)
    rings = [hu[(distance > inner) & (distance < outer)] for inner, outer in itertools.pairwise(tuning.rings_pixels)]
    if not rings[-1].size:
        return False
    light = np.interp(rings[0], tuning.bright_hu, (0, 1)).mean()
    dark = sum(np.interp(ring, tuning.dark_hu, (1, 0)).mean() for ring in rings)
    return bool(min(light, dark) > tuning.bloom_score / 6 and light + dark > tuning.bloom_score)


def _by_slopes(hu: np.ndarray, bright: np.ndarray, level_hu: float, tuning: Tuning) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to import, and only clipped images with bloom need it

    edge = bright & ~ndimage.binary_erosion(bright, border_value=1)
    run = ndimage.distance_transform_edt(hu > tuning.foot_share * level_hu)[edge] + 0.5
    spans, nearest = KDTree(np.argwhere(edge)).query(np.argwhere(bright), np.arange(min(_NEAREST, len(run))) + 1)
    height = np.zeros(hu.shape)
    height[bright] = ((spans + 0.5) / run[nearest]).min(1)

    smooth = ndimage.gaussian_filter(height, 1.0)
    local = ndimage.maximum_filter(smooth, 2 * round(tuning.rings_pixels[-1]) + 1)
    summits = bright & (smooth >= tuning.summit_share * local) & (smooth >= tuning.streak_share * smooth.max())
    distance, summit = ndimage.distance_transform_edt(~summits, return_indices=True)
    radius = ndimage.distance_transform_edt(bright)[tuple(summit)] - 1  # the largest disc there, less its rim
    metal = summits | (bright & (distance <= radius) & (height > tuning.least_height))

    # A connected piece that is mostly metal already, such as the head of a joint, loses only its rim.
    pieces, count = ndimage.label(bright, np.ones((3, 3)))
    mostly = np.bincount(pieces[metal], minlength=count + 1) > tuning.mostly_metal * np.bincount(pieces.ravel())
    return metal | (mostly[pieces] & (height > tuning.least_height / 2))


def _by_streaks(hu: np.ndarray, bright: np.ndarray, pixel_mm: float, tuning: Tuning) -> np.ndarray:
    black = hu < tuning.dark_hu[0]
    ends = np.argwhere(bright & ndimage.binary_dilation(black, np.ones((3, 3)), iterations=2))
    ends = ends[:: len(ends) // _MOST_ENDS + 1]
    first, last = (ends[each].T[..., None] for each in np.triu_indices(len(ends), 1))  # (2, lines, 1)
    length = np.hypot(*(last - first))
    beyond = (last - first) / length * np.arange(3, 7)  # pixels past an end, which must be black

    def all_in(mask: np.ndarray, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(mask, points, order=0).all(-1)

    chosen = all_in(black, first - beyond) & all_in(black, last + beyond)
    points = first[:, chosen] + (last - first)[:, chosen] * np.linspace(0, 1, int(length.max(initial=0)) + 2)
    width = 2 * ndimage.map_coordinates(ndimage.distance_transform_edt(bright), points, order=0).max(-1, initial=0)
    length = length[chosen, 0]
    long = (length * pixel_mm > tuning.line_mm) | (length > tuning.slender * width)
    metal = np.zeros_like(bright)
    metal[tuple(points[:, long & all_in(bright, points)].round().astype(int))] = True
    return metal
