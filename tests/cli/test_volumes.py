"""NRRD, MetaImage and Analyze volumes, held to the libraries that usually read and write them."""

import gzip
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest

from tests.dicom import centres, water
from torchmar.io.images.volumes import open_volume
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.support.errors import InputError

HU = np.stack([water(hu) for hu in (10, 20, 30)]).astype("i2")  # (z, y, x)
HU[:, 0, 1] = -900
NEW = HU + np.array([0, 5, 0], "i2")[:, None, None]
pytestmark = pytest.mark.usefixtures("run")


def slices(stack):
    return np.stack([stack.read(number)[0].hu for number in range(len(stack))])


def corrected(name, pixel_mm=0.5):
    """Reads ``HU`` from the file, and writes ``NEW`` to out/."""
    (found,) = contents(Path(name), Reader()).items
    stack = found.open()
    np.testing.assert_array_equal(slices(stack), HU)
    assert stack.pixel_mm == pytest.approx(pixel_mm)
    Path("out").mkdir()
    stack.export(Path("out"), NEW.astype("f4").__getitem__, "li")
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(found.exports)
    np.testing.assert_array_equal(slices(open_volume(Path("out", f"image{name[1:]}"))), NEW)


@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr", "a.hdr", "a.img.gz"])
@pytest.mark.parametrize("packed", [False, True])
def test_itk_reads_back_what_it_wrote(name, packed):
    itk = pytest.importorskip("SimpleITK")
    source = itk.GetImageFromArray(HU.transpose(1, 2, 0) if packed else HU)
    source.SetSpacing((3, 0.5, 0.5) if packed else (0.5, 0.5, 3))
    source.SetDirection((0, 1, 0, 0, 0, 1, 1, 0, 0) if packed else (1, 0, 0, 0, 1, 0, 0, 0, 1))
    source.SetOrigin((4, 5, 6))
    itk.WriteImage(source, name, packed)
    corrected(name)
    before, after = itk.ReadImage(name), itk.ReadImage(f"out/image{name[1:]}")
    np.testing.assert_array_equal(itk.GetArrayFromImage(after), NEW.transpose(1, 2, 0) if packed else NEW)
    for aspect in ("GetSpacing", "GetDirection", "GetOrigin", "GetPixelID"):
        assert getattr(after, aspect)() == getattr(before, aspect)()


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize(("encoding", "dtype"), [("raw", ">i2"), ("gzip", "f4"), ("bzip2", "f8"), ("ascii", "i4")])
def test_nrrd_keeps_its_fields(name, encoding, dtype):
    nrrd.write(name, HU.T.astype(dtype), {"encoding": encoding, "spacings": [0.5, 0.5, 3], "own": "field"})
    corrected(name)
    values, fields = nrrd.read(f"out/image{name[1:]}")
    np.testing.assert_array_equal(values.T, NEW)
    assert (values.dtype, fields["encoding"], fields["own"]) == (dtype, encoding, "field")


NRRD = "NRRD0004\ntype: short\ndimension: 3\nsizes: 18 16 3\nendian: big\nencoding: raw\n"
META = "NDims = 3\r\nDimSize = 18 16 3\r\nElementType = MET_SHORT\r\nElementByteOrderMSB = True\r\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.nhdr", NRRD + "byte skip: -1\ndata file: all"),
        ("a.nhdr", NRRD + "line skip: 1\nbyte skip: 2\ndatafile: all\n"),
        ("a.nhdr", NRRD + "data file: LIST\nz0\nz1\nz2\n"),
        ("a.nhdr", NRRD + "data file: z%d 0 2 1\n"),
        ("a.mhd", META + "HeaderSize = -1\r\nElementDataFile = all"),
        ("a.mhd", META + "HeaderSize = 5\r\nElementDataFile = all\r\n"),
        ("a.mhd", META + "ElementDataFile = LIST 2D\r\nz0\r\nz1\r\nz2\r\n"),
        ("a.mhd", META + "ElementDataFile = z%d 0 2 1\r\n"),
    ],
    ids=lambda value: value[-12:].strip(),
)
def test_headers_that_were_written_by_hand(name, text):
    Path(name).write_bytes(text.encode())
    Path("all").write_bytes(b"ab\ncd" + HU.astype(">i2").tobytes())
    for z, hu in enumerate(HU):
        hu.astype(">i2").tofile(f"z{z}")
    corrected(name, 1)


