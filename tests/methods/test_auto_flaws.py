"""``auto`` on scanners with flaws, and on the implants that are hardest for it."""

import dataclasses
import runpy

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import DATA, beam, needs_data, projector_of, xcist_scan
from torchmar.metrics.truth import Truth
from torchmar.simulation.shapes import Ellipse

GRID = torchmar.ImageGrid(size=(130, 160), pixel_mm=1.0)
GEOMETRY = beam("arc", views=300, bins=250, bin_mm=0.7, source_to_center_mm=560, source_to_detector_mm=980)
FLAWS = {"bowtie_mm": 10, "blur_mm": 0.3, "electronic_noise": 3, "clamp": 12}
SCATTER = {
    "none": {},
    "uncorrected": {"scatter": 0.015, "scatter_mm": 12},
    "overcorrected": {"scatter": 0.03, "scatter_mm": 6, "scatter_correction": 0.03, "scatter_correction_mm": 12},
}
CANAL = Ellipse(center_mm=(0, -14), radii_mm=(5, 5)).coverage(GRID) > 0


def spine(implants, photons=5e5, **effects):
    """A drawn vertebra, of which a method is told only the tube's voltage."""
    hu = np.full(GRID.size, -1000.0)
    strokes = [(0, 0, 76, 60, -80), (0, -8, 55, 42, 50), (0, 14, 21, 17, 800), (0, 14, 18, 14, 250)]
    for x, y, a, b, value in [*strokes, (0, -14, 15, 13, 900), (0, -14, 9, 8, 20), (0, -35, 3, 11, 800)]:
        hu += Ellipse(center_mm=(x, y), radii_mm=(a, b)).coverage(GRID, 3) * (value - hu)
    scanner = torchmar.Scanner(GEOMETRY, GRID, torchmar.DataFormat(kvp=120, aluminium_mm=12, photons=photons))
    scan = torchmar.simulate(hu, scanner, implants="none", implant=implants, subrays=3, **effects)
    return dataclasses.replace(scan, scanner=dataclasses.replace(scanner, data=torchmar.DataFormat(kvp=120)))


def screws(left="titanium", right="titanium"):
    sides = ((-1, left), (1, right))
    return [
        {"center_mm": (14 * at, -5), "radii_mm": (20, 2.6), "angle_deg": 90 + 10 * at, "metal": of} for at, of in sides
    ]


def run(scan, **settings):
    method = torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, **settings)
    result = method.run(torch.tensor(scan.sinogram))
    hu = method.to_hu(result.image).numpy()
    return result.estimates, hu, Truth.of(scan).benchmark(hu)


@pytest.mark.parametrize("scatter", SCATTER)
def test_titanium_screws_keep_the_bone_and_the_canal(scatter):
    scan = spine(screws(), **FLAWS, **SCATTER[scatter])
    (_, hu, found), (*_, nmar) = run(scan), run(scan, method="nmar")
    assert all(found[name] < 0.6 * nmar[name] for name in ("body", "near", "bone"))
    assert abs(hu[CANAL].mean() - 20) < 100
    assert found["dice"] > 0.9


def test_two_alloys_with_scatter_are_told_apart():
    scan = spine(screws(right="steel"), **FLAWS, **SCATTER["uncorrected"])
    (estimates, _, found), (*_, nmar) = run(scan), run(scan, method="nmar")
    true = [torchmar.attenuation(name) for name in ("titanium", "steel")]
    np.testing.assert_allclose(sorted(estimates["implants_per_cm"]), true, rtol=0.15)
    assert all(found[name] < 0.8 * nmar[name] for name in ("body", "near", "bone"))


def test_the_fit_finds_the_filter_and_no_scatter_on_a_quiet_scan():
    estimates = run(spine(screws(), photons=2e7))[0]
    assert (estimates["metal_like"], estimates["relative_density"]) == ("titanium", pytest.approx(1, abs=0.04))
    assert estimates["filter_mm"] == pytest.approx(12, abs=4)
    assert np.abs(estimates["scatter"]).max() < 0.004


def test_opaque_metal_falls_back_to_the_rays_outside():
    scan = spine(screws("gold", "gold"), **FLAWS | {"clamp": 9}, **SCATTER["overcorrected"])
    (estimates, _, found), (*_, outside) = run(scan), run(scan, metal_rays="ignore")
    assert not estimates["metal_rays_used"]
    assert found["near"] < min(1.05 * outside["near"], run(scan, method="nmar")[2]["near"])


