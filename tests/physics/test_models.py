import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchmar
from tests.helpers import noise, tiny_projector
from torchmar.physics.calibration import Calibration

ENERGIES, WEIGHTS = np.array([35.0, 50, 70, 90, 115]), np.array([1.0, 4, 3, 2, 0.5])


@pytest.mark.parametrize(
    ("material", "kev", "per_cm"),
    [
        ("soft-tissue", 70, 0.203),  # the paper
        ("bone", 70, 0.494),
        ("titanium", 70, 2.44),
        ("water", 60, 0.2059),  # NIST's mass attenuation, times density
        ("water", 100, 0.1707),
        ("fat", 60, 0.1974 * 0.95),
        ("iron", 80, 0.5952 * 7.874),
        ("gold", 80, 2.185 * 19.32),  # just below its K edge
        ("gold", 100, 5.158 * 19.32),
    ],
)
def test_attenuation_matches_published_values(material, kev, per_cm):
    assert torchmar.attenuation(material, kev) == pytest.approx(per_cm, rel=4e-3)


def test_a_tube_ends_at_its_voltage_and_hardens_with_its_filter():
    def mean_kev(spectrum):
        return float(spectrum.weights.numpy() @ spectrum.energies_kev / spectrum.weights.sum())

    usual = torchmar.Spectrum.tube(120)
    assert 119 < usual.energies_kev.max() <= 120
    assert 55 < mean_kev(usual) < 62 < mean_kev(torchmar.Spectrum.tube(120, aluminium_mm=12))
    assert mean_kev(usual.binned(4)) == pytest.approx(mean_kev(usual), abs=1e-3)


@pytest.mark.parametrize(
    ("energies", "weights", "message"),
    [([50, 60], [1], "as many"), ([5e4], [1], "not in eV"), ([50, 60], [1, -1], "not negative"), ([50], [0], "above")],
)
def test_a_wrong_spectrum_is_refused(energies, weights, message):
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.Spectrum(energies, weights)


