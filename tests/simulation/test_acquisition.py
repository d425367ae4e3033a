import numpy as np
import pytest

import torchmar
from tests.helpers import beam, small_scanner
from torchmar.simulation.anatomy import split_tissues
from torchmar.simulation.shapes import Ellipse


def test_chords_are_lengths_measured_along_the_ray():
    geometry, ellipse = (
        beam("arc", views=3, bins=9, bin_mm=10),
        Ellipse(center_mm=(8, -5), radii_mm=(30, 12), angle_deg=25),
    )
    view, fan = geometry.view_angles()[:, None, None], geometry.fan_angles()[:, None]
    mm = np.arange(330, 470, 0.01)
    points = 400 * np.exp(1j * view) - mm * np.exp(1j * (view - fan))
    local = (points - (8 - 5j)) * np.exp(-1j * np.radians(25))
    inside = (local.real / 30) ** 2 + (local.imag / 12) ** 2 < 1
    np.testing.assert_allclose(ellipse.chords_cm(geometry), inside.sum(-1) * 0.001, atol=2e-3)


def test_the_simple_phantom_follows_beers_law():
    geometry = torchmar.ParallelBeam(angles_deg=[0], bins=3, bin_mm=67.5)
    data = torchmar.DataFormat(kind="log", spectrum=[(50, 1), (90, 3)])
    scan = torchmar.simulate(
        "simple", torchmar.Scanner(geometry, torchmar.ImageGrid(size=40, pixel_mm=7.5), data), noise=False, subrays=1
    )
    # At y = 67.5 mm a ray crosses a titanium disc, the air pocket's short axis, and the rest of the body's chord.
    paths = {"titanium": 2.25, "soft-tissue": 2 * np.sqrt(13.5**2 - 6.75**2) - 5.25}
    integrals = sum(cm * torchmar.attenuation(name, [50, 90]) for name, cm in paths.items())
    assert scan.sinogram[0, 2] == pytest.approx(-np.log(np.exp(-integrals) @ [0.25, 0.75]), rel=1e-4)
    assert scan.truth_hu[33, 24] > 1000  # the bone is at the bottom right


def test_tissues_add_up_to_the_slice():
    hu = np.array([-1000.0, -500, -100, -30, 50, 800, 2000])
    tissues = split_tissues(hu, 70)
    total = sum(amount * torchmar.attenuation(name) for name, amount in tissues.items())
    np.testing.assert_allclose(total, (1 + hu / 1000) * torchmar.attenuation("water"))
    assert [max(tissues, key=lambda name: tissues[name][index]) for index in (2, 4, 6)] == [
        "fat",
        "soft-tissue",
        "bone",
    ]


def test_noise_is_poisson_and_seeded(hips):
    expected = torchmar.simulate("pelvis", small_scanner(), noise=False).sinogram
    scores = ((hips.sinogram - expected) / np.sqrt(expected))[expected > 20]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.03)
    assert np.array_equal(hips.sinogram, torchmar.simulate("pelvis", small_scanner(), seed=0).sinogram)
    assert not np.array_equal(hips.sinogram, torchmar.simulate("pelvis", small_scanner(), seed=1).sinogram)


def test_hips_go_into_both_femurs(hips):
    x, y = hips.scanner.image.coordinates_mm()
    for side in (x < 0, x > 0):
        metal = hips.truth_metal * side
        assert metal.sum() * 3.7**2 == pytest.approx(np.pi * 14**2, rel=0.02)
        assert np.hypot((metal * abs(x)).sum() / metal.sum() - 86, (metal * y).sum() / metal.sum() - 2) < 12


def test_an_implant_outside_the_image_is_refused():
    with pytest.raises(torchmar.InputError, match="outside the image"):
        torchmar.simulate("pelvis", small_scanner(), implant=[{"center_mm": (300, 0), "radii_mm": (2, 2)}])


def disc(**effects):
    """One view of a water disc of 100 mm radius, as -log(I / I0) at 60 keV."""
    grid, geometry = torchmar.ImageGrid(size=120, pixel_mm=2), torchmar.ParallelBeam(views=1, bins=241, bin_mm=1)
    hu = 1000 * Ellipse(center_mm=(0, 0), radii_mm=(100, 100)).coverage(grid, 3) - 1000
    data = effects.pop("data", torchmar.DataFormat(kind="log", spectrum=[(60, 1)]))
    scanner = torchmar.Scanner(geometry.replace(views=effects.pop("views", 1)), grid, data)
    return torchmar.simulate(hu, scanner, **{"implants": "none", "noise": False} | effects).sinogram


def test_scatter_adds_its_share_and_the_correction_takes_it_away():
    plain = disc()[0, 120]
    assert disc(scatter=0.05, scatter_mm=3)[0, 120] == pytest.approx(plain - np.log1p(0.05 * plain), abs=2e-3)
    both = {"scatter": 0.01, "scatter_mm": 10, "scatter_correction": 0.01, "scatter_correction_mm": 10}
    assert disc(**both)[0, 120] == pytest.approx(plain, abs=3e-3)


def test_blur_averages_photons_and_a_clamp_bounds_the_logarithm():
    plain, blurred = np.exp(-disc()[0]), np.exp(-disc(blur_mm=2)[0])
    taps = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
    np.testing.assert_allclose(blurred[8:-8], np.convolve(plain, taps / taps.sum(), "valid"), atol=3e-3)
    np.testing.assert_allclose(disc(clamp=3), np.minimum(disc(), 3), atol=1e-5)


def test_electronic_noise_adds_to_the_photons_own():
    data = torchmar.DataFormat(kind="counts", spectrum=[(60, 1)], photons=1e4)
    counts = disc(data=data, views=400, noise=True, electronic_noise=20)[:, 115:126]
    assert counts.var() == pytest.approx(counts.mean() + 20**2, rel=0.08)


def test_a_bowtie_dims_the_outer_rays_and_each_bin_has_its_own_water_correction():
    data = torchmar.DataFormat(kvp=120, photons=1e6)
    np.testing.assert_allclose(disc(data=data, bowtie_mm=30), disc(data=data), atol=0.02)
    noisy = disc(data=data.replace(kind="log", kvp=None, spectrum=[(60, 1)]), views=2000, noise=True, bowtie_mm=30)
    assert noisy[:, 0].var() == pytest.approx(np.exp(3 * 0.2778 * 2.699) / 1e6, rel=0.1)  # NIST's aluminium at 60 keV
