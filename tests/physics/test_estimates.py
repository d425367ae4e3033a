import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import beam, noise
from torchmar.physics.hardening import Hardening, Paths
from torchmar.physics.noise import image_noise, ray_variance


def test_the_variance_follows_a_bowtie_and_the_attenuation():
    measured = torch.linspace(0, 5, 1000)[:, None].expand(-1, 120)
    true = measured.exp() / torch.linspace(5e4, 2e5, 120)
    found = ray_variance(noise(1000, 120).float() * true.sqrt(), measured, torch.ones(1000, 120, dtype=bool), None)
    assert (found / true - 1).abs().max() < 0.15


def test_the_image_noise_is_that_of_fbp():
    geometry, grid = beam("flat", views=200, bins=150), torchmar.ImageGrid(size=64, pixel_mm=2.5)
    image = torchmar.FBP(torchmar.Projector(geometry, grid), window="shepp-logan")(0.02 * noise(200, 150))
    assert image_noise(geometry, grid, 0.02) == pytest.approx(float(image.std()), rel=0.15)


@pytest.mark.parametrize("metal", ["titanium", "steel", "gold"])
def test_the_fit_finds_the_metal_and_the_filter(metal):
    random, true = np.random.default_rng(0), torchmar.Spectrum.tube(120, aluminium_mm=9)
    cm = {"water": random.uniform(2, 30, 500), "bone": random.uniform(0, 3, 500)}
    cm[metal] = random.uniform(0, 5, 500) / torchmar.attenuation(metal)
    exponents = sum(np.outer(length, torchmar.attenuation(name, true.energies_kev)) for name, length in cm.items())
    readings = torchmar.WaterCorrection(true)(-torch.tensor(np.exp(-exponents) @ true.weights.numpy()).log())
    bone = cm["bone"] * torchmar.attenuation("bone")
    tissue = (cm["water"] + cm[metal]) * torchmar.attenuation("water") + bone
    paths = Paths(*(torch.tensor(each) for each in (tissue, bone, cm[metal])))
    guess = Hardening(torchmar.Spectrum.tube(120, aluminium_mm=1).binned(4), 70, filter_mm=2)
    fit = guess.fitted(paths, readings, torch.full((500,), 1e-4), ["titanium", "steel", "gold"], fit_filter=True)
    assert (fit.metal, fit.density, fit.filter_mm) == (metal, pytest.approx(1, abs=0.03), pytest.approx(9, abs=1.5))
    assert (fit(paths) - readings).abs().mean() < 0.01


def test_the_fused_sum_over_energies_is_the_plain_one():
    spectrum = torchmar.Spectrum.tube(120).binned(4)
    curves = torch.tensor(np.stack([torchmar.attenuation(name, spectrum.energies_kev) for name in ("water", "gold")]))
    exact = (noise(2, 5000).abs() ** 3 * torch.tensor([[3.0], [0.01]])).requires_grad_()
    fused = exact.detach().float().requires_grad_()
    found, expected = spectrum(fused, curves.float()), spectrum(exact, curves)
    torch.testing.assert_close(found.double(), expected, rtol=2e-6, atol=2e-6)
    (found.sum() + expected.sum()).backward()
    torch.testing.assert_close(fused.grad.double(), exact.grad, rtol=1e-4, atol=0)
