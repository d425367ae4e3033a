"""Where the metal is drawn in the final image."""

import torch
from torch import Tensor

from torchmar.methods.auto.implant import ImplantModel
from torchmar.methods.direct import Found
from torchmar.support.filters import blur, dilate, erode

_BLOOM = 0.4


def trimmed(found: Found) -> Found:
    """The metal as first found, without the dim rim that dense metal blooms into."""
    values = found.uncorrected.detach()
    return found._replace(metal=erode(found.metal, 1) | (found.metal & (values > _BLOOM * dilate(values, 1))))


def modelled(found: Found, implant: ImplantModel, image: Tensor, darkest: float) -> tuple[Found, Tensor]:
    """The metal as the model has it: pixels that are half full, or half as full as a thin wire's fullest.

    At its rim only the sum of tissue and metal is known, so the image that comes back has there the tissue around it.
    """
    share = implant.share()
    values = image + share * implant.beam.excess_per_cm
    metal = (values > darkest) & (share > dilate(share, 2).clamp_max(1) / 2)
    rim = dilate(metal, 1)
    known = (~rim).to(image)
    around = blur(image * known, 1.0) / blur(known, 1.0).clamp_min(1e-6)
    return Found(values, metal, found.trace), torch.where(rim, around, image)
