"""Files that break the standard's rules, and results that cannot be written."""

import struct
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import encaps, uid

from tests.dicom import centres, ct, item, replace_bytes, save, water
from torchmar.io.images.dicom import derived, frames
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader

FBP = "reconstruct in --method fbp --out out"


def opened(path="in"):
    return contents(Path(path), Reader()).items[0].open()


def says_explicit(path):
    image = pydicom.dcmread(path)
    list(image.iterall())
    pydicom.dcmwrite(path, image, implicit_vr=True, little_endian=True, force_encoding=True)


def says_implicit(path):
    replace_bytes(path, b"1.2.840.10008.1.2.1\0", b"1.2.840.10008.1.2\0\0\0")


def command_set(path):
    raw = path.read_bytes()
    end = 144 + struct.unpack("<I", raw[140:144])[0]
    path.write_bytes(raw[:end] + struct.pack("<HHIIHHIH", 0, 0, 4, 10, 0, 0x100, 2, 1) + raw[end:])


def text_for_numbers(path):
    replace_bytes(path, b"7777", b"S001")


@pytest.mark.parametrize("spoil", [says_explicit, says_implicit, command_set, text_for_numbers])
def test_a_faulty_header_still_gives_dicom_with_the_private_tags_after_its_pixels(run, spoil):
    image = ct(water(40), SeriesNumber=7777, InstanceNumber=7777, ProcedureCodeSequence=[item(CodeValue="code")])
    image.private_block(0x7FE1, "TEST", create=True).add_new(1, "OB", b"late")
    image.DigitalSignaturesSequence, image.DataSetTrailingPadding = [item(MACIDNumber=1)], bytes(8)
    spoil(save(image, Path("in")))
    assert run(FBP)[0] == 0
    result = pydicom.dcmread("out/dicom/000001.dcm")
    assert (result.PixelData, result[0x7FE11001].value) == (image.PixelData, b"late")
    assert (max(result.keys()), result.ProcedureCodeSequence[0].CodeValue) == (0x7FE11001, "code")


@pytest.mark.parametrize("enhanced", [False, True])
@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_decimal_commas_and_one_spacing_are_read_and_mended(run, enhanced, syntax):
    hu = water(40.5)
    image = ct(hu[None] if enhanced else hu, [2.25] if enhanced else 2.25, slope=0.5, intercept=-1024.5)
    image.file_meta.TransferSyntaxUID = syntax
    path = save(image, Path("in"))
    for old in (b"2.25", b"0.5", b"-1024.5", b"1.0\\0.0\\0.0\\0.0\\1.0"):
        replace_bytes(path, old, old.replace(b".", b","))
    replace_bytes(path, b"3.7\\3.7", b"3,7    ")
    stack = opened()
    assert (stack.read(0)[0].pixel_mm, stack.read(0)[0].hu.tolist()) == (3.7, hu.tolist())
    stack.export(Path(), lambda _: hu, "li")
    found = {each.keyword: each.value for each in pydicom.dcmread("dicom/000001.dcm").iterall()}
    assert (found["PixelSpacing"], found["RescaleSlope"], found["ImagePositionPatient"][2]) == ([3.7] * 2, 0.5, 2.25)
    assert found["ImageOrientationPatient"] == [1, 0, 0, 0, 1, 0]


@pytest.mark.parametrize(("kind", "units"), [("MGML", "MGML"), ("Z_EFF", "Z_EFF"), ("US", None), ("normalized", None)])
def test_units_that_are_plainly_not_hu_are_declared(run, kind, units):
    image = ct(np.stack([water()] * 2), [0, 1])
    image.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence[0].RescaleType = kind
    assert opened(save(image, Path("enhanced"))).declared_units == units
    assert opened(save(ct(water(), RescaleType=kind), Path("plain"))).declared_units == units


@pytest.mark.parametrize("more", [{}, {"SOPClassUID": uid.SecondaryCaptureImageStorage}, {"Modality": "DX"}])
def test_dental_files_without_a_rescale_are_read(run, more):
    image = ct(water(40), **more)
    del image.RescaleSlope, image.RescaleIntercept, image.RescaleType
    assert opened(save(image, Path("in"))).read(0)[0].hu[6, 7] == 1064


def test_a_file_that_cannot_be_written_fails_alone_and_is_tried_again(run, monkeypatch):
    def fussy(path, header, *more):
        write(path, header, *more)
        assert header.ImagePositionPatient[2] != 11, "no luck"

    for series, z in ((1, 10), (1, 11), (1, 12), (2, 20)):
        save(ct(water(z), z, series=series), Path(f"in/{z}"))
    write = derived.write
    with monkeypatch.context() as patch:
        patch.setattr(derived, "write", fussy)
        assert run(f"{FBP} --series all")[0] == 1
    assert "11: its result could not be written as DICOM (no luck" in Path("out/failures.txt").read_text()
    assert sorted(path.name for path in Path("out/series-1/dicom").iterdir()) == ["000001.dcm", "000003.dcm"]
    assert run(f"{FBP} --series all")[0] == 0
    assert (len(list(Path("out").glob("*/dicom/*"))), Path("out/failures.txt").exists()) == (4, False)
    assert (centres("out/series-1"), centres("out/series-2")) == ([10, 11, 12], [20])


def test_a_file_in_the_way_of_dicom_is_a_failure_and_stays(run):
    save(ct(water()), Path("in"))
    Path("out").mkdir()
    Path("out/dicom").write_text("mine")
    assert (run(FBP)[0], Path("out/dicom").read_text()) == (1, "mine")
    assert "000001.dcm: cannot be written" in Path("out/failures.txt").read_text()


def enhanced(path, z, form):
    image = ct(np.stack([water(each) for each in z]), z)
    if form == "deflated":
        image.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    elif form != "plain":
        image.compress(uid.RLELossless, generate_instance_uid=False)
        each = list(encaps.generate_frames(image.PixelData, number_of_frames=len(z)))
        image.PixelData = encaps.encapsulate(each, 1, has_bot=form == "offsets")
    return save(image, Path(path))


@pytest.mark.parametrize("form", ["plain", "deflated", "offsets", "no offsets"])
def test_enhanced_files_are_passed_over_a_fixed_number_of_times(run, monkeypatch, form):
    def counted(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    enhanced("in/even", range(0, 24, 2), form)
    enhanced("in/odd", range(1, 24, 2), form)
    calls = []
    counted(pydicom.filereader, "read_partial")
    counted(frames, "_fragment_bounds")
    assert (run(FBP)[0], centres()) == (0, list(range(24)))
    assert len(calls) <= 2 * 5  # in each file: the survey, the frames, their fragments, the result and the mask
    assert (pydicom.dcmread("out/dicom/000002.dcm").pixel_array[:, 6, 7] - 1024).tolist() == list(range(1, 24, 2))


@pytest.mark.parametrize("form", ["plain", "offsets"])
def test_a_cut_enhanced_file_loses_only_its_last_frames(run, form):
    path = enhanced("in", [1, 2, 3], form)
    path.write_bytes(path.read_bytes()[:-20])
    status, _, said = run(FBP)
    assert (status, "is truncated" in said) == (1, True)
    np.testing.assert_array_equal(centres(), [1, 2, np.nan])
