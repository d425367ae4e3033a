import numpy as np
import pytest

from torchmar import ConeBeam, FanBeam, ImageGrid, InputError, VolumeGrid
from torchmar.geometry import Layout

CIRCLE = {"views": 6, "rows": 5, "bins": 7, "row_mm": 3.0, "bin_mm": 2.0}
CIRCLE |= {"source_to_center_mm": 100, "source_to_detector_mm": 150}
GRID = VolumeGrid(size=(4, 6), pixel_mm=1.0, slices=3, slice_mm=2.0, center_mm=(1, 2, 3))
ODD = {"center_bin": 2.2, "center_row": 0.7, "reverse_bins": True, "tilt_deg": 4, "start_deg": 20, "arc_deg": -250}


def test_the_first_view_has_its_source_on_x_row_zero_on_top_and_bins_along_y():
    sources, steps = ConeBeam(**CIRCLE).rays_mm()
    assert sources[0] == pytest.approx([100, 0, 0])
    assert sources[0] + steps[0, 0, 0] == pytest.approx([-50, -6, 6])
    assert GRID.heights_mm() == pytest.approx([5, 3, 1])


@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_the_middle_row_is_the_fan_beam(detector):
    beam = ConeBeam(**CIRCLE, detector=detector, center_bin=2.2, reverse_bins=True, start_deg=20)
    sources, steps = beam.rays_mm()
    normal_x, normal_y, offsets = beam.fan().lines()
    x, y, z = np.moveaxis(sources[:, None] + steps[:, 2], -1, 0)
    assert type(beam.fan()) is FanBeam
    assert np.abs(normal_x * x + normal_y * y - offsets).max() < 1e-10
    assert np.abs(z).max() < 1e-10


@pytest.mark.parametrize("detector", ["flat", "arc"])
def test_a_point_on_a_ray_lands_on_its_pixel(detector):
    beam = ConeBeam(**CIRCLE, **ODD, detector=detector, feed_mm=9)
    sources, steps = beam.rays_mm()
    row, bin_, _ = beam.locate((sources[4] + 0.6 * steps[4, 3, 5])[None])
    assert (row[4, 0], bin_[4, 0]) == pytest.approx((3, 5))


@pytest.mark.parametrize("detector", ["flat", "arc"])
@pytest.mark.parametrize(
    "change", [lambda b: b.subdivided(2), lambda b: b.padded(3, 1), lambda b: b.scaled(2), lambda b: b]
)
def test_poses_stand_for_the_circle_that_they_came_from(detector, change):
    circle = ConeBeam(**CIRCLE, **ODD, detector=detector)
    posed = change(ConeBeam(rows=5, bins=7, poses=circle.vectors(), detector=detector))
    circle = change(circle)
    assert np.abs(posed.rays_mm()[1] - circle.rays_mm()[1]).max() < 1e-10
    assert (posed.central_bin, posed.central_row) == pytest.approx((circle.central_bin, circle.central_row))
    assert posed.view_angles() == pytest.approx(circle.view_angles())
    assert Layout.from_text(Layout(posed, GRID).to_text()) == Layout(posed, GRID)


def test_a_resampled_grid_keeps_its_place():
    part = GRID.resampled([slice(1, 3), slice(-1, 2), slice(2, 4)], 0.5)
    assert part.shape == (4, 6, 4)
    assert part.heights_mm().reshape(2, 2).mean(1) == pytest.approx(GRID.heights_mm()[1:])
    assert part.coordinates_mm()[0].reshape(2, 2).mean(1) == pytest.approx(GRID.coordinates_mm()[0][0, 2:4])
    assert part.coordinates_mm()[1][2:4].mean() == pytest.approx(GRID.coordinates_mm()[1][0, 0])


def test_a_helix_is_no_circle_and_a_slight_tilt_is():
    assert "helix" in ConeBeam(**CIRCLE, feed_mm=10).why_not_circular()
    assert ConeBeam(**CIRCLE, **ODD).why_not_circular() is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda poses: ConeBeam(rows=5, bins=7, poses=poses[:, :11]), "12 finite numbers"),
        (lambda poses: ConeBeam(rows=5, bins=7, poses=poses * 0), "one plane"),
        (lambda poses: ConeBeam(rows=5, poses=poses), "rows and bins"),
        (lambda poses: ConeBeam(rows=5, bins=7, poses=poses, bin_mm=1.0), "decide bin_mm"),
        (lambda poses: Layout(ConeBeam(rows=5, bins=7, poses=poses / 100), GRID), "behind the source"),
        (lambda poses: Layout(ConeBeam(**CIRCLE), ImageGrid(size=4, pixel_mm=1)), "VolumeGrid"),
        (lambda poses: ConeBeam(**CIRCLE | {"row_mm": 400}), "outermost row"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make(ConeBeam(**CIRCLE).vectors())
