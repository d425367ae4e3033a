"""Small scanners and comparisons that the tests share."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmar
from torchmar.methods.settings import Settings
from torchmar.pipeline.images import solve_slice
from torchmar.pipeline.recipe import Context, Recipe

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real scans in ../shared/data are not here")

KINDS = ["parallel", "flat", "arc"]


def beam(kind, *, views=60, bins=72, bin_mm=2.0, **more):
    """A beam whose rays are ``bin_mm`` apart at the centre of rotation."""
    views = {} if "angles_deg" in more else {"views": views}
    if kind == "parallel":
        return torchmar.ParallelBeam(bins=bins, bin_mm=bin_mm, **views, **more)
    distances = {"source_to_center_mm": 400, "source_to_detector_mm": 700} | more
    return torchmar.FanBeam(detector=kind, bins=bins, bin_mm=bin_mm * 1.75, **views, **distances)


def awkward_projector(kind, backend="auto"):
    """Nothing square, centred or evenly spaced."""
    angles = np.random.default_rng(0).uniform(-400, 400, 9).tolist() + [0, 45, 90, 180]  # noqa: RUF005
    geometry = beam(kind, bins=37, angles_deg=angles, center_bin=19.3, reverse_bins=True)
    grid = torchmar.ImageGrid(size=(21, 34), pixel_mm=1.7, center_mm=(6, -4))
    return torchmar.Projector(geometry, grid, backend=backend)


def tiny_projector(kind="flat"):
    return torchmar.Projector(beam(kind, views=12, bins=14, bin_mm=8.0), torchmar.ImageGrid(size=(8, 9), pixel_mm=9.0))


def soft_edged(ellipse):
    """Ellipses whose mean has an edge 2 mm wide. A sharp edge would alias, whatever the method."""
    return [ellipse.replace(radii_mm=np.add(ellipse.radii_mm, more).tolist()) for more in np.linspace(-1, 1, 8)]


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def relative_error(found, expected):
    found, expected = torch.as_tensor(found).double(), torch.as_tensor(expected).double()
    return float((found - expected).norm() / expected.norm())


def small_scanner(kind="flat", **data):
    """The whole drawn pelvis on 96² pixels."""
    data = torchmar.DataFormat(**{"kind": "counts", "kvp": 120, "photons": 2e6} | data)
    far = {} if kind == "parallel" else {"source_to_center_mm": 560, "source_to_detector_mm": 980}
    geometry = beam(kind, views=144, bins=150, bin_mm=2.6, **far)
    return torchmar.Scanner(geometry, torchmar.ImageGrid(size=96, pixel_mm=3.7), data)


def projector_of(scanner):
    return torchmar.Projector(scanner.geometry, scanner.image)


XCIST = {  # the reference NMAR's body and near-metal RMSE, from the data's README
    "hips_titanium": (52.4, 62.8),
    "spine_steel": (57.4, 109.8),
    "dental_gold": (194.0, 336.3),
    "shoulder_cobalt": (57.2, 104.1),
}


def xcist_scan(case, folder="xcist"):
    stored, scanner = np.load(DATA / folder / f"{case}_truth.npz"), torchmar.load_scanner("aapm")
    scanner = dataclasses.replace(scanner, image=scanner.image.replace(pixel_mm=stored["pixel_mm"]))
    scan = torchmar.load_scan(DATA / folder / f"{case}_900x1000.raw", scanner)
    return dataclasses.replace(scan, truth_hu=stored["hu"], truth_metal=stored["metal"])


def corrected_slice(hu, pixel_mm, backend="auto", **settings):
    """The whole result, with the mask and the warnings."""
    return solve_slice(hu, pixel_mm, Context(), Recipe(Settings(**settings), "cpu", backend)).result
