import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import grid_points_in_poly

from torchmar.io.images.dicom.structures.contours import filled, outlines


@pytest.mark.parametrize("share", [0.1, 0.5, 0.7, 0.9, 1.0])
def test_each_piece_has_one_outline_with_exactly_its_pixels_and_area(share):
    mask = np.random.default_rng(0).random((23, 31)) < share
    polygons = list(outlines(mask))
    assert len(polygons) == ndimage.label(mask)[1]
    np.testing.assert_array_equal(sum(grid_points_in_poly(mask.shape, each).astype(int) for each in polygons), mask)
    areas = [
        (rows * np.roll(columns, 1) - columns * np.roll(rows, 1)).sum() / 2
        for rows, columns in map(np.transpose, polygons)
    ]
    assert sum(areas) == mask.sum()
    np.testing.assert_array_equal(filled(polygons, mask.shape), mask)


def test_filling_agrees_with_scikit_image_also_past_the_edges():
    polygon = np.random.default_rng(1).uniform(-8, 38, (9, 2))
    differ = filled([polygon], (23, 31)) != grid_points_in_poly((23, 31), polygon)
    assert differ.sum() <= 5  # centres within a hundredth of a pixel of the path


def test_an_inner_contour_is_a_hole_and_centres_on_a_path_are_inside():
    square, expected = np.array([(0, 0), (0, 1), (1, 1), (1, 0)]), np.zeros((9, 10), bool)
    expected[1:8, 1:8], expected[3:5, 3:5] = True, False
    np.testing.assert_array_equal(filled([1 + 6 * square, 2.5 + 2 * square], (9, 10)), expected)
