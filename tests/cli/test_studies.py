"""Finding the right slices, in the right order, in folders, archives and DICOMDIRs."""

import json
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid
from pydicom.fileset import FileSet

from tests.dicom import centres, ct, item, save, water
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.runs import work
from torchmar.support.errors import InputError

FBP = "--method fbp --out out"
CORONAL = [1, 0, 0, 0, 0, -1]
pytestmark = pytest.mark.usefixtures("run")


def series(positions=range(3), number=1, folder="in", **more):
    """Each slice's value is 100 times its series' number, plus its position."""
    images = [ct(water(100 * number + z), z, series=number, **more) for z in positions]
    return [save(image, Path(folder, f"IM{number}_{count}")) for count, image in enumerate(images)]


def read(source="in", **flags):
    """The values of the one stack's slices, and its notes."""
    (found,) = contents(Path(source), Reader(**flags)).items
    stack = found.open()
    return [stack.read(number)[0].hu[6, 7] for number in range(len(stack))], " ".join(stack.notes)


def test_a_slice_cut_anywhere_is_reported():
    path = series()[1]
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 23), 131, 132, len(whole) - 1]:
        path.write_bytes(whole[:length])
        try:
            messages = contents(Path("in"), Reader()).damaged or [read()]
        except InputError as error:
            messages = [str(error)]
        assert "IM1_1: is" in messages[0], length


@pytest.mark.parametrize("name", ["IM1_1", "1.2.840.7", "slice.dcm", "sub/IM2_5"])
@pytest.mark.parametrize(("data", "cause"), [(b"", "is empty"), (bytes(900), "zeros"), (None, "is a link to gone")])
def test_a_lost_slice_is_named(name, data, cause):
    series()[1].unlink()
    (path := Path("in", name)).parent.mkdir(exist_ok=True)
    path.symlink_to("gone") if data is None else path.write_bytes(data)
    (message,) = contents(Path("in"), Reader()).damaged
    assert (name in message, cause in message) == (True, True)


def test_only_an_empty_slice_fails_a_study(run):
    paths = series(range(4))
    for name in ("notes.txt", "LOCKFILE", "finished", "export_1.log", "viewer/plugin2"):
        Path("in", name).parent.mkdir(exist_ok=True)
        Path("in", name).touch()
    assert not contents(Path("in"), Reader()).damaged
    paths[1].write_bytes(b"")
    status, _, said = run(f"reconstruct in {FBP}")
    assert (status, centres(), "IM1_1: is empty" in said, "1 gap(s)" in said) == (1, [100, 102, 103], True, True)


@pytest.mark.parametrize(
    ("positions", "gaps"),
    [([0, 2, 4, 8, 10], 1), ([0, 4, 6], 1), ([0, 1, 3, 5, 6, 7], 2), ([0, 1, 2, 3, 8, 13, 18], 0), ([0, 9], 0)],
)
def test_gaps_are_told_from_a_change_of_spacing(positions, gaps):
    series(positions)
    assert f"{gaps} gap(s)" in read()[1] if gaps else not read()[1]


def test_a_number_names_only_the_series_that_has_it():
    for number in (2, 3, 4):
        series(range(2), number)
    save(ct(water(), 9, series=4, ImageOrientationPatient=CORONAL), Path("in/reference"))
    assert [read(series=name)[0] for name in ("2", "03", "4")] == [[200, 201], [300, 301], [400, 401]]
    series([0], 5, SeriesNumber=3)
    series([0], 6, SeriesNumber=None)
    assert [read(series=name)[0] for name in ("2", "3.1", "3.2", "none.1")] == [[200, 201], [300, 301], [500], [600]]
    for name, message in (("1", "has no series 1"), ("3", "has 2 series with the number 3")):
        with pytest.raises(InputError, match=message):
            read(series=name)


def test_series_without_numbers_are_counted_and_those_with_one_uid_are_parted():
    for number in (1, 2):
        series([0], number, SeriesNumber=None)
        series([0, 1], number, "anonymous", SeriesInstanceUID="1.2")
    assert (read(series="2")[0], read("anonymous", series="2")[0]) == ([200], [200, 201])