@pytest.mark.parametrize("metal", ["steel", "gold"])
def test_bright_streaks_between_dense_screws_are_not_taken_for_metal(metal):
    scan = spine(screws(metal, metal), **FLAWS, **SCATTER["overcorrected"])
    found = torchmar.MetalSegmentation(projector_of(scan.scanner))(torch.tensor(scan.sinogram)).numpy()
    assert (found & (ndimage.distance_transform_edt(scan.truth_metal == 0) > 2)).sum() < 10
    assert found[scan.truth_metal == 1].all()


@pytest.mark.parametrize(
    ("radii_mm", "effects"),
    [((6, 5), {"clamp": 8, "blur_mm": 0.3}), ((0.6, 0.4), {})],
    ids=["most of its rays at the clamp", "smaller than a pixel"],
)
def test_gold_on_a_quiet_scan_is_no_worse_than_nmar(radii_mm, effects):
    lumps = [{"center_mm": at, "radii_mm": radii_mm, "metal": "gold"} for at in ((-45, 15), (40, -20))]
    scan = spine(lumps, photons=1e7, **effects)
    assert run(scan)[2]["near"] < run(scan, method="nmar")[2]["near"]


def test_a_hollow_implant_stays_hollow():
    turns = np.arange(24) * np.pi / 12
    ring = [{"center_mm": (40 + 10 * np.cos(at), 10 * np.sin(at)), "radii_mm": (1.6, 1.6)} for at in turns]
    assert run(spine(ring, **FLAWS), iterations=16)[2]["dice"] > 0.9


@needs_data
def test_no_streak_runs_off_the_end_of_a_screw_on_a_scan_that_fits_well():
    scan = xcist_scan("3_chest_screws_Ti_120kv_none", "cases")
    error = ndimage.gaussian_filter(torchmar.reconstruct(scan) - scan.truth_hu, 1.5)
    rows, columns = ndimage.find_objects((scan.truth_metal > 0).astype(int))[0]
    behind = error[rows.stop + 6 : rows.stop + 30, columns.start - 10 : columns.stop + 10]
    assert np.abs(behind).max() < 40


@pytest.mark.parametrize(
    "implants",
    [
        [{"center_mm": (30, 20), "radii_mm": (18, 1.1), "angle_deg": 20}],
        [{"center_mm": at, "radii_mm": (1.6, 0.8), "metal": "tantalum"} for at in ((-35, 10), (-29, 14), (-40, 22))],
        [{"center_mm": (x, 35), "radii_mm": (3.5, 2.5), "metal": "amalgam"} for x in (-17, -8, 1, 10)],
    ],
    ids=["thin plate", "markers", "fillings"],
)
def test_each_implant_is_one_piece_of_its_own_size(implants):
    _, hu, found = run(spine(implants, **FLAWS, **SCATTER["uncorrected"]), iterations=8)
    assert found["dice"] > 0.8
    assert ndimage.label(hu > 3000, np.ones((3, 3)))[1] == len(implants)
    assert (ndimage.binary_fill_holes(hu > 3000) == (hu > 3000)).all()


def test_a_batch_is_one_iteration_in_which_each_scan_is_fitted_by_itself():
    lump = [{"center_mm": (-40, 20), "radii_mm": (5, 4), "metal": "steel"}]
    scans = [spine(screws(), **SCATTER["uncorrected"]), spine([]), spine(lump, **FLAWS)]
    method, told = torchmar.make_method(projector_of(scans[0].scanner), scans[0].scanner.data, iterations=6), []
    sinograms = torch.tensor(np.stack([scan.sinogram for scan in scans]))
    together = method.run(sinograms, callback=told.append)
    assert [each.image.shape for each in told] == [(3, *GRID.size)] * 12
    assert [len(each.get("implants_per_cm", ())) for each in together.estimates["items"]] == [2, 0, 1]
    alone = torch.stack([method(each) for each in sinograms])
    assert (method.to_hu(together.image) - method.to_hu(alone))[~together.metal].abs().quantile(0.999) < 2


@needs_data
def test_the_figures_are_those_of_the_scorer_that_comes_with_the_scans():
    scan, scorer = xcist_scan("spine_steel"), runpy.run_path(str(DATA.parent / "score.py"))
    hu, truth = torchmar.reconstruct(scan, method="fbp"), DATA / "xcist/spine_steel_truth.npz"
    body, near, sharpness, dice = scorer["score"](truth, hu).values()
    found = list(Truth.of(scan).benchmark(hu).values())
    np.testing.assert_allclose(found[:3], [body, near, scorer["bone_error"](truth, hu)], atol=0.06)
    np.testing.assert_allclose(found[3:], [sharpness, dice], atol=0.006)
