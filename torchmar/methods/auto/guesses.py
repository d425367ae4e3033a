"""Where ``auto`` had to guess, by the weights that its rays had in the end."""

import torch
from torch import Tensor

from torchmar.completion import FoundMetal
from torchmar.kernels.filters import dilate
from torchmar.methods.auto.data_term import DataTerm
from torchmar.methods.uncertainty import Guessed, expected_error
from torchmar.solvers.preconditioner import FilteredStep
from torchmar.support.tensors import divide

_VIEWS = 60  # about so many give the share of missing rays, which bounds the time
_KEPT_WEIGHT = 10.0  # so that smoothing leaves a ray as it is


@torch.no_grad()
def uncertainty(
    tissue: Tensor, start: Tensor, weights: Tensor, found: FoundMetal, term: DataTerm, update: FilteredStep
) -> Tensor:
    """The map of methods/uncertainty.py in 1/cm. ``start`` is NMAR's image, and ``weights`` are for the first block."""
    projector = term.projector
    dims = projector.space.dims
    guessed = None
    if term.with_metal.any:
        block = update.block(0)
        trace = found.trace[:, block]
        stride = max(trace.shape[1] // _VIEWS, 1)
        half = term.tuning.half_missing_weight
        useless = trace[:, ::stride] * (half / (weights[:, ::stride] + half))
        rays = torch.stack([useless, torch.ones_like(useless)])
        missing = divide(*projector.adjoint(rays, views=slice(0, None, block.step * stride)))

        projection = projector(tissue, views=block)
        projection -= projector.space.smooth(projection, torch.where(trace, weights, _KEPT_WEIGHT))
        per_hu = ~dilate(found.mask, 1, dims) / term.one_hu
        guessed = Guessed(missing, update.fbp(projection, views=block) * per_hu, (tissue - start) * per_hu)
    return expected_error(tissue / term.one_hu - 1000, guessed, term.tuning.error_gains, dims) * term.one_hu