PHASES = {  # the attributes of slice z of phase p
    "acquisition": lambda p, z: {"AcquisitionNumber": 9 + p, "InstanceNumber": 1 - p},
    "sequential": lambda p, z: {"AcquisitionNumber": 2 * p + z // 2, "InstanceNumber": 1 - p},
    "cine": lambda p, z: {"AcquisitionNumber": z, "TemporalPositionIdentifier": p, "InstanceNumber": 1 - p},
    "energy": lambda p, z: {"KVP": 80 + 60 * p, "InstanceNumber": 1 - p},
    "passes": lambda p, z: {"InstanceNumber": 7 - z if p else z},
    "stops": lambda p, z: {"InstanceNumber": 2 * z + p},
    "restarts": lambda p, z: {"InstanceNumber": z},
    "shifted": lambda p, z: {"AcquisitionNumber": p, "ImagePositionPatient": [0, 0, z + p / 8]},
}


@pytest.mark.parametrize("name", PHASES)
def test_phases_follow_each_other(name):
    for p, z in np.ndindex(2, 4):
        save(ct(water(100 * p + z), z, SOPInstanceUID=f"1.{p}.{z}", **PHASES[name](p, z)), Path(f"in/{p}{z}"))
    values, notes = read()
    assert (values, "2 phases" in notes, "gap" in notes) == ([0, 1, 2, 3, 100, 101, 102, 103], True, False)


def test_the_phases_of_an_enhanced_file_follow_each_other():
    image = ct(np.stack([water(hu) for hu in (100, 0, 101, 1)]), [0, 0, 1, 1])
    for groups, phase in zip(image.PerFrameFunctionalGroupsSequence, (2, 1, 2, 1), strict=True):
        groups.FrameContentSequence = [item(TemporalPositionIndex=phase)]
    assert read(save(image, Path("in")))[0] == [0, 1, 100, 101]


@pytest.mark.parametrize("positions", [range(9), [0, 1, 2, 2, 3, 4, 4, 5, 6]], ids=["abutting", "overlapping"])
def test_a_sequential_scan_is_one_stack(positions):
    for count, z in enumerate(positions):
        save(ct(water(count), z, SOPInstanceUID=f"1.{count}", AcquisitionNumber=9 - count // 3), Path(f"in/{count}"))
    values, notes = read()
    assert (values, "phases" in notes) == (list(range(9)), False)


@pytest.mark.parametrize(
    "more",
    [
        {"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]},
        {"ImageType": ["DERIVED", "SECONDARY", "OTHER", "CT_SOM5 PROT"]},
        {"SOPClassUID": uid.SecondaryCaptureImageStorage},
        {"SeriesDescription": "Dose Report"},
        {"ImagePositionPatient": None, "PixelSpacing": None},
    ],
)
def test_a_dose_screen_needs_no_series_flag(more):
    series([0], SeriesDescription="Low dose")
    series([0], 9, **more)
    assert read() == ([100], "left out 1 screen capture(s)")
    assert read(series="9", pixel_mm=1.0)[0] == [900]


def test_a_dicomdir_gives_its_files_and_misses_those_that_are_gone():
    disc = FileSet()
    for number, z in np.ndindex(2, 3):
        disc.add(ct(water(100 * number + z), z, series=number, StudyDate="20000101", StudyTime="00", StudyID="1"))
    disc.write("in")
    for path in sorted(Path("in").rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.lower()))
    assert read("in/dicomdir", series="1")[0] == read(series="1")[0] == [100, 101, 102]
    max(Path("in").rglob("im*")).unlink()
    for source in (Path("in"), Path("in/dicomdir")):
        assert "is missing, though the DICOMDIR lists it" in contents(source, Reader(series="1")).damaged[0]
        assert not contents(source, Reader(series="0")).damaged
    Path("in/dicomdir").write_bytes(Path("in/dicomdir").read_bytes()[:700])
    with pytest.raises(InputError, match="truncated"):
        read("in/dicomdir")


def test_linked_folders_are_followed_once():
    series([0], 1, "in/a")
    series([0], 2, "elsewhere")
    series([0], 3, "unrelated")
    for link, target in {
        "b": "../elsewhere",
        "c": "b",
        "0": "a",
        "a/loop": "..",
        "up": "..",
        "b/back": "../in",
    }.items():
        Path("in", link).symlink_to(target)
    found = contents(Path("in"), Reader(series="all"))
    assert [each.files for each in found.items] == [(Path("in/a/IM1_0"),), (Path("in/b/IM2_0"),)]
    assert not found.items[0].open().notes


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_zipped_study_resumes_and_leaves_nothing_behind(run, scratch, monkeypatch):
    def once(*arguments):
        monkeypatch.setattr(work, "solve", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        return solve(*arguments)

    series(folder="in/a/b")
    series([0], 2, "in/__MACOSX")
    shutil.make_archive("study", "zip", "in")
    (scratch / "torchmar-zip-killed/files").mkdir(parents=True)
    solve = work.solve
    monkeypatch.setattr(work, "solve", once)
    assert run(f"reconstruct study.zip {FBP}")[0] == 130
    monkeypatch.setattr(work, "solve", solve)
    status, _, said = run(f"reconstruct study.zip {FBP}")
    assert (status, "resuming: 1 of 3" in said, centres()) == (0, True, [100, 101, 102])
    assert (len(list(Path("out/dicom").iterdir())), list(scratch.glob("torchmar*"))) == (3, [])
    with zipfile.ZipFile("study.zip", "a") as archive:
        archive.writestr("a\\b\\IM1_3", b"")
    assert run(f"reconstruct study.zip {FBP} --overwrite")[0] == 1
    assert Path("out/failures.txt").read_text().startswith(f"{Path('study.zip/a/b/IM1_3')}: is empty")


def test_archives_that_cannot_be_read_say_why(scratch):
    series()
    Path("cut.zip").write_bytes(Path(shutil.make_archive("whole", "zip", "in")).read_bytes()[:-40])
    with zipfile.ZipFile("escape.zip", "w") as archive:
        archive.writestr("../../escaped", b"")
    with tarfile.open("study.tar.gz", "w:gz") as archive:
        archive.add("in")
    Path("study").write_bytes(b"7z\xbc\xaf\x27\x1c")
    causes = {"cut.zip": "truncated", "escape.zip": "outside", "study.tar.gz": "tar archive.*unpack", "study": "7z"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read(name)
    assert not list(scratch.iterdir())


def tree():
    names = (path.relative_to("out").as_posix() for path in Path("out").rglob("*"))
    return sorted(name.partition(".out.tfevents")[0] for name in names)


@pytest.mark.parametrize("released", [False, True])
def test_overwrite_removes_the_earlier_run_and_nothing_else(run, released):
    series([0, 1], 1)
    series([0], 2)
    Path("in/IM1_5").touch()
    assert run(f"reconstruct in --series all {FBP}")[0] == 1
    Path("in/IM1_5").unlink()
    for path in Path("out").rglob("run.json") if released else ():
        record = json.loads(path.read_text())
        path.write_text(json.dumps({name: record[name] for name in record.keys() - {"files", "in_folder"}}))
        path.with_name("metal.npy").unlink(missing_ok=True)
    assert run("reconstruct in --series 2 --method fbp --out out/other")[0] == 0
    for name in ("image.nii", "series-1/notes.txt", "series-1/dicom/000009.dcm"):
        Path("out", name).write_text("mine")
    before = tree()
    assert run(f"reconstruct in/IM9 {FBP} --overwrite")[0] == 2
    assert "mix with the input" in run(f"reconstruct out/series-2/dicom {FBP} --overwrite")[2]
    assert tree() == before
    assert (run(f"reconstruct in --series 2 {FBP} --overwrite")[0], centres()) == (0, [200])
    mine = ["image.nii", "series-1", "series-1/dicom", "series-1/dicom/000009.dcm", "series-1/notes.txt"]
    mine += [name for name in before if name.startswith("other")]
    masks = ["metal-dicom", "metal-dicom/000001.dcm", "metal.npy", "structures", "structures/rtstruct.dcm"]
    assert tree() == sorted(
        [*mine, *masks, "dicom", "dicom/000001.dcm", "events", "image.npy", "picture.png", "run.json"]
    )
    assert run(f"reconstruct in --series all {FBP} --overwrite")[0] == 0
    assert [name for name in tree() if "/" not in name] == ["image.nii", "other", "run.json", "series-1", "series-2"]
