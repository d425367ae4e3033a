"""Warnings for a scan whose scanner file is probably wrong."""

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam, FanBeam

_TISSUE_HU = (-350.0, 600.0)
_SAMPLES, _FARTHEST_SHIFT = 96, 0.1  # of the views and of the bins; of the detector
_CLEARLY_BETTER, _NEGLIGIBLE, _POOR = 0.6, 0.004, 0.12
_ADVICE = "check [geometry], or the image will be blurred or doubled"


def of_units(hu: np.ndarray) -> list[str]:
    """Most of a patient is close to water."""
    density = ndimage.uniform_filter(np.nan_to_num(hu), 5) + 1000
    ordered = np.sort(density[density > 0])
    if not ordered.size:
        return ["the image holds nothing denser than air; check the sinogram and [data] kind"]
    # The density of the pixel in the middle of the mass, with metal counted for no more than the densest tissue.
    mass = np.cumsum(np.minimum(ordered, np.percentile(ordered, 95)), dtype=float)
    typical = ordered[np.searchsorted(mass, mass[-1] / 2)] - 1000
    if _TISSUE_HU[0] < typical < _TISSUE_HU[1]:
        return []
    return [
        f"most of the object is near {typical:.0f} HU, {typical / 1000 + 1:.2g} times as dense as water; if it is a "
        "patient, check that lengths are in mm, and [data] kind and water_per_cm"
    ]


def of_geometry(lines: np.ndarray, beam: Beam) -> list[str]:
    """Whether line integrals ``(views, bins)`` agree with themselves, as the beam says that they should."""
    if beam.angles_deg is not None or min(beam.shape) < 32 or not lines.mean() > 0.01:
        return []
    if abs(beam.arc_deg) < 270:
        return [] if isinstance(beam, FanBeam) else _of_centre_of_mass(lines, beam)
    smooth = ndimage.gaussian_filter1d(lines, 1.0, axis=1)
    own = _mismatch(smooth, beam)
    if own < _NEGLIGIBLE:
        return []
    rivals = {"the opposite sign of arc_deg, or of reverse_bins": beam.replace(reverse_bins=not beam.reverse_bins)}
    centre = beam.central_bin
    for reach in (_FARTHEST_SHIFT * beam.bins, _FARTHEST_SHIFT * beam.bins / 5, _FARTHEST_SHIFT * beam.bins / 25):
        tried = np.clip(centre + np.linspace(-reach, reach, 11), 0, beam.bins - 1)
        centre = min(tried, key=lambda value: _mismatch(smooth, beam.replace(center_bin=value)))
    if abs(centre - beam.central_bin) > 0.75:
        rivals[f"center_bin = {centre:.1f}"] = beam.replace(center_bin=centre)
    best, words = min((_mismatch(smooth, rival), words) for words, rival in rivals.items())
    if best < _CLEARLY_BETTER * own:
        return [f"opposite rays agree better with {words}; {_ADVICE}"]
    return [f"opposite rays differ by {own:.0%}; {_ADVICE}"] if own > _POOR else []


def _mismatch(lines: np.ndarray, beam: Beam) -> float:
    """How much a sample of rays differ from those that run the other way along the same lines."""
    views, bins = (np.linspace(0, side - 1, _SAMPLES).round().astype(int) for side in beam.shape)
    turned = np.degrees(np.pi - 2 * beam.fan_angles()[bins]) * np.sign(beam.arc_deg)
    step = abs(beam.arc_deg) / beam.views
    opposite = np.broadcast_arrays((views[:, None] * step + turned) % 360 / step, 2 * beam.central_bin - bins)
    there, here = ndimage.map_coordinates(lines, opposite, order=1, cval=np.nan), lines[np.ix_(views, bins)]
    seen = np.isfinite(there)
    total = np.abs(there + here)[seen].sum() / 2
    return float(np.abs(there - here)[seen].sum() / total) if total > 0 else np.inf


def _of_centre_of_mass(lines: np.ndarray, beam: Beam) -> list[str]:
    """In a parallel beam it swings about the central bin, provided that the detector sees the whole object."""
    totals = lines.sum(1)
    if abs(beam.arc_deg) < 150 or totals.min() <= 0 or np.abs(lines[:, [0, -1]]).mean() > 0.02 * lines.mean():
        return []
    angles, centres = beam.view_angles(), lines @ np.arange(beam.bins) / totals
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centre = np.linalg.lstsq(waves, centres, rcond=None)[0][0]
    if abs(centre - beam.central_bin) < max(2.0, 0.01 * beam.bins):  # beam hardening moves it a little
        return []
    return [f"the object turns about center_bin = {centre:.1f}, not {beam.central_bin:g}; {_ADVICE}"]
