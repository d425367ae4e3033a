"""What a result's header says about its correction, what a source's says, and the metal's value."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as itk
import xraydb
from pydicom import uid

from tests.dicom import ct, item, needs_dciodvfy, save, violations, water
from torchmar.io.images.dicom.reduction import corrected_by

AGAIN = "has reduced this image's metal artifact already"


def saying(applied, image):
    said = item()
    said.add_new(0x00189391, "CS", applied)
    image.add_new(0x00189390, "SQ", [said])
    return image


def applied(path):
    image = pydicom.dcmread(path)
    return [each[0x00189391].value for each in image[0x00189390]] if 0x00189390 in image else []


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_only_a_corrected_series_says_yes_and_is_not_corrected_again_in_silence(run, syntax):
    image = saying("NO", ct(water()))
    image.file_meta.TransferSyntaxUID = syntax
    save(image, Path("in"))
    for source, method, says in (("in", "fbp", "NO"), ("fbp/dicom", "li", "YES")):
        assert AGAIN not in run(f"reconstruct {source} --method {method} --out {method}")[2]
        assert (applied(f"{method}/dicom/000001.dcm"), applied(f"{method}/metal-dicom/000001.dcm")) == ([says], [])
    assert f"warning: by its header, torchmar {AGAIN}" in run("reconstruct li/dicom --method li --out again")[2]
    save(saying("YES", image), Path("vendor"))
    assert f"the scanner or another program {AGAIN}" in run("reconstruct vendor --method li --out out")[2]


@pytest.mark.parametrize("suffix", ["nii.gz", "nrrd"])
def test_a_corrected_volume_is_recognised_too(run, suffix):
    itk.WriteImage(itk.GetImageFromArray(np.stack([water()] * 2)), f"image.{suffix}")
    for source, method in ((".", "fbp"), ("fbp", "li"), ("li", "nmar")):
        said = run(f"reconstruct {source}/image.{suffix} --method {method} --out {method}")[2]
        assert (AGAIN in said) == (source == "li")


def test_vendors_are_recognised_by_their_names_for_it():
    named = ["Pelvis 2.0 Br40 3 iMAR", "O-MAR, iDose (4)", "HIP_OMAR", "Body SEMAR", "SmartMAR 2.5", "GSI MARs", "MAR"]
    plain = [
        "Bone marrow",
        "PRIMARY",
        "no MAR",
        "Hip w/o iMAR",
        "NON-MAR",
        "MAR off",
        "12 MAR 2020",
        "Dr Omar",
        "SMART",
    ]
    assert [text for text in named + plain if corrected_by(item(SeriesDescription=text))] == named
    assert corrected_by(item(ImageType=["ORIGINAL", "PRIMARY", "AXIAL", "CT_SOM5 SPI", "IMAR"]))
    assert not corrected_by(saying("NO", item(SeriesDescription="iMAR protocol")))


def dental():
    image = ct(np.stack([water()] * 3), [0, 1, 2], SOPClassUID=uid.XRay3DCraniofacialImageStorage, Modality="DX")
    groups = image.SharedFunctionalGroupsSequence[0]
    groups.XRay3DFrameTypeSequence = groups.pop("CTImageFrameTypeSequence").value
    return image


def test_every_frame_of_a_dental_volume_is_derived_and_its_mask_is_known_as_one(run):
    save(dental(), Path("in"))
    assert run("reconstruct in --method li --out out")[0] == 0
    for path in ("out/dicom/000001.dcm", "out/metal-dicom/000001.dcm"):
        assert [each.value[0] for each in pydicom.dcmread(path).iterall() if each.keyword == "FrameType"] == ["DERIVED"]
    assert "holds a metal mask" in run("reconstruct out/metal-dicom --out other")[2]


@needs_dciodvfy
def test_a_dental_volume_gains_no_error(run):
    save(dental(), Path("in"))
    assert run("reconstruct in --out out")[0] == 0
    for folder in ("dicom", "metal-dicom", "uncertainty-dicom"):
        assert violations(f"out/{folder}/000001.dcm") <= violations("in")
    assert not violations("out/structures/rtstruct.dcm")


def test_the_parts_of_a_concatenation_form_a_new_one_in_each_series(run):
    for part in (0, 1):
        whole = {"ConcatenationUID": "2.25.4", "SOPInstanceUIDOfConcatenationSource": "2.25.5"}
        place = {"InConcatenationNumber": part + 1, "ConcatenationFrameOffsetNumber": 2 * part}
        save(ct(np.stack([water()] * 2), [2 * part, 2 * part + 1], **whole, **place), Path(f"in/{part}"))
    assert run("reconstruct in --method li --out out")[0] == 0
    folders = map(Path, ("in", "out/dicom", "out/metal-dicom"))
    uids = [{pydicom.dcmread(path).get(name) for path in each.iterdir()} for each in folders for name in whole]
    assert [len(each) for each in uids] == [1] * len(set.union(*uids))


@pytest.mark.parametrize(("dtype", "top"), [("<u2", 64511), ("<i2", 31743)])
def test_the_metal_gets_a_materials_value_and_no_other_pixel_changes(run, dtype, top):
    hu = water(40)
    hu[6:8, 6:9] = 3071
    save(ct(hu, dtype=dtype, BitsStored=12 + (dtype == "<i2"), HighBit=11 + (dtype == "<i2")), Path("in"))
    titanium = 1000 * (xraydb.material_mu("Ti", 70e3, 4.54) / xraydb.material_mu("H2O", 70e3, 1.0) - 1)
    for value, expected in (("Titanium", titanium), ("8000", 8000), ("gold", top)):
        said = run(f"reconstruct in --method fbp --metal-value {value} --out {value}")[2]
        written = itk.GetArrayFromImage(itk.ReadImage(f"{value}/dicom/000001.dcm"))[0]
        np.testing.assert_allclose(written, np.where(hu > 3000, expected, hu), rtol=1e-3)
        np.testing.assert_array_equal(written, np.load(f"{value}/image.npy"))
        assert ("where the file's scale ends" in said) == (value == "gold")
    for flags, words in (("titanum", "'titanium'?"), ("nan", "a CT number"), ("gold --uncalibrated", "in HU")):
        status, _, said = run(f"reconstruct in --metal-value {flags} --out out")
        assert (status, words in said, Path("out").exists()) == (2, True, False)


def test_a_volume_takes_the_value_as_far_as_its_type_goes(run):
    hu = np.stack([water(), water(3071)], axis=-1).astype(np.int16)
    nibabel.Nifti1Image(hu, np.diag([2, 2, 3, 1])).to_filename("in.nii")
    assert "written as 32767 HU" in run("reconstruct in.nii --method fbp --metal-value gold --out out")[2]
    np.testing.assert_array_equal(nibabel.load("out/image.nii").get_fdata(), np.where(hu > 3000, 32767, hu))
