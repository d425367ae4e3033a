from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchmar
from tests.helpers import DATA, needs_data
from tests.io.cones import BINS, LOGS, ROWS, VIEWS, check, logs_of, scanner, stack_of, toml
from torchmar import InputError
from torchmar.io.descriptions.experiments import completed
from torchmar.io.descriptions.scanners import merge, scanner_tables
from torchmar.simulation.acquisition import default_scanner

pytestmark = pytest.mark.usefixtures("empty_folder")
KEYS = {
    **{"Name": "nut 2", "InputSeparator": "_", "Projections": VIEWS, "InitialAngle": 10, "AngularStep": 360 / VIEWS},
    **{"SrcToObject": 200, "SrcToDetector": 400, "WhiteLevel": 60000, "XraykV": 160},
    **{"DetectorPixelsX": BINS, "DetectorPixelsY": ROWS, "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 1.5},
    **{"VoxelsX": 20, "VoxelsY": 16, "VoxelsZ": 12, "VoxelSizeX": 1, "VoxelSizeY": 1, "VoxelSizeZ": 1},
}
STEPS = np.arange(VIEWS) * 360 / VIEWS


def xtekct(views=0, **keys):
    Path("scan").mkdir(exist_ok=True)
    Path("scan/a.xtekct").write_text("\r\n".join(["[XTekCT]", *(f"{k}={v}" for k, v in (KEYS | keys).items())]))
    for number in range(views):
        tifffile.imwrite(f"scan/nut 2_{number + 1:04}.tif", (6e4 * np.exp(-LOGS[number % VIEWS])).round().astype("u2"))
    return "scan/a.xtekct"


def beam_of(**keys):
    return torchmar.load_scanner(xtekct(**keys)).geometry


@pytest.mark.parametrize("views", [VIEWS, VIEWS + 1])
def test_the_file_or_its_folder_is_all_that_is_needed(views):
    path = xtekct(views)
    tifffile.imwrite("scan/preview.tif", np.zeros((5, 5), "u1"))
    Path("scan/volume").mkdir()
    Path("scan/volume/a.xtekct").write_text(Path(path).read_text())
    for scan in (
        torchmar.load_scan(path),
        torchmar.load_scan("scan"),
        stack_of(path).read(0)[0],
        stack_of("scan").read(0)[0],
    ):
        np.testing.assert_allclose(logs_of(scan), LOGS, atol=2e-4)
        assert (scan.scanner.data.kvp, scan.scanner.image.shape, scan.scanner.geometry.poses) == (
            160,
            (12, 16, 20),
            None,
        )
    np.save("a.npy", 6e4 * np.exp(-LOGS))
    assert not check("a.npy", path)


def test_seen_from_above_the_object_turns_clockwise_and_the_picture_is_as_the_detector_faces_the_source():
    row, bin_, depth = (each[:, 0] for each in beam_of(InitialAngle=0).locate(np.array([[0, 5.0, 3]])))
    assert depth[0] == pytest.approx(195)
    assert (row < (ROWS - 1) / 2).all()
    # Seen from the detector, a point beyond the axis that turns clockwise moves to the right.
    assert bin_[1] > bin_[0] == pytest.approx((BINS - 1) / 2)


def test_the_axis_lands_on_the_centres_of_rotation():
    beam = beam_of(CentreOfRotationTop=3, CentreOfRotationBottom=1)
    row, bin_, _ = beam.locate(np.array([[0, 0, -5.0], [0, 0, 5]]))
    wanted = (BINS - 1) / 2 + np.interp(row, [-0.5, ROWS - 0.5], [3, 1]) / 2
    np.testing.assert_allclose(bin_, wanted, atol=1e-9)
    assert beam.why_not_circular() is None
    assert beam_of(ObjectOffsetX=2).locate(np.zeros((1, 3)))[1] == pytest.approx((BINS - 1) / 2 + 2)
    shifted = beam_of(DetectorOffsetX=4, DetectorOffsetY=3)
    assert (shifted.poses, shifted.center_bin, shifted.center_row) == (None, 14.5 - 2, 11.5 + 2)
    assert torchmar.load_scanner(xtekct(AutomaticCentreOfRotation=1)).find_center
    assert not torchmar.load_scanner(xtekct(AutomaticCentreOfRotation=1, ObjectOffsetX=2)).find_center
    assert abs(beam_of(ObjectRoll=1).tilt_deg) == pytest.approx(1)
    assert np.abs(beam_of(ObjectTilt=30).vectors()[:, 2]) == pytest.approx(100)


@pytest.mark.parametrize("name", ["nut 2.ang", "_ctdata.txt"])
@pytest.mark.parametrize("wobble", [0, 2])
def test_a_list_of_angles_gives_the_steps(name, wobble):
    path, turned = xtekct(VIEWS), STEPS + wobble * (np.arange(VIEWS) % 3)
    if name.endswith("ang"):
        lines = ["Proj Angle", *(f"{n}: {-angle:.3f}" for n, angle in enumerate(turned, 1))]
    else:
        listed = (f"{n}\t{(angle + 200) % 360:07.3f}\t1.0" for n, angle in enumerate([*turned, 0], 1))
        lines = ["Projections\tFrames\tExposure(ms)", f"{VIEWS}\t1\t500", "Projection\tAngle(deg)\tTime(s)", *listed]
    Path("scan", name).write_text("\n".join(lines))
    stack = stack_of(path)
    np.testing.assert_allclose(np.degrees(stack.scanner.geometry.view_angles()), 100 + turned, atol=2e-3)
    assert (stack.scanner.geometry.angles_deg is None) == (not wobble) == (not stack.notes)


def test_the_users_keys_win():
    path = xtekct(VIEWS, CentreOfRotationTop=2, CentreOfRotationBottom=2)
    more = toml(geometry={"binning": 2}, data={"kvp": 90})
    for stack in (stack_of(path, more), stack_of("scan", None, more), stack_of(path, path, more)):
        assert (stack.scanner.geometry.shape, stack.scanner.data.kvp) == ((VIEWS, 12, 15), 90)
        assert (stack.scanner.image.shape, stack.scanner.image.pixel_mm) == ((6, 8, 10), 2)
    assert stack_of(path, pixel_mm=4).scanner.image.shape == (3, 4, 5)
    own = torchmar.load_scanner(toml(geometry={"file": path, "center_bin": 13, "arc_deg": -360}, data={"kind": "log"}))
    assert (own.geometry.center_bin, own.geometry.arc_deg, own.data.photons, own.data.kvp) == (13, -360, None, 160)


def test_a_simulation_takes_the_files_tube_unless_told_another():
    tables, default = scanner_tables(xtekct()), default_scanner("jaw")
    assert completed(tables, default).data.kvp == KEYS["XraykV"] != default.data.kvp
    assert completed(merge(tables, {"data": {"kvp": 90}}), default).data.kvp == 90


def test_a_whole_scanner_replaces_the_file():
    path = xtekct(VIEWS, CentreOfRotationTop=2)
    assert stack_of(path, scanner("counts")).scanner == torchmar.load_scanner("cone.toml")
    fan = scanner("counts", {"size": 8, "pixel_mm": 1}, kind="fan-flat", rows=None, row_mm=None)
    assert stack_of("scan", fan).leading == (ROWS,)
    assert torchmar.load_scan("scan", fan).sinogram.shape == (ROWS, VIEWS, BINS)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"views": 0}, "nut 2_0001.tif, ... are not in"),
        ({"views": VIEWS - 2}, "has 12 TIFF files"),
        ({"views": VIEWS, "DetectorPixelsX": 20}, "24 × 30, but the scanner has 14 views of 24 rows × 20 bins"),
        ({"SrcToObject": ""}, "has no SrcToObject"),
        ({"SrcToObject": 500}, "should lie between"),
        ({"AngularStep": "1°"}, "plain number"),
        ({"Projections": 1e9}, "whole number"),
        ({"Units": "ft"}, "Units"),
    ],
)
def test_a_broken_scan_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        stack_of(xtekct(**keys))


@needs_data
@pytest.mark.parametrize(("name", "bins"), [("radiogram", 1500), ("settings", 2000)])
def test_real_files_open(name, bins):
    found = torchmar.load_scanner(DATA / f"geometry-files/{name}.xtekct")
    beam, data = found.geometry, found.data
    assert (beam.shape, found.image.shape, data.kvp, data.photons) == ((3142, 2000, bins), (2000,) * 3, 160, 60000)
    assert beam.arc_deg == pytest.approx(360)
    assert beam.bin_mm * beam.source_to_center_mm / beam.source_to_detector_mm == pytest.approx(found.image.pixel_mm)
    assert 6 < data.aluminium_mm < 9  # for 0.25 mm of copper
