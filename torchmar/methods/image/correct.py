"""The entry points for images, in any units, and the metal put back into a corrected slice."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.kernels.filters import dilate, ramp
from torchmar.methods.base import Result, told
from torchmar.methods.image.neighbours import toward_neighbours
from torchmar.methods.image.scale import USUAL_FLOOR_HU
from torchmar.methods.image.sinogram_methods import by_sinogram
from torchmar.methods.image.slices import Options, segmented, with_correction, with_streaks
from torchmar.methods.known import Known, beside, spread
from torchmar.methods.settings import Settings
from torchmar.preprocess.levels import doubt_of_hu, find_levels
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.tensors import as_mask
from torchmar.support.threads import shares_cores

_LEVEL = 0.95  # of the threshold, from which a pixel may be metal: some files clip a little under 3000 HU
_DARK_SPOTS = 1.5  # times that level: the value given to the dark spots that photon starvation leaves in metal
_RIM = 0.35  # of that level: a brighter pixel beside the metal is partly metal
_SMALLEST_MM = 160.0  # lengths here are tuned for patients, so an uncalibrated image is taken to be at least so wide
_FINEST_MM = 0.3  # and so is one in HU, as far as its pixels stay under this, about a clinical scanner's finest
_FEWEST_PIXELS = 16  # a side: the filters and the rings around the metal need room


def correct_image(
    hu: np.ndarray,
    pixel_mm: float,
    *,
    device: torch.device | str = "cpu",
    callback: Callback | None = None,
    metal_mask: Any = None,
    **settings: Any,
) -> np.ndarray:
    """CT images ``(..., H, W)`` in HU with less metal artifact, as float32. A slice without metal is not changed.

    Three or more slices along the axis before H are a series, in which neighbours that look alike help each other.
    Clipped metal and padding need no preparation.

    Args:
        metal_mask: not 0 where there is metal, in place of the mask that would be found.
        settings: those of :func:`make_method`. With ``uncalibrated=True`` the images may be in any units, and keep
            them. ``neighbours=False`` corrects each slice alone.
    """
    images, checked = np.asarray(hu, np.float32), Settings(**settings)
    if images.ndim < 2 or not 0 < pixel_mm < np.inf:
        raise InputError(f"give images (..., H, W) and a pixel_mm above 0, not shape {images.shape} and {pixel_mm}")
    slices, levels, results = images.reshape(-1, *images.shape[-2:]), None, np.empty(images.shape, np.float32)
    masks: Any = [None] * len(slices)
    if metal_mask is not None:
        masks = as_mask(metal_mask, images.shape, "cpu", "metal_mask", matched=2).numpy().reshape(slices.shape)
    some = [slices[number] for number in spread(len(slices))]
    if some and checked.uncalibrated:
        levels = find_levels([*some, max(slices, key=np.nanmax)])
    elif some and (doubt := doubt_of_hu(some)):
        warnings.warn(f"the images may not be in HU, as {doubt[0]}; if so, pass uncalibrated=True", stacklevel=2)
    for number, index in enumerate(np.ndindex(images.shape[:-2])):
        near = [
            (slices[other], masks[other])
            for other in beside(number, len(slices) if images.ndim < 4 else images.shape[-3])
        ]
        known = Known(masks[number], levels=levels, neighbours=tuple(near))
        results[index] = correct_slice(slices[number], pixel_mm, checked, device, "auto", callback, known).image.cpu()
    return results


def check_size(hu: np.ndarray) -> None:
    if min(hu.shape) < _FEWEST_PIXELS:
        raise InputError(f"the image has shape {hu.shape}; a slice needs at least {_FEWEST_PIXELS} pixels a side")


@shares_cores
@torch.no_grad()
def correct_slice(
    hu: np.ndarray,
    pixel_mm: float,
    settings: Settings,
    device: torch.device | str = "cpu",
    backend: str = "auto",
    callback: Callback | None = None,
    known: Known = Known(),  # noqa: B008
) -> Result:
    """One slice. The result's image and the callback's are in its units. Pixels that are NaN count as padding."""
    check_size(hu)
    hu = np.asarray(hu, np.float32)
    if (levels := known.levels) is not None:
        scaled, pixel_mm = levels.to_hu(hu), max(pixel_mm, _SMALLEST_MM / max(hu.shape))
        known = Known(known.metal, neighbours=tuple((levels.to_hu(each), mask) for each, mask in known.neighbours))
        settings, callback = levels.settings(settings), told(callback, levels.from_hu)
        result = correct_slice(scaled, pixel_mm, settings, device, backend, callback, known)
        image = result.image.cpu().numpy()
        return dataclasses.replace(result, image=torch.from_numpy(np.where(image == scaled, hu, levels.from_hu(image))))

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.array(array), device=device)

    level = _LEVEL * settings.threshold_hu
    pixel_mm = max(pixel_mm, min(_SMALLEST_MM / max(hu.shape), _FINEST_MM))
    options = Options(pixel_mm, level, str(device), backend)
    if settings.method == "fbp":
        return Result(tensor(hu), tensor(segmented(hu, known.metal, options).metal))
    if settings.method == "auto":
        own, *near = with_correction(
            (hu, known.metal), known.neighbours if settings.neighbours else (), options, callback
        )
    else:
        own, near = with_streaks(hu, known.metal, options), []
    if own.streaks is None:
        return Result(tensor(hu), tensor(own.metal), warnings=own.notes)
    scale, given, mask = own.scale, tensor(own.scale.values), tensor(own.metal)
    if own.correction is not None:
        this, *others = (each.as_neighbour(options.device) for each in (own, *near))
        tissue = own.correction.finish(callback, toward_neighbours(this, others))
    else:
        tissue = by_sinogram(given.clamp_max(level), mask, pixel_mm, settings, backend, callback)
    # A pixel beside the metal may be partly metal. A new dark gap there could be read as a loose implant.
    rim = torch.maximum(tissue.lerp(given, ramp(given, _RIM * level, level) * (given < level)), given.clamp_max(0))
    tissue = torch.where(dilate(mask, 1), rim, tissue).clamp(max(scale.values.min(), USUAL_FLOOR_HU), level)
    if known.metal is None:
        given = given.masked_fill(given < level, min(scale.values.max(), _DARK_SPOTS * level))
    whole = torch.where(tensor(scale.padding), tensor(hu), torch.where(mask, given, tissue))
    return Result(whole, mask, estimates={"streak_hu": round(own.streaks.darkness_hu)})
