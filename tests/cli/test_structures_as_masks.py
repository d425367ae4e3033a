"""``--metal-mask`` with an RTSTRUCT or a SEG that another program drew."""

import json
from pathlib import Path

import highdicom
import numpy as np
import pytest
import SimpleITK as itk
from pydicom import uid
from pydicom.sr.codedict import codes

from tests.clinic import box, structure_set
from tests.dicom import PIXEL_MM, ct, save, water

FBP = "reconstruct in --method fbp --out out"
BLANK = dict.fromkeys(("PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"), "")


@pytest.fixture
def images(run):
    made = [ct(water(), 2.0 * z, SliceThickness=2, **BLANK) for z in range(9)]
    for number, image in enumerate(made):
        save(image, Path(f"in/{number}"))
    return made


def blocks(*each):
    mask = np.zeros((9, 16, 18), bool)
    for where in each:
        mask[where] = True
    return mask


def test_named_structures_mark_only_their_own_slices_and_the_set_is_still_carried_over(run, images):
    seeds = [box(images[number], (2, 4), (3, 9)) for number in (1, 5)]
    ring = [box(images[7], (5, 12), (5, 12)), box(images[7], (7, 9), (7, 9))]
    save(structure_set(images, Seeds=seeds, Ring=ring, Body=[box(images[5], (1, 15), (1, 17))]), Path("in/set"))
    status, _, said = run(f"{FBP} --metal-mask in/set")
    assert (status, "--metal-structure: 'Seeds', 'Ring', 'Body'" in said, Path("out").exists()) == (2, True, False)
    assert run(f"{FBP} --metal-mask in/set --metal-structure seeds --metal-structure Ring")[0] == 0
    expected = blocks(np.s_[[1, 5], 2:4, 3:9], np.s_[7, 5:12, 5:12]) & ~blocks(np.s_[7, 7:9, 7:9])
    np.testing.assert_array_equal(np.load("out/metal.npy"), expected)
    assert Path("out/structures/study-1.dcm").exists()
    assert json.loads(Path("out/run.json").read_text())["warnings"] == []


@pytest.mark.parametrize("shift", [0.0, 0.6])
def test_a_structure_drawn_on_thicker_slices_fills_the_thin_ones(run, images, shift):
    thick = [ct(water(), z + shift, series=2) for z in (2, 8, 14)]
    save(structure_set(thick, Rod=[box(image, (2, 4), (3, 9)) for image in thick[:2]]), Path("set"))
    assert "taken to be 6 mm thick" in run(f"{FBP} --metal-mask set")[2]
    np.testing.assert_array_equal(np.load("out/metal.npy"), blocks(np.s_[0:6, 2:4, 3:9]))


def test_a_structure_lies_on_a_mirrored_volume_by_its_place(run, images):
    save(structure_set(images, Rod=[box(images[3], (2, 4), (3, 9))]), Path("set"))
    volume = itk.GetImageFromArray(np.stack([water()] * 9).astype(np.int16))
    volume.SetSpacing((PIXEL_MM, PIXEL_MM, 2))
    itk.WriteImage(itk.DICOMOrient(volume, "RPI"), "volume.nii")
    assert run("reconstruct volume.nii --method fbp --metal-mask set --out out")[0] == 0
    np.testing.assert_array_equal(np.load("out/metal.npy"), blocks(np.s_[3, 2:4, 3:9])[::-1, :, ::-1])


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_a_segment_by_highdicom_is_the_mask(run, images, kind):
    masks = np.stack([blocks(np.s_[2:5, 8:12, 1:4]), blocks(np.s_[[1, 6], 2:4, 3:9])], axis=-1)
    segments = [
        highdicom.seg.SegmentDescription(number, name, codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL")
        for number, name in enumerate(("Bone", "metal"), 1)
    ]
    pixels = 0.2 + 0.6 * masks if kind == "FRACTIONAL" else masks
    made = highdicom.seg.Segmentation(
        images, pixels, kind, segments, uid.generate_uid(), 5, uid.generate_uid(), 1, *"abcd"
    )
    made.save_as("in/seg")
    assert run(f"{FBP} --metal-mask in/seg")[0] == 0
    np.testing.assert_array_equal(np.load("out/metal.npy"), masks[..., 1])


def test_structures_that_cannot_be_the_metal_are_refused_before_anything_is_written(run, images):
    beyond, slanted = box(ct(water(), 90), (2, 4), (3, 9)), box(images[1], (2, 4), (3, 9))
    slanted.ContourData[2] = 9
    aside = box(images[1], (40, 50), (3, 9))
    save(structure_set(images, Empty=[], Beyond=[beyond], Aside=[aside], Slanted=[slanted]), Path("set"))
    save(structure_set([ct(water(), FrameOfReferenceUID="1.9")], Rod=[aside]), Path("foreign"))
    np.save("mask.npy", blocks())
    for flags, words in {
        "--metal-mask set --metal-structure Empty": "is empty",
        "--metal-mask set --metal-structure Beyond": "lies outside",
        "--metal-mask set --metal-structure Aside": "enclose no pixel",
        "--metal-mask set --metal-structure Slanted": "not parallel",
        "--metal-mask foreign": "another frame of reference",
        "--metal-mask mask.npy --metal-structure Rod": "is no RTSTRUCT or SEG",
        "--metal-structure Rod": "give that RTSTRUCT or SEG file too",
    }.items():
        status, _, said = run(f"{FBP} {flags}")
        assert (status, words in said, Path("out").exists()) == (2, True, False), said
