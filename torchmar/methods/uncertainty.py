"""The expected size of an image's error after a Gaussian of 2 pixels, for ``auto`` on sinograms and on images:

    u = missing · (structure_gain · <|structure|> + change_gain · <|change|>)  +  bone_share · <bone>  +  least_hu

``missing`` is the share of the rays through a pixel that tell nothing, and <·> is a local mean. ``structure`` is the
part of the image that only those rays could show: where the prior had to supply much, it has probably missed as much.
``change`` is by how much the image differs from a rougher correction. Bone is a few percent off in any CT image, from
hardening, but that alone makes no pixel uncertain.

The form and the gains were fitted to the errors on the scorecard's XCIST slices.
"""

from typing import NamedTuple

from torch import Tensor

from torchmar.kernels.filters import blur

_BONE_HU = (100.0, 1100.0)  # bone counts from the first value, and up to the second
_BONE_SHARE = 0.04
_LEAST_HU = 8.0


class Guessed(NamedTuple):
    """Images of the terms above. ``structure`` and ``change`` are in HU, and 0 in the metal."""

    missing: Tensor
    structure: Tensor
    change: Tensor


def expected_error(
    hu: Tensor, guessed: Guessed | None, gains: tuple[float, float], dims: tuple[int, ...], times: int = 1
) -> Tensor:
    """In HU, for tissue ``hu`` on a grid whose pixels are so many ``times`` as wide as those of the result."""

    def mean(image: Tensor, pixels: float) -> Tensor:
        return blur(image, pixels / times, dims)

    error = _BONE_SHARE * mean(hu.clamp(*_BONE_HU) - _BONE_HU[0], 3) + _LEAST_HU
    if guessed is None:
        return error
    size = gains[0] * mean(mean(guessed.structure, 1.5).abs(), 8) + gains[1] * mean(mean(guessed.change, 2).abs(), 3)
    return error.addcmul_(guessed.missing, size)
