"""Volumes and masks in every order of axes, on other grids and oblique, held to where SimpleITK puts their voxels."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torchmar
from tests.dicom import ct, save
from tests.volumes import ORIENTATIONS, placed, simple_itk, write
from torchmar.cli import subjects
from torchmar.io.images.sides import sides_of
from torchmar.io.images.volumes import write_volume
from torchmar.io.inputs import contents
from torchmar.io.masks import metal_mask
from torchmar.io.reader import Reader
from torchmar.support.errors import InputError, notes_and_warnings

FORMATS = [".nii", ".hdr", ".nrrd", ".mha", pytest.param("", id="dicom")]
NUMBERS = np.arange(60, dtype="i2").reshape(3, 4, 5)
MASK = np.isin(NUMBERS, [0, 1, 7, 28, 33, 54]).astype("i2")
SPACING, ORIGIN = (2, 2, 3), (-4, -3, -3)
GRID = torchmar.VolumeGrid(size=(4, 5), pixel_mm=2, slices=3, slice_mm=3)  # the same voxels
TILT = Rotation.from_euler("xyz", (20, -12, 31), degrees=True).as_matrix()


@pytest.fixture(autouse=True)
def _nothing_is_scanned(monkeypatch, tmp_path):
    """The volume that would be scanned comes back as the truth."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        subjects, "simulate", lambda hu, scanner, **_: torchmar.Scan(np.zeros(scanner.geometry.shape), scanner, hu)
    )


def opened(path):
    return contents(Path(path), Reader()).items[0].open()


def values_of(stack):
    return np.stack([stack.read(number)[0].hu for number in range(len(stack))])


def laid(path, stack):
    mask = metal_mask(Path(path), stack, Reader(), None)
    return np.squeeze([mask.of_slice(number) for number in range(len(stack))]), notes_and_warnings(mask.notes)[1]


def cone():
    beam = torchmar.ConeBeam(
        views=2, rows=3, bins=4, row_mm=1, bin_mm=1, source_to_center_mm=99, source_to_detector_mm=199
    )
    scanner = torchmar.Scanner(beam, GRID, torchmar.DataFormat(kind="log"))
    torchmar.save_scan(torchmar.Scan(np.zeros(beam.shape), scanner), "scan.npz")
    return opened("scan.npz")


def simulated(path, **image):
    return subjects.scan_of(str(path), {"geometry": {"views": 2, "rows": 2, "bins": 2}, "image": image}, None)


