import importlib.util
import json
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import encaps, uid

import torchmar
from tests.dicom import PIXEL_MM, ct, needs_dciodvfy, pelvis, save, violations
from tests.helpers import DATA, needs_data
from torchmar.io.images.dicom.series import _padding


@pytest.fixture(scope="module")
def volume():
    """Three slices with metal in the middle one, and what they should become."""
    hu = np.stack([pelvis("none")[0], pelvis()[0], pelvis("none")[0][::-1]]).clip(-1000) // 2 * 2
    return hu, torchmar.correct_image(hu, PIXEL_MM, method="li")


def hu_of(path):
    file = pydicom.dcmread(path)
    return pydicom.pixels.apply_modality_lut(file.pixel_array, file)


def test_a_messy_folder_gives_one_derived_series_in_order(run, volume):
    hu, expected = volume
    for name, z in (("b", 0), ("sub/c.1", 1), ("a", 2), ("copy", 2)):
        save(ct(hu[z], z, InstanceNumber=9 - z), Path("Secret", name))
    save(ct(hu[0], series=2, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]), Path("Secret/scout"))
    report = ct(hu[0], series=3, SOPClassUID=uid.BasicTextSRStorage, Modality="SR")
    del report[0x00280000:]
    save(report, Path("Secret/report"))
    Path("Secret/notes.txt").write_text("not DICOM")

    status, _, said = run("reconstruct Secret --method li --out out")
    assert status == 0
    assert all(f"left out 1 {what}" in said for what in ("scout", "report", "duplicate"))
    np.testing.assert_array_equal(np.load("out/image.npy"), expected)
    paths = sorted(Path("out/dicom").iterdir())
    np.testing.assert_array_equal([hu_of(path) for path in paths], expected.round())
    files, source = [pydicom.dcmread(path) for path in paths], pydicom.dcmread("Secret/b")
    assert files[0].PixelData == source.PixelData
    assert [file.ImagePositionPatient[2] for file in files] == [0, 1, 2]
    assert len({file.SeriesInstanceUID for file in files} - {source.SeriesInstanceUID}) == 1
    assert len({file.SOPInstanceUID for file in [*files, source]}) == 4
    assert (files[0].ImageType[0], files[0].SeriesDescription) == ("DERIVED", "MAR torchmar li Secret pelvis")
    assert files[0].SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    for path in (Path("out/run.json"), *Path("out").glob("events.*")):
        assert not any(word in path.read_bytes() for word in (b"Secret", b"1.2.3"))


def test_several_series_are_listed_to_choose_from(run, volume):
    save(ct(volume[0][0], series=4), Path("in/a"))
    save(ct(volume[0][2], series=7, SeriesDescription="thin"), Path("in/b"))
    status, _, said = run("reconstruct in --out out")
    assert (status, Path("out").exists()) == (2, False)
    assert "7      1 slices of 96 × 96  'thin'" in said
    assert run("reconstruct in --series 7 --out out")[0] == 0
    assert run("reconstruct in --series all --out all")[0] == 0
    for path, number in (("out", 2), ("all/series-4", 0), ("all/series-7", 2)):
        np.testing.assert_array_equal(np.load(f"{path}/image.npy"), volume[0][number])


def with_syntax(syntax):
    def write(hu):
        image = ct(hu, intercept=0, dtype="<i2")
        if syntax.is_compressed:
            if not pydicom.pixels.get_encoder(syntax).is_available:
                pytest.skip("the extra `jpeg` is not installed")
            image.compress(syntax)
        elif not syntax.is_little_endian:
            image.PixelData = hu.astype(">i2").tobytes()
        image.file_meta.TransferSyntaxUID = syntax
        save(image, Path("in"))

    return write


def by_gdcm(flag):
    def write(hu):
        if not shutil.which("gdcmconv"):
            pytest.skip("the extra `jpeg` is not installed")
        subprocess.run(["gdcmconv", flag, save(ct(hu), Path("plain")), "in"], check=True)

    return write


def without_preamble(hu):
    image = ct(hu)
    del image.file_meta
    pydicom.dcmwrite("in", image, implicit_vr=True, little_endian=True)


