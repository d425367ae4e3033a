import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import beam, projector_of
from torchmar.simulation.shapes import Ellipse

GRID = torchmar.ImageGrid(size=160, pixel_mm=0.7)
SCANNER = torchmar.Scanner(
    beam("arc", views=300, bins=220, bin_mm=0.55), GRID, torchmar.DataFormat(kvp=120, photons=2e5)
)


def segment(implants):
    """In a jaw with a row of teeth as bright as enamel."""
    hu = 1040 * Ellipse(center_mm=(0, 0), radii_mm=(52, 50)).coverage(GRID) - 1000
    for x in (-30, -10, 10, 30):
        hu += 2700 * Ellipse(center_mm=(x, 30 - abs(x) / 3), radii_mm=(4, 4)).coverage(GRID, 3)
    scan = torchmar.simulate(hu, SCANNER, implants="none", implant=implants)
    sinogram, projector = torch.tensor(scan.sinogram), projector_of(SCANNER)
    bright = torchmar.FBP(projector)(sinogram).numpy() > 4 * 0.193
    return torchmar.MetalSegmentation(projector)(sinogram).numpy(), scan.truth_metal >= 0.5, bright


def dice(found, true):
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def test_teeth_are_not_metal():
    found, _, bright = segment([])
    assert bright.sum() > 20  # a plain threshold would be fooled
    assert not found.any()


@pytest.mark.parametrize("metal", ["titanium", "steel", "gold"])
def test_streaks_are_not_metal(metal):
    fillings = [{"center_mm": at, "radii_mm": (4, 3), "metal": metal} for at in ((-25, 0), (25, 0), (22, -14))]
    found, true, _ = segment(fillings)
    assert dice(found, true) > 0.85


def test_a_thin_wire_is_found_beside_dense_metal():
    gold, wire = (
        {"center_mm": (-20, 0), "radii_mm": (5, 5), "metal": "gold"},
        {"center_mm": (20, -20), "radii_mm": (0.9, 0.9)},
    )
    found, true, _ = segment([gold, wire])
    right = np.s_[:, 80:]
    assert dice(found[right], true[right]) > 0.6


def test_a_titanium_screw_keeps_its_tips():
    found, true, _ = segment([{"center_mm": (0, -15), "radii_mm": (20, 1.8), "angle_deg": 10}])
    assert found.any(0).sum() > 0.9 * true.any(0).sum()


def test_a_plate_is_whole_where_only_its_ends_are_brighter_than_enamel():
    projector, image = projector_of(SCANNER), torch.zeros(160, 160)
    image[40:120, 30:130], image[79:82, 55:105], image[79:82, 55:58], image[79:82, 102:105] = 0.2, 0.9, 1.1, 1.1
    assert torchmar.MetalSegmentation(projector)(projector(image))[80, 55:105].all()