def test_the_polyenergetic_projector_is_the_papers_sum_over_energies():
    projector, names = tiny_projector(), ["fat", "soft-tissue", "bone", "titanium"]
    image = noise(*projector.image_shape).mul(1.5).exp().mul(0.2).clamp(max=4) - 0.03
    levels = np.array([0, *(torchmar.attenuation(name) for name in names)])
    passed = 0
    for energy, weight in zip(ENERGIES, WEIGHTS, strict=True):
        curve = np.array([0, *(torchmar.attenuation(name, energy) for name in names)])
        # Past both ends, attenuation stays proportional to the pixel's value.
        at_energy = np.interp(image, [-levels[1], *levels, 9 * levels[-1]], [-curve[1], *curve, 9 * curve[-1]])
        passed = passed + weight * (-projector(torch.tensor(at_energy))).exp()
    model = torchmar.PolyenergeticProjector(projector, torchmar.Spectrum(ENERGIES, WEIGHTS), names[::-1])
    torch.testing.assert_close(model(image), (WEIGHTS.sum() / passed).log(), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("rays", [0, 1, 15, 37, 4099])
def test_the_fused_sum_over_energies_is_logsumexp_for_any_number_of_rays(rays):
    weights, amounts, curves = noise(9).exp(), 20 * noise(3, rays, seed=1).abs(), noise(3, 9, seed=2).abs()
    amounts[:, ::3], amounts[1, 7:8] = 0, torch.nan
    expected = -((weights / weights.sum()).log()[:, None] - curves.T @ amounts).logsumexp(0)
    found = torchmar.Spectrum(np.linspace(30, 110, 9), weights)(amounts.float(), curves.float())
    torch.testing.assert_close(found.double(), expected, rtol=1e-6, atol=1e-6, equal_nan=True)


def test_opaque_metal_gives_finite_readings_and_gradients():
    model = torchmar.PolyenergeticProjector(tiny_projector(), torchmar.Spectrum.tube(80), ["water", "gold"])
    image = torch.full((8, 9), 59.0, requires_grad=True)
    sinogram = model(image)
    assert 200 < sinogram.max() < torch.inf
    assert torch.autograd.grad(sinogram.sum(), image)[0].isfinite().all()


def test_water_correction_solves_the_papers_equation():
    water = torchmar.attenuation("water", ENERGIES)

    def solve(reading):
        return brentq(lambda cm: -np.log(WEIGHTS @ np.exp(-water * cm) / WEIGHTS.sum()) - reading, -1, 200)

    readings = torch.tensor([-0.02, 0, 0.01, 1, 5, 14], dtype=torch.float64)
    correction = torchmar.WaterCorrection(torchmar.Spectrum(ENERGIES, WEIGHTS))
    expected = [solve(reading) * torchmar.attenuation("water") for reading in readings.tolist()]
    np.testing.assert_allclose(correction(readings), expected, atol=2e-5)
    torch.testing.assert_close(correction.inverse(correction(readings)), readings)


def test_the_water_kernel_agrees_with_float64_within_the_table_and_beyond():
    correction = torchmar.WaterCorrection(torchmar.Spectrum.tube(120).binned(4))
    readings = torch.cat([torch.linspace(-1, 60, 20001), torch.logspace(-6, 0, 999), torch.tensor([torch.nan, 1e9])])
    for convert in (correction, correction.inverse):
        expected = convert(readings.double()).float()
        torch.testing.assert_close(convert(readings)[1000:], expected[1000:], rtol=1e-4, atol=5e-6, equal_nan=True)
        torch.testing.assert_close(
            convert(readings)[:1000], expected[:1000], rtol=0, atol=2e-3
        )  # a short piece's slope


def test_water_corrected_water_is_linear():
    projector, image = tiny_projector(), noise(8, 9).sigmoid() * 0.19
    model = torchmar.WaterCorrectedProjector(projector, torchmar.Spectrum.tube(100), ["water", "bone"])
    torch.testing.assert_close(model(image), projector(image), rtol=0, atol=2e-5)


@pytest.mark.parametrize("model", [torchmar.PolyenergeticProjector, torchmar.WaterCorrectedProjector])
def test_gradients_reach_the_image_and_the_spectrum(model):
    def project(image, weights):
        return model(tiny_projector(), torchmar.Spectrum(ENERGIES, weights))(image)

    inputs = noise(8, 9).exp().mul(0.3).requires_grad_(), torch.tensor(WEIGHTS, requires_grad=True)
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


def test_every_kind_of_reading_gives_the_same_measurement():
    counts = torch.tensor([[1e5, 1e5, 3e4, 500, 9], [1e5, 1e5, 2e4, 100, 4]], dtype=torch.float64)
    expected = Calibration(torchmar.DataFormat(kind="counts", photons=1e5))(counts)
    torch.testing.assert_close(expected.weights, (counts / 1e5).sqrt())
    rescaled = expected.corrected * 0.2 / torchmar.attenuation("water")
    for data, readings in (
        ({"kind": "counts"}, counts),
        ({"kind": "counts"}, counts / 1e5),
        ({"kind": "log"}, (1e5 / counts).log()),
        ({"kind": "water-corrected", "water_per_cm": 0.2}, rescaled),
    ):
        found = Calibration(torchmar.DataFormat(**data))(readings)
        torch.testing.assert_close(found.corrected, expected.corrected)
        torch.testing.assert_close(found.weights, expected.weights)


@pytest.mark.parametrize(("kind", "readings"), [("counts", [100, 5, 0]), ("log", [0, 3, torch.inf])])
def test_no_counts_have_no_weight(kind, readings):
    measured = Calibration(torchmar.DataFormat(kind=kind, photons=100))(torch.tensor([readings], dtype=torch.float32))
    assert all(part.isfinite().all() for part in measured)
    assert measured.weights[0, 2] == 0 < measured.weights[0, 1]
    assert measured.corrected[0, 2] >= measured.corrected[0, 1]
