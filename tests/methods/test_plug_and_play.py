import copy
import pickle

import pytest
import torch
from torch import nn

import torchmar
from tests.helpers import projector_of
from torchmar.kernels.filters import blur
from torchmar.solvers.shrinkage import shrink

SHORT = {
    "auto": {"iterations": 4},
    "wpsart-tv": {"iterations": 3, "subsets": 4},
    "wpsart-pics": {"iterations": 3, "prior_iterations": 2, "subsets": 4},
}


class Smoother(nn.Module):
    """A denoiser with a wide hidden layer, which moves a pixel toward its neighbours by about the strength."""

    def __init__(self, width=1):
        super().__init__()
        self.gain = nn.Parameter(torch.full((width,), 0.7))

    def forward(self, image, strength):
        change = blur(image, 1.0, tuple(range(1 - image.ndim, 0))) - image
        return image + strength * torch.tanh((change / strength)[..., None] * self.gain).mean(-1)


class Roughness(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(1.0))

    def forward(self, image):
        squares = image.diff(dim=-1)[..., 1:, :].square() + image.diff(dim=-2)[..., 1:].square()
        return self.weight * (squares + 1e-4).sqrt().flatten(1).sum(1)


def by_tv(image, strength):
    return shrink(image, strength)[0]


def scan_of(geometry, grid, subject, **options):
    return torchmar.simulate(subject, torchmar.Scanner(geometry, grid, torchmar.DataFormat(photons=1e5)), **options)


@pytest.fixture(scope="module")
def scan():
    geometry = torchmar.FanBeam(views=120, bins=110, bin_mm=6.5, source_to_center_mm=560, source_to_detector_mm=980)
    return scan_of(geometry, torchmar.ImageGrid(size=64, pixel_mm=6), "pelvis", metal="steel")


@pytest.fixture(scope="module")
def cone():
    geometry = torchmar.ConeBeam(
        views=40, rows=12, bins=32, row_mm=6, bin_mm=6, source_to_center_mm=300, source_to_detector_mm=450
    )
    grid = torchmar.VolumeGrid(size=24, pixel_mm=4, slices=8, slice_mm=4)
    x, y = (torch.tensor(each) for each in grid.coordinates_mm())
    hu = torch.where(torch.hypot(x, y) < 40, 0.0, -1000.0).expand(8, -1, -1).clone()
    hu[:2], hu[-2:] = -1000, -1000
    mask = torch.zeros(8, 24, 24)
    mask[3:5, 10:12, 14:16] = 1
    return scan_of(geometry, grid, hu.numpy(), metal_mask=mask)


def layer(scan, **options):
    return torchmar.make_method(projector_of(scan.scanner), scan.scanner.data, **options)


def short(scan, **options):
    return torchmar.ShortAuto(projector_of(scan.scanner), scan.scanner.data, **options)


def error(scan, method, image):
    """The RMSE in HU, a pixel clear of the metal."""
    clear = blur(torch.as_tensor(scan.truth_metal), 0.5) == 0
    return (method.to_hu(image) - torch.as_tensor(scan.truth_hu))[..., clear].square().mean().sqrt()


def tissue_of(scan):
    return 0.1929 * (1 + torch.where(torch.tensor(scan.truth_metal) > 0, 0, torch.tensor(scan.truth_hu)) / 1000)


@pytest.mark.parametrize("name", SHORT)
def test_a_denoiser_that_knows_the_truth_helps_and_one_that_does_nothing_does_not(scan, name):
    sinogram, truth = torch.tensor(scan.sinogram), tissue_of(scan)
    errors = []
    for denoiser in (lambda image, _: image, lambda image, _: image.lerp(truth, 0.5).where(image < 0.7, image)):
        method = layer(scan, method=name, denoiser=denoiser, **SHORT[name])
        errors.append(error(scan, method, method(sinogram)))
    assert errors[1] < 0.9 * errors[0]


def test_tv_as_a_denoiser_gives_about_what_auto_gives(scan):
    sinogram = torch.tensor(scan.sinogram)
    own, plugged = layer(scan, iterations=8), layer(scan, iterations=8, denoiser=by_tv)
    assert error(scan, own, plugged(sinogram)) == pytest.approx(float(error(scan, own, own(sinogram))), rel=0.03)


def test_no_denoiser_moves_the_image_further_than_the_papers_steps_would(scan):
    method = layer(scan, method="wpsart-tv", denoiser=lambda image, _: image + 5, step=0.1, decay=0.5, perturbations=3)
    image = torch.zeros(2, 64, 64)
    moved = method.solver.superiorization(image, torch.tensor([-1, 1]))
    torch.testing.assert_close(moved.image.flatten(1).norm(dim=1), torch.tensor([0.175, 0.175 / 4]))
    assert moved.exponent.tolist() == [2, 4]


