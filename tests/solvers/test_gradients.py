"""Gradients through the unrolled solver and the whole method, against finite differences."""

import functools
import weakref

import pytest
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import torchmar
from tests.helpers import beam, noise
from tests.solvers.test_sart import ENERGIES, PROJECTOR, WEIGHTS, problem


class Learned(nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = nn.Parameter(noise(2, 1, 3, 3))

    def forward(self, image):
        features = torch.conv2d(image.reshape(-1, 1, *image.shape[-2:]), self.filters)
        return features.square().log1p().sum((1, 2, 3)).reshape(image.shape[:-2])


def inputs():
    sinogram, weights, prior = problem()
    numbers = {"alpha": 0.4, "step": 0.3, "decay": 0.8, "relaxation": 0.9, "spectrum": WEIGHTS}
    tensors = {"sinogram": sinogram, "weights": weights, "prior": prior, "start": prior + 0.01 * noise(8, 9, seed=5)}
    return tensors | {name: torch.tensor(value, dtype=torch.float64) for name, value in numbers.items()}


def build(given, base, iterations=2, **options):
    penalty = torchmar.PriorImagePenalty(alpha=given["alpha"], base=base)
    options = {"perturbations": 2, "step": given["step"], "decay": given["decay"]} | options
    return torchmar.BlockSART(
        torchmar.PolyenergeticProjector(PROJECTOR, torchmar.Spectrum(ENERGIES, given["spectrum"])),
        subsets=2,
        iterations=iterations,
        relaxation=given["relaxation"],
        superiorization=torchmar.Superiorization(penalty, **options),
    )


def solve(given, base=None, callback=None, **options):
    arguments = {name: given[name] for name in ("start", "weights", "prior")}
    return build(given, base, **options)(given["sinogram"], callback=callback, **arguments)


def check_slopes(loss, given, *, step=1e-7, tolerance=1e-4, directions=None):
    """For each tensor in turn, the derivative along one direction equals a central difference."""
    leaves = {name: tensor.clone().requires_grad_() for name, tensor in given.items()}
    gradients = torch.autograd.grad(loss(leaves), list(leaves.values()))
    for (name, tensor), gradient in zip(given.items(), gradients, strict=True):
        direction = directions[name] if directions else noise(tensor.numel(), seed=3).reshape(tensor.shape) * tensor
        with torch.no_grad():
            above, below = (loss(given | {name: tensor + sign * step * direction}) for sign in (1, -1))
        expected = float(above - below) / (2 * step)
        assert expected != 0, name
        assert float((gradient * direction).sum()) == pytest.approx(expected, rel=tolerance), name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"line_search": False},
        {"base": torchmar.TotalVariation(epsilon=2.0), "exact_gradients": False},  # short steps need no damping
    ],
    ids=["line search", "fixed schedule", "damped"],
)
def test_gradients_reach_every_input_and_setting(options):
    told = []
    given = inputs() | ({"step": torch.tensor(0.03, dtype=torch.float64)} if "base" in options else {})
    check_slopes(lambda given: (solve(given, callback=told.append, **options) * noise(8, 9)).sum(), given)
    if "base" not in options:
        assert any(each.scalars["rejected"] for each in told) == options.get("line_search", True)


def test_gradients_reach_a_learned_penalty_even_under_functional_call():
    given = inputs()
    solver, path = build(given, Learned()), "superiorization.penalty."

    def loss(tensors):
        arguments = {"start": given["start"], "prior": given["prior"]}
        return (torch.func.functional_call(solver, tensors, given["sinogram"], arguments) * noise(8, 9)).sum()

    others = {f"{path}base.filters": noise(2, 1, 3, 3, seed=1), f"{path}alpha": given["alpha"] / 2}
    check_slopes(loss, others | {"model.spectrum.weights": given["spectrum"].flip(0)})


@pytest.mark.parametrize("exact", [True, False])
def test_the_solver_has_second_derivatives(exact):
    given = inputs() | {"step": torch.tensor(0.01, dtype=torch.float64)}

    def image(prior):
        return solve(
            given | {"prior": prior}, torchmar.TotalVariation(epsilon=0.1), iterations=1, exact_gradients=exact
        )

    assert torch.autograd.gradgradcheck(image, given["prior"].requires_grad_(), fast_mode=True)


def test_the_solver_runs_inside_a_callers_checkpoint():
    given, runs = {name: tensor.float().requires_grad_() for name, tensor in inputs().items()}, []

    def loss():
        runs.append(1)
        return solve(given).square().sum()

    found = torch.autograd.grad(checkpoint(loss, use_reentrant=False), list(given.values()))
    assert len(runs) == 2
    torch.testing.assert_close(found, torch.autograd.grad(loss(), list(given.values())))


