import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import torchmar
from tests import ellipsoids
from tests.helpers import DATA, needs_data
from torchmar.methods.settings import Settings
from torchmar.pipeline import calibration
from torchmar.pipeline.survey import centred

pytestmark = pytest.mark.filterwarnings("error::torchmar.TorchmarWarning")
KNOWN = {"source_to_center_mm": 400, "source_to_detector_mm": 600, "bin_mm": 3.0}
FLAGS = "--source-to-center-mm 400 --source-to-detector-mm 600 --bin-mm 3"
BEAM = torchmar.ConeBeam(views=64, rows=40, bins=64, row_mm=3, **KNOWN)
SHAPES = ellipsoids.specimen()


def test_a_folder_of_views_on_their_side_becomes_the_right_volume(run):
    true = BEAM.replace(arc_deg=-360, center_bin=34.2, tilt_deg=2)
    Path("views").mkdir()
    for number, view in enumerate(ellipsoids.counts(true, SHAPES)):
        Image.fromarray(np.rot90(view, -1).astype(np.uint16)).save(f"views/{number}.png")
    status, out, _ = run(f"calibrate views {FLAGS} --out found")
    assert status == 0
    assert "UNCERTAIN" not in out
    assert "handedness" in out
    assert min(Image.open("found/preview.png").size) > 400
    geometry = tomllib.loads(Path("found/scanner.toml").read_text("utf-8"))["geometry"]
    assert [geometry[key] for key in ("axis", "views", "rows", "bins", "arc_deg")] == ["horizontal", 64, 40, 64, -360]
    assert geometry["center_bin"] == pytest.approx(34.2, abs=0.1)
    assert geometry["tilt_deg"] == pytest.approx(2, abs=0.25)

    status, _, errors = run(out.split("next: torchmar ")[1] + " --method fbp --out volume")
    assert status == 0
    assert "opposite rays" not in errors
    volume = ndimage.uniform_filter(np.load("volume/image.npy"), 3)
    slice_, row, column = np.unravel_index(volume.argmax(), volume.shape) - (np.array(volume.shape) - 1) / 2
    np.testing.assert_allclose(2 * np.array([column, -row, -slice_]), SHAPES[-1][0], atol=1.5)  # the bead
    assert "--overwrite" in run(f"calibrate views {FLAGS} --out found")[2]


@pytest.mark.parametrize(
    ("changes", "store", "kind"),
    [
        ({"arc_deg": 220, "center_bin": 29.6}, lambda counts: -np.log(counts.clip(1) / 2e4), "log"),
        ({"bins": 40, "center_bin": 8.3, "arc_deg": -360}, lambda counts: 65535 - counts, "counts"),
        ({"views": 61, "arc_deg": 366}, lambda counts: np.rint(-5000 * np.log(counts.clip(1) / 2e4)), "log"),
    ],
    ids=["short scan of logs", "half-fan of inverted counts", "scaled logs that repeat the first view"],
)
def test_orbits_and_kinds_of_readings(changes, store, kind):
    true = BEAM.replace(rows=24, **changes)
    counts = ellipsoids.counts(true, SHAPES)
    views = store(counts)
    views[5, 3, 7] = np.nan
    found = torchmar.calibrate(views, **KNOWN)
    beam, readings = found.scanner.geometry, found.scan(views).sinogram[6:]
    assert found.scanner.data.kind == kind
    assert beam.arc_deg == pytest.approx(true.arc_deg, abs=1)
    assert beam.center_bin == pytest.approx(true.central_bin, abs=0.2)
    wanted = counts if kind == "counts" else -np.log(counts.clip(1))
    assert np.corrcoef(readings.ravel(), wanted[6:].ravel())[0, 1] > 0.999


def test_a_binned_copy_gives_the_geometry_of_the_whole_detector(monkeypatch):
    monkeypatch.setattr(calibration, "_SIDE", 50)
    monkeypatch.setattr(calibration, "_VIEWS", 50)
    true = BEAM.replace(views=95, rows=41, bins=99, row_mm=2, bin_mm=2, center_bin=52.4, arc_deg=300)
    views = np.rot90(ellipsoids.counts(true, SHAPES), -1, (1, 2))
    beam = torchmar.calibrate(views, **KNOWN | {"bin_mm": 2}).scanner.geometry
    assert beam.shape == true.shape
    assert (beam.center_bin, beam.arc_deg / 5) == pytest.approx((52.4, 60), abs=0.25)


