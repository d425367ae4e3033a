"""torch-radon's conventions, both ways. Its own tests equate it with ASTRA, which therefore stands in for it."""

import pickle
import sys
import types

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d

import torchmar
from tests.helpers import beam, noise, relative_error
from torchmar.compat import torch_radon
from torchmar.projection import backends
from torchmar.projection.backends import radon

ANGLES = np.linspace(0.1, 2 * np.pi, 30, endpoint=False)


def blob(height=48, width=48):
    """Smooth, and without any symmetry."""
    y, x = np.mgrid[:height, :width] - np.array([height - 1, width - 1])[:, None, None] / 2
    return torch.tensor(np.exp(-((x - 7) ** 2 + 2 * (y + 4) ** 2) / 90), dtype=torch.float32)


class Astra:
    def __init__(self, size, angles, bins, spacing, *fan):
        astra = self.astra = pytest.importorskip("astra")
        rays = astra.create_proj_geom("fanflat" if fan else "parallel", spacing, bins, np.array(angles.tolist()), *fan)
        self.peer = astra.create_projector("line_fanflat" if fan else "linear", rays, astra.create_vol_geom(*size))

    def forward(self, images):
        return torch.stack([torch.tensor(self.astra.create_sino(each.numpy(), self.peer)[1]) for each in images])

    def backward(self, sinograms):
        back = self.astra.create_backprojection
        return torch.stack([torch.tensor(back(each.numpy(), self.peer)[1]) for each in sinograms])


@pytest.mark.parametrize(
    ("name", "arguments", "size", "rays"),
    [
        ("Radon", (48, ANGLES), (48, 48), (48, 1.0)),
        ("Radon", (48, torch.tensor(ANGLES), 80, 0.7), (48, 48), (80, 0.7)),
        ("RadonFanbeam", (48, ANGLES, 90, 45), (48, 48), (48, 1.5, 90, 45)),
        ("RadonFanbeam", (48, ANGLES, 90, 45, 70, 1.2), (48, 48), (70, 1.2, 90, 45)),
        ("RadonFanbeam", (48, ANGLES, 90, -1, 70, 1.2), (48, 48), (70, 2.0, 90, 90)),
        ("ParallelBeam", (60, (0.1, 2 * np.pi, 30), 0.9), (40, 52), (60, 0.9)),
        ("FanBeam", (64, ANGLES.tolist()), (40, 52), (64, 2.0, 64, 64)),
        ("FanBeam", (64, ANGLES, 100, 30, 1.1), (52, 40), (64, 1.1, 100, 30)),
    ],
)
def test_the_classes_agree_with_astra(name, arguments, size, rays):
    ours, peer, image = getattr(torch_radon, name)(*arguments), Astra(size, ANGLES, *rays), blob(*size)[None]
    tolerance = 1e-2 if "Fan" in name else 1e-4  # ASTRA's fan takes pixels as squares, where we interpolate
    sinogram = peer.forward(image)
    assert relative_error(ours.forward(image), sinogram) < tolerance
    coarse = [avg_pool2d(each.backward(sinogram), 4) for each in (ours, peer)]  # the two differ in their moiré
    assert relative_error(*coarse) < tolerance
    assert torch.equal(pickle.loads(pickle.dumps(ours)).backprojection(sinogram), ours.backward(sinogram))


def test_a_volume_moves_and_scales_the_image():
    volume = torch_radon.Volume2D(center=(3, -5), voxel_size=(0.5, 0.5))
    sinogram = torch_radon.ParallelBeam(200, ANGLES, 0.25, volume).forward(blob())
    x, y = (float((blob().sum(axis) * (torch.arange(48) - 23.5)).sum() / blob().sum()) for axis in (0, 1))
    x, y = 3 + x * 0.5, -5 + y * 0.5
    centroids = (sinogram * (torch.arange(200) - 99.5) * 0.25).sum(-1) / sinogram.sum(-1)
    np.testing.assert_allclose(centroids, x * np.cos(ANGLES) - y * np.sin(ANGLES), atol=0.01)
    np.testing.assert_allclose(sinogram.sum(-1) * 0.25, blob().sum() * 0.5**2, rtol=1e-3)


@pytest.mark.parametrize("name", ["ramp", "ram-lak", "shepp-logan", "cosine", "hamming", "hann"])
def test_the_backprojection_of_the_filtered_sinogram_is_the_image(name):
    transform = torch_radon.Radon(48, np.linspace(0, np.pi, 90, endpoint=False), det_count=70)
    found = transform.backward(transform.filter_sinogram(transform.forward(blob()), name))
    assert relative_error(found, blob()) < 0.05


