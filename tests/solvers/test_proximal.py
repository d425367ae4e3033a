import pytest
import torch

import torchmar
from tests.helpers import KINDS, beam, noise, relative_error
from torchmar.simulation.shapes import Ellipse
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.solvers.priors import ImagePrior
from torchmar.solvers.proximal import ProximalGradient
from torchmar.solvers.shrinkage import shrink


def test_shrinking_a_step_gives_the_known_answer():
    images, dual = torch.tensor([[[0.0] * 3 + [1.0] * 5] * 4] * 2), None
    for _ in range(30):
        result, dual = shrink(images, torch.tensor([0.3, 0.1])[:, None, None], dual)
    expected = [[[strength / 3] * 3 + [1 - strength / 5] * 5] * 4 for strength in (0.3, 0.1)]
    torch.testing.assert_close(result, torch.tensor(expected))


@pytest.mark.parametrize("shape", [(7, 9), (1, 5), (5, 1)])
def test_the_fused_shrinkage_is_the_differentiable_one(shape):
    images, strengths = noise(2, *shape), noise(2, 1, 1).abs()
    torch.testing.assert_close(shrink(images, strengths), shrink(images.clone().requires_grad_(), strengths))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("views", "arc_deg"), [(160, 360), (100, 220), (24, 360)], ids=["full", "short", "sparse"])
def test_it_recovers_an_object_without_the_spoilt_rays(kind, views, arc_deg):
    grid = torchmar.ImageGrid(size=48, pixel_mm=2)
    projector = torchmar.Projector(beam(kind, views=views, arc_deg=arc_deg, bins=90, bin_mm=1.5), grid)
    body, spot, hole = (
        torch.tensor(Ellipse(center_mm=at, radii_mm=radii).coverage(grid, 3)).float()
        for at, radii in (((0, 0), (40, 32)), ((15, 5), (9, 9)), ((-20, 0), (3, 3)))
    )
    truth, spoilt = 0.2 * body + 0.1 * spot, projector(hole) > 0
    sinogram, weights, update = projector(truth) + 5 * spoilt, 100.0 * ~spoilt, FilteredStep(projector)

    def data_step(step, ahead, _):
        views = update.block(step)
        return ahead + update(sinogram[views] - projector(ahead, views=views), weights[views], views)

    solver = ProximalGradient(
        data_step, ImagePrior(), torch.zeros(1, 48, 48), torch.full((40, 1, 1, 1), 0.004 * update.rate)
    )
    assert list(solver) == list(range(40))
    assert relative_error(solver.iterate[0], truth) < 0.05


def test_it_reaches_the_known_minimum_of_a_lasso():
    """With a diagonal matrix, each unknown of ``|d x - b|² / 2 + β |x|`` is a soft threshold."""
    diagonal, target = torch.linspace(0.1, 1, 20), noise(20, dtype=torch.float32)

    def data_step(step, ahead, _):
        return ahead - diagonal * (diagonal * ahead - target)

    solver = ProximalGradient(data_step, torch.nn.functional.softshrink, torch.zeros(20), [0.05] * 150)
    list(solver)
    assert relative_error(solver.iterate, torch.nn.functional.softshrink(diagonal * target, 0.05) / diagonal**2) < 1e-3


def test_a_penaltys_proximal_step_is_near_the_true_one():
    class Squares(torch.nn.Module):
        def forward(self, images):
            return images.square().sum((-2, -1)) / 2

    images = 1 + noise(2, 12, 12).abs()
    assert relative_error(ImagePrior(Squares())(images, 0.5), images / 1.5) < 0.01
    strength, dual = torch.full((2, 1, 1), 0.1, dtype=images.dtype), None
    for _ in range(20):
        exact, dual = shrink(images, strength, dual)
    by_gradients = ImagePrior(torch.nn.Sequential(torchmar.TotalVariation()))
    assert relative_error(by_gradients(images, strength) - images, exact - images) < 0.25
