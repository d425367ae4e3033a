"""The adapter against the real deepinv. `.ci/run` runs this file in an environment that has it."""

import importlib
import re
import sys

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchmar
from tests.helpers import ROOT, beam, noise, projector_of, relative_error, tiny_projector

deepinv = pytest.importorskip("deepinv", reason='deepinv is not installed; run: pip install ".[deepinv]" ptwt')

from torchmar.compat.deepinv import Denoiser, PolyenergeticTomography, Tomography  # noqa: E402

models = deepinv.models
GREY = {"in_channels": 1, "out_channels": 1}
BEAMS = ["parallel", "flat", "arc", "cone", "helix"]
POLYENERGETIC = [torchmar.PolyenergeticProjector, torchmar.WaterCorrectedProjector]


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def projector(kind):
    if kind not in ("cone", "helix"):
        return torchmar.Projector(
            beam(kind, views=48, bins=48, bin_mm=6), torchmar.ImageGrid(size=(24, 28), pixel_mm=7)
        )
    orbit = {"arc_deg": 720, "feed_mm": 20} if kind == "helix" else {}
    distances = {"source_to_center_mm": 600, "source_to_detector_mm": 900}
    geometry = torchmar.ConeBeam(views=36, rows=16, bins=32, row_mm=12, bin_mm=12, **distances, **orbit)
    return torchmar.Projector(geometry, torchmar.VolumeGrid(size=(16, 18), pixel_mm=10, slices=6, slice_mm=10))


