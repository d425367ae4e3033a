"""The RTSTRUCT and SEG that a run writes, and the study's own structure sets."""

import json
import shutil
from pathlib import Path

import highdicom
import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.clinic import box, by_plastimatch, needs_orthanc, needs_plastimatch, orthanc, structure_set
from tests.dicom import ct, needs_dciodvfy, save, violations, water
from tests.helpers import DATA, needs_data
from torchmar.cli import main
from torchmar.io.images.dicom.structures import rtstruct

FBP = "reconstruct in --method fbp --out out"
OWN, CARRIED = "out/structures/rtstruct.dcm", "out/structures/study-1.dcm"


def awkward():
    """Holes, an island in one, lines and points of one pixel, the image's edge, and an empty slice."""
    mask = np.zeros((4, 27, 35), bool)
    mask[0, 2:15, 2:15], mask[0, 4:13, 4:13], mask[0, 7:10, 7:10], mask[0, 8, 8] = True, False, True, False
    mask[0, 20, 3:30] = mask[0, 3:18, 25] = mask[0, 0, 0] = mask[0, -1, -1] = True
    mask[1, range(5, 20), range(9, 24)] = True
    mask[3] = np.random.default_rng(0).random(mask.shape[1:]) < 0.7
    np.save("mask.npy", mask)
    return mask


def series(count=3, hu=None, folder="in", **more):
    images = [ct(water() if hu is None else hu, 2.0 * z, **more) for z in range(count)]
    for number, image in enumerate(images):
        save(image, Path(folder, f"{image.SeriesNumber}-{number}"))
    return images


def results(folder="out/dicom"):
    return [pydicom.dcmread(path) for path in sorted(Path(folder).iterdir())]


def contours(path):
    return [each for roi in pydicom.dcmread(path).ROIContourSequence for each in roi.get("ContourSequence", [])]


def assert_refers_to_the_results(path):
    slices, structures = {each.SOPInstanceUID: each for each in results()}, pydicom.dcmread(path)
    (drawn_on,) = (
        structures.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence
    )
    assert {drawn_on.SeriesInstanceUID} == {each.SeriesInstanceUID for each in slices.values()}
    assert [each.ReferencedSOPInstanceUID for each in drawn_on.ContourImageSequence] == list(slices)
    for contour in contours(path):
        image = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        assert set(contour.ContourData[2::3]) == {image.ImagePositionPatient[2]}


@needs_plastimatch
def test_plastimatch_reads_holes_and_thin_parts_exactly_whichever_way_it_joins_contours(run):
    mask = awkward()
    series(4, np.zeros(mask.shape[1:]), PixelSpacing=[0.7, 1.1])
    assert run(f"{FBP} --metal-mask mask.npy")[0] == 0
    assert_refers_to_the_results(OWN)
    for flags in ((), ("--xor-contours",)):
        np.testing.assert_array_equal(by_plastimatch(OWN, "out/dicom", *flags)["Metal"], mask)


@pytest.mark.parametrize("form", ["slices", "tilted", "enhanced"])
def test_highdicom_reads_the_seg_and_both_forms_come_back_as_masks(run, form):
    mask, tilt = awkward(), {"ImageOrientationPatient": [-1, 0, 0, 0, -0.96, 0.28], "PixelSpacing": [0.7, 1.1]}
    if form == "enhanced":
        save(ct(np.zeros(mask.shape), [0, 2, 4, 6]), Path("in"))
    else:
        series(4, np.zeros(mask.shape[1:]), **(tilt if form == "tilted" else {}))
    assert run(f"{FBP} --metal-mask mask.npy --export seg")[0] == 0
    seg, uids = highdicom.seg.segread("out/structures/seg.dcm"), [each.SOPInstanceUID for each in results()]
    if form == "enhanced":
        found = seg.get_pixels_by_source_frame(uids[0], [1, 2, 3, 4], assert_missing_frames_are_empty=True)
    else:
        found = seg.get_pixels_by_source_instance(uids, assert_missing_frames_are_empty=True)
    np.testing.assert_array_equal(found[..., 0], mask)
    for name in ("rtstruct", "seg"):
        assert run(f"reconstruct in --method fbp --metal-mask out/structures/{name}.dcm --out {name}")[0] == 0
        np.testing.assert_array_equal(np.load(f"{name}/metal.npy"), mask)
        assert json.loads(Path(name, "run.json").read_text())["warnings"] == []


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian])
def test_a_study_set_moves_onto_the_results_with_its_contours_and_without_its_approval(run, syntax):
    images = series()
    source = structure_set(images, Cord=[box(image, (2, 5), (3, 9)) for image in images])
    del source.ROIContourSequence[0].ContourSequence[1].ContourImageSequence
    source.private_block(0x3263, "TEST", create=True).add_new(1, "LO", "approved")
    source.file_meta.TransferSyntaxUID = syntax
    shutil.copy(save(source, Path("in/rt/set")), "in/rt/copy")
    assert run(FBP)[0] == 0
    assert sorted(path.name for path in Path("out/structures").iterdir()) == ["rtstruct.dcm", "study-1.dcm"]
    assert_refers_to_the_results(CARRIED)
    carried = pydicom.dcmread(CARRIED)
    assert [each.ContourData for each in contours(CARRIED)] == [each.ContourData for each in contours("in/rt/set")]
    assert (carried.ApprovalStatus, carried.StructureSetROISequence[0].ROIName) == ("UNAPPROVED", "Cord")
    assert not any(word in Path(CARRIED).read_bytes() for word in (b"Reviewer", b"approved", b"20200101"))
    assert not {carried.SOPInstanceUID, carried.SeriesInstanceUID} & {source.SOPInstanceUID, source.SeriesInstanceUID}
    assert carried.PredecessorStructureSetSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID


