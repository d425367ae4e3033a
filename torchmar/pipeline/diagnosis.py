"""Warnings for a scanner file that is probably wrong, and for settings that have no effect."""

import dataclasses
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
from torchmar.physics.scan import Scan, as_stated
from torchmar.preprocess.alignment import review
from torchmar.preprocess.alignment.center import centre_of_mass, has_opposites
from torchmar.preprocess.alignment.coarse import coarse_scan, is_comparable, is_orbit
from torchmar.preprocess.alignment.coverage import Coverage, coverage, is_full_turn
from torchmar.preprocess.alignment.opposites import Correction
from torchmar.preprocess.scans import each_scan
from torchmar.projection.filling import along_bins_and_views
from torchmar.support.errors import Note
from torchmar.support.sampling import spread

_TISSUE_HU = (-350.0, 600.0)
_FEW_LINES = 0.01  # a smaller share of unmeasured lines does not show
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
    """:func:`of_geometry` for the middle scan of a batch."""
    if not (every := each_scan(scan, ignored)):
        return []
    scan, ignored = every[len(every) // 2]
    beam, data = scan.scanner.geometry, scan.scanner.data
    if isinstance(beam, ConeBeam):
        binning = as_stated(scan.scanner).binning
        return of_geometry(scan.sinogram, beam, ignored, counts=data.kind == "counts", binning=binning)
    lines = Calibration(data)(torch.from_numpy(scan.sinogram)).corrected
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


def of_geometry(
    readings: np.ndarray,
    beam: Beam,
    ignored: np.ndarray | None = None,
    *,
    counts: bool = False,
    binning: int = 1,
) -> list[str]:
    """Whether line integrals or ``counts`` agree with themselves as the beam says, and cover the object.

    Advice is in the units of the scanner file, which describes the detector before its ``binning``.
    """
    if not is_orbit(beam) or (is_full_turn(beam) and not is_comparable(beam)):
        return []
    scan = coarse_scan(readings, beam, ignored, counts=counts, most=review.MOST)
    if not np.ptp(scan.lines) > 0:
        return []
    messages = _of_coverage(coverage(scan))
    if is_comparable(beam) and has_opposites(beam):
        checked = review.Review(scan)
        better = checked.better()
        if better is not None and has_opposites(corrected := better.applied(scan.beam)):  # or it may agree by chance
            changes, covered = _changes(better, beam, binning), coverage(dataclasses.replace(scan, beam=corrected))
            return [f"opposite rays agree better with {changes}; {_ADVICE}", *_of_coverage(covered)]
        if better is not None or checked.is_poor():
            messages.append(f"opposite rays do not agree, so the arc or the distances may be wrong; {_ADVICE}")
    elif is_comparable(beam) and not counts and (found := centre_of_mass(readings, beam)) is not None:
        tolerance = max(2.0, 0.01 * beam.bins)  # beam hardening moves it a little
        if abs(found - beam.central_bin) > tolerance:
            messages.append(f"the object turns about center_bin = {found:.1f}, not {beam.central_bin:g}; {_ADVICE}")
    return messages


def _of_coverage(covered: Coverage) -> list[str]:
    if covered.missing < _FEW_LINES:
        return []
    need = "a detector so far off centre needs a full turn"
    if covered.needed_deg < 360:
        need = f"fbp, li and nmar need half a turn plus the fan, here {covered.needed_deg:.0f}°"
    return [
        f"the arc of {covered.arc_deg:.0f}° leaves {covered.missing:.0%} of the lines through the object unmeasured; "
        f"{need}, so expect shading and streaks, which iterative methods only lessen"
    ]


def _changes(better: Correction, beam: Beam, binning: int) -> str:
    """As keys of a scanner file."""
    posed, changes = isinstance(beam, ConeBeam) and beam.poses is not None, []
    if better.stretch < 0:
        changes.append("the other direction of rotation (the opposite sign of arc_deg, or of reverse_bins)")
    if abs(better.stretch) != 1:
        listed = f"angles that lie {abs(better.stretch):.3f} times as far apart"
        changes.append(listed if beam.angles_deg else f"arc_deg = {beam.arc_deg * better.stretch:.1f}")
    if better.shift:
        own = (beam.central_bin + 0.5) * binning - 0.5
        changes.append(f"center_bin = {own + better.shift * binning:.1f}" + f", where the poses give {own:.1f}" * posed)
    if better.tilt_deg and isinstance(beam, ConeBeam):
        further = f"the detector tilted by a further {better.tilt_deg:.2f}°"
        changes.append(further if posed else f"tilt_deg = {beam.tilt_deg + better.tilt_deg:.2f}")
    return " and ".join(changes)
