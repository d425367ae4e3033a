"""Faults of the exposure are named and mended, in slices and cones. The truth is the chords through ellipsoids."""

import dataclasses
import functools
import warnings

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import DATA, needs_data
from torchmar import InputError
from torchmar.completion.opposites import from_opposites
from torchmar.physics.scan import Stored
from torchmar.preprocess.detector.area import Projections
from torchmar.preprocess.detector.exposure import Axis, repair_exposure
from torchmar.preprocess.readings import checked, repair_rows

VIEWS, BINS, PHOTONS = 96, 128, 5e4
TURN = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)[:, None, None]
U = np.linspace(-1, 1, BINS)
# Each part is (x, y, a, b, attenuation), in halves of the detector's width.
OBJECTS = {
    "body": ((0.02, 0.03, 0.7, 0.52, 2.4), (0.3, -0.1, 0.05, 0.05, 25)),
    "small": ((0.25, 0.1, 0.15, 0.1, 8),),
    "cylinder": ((0, 0, 0.6, 0.6, 2.5),),
    "pipe": ((0, 0, 0.7, 0.7, 4), (0, 0, 0.6, 0.6, -4)),
    "wide": ((0, 0, 1.25, 0.75, 2.4), (0.3, -0.1, 0.05, 0.05, 25)),
    "wider": ((0.05, 0, 1.5, 1.15, 2),),
    "plate": ((0, 0, 1.6, 0.1, 4),),
}
slices_and_cones = pytest.mark.parametrize("rows", [1, 24])


@functools.cache
def truth(name, rows):
    """``(views, rows, bins)`` in a parallel beam. The object narrows toward the top and the bottom."""
    size, total = np.sqrt(1 - 0.3 * np.linspace(-1, 1, rows + 2)[1:-1, None] ** 2), 0
    for x, y, a, b, mu in OBJECTS[name]:
        width = ((a * np.sin(TURN)) ** 2 + (b * np.cos(TURN)) ** 2) * size**2
        along = U - (y * np.cos(TURN) - x * np.sin(TURN))
        total = total + 2 * mu * a * b * size**2 * np.sqrt((width - along**2).clip(0)) / width
    return total


def counts_of(lines, air=1.0):
    return np.random.default_rng(0).poisson(PHOTONS * air * np.exp(-lines)).astype(np.float32)


def mended(counts, kind="counts", photons=PHOTONS):
    """The line integrals after the checks and repairs, the mask of ignored rays, and the messages as one text."""
    logs = np.log(PHOTONS / counts.clip(0.5)).astype(np.float32)
    readings, data = (counts.copy() if kind == "counts" else logs), torchmar.DataFormat(kind=kind, photons=photons)
    messages = repair_rows(readings, kind, ignored=np.zeros(counts.shape, bool))
    mask, more = repair_exposure(readings, data, Axis((BINS - 1) / 2, (counts.shape[1] - 1) / 2))
    lines = np.log(PHOTONS / readings.clip(0.5)) if kind == "counts" else readings
    return lines, np.broadcast_to(mask is not None and mask, counts.shape), "; ".join(messages + more)


def error(lines, true, ignored=False):
    """Over the rays with little noise."""
    return np.sqrt(np.mean((lines - true)[(true < 3) & ~np.asarray(ignored)] ** 2))


@slices_and_cones
@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("photons", [PHOTONS, None])
def test_a_sound_scan_is_left_as_it_is(name, rows, photons):
    for counts in (
        counts_of(truth(name, rows)),
        counts_of(truth(name, rows), 0.02),
        PHOTONS * np.exp(-truth(name, rows)),
    ):
        counts = counts.astype(np.float32)
        lines, ignored, said = mended(counts, photons=photons)
        assert (said, ignored.any()) == ("", False)
        np.testing.assert_array_equal(lines, np.log(PHOTONS / counts.clip(0.5)))


@slices_and_cones
@pytest.mark.parametrize("kind", ["counts", "log"])
@pytest.mark.parametrize("name", ["body", "small", "cylinder"])
@pytest.mark.parametrize(
    "flux",
    [
        0.65 + 0.35 * np.cos(2 * TURN),
        0.85 + 0.15 * np.sin(5 * TURN),
        np.where(TURN < 2, 1, 0.7),
        np.random.default_rng(1).normal(1, 0.03, TURN.shape),
    ],
    ids=["modulated", "ripple", "step", "flicker"],
)
def test_each_view_is_divided_by_its_own_air(flux, name, kind, rows):
    lines, _, said = mended(counts_of(true := truth(name, rows), flux), kind)
    assert "the tube's output varies" in said
    assert np.abs((lines - true).mean((1, 2), where=true < 3)).max() < 0.015


