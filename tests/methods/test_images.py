import dataclasses

import numpy as np
import pydicom
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.dicom import PIXEL_MM, pelvis
from tests.helpers import DATA, beam, corrected_slice, needs_data, noise, relative_error, small_scanner, xcist_scan
from torchmar.methods.image.aliasing import without_aliasing
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import Trace
from torchmar.metrics import rmse
from torchmar.metrics.truth import Truth
from torchmar.simulation.acquisition import default_scanner


def near_error(hu):
    return Truth.of(pelvis()[1]).errors(hu)["near_metal_rmse_hu"]


@pytest.fixture(scope="module")
def corrected():
    return torchmar.correct_image(pelvis()[0], PIXEL_MM)


@pytest.fixture(scope="module")
def draws():
    """Six scans' images, and their corrections. Few photons pass the steel, so the streaks differ from draw to draw."""
    images = np.stack([pelvis(seed=seed)[0] for seed in range(6)])
    return images, torchmar.correct_image(images, PIXEL_MM, neighbours=False)


def mean_error(images):
    return np.mean([near_error(each) for each in images])


def test_streaks_go_and_the_metal_stays(corrected, draws):
    hu, scan = pelvis()
    assert mean_error(draws[1]) < 0.5 * mean_error(draws[0])
    np.testing.assert_array_equal(corrected[scan.truth_metal == 1], hu[scan.truth_metal == 1])


@pytest.mark.parametrize("method", ["li", "nmar", "wpsart-pics"])
def test_the_methods_for_sinograms_run_on_the_virtual_scan(method):
    hu = pelvis()[0]
    short = {"iterations": 4, "prior_iterations": 6, "perturbations": 4} if method == "wpsart-pics" else {}
    image = torchmar.correct_image(hu, PIXEL_MM, method=method, **short)
    between = np.s_[44:52, 40:56]  # the dark band from hip to hip
    errors = [np.abs(each - pelvis()[1].truth_hu)[between].mean() for each in (image, hu)]
    assert errors[0] < 0.7 * errors[1]


def test_texture_far_from_the_metal_survives():
    pin = torchmar.Implant(center_mm=(-60, 0), radii_mm=(5, 5), metal="steel")
    hu = torchmar.reconstruct(torchmar.simulate("pelvis", small_scanner(), implant=[pin]), method="fbp").clip(max=3071)
    image = torchmar.correct_image(hu, PIXEL_MM)
    far = (ndimage.distance_transform_edt(hu < 3000) > 15) & (image > -500)
    grain = np.random.default_rng(0).normal(0, 20, hu.shape) * far
    before, after = grain[far], (torchmar.correct_image(hu + grain, PIXEL_MM) - image)[far]
    assert np.abs(image - hu).max() > 100
    assert np.corrcoef(before, after)[0, 1] > 0.85
    assert after.std() == pytest.approx(before.std(), rel=0.2)


def test_padding_and_slices_without_metal_keep_their_bits(draws):
    outside = np.hypot(*np.ogrid[-47.5:48, -47.5:48]) > 48
    stack = np.where(outside, -3024, [pelvis()[0], pelvis("none")[0] + 0.3]).astype(np.float32)
    images = torchmar.correct_image(stack, PIXEL_MM)
    np.testing.assert_array_equal(images[1], stack[1])
    assert (images[0][outside] == -3024).all()
    padded = torchmar.correct_image(np.where(outside, -3024, draws[0]), PIXEL_MM, neighbours=False)
    assert mean_error(padded) == pytest.approx(mean_error(draws[1]), rel=0.1)


def test_a_body_cut_off_by_the_field_of_view_is_still_corrected():
    hu, inside = pelvis()[0].copy(), np.s_[30:68, 14:82]
    hu[inside] = torchmar.correct_image(hu[inside], PIXEL_MM)
    assert near_error(hu) < 0.6 * near_error(pelvis()[0])


def test_an_image_clipped_too_low_says_so():
    result = corrected_slice(pelvis()[0].clip(max=2000), PIXEL_MM)
    assert "--threshold-hu 2000" in result.warnings[0]


def scanned(*implants, hu=None):
    """The FBP of a round body with a thin shell of bone, and its truth."""
    x = np.arange(128) - 63.5
    radius = np.hypot(x[:, None], x)
    hu = np.where(radius > 58, -1000.0, np.where(abs(radius - 16) < 1.2, 900.0, 30.0)) if hu is None else hu
    scanner = default_scanner(torchmar.ImageGrid(size=128, pixel_mm=1.0))
    scanner = dataclasses.replace(scanner, geometry=beam("parallel", views=240, bins=150, bin_mm=0.9))
    scan = torchmar.simulate(hu, scanner, implant=implants, implants="none", noise=False, refinement=2)
    return torchmar.reconstruct(scan, method="fbp"), Truth.of(scan)