ENCODINGS = {
    "slope": lambda hu: save(ct(hu, slope=2, intercept=-2000), Path("in")),
    "bare": without_preamble,
    "jpeg-lossless": by_gdcm("--jpeg"),
    "jpeg-ls": by_gdcm("--jpegls"),
    "jpeg-2000": with_syntax(uid.JPEG2000Lossless),
    "rle": with_syntax(uid.RLELossless),
    "deflated": with_syntax(uid.DeflatedExplicitVRLittleEndian),
    "implicit": with_syntax(uid.ImplicitVRLittleEndian),
    "big-endian": with_syntax(uid.ExplicitVRBigEndian),
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_every_encoding_gives_the_same_image(run, volume, name):
    ENCODINGS[name](volume[0][1])
    assert run("reconstruct in --method li --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), volume[1][1])
    np.testing.assert_allclose(hu_of("out/dicom/000001.dcm"), volume[1][1], atol=1)


@pytest.mark.skipif(importlib.util.find_spec("libjpeg") is not None, reason="pylibjpeg-libjpeg is installed")
def test_12_bit_jpeg_says_how_to_get_its_decoder(run):
    image = ct(np.zeros((32, 32)), BitsStored=12, HighBit=11)
    image.PixelData = encaps.encapsulate([b"\xff\xd8\xff\xd9"])
    image["PixelData"].VR, image.file_meta.TransferSyntaxUID = "OB", uid.JPEGExtended12Bit
    save(image, Path("in"))
    status, _, said = run("reconstruct in --out out")
    assert (status, "pip install pylibjpeg pylibjpeg-libjpeg" in said) == (2, True)


def test_bright_padding_is_not_metal(run, volume):
    hu = volume[0][0].copy()
    hu[:6] = 63536 - 1024
    image = ct(hu)
    image.add_new("PixelPaddingValue", "SS", -2000)
    save(image, Path("in"))
    assert run("reconstruct in --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), hu)
    assert json.loads(Path("out/run.json").read_text())["metal_pixels"] == 0


def test_a_range_of_padding_may_end_at_zero(volume):
    hu = volume[0][0].clip(min=-1000)
    hu[:6], hu[-6:] = -3000, -2990
    assert _padding(10, 0, ct(hu, intercept=-3000.0).pixel_array, hu).sum() == 12 * hu.shape[1]


def test_an_enhanced_file_keeps_the_order_of_its_frames(run, volume):
    image = ct(volume[0][[1, 2, 0]], [1, 2, 0])
    image.compress(uid.RLELossless)
    save(image, Path("in"))
    assert run("reconstruct in --method li --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/image.npy"), volume[1])
    result = pydicom.dcmread("out/dicom/000001.dcm")
    np.testing.assert_array_equal(result.pixel_array - 1024.0, volume[1][[1, 2, 0]].round())
    assert result.SharedFunctionalGroupsSequence[0].CTImageFrameTypeSequence[0].FrameType[0] == "DERIVED"


@needs_dciodvfy
@pytest.mark.parametrize("name", ["enhanced", *(pytest.param(n, marks=needs_data) for n in ("dental", "spine_95"))])
def test_a_result_breaks_no_rule_that_its_source_kept(run, volume, name):
    source = save(ct(volume[0], [0, 1, 2]), Path("in")) if name == "enhanced" else DATA / f"clinical-metal/{name}.dcm"
    assert run(f"reconstruct {source} --method fbp --out out")[0] == 0
    for series in ("dicom", "metal-dicom"):
        assert violations(f"out/{series}/000001.dcm") <= violations(source)


@pytest.mark.parametrize(("name", "axes"), [("a.nii.gz", (2, 1, 0)), ("a.nii", (0, 2, 1))])
def test_nifti_keeps_its_affine_type_and_scaling(run, volume, name, axes):
    affine = np.eye(4)
    affine[:3] = np.c_[np.diag([5, PIXEL_MM, -PIXEL_MM])[::-1][:, axes], [3, 4, 5]]
    source = nibabel.Nifti1Image(((volume[0] + 1000) * 2).astype(np.int16).transpose(axes), affine)
    source.header.set_slope_inter(0.5, -1000)
    source.to_filename(name)
    assert run(f"reconstruct {name} --method li --out out")[0] == 0
    result = nibabel.load(f"out/image{name[1:]}")
    np.testing.assert_allclose(np.load("out/image.npy"), volume[1], atol=0.05)
    np.testing.assert_allclose(result.get_fdata(), volume[1].transpose(axes), atol=0.3)
    np.testing.assert_array_equal(result.affine, nibabel.load(name).affine)
    assert (result.get_data_dtype(), result.dataobj.slope) == (np.int16, 0.5)
    assert b"torchmar li" in result.header["descrip"].item()
    status, _, said = run(f"reconstruct out/image{name[1:]} --out out --overwrite")
    assert (status, "replace or mix with the input" in said) == (2, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ct --scanner aapm", "leave --scanner out"),
        ("mr", "1 image(s) of another modality"),
        ("cut", "truncated"),
        ("no-spacing", "--pixel-mm"),
        ("huge", "over the limit of 8192"),
        ("sinogram.nii", "give --scanner"),
        ("empty", "holds no DICOM"),
        ("ct --series 9", "has no series 9"),
    ],
)
def test_what_is_not_a_ct_image_is_refused(run, volume, line, message):
    hu = volume[0][0]
    for name, more in {"mr": {"Modality": "MR"}, "no-spacing": {"PixelSpacing": None}, "huge": {"Rows": 60000}}.items():
        save(ct(hu, **more), Path(name))
    Path("cut").write_bytes(save(ct(hu), Path("ct")).read_bytes()[:5000])
    nibabel.Nifti1Image(np.ones((20, 30)), np.eye(4)).to_filename("sinogram.nii")
    Path("empty").mkdir()
    status, _, said = run(f"reconstruct {line} --out out")
    assert (status, Path("out").exists()) == (2, False)
    assert message in said
