"""Cone scans over the memory budget. The projections are exact chords through balls."""

import dataclasses
import functools
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import torchmar
from tests.methods import test_cone_scatter
from torchmar.methods.auto import scatter
from torchmar.metrics.truth import Truth
from torchmar.pipeline import memory
from torchmar.pipeline.large import correcting, layers, plan
from torchmar.support import paging

pytestmark = pytest.mark.filterwarnings("ignore::torchmar.TorchmarWarning")

BEAM = torchmar.ConeBeam(
    views=72, rows=29, bins=63, row_mm=3.0, bin_mm=3.0, source_to_center_mm=500, source_to_detector_mm=750
)
GRID = torchmar.VolumeGrid(size=(48, 52), pixel_mm=2.0, slices=18, slice_mm=2.0)
BODY = [((0, 0, 0), 44, 0.2), ((-18, -12, 2), 9, 0.15)]  # the centre and radius in mm, and what it adds in 1/cm
METAL = [((17, 9, 1), 5, 8.0), ((-9, 21, -3), 4.5, 8.0)]


def drawn(balls, grid=GRID):
    fine = grid.resampled([slice(0, side) for side in grid.shape], 1 / 3)
    (x, y), z = fine.coordinates_mm(), fine.heights_mm()[:, None, None]
    total = sum(value * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < radius**2) for (a, b, c), radius, value in balls)
    return total.reshape([each for side in grid.shape for each in (side, 3)]).mean((1, 3, 5)).astype("f4")


def scan_of(beam=BEAM, metal=METAL):
    """The metal's shadow is hardened, and there is noise."""
    sources, steps = beam.rays_mm()
    steps /= np.linalg.norm(steps, axis=-1, keepdims=True)

    def lines(balls):
        missed = (np.linalg.norm(np.cross((each[0] - sources)[:, None, None], steps), axis=-1) for each in balls)
        chords = (np.sqrt(np.maximum(each[1] ** 2 - far**2, 0)) for each, far in zip(balls, missed, strict=True))
        return sum(each[2] / 5 * chord for each, chord in zip(balls, chords, strict=True))

    noise = np.random.default_rng(0).normal(0, 0.01, beam.shape)
    readings = lines(BODY) + 4 * np.log1p(lines(metal) / 4) + noise
    return torchmar.Scan(readings.astype("f4"), torchmar.Scanner(beam, GRID, torchmar.DataFormat(water_per_cm=0.2)))


@functools.cache
def truth():
    return Truth(5000 * drawn(BODY) - 1000, drawn(METAL) / 8, GRID.pixel_mm, GRID.slice_mm)


@pytest.fixture
def in_slabs(monkeypatch):
    def reconstruct(scan, slices=5, room=np.inf, **settings):
        with monkeypatch.context() as patch:
            patch.setattr(memory.MemoryBudget, "plan", lambda *_, **__: plan.Plan(2, slices, 0, room))
            return torchmar.reconstruct(scan, **settings)

    return reconstruct


@pytest.mark.parametrize(
    "changes",
    [{}, {"bins": 36}, {"arc_deg": 210.0, "detector": "arc"}, {"tilt_deg": 3.0}, {"center_row": 9.0, "rows": 14}],
    ids=["plain", "truncated", "short", "tilted", "few rows"],
)
def test_fbp_in_slabs_is_fbp(in_slabs, changes):
    scan = scan_of(BEAM.replace(**changes))
    scan.sinogram[5, 7, 20], before = np.nan, scan.sinogram
    ignored = np.zeros(before.shape, bool)
    ignored[11], ignored[:, 4, 9] = True, True
    options = {"method": "fbp", "ignore_rays": ignored}
    assert np.abs(in_slabs(scan, **options) - torchmar.reconstruct(scan, **options)).max() < 2
    assert np.isnan(before[5, 7, 20])


