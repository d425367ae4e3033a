"""The pipeline for readings: check, repair, choose the field, solve, diagnose."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.methods.base import Method, Result
from torchmar.methods.factory import build_method
from torchmar.methods.registry import method_class
from torchmar.methods.settings import PAPER_ITERATIONS, Settings
from torchmar.physics.calibration import Measurement
from torchmar.physics.scan import Scan, Scanner
from torchmar.pipeline import diagnosis
from torchmar.pipeline.devices import CPU, is_automatic, on_best_device
from torchmar.pipeline.large.views import Views
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Context, Recipe, Solution
from torchmar.pipeline.uncertainty import extents_of
from torchmar.preprocess import scans
from torchmar.preprocess.levels import Levels
from torchmar.projection import Projector
from torchmar.solvers import Callback, converting
from torchmar.support.errors import InputError
from torchmar.support.stages import announce
from torchmar.support.threads import shares_cores


@shares_cores
@torch.no_grad()
def solve_scan(scan: Scan, context: Context, recipe: Recipe, callback: Callback | None = None) -> Solution:
    """One scan, or a batch of them."""
    return on_best_device(recipe, functools.partial(_solve, scan, context, callback))


def _solve(scan: Scan, context: Context, callback: Callback | None, recipe: Recipe, device: torch.device) -> Solution:
    if device != CPU or (is_automatic(recipe.device) and torch.cuda.is_available()):  # the CPU stands in for a GPU
        MemoryBudget(str(device)).check(scan.scanner, recipe.settings.method, scans=len(scans.each_scan(scan)))
    scan, ignored, messages = repaired(scan, context, recipe)
    settings = recipe.settings.on_scale(context.levels)
    scanner = scan.scanner

    if settings.method == "fbp" and scan.sinogram.ndim == len(scan.scanner.geometry.shape) == 3:
        result = _only_fdk(scan, ignored, settings, recipe, device, context.levels)
    else:
        method = method_for(scan.scanner, settings, device, recipe.backend, **recipe.modules)
        data = method.measure(torch.as_tensor(scan.sinogram, device=device), context.metal, ignored)
        del scan  # a cone's projections are large
        to_units = converter(method, context.levels)
        result = method.solve_in(method.field_for(data), data, None, converting(callback, to_units))
        if context.from_file and result.uncorrected is None:
            result = dataclasses.replace(result, uncorrected=_uncorrected(method, scanner, data))
        result = converted(result, to_units)

    if context.levels is None:
        messages += diagnosis.of_units(
            (result.image if result.uncorrected is None else result.uncorrected).cpu().numpy()
        )
    return Solution(result, messages, device, extents_of(result, scanner.image.pixel_mm, context.levels))


def repaired(scan: Scan, context: Context, recipe: Recipe) -> tuple[Scan, np.ndarray | None, list[str]]:
    """The scan as a method is to see it, the rays to ignore, and messages."""
    messages = diagnosis.of_assumptions(scan.scanner.data, recipe.settings) + _of_iterations(recipe.settings)

    announce("checking the detector")
    scan = scans.writable(scan, in_place=recipe.in_place)
    if not context.from_file:
        messages += scans.repair_readings(scan, context.ignored)
    ignored, repairs = scans.repair_detector(scan, context.ignored, recipe.settings.repairs())
    messages += diagnosis.of_scan(scan, ignored) + repairs

    announce("calibrating")
    if context.levels is not None:
        scan = scans.as_water(scan, ignored, context.levels)
    return scan, ignored, messages


def _of_iterations(settings: Settings) -> list[str]:
    if settings.method != "wpsart-pics" or settings.iterations <= PAPER_ITERATIONS or settings.tolerance is not None:
        return []
    return [
        f"past {PAPER_ITERATIONS} iterations wpsart-pics moves away from its prior and may fit the noise and the "
        "errors at the metal, so the image can get worse; compare it with the default's"
    ]


def check_geometry(scanner: Scanner, settings: Settings) -> None:
    """Refuse what a cone's geometry rules out, before any reading is loaded."""
    if not isinstance(beam := scanner.geometry, ConeBeam):
        return
    reason = beam.why_not_circular()
    if reason and settings.method == "fbp":
        raise InputError(f"fbp (FDK) needs a circular scan, but {reason}; choose any other method, such as wpsart-tv")
    if scanner.find_center and beam.poses is not None:
        raise InputError('the poses decide where the central ray lands; leave center_bin = "auto" out')
    if scanner.find_center and reason:
        raise InputError(f'center_bin = "auto" needs a circular scan, but {reason}; set it to a number')