def test_the_filter_is_a_convolution_with_the_ramp_kernel():
    sinogram, lags = noise(5, 40), np.arange(-39, 40)
    kernel = [0.25 if lag == 0 else -(lag % 2) / (np.pi * lag) ** 2 for lag in lags]
    expected = [2 * np.convolve(row, kernel, "valid") * np.pi / (2 * 5) for row in sinogram.numpy()]
    np.testing.assert_allclose(torch_radon.Radon(40, ANGLES).filter_sinogram(sinogram), expected, atol=1e-12)


def test_clipping_keeps_to_the_circle_both_ways():
    transform = torch_radon.Radon(48, ANGLES, det_count=40, clip_to_circle=True)
    image = torch.ones(48, 48, requires_grad=True)
    sinogram = transform.forward(image)
    np.testing.assert_allclose(sinogram[:, 20].detach(), 40, atol=1)
    back = transform.backward(torch.ones_like(sinogram))
    assert (back > 0).sum() == pytest.approx(np.pi * 20**2, rel=0.01)
    torch.testing.assert_close(torch.autograd.grad(sinogram.sum(), image)[0], back)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torch_radon.ParallelBeam(8, ANGLES).backward(torch.zeros(30, 8)), "call forward first"),
        (lambda: torch_radon.ParallelBeam(8, (0.0, 0.5, 1.0)), "three angles as a list"),
        (lambda: torch_radon.Volume2D(voxel_size=(1, 2)), "not square"),
        (lambda: torch_radon.Volume2D(64), "set_size"),
        (lambda: torch_radon.Radon(8, ANGLES).forward(torch.zeros(9, 9)), r"not \(\.\.\., 8, 8\)"),
        (lambda: torch_radon.Radon(8, ANGLES).filter_sinogram(torch.zeros(30, 8), "han"), "did you mean 'hann'"),
        (lambda: torch_radon.RadonFanbeam(64, ANGLES, 30), "passes through the image"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises(torchmar.InputError, match=message):
        call()


V1 = {
    "Radon": lambda side, angles, det_count, det_spacing: Astra((side, side), angles, det_count, det_spacing),
    "RadonFanbeam": lambda side, angles, source, detector, det_count, det_spacing: Astra(
        (side, side), angles, det_count, det_spacing, source, detector
    ),
}
V2 = {
    "Volume2D": torch_radon.Volume2D,
    "ParallelBeam": lambda bins, angles, det_spacing, volume: Astra(
        (volume.height, volume.width), angles, bins, det_spacing
    ),
    "FanBeam": lambda bins, angles, source, detector, det_spacing, volume: Astra(
        (volume.height, volume.width), angles, bins, det_spacing, source, detector
    ),
}


@pytest.fixture
def install(monkeypatch):
    """Puts a stand-in where torch-radon would be."""
    yield lambda names: monkeypatch.setitem(sys.modules, "torch_radon", names and types.SimpleNamespace(**names))
    radon._transform.cache_clear()


@pytest.mark.parametrize(("version", "size", "reverse"), [(V1, (48, 48), False), (V2, (40, 52), True)])
@pytest.mark.parametrize("kind", ["parallel", "flat"])
def test_the_back_end_asks_for_the_same_rays(install, monkeypatch, version, size, reverse, kind):
    install(version)
    monkeypatch.setattr(backends, "resolve", lambda name, device: "numba" if name == "auto" else name)  # as on CUDA
    geometry, grid = beam(kind, start_deg=11, reverse_bins=reverse), torchmar.ImageGrid(size=size, pixel_mm=2.2)
    theirs, ours = (torchmar.Projector(geometry, grid, backend=name) for name in ("torch-radon", "auto"))
    image, views = blob(*size), slice(1, None, 4)
    sinogram = ours(image)
    assert relative_error(theirs(image, views=views), sinogram[views]) < 1e-2
    assert relative_error(theirs.adjoint(sinogram), ours.adjoint(sinogram)) < 3e-2
    assert torch.equal(torchmar.FBP(theirs)(sinogram), torchmar.FBP(ours)(sinogram))
    with pytest.raises(torchmar.InputError, match="float64"):
        theirs(image.double())


@pytest.mark.parametrize(
    ("version", "geometry", "grid", "message"),
    [
        (V2, beam("arc"), {}, "an arc detector"),
        (V2, beam("flat", center_bin=30), {}, "a detector offset"),
        (V2, beam("flat"), {"center_mm": (0, 4)}, "an off-centre image"),
        (V1, beam("flat"), {"size": 40}, "multiple of 16"),
        (None, beam("flat"), {}, "build it from source"),
        (V2, beam("flat"), {}, "runs on a CUDA GPU"),
    ],
)
def test_the_back_end_refuses_what_it_cannot_do(install, version, geometry, grid, message):
    install(version)
    grid = torchmar.ImageGrid(**{"size": 32, "pixel_mm": 2} | grid)
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.Projector(geometry, grid, backend="torch-radon")(torch.zeros(grid.size))
