"""The pipeline for an image: check it, bring it to HU, correct it, and return to its own units."""

import dataclasses
import functools

import numpy as np
import torch

from torchmar.methods.image.method import correct_slice
from torchmar.pipeline.devices import on_best_device
from torchmar.pipeline.recipe import Context, Recipe, Solution
from torchmar.pipeline.uncertainty import extents_of
from torchmar.solvers import Callback, converting
from torchmar.support.errors import InputError
from torchmar.support.threads import shares_cores

_FEWEST_PIXELS = 16  # a side: the filters and the rings around the metal need room
_SMALLEST_MM = 160.0  # the method's lengths suit patients, so an uncalibrated image is taken to be at least so wide
_FINEST_MM = 0.3  # and so is one in HU, as far as its pixels stay under this, about a clinical scanner's finest


def check_size(image: np.ndarray) -> None:
    if min(image.shape) < _FEWEST_PIXELS:
        raise InputError(f"the image has shape {image.shape}; a slice needs at least {_FEWEST_PIXELS} pixels a side")


@shares_cores
@torch.no_grad()
def solve_slice(
    image: np.ndarray, pixel_mm: float, context: Context, recipe: Recipe, callback: Callback | None = None
) -> Solution:
    """The result's image and the callback's are in the slice's own units. Pixels that are NaN count as padding."""
    check_size(image)
    return on_best_device(recipe, functools.partial(_solve, np.asarray(image, np.float32), pixel_mm, context, callback))


def _solve(
    image: np.ndarray,
    pixel_mm: float,
    context: Context,
    callback: Callback | None,
    recipe: Recipe,
    device: torch.device,
) -> Solution:
    levels = context.levels
    correct = functools.partial(
        correct_slice, settings=recipe.settings.on_scale(levels), device=device, backend=recipe.backend
    )
    as_patient_mm = _SMALLEST_MM / max(image.shape)
    if levels is None:
        taken_mm = max(pixel_mm, min(as_patient_mm, _FINEST_MM))
        result = correct((image, context.metal), context.neighbours, taken_mm, callback)
        return Solution(result, [], device, extents_of(result, pixel_mm, None))

    hu = levels.to_hu(image)
    neighbours = [(levels.to_hu(each), mask) for each, mask in context.neighbours]
    result = correct(
        (hu, context.metal), neighbours, max(pixel_mm, as_patient_mm), converting(callback, levels.from_hu)
    )
    corrected = result.image.cpu().numpy()
    restored = np.where(corrected == hu, image, levels.from_hu(corrected))  # an unchanged pixel keeps its bits
    uncertainty = None if result.uncertainty is None else result.uncertainty * levels.per_hu
    result = dataclasses.replace(result, image=torch.from_numpy(restored), uncertainty=uncertainty)
    return Solution(result, [], device, extents_of(result, pixel_mm, levels))
