"""The user's own masks of metal and of rays."""

import dataclasses

import numpy as np
import pytest
import torch

import torchmar
from tests.dicom import PIXEL_MM, pelvis
from tests.helpers import projector_of, small_scanner
from torchmar.projection.filling import along_bins_and_views

METHODS = ["fbp", "li", "nmar", "wpsart-tv", "wpsart-pics", "auto"]


def method_of(scan, name, **settings):
    quick = {"iterations": 4, "prior_iterations": 2}
    return torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, method=name, **quick, **settings)


def lost_rays():
    lost = torch.zeros(144, 150, dtype=torch.bool)
    lost[:, 61], lost[30], lost[80:83, 20:120] = True, True, True
    return lost


@pytest.mark.parametrize("name", METHODS)
def test_ignored_readings_reach_neither_the_image_nor_the_gradient(hips, name):
    method, counts, lost = method_of(hips, name), torch.tensor(hips.sinogram, dtype=torch.float32), lost_rays()
    spoilt = counts.masked_fill(lost, torch.nan).requires_grad_()
    image = method(spoilt, ignore_rays=lost)
    image.sum().backward()
    assert not spoilt.grad[lost].any()
    assert spoilt.grad.isfinite().all()
    tissue = torch.tensor((hips.truth_hu > -500) & (hips.truth_metal == 0))
    assert (method.to_hu(image) - method.to_hu(method(counts)))[tissue].abs().median() < 25


def test_gaps_are_filled_across_their_short_side():
    views, bins = torch.meshgrid(torch.arange(144.0), torch.arange(150.0), indexing="ij")
    wavy, gaps = (bins / 3).sin() + views / 100, torch.zeros(144, 150, dtype=torch.bool)
    gaps[80:83, 20:120] = gaps[10] = True
    torch.testing.assert_close(along_bins_and_views(wavy.masked_fill(gaps, 99), gaps), wavy, atol=0.005, rtol=0)


@pytest.mark.parametrize("name", ["nmar", "auto"])
def test_a_given_mask_is_the_metal_even_below_the_threshold(hips, name):
    method, counts = method_of(hips, name, threshold_hu=1e5), torch.tensor(hips.sinogram, dtype=torch.float32)
    mask = hips.truth_metal > 0.3
    result, blind = method.run(counts, metal_mask=mask), method.run(counts)
    assert torch.equal(result.metal, torch.tensor(mask))
    assert method.to_hu(result.image).max() < 2e4
    between = np.s_[44:52, 40:56]
    given, missed = (
        np.abs(method.to_hu(each.image).numpy() - hips.truth_hu)[between].mean() for each in (result, blind)
    )
    assert given < missed / 2


def test_a_mask_for_a_zoomed_image_leaves_the_metal_outside_it_to_be_found():
    hips = torchmar.simulate("pelvis", small_scanner(), noise=False)
    half = dataclasses.replace(hips.scanner, image=hips.scanner.image.replace(size=(96, 48), center_mm=(88.8, 0)))
    zoomed = torchmar.reconstruct(
        torchmar.Scan(hips.sinogram, half), method="nmar", metal_mask=hips.truth_metal[:, 48:]
    )
    assert np.median(np.abs(zoomed - torchmar.reconstruct(hips, method="nmar")[:, 48:])) < 10


def test_an_image_is_corrected_only_for_the_given_metal():
    hu, scan = pelvis()
    np.testing.assert_array_equal(torchmar.correct_image(hu, PIXEL_MM, metal_mask=np.zeros_like(hu)), hu)
    mask, low = scan.truth_metal > 0.3, hu.clip(max=2000)
    corrected = torchmar.correct_image(low, PIXEL_MM, metal_mask=mask)
    np.testing.assert_array_equal(corrected[mask], low[mask])
    before, after = (np.abs(each - scan.truth_hu)[44:52, 40:56].mean() for each in (low, corrected))
    assert after < before / 2


@pytest.mark.parametrize("masks", [{"metal_mask": np.ones(96)}, {"ignore_rays": np.ones((150, 144))}])
def test_a_mask_of_another_shape_is_refused(hips, masks):
    with pytest.raises(torchmar.InputError, match=f"{next(iter(masks))} has shape"):
        torchmar.reconstruct(hips, method="nmar", **masks)
