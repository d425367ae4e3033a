import itertools
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile

import torchmar
from tests.helpers import DATA, needs_data
from tests.io.cones import (
    AIR,
    BINS,
    CIRCLE,
    COUNTS,
    DARK,
    FLAT,
    LOGS,
    ROWS,
    SHAPE,
    VIEWS,
    check,
    logs_of,
    scanner,
    stack_of,
    toml,
)
from tests.io.projections import hdf5, load
from torchmar import InputError
from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.io.descriptions.scanners import from_tables, to_tables
from torchmar.io.images.volumes import write_volume
from torchmar.io.masks import metal_mask, ray_masks
from torchmar.io.reader import Reader

pytestmark = pytest.mark.usefixtures("empty_folder")
GRID = VolumeGrid(size=(4, 5), pixel_mm=0.5, slices=3, slice_mm=2, center_mm=(1, 2, 3))
BEAM = ConeBeam(rows=ROWS, bins=BINS, **CIRCLE)


def blocks(values, side):
    rows, bins = (length // side for length in values.shape[-2:])
    return values[..., : rows * side, : bins * side].reshape(-1, rows, side, bins, side).mean((2, 4))


@pytest.mark.parametrize(
    "beam",
    [
        BEAM.replace(detector="arc", center_row=3, tilt_deg=2, feed_mm=9, reverse_rows=True),
        ConeBeam(rows=ROWS, bins=BINS, poses=BEAM.vectors() + np.linspace(0, 0.1, 12)),
    ],
    ids=["helix", "poses"],
)
def test_a_scan_file_keeps_its_scanner_and_truth(beam):
    own = torchmar.Scanner(beam, GRID, torchmar.DataFormat(kind="log", kvp=90))
    assert from_tables(to_tables(own)) == own
    truth = np.arange(60.0).reshape(GRID.shape)
    torchmar.save_scan(torchmar.Scan(LOGS, own, truth, truth / 60), "scan.npz")
    stack = stack_of("scan.npz")
    assert (stack.leading, stack.notes, stack.scanner) == ((), (), own)
    for scan in (stack.read(0)[0], torchmar.load_scan("scan.npz")):
        assert scan.scanner == own
        assert all(map(np.array_equal, (scan.sinogram, scan.truth_hu, scan.truth_metal), (LOGS, truth, truth / 60)))


@pytest.mark.parametrize(
    ("geometry", "image", "shape", "steps_mm", "z_mm"),
    [
        ({}, {}, (24, 30, 30), (1, 0.75), 0),
        ({"binning": 2}, {}, (12, 15, 15), (2, 1.5), 0),
        ({"center_bin": 4.5, "center_row": 3.5}, {}, (24, 50, 50), (1, 0.75), -6),
        ({"feed_mm": 21}, {}, (50, 30, 30), (1, 0.75), 0),
        ({}, {"pixel_mm": 3}, (6, 10, 10), (3, 3), 0),
        ({}, {"size": 15}, (9, 15, 15), (2, 2), 0),
        ({"center_row": 3.5}, {"size": 7, "pixel_mm": 1, "slices": 2, "slice_mm": 4}, (2, 7, 7), (1, 4), 0),
    ],
)
def test_what_the_image_table_leaves_out_covers_the_field_of_view(geometry, image, shape, steps_mm, z_mm):
    grid = torchmar.load_scanner(scanner(image=image, **geometry)).image
    assert (grid.shape, (grid.pixel_mm, grid.slice_mm), grid.center_mm) == (shape, steps_mm, (0, 0, z_mm))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"binning": 2.5}, "whole number from 1 to 15"),
        ({"binning": 16}, "whole number from 1 to 15"),
        ({"rows": None}, "'rows' is missing"),
        ({"detector": "arc"}, '"cone-arc"'),
        ({"image": {"slice": 3}}, "did you mean 'slices'"),
        ({"file": "poses.txt"}, "write poses"),
    ],
)
def test_a_wrong_scanner_file_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        torchmar.load_scanner(scanner(**keys))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_axes_are_found_by_their_lengths(order):
    np.save("a.npy", np.ascontiguousarray(LOGS.transpose(order)[None]))
    assert not check("a.npy")


def test_where_lengths_tie_the_usual_order_is_taken_and_any_other_is_reported():
    square, described = LOGS[..., 3:-3], scanner(bins=ROWS)
    np.save("a.npy", square)
    np.save("astra.npy", square.swapaxes(0, 1))
    scipy.io.savemat("a.mat", {"p": square.transpose(1, 2, 0)})
    assert not check("a.npy", described, square)
    assert "(rows, views, bins)" in check("astra.npy", described, square)
    assert "(rows, bins, views)" in check("a.mat", described, square)


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.tif", "a.raw", "a.nii", "a.mha", "a.mhd", "a.nrrd"])
def test_every_format_gives_the_same_projections(name):
    if name in ("a.mha", "a.mhd", "a.nrrd"):
        sitk = pytest.importorskip("SimpleITK")
        sitk.WriteImage(sitk.GetImageFromArray(LOGS), name, name == "a.mha")
    else:
        {
            "a.npz": lambda: np.savez_compressed(name, p=LOGS, angles=np.arange(VIEWS)),
            "a.h5": lambda: hdf5(name, {"entry/p": LOGS.astype(">f8")}),
            "a.tif": lambda: tifffile.imwrite(name, LOGS, compression="zlib"),
            "a.raw": lambda: LOGS.tofile(name),
            "a.nii": lambda: nibabel.save(nibabel.Nifti1Image(LOGS.T, np.eye(4)), name),
        }[name]()
    assert not check(name)
    assert np.array_equal(stack_of(".", scanner()).read(0)[0].sinogram, LOGS)


