"""Several methods on a cone scan, on the page of a series or on that of one of its slices."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from torchmar.geometry import VolumeGrid
from torchmar.io.images.slices import read_true_volume
from torchmar.metrics.truth import Truth
from torchmar.pipeline.recipe import Recipe
from torchmar.report.packing import pack
from torchmar.report.page import Shown, ShownSeries, write_page, write_series_page
from torchmar.report.planes import Cut
from torchmar.runs import results, series_comparison, thinning
from torchmar.runs.comparison import Comparison, Opened
from torchmar.runs.work import Outcome
from torchmar.solvers import Callback
from torchmar.support.errors import InputError


class VolumeComparison(Comparison):
    """``number`` is the only slice to show, if there is one."""

    def __init__(
        self, opened: Opened, grid: VolumeGrid, number: int | None, recipes: list[Recipe], truth: Path | None
    ) -> None:
        if number is not None and number >= grid.slices:
            raise InputError(
                f"{opened.source}: has {grid.slices} slices; choose one with --slice, from 0 to {grid.slices - 1}"
            )
        self._grid, self._number, self._metal = grid, number, np.zeros(grid.shape, bool)
        super().__init__(opened, 0, recipes, truth)

    def run(self, recipe: Recipe, progress: Callback) -> Outcome:
        outcome, level = super().run(recipe, progress), results.metal_level(self._opened.stack, recipe)
        self._metal |= outcome.image > level if outcome.metal is None else outcome.metal
        return outcome

    def write(self, path: Path) -> None:
        truth = None if self._truth is None else self._truth.hu
        if (number := self._number) is not None:
            note = f"this is slice {number} of {self._grid.slices}; any scores are those of the whole volume"
            panels = [
                panel._replace(
                    hu=panel.hu[number], uncertain=None if panel.uncertain is None else panel.uncertain[number]
                )
                for panel in self._panels
            ]
            about = self._opened.about(self._recipe, [*self._notes, note])
            write_page(path, about, panels, None if truth is None else truth[number])
            return
        grid, volumes = self._grid, {panel.name: panel.hu for panel in self._panels}
        shown, notes = self._packed(volumes | ({} if truth is None else {"truth": truth}))
        seconds = {panel.name: panel.seconds or 0.0 for panel in self._panels[1:]}
        start = Cut.of(grid).through(self._metal).voxel(grid.shape)
        series = ShownSeries(shown, grid.slices, grid.size, grid.pixel_mm, start, seconds)
        write_series_page(path, self._opened.about(self._recipe, [*self._notes, *notes]), series, self._panels)

    def _read_truth(self, path: Path) -> Truth:
        grid = self._grid
        return Truth(*read_true_volume(path, grid.shape), grid.pixel_mm, grid.slice_mm)

    def _packed(self, volumes: dict[str, np.ndarray]) -> tuple[list[Shown], list[str]]:
        """The slices that fit in the page, and notes on what that cost."""
        size, heights = self._grid.size, self._grid.heights_mm().round(4).tolist()
        at_metal = ndimage.binary_dilation(self._metal.any((1, 2)), iterations=series_comparison.MARGIN)
        groups = np.flatnonzero(at_metal).tolist(), np.flatnonzero(~at_metal).tolist()
        factors = thinning.thinned(*groups, size, series_comparison.PIXELS // len(volumes))
        weights, shown = thinning.weights(groups, factors, size), []
        budget = series_comparison.PAGE_BYTES / sum(weights.values())
        masks = {panel.name: panel.uncertain for panel in self._panels if panel.uncertain is not None}
        for number, factor in sorted(factors.items()):
            small = [thinning.shrunk(volume[number], factor) for volume in volumes.values()]
            marks = [thinning.shrunk(mask[number], factor) for mask in masks.values()]
            packed = pack(small, int(budget * weights[number]), marks)
            shown.append(Shown(number, heights[number], factor, list(volumes), list(masks), *packed))
        return shown, [*thinning.notes_on(groups, factors, size), *series_comparison.on_rounding(shown)]
