"""Drawn patients for cone beams. Each is made from a seed, and gives its tissues and its implants as solids."""

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.physics.calibration import DataFormat
from torchmar.physics.scan import Scanner
from torchmar.simulation.bodies.jaw import jaw
from torchmar.simulation.bodies.spine import spine

BODIES = {"jaw": jaw, "spine": spine}


def scanner_for(body: str) -> Scanner:
    """A dental scanner, whose field is narrower than the head, or a C-arm that takes in the whole waist."""
    if body == "jaw":
        distances = {"source_to_center_mm": 400, "source_to_detector_mm": 620}
        return Scanner(
            ConeBeam(views=240, rows=128, bins=176, row_mm=1.0, bin_mm=1.0, **distances),
            VolumeGrid(size=(160, 160), pixel_mm=0.7, slices=96, slice_mm=0.7),
            DataFormat(kind="counts", kvp=100, photons=1e5),
        )
    distances = {"source_to_center_mm": 750, "source_to_detector_mm": 1200}
    return Scanner(
        ConeBeam(views=300, rows=96, bins=256, row_mm=2.2, bin_mm=2.2, **distances),
        VolumeGrid(size=(176, 224), pixel_mm=1.4, slices=72, slice_mm=1.4),
        DataFormat(kind="counts", kvp=120, photons=5e5),
    )
