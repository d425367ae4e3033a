import numpy as np
import torch

import torchmar
from tests.helpers import beam, noise, tiny_projector
from torchmar.simulation.shapes import Ellipse


def test_li_is_numpys_interpolation_in_each_view():
    sinogram, trace = noise(2, 30, 20), noise(2, 30, 20, seed=1) > 0.3  # some traces touch the edge
    found = torchmar.LI()(sinogram.masked_fill(trace, torch.inf), trace)
    for view, gaps, filled in zip(*(each.flatten(0, 1).numpy() for each in (sinogram, trace, found)), strict=True):
        np.testing.assert_allclose(filled, np.interp(np.arange(20), np.flatnonzero(~gaps), view[~gaps]))


def test_a_view_that_is_all_trace_comes_from_its_neighbours():
    sinogram, trace = noise(3, 6), torch.tensor([False, True, False])[:, None].expand(3, 6)
    torch.testing.assert_close(torchmar.LI()(sinogram, trace)[1], (sinogram[0] + sinogram[2]) / 2)
    assert torch.equal(torchmar.LI()(sinogram, torch.ones_like(trace)), sinogram)


def test_the_trace_is_the_rays_that_meet_metal():
    geometry, grid = beam("arc"), torchmar.ImageGrid(size=80, pixel_mm=1.5)
    pin = Ellipse(center_mm=(20, -10), radii_mm=(8, 8))
    trace = torchmar.MetalTrace(torchmar.Projector(geometry, grid), margin_bins=0)(torch.tensor(pin.coverage(grid) > 0))
    assert trace[pin.chords_cm(geometry) > 0.3].all()
    assert not trace[pin.replace(radii_mm=(10, 10)).chords_cm(geometry) == 0].any()


def test_nmar_with_the_true_prior_restores_the_trace():
    projector = tiny_projector()
    image, trace = noise(8, 9).abs(), noise(12, 14) > 0.5
    sinogram = projector(image)
    torch.testing.assert_close(torchmar.NMAR(projector)(sinogram.masked_fill(trace, torch.inf), trace, image), sinogram)


def test_nmar_passes_gradients_to_the_sinogram_and_the_prior():
    nmar, trace = torchmar.NMAR(tiny_projector()), noise(12, 14) > 0.5
    inputs = noise(12, 14).abs().requires_grad_(), (noise(8, 9).abs() + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda sinogram, prior: nmar(sinogram, trace, prior), inputs, fast_mode=True)


def test_the_prior_flattens_air_tissue_and_metal_and_keeps_bone():
    image, metal = torch.tensor([[0.02, 0.18, 0.21, 0.45, 2.0]]), torch.tensor([[False] * 4 + [True]])
    found = torchmar.TissuePrior(smoothing_pixels=0)(image, metal)
    torch.testing.assert_close(found, torch.tensor([[0, 0.203, 0.203, 0.45, 0.203]]), rtol=0, atol=2e-4)