def test_vmap_gives_each_item_its_own_search_and_gradient():
    given = inputs()
    solver, sinograms = build(given, None, exact_gradients=False), torch.stack([problem(seed)[0] for seed in range(2)])
    solver.tolerance = 0.1

    def loss(sinogram):
        return solver(sinogram, start=given["start"], prior=given["prior"]).square().sum()

    found = torch.vmap(torch.func.grad(loss))(sinograms)
    torch.testing.assert_close(found, torch.autograd.grad(loss(sinograms.requires_grad_()), sinograms)[0])


@pytest.mark.parametrize("epsilon", [1e-6, 1e-12])
def test_gradients_stay_moderate_with_starved_rays_and_flat_regions(epsilon):
    given = {name: tensor.float() for name, tensor in inputs().items()}
    given["prior"] = given["start"] = torch.full((2, 8, 9), 0.2) * torch.tensor([0, 1])[:, None, None]
    given["start"][1, 0, 0] = 0.5
    given["sinogram"][noise(12, 14) > 1], given["weights"][3] = torch.inf, 0
    given = {name: tensor.clone().requires_grad_() for name, tensor in given.items()}
    options = {"base": torchmar.TotalVariation(epsilon=epsilon), "iterations": 4, "perturbations": 10}
    image = solve(given, line_search=False, **options)
    for name, gradient in zip(given, torch.autograd.grad(image.mean(), list(given.values())), strict=True):
        assert 0 < gradient.abs().max() < 1, name
    with torch.no_grad():
        assert torch.equal(solve(given, line_search=False, **options), image)


@pytest.fixture(scope="module")
def scan():
    geometry = beam("flat", views=36, bins=48, bin_mm=8.0, source_to_center_mm=560, source_to_detector_mm=980)
    data = torchmar.DataFormat(kind="counts", spectrum=list(zip(ENERGIES, WEIGHTS, strict=True)), photons=1e5)
    return torchmar.simulate("pelvis", torchmar.Scanner(geometry, torchmar.ImageGrid(size=32, pixel_mm=11), data))


def method(scan, name, **settings):
    projector = torchmar.Projector(scan.scanner.geometry, scan.scanner.image)
    return torchmar.make_method(projector, scan.scanner.data, method=name, subsets=2, **settings)


def test_gradients_pass_through_the_whole_of_wpsart_pics(scan):
    def loss(given):
        settings = {name: given[name] for name in ("alpha", "step", "decay", "relaxation")}
        settings |= {"spectrum": torchmar.Spectrum(ENERGIES, given["spectrum"]), "perturbations": 2}
        result = method(scan, "wpsart-pics", iterations=2, prior_iterations=2, **settings).run(given["sinogram"])
        assert result.trace.any()
        return (result.image * noise(32, 32)).sum()

    given = {name: value for name, value in inputs().items() if value.ndim < 2}
    check_slopes(loss, given | {"sinogram": torch.tensor(scan.sinogram).double()}, step=1e-8, tolerance=1e-3)


@pytest.mark.parametrize("name", ["nmar", "wpsart-pics"])
def test_gradients_reach_the_callers_prior(scan, name):
    module, sinogram = (
        method(scan, name, iterations=2, perturbations=2, step=0.05),
        torch.tensor(scan.sinogram).double(),
    )
    prior = 0.2 + 0.02 * noise(32, 32)
    check_slopes(lambda given: (module(sinogram, **given) * noise(32, 32)).sum(), {"prior": prior})


def test_the_damped_gradient_of_a_long_run_follows_the_trend(scan):
    truth = torch.tensor(scan.truth_hu).double() / 1000

    def loss(given):
        settings = {"line_search": False, "alpha": 0.2, "metal_from": "fbp"}  # a poor start, so that steps matter
        module = method(scan, "wpsart-pics", iterations=6, step=given["step"], **settings)
        return (module.to_hu(module(sinogram, prior=given["prior"])) / 1000 - truth).square().mean()

    sinogram, prior = torch.tensor(scan.sinogram).double(), 0.17 * (truth.clamp_max(1) + 1)
    given = {"step": torch.tensor(0.1, dtype=torch.float64), "prior": prior}
    check_slopes(loss, given, step=0.2, tolerance=0.15, directions=given)


def stored_bytes(run):
    """What autograd still holds once the forward pass is over."""
    held = weakref.WeakSet()

    def pack(tensor):
        held.add(box := functools.partial(Tensor.detach, tensor.detach()))
        return box

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda box: box()):
        result = run()
    assert result.requires_grad
    return sum({box().untyped_storage().data_ptr(): box().untyped_storage().nbytes() for box in held}.values())


def test_autograd_stores_about_one_image_for_each_step(scan):
    def stored(iterations):
        module = method(scan, "wpsart-tv", iterations=iterations, perturbations=3, step=0.05)
        return stored_bytes(lambda: module(torch.tensor(scan.sinogram).requires_grad_()))

    images = (stored(4) - stored(2)) / 2 / (32 * 32 * 4)
    assert 3 <= images < 6
