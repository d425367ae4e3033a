"""Warnings for a scan whose scanner file is probably wrong."""

import numpy as np
from scipy import ndimage

from torchmar.geometry import Beam
from torchmar.methods.known import spread
from torchmar.preprocess.detector import center

_TISSUE_HU = (-350.0, 600.0)
_OVERLAP = 0.6  # of the rays have an opposite in a scan of about 260°
_NEGLIGIBLE, _GOOD, _POOR = 0.004, 0.03, 0.12  # mismatches; a good one at a local minimum needs no search
_CLEARLY_BETTER = 0.6  # another geometry's mismatch, over that of the given one
_SAME_BINS = 0.75  # two centres that are nearer than this give the same image
_ADVICE = "check [geometry], or the image will be blurred or doubled"


def of_units(hu: np.ndarray) -> list[str]:
    """Most of a patient is close to water."""
    if hu.ndim == 3:  # some slices, one below the other
        hu = np.vstack(list(hu[spread(len(hu))]))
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
        f"most of the object is about {float(f'{typical / 1000 + 1:.1g}'):g} times as dense as water; if it is a "
        "patient, check that lengths are in mm, and [data] kind and water_per_cm, and if not, add --uncalibrated"
    ]


def of_geometry(lines: np.ndarray, beam: Beam) -> list[str]:
    """Whether line integrals ``(views, bins)`` agree with themselves, as the beam says that they should."""
    if min(beam.shape) < 32 or not lines.mean() > 0.01:
        return []
    if center.overlap(beam) < _OVERLAP:
        found = center.centre_of_mass(lines, beam)
        if found is None or abs(found - beam.central_bin) < max(2.0, 0.01 * beam.bins):  # hardening moves it a little
            return []
        return [f"the object turns about center_bin = {found:.1f}, not {beam.central_bin:g}; {_ADVICE}"]
    smooth, centre = center.smoothed(lines), beam.central_bin
    own = center.mismatch(smooth, beam, centre)
    if own < _NEGLIGIBLE:
        return []
    mirrored = beam.replace(reverse_bins=not beam.reverse_bins)
    rivals = {"the opposite sign of arc_deg, or of reverse_bins": center.mismatch(smooth, mirrored, centre)}
    at_minimum = all(center.mismatch(smooth, beam, centre + side * _SAME_BINS) > own for side in (-1, 1))
    found = None if at_minimum and own < _GOOD else center.find_center(lines, beam)
    if found is not None and abs(found - centre) > _SAME_BINS:
        rivals[f'center_bin = {found:.1f}, which "auto" would find'] = center.mismatch(smooth, beam, found)
    words = min(rivals, key=rivals.__getitem__)
    if rivals[words] < _CLEARLY_BETTER * own:
        return [f"opposite rays agree better with {words}; {_ADVICE}"]
    return [f"opposite rays differ by {own:.0%}; {_ADVICE}"] if own > _POOR else []
