"""The steps for a cone scan that is too large to be solved whole: repair, solve coarsely, clean the views, divide."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.kernels.filters import blur
from torchmar.methods.base import Result
from torchmar.physics.calibration import Calibration
from torchmar.physics.scan import Scan, Scanner
from torchmar.pipeline import diagnosis
from torchmar.pipeline.devices import CPU, on_best_device
from torchmar.pipeline.large import plan as planning
from torchmar.pipeline.large.cleaning import cleaned
from torchmar.pipeline.large.coarse import Coarse, solve_coarsely
from torchmar.pipeline.large.slabs import Guide, Slab, solve_slab
from torchmar.pipeline.large.views import Views
from torchmar.pipeline.memory import peak_gb
from torchmar.pipeline.recipe import Context, Recipe, Solution
from torchmar.pipeline.scans import repaired
from torchmar.pipeline.uncertainty import Extent
from torchmar.preprocess import scans
from torchmar.solvers import Callback
from torchmar.support import paging
from torchmar.support.errors import Note
from torchmar.support.stages import announce
from torchmar.support.threads import shares_cores

_LOW_PIXELS = 2.0  # coarse ones: the Gaussian below which auto's volume is the coarse one


class LargeVolume:
    """Building it does all that the slabs share. ``context`` has a plan, and the readings are on disk.

    Args:
        coarse: the coarse solve of an earlier run, in place of a new one.
        keep: is given a new one as soon as it is done.

    Attributes:
        parts: the slices of each slab.
    """

    @shares_cores
    @torch.no_grad()
    def __init__(
        self,
        scan: Scan,
        context: Context,
        recipe: Recipe,
        callback: Callback | None = None,
        coarse: Coarse | None = None,
        keep: Callable[[Coarse], None] | None = None,
    ) -> None:
        plan = context.plan
        assert plan is not None
        self._context, self._recipe, self._pixel_mm = context, recipe, scan.scanner.image.pixel_mm
        self._settings = recipe.settings.on_scale(context.levels)
        self._binning, self._coarse = plan.binning, coarse
        scan, ignored = self._corrected(scan)
        beam, grid = scan.scanner.geometry, scan.scanner.image
        assert isinstance(beam, ConeBeam)
        assert isinstance(grid, VolumeGrid)
        self._grid = grid
        self.parts = [slice(at, min(at + plan.slices, grid.slices)) for at in range(0, grid.slices, plan.slices)]
        self._guide: Guide | None = None
        how = f"in {len(self.parts)} slab(s)"
        if self._settings.method == "fbp":
            self._cleaned = self._measured = Views.of(scan.sinogram, beam, self._water_per_cm, recipe.backend)
        else:
            how = f"with the detector binned by {plan.binning}, and then at full size {how}"

            def solve(recipe: Recipe, device: torch.device) -> Solution:
                if self._coarse is None:
                    arguments = plan.binning, context, self._settings, recipe, device, callback
                    self._coarse = solve_coarsely(scan, ignored, *arguments)
                    if keep is not None:
                        keep(self._coarse)
                self._clean(scan.sinogram, beam, self._coarse, device)
                return Solution(Result(self._coarse.tissue), [], device)

            self.messages += on_best_device(recipe, solve).messages
        self.messages.append(
            Note(f"the scan is over the memory budget, so it was solved {how}, in about {peak_gb(plan):.1f} GB")
        )

    def slab(self, part: slice) -> Slab:
        context, guide, (height, width) = self._context, self._guide, self._grid.size
        halo = 0 if guide is None else planning.HALO
        grid = self._grid.resampled([slice(part.start - halo, part.stop + halo), slice(0, height), slice(0, width)])
        measured = self._measured.seeing(grid)
        given = None if context.metal is None else context.metal[part]
        scale = self._water_per_cm, self._pixel_mm, context.levels
        return Slab(grid, measured, measured if guide is None else self._cleaned.seeing(grid), guide, given, *scale)

    def result(self, image: np.ndarray) -> Result:
        """The estimates, warnings and notes for the finished image, in a result without a volume."""
        found = self._coarse
        warnings = () if self._context.levels else tuple(diagnosis.of_units(image))
        if found is None:
            return Result(torch.empty(0), warnings=warnings)
        warnings = (*warnings, *found.warnings)
        return Result(torch.empty(0), estimates=found.estimates, warnings=warnings, notes=tuple(found.notes))

    def _corrected(self, scan: Scan) -> tuple[Scan, np.ndarray | None]:
        """Repaired and water-corrected in place. But for ``fbp``, only the rows that the image needs are left."""
        scan, ignored, self.messages = repaired(scan, self._context, dataclasses.replace(self._recipe, in_place=True))
        scanner, readings = scans.with_photons(scan, ignored), scan.sinogram
        beam, grid = scanner.geometry, scanner.image
        assert isinstance(beam, ConeBeam)
        assert isinstance(grid, VolumeGrid)
        ignored = None if ignored is None else np.broadcast_to(ignored, beam.shape)
        if self._settings.method != "fbp":
            rows = planning.rows_used(beam, grid, self._binning)
            readings = readings[:, rows.start : rows.stop]
            ignored = None if ignored is None else ignored[:, rows.start : rows.stop]
            beam = beam.resampled((rows.start, rows.stop), (0, beam.bins))
        calibration = Calibration(scanner.data, self._recipe.modules.get("spectrum"))
        self._water_per_cm = calibration.water_per_cm
        scans.corrected_in_place(readings, ignored, calibration)
        return Scan(readings, Scanner(beam, grid, scanner.data)), ignored

    def _clean(self, corrected: np.ndarray, beam: ConeBeam, coarse: Coarse, device: torch.device) -> None:
        announce("cleaning the views")
        settings, backend = self._settings, self._recipe.backend
        readings = cleaned(corrected, beam, self._binning, coarse, settings, backend, device)
        self._cleaned = Views.of(readings, beam, self._water_per_cm, backend, long_body=True)
        self._measured = dataclasses.replace(self._cleaned, readings=corrected)
        self._guide = Guide(coarse.grid, coarse.metal)
        if settings.method == "auto":
            plain = self._cleaned.fdk(coarse.grid, settings.window, backend, device, binning=self._binning).cpu()
            correction = blur(coarse.tissue - plain, _LOW_PIXELS, coarse.grid.dims)
            self._guide = Guide(coarse.grid, coarse.metal, coarse.tissue, correction, coarse.uncertainty)


def solve_in_slabs(scan: Scan, context: Context, recipe: Recipe, callback: Callback | None = None) -> Solution:
    """One slab after the other, here. The result's image and map are in temporary files."""
    volume, shape = LargeVolume(scan, context, recipe, callback), scan.scanner.image.shape
    image, messages = paging.temporary(shape), volume.messages
    uncertainty = paging.temporary(shape) if recipe.settings.method == "auto" else None
    extents: list[Extent] = []
    for part in volume.parts:
        solution = solve_slab(volume.slab(part), recipe)
        image[part] = solution.result.image.cpu().numpy()
        if uncertainty is not None and solution.result.uncertainty is not None:
            uncertainty[part] = solution.result.uncertainty.cpu().numpy()
        messages, extents = [*messages, *solution.messages], [*extents, *solution.extents]
        del solution
    mapped = None if uncertainty is None else torch.from_numpy(uncertainty)
    result = dataclasses.replace(volume.result(image), image=torch.from_numpy(image), uncertainty=mapped)
    return Solution(result, list(dict.fromkeys(messages)), CPU, tuple(extents))
