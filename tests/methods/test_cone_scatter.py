"""The scatter and the hardening that ``auto`` takes from a cone scan, against the same scan without them."""

import functools

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from torchmar.methods.ablation import ablated
from torchmar.methods.auto.cone_scatter_fit import estimate_scatter
from torchmar.methods.auto.tuning import CONE

BEAM = torchmar.ConeBeam(
    views=72, rows=16, bins=52, row_mm=6, bin_mm=6, source_to_center_mm=600, source_to_detector_mm=900
)
GRID = torchmar.VolumeGrid(size=48, pixel_mm=4, slices=20, slice_mm=4)
DATA = torchmar.DataFormat(kind="counts", kvp=110, photons=1e6)
PIN = {"center_mm": (-25, 10, 0), "radii_mm": (6, 6), "length_mm": 30, "elevation_deg": 20, "metal": "steel"}
WIDE = {"scatter": 0.2, "scatter_mm": 70}


@functools.cache
def scan(metal=True, aluminium_mm=6, **effects):
    """An oval of muscle with a rod of bone."""
    x, y = GRID.coordinates_mm()
    hu = np.where(np.hypot(x / 90, y / 68) < 1, 40.0, -1000) + 700 * (np.hypot(x - 30, y + 20) < 12)
    scanner = torchmar.Scanner(BEAM, GRID, DATA.replace(aluminium_mm=aluminium_mm))
    implants = {"implant": [PIN]} if metal else {"implants": "none"}
    return torchmar.simulate(np.broadcast_to(hu, GRID.shape), scanner, refinement=1, **implants, **effects)


@functools.cache
def auto():
    return torchmar.make_method(torchmar.Projector(BEAM, GRID), DATA, iterations=2)


def lines(counts):
    return auto().measure(torch.as_tensor(counts)).corrected


def cleared(counts):
    model = estimate_scatter(auto(), lines(counts), CONE)
    return lines(counts) if model is None else model.removed(lines(counts), BEAM, auto().calibration)


def error(found, metal=True):
    """The RMS difference from the scan without scatter, on the rays through the body that miss the metal."""
    true, clean = lines(scan(metal).sinogram), lines(scan(False).sinogram)
    return float((found - true)[(true > 1) & (true - clean < 0.1)].square().mean().sqrt())


@pytest.mark.parametrize(
    ("metal", "effects"),
    [(True, {"scatter": 0.08, "scatter_mm": 25}), (True, WIDE), (False, WIDE)],
    ids=["narrow", "wide", "no metal"],
)
def test_scatter_of_any_width_is_removed(metal, effects):
    counts = scan(metal, **effects).sinogram
    assert error(cleared(counts), metal) < 0.4 * error(lines(counts), metal)


def test_a_detectors_glare_is_removed():
    counts = scan().sinogram
    counts = 0.95 * counts + 0.05 * ndimage.gaussian_filter(counts, (0, 6, 6), mode="nearest")
    assert error(cleared(counts)) < 0.4 * error(lines(counts))


def test_a_beam_that_is_harder_than_stated_is_corrected():
    counts = scan(aluminium_mm=14).sinogram
    assert error(cleared(counts)) < 0.5 * error(lines(counts))


@pytest.mark.parametrize(
    ("metal", "effects"),
    [(True, {}), (False, {}), (True, WIDE | {"scatter_correction": 0.2, "scatter_correction_mm": 70})],
    ids=["none", "none and no metal", "removed by the scanner"],
)
def test_a_scan_without_scatter_stays_within_5_hu(metal, effects):
    counts = scan(metal, **effects).sinogram
    assert (cleared(counts) - lines(counts)).abs().mean() < 0.005 * lines(counts).mean()


def test_the_model_applies_to_any_views_on_a_finer_detector():
    readings = lines(scan(**WIDE).sinogram)
    model = estimate_scatter(auto(), readings, CONE)
    finer = readings[5:7].repeat_interleave(3, 1).repeat_interleave(3, 2)
    found = model.removed(finer, BEAM.subdivided(3), auto().calibration)[:, 1::3, 1::3]
    expected = model.removed(readings, BEAM, auto().calibration)[5:7]
    assert (found - expected).abs().mean() < 0.05 * (expected - readings[5:7]).abs().mean()


def test_auto_has_no_cupping_reports_the_scatter_and_passes_gradients():
    scanned = scan(**WIDE)
    counts = torch.tensor(np.stack([scanned.sinogram, scan().sinogram]), requires_grad=True)
    result = auto().run(counts)
    with ablated(scatter_evidence=()):
        plain = auto().run(counts[0].detach())
    middle = np.s_[8:12, 18:22, 22:28]
    errors = [(auto().to_hu(each[middle].detach()) - 40).abs().mean() for each in (result.image[0], plain.image)]
    assert errors[0] < 0.3 * errors[1]
    found, none = (each["body_scatter"] for each in result.estimates["items"])
    assert found > 0.05 > 10 * none
    assert result.uncertainty[0][middle].mean() > result.uncertainty[1][middle].mean()
    result.image[0][middle].sum().backward()
    assert counts.grad.isfinite().all()
    assert counts.grad[0].any()
