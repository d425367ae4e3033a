"""The maps that ``auto`` computes, against the errors that it makes. tests/cli/test_uncertainty.py has their files."""

import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import needs_data, projector_of, small_scanner, xcist_scan

pytestmark = pytest.mark.filterwarnings("ignore::torchmar.TorchmarWarning")


@needs_data
@pytest.mark.parametrize("from_image", [False, True])
def test_the_map_finds_the_jaw_that_gold_has_hidden(from_image):
    scan = xcist_scan("dental_gold")
    if from_image:
        given = torchmar.reconstruct(scan, method="fbp").clip(-1024, 3071)
        image, uncertainty = torchmar.correct_image(given, scan.scanner.image.pixel_mm, return_uncertainty=True)
    else:
        image, uncertainty = torchmar.reconstruct(scan, return_uncertainty=True)
    counts = torchmar.metrics.flags(image, scan.truth_hu, scan.truth_metal, uncertainty)
    assert counts["caught"] > 0.85 * counts["wrong"] > 0
    assert counts["flagged"] < 8 * counts["wrong"]


def test_without_metal_nothing_is_flagged():
    scan = torchmar.simulate("pelvis", small_scanner(), implants="none")
    image, uncertainty = torchmar.reconstruct(scan, return_uncertainty=True)
    assert (uncertainty.dtype, uncertainty.shape) == (np.float32, image.shape)
    assert 0 < uncertainty.min() < uncertainty.max() < 50
    assert not torchmar.correct_image(image, 4.0, return_uncertainty=True)[1].any()


def test_rays_that_are_left_out_raise_the_map_and_it_has_no_gradient(hips):
    def uncertainty(**settings):
        method = torchmar.make_method(projector_of(hips.scanner), hips.scanner.data, iterations=8, **settings)
        return method.run(torch.tensor(hips.sinogram).requires_grad_()).uncertainty

    used, ignored = uncertainty(metal_rays="use"), uncertainty(metal_rays="ignore")
    assert not used.requires_grad
    assert used.mean() < ignored.mean()
