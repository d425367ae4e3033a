"""Warnings for a scanner file that is probably wrong, and for settings that have no effect."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy import ndimage

from torchmar.geometry import Beam, ConeBeam
from torchmar.methods.factory import unread_settings
from torchmar.methods.image.method import settings_read_for_images
from torchmar.methods.registry import method_class
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import USUAL_KVP, Calibration, DataFormat
from torchmar.physics.scan import Scan
from torchmar.preprocess.detector import center
from torchmar.preprocess.detector.area import Projections
from torchmar.preprocess.scans import each_scan
from torchmar.projection.filling import along_bins_and_views
from torchmar.support.errors import Note
from torchmar.support.sampling import spread

_TISSUE_HU = (-350.0, 600.0)
_OVERLAP = 0.6  # of the rays have an opposite in a scan of about 260°
_NEGLIGIBLE = 0.004  # these three are mismatches
_GOOD = 0.03  # at a local minimum, it needs no search
_POOR = 0.12
_CLEARLY_BETTER = 0.6  # another geometry's mismatch, over that of the given one
_SAME_BINS = 0.75  # two centres that are nearer than this give the same image
_ADVICE = "check [geometry], or the image will be blurred or doubled"


def of_settings(runs: Sequence[Settings], *, images: bool, also_given: Iterable[str] = ()) -> list[str]:
    """The settings that none of the ``runs`` reads. They differ only in their methods."""
    names = [settings.method for settings in runs]
    if images:
        read = {"uncalibrated"}.union(*map(settings_read_for_images, names))
    else:
        read = {"uncalibrated", "repair_bins", "suppress_rings", "level_air"}
        read = read.union(*(method_class(name).reads for name in names))
    return unread_settings([*runs[0].model_fields_set, *also_given], read, " or ".join(names) + " on images" * images)


def of_assumptions(data: DataFormat, settings: Settings) -> list[str]:
    notes: list[str] = []
    needs_spectrum = data.kind != "water-corrected" or "polyenergetic" in method_class(settings.method).reads
    if needs_spectrum and not settings.uncalibrated and data.kvp is None and data.spectrum is None:
        notes.append(Note(f"the scanner gives neither kvp nor spectrum, so {USUAL_KVP:g} kVp was assumed"))
    if data.kind == "counts" and data.photons is None:
        notes.append(Note("the scanner does not give photons, so the brightest rays were taken to be air"))
    return notes


def of_scan(scan: Scan, ignored: np.ndarray | None) -> list[str]:
    """:func:`of_geometry` for the middle scan of a batch. A cone is judged by its middle plane, if it has one."""
    if not (every := each_scan(scan, ignored)):
        return []
    scan, ignored = every[len(every) // 2]
    beam = scan.scanner.geometry
    if isinstance(beam, ConeBeam):
        plane = Projections.of(scan, ignored).middle_plane()
        return [] if plane is None else of_geometry(plane, beam.fan())
    lines = Calibration(scan.scanner.data)(torch.from_numpy(scan.sinogram)).corrected
    if ignored is not None:
        lines = along_bins_and_views(lines, torch.tensor(ignored))
    return of_geometry(lines.numpy(), beam)


def of_units(hu: np.ndarray) -> list[str]:
    """Most of a patient is close to water."""
    if not len(slices := hu.reshape(-1, *hu.shape[-2:])):
        return []
    hu = np.vstack([slices[number] for number in spread(len(slices))])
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
    smooth = center.smoothed(lines)
    centre = beam.central_bin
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
