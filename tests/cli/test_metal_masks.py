"""The metal mask beside the result."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import torchmar
from tests.dicom import ct, save, water
from tests.volumes import read_on_grid_of, write_with_slices_first
from torchmar.io.stacks import Slice
from torchmar.runs import work
from torchmar.runs.ledger import Ledger

HU = np.stack([water(hu) for hu in (10, 20, 30)])
HU[1, 5:8, 6:10] = HU[2, 5:7, 4:7] = 3071
METAL = HU > 3000
FBP = "--method fbp --out"


@pytest.fixture(autouse=True)
def thresholded(monkeypatch):
    """An image without a given mask has just its pixels over the threshold for metal."""

    def plainly(subject, recipe, *more):
        if isinstance(subject, Slice) and work.context_of(subject).metal is None:
            subject = work.SliceInContext(
                **vars(subject) | {"context": work.Context(subject.hu > recipe.settings.threshold_hu)}
            )
        return solve(subject, recipe, *more)

    solve = work.solve
    monkeypatch.setattr(work, "solve", plainly)


def series(folder="in"):
    for z, hu in enumerate(HU):
        image = ct(hu, z, WindowCenter=40, WindowWidth=400)
        image.add_new("PixelPaddingValue", "US", 0)
        save(image, Path(folder, str(z)))


def assert_comes_back(run, source, mask):
    """With a threshold that nothing reaches, so that only the mask can give the metal."""
    assert run(f"reconstruct {source} --metal-mask {mask} --threshold-hu 9000 {FBP} again")[0] == 0
    np.testing.assert_array_equal(np.load("again/metal.npy"), METAL)


@pytest.mark.parametrize("enhanced", [False, True])
def test_dicom_gets_a_series_of_zeros_and_ones(run, enhanced):
    save(ct(HU, [0, 1, 2], slope=0.5), Path("in/0")) if enhanced else series()
    assert run(f"reconstruct in {FBP} out")[0] == 0
    masks, images = ([*map(pydicom.dcmread, sorted(Path("out", name).iterdir()))] for name in ("metal-dicom", "dicom"))
    np.testing.assert_array_equal(np.squeeze([mask.pixel_array for mask in masks]), METAL)
    for mask, image in zip(masks, images, strict=True):
        scale = mask.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence[0] if enhanced else mask
        assert (scale.RescaleSlope, scale.RescaleIntercept, "PixelPaddingValue" in mask) == (1, 0, False)
        for name in ("StudyInstanceUID", "FrameOfReferenceUID", "ImagePositionPatient", "PixelSpacing"):
            assert mask.get(name) == image.get(name)
        assert (mask.SeriesNumber, mask.SeriesDescription) == (2001, "MAR torchmar metal mask fbp Secret pelvis")
    assert len({file.SeriesInstanceUID for file in masks + images}) == 2
    assert len({file.SOPInstanceUID for file in masks + images}) == 2 * len(masks)
    assert_comes_back(run, "in", "out/metal-dicom")


def test_a_mask_is_not_taken_for_a_ct_series(run):
    series()
    run(f"reconstruct in {FBP} out")
    status, _, said = run(f"reconstruct out/metal-dicom {FBP} other")
    assert (status, "holds a metal mask" in said) == (2, True)
    status, _, said = run(f"reconstruct in --metal-mask out/metal-dicom {FBP} out --overwrite")
    assert (status, "would replace or mix with the input" in said) == (2, True)
    shutil.copytree("out/metal-dicom", "in/mask")
    status, _, said = run(f"reconstruct in {FBP} other")
    assert (status, "left out 3 metal mask(s)" in said) == (0, True)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hdr", "a.nhdr", "a.mha"])
def test_a_volume_gets_bytes_on_its_grid(run, name):
    write_with_slices_first(HU, name)
    assert run(f"reconstruct {name} {FBP} out")[0] == 0
    np.testing.assert_array_equal(read_on_grid_of(name, f"out/metal{name[1:]}"), METAL.astype("u1"), strict=True)
    assert_comes_back(run, name, f"out/metal{name[1:]}")


@pytest.mark.parametrize("kind", [nibabel.Nifti2Image, nibabel.Spm2AnalyzeImage])
def test_no_scaling_is_left_over(run, kind):
    end = kind.valid_exts[0]
    source = kind(HU.T, np.diag([-2, 2, 3, 1]), kind.header_class(endianness=">"))
    source.set_data_dtype(">i2")
    source.to_filename(f"a{end}")
    assert nibabel.load(f"a{end}").dataobj.slope != 1
    assert run(f"reconstruct a{end} {FBP} out")[0] == 0
    mask = nibabel.load(f"out/metal{end}")
    np.testing.assert_array_equal(mask.get_fdata(), METAL.T)
    np.testing.assert_array_equal(mask.affine, source.affine)
    assert_comes_back(run, f"a{end}", "out/metal.npy")


def test_masks_are_replaced_and_removed_like_other_results(run, hips):
    series()
    Path("out").mkdir()
    Path("out/metal.npy").write_text("my own")
    assert "metal.npy exists already" in run(f"reconstruct in {FBP} out")[2]
    assert run(f"reconstruct in {FBP} out --overwrite")[0] == 0
    torchmar.save_scan(hips, "scan.npz")
    assert run("reconstruct scan.npz --method li --out out --overwrite")[0] == 0
    assert np.load("out/metal.npy").sum() == json.loads(Path("out/run.json").read_text())["metal_pixels"] > 0
    assert run(f"reconstruct scan.npz {FBP} out --overwrite")[0] == 0
    assert not list(Path("out").glob("metal*"))


@pytest.mark.parametrize("released", [False, True])
def test_a_failed_slice_is_empty_until_it_is_mended(run, monkeypatch, released):
    series()
    whole, put = Path("in/2").read_bytes(), Ledger.put
    Path("in/2").write_bytes(whole[:-9])
    with monkeypatch.context() as patch:
        if released:  # which kept no masks
            patch.setattr(Ledger, "put", lambda *given, metal, **arrays: put(*given, **arrays))
        assert run(f"reconstruct in {FBP} out")[0] == 1
    np.testing.assert_array_equal(np.load("out/metal.npy"), METAL * np.c_[[1, 1, 0]][..., None])
    assert len(list(Path("out/metal-dicom").iterdir())) == 2
    Path("in/2").write_bytes(whole)
    status, _, said = run(f"reconstruct in {FBP} out")
    assert (status, "resuming: 2 of 3" in said, "brightest pixels" in said) == (0, True, released)
    np.testing.assert_array_equal(np.load("out/metal.npy"), METAL)
    assert len(list(Path("out/metal-dicom").iterdir())) == 3
