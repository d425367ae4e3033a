import dataclasses

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from scipy import ndimage

import torchmar
from torchmar.cli.simulate import command
from torchmar.cli.subjects import scan_of
from torchmar.simulation import solids
from torchmar.simulation.detector import Effects, detect

DISTANCES = {"source_to_center_mm": 400, "source_to_detector_mm": 600}
LOG = torchmar.DataFormat(kind="log", spectrum=[(50, 1), (90, 3)], photons=1e5)
GRID = torchmar.VolumeGrid(size=(20, 24), pixel_mm=5, slices=14, slice_mm=4)
PIN = torchmar.Implant(center_mm=(12, -7, 6), radii_mm=(3, 3), length_mm=30, angle_deg=40, elevation_deg=25)


def scanner(data=LOG, grid=GRID, **changes):
    fields = {"views": 4, "rows": 15, "bins": 25, "row_mm": 6, "bin_mm": 8, **DISTANCES} | changes
    return torchmar.Scanner(torchmar.ConeBeam(**fields), grid, data)


def passing(**cm):
    return np.exp(-sum(each * torchmar.attenuation(name, [50, 90]) for name, each in cm.items())) @ [0.25, 0.75]


def painted(parts, points, name):
    """The density of one material at points, the slow way."""
    density = np.zeros(points.shape[:-1])
    for part in parts:
        a, b, c = np.moveaxis((points - part.center_mm) @ np.linalg.inv(part.axes), -1, 0) ** 2
        density[np.maximum(a, b + c) < 1 if part.is_cylinder else a + b + c < 1] = part.amounts.get(name, 0)
    return density


OVERLAPPING = [
    solids.ellipsoid((3, -2, 1), (45, 35, 22), {"water": 1.0}, 20, 10),
    solids.cylinder((-30, -10, -40), (25, 20, 30), (9, 5), {"bone": 0.5, "water": 0.5}),
    solids.ellipsoid((-5, 0, -4), (14, 6, 8), {}, -50),
    solids.cylinder((-20, 2, 0), (20, 2, 0), 4, {"bone": 1.0}),
    solids.cylinder((15, -15, -90), (15, -15, 90), 1.5, {"bone": 2.0}),
]


@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_paths_through_overlapping_solids_are_those_measured_along_the_rays(detector):
    beam = scanner(detector=detector, angles_deg=[0, 130], views=2, rows=11, bins=19, tilt_deg=4).geometry
    sources, steps = beam.rays_mm()
    units = steps / np.linalg.norm(steps, axis=-1, keepdims=True)
    points = sources[:, None, None, None] + units[..., None, :] * np.arange(340, 460, 0.05)[:, None]
    for name, found in solids.paths_cm(OVERLAPPING, beam).items():
        np.testing.assert_allclose(found, painted(OVERLAPPING, points, name).sum(-1) * 0.005, atol=0.015)


def test_shares_are_the_means_over_each_voxel():
    grid = GRID.replace(center_mm=(4, -3, 5))
    fine = grid.resampled([slice(0, side) for side in grid.shape], 1 / 4)
    (x, y), z = fine.coordinates_mm(), fine.heights_mm()[:, None, None]
    expected = painted(OVERLAPPING, np.stack(np.broadcast_arrays(x, y, z), -1), "water")
    difference = solids.shares(OVERLAPPING, grid)["water"] - expected.reshape(14, 4, 20, 4, 24, 4).mean((1, 3, 5))
    assert abs(difference).max() < 0.13  # half a step between the points along x
    assert abs(difference.mean()) < 1e-3


def test_an_implant_lies_where_it_is_put_and_follows_beers_law():
    air = np.full(GRID.shape, -1000.0)
    metal = torchmar.simulate(air, scanner(), implant=[PIN]).truth_metal
    assert metal.sum() * 100 == pytest.approx(np.pi * 9 * 30, rel=0.03)
    points = np.stack(np.broadcast_arrays(*GRID.coordinates_mm(), GRID.heights_mm()[:, None, None])).reshape(3, -1)
    np.testing.assert_allclose(np.average(points, 1, metal.ravel()), PIN.center_mm, atol=0.3)
    x, y, z = np.linalg.eigh(np.cov(points, aweights=metal.ravel()))[1][:, -1]
    np.testing.assert_allclose(np.degrees([np.arctan(y / x), np.arcsin(z * np.sign(x))]), (40, 25), atol=2)

    along_x = PIN.replace(center_mm=(0, 0), angle_deg=0, elevation_deg=0)
    central = torchmar.simulate(air, scanner(), implant=[along_x], noise=False, subrays=1).sinogram[:2, 7, 12]
    np.testing.assert_allclose(np.exp(-central), [passing(titanium=3), passing(titanium=0.6)], rtol=1e-4)


