"""What an image's flat regions stand for: padding around the field of view, and metal at the top of the scale.

These are decisions about single slices ``(H, W)``, made in NumPy.
"""

import numpy as np
from scipy import ndimage

AIR_HU, USUAL_FLOOR_HU = -1000.0, -1024.0
_HOLE_MM2 = 12.0  # starved metal has dark spots inside; a larger hole is tissue
_REACH_MM, _THICK = 40.0, 0.72  # a streak is thinner than this share of the metal that casts it
_EXPLAINED_HU = 800.0
_HALO_HU = 1200.0
_RIM_PIXELS, _NECK_PIXELS, _BLUR_PIXELS = 2, 4, 1.5
_SURROUND_MM = (2.0, 15.0)


def padding(hu: np.ndarray) -> np.ndarray:
    """Pixels that hold no reading: those that are not finite, and a dark constant that fills a corner."""
    found = ~np.isfinite(hu)
    rows, columns = (np.linspace(-1, 1, side) for side in hu.shape)
    for corner in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
        if hu[corner] <= AIR_HU and not found[corner]:
            same = hu == hu[corner]
            if hu[corner] >= USUAL_FLOOR_HU:  # air and dark streaks have this value too
                same &= np.hypot(rows[:, None], columns) > 1
            labels, _ = ndimage.label(same)
            found |= same & (labels == labels[corner])
    return found


def filled(plateau: np.ndarray, pixel_mm: float) -> np.ndarray:
    """The plateau with its small holes."""
    holes, _ = ndimage.label(ndimage.binary_fill_holes(plateau) & ~plateau)
    return plateau | ((holes > 0) & (np.bincount(holes.ravel())[holes] * pixel_mm**2 < _HOLE_MM2))


def severity_hu(hu: np.ndarray, plateau: np.ndarray, pixel_mm: float) -> float:
    """How far from water the plateau's surroundings typically are."""
    distance = ndimage.distance_transform_edt(~plateau) * pixel_mm
    around = hu[(distance > _SURROUND_MM[0]) & (distance < _SURROUND_MM[1])]
    return float(np.median(np.abs(around))) if around.size else 0.0


def thick_parts(plateau: np.ndarray, pixel_mm: float) -> np.ndarray:
    """The part that is surely metal: discs nearly as wide as the widest that fits into the plateau nearby."""
    depth = ndimage.distance_transform_edt(plateau)
    centres = plateau & (depth >= _THICK * ndimage.maximum_filter(depth, 2 * round(_REACH_MM / pixel_mm) + 1))
    distance, nearest = ndimage.distance_transform_edt(~centres, return_indices=True)
    discs = plateau & (distance <= depth[tuple(nearest)])
    return plateau & (discs | ndimage.binary_closing(discs, iterations=_NECK_PIXELS))  # a screw stays in one piece


def outliers(plateau: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """The part of the plateau that is more than a rim of its thick parts: thin metal, or streaks."""
    return plateau & (ndimage.distance_transform_edt(~thick) > _RIM_PIXELS)


def without_streaks(plateau: np.ndarray, thick: np.ndarray, streaks_hu: np.ndarray) -> np.ndarray:
    """The plateau less each thin piece that ``streaks_hu``, the thick parts' artifact, accounts for."""
    pieces, count = ndimage.label(plateau & ~thick)
    judged = outliers(plateau, thick)
    sizes, sums = (np.bincount(pieces[judged], weights, count + 1) for weights in (None, streaks_hu[judged]))
    return plateau & ~(sums > _EXPLAINED_HU * sizes)[pieces]


def without_halo(metal: np.ndarray, artifact_hu: np.ndarray) -> np.ndarray:
    """The mask less its clipped halo. A real edge is steep, so where a halo fades slowly outside, as much lies inside."""
    depth = ndimage.distance_transform_edt(metal)
    halo = ndimage.distance_transform_edt(metal | (artifact_hu > _HALO_HU)) - depth
    core = depth >= ndimage.maximum_filter(depth, 2 * round(depth.max() / 2) + 1) / 2
    return metal & (core | (depth > 2 * (ndimage.gaussian_filter(halo, _BLUR_PIXELS) - _BLUR_PIXELS)))
