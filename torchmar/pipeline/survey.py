"""What is found once for a whole stack, from a sample of its slices: the centre of rotation, and the scale."""

from collections.abc import Sequence

import numpy as np
import torch

from torchmar.geometry import ConeBeam
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.physics.scan import Scan, Scanner
from torchmar.pipeline.devices import CPU
from torchmar.pipeline.scans import method_for
from torchmar.preprocess import scans
from torchmar.preprocess.detector.area import Projections
from torchmar.preprocess.detector.center import find_center
from torchmar.preprocess.detector.repair import repair
from torchmar.preprocess.levels import Levels, find_levels
from torchmar.projection import Projector
from torchmar.support.errors import InputError
from torchmar.support.sampling import spread

Sample = Sequence[tuple[Scan, np.ndarray | None]]  # some slices of a stack, or cone scans, with their ignored rays
_MIDDLE_ROWS = (-2, -1, 0, 1, 2)  # from center_row: so near the plane of the source, a row is a fan beam
_SURVEYED_SIDE = 192  # voxels across a volume whose levels are looked for


def centred(sample: Sample, settings: Settings) -> Scanner:
    """The scanner with the ``center_bin`` that most of the slices give, or most of a cone's middle rows."""
    scanner = planar = sample[0][0].scanner
    sinograms = [(scan.sinogram, ignored) for scan, ignored in sample]
    if isinstance(beam := scanner.geometry, ConeBeam):
        data = scanner.data.replace(kind="log") if scanner.data.kind == "counts" else scanner.data
        planar = Scanner(beam.fan(), scanner.image.plane(), data)  # type: ignore[attr-defined]
        rows = (cone.middle_plane(row) for cone in (Projections.of(*each) for each in sample) for row in _MIDDLE_ROWS)
        sinograms = [(lines, None) for lines in rows if lines is not None]
    repaired = (repair(sinogram, planar, ignored, **settings.repairs()).lines for sinogram, ignored in sinograms)
    if not (centres := [centre for lines in repaired if (centre := find_center(lines, planar.geometry)) is not None]):
        where = "" if planar is scanner else " in the rows at center_row"
        raise InputError(
            f'center_bin = "auto" needs half a turn or more of an object{where}, the right angles, '
            "and at least 32 views and bins; set it"
        )
    geometry = scanner.geometry.replace(center_bin=round(float(np.median(centres)), 2))
    return Scanner(geometry, scanner.image, scanner.data)


@torch.no_grad()
def levels_of(sample: Sample, settings: Settings) -> Levels:
    """In 1/cm, from the FBP of some slices, or from some slices and the densest of a coarse volume."""
    images = []
    for scan, ignored in sample:
        if cone := isinstance(scan.scanner.geometry, ConeBeam):
            scan, ignored = scans.coarser(scan, ignored, _SURVEYED_SIDE), None
        scan = scans.writable(scan, in_place=False)
        ignored, _ = scans.repair_detector(scan, ignored, settings.repairs())
        scan = scans.without_scale(scan, ignored)
        scanner = scan.scanner
        readings = torch.as_tensor(scan.sinogram)
        if cone:
            lines = scans.corrected_in_place(readings, ignored, Calibration(scanner.data))
            volume = Projector(scanner.geometry, scanner.image).space.inverse(Settings().window)(lines).numpy()
            images += list(volume[sorted({*spread(len(volume)), int(volume.max((1, 2)).argmax())})])
        else:
            fbp = method_for(scanner, Settings(method="fbp"), CPU, "auto")
            images.append(fbp(readings, ignore_rays=ignored).numpy())
    return find_levels(images, air=0.0)
