import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import beam, noise
from torchmar.physics.hardening import Hardening
from torchmar.physics.noise import image_noise, measure_noise


def test_the_variance_follows_a_bowtie_and_the_attenuation():
    measured = torch.linspace(0, 5, 8000)[:, None].expand(-1, 120)
    true = measured.exp() / torch.linspace(5e4, 2e5, 120)
    found = measure_noise(noise(8000, 120).float() * true.sqrt(), measured, torch.ones(8000, 120, dtype=bool), None)
    assert (found.variance(measured) / true - 1).abs().max() < 0.15


@pytest.mark.parametrize("electronic", [0, 5])
def test_electronic_noise_is_found_behind_the_metal(electronic):
    random, metal = np.random.default_rng(0), torch.arange(120).expand(600, -1) > 80
    expected = np.where(metal, 40, 5000)
    counts = random.poisson(expected) + random.normal(0, electronic, expected.shape)
    measured = torch.tensor(np.log(1e5 / counts))
    found = measure_noise(measured - torch.tensor(np.log(1e5 / expected)), measured, ~metal, None)
    assert float(found.electronic) * 1e10 == pytest.approx(electronic**2, abs=6)


def test_the_image_noise_is_that_of_fbp():
    geometry, grid = beam("flat", views=200, bins=150), torchmar.ImageGrid(size=64, pixel_mm=2.5)
    image = torchmar.FBP(torchmar.Projector(geometry, grid), window="shepp-logan")(0.02 * noise(200, 150))
    assert 0.02 * image_noise(geometry, grid) == pytest.approx(float(image.std()), rel=0.15)


@pytest.mark.parametrize("metal", ["titanium", "steel", "ti6al4v", "cobalt-chrome", "copper"])
def test_two_metals_span_the_alloys(metal):
    random, true = np.random.default_rng(0), torchmar.Spectrum.tube(120, aluminium_mm=9)
    cm = {"water": random.uniform(10, 30, 500), "bone": random.uniform(0, 3, 500)}
    cm[metal] = random.uniform(0, 3, 500) / torchmar.attenuation(metal)
    exponents = sum(np.outer(length, torchmar.attenuation(name, true.energies_kev)) for name, length in cm.items())
    expected = -np.log(np.exp(-exponents) @ true.weights.numpy())
    bone = torch.tensor(cm["bone"] * torchmar.attenuation("bone"))
    tissue = torch.tensor((cm["water"] + cm[metal]) * torchmar.attenuation("water")) + bone
    model = Hardening(true.binned(4), 70, ("titanium", "steel"), bone)
    mixture = model.mixture(torch.tensor(torchmar.attenuation(metal) - torchmar.attenuation("water")))
    found = model(torch.zeros(()), tissue, bone, *(mixture[:, None] * torch.tensor(cm[metal])))
    assert np.abs(found.numpy() - expected).mean() < (0.02 if metal == "copper" else 0.01)  # it lies beyond steel


def test_the_fused_sum_over_energies_is_the_plain_one():
    spectrum = torchmar.Spectrum.tube(120).binned(4)
    curves = torch.tensor(np.stack([torchmar.attenuation(name, spectrum.energies_kev) for name in ("water", "gold")]))
    exact = (noise(2, 5000).abs() ** 3 * torch.tensor([[3.0], [0.01]])).requires_grad_()
    fused = exact.detach().float().requires_grad_()
    found, expected = spectrum(fused, curves.float()), spectrum(exact, curves)
    torch.testing.assert_close(found.double(), expected, rtol=2e-6, atol=2e-6)
    (found.sum() + expected.sum()).backward()
    torch.testing.assert_close(fused.grad.double(), exact.grad, rtol=1e-4, atol=0)