def blob(A):
    """Two smooth images ``(2, 1, ...)``, no denser than water."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in A.image_shape), indexing="ij")
    one = torch.exp(-4 * sum(axis.square() for axis in axes))
    return torch.stack([0.19 * one, 0.1 * one.roll(1, -1)])[:, None]


def band(*leading):
    image = torch.full((*leading, 32, 40), 0.2)
    image[..., 8:24] = 0.35
    return image


def spectrum(weights=(1.0, 2.0, 1.0)):
    return torchmar.Spectrum([40, 60, 100], weights)


def drunet(**more):
    return models.DRUNet(nc=(4, 4, 4, 4), nb=1, pretrained=None, **more)


def solver(kind, stepsize, steps=10, **more):
    start = {"custom_init": lambda y, physics: physics.A_dagger(y)}
    return kind(data_fidelity=deepinv.optim.L2(), stepsize=stepsize, max_iter=steps, **start, **more)


@pytest.mark.parametrize("kind", BEAMS)
def test_the_linear_physics_projects_transposes_and_inverts(kind):
    A = projector(kind)
    physics, image = Tomography(A), blob(A)
    assert isinstance(physics, deepinv.physics.LinearPhysics)
    assert torch.equal(physics(image), A(image))
    assert physics.adjointness_test(image, num_samples=3) < 1e-4
    assert relative_error(physics.A_dagger(physics(image)), image) < 0.15


def test_the_norm_and_least_squares_are_those_of_the_matrix():
    A = tiny_projector()
    physics, matrix = Tomography(A, max_iter=300, tol=1e-9), A(torch.eye(72).double().reshape(72, 8, 9)).flatten(1).T
    found = physics.compute_sqnorm(noise(1, 1, 8, 9), tol=1e-7, verbose=False)
    assert float(found) == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2) ** 2), rel=1e-4)
    sinogram = noise(1, 1, 12, 14)
    assert (
        relative_error(physics.A_dagger(sinogram, fbp=False).flatten(), matrix.pinverse() @ sinogram.flatten()) < 1e-3
    )


def test_the_window_and_the_noise_model_are_used():
    A = projector("flat")
    physics, image = Tomography(A, window="hann", noise_model=deepinv.physics.GaussianNoise(0.1)), blob(A)
    assert torch.equal(physics.A_dagger(A(image)), torchmar.FBP(A, window="hann")(A(image)))
    assert float((physics(image) - A(image)).std()) == pytest.approx(0.1, rel=0.1)
    assert float((physics(image, sigma=0.3) - A(image)).std()) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(("name", "stepsize", "sigma"), [("PGD", 1, 0.004), ("HQS", 10, 0.02)])
@pytest.mark.parametrize("kind", ["flat", "cone"])
def test_plug_and_play_beats_fbp(kind, name, stepsize, sigma):
    A = projector(kind)
    physics, image = Tomography(A, noise_model=deepinv.physics.GaussianNoise(0.2)), blob(A)
    sinogram, stepsize = physics(image), stepsize / physics.compute_sqnorm(image, verbose=False).item()
    prior = deepinv.optim.PnP(models.TVDenoiser(n_it_max=30))
    found = solver(getattr(deepinv.optim, name), stepsize, 5, prior=prior, sigma_denoiser=sigma)(sinogram, physics)
    assert relative_error(found, image) < 0.7 * relative_error(physics.A_dagger(sinogram), image)


@pytest.mark.parametrize("model", POLYENERGETIC)
@pytest.mark.parametrize("kind", ["flat", "cone"])
def test_the_polyenergetic_physics_inverts_water_with_one_correction(kind, model):
    A = projector(kind)
    physics, image = PolyenergeticTomography(model(A, spectrum(), ["water", "bone"])), blob(A)
    assert not isinstance(physics, deepinv.physics.LinearPhysics)
    assert torch.equal(physics(image), physics.model(image))
    assert relative_error(physics.A_dagger(physics(image)), Tomography(A).A_dagger(A(image))) < 1e-3


@pytest.mark.parametrize("model", POLYENERGETIC)
def test_the_jacobian_is_that_of_finite_differences(model):
    physics = PolyenergeticTomography(model(tiny_projector(), spectrum()))
    image, direction, sinogram = noise(1, 1, 8, 9).abs() / 3, noise(1, 1, 8, 9, seed=1), noise(1, 1, 12, 14, seed=2)
    steps = 1e-7 * torch.eye(72).double().reshape(72, 1, 8, 9)
    jacobian = (physics(image + steps) - physics(image - steps)).flatten(1).T / 2e-7
    assert relative_error(physics.A_jvp(image, direction).flatten(), jacobian @ direction.flatten()) < 1e-4
    assert relative_error(physics.A_vjp(image, sinogram).flatten(), sinogram.flatten() @ jacobian) < 1e-4
    assert float(physics.compute_norm(image)) == pytest.approx(float(torch.linalg.matrix_norm(jacobian, 2) ** 2), 1e-2)


@pytest.mark.parametrize("model", POLYENERGETIC)
def test_gradient_steps_undo_the_hardening_in_metal(model):
    A = projector("flat")
    physics, image = PolyenergeticTomography(model(A, spectrum())), blob(A)
    image[..., 10:14, 12:16] = 2.0
    sinogram, stepsize = physics(image), 1 / Tomography(A).compute_sqnorm(image, verbose=False).item()
    found = solver(deepinv.optim.PGD, stepsize, 40)(sinogram, physics)
    assert relative_error(found, image) < 0.8 * relative_error(physics.A_dagger(sinogram), image)
    from_the_default = deepinv.optim.PGD(data_fidelity=deepinv.optim.L2(), stepsize=0, max_iter=1)(sinogram, physics)
    assert torch.equal(from_the_default, A.adjoint(sinogram))


def test_gradients_pass_through_an_unfolded_solver_to_the_readings_and_the_spectrum():
    A, weights = tiny_projector(), nn.Parameter(torch.tensor([1.0, 2.0, 1.0]).double())
    polyenergetic = PolyenergeticTomography(torchmar.PolyenergeticProjector(A, spectrum(weights)))
    assert [*polyenergetic.parameters()] == [weights]
    unfolded = solver(deepinv.optim.PGD, 0.01, 2, unfold=True, trainable_params=["stepsize"])
    sinogram = A(blob(A).double()[:1]).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: unfolded(y, Tomography(A)), sinogram, fast_mode=True)
    assert torch.autograd.gradcheck(lambda y, _: unfolded(y, polyenergetic), (sinogram, weights), fast_mode=True)


@pytest.mark.parametrize("model", [None, *POLYENERGETIC])
def test_physics_can_be_cloned_loaded_and_moved(model):
    A = tiny_projector()
    physics, image = PolyenergeticTomography(model(A, spectrum())) if model else Tomography(A), blob(A)
    twin = physics.clone()
    twin.load_state_dict(physics.state_dict())
    found = twin.to(torch.float64).A_dagger(twin(image.double()))
    assert found.dtype == torch.float64
    assert relative_error(found, physics.A_dagger(physics(image))) < 1e-4
    assert {buffer.device.type for buffer in twin.to("meta").buffers()} == {"meta"}
    assert twin.A_dagger(twin.A(image.to("meta"))).shape == image.shape


def test_the_wrong_operator_or_shape_is_refused():
    A = projector("cone")
    with pytest.raises(torchmar.InputError, match="use PolyenergeticTomography"):
        Tomography(torchmar.PolyenergeticProjector(A, spectrum()))
    with pytest.raises(torchmar.InputError, match="use Tomography"):
        PolyenergeticTomography(A)
    with pytest.raises(torchmar.InputError, match=r"not \(\.\.\., 36, 16, 32\)"):
        Tomography(A).A_dagger(torch.zeros(1, 1, 16, 36, 32))


def wavelet(**more):
    pytest.importorskip("ptwt", reason="deepinv's wavelet denoiser needs ptwt")
    return models.WaveletDenoiser(level=2, wv="haar", **more)


CLASSICAL = {
    "tv": lambda: Denoiser(models.TVDenoiser(n_it_max=100)),
    "median": lambda: Denoiser(models.MedianFilter(3)),
    "wavelet": lambda: Denoiser(wavelet()),
    "wavelet, by numbers": lambda: Denoiser(wavelet(), sigma="number"),
}


@pytest.mark.parametrize("name", CLASSICAL)
@pytest.mark.parametrize("leading", [(1,), (2,), (2, 3)])
def test_classical_denoisers_remove_noise(name, leading):
    truth = band(*leading)
    strength = torch.tensor([0.01, 0.03])[: len(truth)].reshape(-1, *[1] * (truth.ndim - 1))
    found = CLASSICAL[name]()(truth + strength * torch.randn_like(truth), strength)
    assert (((found - truth) / strength).square().mean((-2, -1)).sqrt() < 0.7).all()


def test_a_model_of_volumes_gets_them_whole():
    image, strength = band(2, 8) + 0.02 * torch.randn(2, 8, 32, 40), torch.tensor([0.02, 0.01])
    found = Denoiser(wavelet(wvdim=3), dims=3)(image, strength.reshape(2, 1, 1, 1))
    assert torch.allclose(found, wavelet(wvdim=3)(image[:, None], strength)[:, 0], atol=1e-6)


@pytest.mark.parametrize("sigma", ["batch", "number", "map"])
def test_a_network_sees_scaled_grey_slices_with_their_own_strength(sigma):
    network, image, strength = drunet(), 0.8 * torch.rand(2, 2, 32, 40), 0.1 * torch.rand(2, 2, 32, 1)
    found = Denoiser(network, white_per_cm=0.8, channels=3, sigma=sigma)(image, strength)
    for index in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        level = strength[index].expand(1, 1, 32, 40) if sigma == "map" else strength[index].square().mean().sqrt()
        expected = 0.8 * network(image[index].expand(1, 3, 32, 40) / 0.8, level / 0.8).mean((0, 1))
        assert torch.allclose(found[index], expected, atol=1e-6)


def test_the_noise_level_goes_by_name_where_a_physics_comes_second():
    found = Denoiser(lambda y, physics=None, sigma=None: y + sigma, sigma="number")(band(1), 0.01)
    assert torch.allclose(found, band(1) + 0.01)


def test_metal_is_kept_from_the_model_and_noise_in_air_is_not():
    median, image = models.MedianFilter(3), 0.01 * torch.randn(1, 32, 40)
    image[0, 10:14, 10:14] = 3.0
    seen = []
    median.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    found = Denoiser(median)(image, 0.01)
    assert seen[0].max() < 1.1
    assert torch.allclose(found[0, 11:13, 11:13], torch.tensor(3.0))
    assert found[0, 16:].std() < 0.005
    assert found[0, 16:].mean().abs() < 0.002


def test_no_strength_changes_nothing_and_has_finite_gradients():
    image, strength = band(1).requires_grad_(), torch.zeros(1, 1, 1, requires_grad=True)
    found = Denoiser(models.TVDenoiser(n_it_max=5))(image, strength)
    assert torch.allclose(found, image, atol=1e-5)
    assert all(each.isfinite().all() for each in torch.autograd.grad(found.square().sum(), (image, strength)))


@pytest.mark.parametrize("model", [models.TVDenoiser, models.TGVDenoiser])
def test_iterative_denoisers_forget_their_last_image(model):
    f, image = Denoiser(model(n_it_max=5)), (band(1) + 0.02 * torch.randn(1, 32, 40)).requires_grad_()
    plain, again = f(image, 0.02), checkpoint(f, image, 0.02, use_reentrant=False)
    assert torch.equal(plain, again)
    assert torch.equal(*(torch.autograd.grad(each.square().sum(), image)[0] for each in (plain, again)))


NETWORKS = {
    "dncnn": lambda: Denoiser(models.DnCNN(depth=3, nf=4, pretrained=None), channels=3),
    "dncnn of volumes": lambda: Denoiser(models.DnCNN(depth=3, nf=4, pretrained=None, dim=3, **GREY), dims=3),
    "drunet": lambda: Denoiser(drunet(**GREY), sigma="map"),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_train_and_follow_the_module(name):
    f, truth = NETWORKS[name](), band(1, 2)
    image, optimiser, losses = truth + 0.02 * torch.randn_like(truth), torch.optim.Adam(f.parameters(), 0.003), []
    for _ in range(10):
        optimiser.zero_grad()
        losses.append((f(image, 0.02) - truth).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.9 * losses[0]
    assert all(parameter.grad is not None for parameter in f.model.parameters())
    assert f(image.double(), 0.02).dtype == torch.float64
    assert torch.allclose(f(image, 0.02), f.to(torch.float64)(image, 0.02), atol=1e-5)
    assert f.to("meta")(image.to("meta"), torch.tensor(0.02)).shape == image.shape


def test_gradients_reach_the_image_and_the_strength():
    image, strength = band(2).double() + 0.1 * noise(2, 32, 40), noise(2, 32, 40, seed=1).abs() / 50
    inputs = image.requires_grad_(), strength.requires_grad_()
    assert torch.autograd.gradcheck(Denoiser(drunet(**GREY)).double(), inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "image", "strength", "cause"),
    [
        ({"model": models.TVDenoiser}, band(1), 0.1, "is no denoiser"),
        ({"model": lambda x, sigma: x[..., 1:]}, band(1), 0.1, "should keep the shape"),
        ({"sigma": 0.1}, band(1), 0.1, "strength comes with each call"),
        ({"white_per_cm": 0}, band(1), 0.1, "white_per_cm = 0"),
        ({"channels": 0}, band(1), 0.1, "channels = 0"),
        ({"dims": 3}, band(1), 0.1, "use a 2-D model"),
        ({}, band(), 0.1, r"takes \(N, H, W\)"),
        ({}, band(1).long(), 0.1, r"\.float\(\)"),
        ({}, band(2), torch.ones(2), r"has shape \(2, 1, 1\)"),
    ],
)
def test_a_denoiser_refuses_bad_input(options, image, strength, cause):
    with pytest.raises(torchmar.InputError, match=cause):
        Denoiser(**{"model": models.MedianFilter(3)} | options)(image, strength)


def test_a_colour_networks_error_points_to_the_channels():
    with pytest.raises(RuntimeError, match=r"check that it suits .*channels=1"):
        Denoiser(drunet())(band(1), 0.01)


def test_a_network_trains_inside_auto():
    data = torchmar.DataFormat(kind="counts", kvp=120, photons=1e5)
    scanner = torchmar.Scanner(
        beam("flat", views=36, bins=48, bin_mm=8), torchmar.ImageGrid(size=32, pixel_mm=11), data
    )
    counts, f = torch.tensor(torchmar.simulate("pelvis", scanner).sinogram), NETWORKS["dncnn"]()
    method = torchmar.make_method(projector_of(scanner), data, denoiser=f, iterations=2)
    assert {*f.parameters()} <= {*method.parameters()}
    method(counts).square().mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in f.parameters())
    assert f.model.in_conv.weight.grad.abs().sum() > 0


def test_without_deepinv_the_import_says_what_to_install(monkeypatch):
    for name in [name for name in sys.modules if "deepinv" in name.split(".")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "deepinv", None)  # Python's way to block an import
    with pytest.raises(ImportError, match="pip install deepinv"):
        importlib.import_module("torchmar.compat.deepinv")


def test_the_examples_run():
    examples = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "deepinv.md").read_text("utf-8"), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
