"""Masks of metal, batches, and slices of other sizes or from files."""

import nibabel
import numpy as np
import pytest
import torch

import torchmar
from tests import dicom
from torchmar.io.registry import FORMATS
from torchmar.simulation.shapes import Ellipse

GRID = torchmar.ImageGrid(size=40, pixel_mm=4)
MONO = torchmar.DataFormat(kind="log", spectrum=[(70, 1)], photons=1e12)  # so that some pass through steel
SCANNER = torchmar.Scanner(torchmar.ParallelBeam(views=12, bins=56, bin_mm=3), GRID, MONO)
BODY, ROD = Ellipse(center_mm=(6, 0), radii_mm=(60, 45)), Ellipse(center_mm=(20, -12), radii_mm=(14, 9), angle_deg=30)


def drawn(ellipse, size=40, field_mm=160):
    return ellipse.coverage(torchmar.ImageGrid(size=size, pixel_mm=field_mm / size), 4)


def body(*grid):
    return 1000 * drawn(BODY, *grid) - 1000


def exact(metal):
    water, rays = torchmar.attenuation("water"), SCANNER.geometry
    return water * BODY.chords_cm(rays) + (torchmar.attenuation(metal) - water) * ROD.chords_cm(rays)


def error(source, metal="titanium", **more):
    """Against exact chords, as a share of the largest."""
    scan = torchmar.simulate(source, SCANNER, noise=False, subrays=1, metal=metal, **more)
    return np.sqrt(np.mean((scan.sinogram - exact(metal)) ** 2)) / exact(metal).max()


def test_a_mask_gives_the_chords_of_its_shape_and_a_finer_one_more_nearly():
    errors = [error(body(), "steel", metal_mask=drawn(ROD, 40 * times)) for times in (1, 2, 3, 8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[0] < 0.04
    assert errors[-1] < 0.006


def test_the_metal_takes_the_tissues_place_in_the_truth_and_no_pins_are_added():
    scan, inside = torchmar.simulate(body(), SCANNER, metal_mask=drawn(ROD, 120)), drawn(ROD) == 1
    np.testing.assert_allclose(scan.truth_metal, drawn(ROD, 120).reshape(40, 3, 40, 3).mean((1, 3)), atol=1e-6)
    titanium_hu = 1000 * (torchmar.attenuation("titanium") / torchmar.attenuation("water") - 1)
    assert np.median(scan.truth_hu[inside]) == pytest.approx(titanium_hu, abs=1)


def test_a_slice_of_another_size_fits_the_image_or_keeps_its_pixel_size():
    assert error(body(93), metal_mask=drawn(ROD, 80)) < 0.012
    assert error(body(93), metal_mask=drawn(ROD, 93)) < 0.012
    assert error(body(100, 250), pixel_mm=2.5, metal_mask=drawn(ROD, 100, 250)) < 0.02
    with pytest.warns(torchmar.TorchmarWarning, match="cut off"):
        torchmar.simulate(body(), SCANNER, pixel_mm=8)


def test_files_keep_their_true_size(tmp_path, monkeypatch):
    hu = body(100, 250)
    dicom.save(dicom.ct(hu, PixelSpacing=[2.5, 2.5]), tmp_path / "a.dcm")
    nibabel.save(nibabel.Nifti1Image(hu.T[..., None], np.diag([-2.5, -2.5, 1, 1])), tmp_path / "a.nii.gz")
    (tmp_path / "a.own").touch()
    monkeypatch.setitem(FORMATS, ".own", None)
    torchmar.register_reader(".own")(lambda path: (hu, 2.5))
    for name in ("a.dcm", "a.nii.gz", "a.own"):
        assert error(tmp_path / name, metal_mask=drawn(ROD, 80)) < 0.012
    assert torchmar.simulate(str(tmp_path / "a.dcm")).scanner.image == torchmar.ImageGrid(size=100, pixel_mm=2.5)


def test_a_batch_is_its_items_with_seeds_that_count_up():
    slices = torch.tensor(np.stack([body(), body()[::-1]]))[:, None].bfloat16()
    masks = torch.tensor(np.stack([drawn(ROD), drawn(ROD).T, 0 * drawn(ROD)])) > 0.5
    batch = torchmar.simulate(slices, SCANNER, metal_mask=masks, seed=3)
    assert batch.sinogram.shape == (2, 3, 12, 56)
    alone = torchmar.simulate(slices[1, 0], SCANNER, metal_mask=masks[1], seed=7)
    assert np.array_equal(batch.sinogram[1, 1], alone.sinogram)
    assert np.array_equal(batch.truth_metal, masks.expand(2, 3, 40, 40))


def test_a_mask_in_a_volume_adds_its_metal_along_the_central_ray():
    cone = torchmar.ConeBeam(
        views=2, rows=5, bins=5, row_mm=8, bin_mm=8, source_to_center_mm=400, source_to_detector_mm=600
    )
    scanner = torchmar.Scanner(cone, torchmar.VolumeGrid(size=10, pixel_mm=5, slices=6, slice_mm=5), MONO)
    mask = np.zeros((12, 20, 20))
    mask[2:10, 6:14, 8:12] = 1  # 10 mm along x, in 50 mm of water
    scan = torchmar.simulate(np.zeros((6, 10, 10)), scanner, metal_mask=mask, noise=False, subrays=1)
    expected = 4 * torchmar.attenuation("water") + torchmar.attenuation("titanium")
    assert scan.sinogram[0, 2, 2] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "more", "message"),
    [
        (body(), {"metal_mask": np.zeros((50, 50))}, "whole multiple"),
        (body(), {"metal_mask": np.zeros((80, 40))}, "whole multiple"),
        (body(), {"metal_mask": 255 * drawn(ROD)}, "from 0 to 1"),
        (body(93), {"metal_mask": np.full((93, 93), np.nan)}, "from 0 to 1"),
        (body(), {"metal_mask": "mask.png"}, "array or a tensor"),
        (np.zeros((2, 40, 40)), {"metal_mask": np.zeros((3, 40, 40))}, "one mask, or one each"),
        ("simple", {"metal_mask": drawn(ROD)}, "needs a slice"),
        (np.full((9, 9), np.nan), {}, "finite values"),
        ("pelvic", {}, "did you mean 'pelvis'"),
    ],
)
def test_bad_input_is_refused(source, more, message):
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.simulate(source, SCANNER, **more)
