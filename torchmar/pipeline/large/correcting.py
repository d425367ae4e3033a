"""What a method does to a large scan before it is divided into slabs: solve each layer, and clean the views by it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.kernels.filters import blur
from torchmar.methods.auto.tuning import tuning_for
from torchmar.methods.base import Result
from torchmar.physics.calibration import Calibration
from torchmar.physics.scan import Scan, Scanner
from torchmar.pipeline.devices import CPU
from torchmar.pipeline.large import layers, plan
from torchmar.pipeline.large.cleaning import Cleaner, without_scatter
from torchmar.pipeline.large.guides import Guide
from torchmar.pipeline.large.layers import Layer
from torchmar.pipeline.large.solving import Solved, solve_layer
from torchmar.pipeline.large.views import Views, blurred_as_by_fdk
from torchmar.pipeline.recipe import Context, Recipe
from torchmar.pipeline.scans import method_for
from torchmar.preprocess.scans import blocks_of_views
from torchmar.solvers import Callback
from torchmar.support import paging
from torchmar.support.stages import announce

Keeper = Callable[[Layer, Callable[[], Solved]], Solved]  # gives a layer's kept solve, or else makes and keeps it
# The Gaussian below which auto's volume is a layer's, in that layer's voxels. It grows with their size, since the
# coarser a layer is, the less its own finest detail can be relied on.
_LOW_PIXELS = 0.7


class _Told(NamedTuple):
    estimates: dict[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


class Correction:
    """Of a scan with water-corrected readings on disk. Only the rows that the image needs are kept.

    Attributes:
        measured, cleaned: the views.
        guides: one for each layer, the coarse one first.
        bone_gain: :attr:`Cleaner.bone_gain` of the coarse layer.
        peak_bytes: the most that a finer layer has taken.
    """

    def __init__(
        self,
        scan: Scan,
        ignored: np.ndarray | None,
        context: Context,
        recipe: Recipe,
        device: torch.device,
        callback: Callback | None,
        keeper: Keeper,
    ) -> None:
        beam, image, chosen = scan.scanner.geometry, scan.scanner.image, context.plan
        assert isinstance(beam, ConeBeam)
        assert isinstance(image, VolumeGrid)
        assert chosen is not None
        self._settings = settings = recipe.settings.on_scale(context.levels)
        self._calibration = Calibration(scan.scanner.data, recipe.modules.get("spectrum"))
        self._recipe, self._device, self._image = recipe, device, image
        self._told: list[_Told] = []
        self._scatter_size = self._scatter_left = 0.0
        self.guides: list[Guide] = []

        rows = plan.rows_used(beam, image, chosen.binning)
        measured = self._readings = scan.sinogram[:, rows.start : rows.stop]
        if settings.method == "auto":
            self._remove_scatter(scan, rows)
        ignored = None if ignored is None else np.broadcast_to(ignored, beam.shape)[:, rows.start : rows.stop]
        dropped = rows.start, beam.rows - rows.stop
        self._beam = beam = plan.cropped(beam, rows)
        scan = Scan(self._readings, Scanner(beam, image, scan.scanner.data))
        self._cleaned = paging.temporary(beam.shape)

        def solved(layer: Layer) -> Solved:
            how = context, settings, recipe, device, callback
            return keeper(layer, lambda: solve_layer(scan, ignored, dropped, layer, *how))

        coarse = layers.coarse_layer(beam, image, chosen.binning)
        self.bone_gain, shaded_rows = self._take(coarse, solved(coarse))
        finer = layers.finer_layers(beam, image, shaded_rows, chosen) if settings.method == "auto" else []
        for layer in finer:
            self._take(layer, solved(layer))
        self.peak_bytes = max((layers.cost_of(each, beam, image).peak_bytes for each in finer), default=0)
        del self._readings  # and with them a file

        self.cleaned = Views.of(self._cleaned, beam, self._calibration.water_per_cm, recipe.backend, long_body=True)
        self.measured = dataclasses.replace(self.cleaned, readings=measured)
        for guide in self.guides if settings.method == "auto" else ():
            self._add_correction(guide)

    def result(self) -> Result:
        """Without a volume. Finer layers speak in place of the coarse one, and the estimates are those of the first."""
        told = self._told[1:] or self._told
        estimates = dict(told[0].estimates)
        if "body_scatter" in estimates:
            estimates["body_scatter"] = round(self._scatter_size, 4)
        warnings = dict.fromkeys(warning for each in told for warning in each.warnings)
        notes = dict.fromkeys(note for each in told for note in each.notes)
        return Result(torch.empty(0), estimates=estimates, warnings=tuple(warnings), notes=tuple(notes))

    def _remove_scatter(self, scan: Scan, rows: range) -> None:
        """On the CPU, where the views are. Scatter comes from all rows, so it is estimated before any are dropped."""
        from torchmar.methods.auto.cone_scatter_fit import estimate_scatter  # scipy.optimize is slow to import

        announce("estimating scatter")
        spectrum = {name: each for name, each in self._recipe.modules.items() if name == "spectrum"}
        method = method_for(scan.scanner, self._settings, CPU, "auto", **spectrum)
        if scatter := estimate_scatter(method, torch.from_numpy(scan.sinogram), tuning_for(method.projector)):
            self._readings, self._scatter_size = without_scatter(scan, rows, scatter, method.calibration)
            self._scatter_left = scatter.left

    def _take(self, layer: Layer, solved: Solved) -> tuple[float, np.ndarray]:
        """Cleans the layer's rows, and keeps its guide. It gives the :class:`Cleaner`'s gain and shaded rows."""
        announce("cleaning the views")
        beam, rows = plan.cropped(self._beam, layer.rows), slice(layer.rows.start, layer.rows.stop)
        tools = self._settings, self._calibration, self._recipe.backend, self._device
        clean = Cleaner(beam, layer.binning, solved, *tools)
        shares = torch.tensor(layer.shares_of_rows(self._beam, self._image), dtype=torch.float32)[:, None]
        for views in blocks_of_views(beam.shape):
            cleaned = clean(self._readings[views, rows], views).cpu()
            torch.as_tensor(self._cleaned[views, rows]).lerp_(cleaned, shares)

        volumes = {"metal": solved.metal}
        if solved.uncertainty is not None:
            of_scatter = self._scatter_left * solved.tissue.clamp(0, self._calibration.water_per_cm)
            volumes |= {"tissue": solved.tissue, "uncertainty": solved.uncertainty + of_scatter}
        _, view_step = plan.thinned(beam)
        final = layer.binning == 1 and view_step == 1 and solved.grid.pixel_mm == self._image.pixel_mm
        guide = Guide(layer, solved.grid, {name: each.numpy() for name, each in volumes.items()}, final)
        with_halo = plan.of_slices(self._image, range(layer.slices.start - plan.HALO, layer.slices.stop + plan.HALO))
        self.guides.append(guide.around(with_halo).on_disk())
        self._told.append(_Told(solved.estimates, solved.warnings, solved.notes))
        return clean.bone_gain, clean.shaded_rows()

    def _add_correction(self, guide: Guide) -> None:
        window, backend = self._settings.window, self._recipe.backend
        grid, binning = guide.grid, guide.layer.binning
        expected = blurred_as_by_fdk(torch.tensor(guide.volumes["tissue"]), plan.binned(self._beam, binning), grid)
        expected -= self.cleaned.fdk(grid, window, backend, self._device, binning=binning).cpu()
        correction = blur(expected, _LOW_PIXELS * min(binning, grid.pixel_mm / self._image.pixel_mm), grid.dims)
        paging.release(guide.volumes["tissue"])
        guide.volumes["correction"] = paging.stored(correction.numpy())