def method_for(scanner: Scanner, settings: Settings, device: torch.device, backend: str, **modules: Any) -> Method:
    """The slices of a stack share one method, unless it holds modules of the caller's."""
    build = _cached_method.__wrapped__ if modules else _cached_method
    return build(id(method_class(settings.method)), scanner, settings, device, backend, **modules)


@functools.lru_cache(maxsize=2)
def _cached_method(
    _class_id: int, scanner: Scanner, settings: Settings, device: torch.device, backend: str, **modules: Any
) -> Method:
    """The class is a part of the key, since a name can be registered again."""
    projector = Projector(scanner.geometry, scanner.image, backend=backend)
    return build_method(projector, scanner.data, settings, **modules).to(device)


def _only_fdk(
    scan: Scan,
    ignored: np.ndarray | None,
    settings: Settings,
    recipe: Recipe,
    device: torch.device,
    levels: Levels | None,
) -> Result:
    """The method ``fbp`` on one cone scan, with no second copy of its projections or of its volume."""
    method = method_for(scans.with_photons(scan, ignored), settings, device, recipe.backend, **recipe.modules)
    corrected = scans.corrected_in_place(torch.as_tensor(scan.sinogram, device=device), ignored, method.calibration)
    announce("backprojecting")
    volume = _fdk_in_blocks(method.projector, corrected, method.calibration.water_per_cm, settings.window)
    to_units = converter(method, levels)
    for image in volume:
        image.copy_(to_units(image))
    return Result(volume, uncorrected=volume)


def _fdk_in_blocks(projector: Projector, corrected: Tensor, water_per_cm: float, window: str) -> Tensor:
    beam, grid = projector.geometry, projector.grid
    assert isinstance(beam, ConeBeam)
    assert isinstance(grid, VolumeGrid)
    views = Views.of(corrected, beam, water_per_cm, projector.backend)
    return views.fdk(grid, window, projector.backend, corrected.device)


def _uncorrected(method: Method, scanner: Scanner, data: Measurement) -> Tensor:
    """For the pictures of a run whose method made no FBP on the image's own grid."""
    announce("making the uncorrected image")
    projector = method.projector
    window = method.settings.window
    device = data.corrected.device
    if not projector.space.has_fbp:
        return projector.space.inverse(window).to(device)(data.corrected)
    if isinstance(scanner.geometry, ConeBeam):
        return _fdk_in_blocks(projector, data.corrected, method.calibration.water_per_cm, window)
    fbp = method_for(scanner, Settings(method="fbp", window=window), device, projector.backend)
    return fbp.solve_in(fbp.field_for(data), data, None, None).image


def converter(method: Method, levels: Levels | None) -> Callable[[Tensor], Tensor]:
    """From 1/cm to the units of the result."""
    return method.to_hu if levels is None else lambda image: levels.from_hu(method.to_hu(image))


def converted(result: Result, to_units: Callable[[Tensor], Tensor]) -> Result:
    """From 1/cm."""
    images = {name: getattr(result, name) for name in ("image", "prior", "uncorrected")}
    changed: dict[str, Any] = {name: to_units(each) for name, each in images.items() if each is not None}
    if result.uncertainty is not None:  # a difference, so it is scaled and not offset
        changed["uncertainty"] = result.uncertainty * to_units(result.image.new_tensor([0, 1])).diff()
    return dataclasses.replace(result, **changed)
