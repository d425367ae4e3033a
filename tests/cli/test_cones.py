"""Cone scans through the commands. The projections are exact chords through balls."""

import dataclasses
import json
import re
import threading
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmar
from tests.browser import browser, needs_chromium
from tests.helpers import DATA, ROOT, needs_data, projector_of
from torchmar.cli import progress
from torchmar.io.projections.cones import ConeProjections
from torchmar.methods.settings import Settings
from torchmar.metrics.truth import Truth
from torchmar.pipeline import memory
from torchmar.pipeline.survey import centred
from torchmar.preprocess.scans import repair_detector
from torchmar.runs import checkpoints, job, watching
from torchmar.support.memory import free_bytes

BEAM = torchmar.ConeBeam(
    views=48, rows=20, bins=48, row_mm=6.0, bin_mm=4.0, source_to_center_mm=500, source_to_detector_mm=750
)
GRID = torchmar.VolumeGrid(size=(28, 32), pixel_mm=3.0, slices=12, slice_mm=5.0)
BALLS = [((0, 0, 0), 36, 0.2), ((13.5, 7.5, 7.5), 6, 1.6)]  # the centre and radius in mm, and what it adds in 1/cm
METAL = (4, 11, 20)  # the voxel at the second one's centre
SART = "--method wpsart-tv --iterations 4 --perturbations 2 --subsets 4"


def scan_of(beam=BEAM, balls=BALLS):
    sources, steps = beam.rays_mm()
    steps, lines, per_cm = steps / np.linalg.norm(steps, axis=-1, keepdims=True), 0, np.zeros(GRID.shape)
    (x, y), z = GRID.coordinates_mm(), GRID.heights_mm()[:, None, None]
    for centre, radius, value in balls:
        missed = np.linalg.norm(np.cross((centre - sources)[:, None, None], steps), axis=-1)
        lines += value / 5 * np.sqrt(np.maximum(radius**2 - missed**2, 0))
        per_cm += value * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2 < radius**2)
    scanner = torchmar.Scanner(beam, GRID, torchmar.DataFormat(water_per_cm=0.2, kvp=120))
    return torchmar.Scan(lines.astype("f4"), scanner, (5000 * per_cm - 1000).astype("f4"), (per_cm > 1).astype("f4"))


@pytest.fixture
def scan(run):
    torchmar.save_scan(scan := scan_of(), "scan.npz")
    return scan


@pytest.fixture
def reads(monkeypatch):
    read, paths = ConeProjections.read, []
    monkeypatch.setattr(ConeProjections, "read", lambda self, number: paths.append(self.path) or read(self, number))
    return paths


def record(folder="out"):
    return json.loads(Path(folder, "run.json").read_text())


def tissue(volume):
    return float(np.median(volume[4:8, 12:18, 10:16]))


def test_a_run_leaves_the_volume_its_metal_and_three_planes(run, scan):
    assert run("reconstruct scan.npz --method nmar --out out --workers 2")[0] == 0
    volume, metal, nifti = np.load("out/image.npy"), np.load("out/metal.npy"), nibabel.load("out/image.nii")
    assert (volume.shape, volume.dtype, nifti.header.get_zooms()) == (GRID.shape, np.float32, (3, 3, 5))
    assert abs(tissue(volume)) < 30
    assert (metal[METAL], metal.sum() < 2 * scan.truth_metal.sum()) == (1, True)
    assert np.array_equal(nifti.get_fdata().T, volume)
    assert np.array_equal(nibabel.load("out/metal.nii").get_fdata().T, metal)
    assert record()["warnings"] == []
    assert record()["errors"] == pytest.approx(Truth.of(scan).errors(volume))
    assert np.array_equal(volume, torchmar.reconstruct(scan, method="nmar"))
    assert np.array_equal(scan.sinogram, scan_of().sinogram)

    sheet = np.array(Image.open("out/picture.png"))  # the truth is the last row, and a voxel is 12 × 12 × 20 pixels
    metals = (np.argwhere(plane == 255) for plane in np.array_split(sheet[-28 * 12 :], 3, axis=1))
    assert [(np.ptp(each, axis=0) + 1).tolist() for each in metals] == [[36, 36], [60, 36], [60, 36]]  # 3 voxels
    events = EventAccumulator("out").Reload()
    assert (events.Images("result/prior")[0].width, len(events.Images("result/trace"))) == (2 * 384 + 336 + 8, 1)


def test_distances_from_the_metal_allow_for_thick_slices():
    metal = np.zeros((15, 9, 9))
    metal[7, 4, 4] = 1
    assert np.flatnonzero(Truth(0 * metal, metal, 1.0, 12.0).near[:, 4, 4]).tolist() == [5, 6, 8, 9]


