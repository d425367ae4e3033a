"""Solving a batch one scan at a time, because each makes decisions of its own."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmar.methods.base import Result
from torchmar.physics.calibration import Measurement
from torchmar.support.tensors import batch_shape


def one_by_one(
    solve: Callable[[Measurement, Tensor | None], Result], data: Measurement, prior: Tensor | None, pixels: tuple
) -> Result:
    """The results stacked, with each scan's estimates under ``"items"``. ``pixels`` is an image's shape."""
    batch = batch_shape(data.corrected, prior)
    if not batch:
        return solve(data, prior)
    if not batch.numel():
        return Result(data.corrected.new_zeros(*batch, *pixels))

    def item(tensor: Tensor, index: tuple[int, ...]) -> Tensor:
        return tensor.expand(*batch, -1, -1)[index]

    results = [
        solve(Measurement(*(item(each, index) for each in data)), None if prior is None else item(prior, index))
        for index in np.ndindex(*batch)
    ]
    image, metal, trace, prior = (
        torch.stack([getattr(result, name) for result in results]).unflatten(0, batch)
        for name in ("image", "metal", "trace", "prior")
    )
    warnings = tuple(dict.fromkeys(warning for result in results for warning in result.warnings))
    return Result(image, metal, trace, prior, {"items": [result.estimates for result in results]}, warnings)
