"""torch-radon's conventions, both ways. Its own tests equate it with ASTRA, which therefore stands in for it."""

import pickle
import sys
import types

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d

import torchmar
from tests.helpers import beam, corrected_slice, noise, relative_error
from torchmar.compat import torch_radon
from torchmar.projection import backends
from torchmar.projection.backends import radon
from torchmar.support.description import Description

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
    transposed = torch.autograd.functional.vjp(ours.forward, image, sinogram)[1]
    coarse = [avg_pool2d(each, 4) for each in (transposed, peer.backward(sinogram))]  # the two differ in their moiré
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
    assert torch.equal(torch.autograd.grad(sinogram.sum(), image)[0] > 0, back > 0)


def backward_by_the_book(sinogram, size, angles, spacing, *fan, center=(0, 0), side=1):
    """Pixel by pixel, between the two nearest bins, with 0 beyond the detector."""
    (height, width), bins = size, sinogram.shape[1]
    x = center[0] + side * (np.arange(width) - (width - 1) / 2)
    y = center[1] + side * (np.arange(height)[:, None] - (height - 1) / 2)
    positions, image = (np.arange(-1, bins + 1) - (bins - 1) / 2) * spacing, np.zeros(size)
    for angle, row in zip(angles, sinogram.numpy(), strict=True):
        magnified = sum(fan) / (fan[0] - x * np.sin(angle) - y * np.cos(angle)) if fan else 1
        u = (x * np.cos(angle) - y * np.sin(angle)) * magnified
        image += np.interp(u, positions, np.pad(row, 1)) * magnified / spacing
    return image


def volume_of(height, width, **more):
    volume = torch_radon.Volume2D(**more)
    volume.set_size(height, width)
    return volume


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("fan", [(), (40, 25), (200, 90)])  # a far source takes the vector kernels
def test_backward_interpolates_for_each_pixel(fan, dtype, tolerance):
    kind, sinogram = torch_radon.FanBeam if fan else torch_radon.ParallelBeam, noise(30, 41)
    volume = volume_of(36, 44, center=(2, -3), voxel_size=(0.8, 0.8))
    found = kind(41, ANGLES, *fan, det_spacing=1.3, volume=volume).backward(sinogram.to(dtype))
    expected = backward_by_the_book(sinogram, (36, 44), ANGLES, 1.3, *fan, center=(2, -3), side=0.8)
    assert relative_error(found, expected) < tolerance


def test_a_fan_beam_fbp_has_no_moire():
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    transform, radii = torch_radon.RadonFanbeam(64, angles, 269, 269, 168), np.hypot(*np.mgrid[-31.5:32, -31.5:32])
    offsets = 269 * np.sin(np.arctan((np.arange(168) - 83.5) * 2 / 538))
    sinogram = torch.tensor(2 * np.sqrt((28**2 - offsets**2).clip(0)), dtype=torch.float32).expand(180, -1)
    found = transform.backward(transform.filter_sinogram(sinogram)).numpy()[radii < 20]
    assert abs(found.mean() - 1) < 0.01
    assert found.std() < 0.003


@pytest.mark.parametrize(("name", "shape"), [("forward", (8, 8)), ("backward", (5, 9)), ("filter_sinogram", (5, 9))])
def test_gradients_are_exact(name, shape):
    call = getattr(torch_radon.RadonFanbeam(8, ANGLES[::6], 12, 7, 9, clip_to_circle=True), name)
    with torch.inference_mode():  # what this leaves in a cache must serve autograd too
        call(noise(*shape))
    assert torch.autograd.gradcheck(call, noise(*shape).requires_grad_())
    assert torch.autograd.gradgradcheck(
        lambda each: call(each).square(), noise(*shape).requires_grad_(), fast_mode=True
    )


def test_a_call_takes_other_angles_and_another_volume():
    transform, some = torch_radon.FanBeam(64, ANGLES), torch.tensor(ANGLES[3::7])
    sinogram = transform.forward(blob(), angles=some)
    torch.testing.assert_close(sinogram, transform.forward(blob())[3::7])
    found = transform.backward(sinogram, angles=some, volume=volume_of(20, 30))
    assert relative_error(found, backward_by_the_book(sinogram, (20, 30), ANGLES[3::7], 2, 64, 64)) < 1e-5
    assert transform.backward(torch.zeros(30, 64)).shape == (48, 48)


@pytest.mark.parametrize(("kind", "sign"), [(torch_radon.Radon, -1), (torch_radon.ParallelBeam, 1)])
def test_angles_are_negated_in_v1_and_can_be_replaced(kind, sign):
    transform = kind(48, ANGLES)
    np.testing.assert_allclose(transform.angles, sign * ANGLES, rtol=1e-6)
    whole = transform.forward(blob())
    transform.angles = transform.angles.to("cpu")
    assert torch.equal(transform.forward(blob()), whole)
    transform.angles = transform.angles[::2]
    assert relative_error(transform.forward(blob()), whole[::2]) < 1e-5


def test_building_again_validates_and_copies_nothing(monkeypatch):
    def fbp(sinogram):
        transform = torch_radon.RadonFanbeam(48, ANGLES.copy(), 90)
        return transform.backward(transform.filter_sinogram(sinogram))

    sinogram = torch.empty(30, 48, device="meta")  # and no .to() is needed
    fbp(sinogram)
    monkeypatch.setattr(Description, "__init__", None)
    monkeypatch.setattr(torch, "tensor", None)
    assert fbp(sinogram).is_meta


