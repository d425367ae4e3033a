"""Correcting a reconstructed image, through a virtual scan of it."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.methods import plateaus
from torchmar.methods.base import Result, told
from torchmar.methods.factory import make_method
from torchmar.methods.known import Known, spread
from torchmar.methods.levels import doubt_of_hu, find_levels
from torchmar.methods.settings import Settings
from torchmar.methods.streaks import Bounds, TracePart, remove_streaks, restore_texture, schedule, virtual_projector
from torchmar.projection import Projector
from torchmar.solvers import Callback
from torchmar.support.errors import InputError
from torchmar.support.filters import dilate, ramp
from torchmar.support.tensors import as_mask

_CLIPPED = 0.95  # of the threshold: files clip at 3071 HU, or a little under 3000
_ENAMEL = "the brightest pixels cast next to no streaks, so they were taken for enamel and nothing was changed"
_BLOOM_MM, _BONE_HU = 1.0, 700.0
_CLIPPED_STREAKS_HU = 400.0  # milder streaks do not reach the top of the scale
_RIM = 0.6  # of the threshold: a brighter pixel beside the metal is partly metal
_STAND_IN = 3.0  # of the threshold: about titanium, which the other methods find without fail
_SMALLEST_MM = 160.0  # an object that is no patient is corrected as if its image were at least so wide
_FEWEST_PIXELS, _SMALLEST_PLATEAU, _LOWEST_CLIP_HU = 16, 10, 1500.0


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

    ``settings`` are those of :func:`make_method`. Clipped metal and padding need no preparation. ``metal_mask``
    is not 0 where there is metal, in place of the mask that would be found. With ``uncalibrated=True`` the images may
    be in any units, and keep them.
    """
    images, checked = np.array(hu, np.float32), Settings(**settings)
    if images.ndim < 2 or not 0 < pixel_mm < np.inf:
        raise InputError(f"give images (..., H, W) and a pixel_mm above 0, not shape {images.shape} and {pixel_mm}")
    masks = None if metal_mask is None else as_mask(metal_mask, images.shape, "cpu", "metal_mask", matched=2).numpy()
    slices, levels = images.reshape(-1, *images.shape[-2:]), None
    some = [slices[number] for number in spread(len(slices))]
    if some and checked.uncalibrated:
        levels = find_levels([*some, max(slices, key=np.nanmax)])
    elif some and (doubt := doubt_of_hu(some)):
        warnings.warn(f"the images may not be in HU, as {doubt[0]}; if so, pass uncalibrated=True", stacklevel=2)
    for index in np.ndindex(images.shape[:-2]):
        known = Known(None if masks is None else masks[index], levels=levels)
        images[index] = correct_slice(images[index], pixel_mm, checked, device, "auto", callback, known).image.cpu()
    return images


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
    if (levels := known.levels) is not None:
        scaled, pixel_mm = levels.to_hu(np.asarray(hu, np.float32)), max(pixel_mm, _SMALLEST_MM / max(hu.shape))
        settings, callback = levels.settings(settings), told(callback, levels.from_hu)
        result = correct_slice(scaled, pixel_mm, settings, device, backend, callback, Known(known.metal))
        image = result.image.cpu().numpy()
        return dataclasses.replace(result, image=torch.from_numpy(np.where(image == scaled, hu, levels.from_hu(image))))

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=device)

    hu, level = np.asarray(hu, np.float32), _CLIPPED * settings.threshold_hu
    padding = plateaus.padding(hu)
    plateau = (hu >= level if known.metal is None else known.metal) & ~padding
    if not plateau.any() or settings.method == "fbp":
        return Result(tensor(hu), tensor(plateau), warnings=() if plateau.any() else _low_clip(hu[~padding]))
    given, outside = tensor(np.where(padding, plateaus.AIR_HU, np.minimum(hu, level))), tensor(padding)
    ceiling, floor = tensor((hu >= level) & ~padding), given <= plateaus.AIR_HU
    projector = virtual_projector(hu.shape, pixel_mm, backend)
    in_trace = TracePart(projector, dilate(tensor(plateau), 1))(given.clamp_min(plateaus.AIR_HU))
    severity = plateaus.severity_hu(given.cpu().numpy(), in_trace.cpu().numpy(), plateau, pixel_mm)
    if known.metal is None and plateaus.is_enamel(hu, plateau, severity):
        return Result(tensor(hu), torch.zeros_like(ceiling), warnings=(_ENAMEL,))
    stages = schedule(hu.shape, severity)

    bloom = min(max(round(_BLOOM_MM / pixel_mm), 1), 3)
    plateau = plateaus.filled(plateau, pixel_mm) if known.metal is None else plateau
    thick = plateaus.thick_parts(plateau, pixel_mm)
    if known.metal is None and severity > _CLIPPED_STREAKS_HU and plateaus.outliers(plateau, thick).any():
        trial = [stages[0]._replace(rounds=14, last_hu=100.0)]
        _, artifact = remove_streaks(given, Bounds(ceiling, floor, dilate(tensor(thick), bloom)), trial, backend)
        plateau = plateaus.without_streaks(plateau, thick, artifact.cpu().numpy())
    metal = tensor(plateau)

    if settings.method == "auto":
        tissue, _ = remove_streaks(given, Bounds(ceiling, floor, dilate(metal, bloom)), stages, backend, callback)
    else:
        tissue = _by_sinogram(given, metal, projector, settings, callback)
    tissue = restore_texture(tissue, given - tissue, TracePart(projector, dilate(metal, bloom)))
    if known.metal is None:
        metal = tensor(plateaus.without_halo(plateau, (given - tissue).cpu().numpy()))
    tissue = tissue.clamp(min(hu[~padding].min(), plateaus.AIR_HU), level)
    # Beside the metal the prior fills in, and where it took the metal for bone the implant would swell.
    tissue = torch.where(dilate(metal, bloom + 1), tissue.minimum(given.clamp_min(_BONE_HU)), tissue)
    rim = dilate(metal, 1) * ramp(given, _RIM * settings.threshold_hu, level)
    return Result(
        torch.where(metal | outside, tensor(hu), tissue.lerp(given, rim)),
        metal,
        estimates={"streak_hu": round(severity)},
    )


def _by_sinogram(
    hu: Tensor, metal: Tensor, projector: Projector, settings: Settings, callback: Callback | None
) -> Tensor:
    """Run a method for sinograms on the image's projection, and keep the part of its change that lies in the trace."""
    bloom = dilate(metal, 1)
    # The projection of an image has one energy.
    chosen: dict[str, Any] = {"polyenergetic": False} | settings.model_dump(exclude_unset=True)
    method = make_method(projector, **chosen).to(hu.device)

    per_cm = (hu.masked_fill(metal, _STAND_IN * settings.threshold_hu) / 1000 + 1) * method.calibration.water_per_cm
    corrected = method.to_hu(method(projector(per_cm), callback=told(callback, method.to_hu)))
    tissue, corrected = hu.masked_fill(bloom, 0.0), corrected.masked_fill(bloom, 0.0)
    return tissue + TracePart(projector, bloom)(corrected - tissue)


def _low_clip(values: np.ndarray) -> tuple[str, ...]:
    peak = values.max(initial=-np.inf)
    if peak < _LOWEST_CLIP_HU or (values == peak).sum() < _SMALLEST_PLATEAU:
        return ()
    return (f"the image is clipped at {peak:g} HU, too low to count as metal; if it is, add --threshold-hu {peak:g}",)
