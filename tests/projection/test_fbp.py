import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmar
from tests.helpers import DATA, KINDS, beam, needs_data, noise, projector_of, soft_edged
from torchmar.simulation.shapes import Ellipse

GRID = torchmar.ImageGrid(size=(100, 120), pixel_mm=1.2, center_mm=(4, -3))
BODY = Ellipse(center_mm=(6, -4), radii_mm=(55, 40), angle_deg=20)
SPOT = Ellipse(center_mm=(25, 10), radii_mm=(9, 9))
UNEVEN = (np.arange(400) * 137.50776).tolist()


def errors(geometry, window="ramp"):
    """Of FBP from exact line integrals, in 1/cm and away from edges: inside the body, and outside."""
    body, spot = (np.mean([part.chords_cm(geometry) for part in soft_edged(each)], 0) for each in (BODY, SPOT))
    sinogram = torch.tensor(0.2 * body + 0.1 * spot).float()
    image = torchmar.FBP(torchmar.Projector(geometry, GRID), window=window)(sinogram).numpy()
    truth = 0.2 * BODY.coverage(GRID) + 0.1 * SPOT.coverage(GRID)
    flat = ndimage.maximum_filter(truth, 7) == ndimage.minimum_filter(truth, 7)
    return (image - truth)[flat & (truth > 0)], (image - truth)[flat & (truth == 0)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "scan",
    [
        {},
        {"arc_deg": -360, "start_deg": 33, "center_bin": 80.75, "reverse_bins": True},
        {"arc_deg": 206, "start_deg": 100},
        {"arc_deg": -250},
        {"arc_deg": 450},
        {"arc_deg": 360, "bins": 100, "center_bin": 20.25},
        {"angles_deg": UNEVEN},
    ],
    ids=["usual", "clockwise", "shortest", "short", "overscan", "half-fan", "uneven"],
)
def test_it_recovers_the_attenuation(kind, scan):
    inside, outside = errors(beam(kind, **{"views": 400, "bins": 160, "bin_mm": 1.0} | scan), "shepp-logan")
    assert abs(inside.mean()) < 2e-4  # 1 HU
    assert np.abs(inside).max() < 3e-3
    assert abs(outside.mean()) < 4e-4  # the corners too, which some views miss


def test_windows_trade_noise_and_keep_the_level():
    geometry = beam("arc", views=200, bins=160, bin_mm=1.0)
    spreads = []
    for window in ("ramp", "shepp-logan", "cosine", "hamming", "hann"):
        assert abs(errors(geometry, window)[0].mean()) < 2e-4
        spreads.append(float(torchmar.FBP(torchmar.Projector(geometry, GRID), window=window)(noise(200, 160)).std()))
    assert spreads == sorted(set(spreads), reverse=True)
    with pytest.raises(torchmar.InputError, match="did you mean 'hann'"):
        errors(geometry, "han")


@needs_data
def test_it_agrees_with_the_challenges_own_reconstruction():
    scan = torchmar.load_scan(DATA / "aapm" / "logo_900x1000.raw", "aapm")
    ours = (torchmar.FBP(projector_of(scan.scanner))(torch.tensor(scan.sinogram)).numpy() / 0.2 - 1) * 1000
    theirs = np.fromfile(DATA / "aapm" / "logo_512x512x1.raw", "<f4").reshape(512, 512)
    difference = ndimage.gaussian_filter(ours - theirs, 2)[ndimage.gaussian_filter(theirs, 2) > -500]
    assert np.sqrt(np.mean(difference**2)) < 20