def test_flats_and_darks_come_from_files_arrays_and_frames():
    counts, flats = scanner("counts"), np.stack([FLAT - 50, FLAT + 50])
    Path("scan").mkdir()
    for name, image in {"flat": FLAT, "dark": DARK, **{f"p{n}": view for n, view in enumerate(COUNTS)}}.items():
        tifffile.imwrite(f"scan/{name}.tif", image.round().astype("u2"))
    assert "for the flat field" in check("scan", counts, atol=2e-3)
    assert stack_of("scan", counts).scanner.geometry == BEAM
    for name, array in {"a": COUNTS, "flats": flats, "each": np.stack([FLAT] * VIEWS), "dark": DARK}.items():
        np.save(name, array)
    assert not check("a.npy", counts, flat="flats.npy", dark="dark.npy")
    assert not check("a.npy", counts, flat="each.npy", dark="dark.npy")
    theta = np.arange(VIEWS) * 15.0
    hdf5(
        "a.h5",
        {
            f"exchange/{k}": v
            for k, v in {"data": COUNTS, "data_white": flats, "data_dark": DARK, "theta": theta}.items()
        },
    )
    assert "were used" in check("a.h5", counts)
    assert stack_of("a.h5", counts).scanner.geometry.arc_deg == 15 * VIEWS
    hdf5("a.nxs", {"entry/data": np.concatenate([[DARK], flats, COUNTS]), "entry/image_key": [2, 1, 1] + [0] * VIEWS})
    assert "14 projections" in check("a.nxs", counts)


def test_fields_fit_a_scan_whose_lengths_all_tie():
    part, described = np.s_[..., :VIEWS, 1 : 2 * VIEWS : 2], scanner("counts", rows=VIEWS, bins=VIEWS)
    Path("scan").mkdir()
    for number, view in enumerate(COUNTS[part]):
        tifffile.imwrite(f"scan/{number}.tif", view)
    for name, array in {"a": COUNTS, "flat": np.stack([FLAT - 50, FLAT + 50]), "dark": DARK}.items():
        np.save(name, array[part])
    for name in ("a.npy", "scan"):
        assert not check(name, described, LOGS[part], flat="flat.npy", dark="dark.npy")


def test_an_invalid_frame_takes_its_pose_with_it():
    hdf5("a.nxs", {"entry/data": LOGS, "entry/image_key": [0, 3] + [0] * (VIEWS - 2)})
    scan, _ = load("a.nxs", scanner(poses=BEAM.vectors().tolist()))
    assert np.array_equal(scan.sinogram, np.delete(LOGS, 1, 0))
    assert np.array_equal(scan.scanner.geometry.vectors(), np.delete(BEAM.vectors(), 1, 0))


def test_dead_pixels_rows_and_bad_readings_are_mended():
    counts, flat = COUNTS.copy(), FLAT.copy()
    flat[5], flat[9, 14], counts[3, 12, 15], counts[4, 20, 14] = 0, 0, np.nan, -7
    np.savez("a.npz", data=counts, flat=flat, dark=DARK)
    notes = check("a.npz", scanner("counts"), atol=0.03)
    assert all(part in notes for part in ("row(s) 5 are dead", "repaired 1 pixel", "repaired 2 NaN"))
    logs = LOGS.copy()
    logs[:, 7] = np.nan
    np.save("a.npy", logs)
    assert f"repaired {VIEWS * BINS} NaN" in check("a.npy")


def test_rays_without_photons_are_kept():
    counts = COUNTS.copy()
    counts[:, 8:12, 12:18] = 0
    np.save("a.npy", counts.astype("u2"))
    scan, notes = load("a.npy", scanner("counts"))
    assert np.array_equal(scan.sinogram, counts.astype("u2"))
    assert not notes


@pytest.mark.parametrize(
    ("values", "kind", "message"),
    [
        (np.stack([LOGS] * 3), "log", "holds 3 scans"),
        (LOGS[0], "log", "give the folder"),
        (LOGS[:, 1:], "log", "14 views of 24 rows × 30 bins"),
        (LOGS, "counts", 'set kind = "log"'),
        (COUNTS, "log", 'kind = "counts"'),
        (np.where(np.arange(BINS) % 9, LOGS, np.nan), "log", "at most 5%"),
        (LOGS * np.nan, "log", "NaN"),
        (LOGS * 1j, "log", "not real numbers"),
    ],
)
def test_what_cannot_be_the_scan_is_refused(values, kind, message):
    np.save("a.npy", values)
    with pytest.raises(InputError, match=message):
        load("a.npy", scanner(kind))


