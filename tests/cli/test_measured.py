"""Masks, the centre, and data without a Hounsfield scale, on the command line."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import torchmar
from tests.dicom import PIXEL_MM, ct, pelvis, save
from tests.helpers import DATA, ROOT, needs_data
from torchmar.metrics.truth import Truth
from torchmar.preprocess.levels import doubt_of_hu, find_levels


def record(folder="out"):
    return json.loads(Path(folder, "run.json").read_text("utf-8"))


def rod(tmp_path, bin_mm, metal_per_mm, center_bin='"AUTO"'):
    """A rod of 0.03 per bin with two pins that harden the beam, in three rows of which one has no metal."""
    angles, bins = np.radians(np.arange(120) * 1.5)[:, None], np.arange(100) - 52.3

    def disc(x, y, radius):
        return 2 * np.sqrt(np.maximum(radius**2 - (bins + x * np.sin(angles) - y * np.cos(angles)) ** 2, 0))

    pins = metal_per_mm * (disc(-15, 0, 4) + disc(15, 2, 4))
    lines = 0.03 * disc(2, 0, 38) + np.stack([0 * pins, 3 * np.log1p(pins / 3), 3 * np.log1p(pins / 3)])
    np.save(tmp_path / "rod.npy", np.random.default_rng(0).poisson(1e5 * np.exp(-lines - 0.3)))
    (tmp_path / "rod.toml").write_text(
        f'[geometry]\nkind = "parallel"\nviews = 120\nbins = 100\nbin_mm = {bin_mm}\ncenter_bin = {center_bin}\n'
        f'[image]\nsize = 96\npixel_mm = {bin_mm}\n[data]\nkind = "counts"\nphotons = 1e5\n'
    )


@pytest.mark.parametrize(("bin_mm", "metal"), [(0.01, 0.5), (5, 0.11)])
def test_a_lab_scan_keeps_its_units_whatever_its_size(run, tmp_path, bin_mm, metal):
    rod(tmp_path, bin_mm, metal)
    assert run("reconstruct rod.npy --scanner rod.toml --uncalibrated --method nmar --out out")[0] == 0
    image, facts, bulk = np.load("out/image.npy"), record(), 0.3 / bin_mm
    assert facts["configuration"]["geometry"]["center_bin"] == pytest.approx(52.3, abs=0.15)
    assert (facts["units"], facts["stack_estimates"]["bulk"]) == ("1/cm", pytest.approx(bulk, rel=0.03))
    assert [each["metal_pixels"] for each in facts["slices"]] == pytest.approx([0, 100, 100], rel=0.3)
    np.testing.assert_allclose(image[:, 45:50, 42:54].mean((1, 2)), bulk, rtol=0.05)  # between the pins
    assert abs(image[:, 4:8, 40:56].mean()) < 0.02 * bulk
    assert 100 < np.median(np.asarray(Image.open("out/picture.png"))[100:240, 70:220]) < 180


def test_a_lab_scan_without_the_flag_is_told_of_it(run, tmp_path):
    rod(tmp_path, 0.1, 0.5, 52.3)
    assert "--uncalibrated" in run("reconstruct rod.npy --scanner rod.toml --method fbp --out out")[2]


@pytest.mark.parametrize(("slope", "offset"), [(1, 1024), (15, 16000)])
def test_grey_values_are_refused_or_on_request_corrected_as_hu_would_be(run, slope, offset):
    hu = pelvis()[0]
    save(ct(hu * slope + offset, intercept=0), Path("grey.dcm"))
    status, _, said = run("reconstruct grey.dcm --out out")
    assert (status, "--uncalibrated" in said, Path("out").exists()) == (2, True, False)
    assert run("reconstruct grey.dcm --uncalibrated --out out")[0] == 0
    grey = np.load("out/image.npy")
    np.testing.assert_allclose(pydicom.dcmread("out/dicom/000001.dcm").pixel_array, grey.clip(0), atol=0.51)
    truth = Truth.of(pelvis()[1])
    found, expected = (truth.errors(each) for each in ((grey - offset) / slope, torchmar.correct_image(hu, PIXEL_MM)))
    assert all(found[name] < 1.1 * expected[name] for name in expected)
    with pytest.warns(UserWarning, match="uncalibrated=True"):
        torchmar.correct_image(hu * slope + offset, PIXEL_MM, method="fbp")


def test_grey_values_without_metal_keep_their_bits():
    grey = (pelvis("none")[0] + 1024) / 4095
    np.testing.assert_array_equal(torchmar.correct_image(grey, 0.1, uncalibrated=True), grey)


@needs_data
def test_no_bone_passes_for_metal_and_no_patient_for_grey_values():
    for path in sorted((DATA / "anatomy").glob("*.dcm")):
        file = pydicom.dcmread(path)
        hu = (file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept)).astype(np.float32)
        levels = find_levels([hu + 1024])
        assert abs(levels.bulk - 1024) < 100
        assert levels.threshold > hu.max() + 1024
        assert doubt_of_hu([hu]) is None
        assert not (doubt_of_hu([hu[226:286, 226:286]]) or ("", False))[1]
        assert doubt_of_hu([hu + 1024])[1]


def test_masks_from_files_act_as_they_do_in_python(run, hips):
    metal, bins = hips.truth_metal > 0.3, np.isin(np.arange(150), [33, 70])
    torchmar.save_scan(torchmar.Scan(np.stack([hips.sinogram] * 2), hips.scanner), "scan.npz")
    Image.fromarray(metal).save("metal.png")
    tifffile.imwrite("bad.tif", np.stack([bins, 0 * bins]).astype(np.uint8))
    assert run("reconstruct scan.npz --method li --metal-mask metal.png --ignore-rays bad.tif --out out")[0] == 0
    for image, ignored in zip(np.load("out/image.npy"), (bins, None), strict=True):
        expected = torchmar.reconstruct(hips, method="li", metal_mask=metal, ignore_rays=ignored)
        np.testing.assert_allclose(image, expected, atol=0.05)
    for flag in ("--metal-mask bad.tif", "--ignore-rays metal.png"):
        status, _, said = run(f"reconstruct scan.npz {flag} --out other")
        assert (status, "has shape" in said, Path("other").exists()) == (2, True, False)


def test_a_volume_takes_a_mask_in_its_own_format(run):
    hu, scan = pelvis()
    mask = np.stack([scan.truth_metal > 0.3, 0 * hu], axis=-1)
    for name, volume in (("ct", np.stack([hu, hu], axis=-1)), ("mask", mask)):
        affine = np.diag([PIXEL_MM, PIXEL_MM, 1, 1])
        nibabel.save(nibabel.Nifti1Image(volume.swapaxes(0, 1).astype("i2"), affine), f"{name}.nii")
    assert run("reconstruct ct.nii --metal-mask mask.nii --out out")[0] == 0
    assert [each["metal_pixels"] for each in record()["slices"]] == [mask.sum(), 0]
    assert run("reconstruct ct.nii --ignore-rays mask.nii --out other")[0] == 2


@needs_data
def test_the_steel_wire():
    folder, rows = DATA / "measured" / "steel-wire", [30, 70, 80, 125]
    with pytest.warns(UserWarning, match="dead"):
        whole = torchmar.load_scan(
            folder,
            ROOT / "configs/scanners/steel-wire.toml",
            flat=folder / "flat_00001.tiff",
            dark=folder / "dark_00001.tiff",
        )
    scan = torchmar.Scan(whole.sinogram[rows], whole.scanner)
    with pytest.warns(UserWarning, match="rings|air"):
        fbp, auto = (torchmar.reconstruct(scan, method=name, uncalibrated=True) for name in ("fbp", "auto"))
    bulk = np.median(auto[3, 70:110, 55:90])
    assert (auto > 4 * bulk).sum((1, 2)) == pytest.approx([0, 290, 310, 0], rel=0.1)
    assert np.abs(ndimage.uniform_filter(auto[2], 9)[20:40, 50:110]).max() < 0.04 * bulk
    gaps = [(each[2, 75:107, 55:87] < 0.68 * bulk).sum() for each in (fbp, auto)]
    assert gaps[0] / 2 < gaps[1] <= gaps[0]