@pytest.mark.parametrize("method", ["li", "nmar", "auto"])
def test_slabs_have_no_seams_and_about_the_error_of_the_whole(in_slabs, method):
    scan, settings = scan_of(), {"method": method} | ({"iterations": 6} if method == "auto" else {})
    image = in_slabs(scan, **settings)
    assert np.abs(image - in_slabs(scan, slices=18, **settings)).max() < 0.5
    images = image, torchmar.reconstruct(scan, **settings), torchmar.reconstruct(scan, method="fbp")
    ours, whole, fdk = map(truth().benchmark, images)
    assert ours["near"] < min((1.1 if method == "auto" else 1.3) * whole["near"], 0.5 * fdk["near"])
    assert ours["sharpness"] > 0.95 * min(fdk["sharpness"], whole["sharpness"])
    assert ours["dice"] > max(fdk["dice"], whole["dice"] - 0.1)


def test_scatter_is_removed_at_full_size_as_it_is_from_the_whole(in_slabs):
    scan = test_cone_scatter.scan(**test_cone_scatter.WIDE)
    images = (
        in_slabs(scan, iterations=4),
        torchmar.reconstruct(scan, iterations=4),
        torchmar.reconstruct(scan, method="fbp"),
    )
    ours, whole, fdk = map(Truth.of(scan).benchmark, images)
    assert ours["near"] < min(1.1 * whole["near"], 0.5 * fdk["near"])
    middle = np.s_[8:12, 18:22, 22:28]
    assert np.abs(images[0][middle] - 40).mean() < 0.2 * np.abs(images[2][middle] - 40).mean()


def test_metal_is_solved_again_in_layers_that_leave_no_seams(in_slabs, monkeypatch):
    """A thin rod runs through all slices, so that two layers have to meet on it."""
    beam, grid = BEAM.replace(rows=45, reverse_rows=True), GRID.replace(slices=36)
    x, y = grid.coordinates_mm()
    hu = np.where(np.hypot(x, y) < 42, 0.0, -1000) + 1200 * (np.abs(np.hypot(x - 8, y) - 12) < 2)
    rod = {"center_mm": (17, 2, 0), "radii_mm": (2.5, 2.5), "length_mm": 90, "elevation_deg": 80, "metal": "steel"}
    scanner = torchmar.Scanner(beam, grid, torchmar.DataFormat(kind="counts", kvp=110, photons=2e5))
    scan = torchmar.simulate(np.broadcast_to(hu, grid.shape), scanner, implant=[rod], refinement=1)
    solved, solve = [], correcting.solve_layer

    def recording(*arguments):
        solved.append(arguments[3])
        return solve(*arguments)

    monkeypatch.setattr(correcting, "solve_layer", recording)
    room = 0.9 * plan.solving_cost(beam, grid, 1, "auto").peak_bytes
    with mock.patch.object(scatter, "AreaKernel", wraps=scatter.AreaKernel) as kernel:
        divided = in_slabs(scan, slices=36, room=room, iterations=8)
    assert [call.args[0].rows + sum(call.args[3]) for call in kernel.call_args_list[1:]] == [45, 45]
    assert [each.binning for each in solved] == [2, 1, 1]
    assert [number for each in solved[1:] for number in each.own] == list(range(36))

    def errors(image):
        """Of each slice, near the metal."""
        near = Truth.of(scan).near
        return np.sqrt((np.square(image - scan.truth_hu) * near).sum((1, 2)) / near.sum((1, 2)))

    whole = errors(torchmar.reconstruct(scan, iterations=8))
    over_one_layer = errors(divided) / errors(in_slabs(scan, slices=36, iterations=8))
    assert over_one_layer == pytest.approx(1, abs=0.05)  # each layer fits its own model
    assert np.abs(np.diff(over_one_layer[9:27])).max() < 0.01
    assert errors(divided).mean() < 1.05 * whole.mean()
    assert 1.1 * whole.mean() < errors(in_slabs(scan, slices=36, room=0, iterations=8)).mean()