def test_a_transform_compiles_to_one_graph():
    transform = torch_radon.RadonFanbeam(48, ANGLES, 90, clip_to_circle=True)

    def fbp(image):
        return transform.backward(transform.filter_sinogram(transform(image), "hann"))

    torch.testing.assert_close(torch.compile(fbp, fullgraph=True, backend="eager")(blob()), fbp(blob()))


def test_after_install_the_old_imports_work(monkeypatch):
    for name in ("", ".radon", ".shearlet", ".solvers", ".volumes"):
        monkeypatch.setitem(sys.modules, f"torch_radon{name}", None)
    torch_radon.install()
    torch_radon.install()
    import torch_radon as theirs
    from torch_radon.radon import FanBeam
    from torch_radon.shearlet import ShearletTransform
    from torch_radon.solvers import cg
    from torch_radon.volumes import Volume2D

    assert (theirs, FanBeam, cg, Volume2D) == (torch_radon, theirs.FanBeam, theirs.solvers.cg, theirs.Volume2D)
    with pytest.raises(torchmar.InputError, match="no shearlets"):
        ShearletTransform(64, 64, [0.5] * 3)
    with pytest.raises(torchmar.InputError, match="stand-in"):
        torchmar.Projector(beam("flat"), torchmar.ImageGrid(size=32, pixel_mm=2), backend="torch-radon")
    monkeypatch.setitem(sys.modules, "torch_radon", types.ModuleType("torch_radon"))
    with pytest.raises(torchmar.InputError, match="already imported"):
        torch_radon.install()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torch_radon.ParallelBeam(8, ANGLES).backward(torch.zeros(30, 8)), "call forward first"),
        (lambda: torch_radon.ParallelBeam(8, (0.0, 0.5, 1.0)), "three angles as a list"),
        (lambda: torch_radon.Volume2D(voxel_size=(1, 2)), "not square"),
        (lambda: torch_radon.ParallelBeam(8, ANGLES).forward(blob(), np.zeros((2, 5))), "one list of angles"),
        (lambda: torch_radon.Radon(8, ANGLES).backward(torch.zeros(30, 8), angles=[0.0]), r"not \(\.\.\., 1, 8\)"),
        (lambda: torch_radon.Radon(8, ANGLES).backward(torch.zeros(30, 8), volume=8), "give a Volume2D"),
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
    ("version", "grid"), [(V2, {"center_mm": (0, 4)}), (V1, {"size": 40}), (V1, {"size": (16, 32)})]
)
def test_the_usual_back_end_serves_the_grids_that_torch_radon_cannot(install, version, grid):
    install(version)
    grid = torchmar.ImageGrid(**{"size": 32, "pixel_mm": 2} | grid)
    theirs, ours = (torchmar.Projector(beam("flat"), grid, backend=name) for name in ("torch-radon", "auto"))
    assert theirs.backend_on("cpu") == "numba"
    assert torch.equal(theirs.adjoint(theirs(blob(*grid.size))), ours.adjoint(ours(blob(*grid.size))))


def test_the_default_method_and_image_correction_run_on_the_back_end(install, monkeypatch):
    install(V1)
    monkeypatch.setattr(backends, "resolve", lambda name, device: "numba" if name == "auto" else name)
    geometry = beam("flat", views=72, bins=80, bin_mm=4.9, source_to_center_mm=560, source_to_detector_mm=980)
    grid, data = torchmar.ImageGrid(size=48, pixel_mm=7.4), torchmar.DataFormat(kind="counts", kvp=120, photons=2e6)
    scan = torchmar.simulate("pelvis", torchmar.Scanner(geometry, grid, data))

    def reconstruct(name):
        method = torchmar.make_method(torchmar.Projector(geometry, grid, backend="torch-radon"), data, method=name)
        return method.to_hu(method(torch.tensor(scan.sinogram))).numpy()

    def error(hu):
        return np.sqrt(np.mean((hu - scan.truth_hu)[scan.truth_metal == 0] ** 2))

    fbp = reconstruct("fbp")
    assert error(reconstruct("auto")) < error(fbp) / 2
    assert radon._transform.cache_info().currsize
    for image, used in ((fbp, True), (fbp[3:-2], False)):  # v1 takes only the square
        radon._transform.cache_clear()
        theirs, ours = (corrected_slice(image, 7.4, name).image for name in ("torch-radon", "auto"))
        assert (theirs - ours).abs().mean() < 0.1 < (ours - torch.tensor(image)).abs().mean()
        assert bool(radon._transform.cache_info().currsize) == used


@pytest.mark.parametrize(
    ("version", "geometry", "message"),
    [
        (V2, beam("arc"), "an arc detector"),
        (V2, beam("flat", center_bin=30), "a detector offset"),
        (None, beam("flat"), "build it from source"),
        (V2, beam("flat"), "runs on a CUDA GPU"),
    ],
)
def test_the_back_end_refuses_what_it_cannot_do(install, version, geometry, message):
    install(version)
    grid = torchmar.ImageGrid(size=32, pixel_mm=2)
    with pytest.raises(torchmar.InputError, match=message):
        torchmar.Projector(geometry, grid, backend="torch-radon")(torch.zeros(grid.size))
