"""The steps for a cone scan that is too large to be solved whole: repair, correct, divide into slabs."""

import dataclasses

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.methods.base import Result
from torchmar.physics.calibration import Calibration
from torchmar.physics.scan import Scan
from torchmar.pipeline import diagnosis
from torchmar.pipeline.devices import CPU, on_best_device
from torchmar.pipeline.large.correcting import Correction, Keeper
from torchmar.pipeline.large.layers import Layer
from torchmar.pipeline.large.plan import HALO, Plan, of_slices
from torchmar.pipeline.large.slabs import Slab, solve_slab
from torchmar.pipeline.large.views import Views
from torchmar.pipeline.memory import peak_gb
from torchmar.pipeline.recipe import Context, Recipe, Solution
from torchmar.pipeline.scans import repaired
from torchmar.pipeline.uncertainty import Extent
from torchmar.preprocess import scans
from torchmar.solvers import Callback
from torchmar.support import paging
from torchmar.support.errors import Note
from torchmar.support.threads import shares_cores


class LargeVolume:
    """Building it does all that the slabs share. ``context`` has a plan, and the readings are on disk.

    Attributes:
        parts: the slices of each slab.
        finer: the layers that were solved again after the coarse one.
    """

    @shares_cores
    @torch.no_grad()
    def __init__(
        self,
        scan: Scan,
        context: Context,
        recipe: Recipe,
        callback: Callback | None = None,
        keeper: Keeper = lambda _, solve: solve(),
    ) -> None:
        plan = context.plan
        assert plan is not None
        self._context, self._pixel_mm = context, scan.scanner.image.pixel_mm
        scan, ignored, self.messages = repaired(scan, context, dataclasses.replace(recipe, in_place=True))
        scan = Scan(scan.sinogram, scans.with_photons(scan, ignored))
        calibration = Calibration(scan.scanner.data, recipe.modules.get("spectrum"))
        scans.corrected_in_place(scan.sinogram, ignored, calibration)

        beam, grid = scan.scanner.geometry, scan.scanner.image
        assert isinstance(beam, ConeBeam)
        assert isinstance(grid, VolumeGrid)
        self._grid, self._water_per_cm = grid, calibration.water_per_cm
        self.parts = [slice(at, min(at + plan.slices, grid.slices)) for at in range(0, grid.slices, plan.slices)]
        self.finer: list[Layer] = []
        self._correction: Correction | None = None

        def correct(recipe: Recipe, device: torch.device) -> Solution:
            self._correction = Correction(scan, ignored, context, recipe, device, callback, keeper)
            return Solution(Result(torch.empty(0)), [], device)

        if recipe.settings.method != "fbp":
            self.messages += on_best_device(recipe, correct).messages
        if self._correction is None:
            self._measured = Views.of(scan.sinogram, beam, self._water_per_cm, recipe.backend)
        else:
            self._measured = self._correction.measured
            self.finer = [guide.layer for guide in self._correction.guides[1:]]
        self.messages.append(self._how_solved(plan))

    def slab(self, part: slice) -> Slab:
        context, correction = self._context, self._correction
        halo = 0 if correction is None else HALO
        slices = range(part.start - halo, part.stop + halo)
        grid = of_slices(self._grid, slices)
        measured = self._measured.seeing(grid)
        given = None if context.metal is None else context.metal[part]
        slab = Slab(grid, slices.start, measured, given, self._water_per_cm, self._pixel_mm, context.levels)
        if correction is None:
            return slab
        guides = tuple(each.around(grid) for each in correction.guides if each.layer.shares(slices).any())
        cleaned = correction.cleaned.seeing(grid)
        return dataclasses.replace(slab, cleaned=cleaned, guides=guides, bone_gain=correction.bone_gain)

    def result(self, image: np.ndarray) -> Result:
        """The estimates, warnings and notes for the finished image, in a result without a volume."""
        result = Result(torch.empty(0)) if self._correction is None else self._correction.result()
        of_units = () if self._context.levels else diagnosis.of_units(image)
        return dataclasses.replace(result, warnings=(*of_units, *result.warnings))

    def _how_solved(self, plan: Plan) -> Note:
        how = f"in {len(self.parts)} slab(s)"
        if self._correction is not None:
            again = ""
            if self.finer:
                count, binning = sum(len(each.own) for each in self.finer), self.finer[0].binning
                again = f", the {count} slices with metal again {f'binned by {binning}' if binning > 1 else 'unbinned'}"
            how = f"with the detector binned by {plan.binning}{again}, and then at full size {how}"
            plan = plan._replace(peak_bytes=max(plan.peak_bytes, self._correction.peak_bytes))
        return Note(f"the scan is over the memory budget, so it was solved {how}, in about {peak_gb(plan):.1f} GB")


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
