"""One slice's correction: the model and most iterations on a coarse grid, where they are cheap, then a fine one."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmar.kernels.filters import blur, dilate, ramp
from torchmar.methods.image import error_model
from torchmar.methods.image.aliasing import without_aliasing
from torchmar.methods.image.iteration import Estimate, SliceOnGrid, Stage, iterate
from torchmar.methods.image.scale import AIR_HU
from torchmar.methods.image.streaks import Streaks
from torchmar.methods.image.virtual_scan import Trace, coarser, finer
from torchmar.methods.uncertainty import Guessed, expected_error
from torchmar.solvers import Callback


class Correction:
    """Building it fits the model and iterates on the coarse grid. :meth:`finish` goes on to the fine one.

    Attributes:
        error_hu: about how strong the streaks are that the model leaves. It is TV's first strength.
    """

    def __init__(self, streaks: Streaks, callback: Callback | None) -> None:
        self._streaks = streaks
        self._tuning = tuning = streaks.options.tuning
        basis, start = self._modelled()
        darkness = streaks.darkness_hu + tuning.unmodelled_share * (streaks.darkness(start.prior) - streaks.darkness_hu)
        self.error_hu = max(float(darkness + tuning.clipped_hu * streaks.clipped), tuning.least_error_hu)
        self._stage = Stage(
            name="streaks",
            steps=tuning.coarse_steps,
            first_hu=self.error_hu,
            momentum=tuning.coarse_momentum,
            shrinkage=tuning.shrinkage,
            bone_hu_mm=tuning.coarse_bone_hu_mm,
            bone_edge_hu=tuning.last_strength_hu / 2 + self.error_hu * (self.error_hu / tuning.severe_hu) ** 2,
            streak_edge_share=tuning.streak_edge_shares[0],
        )
        self._grid = SliceOnGrid(streaks.coarse, streaks.trace, tuning, basis)
        self._modelled_hu = start.prior
        self._coarse = iterate(self._grid, start, self._stage, callback)

    def coarse_tissue(self) -> Tensor:
        return self._grid.tissue(self._coarse.artifact, self._coarse.prior)

    def finish(self, callback: Callback | None, toward_neighbours: Callable[[Tensor], Tensor] | None) -> Tensor:
        """The tissue, continued smoothly under the metal. The coarse result stays as it is, for the neighbours.

        Fine detail, the difference from the coarse prior, is kept by the factor ``1 / (1 + loss²)``. The loss grows
        with the artifact that was removed there, and with what undershoots the prior near the metal.
        """
        streaks = self._streaks
        tuning = self._tuning
        estimate = self._coarse
        if toward_neighbours is not None:
            stage = self._stage._replace(
                name="neighbours",
                steps=tuning.neighbour_steps,
                first_hu=tuning.last_strength_hu,
                shrinkage=0.0,
                adjust_prior=toward_neighbours,
            )
            estimate = iterate(self._grid, estimate, stage, callback)
        smooth = finer(estimate.prior, streaks.times, streaks.metal.shape)
        times = streaks.times
        while times > 2:
            times //= 2
            estimate = self._on_finer(estimate, times, 2, None)[0]
        estimate, grid, least = self._on_finer(estimate, 1, times, callback)
        contrast = error_model.lost_contrast(grid.trace, streaks.metal, estimate.prior * grid.clear, tuning)
        tissue = grid.tissue(estimate.artifact - contrast, estimate.prior)

        near = 1 - ramp(streaks.distance_mm, tuning.near_mm / 2, tuning.near_mm)
        removed = blur(estimate.artifact.abs().masked_fill(streaks.fine.covered, 0), 2.0)
        undershoot = near * blur((least - tissue).clamp_min(0), 2.0)
        severity = min(self.error_hu / tuning.severe_hu, 1) ** 0.5
        loss = severity * removed / tuning.lost_hu + undershoot / tuning.lost_undershoot_hu
        tissue = smooth.lerp(tissue, 1 / (1 + loss.square()))
        tissue = tissue.lerp(tissue.maximum(least), near)
        return without_aliasing(tissue, (streaks.fine.hu - tissue) * (grid.clear & ~streaks.fine.ceiling), tuning)

    def uncertainty(self, tissue: Tensor) -> Tensor:
        """The map of methods/uncertainty.py in whole HU, for the finished ``tissue``."""
        streaks = self._streaks
        hu = coarser(tissue, streaks.times)
        clear = streaks.coarse.covered < 1
        change = (hu - self._modelled_hu) * clear
        guessed = Guessed(streaks.trace.share(), streaks.trace.part_of(hu) * clear, change)
        error = expected_error(hu, guessed, self._tuning.map_gains, (-2, -1), streaks.times)
        return finer(error, streaks.times, tissue.shape).round()

    def _modelled(self) -> tuple[Tensor, Estimate]:
        """The basis of error_model.py, and the estimate that its fit gives."""
        streaks = self._streaks
        fine = streaks.fine
        density = coarser((fine.hu / 1000 + 1).clamp(0, 2).masked_fill(fine.ceiling, 1), streaks.times)
        basis = error_model.basis(streaks.trace, streaks.metal, density, streaks.times, self._tuning)
        images = streaks.trace.image(basis)
        unusable = (
            dilate(fine.ceiling | streaks.metal, 1) | (fine.hu < AIR_HU) | (streaks.distance_mm > self._tuning.reach_mm)
        )
        usable = coarser(unusable, streaks.times) == 0
        coefficients = error_model.fit(streaks.coarse.hu, images, usable, streaks.trace.pixel_mm, self._tuning)
        artifact = torch.einsum("k,khw->hw", coefficients, images)
        return basis, Estimate(coefficients @ basis, artifact, streaks.without_metal(streaks.coarse.hu - artifact))

    def _on_finer(
        self, coarse: Estimate, times: int, factor: int, callback: Callback | None
    ) -> tuple[Estimate, SliceOnGrid, Tensor]:
        """A few steps on a grid ``factor`` times as fine. Returns that grid too, and a lower bound for the tissue."""
        options = self._streaks.options
        tuning = self._tuning
        observed = self._streaks.fine.coarser(times)
        # The coarse artifact is too blurred to tell whether a clipped pixel keeps to its bound, so it gets none.
        observed = observed._replace(floor=observed.floor + observed.ceiling)
        grid = SliceOnGrid(observed, Trace(observed.covered, times * options.pixel_mm, options.backend), tuning)
        artifact = finer(coarse.artifact, factor, observed.hu.shape)
        prior = finer(coarse.prior, factor, observed.hu.shape)

        # TV must start strong enough to flatten the deepest dark streaks that the coarse grid could not see.
        least = -dilate(-prior.clamp_max(0), 1) - tuning.undershoot_hu
        near = (coarser(self._streaks.distance_mm, times) < tuning.near_mm) & (observed.covered == 0)
        undershoots = (least - grid.tissue(artifact, prior))[near]
        deepest = max(float(undershoots.quantile(0.98)), 0) if len(undershoots) else 0
        stage = self._stage._replace(
            name="fine",
            steps=tuning.fine_steps,
            first_hu=max(self.error_hu / 3, tuning.least_error_hu + deepest),
            momentum=tuning.fine_momentum,
            bone_hu_mm=tuning.fine_bone_hu_mm,
            streak_edge_share=tuning.streak_edge_shares[1],
        )
        estimate = iterate(grid, Estimate(artifact.new_zeros(len(grid.trace)), artifact, prior), stage, callback)
        return estimate, grid, least
