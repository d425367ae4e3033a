import pytest
import torch

import torchmar
from tests.helpers import KINDS, beam, noise, relative_error
from torchmar.simulation.shapes import Ellipse
from torchmar.solvers.filtered import FilteredStep, extrapolate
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
    image = ahead = torch.zeros(1, 48, 48)
    dual, strength = None, torch.full((1, 1, 1), 0.004 * update.rate)
    for step in range(40):
        views = update.block(step)
        change = update(sinogram[views] - projector(ahead, views=views), weights[views], views)
        moved, dual = shrink(ahead + change, strength, dual)
        image, ahead = moved.clamp_min(0), extrapolate(image, moved.clamp_min(0), step)
    assert relative_error(image[0], truth) < 0.05
