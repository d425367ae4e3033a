"""From images as they came to corrected ones."""

import collections
import dataclasses
import hashlib
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmar.methods.base import Result, told
from torchmar.methods.images.draft import Draft, coarseness
from torchmar.methods.images.neighbours import Neighbour, advice
from torchmar.methods.images.others import by_sinogram
from torchmar.methods.images.outline import find_metal
from torchmar.methods.images.scale import AIR_HU, Scale, low_clip, read_scale
from torchmar.methods.images.virtual import coarser
from torchmar.methods.known import Known, spread
from torchmar.methods.levels import doubt_of_hu, find_levels
from torchmar.methods.settings import Settings
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.filters import dilate, ramp
from torchmar.support.tensors import as_mask

Image = tuple[np.ndarray, np.ndarray | None]  # a slice, and the user's mask of its metal
FEWEST_IN_SERIES = 3
_LEVEL = 0.95  # of the threshold: files clip at 3071 HU, or a little under 3000
_NOT_METAL = "the brightest pixels cast next to no streaks, so they were taken for enamel or contrast and left alone"
_FAINT_HU, _DENSE_RIM, _PEAK = 150.0, 0.5, 1.5  # streaks; and of the threshold, the rim and the top of what is no metal
_RIM = 0.35  # of the threshold: a brighter pixel beside the metal is partly metal
_SMALLEST_MM = 160.0  # an object that is no patient is corrected as if its image were at least so wide
_FEWEST_PIXELS, _KEPT_DRAFTS = 16, 4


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
        near = [(slices[other], masks[other]) for other in beside(number, images.shape[:-2])]
        known = Known(masks[number], levels=levels, neighbours=tuple(near))
        results[index] = correct_slice(slices[number], pixel_mm, checked, device, "auto", callback, known).image.cpu()
    return results


def beside(number: int, leading: Sequence[int]) -> list[int]:
    """The neighbours of a slice, in a stack of this shape."""
    length = leading[-1] if leading else 1
    others = (number - 1, number + 1) if length >= FEWEST_IN_SERIES else ()
    return [other for other in others if other // length == number // length]


def check_size(hu: np.ndarray) -> None:
    if min(hu.shape) < _FEWEST_PIXELS:
        raise InputError(f"the image has shape {hu.shape}; a slice needs at least {_FEWEST_PIXELS} pixels a side")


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

    how, level = _How(pixel_mm, settings.threshold_hu, str(device), backend), _LEVEL * settings.threshold_hu
    if settings.method == "fbp":
        return Result(tensor(hu), tensor(_look(hu, known.metal, how)[1]))
    scale, metal, draft, notes = _drafted((hu, known.metal), how, callback if settings.method == "auto" else None)
    if draft is None:
        return Result(tensor(hu), tensor(metal), warnings=notes)
    given, mask = tensor(scale.values), tensor(metal)
    if settings.method == "auto":
        others = [_neighbour(_drafted(each, how), how) for each in known.neighbours if settings.neighbours]
        tissue = draft.finish(callback, advice(_neighbour((scale, metal, draft, notes), how), others))
    else:
        tissue = by_sinogram(given.clamp_max(level), mask, pixel_mm, settings, backend, callback)
    # A pixel beside the metal may be partly metal. And a gap there that the image does not show would pass for loosening.
    rim = torch.maximum(tissue.lerp(given, ramp(given, _RIM * level, level) * (given < level)), given.clamp_max(0))
    tissue = torch.where(dilate(mask, 1), rim, tissue).clamp(max(scale.values.min(), AIR_HU - 24), level)
    image = torch.where(mask | tensor(scale.padding), tensor(hu), tissue)
    return Result(image, mask, estimates={"streak_hu": round(draft.streak_hu)})


class _How(NamedTuple):
    pixel_mm: float
    threshold_hu: float
    device: str
    backend: str


_Drafted = tuple[Scale, np.ndarray, Draft | None, tuple[str, ...]]
_drafts: collections.OrderedDict[object, _Drafted] = collections.OrderedDict()
_lock = threading.Lock()


def _look(hu: np.ndarray, metal: np.ndarray | None, how: _How) -> tuple[Scale, np.ndarray]:
    scale = read_scale(hu, level := _LEVEL * how.threshold_hu)
    return scale, find_metal(scale, level, how.pixel_mm) if metal is None else metal & ~scale.padding


def _drafted(image: Image, how: _How, callback: Callback | None = None) -> _Drafted:
    """A draft depends on its own slice alone. The last few are kept, since the next slices need them too."""
    key = how, image[0].shape, *(None if each is None else hashlib.sha1(each.tobytes()).digest() for each in image)
    with _lock:
        if callback is None and key in _drafts:
            return _drafts[key]
    scale, metal = _look(*image, how)
    if not metal.any():
        return scale, metal, None, low_clip(scale) if image[1] is None else ()
    draft = Draft(scale, metal, _LEVEL * how.threshold_hu, how.pixel_mm, how.device, how.backend)
    if image[1] is None and draft.streak_hu < _FAINT_HU and _tops_something_dense(scale, metal, how.threshold_hu):
        return scale, np.zeros_like(metal), None, (_NOT_METAL,)
    draft.refine(callback)
    with _lock:
        _drafts[key] = scale, metal, draft, ()
        while len(_drafts) > _KEPT_DRAFTS:
            _drafts.popitem(last=False)
    return scale, metal, draft, ()


def _tops_something_dense(scale: Scale, metal: np.ndarray, threshold_hu: float) -> bool:
    """Enamel and contrast only just reach the threshold, so what is around them is nearly as bright."""
    rim, peak = ndimage.binary_dilation(metal, iterations=2) & ~metal, scale.values.max()
    if (scale.values == peak).sum() < 0.2 * metal.sum() and peak < _PEAK * threshold_hu:  # the top is not clipped
        return True
    return rim.any() and bool(np.median(scale.values[rim]) > _DENSE_RIM * threshold_hu)


def _neighbour(drafted: _Drafted, how: _How) -> Neighbour:
    scale, metal, draft, _ = drafted
    if draft is not None:
        return Neighbour(draft.tissue(), coarser(draft.bloom, draft.times), draft.error_hu)
    hu = coarser(torch.as_tensor(scale.values, device=how.device), coarseness(metal.shape))
    return Neighbour(hu, torch.zeros_like(hu), 0.0)
