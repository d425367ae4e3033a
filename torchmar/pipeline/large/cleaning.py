"""The full-size views without what the coarse solve found to be artifact.

With y a view, p the projection of the coarse tissue, and r = y - p at the coarse size, filled in across the trace:

- Within the coarse trace, the rays that stand above p + r cross metal. That is the trace at full size, and it is
  narrower. It is filled in as the method does it: by LI, by NMAR with its prior, or for ``auto`` by NMAR with p.
- For ``auto``, the smooth part s of r is what its model took from the readings, whatever that was: scatter, glare,
  hardening. It is subtracted. Where s is negative, stray light has also dulled the fine detail, by exp(s), and that
  is undone.
"""

import numpy as np
import torch
from torch import Tensor

from torchmar.completion import MetalTrace
from torchmar.geometry import ConeBeam
from torchmar.kernels.filters import blur, dilate, enlarge, pooled
from torchmar.methods.settings import Settings
from torchmar.pipeline.large import plan
from torchmar.pipeline.large.coarse import Coarse
from torchmar.preprocess.scans import blocks_of_views
from torchmar.projection import Projector
from torchmar.projection.filling import along_bins_and_rows
from torchmar.support import paging

_SHADOW = 0.3  # a line integral: a ray of the coarse trace that stands so far above the tissue crosses metal
_AUTO_MARGIN = 1  # bins around those
_SMOOTH_PIXELS = 2.0  # coarse ones: the Gaussian of s
_MOST_GAIN = 3.0  # of fine detail, as under twice as much scatter as primary


def cleaned(
    corrected: np.ndarray,
    beam: ConeBeam,
    binning: int,
    coarse: Coarse,
    settings: Settings,
    backend: str,
    device: torch.device,
) -> np.ndarray:
    """From water-corrected ``(views, rows, bins)``, into a temporary file."""
    auto = settings.method == "auto"
    projector = Projector(plan.binned(beam, binning), coarse.grid, backend=backend)
    traces = MetalTrace(projector, margin_bins=1)(coarse.metal.to(device))
    tissues = projector(coarse.tissue.to(device))
    priors = tissues if auto else None if coarse.prior is None else projector(coarse.prior.to(device))

    def full_size(values: Tensor) -> Tensor:
        return enlarge(values, binning)[:, : beam.rows, : beam.bins]

    result = paging.temporary(beam.shape)
    for views in blocks_of_views(beam.shape):
        readings, tissue, trace = torch.tensor(corrected[views], device=device), tissues[views], traces[views]
        residual = along_bins_and_rows(pooled(readings, binning) - tissue, trace)
        if trace.any():
            rows = _rows_around(trace, binning, settings.margin_bins + 1)
            wide = full_size(trace.float())[:, rows] > 0.5
            shaded = wide & (readings[:, rows] - full_size(tissue + residual)[:, rows] > _SHADOW)
            narrow = dilate(shaded, _AUTO_MARGIN if auto else settings.margin_bins)
            prior = None if priors is None else full_size(priors[views])[:, rows]
            readings[:, rows] = _filled(readings[:, rows], narrow, prior, settings.nmar_offset)
        if auto:
            smooth = blur(residual, _SMOOTH_PIXELS)
            extra_gain = full_size(smooth.neg().exp().clamp(1, _MOST_GAIN) - 1)
            detail = readings - full_size(blur(pooled(readings, binning), _SMOOTH_PIXELS))
            readings += extra_gain * detail - full_size(smooth)
        result[views] = readings.cpu().numpy()
    return result


def _rows_around(trace: Tensor, binning: int, margin: int) -> slice:
    """The full-size rows that a coarse trace has, and so many more."""
    rows = trace.any(2).any(0).nonzero()
    return slice(max(int(rows[0]) * binning - margin, 0), (int(rows[-1]) + 1) * binning + margin)


def _filled(readings: Tensor, trace: Tensor, prior: Tensor | None, offset: float) -> Tensor:
    """As :class:`NMAR` does it, or without the prior's projection as :class:`LI` does."""
    if prior is None:
        return along_bins_and_rows(readings, trace)
    expected = prior.clamp_min(0) + offset
    return torch.where(trace, along_bins_and_rows((readings + offset) / expected, trace) * expected - offset, readings)
