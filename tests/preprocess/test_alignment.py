"""The check of a geometry against its data, on exact projections of ellipsoids."""

import functools
import re

import numpy as np
import pytest
from scipy import ndimage

import torchmar
from tests import ellipsoids
from tests.ellipsoids import ellipsoid, specimen
from torchmar.pipeline import diagnosis
from torchmar.preprocess.alignment.center import find_center

BEAM = torchmar.ConeBeam(
    views=72, rows=20, bins=64, row_mm=3, bin_mm=3, source_to_center_mm=300, source_to_detector_mm=450
)
SHORT = BEAM.replace(arc_deg=215)
HALF_FAN = BEAM.replace(bins=40, center_bin=8.3)
HELIX = BEAM.replace(views=120, arc_deg=720, feed_mm=20)
SCREW = ellipsoid((20, 0, 0), (2, 2, 35), 1.0, (40, 0, 0))


@functools.cache
def counts(beam):
    return ellipsoids.counts(beam, specimen())


def posed(beam):
    """With a wobbling gantry."""
    wobble = np.random.default_rng(0).normal(0, 0.5, (beam.views, 12)) * np.repeat([1, 0], 6)
    return torchmar.ConeBeam(rows=beam.rows, bins=beam.bins, poses=beam.vectors() + wobble)


def said(true, stated):
    return " ".join(diagnosis.of_geometry(counts(true), stated, counts=True))


def advised(key, text):
    return float(re.search(rf"{key} = (-?\d+\.\d+)", text)[1])


@pytest.mark.parametrize("beam", [BEAM, SHORT, HALF_FAN, HELIX, posed(BEAM), BEAM.replace(bins=36, tilt_deg=3)])
@pytest.mark.parametrize("shapes", [[*specimen(1), SCREW], [ellipsoid((0, 0, 0), (30, 30, 300), 0.02)]])
def test_a_right_geometry_raises_nothing_despite_metal_scatter_noise_and_truncation(beam, shapes):
    passed = np.exp(-ellipsoids.line_integrals(beam, shapes))
    noisy = np.random.default_rng(0).poisson(1000 * (passed + 0.1 * ndimage.gaussian_filter(passed, (0, 8, 8))))
    assert diagnosis.of_geometry(noisy, beam, counts=True) == []


@pytest.mark.parametrize("beam", [SHORT, HALF_FAN, HELIX])
def test_a_wrong_centre_and_a_wrong_direction_are_each_named_alone(beam):
    text = said(beam, beam.replace(center_bin=beam.central_bin - 2))
    assert advised("center_bin", text) == pytest.approx(beam.central_bin, abs=0.25)
    assert "direction" not in text
    text = said(beam, beam.replace(arc_deg=-beam.arc_deg))
    assert "opposite sign of arc_deg" in text
    assert " = " not in text


def test_poses_are_checked():
    text = said(posed(BEAM.replace(center_bin=34.5)), posed(BEAM))
    assert advised("center_bin", text) == pytest.approx(34.5, abs=0.25)
    assert "other direction" in said(posed(BEAM), posed(BEAM.replace(arc_deg=-360)))


def test_a_wrong_arc_and_a_wrong_tilt_are_named():
    assert advised("arc_deg", said(SHORT, BEAM)) == pytest.approx(215, abs=1)
    assert advised("tilt_deg", said(BEAM.replace(tilt_deg=-3), BEAM)) == pytest.approx(-3, abs=0.4)


def test_opposite_rays_that_no_geometry_reconciles_are_named():
    lines = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(180, 200)), (3, 2))
    assert "do not agree" in diagnosis.of_geometry(lines, BEAM.fan().replace(views=180, bins=200, bin_mm=1))[0]


@pytest.mark.parametrize(
    ("beam", "words"),
    [
        (BEAM.replace(views=24, arc_deg=120), "leaves 33% of the lines .* half a turn plus the fan, here 19"),
        (HALF_FAN.replace(arc_deg=215), "so far off centre needs a full turn"),
    ],
)
def test_an_orbit_that_cannot_cover_the_object_is_named(beam, words):
    assert re.search(words, said(beam, beam))


def test_the_centre_is_found_in_a_round_shaded_field_and_against_the_stated_direction():
    beam = BEAM.replace(rows=64, center_bin=29.2)
    radius = np.hypot(*(np.mgrid[:64, :64] - [[[31]], [[33]]]))
    field = np.where(radius < 29, 1 - (radius / 40) ** 2, 0.05)
    views = np.minimum(ellipsoids.counts(beam, specimen(radius_mm=20)) * field, 1.7e4)
    assert find_center(views, beam.replace(center_bin=None, arc_deg=-360), counts=True) == pytest.approx(29.2, abs=0.15)
    assert find_center(np.random.default_rng(0).poisson(100, beam.shape), beam, counts=True) is None