def implant(x, y, radii, metal, angle=0):
    return torchmar.Implant(center_mm=(x, y), radii_mm=radii, metal=metal, angle_deg=angle)


def test_titanium_screws_lose_their_streaks_and_leave_the_bone_between_them():
    hu, truth = scanned(implant(-22, 0, (20, 2.5), "titanium", 80), implant(22, 0, (20, 2.5), "titanium", 100))
    hu = hu.clip(-1024, 3071)
    image = torchmar.correct_image(hu, 1)
    before, after = truth.benchmark(hu), truth.benchmark(image)
    assert after["near"] < 0.6 * before["near"]
    bone, clean = truth.near_bone, scanned()[0]
    assert rmse(image[bone], clean[bone]) < 0.6 * rmse(hu[bone], clean[bone])


@pytest.mark.parametrize("top", [3071, 30710])
def test_dense_metal_shrinks_to_its_size(top):
    hu, truth = scanned(implant(-28, 5, (6, 2.5), "gold", 30), implant(30, -8, (3, 3), "gold"))
    hu = hu.clip(-1024, top)
    before, after = (truth.benchmark(x) for x in (hu, torchmar.correct_image(hu, 1)))
    assert after["dice"] > max(before["dice"] + 0.15, 0.6)
    assert after["near"] < 0.3 * before["near"]


@pytest.mark.parametrize("around", [0, -1000, 1500])
def test_metal_without_streaks_keeps_its_outline(around):
    hu = np.full((40, 40), around, np.float32)
    hu[10:13, 10:14] = hu[25, 8:30] = 3071
    np.testing.assert_array_equal(corrected_slice(hu, 1.0, method="fbp").metal, hu > 3000)


def test_contrast_in_a_vein_is_not_metal():
    x = np.arange(128) - 63.5
    vein = 3400 * np.exp(-((np.hypot(x[:, None] - 20, x) / 6) ** 4))
    hu = scanned(hu=np.where(np.hypot(x[:, None], x) > 58, -1000, 30 + vein))[0]
    assert hu.max() > 3100
    for image in (hu, hu.clip(max=3071)):
        result = corrected_slice(image, 1.0)
        assert "contrast" in result.warnings[0]
        np.testing.assert_array_equal(result.image, image)


def test_a_vein_gets_one_verdict_in_all_its_slices():
    """A dark streak beside the vein makes the middle slice doubtful. Alone, it would count as metal."""
    x = np.arange(128) - 63.5
    vein = 3400 * np.exp(-((np.hypot(x[:, None] - 20, x) / 6) ** 4))
    plain = scanned(hu=np.where(np.hypot(x[:, None], x) > 58, -1000, 30 + vein))[0]
    doubtful = plain - 600 * np.exp(-(((x[:, None] - 20) / 4) ** 2)) * (abs(x) > 7) * (abs(x) < 45)
    assert corrected_slice(doubtful, 1.0).metal.any()
    series = np.stack([plain, doubtful, plain]).astype(np.float32)
    with pytest.warns(torchmar.TorchmarWarning, match="contrast"):
        np.testing.assert_array_equal(torchmar.correct_image(series, 1.0), series)


def test_steel_screws_keep_their_width():
    hu, truth = scanned(implant(-14, 0, (22, 3), "steel", 80), implant(14, 0, (22, 3), "steel", 100))
    assert truth.benchmark(torchmar.correct_image(hu.clip(-1024, 3071), 1))["dice"] > 0.75


def test_the_bright_lines_between_two_rods_fade():
    x = np.arange(128) - 63.5
    soft = np.where(np.hypot(x[:, None], x) > 58, -1000.0, 30.0)
    hu = scanned(implant(-10, 0, (3, 3), "steel"), implant(10, 0, (3, 3), "steel"), hu=soft)[0].clip(-1024, 3071)
    between = np.s_[56:72, 60:68]
    assert hu[between].max() > 700
    assert torchmar.correct_image(hu, 1)[between].max() < 0.5 * hu[between].max()


