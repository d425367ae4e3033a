"""FDK of exact chords, against the ellipsoids themselves."""

import pytest
from torch.nn.functional import max_pool3d

import torchmar
from tests.helpers import noise, relative_error
from tests.projection.cones import GRID, chords, cone, drawn, posed

HALF_FAN = {"views": 150, "bins": 44, "center_bin": 11}
# Each with the RMS error in 1/cm that it may have away from edges. The body is 0.2.
BEAMS = {
    "flat": (cone(), 0.0035),
    "arc": (cone(detector="arc", reverse_bins=True, reverse_rows=True, center_row=21, center_bin=33), 0.0035),
    "half fan": (cone(**HALF_FAN), 0.0035),
    "tilted half fan": (cone(**HALF_FAN, tilt_deg=10), 0.0035),
    "tilted half arc": (cone(**HALF_FAN, tilt_deg=-8, detector="arc", reverse_bins=True), 0.0035),
    "upside down": (cone(**HALF_FAN, tilt_deg=177), 0.0035),
    "raised": (posed(cone(), lift_mm=3), 0.0035),
    "wobbling half fan": (posed(cone(**HALF_FAN), wobble_mm=0.3, turn=0.02), 0.0045),
    "cut off": (cone(bins=38), 0.005),
    "short": (cone(arc_deg=-205, start_deg=40), 0.008),
    "tilted and short": (cone(arc_deg=205, tilt_deg=9), 0.008),
}


@pytest.fixture(scope="module")
def truth():
    """The volume, and where it is even for two voxels all round."""
    volume = drawn(GRID)
    return volume, (max_pool3d(volume[None], 5, 1, 2) + max_pool3d(-volume[None], 5, 1, 2))[0] < 1e-9


def fdk(beam, grid=GRID):
    return torchmar.FBP(torchmar.Projector(beam, grid))


@pytest.mark.parametrize("name", BEAMS)
def test_it_finds_the_ellipsoids(name, truth):
    (beam, limit), (volume, even) = BEAMS[name], truth
    error = fdk(beam)(chords(beam).float()) - volume
    assert error[even].square().mean().sqrt() < limit
    assert error[even & (volume > 0)].mean().abs() < 0.0005
    assert error.square().mean().sqrt() < 4 * limit


def test_it_is_exact_along_a_cylinder_however_wide_the_cone():
    beam = cone(source_to_center_mm=50, source_to_detector_mm=75, rows=70)
    found = fdk(beam, GRID.replace(center_mm=(0, 0)))(chords(beam, [((0, 0, 0), (15, 15, 1e6), 0.2)]).float())
    assert (found[:, 15:25, 17:27].mean((1, 2)) - 0.2).abs().max() < 0.0005


def test_voxels_above_and_below_the_cone_stay_zero():
    beam = cone(rows=10)  # it covers ±4.7 mm at the axis
    found = fdk(beam)(chords(beam).float())
    assert not found[abs(GRID.heights_mm()) > 6].any()
    assert (found[abs(GRID.heights_mm()) < 4, 22, 30] - 0.2).abs().max() < 0.02


@pytest.mark.parametrize("name", ["flat", "arc", "wobbling half fan"])
def test_a_box_is_a_part_of_the_whole(name):
    beam, box = BEAMS[name][0], (slice(4, 9), slice(3, 20), slice(25, 44))
    projections = noise(*beam.shape).float()
    assert relative_error(fdk(beam, GRID.resampled(box))(projections), fdk(beam)(projections)[box]) < 1e-3


@pytest.mark.parametrize("tracked", [False, True])
def test_blocks_of_views_add_up_and_every_other_view_stands_for_all(tracked, truth, monkeypatch):
    beam, some = BEAMS["wobbling half fan"][0], slice(1, None, 2)
    projections = chords(beam).float()[None, some].requires_grad_(tracked)
    expected = fdk(beam)(projections, views=some).detach()
    assert relative_error(expected[0], truth[0]) < 0.1
    monkeypatch.setattr("torchmar.projection.fdk._BLOCK", 80_000)
    monkeypatch.setattr("torchmar.projection.fdk._CACHED", 30_000)
    assert relative_error(fdk(beam)(projections, views=some).detach(), expected) < 1e-6


@pytest.mark.parametrize(("changes", "cause"), [({"feed_mm": 20}, "as on a helix"), ({"tilt_deg": 30}, "from level")])
def test_it_refuses_what_is_no_circle(changes, cause):
    with pytest.raises(torchmar.InputError, match=f"FDK needs a circular scan.*{cause}.*wpsart"):
        fdk(cone(**changes))