@pytest.mark.parametrize("kind", ["scan", "cone"])
@pytest.mark.parametrize("name", [*SHORT, "short"])
def test_gradients_reach_a_denoiser_and_a_penalty_for_slices_and_volumes(request, kind, name):
    scan, seen = request.getfixturevalue(kind), set()
    denoiser, penalty = Smoother(), Roughness()
    denoiser.register_forward_pre_hook(lambda _, given: seen.add(torch.broadcast_shapes(*(x.shape for x in given))))
    options = {"denoiser": denoiser, "penalty": penalty, "iterations": 1}
    if name == "short":
        method = short(scan, steps=2, **options)
    else:
        method = layer(scan, method=name, **SHORT[name] | options | ({} if name == "auto" else {"iterations": 2}))
    error(scan, method, method(torch.tensor(scan.sinogram))).backward()
    assert {len(shape) for shape in seen} == {scan.truth_hu.ndim + 1}
    assert set(method.parameters()) == {denoiser.gain, penalty.weight}
    assert all(each.grad.isfinite().all() and each.grad.any() for each in method.parameters())


def test_the_gradient_of_denoising_is_within_a_factor_of_two_of_its_finite_difference(scan):
    """Autograd holds the estimates constant, such as the texture's gain. A short auto has none, and is exact."""

    def loss(denoising):
        method = layer(scan, iterations=4, metal_rays="ignore", denoising=denoising)
        return blur(method(torch.tensor(scan.sinogram)), 0.5).clamp_max(0.25).diff().abs().mean()

    denoising = nn.Parameter(torch.tensor(2.0))
    loss(denoising).backward()
    assert 0.5 < denoising.grad * 0.2 / (loss(2.1) - loss(1.9)) < 2


@pytest.mark.parametrize("name", ["auto", "short"])
def test_a_true_prior_steers_the_image_toward_it(scan, name):
    sinogram, truth = torch.tensor(scan.sinogram), tissue_of(scan)
    errors = {}
    for alpha in (1.0, 0.5, 0.1):
        method = layer(scan, iterations=8, alpha=alpha) if name == "auto" else short(scan, steps=12, alpha=alpha)
        errors[alpha] = error(scan, method, method(sinogram, prior=truth))
    assert errors[0.1] < errors[0.5] < 0.95 * errors[1.0]


@pytest.mark.parametrize("name", ["nmar", "wpsart-pics", "auto"])
def test_a_prior_that_still_holds_its_metal_does_as_well_as_one_without(scan, name):
    method, sinogram = layer(scan, method=name, **SHORT.get(name, {})), torch.tensor(scan.sinogram)
    result = layer(scan, method="nmar").run(sinogram)
    without = result.image.masked_fill(result.metal, 0.1929)
    errors = [error(scan, method, method(sinogram, prior=prior)) for prior in (result.image, without)]
    assert errors[0] < 1.05 * errors[1]
    with pytest.raises(torchmar.InputError, match="seems to be in HU"):
        method(sinogram, prior=method.to_hu(without))


@pytest.mark.parametrize(("name", "images_per_step"), [("short", 1.5), ("auto", 3.0)])
def test_memory_grows_by_about_an_image_for_each_step_however_wide_the_network(scan, name, images_per_step):
    """Each step of the whole auto also keeps the weights of its block of views."""

    def kept(steps):
        stored = {}

        def keep(tensor):
            stored[tensor.untyped_storage().data_ptr()] = tensor
            return tensor

        options = {"denoiser": Smoother(width=32)}
        method = (
            short(scan, steps=steps, iterations=1, **options)
            if name == "short"
            else layer(scan, iterations=steps, **options)
        )
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            method(torch.tensor(scan.sinogram))
        return sum(each.untyped_storage().nbytes() for each in stored.values())

    assert (kept(10) - kept(6)) / 4 < images_per_step * 64 * 64 * 4


@pytest.mark.parametrize(
    ("denoiser", "message"),
    [
        (lambda image, _: image[:, None], "gave shape"),
        (lambda image, _: image.numpy(), "gave a ndarray"),
        (lambda image, _: image / 0, "NaN or inf"),
        ("bm3d", "cannot be called"),
    ],
)
def test_a_bad_denoiser_is_named(scan, denoiser, message):
    with pytest.raises(torchmar.InputError, match=message):
        layer(scan, denoiser=denoiser)(torch.tensor(scan.sinogram))


def test_a_method_without_a_loop_says_that_it_ignores_a_denoiser(scan):
    with pytest.warns(torchmar.TorchmarWarning, match="nmar does not read denoiser"):
        layer(scan, method="nmar", denoiser=by_tv)


