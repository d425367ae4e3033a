"""Images that hold only a part of the body, and detectors that see only a part of it."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import beam, projector_of
from torchmar.methods.registry import BUILT_IN
from torchmar.metrics import rmse

GRID = torchmar.ImageGrid(size=128, pixel_mm=2.8)
PART = np.s_[44:84, 72:112]  # one hip. The other lies outside.
ZOOM = GRID.replace(size=40, center_mm=(28 * 2.8, 0))
QUICK = {"iterations": 6, "prior_iterations": 5, "subsets": 8, "step": 0.1}


@pytest.fixture(scope="module")
def scan():
    geometry = beam("arc", views=180, bins=200, bin_mm=2.0, source_to_center_mm=560, source_to_detector_mm=980)
    return torchmar.simulate("pelvis", torchmar.Scanner(geometry, GRID, torchmar.DataFormat(kvp=120, photons=2e6)))


def on(scan, **changes):
    return torchmar.Scan(changes.pop("sinogram", scan.sinogram), dataclasses.replace(scan.scanner, **changes))


def off_metal(scan):
    return ndimage.distance_transform_edt(scan.truth_metal == 0) > 2


@pytest.mark.parametrize("method", list(BUILT_IN))
def test_a_zoomed_image_is_that_part_of_the_whole(scan, method):
    whole, part = (torchmar.reconstruct(each, method=method, **QUICK) for each in (scan, on(scan, image=ZOOM)))
    clear = off_metal(scan)[PART]
    assert rmse(part[clear], whole[PART][clear]) < 25


def test_pixels_much_finer_than_the_rays_are_in_their_places(scan):
    fine = torchmar.reconstruct(on(scan, image=ZOOM.replace(size=160, pixel_mm=0.7)), method="nmar")
    coarse, clear = fine.reshape(40, 4, 40, 4).mean((1, 3)), off_metal(scan)[PART]
    plain = torchmar.reconstruct(scan, method="nmar")[PART]
    assert rmse(coarse[clear], scan.truth_hu[PART][clear]) < 1.2 * rmse(plain[clear], scan.truth_hu[PART][clear])
    found, true = ndimage.center_of_mass(fine > 3000), ndimage.center_of_mass(scan.truth_metal[PART])
    np.testing.assert_allclose((np.array(found) + 0.5) / 4 - 0.5, true, atol=0.25)


def test_a_zoom_takes_and_gives_everything_on_its_own_grid(scan):
    step, told = torch.nn.Parameter(torch.tensor(0.1)), []
    settings = QUICK | {"method": "wpsart-pics", "iterations": 2, "step": step}
    method = torchmar.make_method(projector_of(on(scan, image=ZOOM).scanner), scan.scanner.data, **settings)
    prior = torch.full((40, 40), 0.2, requires_grad=True)
    result = method.run(torch.tensor(scan.sinogram), prior=prior, callback=told.append)
    assert {each.shape for each in (result.image, result.metal, told[-1].image)} == {(40, 40)}
    assert torch.equal(result.prior, prior)
    assert all(gradient.any() for gradient in torch.autograd.grad(result.image.square().sum(), [step, prior]))


def test_torch_func_sees_the_same_field(scan):
    narrow = dataclasses.replace(scan.scanner, geometry=scan.scanner.geometry.replace(bins=124), image=ZOOM)
    method = torchmar.make_method(projector_of(narrow), narrow.data, method="li")
    sinogram = torch.tensor(scan.sinogram[:, 38:-38], requires_grad=True)
    method(sinogram).square().sum().backward()
    gradients = torch.vmap(torch.func.grad(lambda each: method(each).square().sum()))(sinogram.detach()[None])
    torch.testing.assert_close(gradients[0], sinogram.grad)


@pytest.mark.parametrize("method", ["fbp", "nmar", "wpsart-pics", "auto"])
def test_a_narrow_detector_leaves_no_bright_rim(scan, method):
    narrow = on(scan, geometry=scan.scanner.geometry.replace(bins=124), sinogram=scan.sinogram[:, 38:-38])
    whole, inner = (torchmar.reconstruct(each, method=method, **QUICK) for each in (scan, narrow))
    seen = off_metal(scan) & (np.hypot(*GRID.coordinates_mm()) < 120)
    assert rmse(inner[seen], whole[seen]) < 50


def test_a_half_fan_is_not_taken_for_a_cut_view(scan):
    half = on(scan, geometry=scan.scanner.geometry.replace(bins=125, center_bin=24.5), sinogram=scan.sinogram[:, 75:])
    method = torchmar.make_method(projector_of(half.scanner), scan.scanner.data, method="fbp")
    sinogram = torch.tensor(half.sinogram)
    torch.testing.assert_close(method(sinogram), torchmar.FBP(method.projector, window="shepp-logan")(sinogram))