def test_moire_goes_and_a_scanners_noise_stays():
    white = np.random.default_rng(0).normal(0, 40, (96, 96)).astype(np.float32)
    grain = torch.tensor(ndimage.gaussian_filter(white, 0.6))
    moire = torch.tensor(np.diff(np.diff(np.pad(white, (1, 0)), axis=0), axis=1))
    torch.testing.assert_close(without_aliasing(grain, 0 * grain, Tuning()), grain)
    assert without_aliasing(moire, 0 * moire, Tuning()).std() < 0.6 * moire.std()


def test_the_mirrored_backprojection_is_the_plain_one():
    metal = torch.zeros(50, 50)
    metal[10:14, 28:37] = 1
    trace = Trace(metal, 0.8, "auto")
    errors = noise(len(trace)).float()
    assert relative_error(trace.image(errors), trace.image(errors[None])[0]) < 1e-4


def test_neighbours_without_metal_help_and_strangers_change_nothing(corrected):
    hu, clean = pelvis()[0], pelvis("none")[0]
    helped = torchmar.correct_image(np.stack([clean, hu, clean]), PIXEL_MM)
    assert near_error(helped[1]) < 0.93 * near_error(corrected)
    np.testing.assert_array_equal(helped[0], clean)
    np.testing.assert_array_equal(torchmar.correct_image(np.stack([clean.T, hu, clean.T]), PIXEL_MM)[1], corrected)
    np.testing.assert_array_equal(torchmar.correct_image([clean, hu, clean], PIXEL_MM, neighbours=False)[1], corrected)


def test_a_detail_of_one_slice_is_neither_lost_nor_passed_on(corrected):
    hu, spot = pelvis()[0], np.s_[26:29, 46:49]
    series = np.stack([hu] * 3)
    series[1][spot] += 150
    change = torchmar.correct_image(series, PIXEL_MM) - torchmar.correct_image(np.stack([hu] * 3), PIXEL_MM)
    alone = torchmar.correct_image(series[1], PIXEL_MM) - corrected
    assert change[1][spot].mean() > 0.9 * alone[spot].mean() > 75
    assert abs(change[0][spot].mean()) < 20


@needs_data
def test_enamel_at_the_top_of_the_scale_is_not_metal():
    hu = pydicom.dcmread(DATA / "anatomy" / "jaw_a.dcm").pixel_array[100:292, 160:352] - 1024.0
    hu = np.maximum(hu, 1000 + (hu - 1000) * 2.5).clip(max=3071)
    assert (hu == 3071).sum() > 10
    np.testing.assert_array_equal(torchmar.correct_image(hu, 0.9766), hu)


@needs_data
def test_thin_bone_that_points_at_a_pin_is_not_taken_for_a_streak():
    hu = pydicom.dcmread(DATA / "anatomy" / "abdomen_b.dcm").pixel_array[270:430, 180:340] - 1024.0
    scanner = default_scanner(torchmar.ImageGrid(size=160, pixel_mm=0.836))
    scan = torchmar.simulate(hu, scanner, refinement=1)
    before = torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071)
    truth = Truth.of(scan)
    assert truth.scores(torchmar.correct_image(before, 0.836))["bone_dice"] > truth.scores(before)["bone_dice"] - 0.03


@needs_data
def test_real_screws_lose_their_dark_streaks():
    file = pydicom.dcmread(DATA / "clinical-metal" / "spine_95.dcm")
    hu = pydicom.pixels.apply_modality_lut(file.pixel_array, file)[230:422, 160:352]
    near = ndimage.distance_transform_edt(hu < hu.max()) <= 20
    assert (torchmar.correct_image(hu, 0.9766)[near] < -300).sum() < 0.25 * (hu[near] < -300).sum()


@needs_data
def test_the_clipped_fbp_of_steel_screws_loses_half_its_error():
    """Of the four independent scans, this one has the most streak that is clipped along with the metal."""
    scan = xcist_scan("spine_steel")
    hu, inside = torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071), np.s_[180:436, 128:384]
    image = hu.copy()
    image[inside] = torchmar.correct_image(hu[inside], scan.scanner.image.pixel_mm)
    before, after = (Truth.of(scan).errors(x)["near_metal_rmse_hu"] for x in (hu, image))
    assert after < 0.5 * before


@needs_data
def test_a_real_filling_is_not_taken_for_enamel():
    file = pydicom.dcmread(DATA / "clinical-metal" / "dental.dcm")
    hu = pydicom.pixels.apply_modality_lut(file.pixel_array, file)[90:282, 140:332]
    assert corrected_slice(hu, 0.9766).metal.sum() > 25
