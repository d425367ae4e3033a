"""The full-size views without what the coarse solve found to be artifact.

With y a view, p the projection of the coarse tissue, and r = y - p at the coarse size, filled in across the trace:

- For ``auto``, r holds what its model took from the readings, whatever that was. What a smooth intensity explains of
  it is scatter or glare. That is subtracted from the intensities, which gives fine detail its contrast back. The
  rest, such as hardening, is smoothed and subtracted from the line integrals.
- Within the coarse trace, the rays that stand above p + r cross metal. That is the trace at full size, and it is
  narrower. It is filled in as the method does it: by LI, by NMAR with its prior, or for ``auto`` by NMAR with p.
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

_SHADOW = 0.4  # a line integral: a ray of the coarse trace that stands so far above the tissue crosses metal
_AUTO_MARGIN = 1  # bins around those
_SMOOTH_PIXELS = 1.0  # coarse ones: the Gaussian of r
_STRAY_PIXELS = 4.0  # likewise, of the stray light
_MOST_STRAY = 0.8  # of a reading
_DARKEST = 20.0  # a line integral that keeps exponentials finite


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
        if auto:
            stray = full_size(_stray_light(tissue, residual))
            readings -= (stray * readings.clamp_max(_DARKEST).exp()).clamp_(max=_MOST_STRAY).neg_().log1p_()
            residual = along_bins_and_rows(pooled(readings, binning) - tissue, trace)
        if trace.any():
            rows = _rows_around(trace, binning, settings.margin_bins + 1)
            wide = full_size(trace.float())[:, rows] > 0.5
            shaded = wide & (readings[:, rows] - full_size(tissue + residual)[:, rows] > _SHADOW)
            narrow = dilate(shaded, _AUTO_MARGIN if auto else settings.margin_bins)
            prior = None if priors is None else full_size(priors[views])[:, rows]
            readings[:, rows] = _filled(readings[:, rows], narrow, prior, settings.nmar_offset)
        if auto:
            readings -= full_size(blur(residual, _SMOOTH_PIXELS))
        result[views] = readings.cpu().numpy()
    return result


def _stray_light(tissue: Tensor, residual: Tensor) -> Tensor:
    """The smooth intensity, relative to air, that best explains in the log what is read beyond the tissue's."""
    darkness = (tissue + residual).clamp_max(_DARKEST).exp()
    share = -residual.clamp_max(1).expm1()  # of each reading
    return (blur(share * darkness, _STRAY_PIXELS) / blur(darkness.square(), _STRAY_PIXELS)).clamp_min(0)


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
