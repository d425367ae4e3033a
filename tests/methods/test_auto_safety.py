"""``auto`` must not make a scan worse: on quiet data from other projectors, and under the body's own scatter."""

import dataclasses

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import DATA, beam, needs_data, projector_of
from tests.methods.test_auto_flaws import FLAWS, screws, spine
from torchmar import metrics
from torchmar.methods.ablation import ablated


def run(scan, **settings):
    method = torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, **settings)
    result = method.run(torch.tensor(scan.sinogram))
    hu = method.to_hu(result.image).numpy()
    return result, metrics.score(hu, scan.truth_hu, scan.truth_metal, scan.scanner.image.pixel_mm)


def ragged(least_cm):
    """A quiet scan whose outermost ray on each side of a trace has lost most of its metal, as in SynDeepLesion."""
    rods = [{"center_mm": (x, -20), "radii_mm": (5, 5)} for x in (-28, 28)]
    scan, clean = spine(rods, photons=2e7), spine([], photons=2e7, noise=False)
    trace = projector_of(scan.scanner)(torch.tensor(scan.truth_metal)).numpy() > least_cm
    border = trace & ~ndimage.binary_erosion(trace, np.ones((1, 3)))
    return dataclasses.replace(scan, sinogram=np.where(border, (scan.sinogram + 3 * clean.sinogram) / 4, scan.sinogram))


def test_a_quiet_scan_with_edges_that_the_model_lacks_gets_no_streaks():
    scan = ragged(0.1)
    (result, found), (_, ignoring) = run(scan), run(scan, metal_rays="ignore")
    assert found["near"] < 1.03 * ignoring["near"]
    assert not result.warnings


def test_the_self_check_takes_back_trust_that_does_harm():
    scan = ragged(0.3)
    with ablated(quiet_noise=0.0):  # the rays through metal now count far too much
        result, checked = run(scan)
    with ablated(quiet_noise=0.0, alarm_ratio=1e9):
        silent, unchecked = run(scan)
    assert result.estimates["metal_ray_trust"] < 1 == silent.estimates["metal_ray_trust"]
    assert "trusted them less" in result.warnings[0]
    assert checked["body"] < 0.7 * unchecked["body"]


@needs_data
def test_syndeeplesion_is_well_ahead_of_nmar():
    folder = DATA / "syndeeplesion"
    scan = torchmar.load_scan(folder / "1.h5", torchmar.load_scanner("syndeeplesion"))
    with h5py.File(folder / "gt.h5") as file:
        truth, mask = file["image"][:], np.load(folder / "testmask.npz")["masks"][:, :, 1]
    ours, nmar = (
        metrics.syndeeplesion(0.192 * (1 + torchmar.reconstruct(scan, method=name) / 1000), truth, mask)["psnr_db"]
        for name in ("auto", "nmar")
    )
    assert nmar == pytest.approx(32.9, abs=0.3)  # the data's own README
    assert ours > 44


def pelvis(**effects):
    geometry = beam("arc", views=240, bins=260, bin_mm=1.5, source_to_center_mm=560, source_to_detector_mm=980)
    scanner = torchmar.Scanner(
        geometry, torchmar.ImageGrid(size=128, pixel_mm=2.8), torchmar.DataFormat(kvp=120, photons=2e6)
    )
    return torchmar.simulate("pelvis", scanner, implants="none", **effects)


@pytest.mark.parametrize(
    "effects",
    [
        {"scatter": 0.02, "scatter_mm": 70},
        {"scatter": 0.02, "scatter_mm": 25, "scatter_correction": 0.02, "scatter_correction_mm": 50},
    ],
    ids=["uncorrected", "corrected too widely"],
)
def test_the_bodys_own_scatter_is_removed(effects):
    scan = pelvis(**effects)
    (result, found), (_, plain) = run(scan), run(scan, method="fbp")
    assert result.estimates["body_scatter"] > 0.01
    assert found["body"] < 0.6 * plain["body"]


def test_no_scatter_is_found_where_there_is_none():
    """Beside a wide trace in a small body, NMAR's errors look most like scatter."""
    for scan in (pelvis(bowtie_mm=20), spine(screws(), photons=2e7), spine(screws("steel", "steel"), **FLAWS)):
        assert run(scan, iterations=0)[0].estimates["body_scatter"] == 0


def test_each_scan_of_a_batch_has_its_own_scatter():
    scans = [pelvis(scatter=0.02, scatter_mm=70), pelvis()]
    method = torchmar.make_method(projector_of(scans[0].scanner), scans[0].scanner.data, iterations=2)
    sinograms = torch.tensor(np.stack([scan.sinogram for scan in scans]))
    alone = torch.stack([method(each) for each in sinograms])
    assert (method.to_hu(method(sinograms)) - method.to_hu(alone)).abs().max() < 2


def test_metal_in_air_gets_no_halo():
    scan = spine([{"center_mm": (-68, 52), "radii_mm": (3, 3)}], photons=2e7)
    beside = (distance := ndimage.distance_transform_edt(scan.truth_metal == 0)) >= 1
    assert torchmar.reconstruct(scan)[beside & (distance <= 2)].mean() < -850