def test_a_short_auto_starts_from_auto_and_gets_no_worse_with_tv(scan):
    sinogram = torch.tensor(scan.sinogram)
    expected, method = layer(scan)(sinogram), short(scan, steps=0)
    fit = method.fit(sinogram)
    torch.testing.assert_close(method(fit), expected)
    method.steps = 20
    assert error(scan, method, method(fit)) < 1.02 * error(scan, method, expected)


def test_the_steps_of_a_short_auto_undo_what_the_data_contradict(scan):
    spot = torch.zeros(64, 64)
    spot[16:26, 27:37] = 0.05
    changes = iter([spot, *[0] * 5])
    fit = short(scan, iterations=2).fit(torch.tensor(scan.sinogram))
    with torch.no_grad():
        spoilt = short(scan, steps=6, denoiser=lambda image, _: image + next(changes))(fit)
        plain = short(scan, steps=6, denoiser=lambda image, _: image)(fit)
    assert (spoilt - plain)[18:24, 29:35].mean().abs() < 0.2 * spot.max()


@pytest.mark.parametrize("kind", ["scan", "cone"])
def test_a_short_auto_has_the_gradient_of_finite_differences(request, kind):
    scan = request.getfixturevalue(kind)
    denoiser, denoising = Smoother(), nn.Parameter(torch.tensor(1.0))
    method = short(scan, denoiser=denoiser, denoising=denoising, iterations=1)
    fit = method.fit(torch.tensor(scan.sinogram))
    error(scan, method, method(fit)).backward()
    for parameter in (denoiser.gain, denoising):
        with torch.no_grad():
            parameter += 0.02
            above = error(scan, method, method(fit))
            parameter -= 0.04
            below = error(scan, method, method(fit))
            parameter += 0.02
        assert float(parameter.grad) == pytest.approx(float(above - below) / 0.04, rel=0.03)


def test_fits_are_stored_and_collated_and_serve_a_zoomed_image(scan, tmp_path):
    zoom = torchmar.Projector(scan.scanner.geometry, torchmar.ImageGrid(size=(24, 40), pixel_mm=6))
    method = torchmar.ShortAuto(zoom, scan.scanner.data, denoiser=Smoother(), iterations=2)
    sinograms = torch.tensor(scan.sinogram) * torch.tensor([1.0, 0.9])[:, None, None]
    fits = [method.fit(each) for each in sinograms]
    torch.save(fits[0], tmp_path / "fit.pt")
    together = method(torch.utils.data.default_collate([torch.load(tmp_path / "fit.pt"), fits[1]]))
    assert together.shape == (2, 24, 40)
    torch.testing.assert_close(together[1], method(sinograms[1]))
    assert method.to_hu(together[0]).sub(method.to_hu(fits[0]["image"])).abs().median() < 30
    for other in (pickle.loads(pickle.dumps(method)), copy.deepcopy(method)):
        torch.testing.assert_close(other(fits[1]), together[1])
    with pytest.raises(torchmar.InputError, match="fit's image"):
        short(scan)(fits[0])
    with pytest.raises(torchmar.InputError, match="later torchmar"):
        method(fits[0] | {"version": torch.tensor(2)})


def test_what_was_withheld_points_toward_the_truth_and_reaches_the_denoiser_as_a_guide():
    geometry = torchmar.FanBeam(views=120, bins=110, bin_mm=6.5, source_to_center_mm=560, source_to_detector_mm=980)
    scan = scan_of(geometry, torchmar.ImageGrid(size=64, pixel_mm=6), "pelvis", noise=False)
    method = short(scan, denoiser=lambda image, _, guide: image + guide, steps=1, metal_rays="ignore")
    fit = method.fit(torch.tensor(scan.sinogram))
    errors = [error(scan, method, method(fit, guide=share * fit["withheld"])) for share in (-0.3, 0, 0.3)]
    assert errors[0] > errors[1] > errors[2]


def test_a_fit_from_inference_mode_trains_and_its_guide_has_the_shape_of_the_images(scan):
    gain = nn.Parameter(torch.tensor(0.1))
    method = short(scan, denoiser=lambda image, _, guide: torch.stack([image, gain * guide]).sum(0), iterations=1)
    with torch.inference_mode():
        fit = method.fit(torch.tensor(scan.sinogram))
    error(scan, method, method(fit, guide=fit["withheld"])).backward()
    assert gain.grad != 0
    with pytest.raises(torchmar.InputError, match="one for each scan"):
        method(fit, prior=torch.zeros(2, 64, 64))


def test_reconstruct_takes_a_denoiser_as_make_method_does(scan):
    calls = []

    def counted(image, strength):
        calls.append(image.shape)
        return by_tv(image, strength)

    hu = torchmar.reconstruct(scan, denoiser=counted, iterations=2)
    assert calls
    assert abs(hu - torchmar.reconstruct(scan, iterations=2)).mean() < 10
