"""The full-size views without what a layer's solve found to be artifact.

With y a view, p the projection of the layer's tissue, and r = y - p at the layer's size, filled in across its trace:

- For ``auto``, the scatter is removed first, from whole views. What bone's hardening adds to p is subtracted from y.
- Within the layer's trace, the rays that stand above p + r cross metal. That is the trace at full size, and it is
  narrower. It is filled in by LI, by NMAR with its prior, or for ``auto`` by interpolating y - p.
"""

import numpy as np
import torch
from torch import Tensor

from torchmar.completion import MetalTrace
from torchmar.completion.interpolation import normalised
from torchmar.geometry import ConeBeam
from torchmar.kernels.filters import dilate, enlarge, pooled
from torchmar.methods.auto.cone_scatter import ConeScatter
from torchmar.methods.auto.scanner import likely_filter_mm, spectral_model
from torchmar.methods.auto.tuning import CONE
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import Calibration
from torchmar.physics.scan import Scan
from torchmar.pipeline.large import plan
from torchmar.pipeline.large.solving import Solved
from torchmar.preprocess.scans import blocks_of_views
from torchmar.projection import Projector
from torchmar.projection.filling import along_bins_and_rows
from torchmar.support import paging
from torchmar.support.tensors import divide


def without_scatter(
    scan: Scan, rows: range, scatter: ConeScatter, calibration: Calibration
) -> tuple[np.ndarray, float]:
    """Some rows of water-corrected views in a temporary file, and the mean size of the correction."""
    corrected, beam = scan.sinogram, scan.scanner.geometry
    assert isinstance(beam, ConeBeam)
    result = paging.temporary((beam.views, len(rows), beam.bins))
    total = 0.0
    for views in blocks_of_views(beam.shape):
        readings = torch.tensor(corrected[views])
        cleared = scatter.removed(readings, beam, calibration)
        result[views] = cleared[:, rows.start : rows.stop].numpy()
        total += float(cleared.sub_(readings).abs_().sum())
    return result, total / corrected.size


class Cleaner:
    """For the rows of one layer, which are ``beam``'s. It holds the layer's projections.

    Attributes:
        bone_gain: how much more than its line integral bone adds to a reading, as a share of that. 0 but for ``auto``.
    """

    def __init__(
        self,
        beam: ConeBeam,
        binning: int,
        solved: Solved,
        settings: Settings,
        calibration: Calibration,
        backend: str,
        device: torch.device,
    ) -> None:
        self._beam, self._binning, self._settings = beam, binning, settings
        projector = Projector(plan.binned(beam, binning), solved.grid, backend=backend)
        tissue = solved.tissue.to(device)
        self._traces = MetalTrace(projector, margin_bins=1)(solved.metal.to(device))
        self._tissues = projector(tissue)
        self._priors: Tensor | None = None
        self._hardening: Tensor | None = None
        self.bone_gain = 0.0
        if settings.method == "auto":
            spectral = spectral_model(calibration, settings, tissue)
            bone = projector(spectral.bone_of(tissue))
            filter_mm = tissue.new_full((1,), likely_filter_mm(calibration, CONE))
            self._hardening = torch.empty_like(bone)
            for views in blocks_of_views(tuple(bone.shape)):
                self._hardening[views] = spectral.bone_excess(filter_mm, self._tissues[views], bone[views])
            self.bone_gain = float(divide((self._hardening * bone).sum(), bone.square_().sum()))
        elif solved.prior is not None:
            self._priors = projector(solved.prior.to(device))

    def shaded_rows(self) -> np.ndarray:
        """The mask of the full-size rows that the trace has in any view."""
        return self._traces.any(2).any(0).cpu().numpy().repeat(self._binning)[: self._beam.rows]

    def __call__(self, corrected: np.ndarray, views: slice) -> Tensor:
        """From the water-corrected readings of some ``views``."""
        settings, binning = self._settings, self._binning
        tissue, trace = self._tissues[views], self._traces[views]
        readings = torch.tensor(corrected, device=tissue.device)
        if self._hardening is not None:
            readings -= self._full_size(self._hardening[views])
        if not trace.any():
            return readings

        shaded_rows = trace.any(2).any(0).nonzero()
        margin = settings.margin_bins + 1
        coarse_rows = slice(max(int(shaded_rows[0]) - margin, 0), int(shaded_rows[-1]) + 1 + margin)
        tissue, trace = tissue[:, coarse_rows], trace[:, coarse_rows]
        near = readings[:, coarse_rows.start * binning : coarse_rows.stop * binning]

        def full_size(values: Tensor) -> Tensor:
            return self._full_size(values)[:, : near.shape[1]]

        residual = along_bins_and_rows(pooled(near, binning) - tissue, trace)
        shaded = (full_size(trace.float()) > 0.5) & (near - full_size(tissue + residual) > CONE.narrowing_shadow)
        if self._hardening is not None:
            expected = full_size(tissue)
            narrow = dilate(shaded, 1, dims=(-1,)) | dilate(shaded, 1, dims=(-2,))
            near.copy_(expected + along_bins_and_rows(near - expected, narrow))
        elif self._priors is not None:
            prior, narrow = full_size(self._priors[views, coarse_rows]), dilate(shaded, settings.margin_bins)
            near.copy_(normalised(along_bins_and_rows, near, narrow, prior, settings.nmar_offset))
        else:
            near.copy_(along_bins_and_rows(near, dilate(shaded, settings.margin_bins)))
        return readings

    def _full_size(self, values: Tensor) -> Tensor:
        return enlarge(values, self._binning)[:, : self._beam.rows, : self._beam.bins]
