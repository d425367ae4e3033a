"""A faulty detector gives a healthy one's image, and an implant on the axis is no fault."""

import dataclasses
import functools

import numpy as np
import pytest

import torchmar
from tests.helpers import beam, small_scanner
from torchmar.preprocess.alignment.center import find_center
from torchmar.preprocess.detector.air import find_air
from torchmar.preprocess.detector.repair import repair


def repaired(scan, readings=None):
    readings = scan.sinogram if readings is None else readings
    return repair(readings, scan.scanner, None, bins=True, air=True, rings=True)


def spoilt(scan, bins, change):
    readings = scan.sinogram.astype(np.float32)
    readings[:, bins] = change(readings[:, bins])
    return dataclasses.replace(scan, sinogram=readings)


def distance_hu(found, healthy, scan):
    return np.sqrt(np.mean((found - healthy)[(scan.truth_hu > -500) & (scan.truth_hu < 2000)] ** 2))


def test_a_healthy_scan_is_left_as_it_is(hips):
    mended = repaired(hips)
    assert (mended.notes, mended.ignored) == ([], None)
    np.testing.assert_array_equal(mended.readings, hips.sinogram.astype(np.float32))


@pytest.mark.parametrize(
    ("bins", "change", "words"),
    [
        ([40, 97], np.zeros_like, "dead bin(s) 40, 97"),
        ([40, 109], np.zeros_like, "dead bin(s) 40, 109"),  # each is the other's mirror image
        ([74], np.zeros_like, "dead bin(s) 74"),
        ([90, 91, 92, 93, 94], np.zeros_like, "dead bin(s) 90 to 94"),
        ([0, 1, 2, 3], np.zeros_like, "dead bin(s) 0 to 3"),
        ([55, 57], lambda counts: np.random.default_rng(0).poisson(1, counts.shape), "dead bin(s) 55, 57"),
        ([60], lambda counts: np.full_like(counts, np.median(counts)), "stuck bin(s) 60"),
        ([88], lambda counts: np.full_like(counts, 4e6), "stuck bin(s) 88"),
        ([50], lambda counts: 3 * counts, "hot bin(s) 50"),
        ([100], lambda counts: counts / 3, "weak bin(s) 100"),
    ],
)
def test_faulty_bins_are_named_and_left_out(hips, bins, change, words):
    mended = repaired(spoilt(hips, bins, change))
    assert mended.notes == [f"left out {words}"]
    assert np.flatnonzero(mended.ignored.any(0)).tolist() == bins


@pytest.mark.parametrize("method", ["nmar", "wpsart-pics", "auto"])
def test_two_dead_bins_cost_under_20_hu(method):
    """Without noise: on this coarse grid some draws put a pixel so near the metal's threshold that anything tips it."""
    hips = torchmar.simulate("pelvis", small_scanner(), noise=False)
    with pytest.warns(UserWarning, match="dead bin"):
        found = torchmar.reconstruct(spoilt(hips, [52, 88], np.zeros_like), method=method, iterations=8)
    assert distance_hu(found, torchmar.reconstruct(hips, method=method, iterations=8), hips) < 20


def test_dead_bins_are_found_in_logs_too(hips):
    with np.errstate(divide="ignore"):
        logs = np.log(2e6 / spoilt(hips, [40, 41], np.zeros_like).sinogram)
    scanner = dataclasses.replace(hips.scanner, data=torchmar.DataFormat(kind="log"))
    assert repaired(torchmar.Scan(logs, scanner)).notes == ["left out dead bin(s) 40 to 41"]


@functools.cache
def on_axis(kind, metal, radius_mm, off_mm=0.0):
    x = (np.arange(96) - 47.5) * 2
    data = torchmar.DataFormat(kind="counts", kvp=120, photons=1e7)
    geometry = beam(kind, views=120, bins=140, bin_mm=1.5, center_bin=None if kind == "parallel" else 69.75)
    implant = torchmar.Implant(center_mm=(off_mm, 0), radii_mm=(radius_mm, radius_mm), metal=metal)
    scanner = torchmar.Scanner(geometry, torchmar.ImageGrid(size=96, pixel_mm=2), data)
    return torchmar.simulate(np.where(np.hypot(x[:, None], x) < 80, 0.0, -1000), scanner, implant=[implant])


@pytest.mark.parametrize("kind", ["parallel", "flat"])
@pytest.mark.parametrize("implant", [("titanium", 0.6), ("gold", 1.5), ("steel", 10), ("steel", 1, 2.5)], ids=str)
def test_rings_go_and_an_implant_on_the_axis_stays(kind, implant):
    scan = on_axis(kind, *implant)
    healthy = repaired(scan)
    assert healthy.notes == []
    gains = 0.01 * np.random.default_rng(1).normal(size=(8, 140))  # of eight detectors
    left = np.array([(repaired(scan, scan.sinogram * np.exp(each)).lines - healthy.lines)[0] for each in gains])
    left *= scan.sinogram.min(0) > 5
    assert np.abs(left).max(1).mean() < 0.04
    assert np.median(np.abs(np.diff(left))) < np.median(np.abs(np.diff(gains))) / 3


def test_lone_rings_are_measured():
    scan = on_axis("flat", "steel", 10)
    mended = repaired(spoilt(scan, [30, 50, 101], lambda counts: counts * np.exp(0.03)))
    np.testing.assert_allclose(np.log(mended.readings / scan.sinogram)[0], 0, atol=0.012)


@pytest.mark.parametrize("level", [0.4, -0.2])
def test_a_drifting_flat_field_is_levelled(hips, level):
    time, place = np.linspace(-1, 1, 144)[:, None], np.linspace(-1, 1, 150)
    mended = repaired(hips, hips.sinogram * np.exp(-level - 0.03 * time - 0.02 * time * place))
    np.testing.assert_allclose(mended.readings, hips.sinogram, rtol=0.012)


@pytest.mark.parametrize("radius", [1.05, 1.5, 4])
def test_an_object_that_fills_the_detector_is_not_taken_for_air(radius):
    lines = np.tile(np.sqrt(1 - (np.linspace(-1, 1, 150) / radius) ** 2), (144, 1))
    assert repair(2e6 * np.exp(-lines), small_scanner(), None, bins=True, air=True, rings=True).notes == []


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("flat", {"center_bin": 79.3}),
        ("arc", {"center_bin": 50.6}),  # cuts the body off
        ("flat", {"center_bin": 70.2, "arc_deg": -225}),
        ("parallel", {"center_bin": 77.7}),
        ("parallel", {"center_bin": 71.4, "angles_deg": np.random.default_rng(0).permutation(180) * 2.0}),
    ],
)
def test_the_center_is_found(kind, fields):
    scanner = dataclasses.replace(small_scanner(), geometry=beam(kind, views=180, bins=150, bin_mm=2.8, **fields))
    lines = repaired(torchmar.simulate("pelvis", scanner, implants="none")).lines
    assert find_center(lines, scanner.geometry.replace(center_bin=None)) == pytest.approx(
        fields["center_bin"], abs=0.25
    )


def test_a_faint_holder_that_fills_the_field_is_not_taken_for_air():
    place = np.linspace(-1, 1, 400)
    lines = 0.12 * np.minimum((1 - abs(place)) / 0.04, 1) + 4 * np.sqrt(np.maximum(0.4 - place**2, 0))
    assert find_air(np.tile(lines, (100, 1))) is None