def test_the_centre_and_the_levels_are_found_from_one_reading(run, reads):
    scan = scan_of(BEAM.replace(center_bin=25.25, tilt_deg=3))
    scanner = dataclasses.replace(scan.scanner, geometry=BEAM.replace(tilt_deg=3))
    torchmar.save_scan(torchmar.Scan(scan.sinogram, scanner), "wrong.npz")
    assert "center_bin = 25." in run("reconstruct wrong.npz --method fbp")[2]
    torchmar.save_scan(torchmar.Scan(scan.sinogram * 3, dataclasses.replace(scanner, find_center=True)), "auto.npz")
    assert run("reconstruct auto.npz --method li --uncalibrated --out out")[0] == 0
    assert reads == [Path("wrong.npz"), Path("auto.npz")]
    assert record()["configuration"]["geometry"]["center_bin"] == pytest.approx(25.25, abs=0.15)
    assert tissue(np.load("out/image.npy")) == pytest.approx(0.6, rel=0.04)
    assert np.load("out/metal.npy")[METAL]


@pytest.mark.parametrize("method", ["fbp", "li"])
def test_masks_are_obeyed(run, scan, method):
    bad = np.zeros(BEAM.shape, bool)
    bad[20:30, 8:11, 18:21], bad[7] = True, method == "fbp"  # which fills in a lost view by itself
    torchmar.save_scan(torchmar.Scan(np.where(bad, 6, scan.sinogram), scan.scanner), "bad.npz")
    np.save("rays.npy", bad)
    np.save("mask.npy", scan.truth_metal)
    assert run(f"reconstruct bad.npz --method {method} --ignore-rays rays.npy --metal-mask mask.npy --out out")[0] == 0
    expected = torchmar.reconstruct(scan, method=method, metal_mask=scan.truth_metal)
    assert np.abs(np.load("out/image.npy") - expected).mean() < 10
    assert method == "fbp" or np.array_equal(np.load("out/metal.npy"), scan.truth_metal)


def test_a_cut_off_scan_is_continued_a_few_views_at_a_time_as_it_is_whole(monkeypatch):
    scan = scan_of(BEAM.replace(rows=50, row_mm=2.4), [((10, 0, 0), 85, 0.2)])
    method = torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, method="fbp")
    whole = method.to_hu(method(torch.as_tensor(scan.sinogram))).numpy()
    monkeypatch.setattr("torchmar.projection.fdk._CACHED", 30_000)
    in_blocks = torchmar.reconstruct(scan, method="fbp", repair_bins=False, level_air=False, suppress_rings=False)
    assert np.abs(in_blocks - whole).max() < 0.1
    assert abs(tissue(in_blocks)) < 40


def test_a_folder_goes_on_past_a_helix_that_fdk_cannot_do(run, scan, reads):
    Path("in").mkdir()
    torchmar.save_scan(scan, "in/circle.npz")
    torchmar.save_scan(scan_of(BEAM.replace(views=96, arc_deg=720, feed_mm=40)), "in/helix.npz")
    status, _, said = run("reconstruct in/helix.npz --method fbp --out out")
    assert (status, said.count("\n"), "helix" in said, reads, Path("out").exists()) == (2, 1, True, [], False)
    assert run("reconstruct in --method fbp --out out")[0] == 1
    assert (record()["finished"], "helix" in Path("out/failures.txt").read_text()) == (1, True)
    assert abs(tissue(np.load("out/circle/image.npy"))) < 30
    assert run(f"reconstruct in/helix.npz {SART} --out helix")[0] == 0
    assert abs(tissue(np.load("helix/image.npy"))) < 60