@pytest.mark.parametrize(("body", "pixel_mm"), [("jaw", 5.0), ("spine", 8.0)])
def test_a_drawn_patients_projections_are_those_of_its_truth(body, pixel_mm):
    grid = torchmar.VolumeGrid(size=56, pixel_mm=pixel_mm, slices=24, slice_mm=pixel_mm)
    given = scanner(LOG.replace(spectrum=[(70, 1)]), grid, row_mm=pixel_mm, bin_mm=2 * pixel_mm)
    scan = torchmar.simulate(body, given, implants="none", noise=False, subrays=4)
    per_cm = torch.from_numpy(1 + scan.truth_hu / 1000) * float(torchmar.attenuation("water"))
    assert abs(torchmar.Projector(given.geometry, grid)(per_cm).numpy() - scan.sinogram).mean() < 0.05
    assert scan.sinogram[:, [0, -1], 12].min() > 2  # it is longer than the cone
    assert not scan.truth_metal.any()

    implanted = torchmar.simulate(body, given)
    assert implanted.truth_metal.sum() > 1
    assert abs(implanted.truth_hu - scan.truth_hu)[~ndimage.binary_dilation(implanted.truth_metal > 0)].max() < 1
    assert abs(torchmar.simulate(body, given, anatomy=1, implants="none").truth_hu - scan.truth_hu).max() > 500


def test_a_volume_is_scanned_like_the_solid_that_it_shows():
    ball, grid = [solids.ellipsoid((5, 0, 4), (35, 30, 20), {"soft-tissue": 1.0})], GRID
    hu = 1000 * solids.shares(ball, grid)["soft-tissue"] - 1000
    given = scanner(LOG.replace(spectrum=[(70, 1)]))
    expected = solids.paths_cm(ball, given.geometry)["soft-tissue"] * torchmar.attenuation("water")
    for refinement in (1, 2):
        scan = torchmar.simulate(hu, given, implants="none", noise=False, refinement=refinement)
        assert abs(scan.sinogram - expected).mean() < 0.02


def test_blocks_of_views_change_nothing(monkeypatch):
    settings = {"noise": False, "bowtie_mm": 10, "blur_mm": 2, "scatter": 0.1, "scatter_mm": 60}
    given = scanner(LOG.replace(kind="water-corrected"))
    whole = torchmar.simulate("jaw", given, **settings).sinogram
    monkeypatch.setattr("torchmar.simulation.readout._RAYS_AT_ONCE", 5000)
    np.testing.assert_allclose(torchmar.simulate("jaw", given, **settings).sinogram, whole, atol=1e-5)


