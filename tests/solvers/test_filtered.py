import pytest
import torch

import torchmar
from tests.helpers import KINDS, beam, noise, relative_error
from torchmar.simulation.shapes import Ellipse
from torchmar.solvers.filtered import FilteredIteration, Goal
from torchmar.solvers.shrinkage import shrink


def test_shrinking_a_step_gives_the_known_answer():
    image, flow = torch.tensor([[0.0] * 3 + [1.0] * 5] * 4), None
    for _ in range(30):
        result, flow = shrink(image, 0.3, flow)
    torch.testing.assert_close(result, torch.tensor([[0.3 / 3] * 3 + [1 - 0.3 / 5] * 5] * 4))


@pytest.mark.parametrize("shape", [(7, 9), (1, 5), (5, 1)])
def test_the_fused_shrinkage_is_the_differentiable_one(shape):
    image = noise(*shape)
    torch.testing.assert_close(shrink(image, 0.4), shrink(image.clone().requires_grad_(), 0.4))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("views", "arc_deg"), [(160, 360), (100, 220), (24, 360)], ids=["full", "short", "sparse"])
def test_it_recovers_an_object_without_the_untrusted_rays(kind, views, arc_deg):
    grid = torchmar.ImageGrid(size=48, pixel_mm=2)
    projector = torchmar.Projector(beam(kind, views=views, arc_deg=arc_deg, bins=90, bin_mm=1.5), grid)
    body, spot, hole = (
        torch.tensor(Ellipse(center_mm=at, radii_mm=radii).coverage(grid, 3)).float()
        for at, radii in (((0, 0), (40, 32)), ((15, 5), (9, 9)), ((-20, 0), (3, 3)))
    )
    truth, spoilt = 0.2 * body + 0.1 * spot, projector(hole) > 0
    goal = Goal(projector(truth) + 5 * spoilt, 100.0 * ~spoilt)
    *_, (image, _) = FilteredIteration(projector)(torch.zeros(48, 48), goal, [0.004] * 40)
    assert relative_error(image, truth) < 0.05
