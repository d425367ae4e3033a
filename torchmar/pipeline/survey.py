"""What is found once for a whole stack, from a sample of its slices: the centre of rotation, and the scale."""

import dataclasses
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
from torchmar.preprocess.alignment.center import find_center
from torchmar.preprocess.alignment.coarse import FEWEST
from torchmar.preprocess.detector.repair import repair
from torchmar.preprocess.levels import Levels, find_levels
from torchmar.projection import Projector
from torchmar.support.errors import InputError
from torchmar.support.sampling import spread

Sample = Sequence[tuple[Scan, np.ndarray | None]]  # some slices of a stack, or cone scans, with their ignored rays
_SURVEYED_SIDE = 192  # voxels across a volume whose levels are looked for


def centred(sample: Sample, settings: Settings) -> Scanner:
    """The scanner with the ``center_bin`` that most of the slices or cone scans give."""
    scanner = sample[0][0].scanner
    beam = scanner.geometry

    def centre_of(scan: Scan, ignored: np.ndarray | None) -> float | None:
        if isinstance(beam, ConeBeam):
            return find_center(scan.sinogram, beam, ignored, counts=scanner.data.kind == "counts")
        return find_center(repair(scan.sinogram, scanner, ignored, **settings.repairs()).lines, beam)

    if not (centres := [centre for each in sample if (centre := centre_of(*each)) is not None]):
        raise InputError(
            'center_bin = "auto" needs half a turn or more of an object, the right angles, '
            f"and at least {FEWEST} views and bins; set it"
        )
    geometry = beam.replace(center_bin=round(float(np.median(centres)), 2))
    return dataclasses.replace(scanner, geometry=geometry, find_center=False)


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