def test_layers_cover_the_metal_within_the_time_and_the_memory():
    grid = torchmar.VolumeGrid(size=512, pixel_mm=0.3, slices=512, slice_mm=0.3)
    beam = BEAM.replace(views=480, rows=512, bins=512, row_mm=0.45, bin_mm=0.45)

    def planned(*shaded, room=np.inf):
        rows = np.isin(np.arange(512), np.r_[shaded] if shaded else [])
        found = layers.finer_layers(beam, grid, rows, plan.Plan(4, 128, 0, room))
        costs = [layers.cost_of(each, beam, grid) for each in found]
        assert all(each.peak_bytes <= room for each in costs)
        assert sum(each.readings for each in costs) < 0.13 * np.prod(beam.shape)
        if found:
            counted = np.zeros(512)
            for each in found:
                counted[each.rows] = np.maximum(counted[each.rows], each.shares_of_rows(beam, grid))
            assert counted[rows] == pytest.approx(1)
        return [each.binning for each in found]

    assert planned() == []
    assert planned(np.s_[250:270]) == [1]
    assert planned(np.s_[60:90], np.s_[300:350]) == [2, 2]
    assert planned(np.s_[0:512]) == [3]
    assert planned(np.s_[200:300], room=1e9) == [2, 2]
    assert planned(np.s_[200:320], room=1e9) == [3]  # three layers binned by 2 would hold too many readings
    assert planned(np.s_[200:320], room=1e8) == []


def test_a_region_is_freed_of_metal_outside_it_and_keeps_a_given_mask(in_slabs):
    box = np.s_[6:11, 14:40, 20:50]  # with the first ball of metal
    scan, mask = scan_of(), drawn(METAL)[box] > 4
    scan = torchmar.Scan(scan.sinogram[None], dataclasses.replace(scan.scanner, image=GRID.resampled(box)))
    (image,), (fdk,) = in_slabs(scan, method="nmar", metal_mask=mask), torchmar.reconstruct(scan, method="fbp")
    ours, before = (np.std((each - truth().hu[box])[truth().near[box]]) for each in (image, fdk))
    assert ours < 0.5 * before
    assert np.abs(image - fdk)[mask].max() < 1


def test_an_uncalibrated_scan_with_an_unknown_centre(in_slabs):
    scan = scan_of(BEAM.replace(center_bin=32.5))
    scan = torchmar.Scan(scan.sinogram, torchmar.Scanner(BEAM, GRID, scan.scanner.data, find_center=True))
    image = in_slabs(scan, method="nmar", uncalibrated=True)
    assert truth().benchmark(5000 * image - 1000)["near"] < 50


def test_memory_follows_the_budget_and_not_the_scan(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 1e12)
    grid = torchmar.VolumeGrid(size=1000, pixel_mm=0.1, slices=1000, slice_mm=0.1)
    beam = BEAM.replace(views=700, rows=1000, bins=1000, row_mm=0.15, bin_mm=0.15)
    large = torchmar.Scanner(beam, grid, torchmar.DataFormat())
    for method in plan.METHODS:
        for limit, most in ((None, 8), (2.5, 2.5)):
            assert memory.peak_gb(memory.MemoryBudget("cpu", limit_gb=limit).plan(large, method)) <= most
    assert memory.MemoryBudget("cpu", limit_gb=200).plan(large, "auto") is None
    assert memory.MemoryBudget("cpu").plan(scan_of().scanner, "auto") is None
    slab = dataclasses.replace(large, image=grid.replace(slices=50))
    assert len(plan.rows_used(beam, slab.image, 4)) < 140
    assert memory.MemoryBudget("cpu", limit_gb=2.5).plan(slab, "auto").binning == 4
    assert plan.thinned(plan.binned(beam, 9))[0].view_angles() == pytest.approx(beam.view_angles()[::4])
    assert plan.thinned(plan.binned(beam, 7))[0].view_angles() == pytest.approx(beam.view_angles()[::3])
    helix = dataclasses.replace(large, geometry=beam.replace(feed_mm=80))
    for scanner, method, limit, words in (
        (large, "auto", 0.6, "raise it"),
        (large, "wpsart-tv", 8, "only auto, nmar, li, fbp work in slabs"),
        (helix, "auto", 8, "circular"),
        (large, "auto", float("nan"), "not above 0"),
    ):
        with pytest.raises(torchmar.InputError, match=words):
            memory.MemoryBudget("cpu", limit_gb=limit).plan(scanner, method)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_array_on_disk_is_never_all_in_memory():
    def resident_mb():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

    array, before = paging.temporary((64, 512, 512)), resident_mb()
    for number in range(len(array)):
        array[number] = number
    assert resident_mb() - before < 16
    assert np.array_equal(array[:, :, 7], np.repeat(np.arange(64)[:, None], 512, 1))
    assert array[:, [3, 200, 500]].sum() == 3 * 512 * 2016
    assert resident_mb() - before < 16
