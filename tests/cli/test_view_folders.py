"""The command on a folder of views: without a scanner, binned, and with the volume in further formats."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile

from tests.io.cones import BINS, LOGS, ROWS, scanner
from tests.io.test_view_formats import folder_of

IMAGE = {"size": [10, 14], "slices": 6, "pixel_mm": 1.5, "slice_mm": 2, "center_mm": [2, -1, 3]}


@pytest.mark.parametrize("suffix", [".tif", ".png", ".dcm", ".mha"])
def test_without_a_scanner_one_line_points_to_calibrate(run, suffix):
    status, _, errors = run(f"reconstruct {folder_of(suffix)} --out out")
    assert (status, errors.count("\n"), Path("out").exists()) == (2, 1, False)
    assert "torchmar calibrate" in errors


def test_binning_is_a_flag(run):
    np.save("scan.npy", LOGS)
    assert run(f"reconstruct scan.npy --scanner {scanner(binning=3)} --method fbp --binning 2 --out flag")[0] == 0
    assert run(f"reconstruct scan.npy --scanner {scanner(binning=2)} --method fbp --out key")[0] == 0
    assert np.load("flag/image.npy").shape == (ROWS // 2, BINS // 2, BINS // 2)
    np.testing.assert_array_equal(np.load("flag/image.npy"), np.load("key/image.npy"))


@pytest.mark.parametrize("flag", ["--binning 2", "--export tiff"])
def test_the_flags_of_a_cone_are_refused_for_images(run, flag):
    SimpleITK.WriteImage(
        SimpleITK.GetImageFromArray(np.pad(np.zeros((16, 16), "f4"), 8, constant_values=-1000)), "a.mha"
    )
    status, _, errors = run(f"reconstruct a.mha {flag}")
    assert status == 2
    assert f"leave {flag.split()[0]} out" in errors


@pytest.mark.parametrize("more", ["", "--uncalibrated"])
def test_the_volume_as_tiff_and_dicom_lies_where_its_nifti_does(run, more):
    np.save("scan.npy", LOGS * np.linspace(1, 1.3, BINS, dtype="f4"))
    command = f"reconstruct scan.npy --scanner {scanner(image=IMAGE)} --method fbp {more} --out out"
    assert run(f"{command} --export tiff --export dicom")[0] == 0
    volume = np.load("out/image.npy")
    with tifffile.TiffFile("out/image.tif") as file:
        np.testing.assert_array_equal(file.asarray(), volume)
        assert (file.imagej_metadata["spacing"], 1 / file.pages[0].resolution[0]) == pytest.approx((2, 1.5))
    series = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames("out/dicom"), SimpleITK.sitkFloat32)
    placed = SimpleITK.Resample(series, SimpleITK.ReadImage("out/image.nii"))
    np.testing.assert_allclose(SimpleITK.GetArrayFromImage(placed), volume, atol=1e-4 if more else 0.51)

    assert run(f"{command} --overwrite")[0] == 0
    assert not Path("out/image.tif").exists()
    assert not Path("out/dicom").exists()