@pytest.mark.parametrize(("effects", "mm"), [({"blur_mm": 3}, 3), ({"scatter": 1, "scatter_mm": 20}, 20)])
def test_flaws_spread_as_far_along_the_rows_as_along_the_bins(effects, mm):
    beam, passed = scanner(views=1, rows=101, bins=161, row_mm=3, bin_mm=1.5).geometry, np.ones((1, 101, 161))
    passed[0, 50, 80] = 0.5
    spread = detect(passed, np.ones(161), beam, Effects(**effects), None)[0]
    spread -= passed[0] if "scatter" in effects else 1
    for profile, step_mm in ((spread.sum(1), 2), (spread.sum(0), 1)):
        offsets = (np.arange(len(profile)) - len(profile) // 2) * step_mm
        assert np.sqrt(np.average(offsets**2, weights=profile)) == pytest.approx(mm, rel=0.01)


@pytest.mark.parametrize("kind", ["counts", "log", "water-corrected"])
def test_metal_added_to_a_scan_meets_the_hardened_beam(kind):
    given, left = scanner(LOG.replace(kind=kind)), passing(water=8)
    reading = {"counts": 1e5 * left, "log": -np.log(left), "water-corrected": 8 * torchmar.attenuation("water")}[kind]
    scan = torchmar.Scan(np.full(given.geometry.shape, reading, np.float32), given)
    upright = PIN.replace(center_mm=(0, 0), elevation_deg=90, metal="steel")
    added = torchmar.simulate(scan, implant=[upright], noise=False, subrays=1).sinogram
    found = {
        "counts": lambda value: value / 1e5,
        "log": lambda value: np.exp(-value),
        "water-corrected": lambda value: passing(water=value / torchmar.attenuation("water")),
    }[kind](added[0, 7, 12])
    assert found == pytest.approx(passing(water=8, steel=0.6), rel=1e-3)
    assert np.array_equal(added[..., :11], scan.sinogram[..., :11])


@pytest.mark.parametrize("reading", [0.0, np.nan])
def test_added_metal_leaves_a_ray_without_photons_as_it_is(reading):
    given = scanner(LOG.replace(kind="counts"))
    counts = np.full(given.geometry.shape, 1e4, np.float32)
    counts[:, 7, 12] = reading
    upright = PIN.replace(center_mm=(0, 0), elevation_deg=90)
    added = torchmar.simulate(torchmar.Scan(counts, given), implant=[upright], noise=False).sinogram
    np.testing.assert_array_equal(added[:, 7, 12], reading)
    assert (added[:, 6, 12] < 5e3).all()


def test_metal_is_not_added_about_a_centre_that_is_still_to_be_found():
    given = dataclasses.replace(scanner(), find_center=True)
    with pytest.raises(torchmar.InputError, match="set the center_bin"):
        torchmar.simulate(torchmar.Scan(np.zeros(given.geometry.shape), given), implant=[PIN])


def test_the_rays_behind_added_metal_have_the_noise_of_their_own_counts():
    given = scanner(LOG.replace(kind="counts"), views=3000, rows=1, bins=3)
    scan = torchmar.Scan(np.random.default_rng(1).poisson(2e4, (3000, 1, 3)).astype(np.float32), given)
    counts = torchmar.simulate(scan, implant=[PIN.replace(center_mm=(0, 0), elevation_deg=90)]).sinogram[:, 0, 1]
    assert counts.mean() < 8e3
    assert counts.var() == pytest.approx(counts.mean(), rel=0.08)


def test_metal_may_lie_outside_the_volume():
    scan = torchmar.simulate(np.full(GRID.shape, -1000), scanner(), implant=[PIN.replace(center_mm=(90, 0, 0))])
    assert scan.sinogram.max() > 1
    assert not scan.truth_metal.any()


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("pelvis", {}, "is one slice"),
        ("jaw", {"implants": "hips"}, "its own implants"),
        ("jaw", {"implant": [PIN.replace(center_mm=(0, 0, 900))]}, "outside the volume and the beam"),
        ("pelvis", {"scanner": None, "implant": [PIN]}, "needs a cone scanner"),
        (np.zeros((20, 24)), {}, "the volume has shape"),
        (np.zeros(GRID.shape), {"anatomy": 2}, "only the jaw and the spine"),
        (torchmar.Scan(np.zeros((4, 15, 25)), scanner()), {"scanner": None, "scatter": 0.1}, "leave scatter out"),
    ],
)
def test_what_cannot_be_scanned_is_refused(source, settings, message):
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.simulate(source, **{"scanner": scanner()} | settings)


def test_the_command_scans_a_nifti_volume_head_up(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    hu = np.zeros((12, 12, 6), np.float32)
    hu[:4, :2, 4:] = 900  # on the patient's right, at the front, towards the head
    nibabel.save(nibabel.Nifti1Image(hu, np.diag([-4.0, -4.0, 5.0, 1.0])), tmp_path / "body.nii")
    (tmp_path / "coarse.toml").write_text("[image]\nsize = 6\nslice_mm = 10\n")
    arguments = [tmp_path / "body.nii", "--config", tmp_path / "coarse.toml", "--out", tmp_path / "scan.npz"]
    CliRunner().invoke(command, [*map(str, arguments), "--implants", "none"], catch_exceptions=False)
    scan, expected = torchmar.load_scan(tmp_path / "scan.npz"), np.zeros((3, 6, 6))
    expected[0, 0, -2:] = 900  # x runs to the patient's right
    assert (scan.scanner.image.pixel_mm, scan.scanner.image.slice_mm) == (8, 10)
    np.testing.assert_allclose(scan.truth_hu, expected, atol=0.5)


@pytest.mark.parametrize(("image", "pixel_mm"), [({"size": 20}, None), ({}, 5.6)])
def test_a_coarser_grid_holds_as_much_of_a_drawn_patient(image, pixel_mm):
    tables = {"geometry": {"views": 2, "rows": 4, "bins": 4}, "image": image}
    grid = scan_of("jaw", tables, pixel_mm).scanner.image
    np.testing.assert_allclose(np.ptp(grid.corners_mm(), axis=0), 0.7 * np.array([160, 160, 96]))


def test_a_file_that_holds_no_volume_is_refused_as_such(tmp_path):
    np.savez(tmp_path / "arrays.npz", np.zeros((4, 4, 4)))
    with pytest.raises(torchmar.InputError, match="scans a volume in HU"):
        scan_of(str(tmp_path / "arrays.npz"), {"geometry": {"kind": "cone-flat"}}, 1.0)
