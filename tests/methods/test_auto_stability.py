"""Two ways in which the anchor on a cone's trace can make the iteration grow without bound."""

import numpy as np
import torch

import torchmar
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.solvers.proximal import nesterov

GRID = torchmar.VolumeGrid(size=24, pixel_mm=1.5, slices=8, slice_mm=1.5)
WATER_PER_CM = 0.2


def projector(**orbit):
    detector = {"rows": 10, "bins": 28, "row_mm": 2.25, "bin_mm": 2.25}
    beam = torchmar.ConeBeam(source_to_center_mm=200, source_to_detector_mm=300, **detector, **orbit)
    return torchmar.Projector(beam, GRID)


def cylinder(radius_mm, at_mm=0.0):
    x, y = GRID.coordinates_mm()
    return torch.tensor(np.hypot(x - at_mm, y) < radius_mm).expand(GRID.shape)


def test_the_tissue_under_an_implant_stays_at_the_level_around_it():
    project, rod, steps = projector(views=32), cylinder(6, at_mm=4.5), []
    torchmar.make_method(project)(project(WATER_PER_CM * cylinder(15) + 20 * rod), callback=steps.append)
    error_hu = 1000 * (steps[-1].image[rod] / WATER_PER_CM - 1)
    assert error_hu.abs().max() < 200


def test_anchored_steps_converge_on_a_short_scan():
    """The step is linear, so with readings of 0 the image is its own error. TV would hide a slow growth."""
    project = projector(views=96, arc_deg=200)
    update, trace = FilteredStep(project), torch.zeros(1, *project.sinogram_shape, dtype=torch.bool)
    trace[..., 4:6, 6:22] = True
    start = image = ahead = cylinder(12)[None].float()
    for step in range(80):
        views = update.block(step)
        rays, in_trace = project(ahead, views=views), trace[:, views]
        new = ahead + update(-rays, 100.0 * ~in_trace, views, rays * in_trace)
        image, ahead = new, image.lerp(new, 1 + nesterov(step))
    assert project(image).norm() < 0.01 * project(start).norm()
