"""A few planes by FDK, from which to judge a calibration by eye."""

from typing import NamedTuple

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.pipeline.calibration import Calibrated
from torchmar.preprocess import scans
from torchmar.projection import FBP, Projector


class Preview(NamedTuple):
    view: np.ndarray  # the first, as line integrals, with its axis upright
    axis: tuple[float, float]  # the bins in which the axis crosses its top and its bottom row
    upright: np.ndarray  # a plane through the axis
    middle: np.ndarray  # a slice halfway up what moves
    telling: np.ndarray  # the slice in which the direction of rotation matters most
    reversed: np.ndarray  # the same, had the scan turned the other way


@torch.no_grad()
def preview_of(found: Calibrated) -> Preview:
    scan = scans.writable(found._small, in_place=False)
    beam, grid = scan.scanner.geometry, scan.scanner.image
    assert isinstance(beam, ConeBeam)
    assert isinstance(grid, VolumeGrid)
    ignored, _ = scans.repair_detector(scan, None, Settings().repairs())
    scan = scans.without_scale(scan, ignored)
    lines = scans.corrected_in_place(torch.from_numpy(scan.sinogram), ignored, Calibration(scan.scanner.data))

    def fdk(beam: ConeBeam, grid: VolumeGrid) -> np.ndarray:
        return FBP(Projector(beam, grid))(lines).numpy()

    moving = np.cumsum(lines[:: len(lines) // 16].var(0).sum(1).numpy())
    middle, telling = (
        grid.replace(slices=1, center_mm=(0, 0, (beam.central_row - row) * grid.slice_mm))
        for row in (float(np.searchsorted(moving, moving[-1] / 2)), found._telling_row)
    )
    lean = np.tan(np.radians(beam.tilt_deg))
    top, bottom = (beam.central_bin + (beam.central_row - row) * lean for row in (0, beam.rows - 1))
    return Preview(
        lines[0].numpy(),
        (top, bottom),
        fdk(beam, grid.replace(size=(1, grid.size[1])))[:, 0],
        fdk(beam, middle)[0],
        fdk(beam, telling)[0],
        fdk(beam.replace(arc_deg=-beam.arc_deg), telling)[0, :, ::-1],
    )
