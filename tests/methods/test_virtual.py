import numpy as np
import pydicom
import pytest
from scipy import ndimage

import torchmar
from tests.dicom import PIXEL_MM, pelvis
from tests.helpers import DATA, needs_data, small_scanner, xcist_scan
from torchmar.methods import plateaus
from torchmar.methods.settings import Settings
from torchmar.methods.virtual import correct_slice
from torchmar.report.metrics import Truth
from torchmar.simulation.acquisition import default_scanner


def near_error(hu):
    return Truth.of(pelvis()[1]).errors(hu)["near_metal_rmse_hu"]


@pytest.fixture(scope="module")
def corrected():
    return torchmar.correct_image(pelvis()[0], PIXEL_MM)


def test_streaks_go_and_the_metal_stays(corrected):
    hu, scan = pelvis()
    assert near_error(corrected) < 0.5 * near_error(hu)
    np.testing.assert_array_equal(corrected[scan.truth_metal == 1], hu[scan.truth_metal == 1])


@pytest.mark.parametrize("method", ["li", "nmar", "wpsart-pics"])
def test_the_methods_for_sinograms_run_on_the_virtual_scan(method):
    hu = pelvis()[0]
    image = torchmar.correct_image(hu, PIXEL_MM, method=method, iterations=4, prior_iterations=6, perturbations=4)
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


def test_padding_and_slices_without_metal_keep_their_bits(corrected):
    outside = np.hypot(*np.ogrid[-47.5:48, -47.5:48]) > 48
    stack = np.where(outside, -3024, [pelvis()[0], pelvis("none")[0] + 0.3]).astype(np.float32)
    images = torchmar.correct_image(stack, PIXEL_MM)
    np.testing.assert_array_equal(images[1], stack[1])
    assert (images[0][outside] == -3024).all()
    assert near_error(images[0]) == pytest.approx(near_error(corrected), rel=0.1)


def test_a_body_cut_off_by_the_field_of_view_is_still_corrected():
    hu, inside = pelvis()[0].copy(), np.s_[30:68, 14:82]
    hu[inside] = torchmar.correct_image(hu[inside], PIXEL_MM)
    assert near_error(hu) < 0.6 * near_error(pelvis()[0])


def test_an_image_clipped_too_low_says_so():
    result = correct_slice(pelvis()[0].clip(max=2000), PIXEL_MM, Settings())
    assert "--threshold-hu 2000" in result.warnings[0]


def test_a_thin_piece_is_metal_unless_the_thick_piece_accounts_for_it():
    plateau = np.hypot(*np.ogrid[-32:32, -32:32]) < 8
    plateau[31:34, 5:32] = plateau[32:60, 31:34] = True
    streaks = np.zeros((64, 64))
    streaks[30:35, :24] = 2000
    metal = plateaus.without_streaks(plateau, plateaus.thick_parts(plateau, 1.0), streaks)
    assert not metal[32, 5:22].any()
    assert metal[32:60, 32].all()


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