def test_a_cylinder_on_the_axis_shows_its_centre_and_not_its_direction():
    views = ellipsoids.counts(
        BEAM.replace(rows=8, center_bin=33.3), [ellipsoids.ellipsoid((0, 0, 0), (30, 30, 99), 0.02)]
    )
    with pytest.warns(torchmar.TorchmarWarning) as caught:
        found = torchmar.calibrate(views, arc_deg=360, **KNOWN)
    assert any("direction is uncertain" in str(each.message) for each in caught)
    assert found.scanner.geometry.center_bin == pytest.approx(33.3, abs=0.2)
    assert "# UNCERTAIN: arc_deg is" in found.to_toml()


def test_a_tilt_of_exactly_0_is_a_finding_too():
    views = ellipsoids.line_integrals(BEAM.replace(views=48), [ellipsoids.ellipsoid((15, 0, 0), (20, 9, 200), 0.02)])
    found = torchmar.calibrate(views, arc_deg=360, **KNOWN)
    assert found.findings["tilt_deg"].sure
    assert found.scanner.geometry.tilt_deg == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("views", "flags", "words"),
    [
        (np.random.default_rng(0).poisson(100, (40, 8, 40)), FLAGS, "no view matches"),
        (np.ones((40, 8, 40)), FLAGS, "only the value 1"),
        (np.ones((10, 8, 40)), FLAGS, "at least 32 views"),
        (np.ones((40, 8, 40)), f"{FLAGS} --arc-deg 120", "no opposite rays"),
        (np.ones((40, 8, 40)), FLAGS.replace("600", "200"), "measure both from the source"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_and_nothing_is_written(run, views, flags, words):
    np.save("views.npy", views)
    status, _, errors = run(f"calibrate views.npy {flags} --out found")
    assert (status, errors.count("\n")) == (2, 1)
    assert words in errors
    assert not Path("found").exists()


@pytest.mark.parametrize("centre", ["39.5", '"auto"'])
def test_advice_and_the_record_are_in_the_units_of_the_scanner_file(run, centre):
    true = BEAM.replace(rows=8, bins=80, bin_mm=2.4, center_bin=44.5)
    np.save("views.npy", ellipsoids.counts(true, SHAPES))
    keys = "".join(f"{key} = {value}\n" for key, value in (KNOWN | {"bin_mm": 2.4}).items())
    Path("scanner.toml").write_text(
        f'[geometry]\nkind = "cone-flat"\nviews = 64\nrows = 8\nbins = 80\nrow_mm = 3\nbinning = 2\n{keys}'
        f'center_bin = {centre}\n[data]\nkind = "counts"\n'
    )
    errors = run("reconstruct views.npy --scanner scanner.toml --method fbp --out out")[2]
    assert float(re.search(r"center_bin = (\d+\.?\d*)", errors)[1]) == pytest.approx(44.5, abs=0.3)
    recorded = json.loads(Path("out/run.json").read_text())["configuration"]["geometry"]
    assert (recorded["bins"], recorded["bin_mm"], recorded["binning"]) == (80, 2.4, 2)
    assert recorded["center_bin"] == pytest.approx(39.5 if centre == "39.5" else 44.5, abs=0.3)


@needs_data
def test_the_walnut_off_centre_tilted_reversed_and_on_its_side():
    lines = np.load(DATA / "measured/walnut_cone.npz")["sinogram"][::-2].astype(np.float32)
    moved = ndimage.shift(ndimage.rotate(lines, 1.5, (1, 2), reshape=False, order=1), (0, 0, 6), order=0)
    views = np.rot90(6e4 * np.exp(-moved.clip(0)), -1, (1, 2)).astype(np.uint16)
    scanner = torchmar.calibrate(views, source_to_center_mm=210.66, source_to_detector_mm=553.74, bin_mm=0.4).scanner
    assert (scanner.stored.axis, scanner.data.kind, scanner.geometry.arc_deg) == ("horizontal", "counts", -363)
    assert scanner.geometry.center_bin == pytest.approx(133.5, abs=0.2)
    assert scanner.geometry.tilt_deg == pytest.approx(-1.5, abs=0.1)  # the picture was turned anticlockwise


@needs_data
def test_auto_finds_the_centre_of_the_fuse():
    views = np.stack([Image.open(path) for path in sorted((DATA / "measured/fuse").iterdir())])
    lengths = {"source_to_center_mm": 70, "source_to_detector_mm": 112, "bin_mm": 0.088, "row_mm": 0.088}
    beam = torchmar.ConeBeam(views=226, rows=256, bins=256, **lengths)
    grid = torchmar.VolumeGrid(size=8, pixel_mm=1, slices=8, slice_mm=1)
    scan = torchmar.Scan(views, torchmar.Scanner(beam, grid, torchmar.DataFormat(kind="counts"), find_center=True))
    assert centred([(scan, None)], Settings()).geometry.center_bin == pytest.approx(124, abs=0.3)
