"""The method itself, on one layer of a large scan, with a binned detector and as many views as that needs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.kernels.filters import blur, pooled
from torchmar.methods.auto.tuning import CONE
from torchmar.methods.base import Method
from torchmar.methods.settings import Settings
from torchmar.physics.scan import Scan, Scanner
from torchmar.pipeline.large import plan
from torchmar.pipeline.large.layers import Layer
from torchmar.pipeline.recipe import Context, Recipe
from torchmar.pipeline.scans import converter, method_for
from torchmar.preprocess.field_of_view import FieldOfView
from torchmar.preprocess.working_grid import rays_through_body
from torchmar.solvers import Callback, converting


class Solved(NamedTuple):
    """What the method found. The volumes are in 1/cm, on the CPU."""

    grid: VolumeGrid
    tissue: Tensor  # continued under the metal
    metal: Tensor
    prior: Tensor | None
    uncertainty: Tensor | None
    estimates: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As plain values, and arrays."""
        fields = self._asdict() | {"grid": self.grid.model_dump(mode="json")}
        arrays = {name: each.numpy() for name, each in fields.items() if isinstance(each, Tensor)}
        return {name: each for name, each in fields.items() if name not in arrays}, arrays

    @classmethod
    def restored(cls, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        fields: dict[str, Any] = {name: torch.from_numpy(each) for name, each in arrays.items()}
        return cls(**{**facts, **fields, "grid": VolumeGrid(**facts["grid"])})


def solve_layer(
    scan: Scan,
    ignored: np.ndarray | None,
    dropped_rows: tuple[int, int],
    layer: Layer,
    context: Context,
    settings: Settings,
    recipe: Recipe,
    device: torch.device,
    callback: Callback | None,
) -> Solved:
    """``scan`` has water-corrected readings, whatever its scanner says. For ``auto``, their scatter is removed.

    Args:
        dropped_rows: how many unbinned rows of the detector were cut from ``scan``, at its start and at its end.
    """
    beam, image, data = scan.scanner.geometry, scan.scanner.image, scan.scanner.data
    assert isinstance(beam, ConeBeam)
    assert isinstance(image, VolumeGrid)
    binning, image = layer.binning, plan.of_slices(image, layer.slices)
    coarse, step = plan.thinned(plan.binned(plan.cropped(beam, layer.rows), binning))
    rays = slice(None, None, step), slice(layer.rows.start, layer.rows.stop)
    readings = torch.stack([pooled(torch.tensor(view), binning) for view in scan.sinogram[rays]]).to(device)
    grid = plan.coarse_grid(coarse, image, rays_through_body(coarse, readings))
    data = data.replace(photons=data.photons and data.photons * binning**2)
    # Half the iterations, but no fewer than those that fit the model. The rest would lower the RMSE by about 1 %.
    iterations = min(settings.iterations, max(settings.iterations // 2, CONE.fitted_steps))
    settings = settings.replace(margin_bins=-(-settings.margin_bins // binning), iterations=iterations)
    method = method_for(Scanner(coarse, grid, data), settings, device, recipe.backend, **recipe.modules)
    measured = method.calibration.of_corrected(readings)
    if ignored is not None:
        mostly = [pooled(torch.tensor(view, dtype=torch.float32), binning) > 0.5 for view in ignored[rays]]
        if (lost := torch.stack(mostly).to(device)).any():
            measured = dataclasses.replace(measured, weights=measured.weights * ~lost, ignored=lost)
    if context.metal is not None:  # it covers only the image
        around = method.completion_for(method.projector, device).find_metal(measured).mask
        around[tuple(slice(each.min(), each.max() + 1) for each in _nearest_voxels(image, grid))] = False
        given = _touched_by(context.metal[layer.slices.start : layer.slices.stop], image, grid)
        measured = dataclasses.replace(measured, metal=given.to(device) | around)
    report = converting(callback, converter(method, context.levels))
    # Not auto's own field_for, which would estimate the scatter again.
    field = Method.field_for(method, measured) or FieldOfView.unchanged(method.projector, measured)
    outside = np.add(dropped_rows, (layer.rows.start, beam.rows - layer.rows.stop)) // binning
    field = field._replace(dropped_rows=tuple((outside + field.dropped_rows).tolist()))
    result = method.solve_in(field, measured, None, report)
    assert result.metal is not None
    tissue = _continued(result.image, result.metal, method.calibration.water_per_cm)
    prior, uncertainty = (None if each is None else each.cpu() for each in (result.prior, result.uncertainty))
    volumes = tissue.cpu(), result.metal.cpu(), prior, uncertainty
    return Solved(grid, *volumes, result.estimates, result.notes, result.warnings)


def _continued(image: Tensor, metal: Tensor, water_per_cm: float) -> Tensor:
    """The metal's voxels take the mean of the tissue nearby, or water where there is none."""
    known, dims = (~metal).to(image.dtype), (-3, -2, -1)
    nearby = (blur(image * known, 1.0, dims) + 1e-2 * water_per_cm) / (blur(known, 1.0, dims) + 1e-2)
    return torch.where(metal, nearby, image)


def _touched_by(mask: np.ndarray, image: VolumeGrid, grid: VolumeGrid) -> Tensor:
    """The coarse voxels that hold any of the mask's."""
    touched = np.zeros(grid.shape, bool)
    slices, rows, columns = _nearest_voxels(image, grid)
    for number, plane in zip(slices, mask, strict=True):
        row, column = np.nonzero(plane)
        touched[number, rows[row], columns[column]] = True
    return torch.from_numpy(touched)


def _nearest_voxels(image: VolumeGrid, grid: VolumeGrid) -> list[np.ndarray]:
    """For each slice, row and column of the image, the nearest one of the grid."""
    axes = [(each.heights_mm(), *(np.ravel(side) for side in each.coordinates_mm()[::-1])) for each in (image, grid)]
    return [np.abs(own[:, None] - other).argmin(1) for own, other in zip(*axes, strict=True)]
