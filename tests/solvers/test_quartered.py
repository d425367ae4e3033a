import numpy as np
import pytest
import torch

import torchmar
from tests.helpers import beam, noise
from torchmar.geometry import Layout
from torchmar.geometry.rays import quarter_turn
from torchmar.solvers.quartered import QuarteredSART, fastest_sart

GRID = torchmar.ImageGrid(size=8, pixel_mm=9.0)


def solver(grid=GRID, **geometry):
    projector = torchmar.Projector(beam("arc", bins=14, bin_mm=8.0, **({"views": 100} | geometry)), grid)
    return projector, fastest_sart(projector, lambda each: each, subsets=3, iterations=2)


@pytest.mark.parametrize("arc_deg", [360, -360])
def test_it_is_weighted_sart_on_subsets_that_repeat_each_quarter(arc_deg):
    projector, quartered = solver(start_deg=17, arc_deg=arc_deg)
    readings, weights, background = (noise(100, 14, seed=seed).abs() + 0.1 for seed in range(3))
    matrix, x = (
        projector(torch.eye(64, dtype=torch.float64).reshape(64, 8, 8)).permute(1, 2, 0),
        torch.zeros(64).double(),
    )
    for _ in range(2):
        for subset in range(3):
            views = [quarter + view for quarter in (0, 25, 50, 75) for view in range(subset, 25, 3)]
            a, b, root_w = matrix[views].flatten(0, 1), (readings - background)[views].ravel(), weights[views].ravel()
            rows = torch.where(a.sum(1) > 0, root_w / a.sum(1), 0)
            x = x - a.T @ (rows * (a @ x - b)) / (a.T @ root_w)
        x = x.clamp_min(0)
    torch.testing.assert_close(quartered(readings, weights=weights, background=background).ravel(), x)
    layout = Layout(quartered.projector.geometry, GRID)
    assert all(quarter_turn(layout, np.arange(100)[views]) for views in quartered._subsets())


@pytest.mark.parametrize(
    "change", [{"views": 120}, {"views": 102}, {"views": 40}, {"arc_deg": 220}, {"grid": GRID.replace(size=(8, 9))}]
)
def test_the_papers_subsets_stay_where_nothing_is_gained(change):
    assert not isinstance(solver(**change)[1], QuarteredSART)