def test_swapped_fields_are_refused():
    np.savez("a.npz", data=COUNTS, flat=DARK, dark=FLAT)
    with pytest.raises(InputError, match="swapped"):
        load("a.npz", scanner("counts"))


def test_binning_averages_the_readings_and_keeps_the_rays():
    counts = COUNTS.copy()
    counts[0, 0, 0] = np.nan
    np.savez("a.npz", data=counts, flat=FLAT, dark=DARK)
    wanted = -np.log(blocks(COUNTS - DARK, 4) / blocks(AIR, 4))
    scan = stack_of("a.npz", scanner("counts", center_bin=12), toml(geometry={"binning": 4})).read(0)[0]
    assert scan.scanner.binning == 1
    np.testing.assert_allclose(logs_of(scan).ravel()[1:], wanted.ravel()[1:], atol=1e-4)
    assert logs_of(scan)[0, 0, 0] == pytest.approx(0, abs=0.02)
    fine = np.moveaxis(BEAM.replace(center_bin=12).rays_mm()[1][0], -1, 0)
    np.testing.assert_allclose(np.moveaxis(scan.scanner.geometry.rays_mm()[1][0], -1, 0), blocks(fine, 4), atol=1e-9)


def test_opening_reads_nothing_and_reading_makes_one_array():
    shape = (100, 120, 150)
    np.savez("a.npz", data=np.full(shape, 900, "u2"), flat=np.full(shape[1:], 1000), dark=np.full(shape[1:], 10))
    described = scanner("counts", **dict(zip(("views", "rows", "bins"), shape, strict=True)))
    stack_of("a.npz", described)  # imports what it needs
    tracemalloc.start()
    stack = stack_of("a.npz", described)
    opening = tracemalloc.get_traced_memory()[1]
    size = stack.read(0)[0].sinogram.nbytes
    reading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert opening < 0.15 * size
    assert reading < 1.5 * size


@needs_data
@pytest.mark.parametrize("angles", [{"views": 241, "arc_deg": 361.5}, {"angles_deg": [1.5 * n for n in range(241)]}])
def test_the_walnut_takes_the_scanners_angles(angles):
    described = scanner(**{"views": None, "rows": 256, "bins": 256, "row_mm": 0.4, "bin_mm": 0.4} | angles)
    stack = stack_of(DATA / "measured/walnut_cone.npz", described)
    np.testing.assert_allclose(np.degrees(stack.scanner.geometry.view_angles()), np.arange(241) * 1.5)
    assert not stack.notes


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz"])
def test_itk_finds_each_voxel_of_a_written_volume_in_its_place(name):
    sitk, volume = pytest.importorskip("SimpleITK"), np.arange(60, dtype="f4").reshape(GRID.shape)
    write_volume(name, volume, GRID)
    image = sitk.ReadImage(name)
    assert image.GetSpacing() == (0.5, 0.5, 2)
    for (x, y, z), index in {(0, 2.75, 5): (0, 0, 0), (2, 2.25, 1): (2, 1, 4), (0.5, 1.25, 3): (1, 3, 1)}.items():
        assert image[image.TransformPhysicalPointToIndex((-x, -y, z))] == volume[index]  # ITK's axes are left and back


def test_a_metal_mask_is_a_volume_in_any_orientation():
    np.save("a.npy", LOGS)
    stack, mask = stack_of("a.npy", scanner(image=GRID.model_dump())), np.arange(60).reshape(GRID.shape) % 7 == 1
    np.save("mask.npy", mask)
    write_volume("mask.nii", mask, GRID)
    sitk = pytest.importorskip("SimpleITK")
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage("mask.nii"), "ASL"), "mask.nrrd", True)
    for name in ("mask.npy", "mask.nii", "mask.nrrd"):
        assert np.array_equal(metal_mask(Path(name), stack, Reader(), None).of_slice(0), mask)
    with pytest.raises(InputError, match=r"the volume has \(3, 4, 5\)"):
        metal_mask(Path("a.npy"), stack, Reader(), None)


@pytest.mark.parametrize("binning", [1, 4])
def test_a_mask_of_rays_is_of_the_detector_or_of_every_view(binning):
    np.save("a.npy", LOGS)
    stack, mask = stack_of("a.npy", scanner(binning=binning)), np.arange(LOGS.size).reshape(SHAPE) % 97 == 1
    wanted = blocks(mask, binning) > 0
    for given, found in ((mask, wanted), (mask[0], wanted[0]), (wanted, wanted)):
        np.save("mask.npy", given)
        assert np.array_equal(ray_masks(Path("mask.npy"), stack)(0), found)
    np.save("mask.npy", mask[:, 0])
    with pytest.raises(InputError, match="a mask of rays should be"):
        ray_masks(Path("mask.npy"), stack)


def test_several_cone_scans_are_not_saved_in_a_file_that_would_not_open():
    scan = torchmar.Scan(np.stack([LOGS, LOGS]), torchmar.load_scanner(scanner()))
    with pytest.raises(torchmar.InputError, match="a file of its own"):
        torchmar.save_scan(scan, "two.npz")