def on_grid(image, grid, how="sitkNearestNeighbor", outside=0):
    """SimpleITK's resampling onto the voxels of image.nii."""
    itk = simple_itk()
    write_volume("grid.nii", np.zeros(grid.shape, "f4"), grid)
    return itk.GetArrayFromImage(
        itk.Resample(image, itk.ReadImage("grid.nii"), itk.Transform(), getattr(itk, how), outside)
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_all_48_orientations(suffix):
    itk, numbers, mask = simple_itk(), placed(NUMBERS, SPACING, ORIGIN), placed(MASK, SPACING, ORIGIN)
    series, scan, plain = opened(write(numbers, "series")), cone(), write(mask, "plain.nii")
    in_cone, as_scanned = on_grid(mask, GRID), on_grid(numbers, GRID)
    assert len(set(ORIENTATIONS)) == 48
    for code in ORIENTATIONS:
        turned = write(itk.DICOMOrient(mask, code), f"mask-{code}{suffix}")
        np.testing.assert_array_equal(laid(turned, series)[0], MASK, code)
        np.testing.assert_array_equal(laid(turned, scan)[0], in_cone, code)
        image = opened(path := write(itk.DICOMOrient(numbers, code), f"{code}{suffix}"))
        np.testing.assert_array_equal(laid(plain, image)[0], MASK.flat[values_of(image).astype(int)], code)
        np.testing.assert_allclose(simulated(path).truth_hu, as_scanned, atol=1e-3, err_msg=code)

        # A step of 1 in the numbers is to the left, of 5 to the back, and of 20 to the head.
        letters = {1: "L", -1: "R", 5: "P", -5: "A", 20: "H", -20: "F"}
        shown = np.stack([image.upright(each) for each in values_of(image)[np.argsort(-image.heights_mm())]])
        below, down, right = (shown[index] - shown[0, 0, 0] for index in ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
        views = {"axial": (right, down), "coronal": (right, below), "sagittal": (down, below)}
        assert sides_of(image) == {view: [letters[each] for each in (-x, -y, x, y)] for view, (x, y) in views.items()}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("shape", "spacing", "origin", "direction"),
    [
        ((2, 2, 3), SPACING, (-2, -1, 0), None),
        ((1, 3, 3), SPACING, (-2, -1, 0), None),
        ((12, 9, 9), (0.9, 1.3, 0.7), (-3.3, -4.4, -2.9), None),
        ((4, 4, 4), (3.1, 4.3, 5), (-5, -6, -7), None),
        ((9, 9, 9), (1.1, 1.4, 1.7), (-1, -6, -9), TILT),
    ],
    ids=["crop", "one slice", "finer", "coarser", "oblique"],
)
def test_a_mask_on_another_grid(suffix, shape, spacing, origin, direction):
    itk, image = simple_itk(), placed(NUMBERS, SPACING, ORIGIN)
    mask = placed((np.random.default_rng(0).random(shape) < 0.5).astype("i2"), spacing, origin, direction)
    expected = itk.GetArrayFromImage(itk.Resample(mask, image, itk.Transform(), itk.sitkNearestNeighbor))
    assert 0 < expected.sum() < expected.size
    path = write(mask, f"mask{suffix}")
    np.testing.assert_array_equal(laid(path, opened(write(image, "series")))[0], expected)
    np.testing.assert_array_equal(laid(path, cone())[0], on_grid(mask, GRID))


@pytest.mark.parametrize("suffix", [".nii", ""])
def test_an_oblique_patient_is_scanned_upright(suffix):
    k, j, i = np.mgrid[:14, :18, :20]
    hu = 2000 * np.exp(-((i - 13) ** 2 + (j - 6) ** 2 + 2 * (k - 8) ** 2) / 6) - 1000
    image = placed(hu.round().astype("f4"), (2, 2.2, 2.8), (0, 0, 0), TILT)
    image.SetOrigin(-np.array(image.TransformContinuousIndexToPhysicalPoint((9.5, 8.5, 6.5))))
    scan = simulated(write(image, f"body{suffix}"))
    np.testing.assert_allclose(scan.truth_hu, on_grid(image, scan.scanner.image, "sitkLinear", -1000), atol=15)
    coarse = simulated(f"body{suffix}", pixel_mm=6, slice_mm=6).truth_hu
    assert (coarse + 1000).sum() * 6**3 == pytest.approx((hu + 1000).sum() * 2 * 2.2 * 2.8, rel=0.02)
    assert sides_of(opened(f"body{suffix}"))["axial"] == ["RA", "ALF", "LP", "PRH"]


def test_a_tilted_gantry_with_uneven_steps():
    """Each slice is put at its own position, which no single affine describes."""
    heights, down = np.array([0, 2, 4, 8, 12]), np.array([0, 0.96, -0.28])
    for z in heights.tolist():
        hu = np.full((24, 10), -1000.0)
        hu[14:17, 6:8] = 1000 if z == 4 else -1000
        save(ct(hu, z, ImageOrientationPatient=[1, 0, 0, *down], PixelSpacing=[1, 1]), Path(f"in/{z}"))
    centre = np.array([6.5, 0, 4]) + 15 * down
    write(placed(np.ones((1, 1, 1), "u1"), (2, 3, 1.5), centre), "mask.nrrd")
    np.testing.assert_array_equal(laid("mask.nrrd", opened("in"))[0], values_of(opened("in")) > 0)
    scan = simulated("in", slice_mm=0.5)
    grid, weights = scan.scanner.image, scan.truth_hu + 1000
    found = [
        (weights * each).sum() / weights.sum() for each in (*grid.coordinates_mm(), grid.heights_mm()[:, None, None])
    ]
    middle = np.array([4.5, 0, 6]) + 11.5 * down
    assert found == pytest.approx((centre - middle) * [-1, -1, 1], abs=0.7)


@pytest.mark.parametrize("space", ["RAS", "left-anterior-superior", "LPS", "scanner-xyz", "3D-right-handed", None])
def test_nrrd_s_spaces_are_itk_s(space):
    fields = {"space directions": np.diag([2, -2, 3]), "space origin": (-4, 3, -3)}
    nrrd.write("a.nrrd", MASK.T, fields | ({"space": space} if space else {"space dimension": 3}))
    np.testing.assert_array_equal(laid("a.nrrd", cone())[0], on_grid(simple_itk().ReadImage("a.nrrd"), GRID))
    assert bool(sides_of(opened("a.nrrd"))) == (space in ("RAS", "left-anterior-superior", "LPS"))


def test_headers_without_a_matrix_or_in_other_units():
    text = "NDims = 3\nDimSize = 5 4 3\nElementSpacing = 2 -2 3\nOffset = -4 3 -3\nElementType = MET_SHORT\n"
    Path("a.mha").write_bytes(f"{text}ElementDataFile = LOCAL\n".encode() + MASK[:, ::-1].tobytes())
    in_metres = nibabel.load(write(placed(MASK, np.divide(SPACING, 1000), np.divide(ORIGIN, 1000)), "mm.nii"))
    in_metres.header.set_xyzt_units("meter")
    in_metres.to_filename("metres.nii")
    series = opened(write(placed(NUMBERS, SPACING, ORIGIN), "series"))
    for name in ("a.mha", "metres.nii"):
        np.testing.assert_array_equal(laid(name, series)[0], MASK)
    assert not sides_of(opened("a.mha"))


def test_each_phase_gets_its_own_mask_or_the_only_one():
    affine, both = nibabel.load(write(placed(MASK, SPACING, ORIGIN), "one.nii")).affine, np.stack([MASK, 1 - MASK], 1)
    image = nibabel.Nifti1Image(both.transpose(3, 2, 0, 1), affine)
    image.to_filename("image.nii")
    nibabel.as_closest_canonical(image).to_filename("two.nii")
    np.testing.assert_array_equal(laid("two.nii", opened("image.nii"))[0], both.reshape(6, 4, 5))
    np.testing.assert_array_equal(laid("one.nii", opened("image.nii"))[0], MASK.repeat(2, 0))
    with pytest.raises(InputError, match="has 2 phases, but the image has 1"):
        laid("two.nii", opened("one.nii"))


def test_a_slice_that_a_mask_s_series_lacks_is_empty():
    series = opened(write(placed(np.zeros((5, 4, 5)), SPACING, ORIGIN), "series"))
    (write(placed(np.ones((5, 4, 5)), SPACING, ORIGIN), "mask") / "2").unlink()
    assert laid("mask", series)[0].mean((1, 2)).tolist() == [1, 1, 0, 1, 1]


def test_a_mask_that_cannot_be_placed_is_never_taken_in_silence():
    series = opened(write(placed(NUMBERS, SPACING, ORIGIN), "series"))
    write(placed(MASK, (1, 1, 1), (0, 0, 0)), "bare.nii")
    write(placed(MASK[0], (1, 1), (0, 0), np.eye(2)), "flat.nii")
    nibabel.Nifti1Image(MASK.T, None).to_filename("none.nii")
    for name, expected in {"bare.nii": MASK, "none.nii": MASK, "flat.nii": MASK[[0, 0, 0]]}.items():
        mask, (warning,) = laid(name, series)
        assert (np.array_equal(mask, expected), "voxel by voxel" in warning) == (True, True)
    assert "its origin is 0" in laid(write(placed(MASK, SPACING, (0, 0, 0)), "lost.nii"), series)[1][0]
    assert "gives no directions" in laid(write(placed(np.ones((2, 2, 2)), (1, 1, 1), (0, 0, 0)), "a.nii"), series)[1][0]
    shifted = write(placed(np.isin(NUMBERS, [0, 59]).astype("u1"), SPACING, (0, -3, -3)), "shifted.nii")
    assert "1 of the mask's 2 pieces" in laid(shifted, series)[1][0]
    nibabel.Nifti1Image(MASK.T, np.eye(4)).to_filename("ras.nii")
    write(placed(MASK, SPACING, (90, 0, 0)), "far.nii")
    for name, cause in {"ras.nii": "its axes are not the image's", "far.nii": "outside the image"}.items():
        with pytest.raises(InputError, match=cause):
            laid(name, series)


def test_simulate_says_what_it_cannot_know_or_leaves_out(capsys):
    nibabel.AnalyzeImage(NUMBERS.T, None).to_filename("a.hdr")
    simulated("a.hdr")
    assert "left and right may be exchanged" in capsys.readouterr().err
    save(ct(np.stack([*NUMBERS, *-NUMBERS]), [0, 1, 2] * 2), Path("phases/0"))
    np.testing.assert_allclose(simulated("phases").truth_hu, NUMBERS[::-1, :, ::-1], atol=1e-2)
    assert "3 slice(s) repeat" in capsys.readouterr().err
    subjects.scan_of("phases", {"simulation": {"implant": [{}]}}, None)
    assert "x runs to the patient's right" in capsys.readouterr().err