@slices_and_cones
@pytest.mark.parametrize("name", ["body", "small", "wide"])
@pytest.mark.parametrize("dark", [0, 3, 2500])
def test_views_without_a_beam_are_left_out(dark, name, rows):
    counts = counts_of(truth(name, rows))
    counts[[0, 1, 60]] = np.random.default_rng(0).poisson(dark, counts[:3].shape)
    _, ignored, said = mended(counts)
    assert "left out view(s) 0 to 1, 60," in said
    assert ignored.sum() == ignored[[0, 1, 60]].sum() == counts[:3].size


@slices_and_cones
@pytest.mark.parametrize("kind", ["counts", "log"])
@pytest.mark.parametrize("name", ["body", "small", "cylinder", "wide"])
@pytest.mark.parametrize(("left", "right", "share"), [(3, 3, 0.02), (14, 0, 0.002), (9, 12, 0.15)])
def test_a_collimators_shadows_are_left_out(left, right, share, name, kind, rows):
    shadow = np.zeros((rows, BINS), bool)
    shadow[:, :left] = shadow[:, BINS - right :] = shadow[: rows // 6] = True
    lines, ignored, said = mended(counts_of(true := truth(name, rows), np.where(shadow, share, 1)), kind)
    assert f"collimator's shadow or outside the field: bin(s) 0 to {left - 1}" in said
    np.testing.assert_array_equal(ignored[0], shadow)
    assert error(lines, true, ignored) < 0.02


@slices_and_cones
@pytest.mark.parametrize("kind", ["counts", "log"])
@pytest.mark.parametrize("share", [0.8, 0.4, 0.2])
def test_saturated_readings_are_continued_from_the_objects_edge(share, kind, rows):
    counts = np.minimum(counts_of(true := truth("body", rows)), np.float32(share * PHOTONS))
    lines, _, said = mended(counts, kind)
    assert "the detector is saturated" in said
    assert error(lines, true) < 0.15 * error(np.log(PHOTONS / counts.clip(0.5)), true)


def test_saturated_air_of_an_unknown_count_gets_a_warning():
    assert "set photons" in mended(np.minimum(counts_of(truth("body", 1)), 2e4), photons=None)[2]


@slices_and_cones
@pytest.mark.parametrize("name", ["body", "small", "cylinder"])
@pytest.mark.parametrize(("clip", "flux"), [(np.inf, 1), (0.85, 1), (np.inf, 0.8 + 0.2 * np.cos(2 * TURN))])
def test_a_round_shaded_field_needs_no_flat_field(clip, flux, name, rows):
    radius = np.hypot(U - 0.03, 0.5 * np.linspace(-1, 1, rows + 2)[1:-1, None])
    air = np.where(radius < 0.95, np.exp(-0.7 * radius**2), 0.02)
    counts = np.minimum(counts_of(true := truth(name, rows), air * flux), np.float32(clip * PHOTONS))
    lines, ignored, said = mended(counts, photons=None)
    assert "a flat field was estimated" in said
    assert ignored[0][radius >= 0.95].all()
    assert not ignored[0][radius < 0.9].any()
    assert error(lines - np.median(lines[(true == 0) & ~ignored]), true, ignored) < 0.04


@slices_and_cones
@pytest.mark.parametrize("name", ["body", "small", "wide"])
@pytest.mark.parametrize("stored", [lambda c: 65535 - c, lambda c: 5000 * np.log(PHOTONS / c.clip(1)).clip(0)])
def test_inverted_counts_and_scaled_logs_are_refused(stored, name, rows):
    with pytest.raises(InputError, match=r"logs or inverted counts.*scale = -1"):
        mended(stored(counts_of(truth(name, rows))))


def test_an_array_with_the_keys_for_files_is_refused():
    scanner = torchmar.load_scanner("aapm")
    scan = torchmar.Scan(np.zeros(scanner.geometry.shape), dataclasses.replace(scanner, stored=Stored(scale=2e-4)))
    with pytest.raises(InputError, match="load_scan"):
        torchmar.reconstruct(scan)


def test_an_inverted_cylinder_on_the_axis_gets_a_warning():
    assert "unlike counts" in mended(65535 - counts_of(truth("cylinder", 1)))[2]


@pytest.mark.parametrize(("kind", "value"), [("log", 1000), ("log", 30), ("log", -5), ("counts", 0), ("counts", 4e5)])
def test_one_impossible_reading_is_interpolated(kind, value):
    counts, true = counts_of(truth("body", 1))[:, 0], truth("body", 1)[3, 0, 40]
    readings = counts if kind == "counts" else np.log(PHOTONS / counts.clip(1))
    readings[3, 40] = value
    readings, said = checked(readings, kind)
    assert said[0].startswith("repaired 1 ")
    assert (np.log(PHOTONS / readings[3, 40]) if kind == "counts" else readings[3, 40]) == pytest.approx(true, abs=0.1)


def test_a_thin_dense_wire_is_no_impossible_reading():
    logs = truth("body", 1)[:, 0].astype(np.float32)
    covered = (1.1 - np.abs(np.arange(BINS) - 64 - 30 * np.sin(TURN[:, 0]))).clip(0, 1)
    logs -= np.log(1 - covered + 1e-5 * covered)  # only where it covers a whole bin does it show its density
    assert (logs > 11).sum() > 5
    assert checked(logs, "log")[1] == []


FAN = {"bins": 64, "bin_mm": 3, "source_to_center_mm": 300, "source_to_detector_mm": 500}


@pytest.mark.parametrize(
    "beam",
    [
        torchmar.ParallelBeam(views=200, bins=64, bin_mm=2, center_bin=31.25, arc_deg=360),
        torchmar.FanBeam(views=200, **FAN, center_bin=32.25, arc_deg=-360, start_deg=70),
        torchmar.FanBeam(views=200, **FAN, detector="arc", reverse_bins=True, arc_deg=260),
    ],
)
def test_a_lost_ray_is_averaged_with_its_opposite(beam):
    x = np.linspace(-1, 1, 48)
    blob = torch.tensor(np.exp(-((x - 0.3) ** 2 + (x[:, None] + 0.2) ** 2) / 0.05), dtype=torch.float32)
    true = torchmar.Projector(beam, torchmar.ImageGrid(size=48, pixel_mm=2))(blob)
    lost = torch.isin(torch.arange(64), torch.tensor([22, 38, 39])).expand_as(true)
    found, still_lost = from_opposites(true.masked_fill(lost, 0), lost, beam)
    assert (lost & ~still_lost).sum() / lost.sum() == pytest.approx(1 if abs(beam.arc_deg) == 360 else 0.62, abs=0.05)
    expected = torch.where(still_lost, 0, torch.where(lost, true / 2, true))
    torch.testing.assert_close(found, expected, atol=0.01 * float(true.max()), rtol=0)


def test_views_without_a_beam_spoil_neither_the_volume_nor_the_check_of_the_geometry():
    beam = torchmar.ConeBeam(views=72, rows=8, row_mm=3, **FAN)
    grid = torchmar.VolumeGrid(size=32, pixel_mm=3, slices=8, slice_mm=3)
    x = np.linspace(-1, 1, 32)
    water = np.broadcast_to(0.2 * (np.hypot(x - 0.1, 1.4 * x[:, None]) < 0.8), grid.shape)
    counts = counts_of(torchmar.Projector(beam, grid)(torch.tensor(water, dtype=torch.float32)).numpy())
    scanner = torchmar.Scanner(
        beam, grid.replace(slices=2), torchmar.DataFormat(kind="counts", photons=PHOTONS, kvp=120)
    )
    sound = torchmar.reconstruct(torchmar.Scan(counts, scanner), method="fbp")
    counts[[0, 1, 30]] = 2
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = torchmar.reconstruct(torchmar.Scan(counts, scanner), method="fbp")
    assert [str(each.message)[:28] for each in caught] == ["left out view(s) 0 to 1, 30,"]
    assert (found - sound).std() < 10


def test_many_iterations_of_wpsart_pics_get_a_warning():
    scanner = torchmar.Scanner(
        torchmar.ParallelBeam(views=24, bins=24, bin_mm=16),
        torchmar.ImageGrid(size=16, pixel_mm=20),
        torchmar.DataFormat(),
    )
    with pytest.warns(torchmar.TorchmarWarning, match="past 32 iterations"):
        torchmar.reconstruct(torchmar.simulate("pelvis", scanner), method="wpsart-pics", iterations=33, perturbations=0)


@needs_data
def test_the_fuse_stands_in_even_air():
    beam = torchmar.ConeBeam(
        views=226, rows=256, bins=256, row_mm=0.088, bin_mm=0.088, source_to_center_mm=70, source_to_detector_mm=112
    )
    scanner = torchmar.Scanner(
        beam, torchmar.VolumeGrid(size=8, pixel_mm=1, slices=8, slice_mm=1), torchmar.DataFormat(kind="counts")
    )
    scan = torchmar.load_scan(DATA / "measured/fuse", scanner)
    ignored, _ = repair_exposure(scan.sinogram, scanner.data, Axis(127.5, 127.5))
    view = Projections.of(scan, ignored).lines(100)
    radius = np.hypot(*(np.indices(view.shape) - 127.5))
    assert ignored[radius > 135].all()
    assert not ignored[:225][radius[:225] < 115].any()
    assert np.quantile(np.abs(view[:80][~ignored[:80]]), 0.99) < 0.05
    assert 1.1 < np.median(view[180, 115:135]) < 1.4  # glass reads 72, where air would read about 250