@pytest.mark.parametrize("damaged", [False, True])
def test_an_interrupted_volume_resumes(run, scan, monkeypatch, damaged):
    def interrupting(*arguments):
        def report(iteration):
            numbers.append(iteration.number)
            if numbers == [1, 2, 3]:
                raise KeyboardInterrupt

        return watching.watched(*arguments[:-1], report)

    numbers = []
    monkeypatch.setattr(checkpoints, "_EVERY_S", 0)
    monkeypatch.setattr(job, "watched", interrupting)
    assert run(f"reconstruct scan.npz {SART} --out out")[0] == 130
    if damaged:
        (path,) = Path("out/.unfinished").glob("*.pt")
        stored = bytearray(path.read_bytes())
        stored[len(stored) // 2] ^= 0x40
        path.write_bytes(stored)
    status, _, said = run(f"reconstruct scan.npz {SART} --out out")
    assert (status, "resuming" in said, "damaged" in said, numbers[3] == 1) == (0, not damaged, damaged, damaged)
    expected = torchmar.reconstruct(scan, method="wpsart-tv", iterations=4, perturbations=2, subsets=4)
    assert np.array_equal(np.load("out/image.npy"), expected)
    assert not Path("out/.unfinished").exists()


def test_checkpoints_are_kept_only_now_and_then(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(checkpoints.time, "monotonic", lambda: clock[0])
    store = checkpoints.Checkpoints(tmp_path, "key", print)
    for slot, now, last, kept in [(0, 1, 1, None), (1, 20, 0, None), (1, 31, 0, 31), (1, 40, 0, 31), (1, 41, 1, 41)]:
        clock[0] = now
        store.save(slot, lambda: {"at": torch.tensor(clock[0])}, last=last)
        assert checkpoints.Checkpoints(tmp_path, "key", print).load(slot) == (kept and {"at": kept})


def test_what_cannot_fit_is_refused_unread_with_a_size_that_does(run, scan, reads, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2e9)
    huge = torchmar.Scanner(BEAM, GRID.resampled([slice(0, side) for side in GRID.shape], 1 / 60), scan.scanner.data)
    torchmar.save_scan(torchmar.Scan(scan.sinogram, huge), "huge.npz")
    for command in ("reconstruct huge.npz --method wpsart-tv", "compare huge.npz"):
        status, _, said = run(f"{command} --out out")
        assert (status, "would fit with [image]" in said, reads, Path("out").exists()) == (2, True, [], False)
    with pytest.raises(torchmar.InputError, match="would fit"):
        torchmar.reconstruct(torchmar.Scan(scan.sinogram, huge), method="wpsart-tv")

    budget, beam = memory.MemoryBudget("cpu"), BEAM.subdivided(50).replace(views=400)
    with pytest.raises(torchmar.InputError) as refusal:
        budget.check(dataclasses.replace(huge, geometry=beam), "nmar")
    cure = {name: json.loads(value) for name, value in re.findall(r"(\w+) = (\[.*?\]|[\d.]+)", str(refusal.value))}
    beam, grid = beam.resampled((0, beam.rows), (0, beam.bins), cure.pop("binning")), torchmar.VolumeGrid(**cure)
    budget.check(torchmar.Scanner(beam, grid, huge.data), "nmar")
    assert (grid.size[1] * grid.pixel_mm, grid.slices * grid.slice_mm) == pytest.approx((96, 60), rel=1e-3)
    with pytest.raises(torchmar.InputError, match="fewer --workers"):
        memory.MemoryBudget("cpu", 2).check(torchmar.Scanner(beam, grid, huge.data), "nmar")


def test_a_container_s_limit_counts(tmp_path):
    files = {
        "proc/meminfo": "MemAvailable: 9000 kB",
        "proc/self/cgroup": "0::/a/b",
        "sys/fs/cgroup/a/b/memory.max": "max",
        "sys/fs/cgroup/a/memory.max": "5000",
        "sys/fs/cgroup/a/memory.current": "3000",
        "sys/fs/cgroup/a/memory.stat": "anon 2500\ninactive_file 500",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_bytes(tmp_path) == 2500
    (tmp_path / "sys/fs/cgroup/a/memory.max").write_text("max")
    assert free_bytes(tmp_path) == 9000 * 1024


def test_stages_are_printed_where_there_is_no_terminal(capsys):
    class Steps(threading.Event):
        def wait(self, _):
            return next(steps, True)

    def stages():
        yield bar.stage("reading")
        yield None
        yield bar.iteration(torchmar.Iteration(3, 8, torch.zeros(1), stage="final"))

    bar, steps = progress.Bar(progress.Progress(), "auto"), stages()
    bar.print_lines(Steps())
    assert re.findall(r"(.*) \(\d+ s\)", capsys.readouterr().out) == ["auto: reading", "auto: final 3/8"]


@needs_chromium
def test_compare_shows_three_planes_through_the_metal_and_scores(run, scan):
    assert run("compare scan.npz --methods fbp,li --out page.html")[0] == 0
    with browser() as tab:
        tab.open(Path("page.html"))
        tab.value("ready")
        assert tab.value("[at.axial, at.coronal, at.sagittal]") == pytest.approx(METAL, abs=1)
        assert tab.value("planeOf('truth', 'coronal').values.reduce((a, b) => Math.max(a, b))") == 8000
        near = Truth.of(scan).errors(torchmar.reconstruct(scan, method="li"))["near_metal_rmse_hu"]
        assert f"{near:.1f}" in tab.value("byId('scores').innerText")


def test_compare_takes_a_slice_and_a_truth(run, scan):
    np.save("truth.npy", torchmar.reconstruct(scan, method="fbp").clip(-1000) + 50)
    assert run("compare scan.npz --methods fbp --slice 4 --truth truth.npy --out page.html")[0] == 0
    assert "slice 4 of 12" in Path("page.html").read_text()
    assert re.search(r">5\d\.\d</td>", Path("page.html").read_text())
    assert "from 0 to 11" in run("compare scan.npz --slice 12")[2]


@needs_data
def test_the_walnut_needs_no_repair_and_turns_about_the_middle(run):
    Path("small.toml").write_text((ROOT / "configs/scanners/walnut.toml").read_text() + "[image]\nsize = 32\n")
    scan = torchmar.load_scan(DATA / "measured/walnut_cone.npz", "small.toml")
    assert centred([(scan, None)], Settings()).geometry.center_bin == pytest.approx(127.5, abs=0.1)
    before = scan.sinogram.copy()
    assert repair_detector(scan, None, Settings().repairs()) == (None, [])
    assert np.array_equal(before, scan.sinogram)