def test_a_set_goes_only_with_its_own_series_unless_that_is_absent(run):
    series(series=1)
    other = series(series=2)
    save(structure_set(other, Cord=[box(other[0], (2, 5), (3, 9))]), Path("in/set"))
    assert "left out 1 structure set(s) of other series" in run(f"{FBP} --series 1")[2]
    assert run(f"{FBP} --series all --overwrite")[0] == 0
    assert [path.parts[1] for path in Path("out").rglob("study-*")] == ["series-2"]
    for path in Path("in").glob("2-*"):
        path.unlink()
    assert "study-1.dcm was drawn on another series" in run(f"{FBP} --overwrite")[2]
    assert_refers_to_the_results(CARRIED)
    Path("in/set").unlink()
    assert (run(f"{FBP} --overwrite")[0], list(Path("out").rglob("study-*"))) == (0, [])


@pytest.mark.parametrize("undefined_lengths", [False, True])
def test_a_cut_set_is_a_failure_and_an_empty_one_is_left_out(run, undefined_lengths):
    images = series(1)
    source = structure_set(images, Cord=[box(images[0], (2, 5), (3, 9))])
    for element in source.iterall():
        element.is_undefined_length = undefined_lengths and element.VR == "SQ"
    data = save(source, Path("in/set")).read_bytes()
    contours_at = data.index(b"\x06\x30\x39\x00")
    for end in (contours_at - 150, contours_at, contours_at + 100):
        Path("in/set").write_bytes(data[:end])
        status, _, said = run(f"{FBP} --overwrite")
        assert (status, "truncated" in said, Path(OWN).exists(), Path(CARRIED).exists()) == (1, True, True, False)
    save(structure_set(images), Path("in/set"))
    assert (run(f"{FBP} --overwrite")[0], Path(CARRIED).exists()) == (0, False)


def test_each_phase_has_its_own_structures(run):
    for phase in (1, 2):
        series(2, folder=f"in/{phase}", AcquisitionNumber=phase, hu=np.pad(np.full((phase, 2), 3000.0), (8, 8))[:16])
    assert run(FBP)[0] == 0
    uids = [each.SOPInstanceUID for each in results()]
    for path, own in ((OWN, uids[:2]), ("out/structures/rtstruct-2.dcm", uids[2:])):
        assert [each.ContourImageSequence[0].ReferencedSOPInstanceUID for each in contours(path)] == own


def test_a_series_without_a_frame_of_reference_gets_a_note_and_no_seg(run):
    series(FrameOfReferenceUID="")
    assert "leave --export seg out" in run(f"{FBP} --export seg")[2]
    status, _, said = run(FBP)
    assert (status, "note: no structures" in said, Path("out/structures").exists()) == (0, True, False)


