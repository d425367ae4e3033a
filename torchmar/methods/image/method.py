"""One slice: its tissue by ``auto`` or by a method for sinograms, and then its metal and padding put back."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmar.kernels.filters import dilate
from torchmar.methods.ablation import in_effect
from torchmar.methods.base import Result
from torchmar.methods.factory import build_method
from torchmar.methods.image.analysis import MaskedSlice, judged, segmented, with_correction, with_streaks
from torchmar.methods.image.neighbours import toward_neighbours
from torchmar.methods.image.scale import USUAL_FLOOR_HU
from torchmar.methods.image.streaks import Options
from torchmar.methods.image.tuning import Tuning
from torchmar.methods.image.virtual_scan import Trace, virtual_projector
from torchmar.methods.registry import method_class
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import DataFormat
from torchmar.solvers import Callback, converting

_STAND_IN = 3.0  # times the threshold: the value for clipped metal, about titanium's, so that a method finds it


def settings_read_for_images(method: str) -> tuple[str, ...]:
    if method == "auto":
        return "threshold_hu", "neighbours"
    return "threshold_hu", *(() if method == "fbp" else method_class(method).reads)


def correct_slice(
    given: MaskedSlice,
    neighbours: Sequence[MaskedSlice],
    pixel_mm: float,
    callback: Callback | None,
    *,
    settings: Settings,
    device: torch.device,
    backend: str,
) -> Result:
    """Slices are in HU, with NaN for padding. Each comes with the user's mask of its metal, or ``None``."""
    hu, user_mask = given
    tuning = in_effect(Tuning())
    level = tuning.level_share * settings.threshold_hu
    options = Options(pixel_mm, level, device, backend, tuning)

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.array(array), device=device)

    if settings.method == "fbp":
        return Result(tensor(hu), tensor(segmented(given, options).metal))
    if settings.method == "auto":
        own, *others = with_correction(given, neighbours if settings.neighbours else (), options, callback)
    else:
        own, others = with_streaks(given, options), []
    own = judged(own, others, options)
    if own.streaks is None:
        certain = torch.zeros(hu.shape, device=device) if settings.method == "auto" else None
        return Result(tensor(hu), tensor(own.metal), warnings=own.warnings, uncertainty=certain)

    values = tensor(own.scale.values)
    mask = tensor(own.metal)
    if own.correction is None:
        found = _by_sinogram(values.clamp_max(level), mask, options, settings, callback)
    else:
        adjust_prior = toward_neighbours(
            own.as_neighbour(options), [each.as_neighbour(options) for each in others], tuning
        )
        finished = own.correction.finish(callback, adjust_prior)
        error = own.correction.uncertainty(finished).masked_fill(tensor(own.scale.padding), 0)
        found = Result(finished, uncertainty=error)

    # A new dark gap beside the metal could be read as a loose implant.
    tissue = torch.where(dilate(mask, 1), found.image.maximum(values.clamp_max(0)), found.image)
    tissue = tissue.clamp(max(own.scale.values.min(), USUAL_FLOOR_HU), level)
    if user_mask is None:  # photon starvation leaves dark spots in metal
        values = values.masked_fill(values < level, min(own.scale.values.max(), tuning.low_peak * level))
    image = torch.where(tensor(own.scale.padding), tensor(hu), torch.where(mask, values, tissue))
    return dataclasses.replace(found, image=image, metal=mask, estimates={"streak_hu": round(own.streaks.darkness_hu)})


def _by_sinogram(hu: Tensor, metal: Tensor, options: Options, settings: Settings, callback: Callback | None) -> Result:
    """Run a method on the image's projection, and keep the part of its change that lies in the trace."""
    if "polyenergetic" not in settings.model_fields_set:  # the projection of an image has one energy
        settings = settings.replace(polyenergetic=False)
    projector = virtual_projector(hu.shape, options.pixel_mm, options.backend)
    method = build_method(projector, DataFormat(), settings).to(hu.device)
    per_cm = (hu.masked_fill(metal, _STAND_IN * settings.threshold_hu) / 1000 + 1) * method.calibration.water_per_cm
    result = method.run(projector(per_cm), callback=converting(callback, method.to_hu))
    bloom = dilate(metal, 1)
    change = (method.to_hu(result.image) - hu).masked_fill(bloom, 0.0)
    image = hu.masked_fill(bloom, 0.0) + Trace(bloom, options.pixel_mm, options.backend).part_of(change)
    return Result(image, warnings=result.warnings, notes=result.notes)
