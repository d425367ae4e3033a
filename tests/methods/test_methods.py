import dataclasses

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import KINDS, XCIST, needs_data, projector_of, small_scanner, xcist_scan
from torchmar.methods.registry import BUILT_IN
from torchmar.metrics.truth import Truth

METHODS = list(BUILT_IN)
QUICK = {"iterations": 6, "prior_iterations": 5, "subsets": 8, "step": 0.1}


def errors(scan, method, **settings):
    hu = torchmar.reconstruct(scan, method=method, **QUICK | settings)
    assert hu.dtype == np.float32
    assert np.isfinite(hu).all()
    return hu, Truth.of(scan).errors(hu)["body_rmse_hu"]


@pytest.mark.parametrize(("kind", "data"), list(zip(KINDS, ["counts", "log", "water-corrected"], strict=True)))
def test_each_method_removes_streaks_and_keeps_the_metal(kind, data):
    scanner = small_scanner(kind)
    scanner = dataclasses.replace(scanner, data=scanner.data.replace(kvp=100, photons=5e5))  # streaks outweigh pixels
    scan = torchmar.simulate("pelvis", dataclasses.replace(scanner, data=scanner.data.replace(kind=data)))
    before = errors(scan, "fbp")[1]
    for method in ("li", "nmar", "wpsart-pics"):
        hu, after = errors(scan, method)
        assert after < 0.7 * before, method
        assert hu[scan.truth_metal == 1].min() > 3000, method


def test_wpsart_tv_beats_fbp(hips):
    assert errors(hips, "wpsart-tv", iterations=24)[1] < 0.7 * errors(hips, "fbp")[1]


def test_without_metal_completion_changes_nothing():
    scan = torchmar.simulate("pelvis", small_scanner(), implants="none")
    plain, error = errors(scan, "fbp")
    for method in ("li", "nmar"):
        np.testing.assert_array_equal(errors(scan, method)[0], plain)
    assert errors(scan, "wpsart-pics", prior_iterations=24, iterations=16)[1] < 1.2 * error


@pytest.mark.parametrize(
    "implant",
    [
        {"center_mm": (0, 108), "radii_mm": (8, 8), "metal": "steel"},
        {"center_mm": (-150, 140), "radii_mm": (9, 9), "metal": "steel"},
        {"center_mm": (60, 0), "radii_mm": (12, 12), "metal": "gold"},
    ],
    ids=["at the skin", "at the detector's edge", "no counts"],
)
def test_hard_cases_stay_sensible(implant):
    scan = torchmar.simulate("pelvis", small_scanner(), implant=[implant])
    found = {method: errors(scan, method)[1] for method in METHODS}
    assert found["nmar"] < min(1.1 * found["li"], found["fbp"], 70)
    assert found["wpsart-pics"] < 150


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("counts", [0, 2e6], ids=["all dark", "all air"])
def test_an_empty_scan_is_finite(method, counts):
    hu = torchmar.reconstruct(torchmar.Scan(np.full((144, 150), counts), small_scanner()), method=method, **QUICK)
    assert np.isfinite(hu).all()
    assert counts == 0 or np.abs(hu + 1000).max() < 1


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_gives_each_scan_its_own_result(hips, method):
    clean = torchmar.simulate("pelvis", small_scanner(), implants="none")
    module = torchmar.make_method(projector_of(hips.scanner), hips.scanner.data, method=method, **QUICK)
    sinograms = torch.tensor(np.stack([hips.sinogram, clean.sinogram]))
    together = module(sinograms[:, None])[:, 0]
    torch.testing.assert_close(together, torch.stack([module(each) for each in sinograms]), rtol=0, atol=2e-4)


def test_a_misspelt_setting_is_named(hips):
    with pytest.raises(torchmar.InputError, match="unknown key 'alhpa'; did you mean 'alpha'"):
        torchmar.reconstruct(hips, alhpa=0.2)


@needs_data
@pytest.mark.parametrize("case", XCIST)
def test_nmar_matches_the_reference_on_scans_from_another_simulator(case):
    scan = xcist_scan(case)
    truth = Truth.of(scan)
    found = truth.errors(torchmar.reconstruct(scan, method="nmar")).values()
    assert all(ours < 1.1 * reference for ours, reference in zip(found, XCIST[case], strict=True))


def test_no_band_joins_hips_between_which_few_photons_pass():
    scan = torchmar.simulate("pelvis", small_scanner(photons=1e5))
    assert (scan.sinogram == 0).any()

    def band(**settings):
        hu = torchmar.reconstruct(scan, method="wpsart-pics", prior_iterations=12, iterations=12, **settings)
        return abs((hu - scan.truth_hu)[45:50, 36:60].mean())

    assert band() < min(15, band(metal_from="fbp", fewest_counts=0) / 2)


@pytest.mark.parametrize("name", ["wpsart-tv", "wpsart-pics"])
def test_more_iterations_do_not_spoil_the_papers_methods(name):
    scan = torchmar.simulate("pelvis", small_scanner(photons=2e5))
    usual, longer, fixed = (
        Truth.of(scan).errors(torchmar.reconstruct(scan, method=name, **settings))["body_rmse_hu"]
        for settings in ({}, {"iterations": 128}, {"iterations": 128, "decay": 0.995})
    )
    assert longer < min(1.15 * usual, 0.85 * fixed)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"iterations": 8}, 0.995),
        ({"iterations": 64}, 0.995**0.5),
        ({"iterations": 64, "decay": 0.995}, 0.995),
        ({"iterations": 64, "tolerance": 1.0}, 0.995),
    ],
)
def test_a_given_decay_or_tolerance_keeps_the_papers_schedule(settings, expected):
    method = torchmar.make_method(projector_of(small_scanner()), method="wpsart-tv", **settings)
    assert float(method.state_dict()["solver.superiorization.decay"]) == pytest.approx(expected)
