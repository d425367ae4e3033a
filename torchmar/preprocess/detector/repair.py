"""All the repairs of one sinogram, in their order.

Faulty bins are left out. Gains and air each add an offset to the line integrals, which is subtracted from logs;
counts are multiplied by ``exp(offset)``.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchmar.physics.calibration import line_integrals
from torchmar.physics.scan import Scanner
from torchmar.preprocess.detector.air import find_air
from torchmar.preprocess.detector.bins import describe, find_faults, turns_enough
from torchmar.preprocess.detector.exposure import Axis, repair_exposure
from torchmar.preprocess.detector.rings import find_gains
from torchmar.projection.filling import along_bins_and_views
from torchmar.support.errors import Note

RINGS = Note("suppressed rings from uneven gains of the bins")


class Repaired(NamedTuple):
    readings: np.ndarray  # of the kind that came in
    ignored: np.ndarray | None
    lines: np.ndarray  # their line integrals, with the ignored ones interpolated
    notes: list[str]


def repair(
    readings: np.ndarray, scanner: Scanner, ignored: np.ndarray | None, *, bins: bool, air: bool, rings: bool
) -> Repaired:
    """The readings of a healthy detector come back as they are."""
    beam, data = scanner.geometry, scanner.data
    readings = np.array(readings, np.float32)
    given = None if ignored is None else np.broadcast_to(ignored, beam.shape)[:, None]
    axis = Axis(beam.central_bin, turns=turns_enough(beam))
    mask, notes = repair_exposure(readings[:, None], data, axis, given, leave_out=bins, level=air)
    ignored = np.array(np.broadcast_to(mask is not None and mask, readings[:, None].shape)[:, 0], bool)

    def filled() -> np.ndarray:
        lines = line_integrals(torch.from_numpy(np.where(ignored, np.float32(0), readings)), data.kind, data.photons)[0]
        return (along_bins_and_views(lines, torch.from_numpy(ignored)) if ignored.any() else lines).numpy()

    whole = filled()
    if bins and (faults := find_faults(whole, beam)):
        ignored[:, [place for fault in faults for place in fault.bins]] = True
        notes.append(describe(faults))
        whole = filled()
    offset = np.zeros(beam.shape, np.float32)
    if rings and (gains := find_gains(whole, beam, ignored.mean(0) > 0.5)) is not None:
        offset += gains
        notes.append(RINGS)
    if air and data.kind != "water-corrected" and (level := find_air(whole - offset)) is not None:
        offset += level
        notes.append(on_air(level.mean()))
    readings = readings * np.exp(offset) if data.kind == "counts" else readings - offset
    return Repaired(readings, ignored if ignored.any() else None, whole - offset, notes)


def on_air(level: float) -> str:
    more = "brighter" if level > 0 else "darker"
    how = f"{more} by {abs(level):.1f} in the log" if abs(level) > 0.05 else "uneven"
    return Note(f"levelled the air, since against it the flat field is {how}")
