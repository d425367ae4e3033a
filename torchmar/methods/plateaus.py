"""What an image's flat regions stand for: padding around the field of view, and metal at the top of the scale.

These are decisions about single slices ``(H, W)``, made in NumPy.
"""

import numpy as np
from scipy import ndimage

AIR_HU, USUAL_FLOOR_HU = -1000.0, -1024.0
_HOLE_MM2 = 12.0  # starved metal has dark spots inside; a larger hole is tissue
_REACH_MM, _THICK = 40.0, 0.72  # a streak is thinner than this share of the metal that casts it
_NECK = 0.55
_EXPLAINED_HU = 800.0
_HALO_HU = 1200.0
_RIM_PIXELS, _BLUR_PIXELS = 2, 1.5
_RINGS_MM = ((2.0, 20.0), (20.0, 45.0))  # the inner one may be all bone
_CLIPPING_HU = (500.0, 900.0)
_FAINT_HU, _TOOTH_HU = 75.0, 1500.0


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


def severity_hu(hu: np.ndarray, in_trace_hu: np.ndarray, plateau: np.ndarray, pixel_mm: float) -> float:
    """How strong the streaks around the plateau are. ``in_trace_hu`` is what interpolation would subtract.

    Bone can pass for a bright streak, so the dark ones are measured. Once they are clipped, all that is there counts.
    """
    distance = ndimage.distance_transform_edt(~plateau) * pixel_mm
    rings = [(distance > inner) & (distance <= outer) for inner, outer in _RINGS_MM]
    if not (rings := [ring for ring in rings if ring.any()]):
        return 0.0
    dark = ndimage.gaussian_filter(-np.maximum(hu, in_trace_hu), 1.0)
    darkness = max(np.percentile(dark[ring], 95) for ring in rings)
    return float(max(darkness, np.interp(darkness, _CLIPPING_HU, (0, 2)) * np.median(np.abs(hu[rings[0]]))))


def is_enamel(hu: np.ndarray, plateau: np.ndarray, severity_hu: float) -> bool:
    """Whether the plateau casts no streaks, and only tops something that is nearly as dense."""
    rim = ndimage.binary_dilation(plateau, iterations=_RIM_PIXELS) & ~plateau
    return severity_hu < _FAINT_HU and rim.any() and bool(np.median(hu[rim]) > _TOOTH_HU)


def thick_parts(plateau: np.ndarray, pixel_mm: float) -> np.ndarray:
    """The part that is surely metal: discs nearly as wide as the widest that fits into the plateau nearby."""
    depth = ndimage.distance_transform_edt(plateau)
    share = depth / np.maximum(ndimage.maximum_filter(depth, 2 * round(_REACH_MM / pixel_mm) + 1), 1)
    (thick, count), (necks, _) = (ndimage.label(share >= least, np.ones((3, 3))) for least in (_THICK, _NECK))
    joined = np.bincount(ndimage.maximum(necks, thick, np.arange(1, count + 1)), minlength=necks.max() + 1) > 1
    ridge = depth > ndimage.maximum_filter(depth, 5) - 1
    centres = (thick > 0) | (joined[necks] & ridge)  # a screw with a waist stays in one piece
    distance, nearest = ndimage.distance_transform_edt(~centres, return_indices=True)
    return plateau & (distance <= depth[tuple(nearest)])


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
    """The mask less its clipped halo. Metal has a steep edge, so a halo that fades slowly outside goes on inside."""
    depth = ndimage.distance_transform_edt(metal)
    halo = ndimage.distance_transform_edt(metal | (artifact_hu > _HALO_HU)) - depth
    core = depth >= ndimage.maximum_filter(depth, 2 * round(depth.max() / 2) + 1) / 2
    return metal & (core | (depth > 2 * (ndimage.gaussian_filter(halo, _BLUR_PIXELS) - _BLUR_PIXELS)))