def test_failures_leave_whole_files_and_the_resumed_run_has_the_same_structures(run, monkeypatch):
    def once(mask):
        yield next(outlines(mask))
        raise OSError(28, "No space left on device")

    images, line = series(4, np.zeros(awkward().shape[1:])), "reconstruct in --method fbp --metal-mask mask.npy --out"
    path = save(structure_set(images, Cord=[box(image, (2, 5), (3, 9)) for image in images]), Path("in/set"))
    assert run(f"{line} whole")[0] == 0
    kept, outlines = {each: each.read_bytes() for each in (path, Path("in/1-1"))}, rtstruct.outlines
    Path("in/1-1").write_bytes(kept[Path("in/1-1")][:-20])
    with monkeypatch.context() as patch:
        patch.setattr(rtstruct, "outlines", once)
        status, _, said = run(f"{line} out")
    assert (status, "rtstruct.dcm could not be written" in said) == (1, True)
    assert [each.name for each in Path("out/structures").iterdir()] == ["study-1.dcm"]
    assert "1 of the 4 contours in study-1.dcm lie on no corrected slice" in said
    path.write_bytes(kept[path][:-300])
    assert "set: is a structure set that is truncated" in run(f"{line} out")[2]
    assert [each.name for each in Path("out/structures").iterdir()] == ["rtstruct.dcm"]
    for each, data in kept.items():
        each.write_bytes(data)
    status, _, said = run(f"{line} out")
    assert (status, "resuming: 3 of 4" in said) == (0, True)
    for name in (OWN, CARRIED):
        assert_refers_to_the_results(name)
        resumed, whole = (
            [each.ContourData for each in contours(name.replace("out", at, 1))] for at in ("out", "whole")
        )
        assert resumed == whole


@needs_data
def test_a_real_set_keeps_its_contours_on_slices_that_are_not_there(run):
    Path("in").mkdir()
    for path in (DATA / "rtstruct.dcm", DATA / "spine-series/1-99.dcm"):
        shutil.copy(path, "in")
    status, _, said = run(FBP)
    assert (status, "55 of the 55 contours" in said) == (0, True)
    assert [each.ContourData for each in contours(CARRIED)] == [
        each.ContourData for each in contours("in/rtstruct.dcm")
    ]
    assert not any("ContourImageSequence" in each for each in contours(CARRIED))


@pytest.fixture(scope="module")
def spine_run(tmp_path_factory):
    """Real slices with rods, and a structure set drawn on them, after one command."""
    folder = tmp_path_factory.mktemp("spine")
    (folder / "in").mkdir()
    paths = [shutil.copy(DATA / f"spine-series/1-{number}.dcm", folder / "in") for number in (95, 96)]
    images = list(map(pydicom.dcmread, paths))
    save(structure_set(images, Cord=[box(image, (300, 312), (250, 265)) for image in images]), folder / "in/set")
    with pytest.raises(SystemExit, match="0"):
        main(["reconstruct", str(folder / "in"), "--export", "seg", "--out", str(folder / "out")])
    return folder


@pytest.fixture
def spine(spine_run, monkeypatch):
    monkeypatch.chdir(spine_run)


@needs_data
@needs_plastimatch
@pytest.mark.usefixtures("spine")
def test_plastimatch_finds_the_metal_the_uncertain_region_and_the_study_set_on_a_real_series():
    found, cord = by_plastimatch(OWN, "out/dicom"), np.zeros((2, 512, 512), bool)
    assert found["Metal"].any()
    assert found["Uncertain"].any()
    np.testing.assert_array_equal(found["Metal"], np.load("out/metal.npy"))
    np.testing.assert_array_equal(found["Uncertain"], np.load("out/uncertainty.npy") > 50)
    cord[:, 300:312, 250:265] = True
    np.testing.assert_array_equal(by_plastimatch(CARRIED, "out/dicom")["Cord"], cord)


@needs_data
@needs_dciodvfy
@pytest.mark.usefixtures("spine")
def test_dciodvfy_finds_no_error_in_the_structures_and_no_new_one_in_the_series():
    assert [violations(path) for path in Path("out/structures").iterdir()] == [set()] * 3
    assert violations("out/dicom/000001.dcm") <= violations("in/1-95.dcm")


@needs_data
@needs_orthanc
@pytest.mark.usefixtures("spine")
def test_orthanc_stores_all_beside_the_source_in_one_study(tmp_path):
    with orthanc(tmp_path) as ask:
        for path in (*Path("in").iterdir(), *Path("out").glob("*/*.dcm")):
            assert ask("instances", path.read_bytes())["Status"] == "Success"  # and not "AlreadyStored"
        (study,) = ask("studies")
        stored = [
            (each["MainDicomTags"]["Modality"], len(each["Instances"])) for each in ask(f"studies/{study}/series")
        ]
        assert sorted(stored) == [("CT", 2)] * 4 + [("RTSTRUCT", 1)] * 3 + [("SEG", 1)]
        for contour in contours(OWN)[0], *contours(CARRIED):
            (image,) = ask("tools/lookup", contour.ContourImageSequence[0].ReferencedSOPInstanceUID.encode())
            assert ask(f"instances/{image['ID']}/simplified-tags")["SeriesDescription"].startswith("MAR torchmar auto")