@pytest.mark.parametrize(
    "kind", [nibabel.AnalyzeImage, nibabel.Spm2AnalyzeImage, nibabel.Nifti1Pair, nibabel.Nifti2Pair]
)
@pytest.mark.parametrize("name", ["a.img", "a.hdr.gz"])
def test_a_pair_stays_what_it_was(kind, name):
    kind(HU.T, np.diag([-0.5, 0.5, 3, 1])).to_filename(name)
    corrected(name)
    before, after = nibabel.load(name), nibabel.load(f"out/image{name[1:]}")
    np.testing.assert_array_equal(after.dataobj, NEW.T)
    assert (type(after), after.affine.tolist()) == (type(before), before.affine.tolist())


@pytest.mark.parametrize(
    ("shape", "affine", "axes", "note"),
    [
        ((3, 14, 14), np.eye(4), (0, 1, 2), "(z, y, x)"),
        ((3, 12, 14), None, (0, 1, 2), "(z, y, x)"),
        ((20, 14, 14), np.diag([-1, -1, 1, 1]), (0, 1, 2), "(z, y, x)"),
        ((14, 14, 3), np.eye(4), (2, 1, 0), ""),
        ((14, 12, 10), np.eye(4), (2, 1, 0), "taken to be axial"),
        ((3, 14, 14), np.diag([2, 2, 2, 1]), (2, 1, 0), "unlikely"),
        ((3, 14, 14), np.eye(4) + np.eye(4, k=3), (2, 1, 0), ""),
    ],
)
def test_a_volume_without_an_orientation_is_cut_by_its_shape(shape, affine, axes, note):
    values = np.arange(np.prod(shape), dtype="i2").reshape(shape)
    nibabel.Nifti1Image(values, affine).to_filename("a.nii")
    stack = open_volume(Path("a.nii"))
    np.testing.assert_array_equal(slices(stack), values.transpose(axes))
    assert note in stack.notes[0] if note else not stack.notes
    stack.export(Path(), (slices(stack) + 1).__getitem__, "li")
    np.testing.assert_array_equal(nibabel.load("image.nii").dataobj, values + 1)


def volumes():
    Path("in").mkdir()
    nrrd.write("in/a.nhdr", HU.T, {"encoding": "gzip"})
    nibabel.Nifti1Pair(HU.T, np.eye(4)).to_filename("in/b.hdr")
    Path("in/c.mhd").write_text(META + "ElementDataFile = c.raw\n")
    HU.astype(">i2").tofile("in/c.raw")


@pytest.mark.parametrize(("name", "data"), [("a.nhdr", "a.raw.gz"), ("b.hdr", "b.img"), ("c.mhd", "c.raw")])
def test_missing_voxels_are_refused(name, data):
    volumes()
    path, whole = Path("in", data), Path("in", data).read_bytes()
    for short in (b"", whole[:-9], gzip.compress(bytes(99))):
        path.write_bytes(short)
        with pytest.raises(InputError, match="truncated"):
            open_volume(Path("in", name))
    path.unlink()
    with pytest.raises(InputError, match=f"{data} is missing"):
        open_volume(Path("in", name))


def test_a_folder_of_volumes_and_what_replaces_it(run):
    volumes()
    assert run("reconstruct in --method fbp --out out")[0] == 0
    assert [centres(path) for path in sorted(Path("out").glob("?"))] == [[10, 20, 30]] * 3
    Path("in/d.img").write_bytes(HU.tobytes())
    assert "its header d.hdr is missing" in run("reconstruct in --method fbp --out out --overwrite")[2]
    assert run("reconstruct in/c.mhd --method fbp --out out --overwrite")[0] == 0
    assert "mix with the input" in run("reconstruct out/image.mhd --method fbp --out out --overwrite")[2]
    assert run("reconstruct in/b.img --method fbp --out out --overwrite")[0] == 0
    names = sorted(path.name for path in Path("out").iterdir())[1:]
    assert names[:-2] == [f"{name}.{end}" for name in ("image", "metal") for end in ("hdr", "img", "npy")]
    assert names[-2:] == ["picture.png", "run.json"]
    status, _, said = run("reconstruct in/c.mhd --scanner aapm")
    assert (status, "(MetaImage volume), not as sinograms; leave --scanner out" in said) == (2, True)
