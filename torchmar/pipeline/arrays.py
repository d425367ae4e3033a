"""The pipeline for arrays in memory. What the commands print about a scan is raised here as Python warnings."""

import logging
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torchmar.methods.settings import Settings
from torchmar.physics.scan import Scan, Stored
from torchmar.pipeline import diagnosis, survey
from torchmar.pipeline.images import solve_slice
from torchmar.pipeline.large.volume import solve_in_slabs
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Context, Recipe, Solution
from torchmar.pipeline.scans import check_geometry, solve_scan
from torchmar.pipeline.uncertainty import Extent, warnings_on
from torchmar.preprocess import scans
from torchmar.preprocess.levels import doubt_of_hu, find_levels
from torchmar.solvers import Callback
from torchmar.solvers.priors import as_module
from torchmar.support.errors import InputError, warn
from torchmar.support.sampling import beside, spread
from torchmar.support.tensors import as_mask


@overload
def reconstruct(
    scan: Scan,
    *,
    device: torch.device | str = ...,
    callback: Callback | None = ...,
    return_uncertainty: Literal[False] = ...,
    **settings: Any,
) -> np.ndarray: ...
@overload
def reconstruct(
    scan: Scan,
    *,
    device: torch.device | str = ...,
    callback: Callback | None = ...,
    return_uncertainty: Literal[True],
    **settings: Any,
) -> tuple[np.ndarray, np.ndarray]: ...
def reconstruct(
    scan: Scan,
    *,
    device: torch.device | str = "cpu",
    callback: Callback | None = None,
    metal_mask: Any = None,
    ignore_rays: Any = None,
    memory_gb: float | None = None,
    return_uncertainty: bool = False,
    **settings: Any,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """The image or volume of a scan in HU, float32, with its metal. With ``uncalibrated=True`` it is in 1/cm.

    The readings are checked and repaired as the command does it. A fault in them, a scanner that does not fit them and
    a setting without effect each raise a :class:`TorchmarWarning`.

    Args:
        device: ``"auto"`` takes a CUDA GPU if it works and has room, and else the CPU.
        metal_mask, ignore_rays: those of :meth:`Method.run`.
        memory_gb: the budget for a cone scan; by default 8, or what is free. A larger scan is solved in slabs, as
            docs/large-scans.md describes, and its volume is mapped from a temporary file.
        return_uncertainty: return ``(image, uncertainty)``, with the map of docs/uncertainty.md. ``auto`` gives one.
        settings: those of :func:`make_method`.
    """
    modules = {name: module for name in ("spectrum", "penalty") if (module := settings.pop(name, None)) is not None}
    if (denoiser := settings.pop("denoiser", None)) is not None:
        modules["denoiser"] = as_module(denoiser)
    chosen = Settings(**{name: each.squeeze() if isinstance(each, Tensor) else each for name, each in settings.items()})
    scan = Scan(np.asarray(scan.sinogram), scan.scanner)
    if scan.scanner.stored != Stored():
        raise InputError("the scanner's axis, scale and offset apply only to files; read the scan with load_scan")
    check_geometry(scan.scanner, chosen)
    budget = MemoryBudget(str(device), limit_gb=memory_gb)
    plan = budget.plan(scan.scanner, chosen.method, scans=len(scans.each_scan(scan)))
    warn(*diagnosis.of_settings([chosen], images=False, also_given=modules.keys() - {"spectrum"}))

    ignored = None
    if ignore_rays is not None:
        ignored = as_mask(ignore_rays, scan.sinogram.shape, "cpu", "ignore_rays", matched=1).numpy()
    shape = scan.sinogram.shape[: -len(scan.scanner.geometry.shape)] + scan.scanner.image.shape
    if plan is not None:  # of one scan, which may be a batch of one
        scan, ignored = scans.each_scan(scan, ignored)[0]
        scan = scans.on_disk(scan)
        if metal_mask is not None:
            metal_mask = as_mask(metal_mask, shape, "cpu", "metal_mask", matched=3).numpy().reshape(shape[-3:])
    if scan.scanner.find_center:
        scan = Scan(scan.sinogram, survey.centred(_sample(scan, ignored), chosen))
    levels = survey.levels_of(_sample(scan, ignored), chosen) if chosen.uncalibrated else None
    recipe = Recipe(chosen, str(device), modules=modules)
    solve = solve_scan if plan is None else solve_in_slabs
    solution = solve(scan, Context(metal_mask, ignored, levels, plan=plan), recipe, callback)
    slice_mm = getattr(scan.scanner.image, "slice_mm", None)
    warn(*_messages(solution), *warnings_on(dict(enumerate(solution.extents)), slice_mm))
    image = solution.result.image.cpu().numpy().reshape(shape)
    return (image, _uncertainty(solution, chosen).reshape(shape)) if return_uncertainty else image


@overload
def correct_image(
    hu: np.ndarray,
    pixel_mm: float,
    *,
    device: torch.device | str = ...,
    callback: Callback | None = ...,
    return_uncertainty: Literal[False] = ...,
    **settings: Any,
) -> np.ndarray: ...
@overload
def correct_image(
    hu: np.ndarray,
    pixel_mm: float,
    *,
    device: torch.device | str = ...,
    callback: Callback | None = ...,
    return_uncertainty: Literal[True],
    **settings: Any,
) -> tuple[np.ndarray, np.ndarray]: ...
def correct_image(
    hu: np.ndarray,
    pixel_mm: float,
    *,
    device: torch.device | str = "cpu",
    callback: Callback | None = None,
    metal_mask: Any = None,
    return_uncertainty: bool = False,
    **settings: Any,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """CT images ``(..., H, W)`` in HU with less metal artifact, as float32. A slice without metal is not changed.

    Three or more slices along the axis before H are a series, in which neighbours that look alike help each other.
    Clipped metal and padding need no preparation. What you should check raises a :class:`TorchmarWarning`.

    Args:
        device, return_uncertainty: as in :func:`reconstruct`.
        metal_mask: not 0 where there is metal, in place of the mask that would be found.
        settings: those of docs/methods.md. With ``uncalibrated=True`` the images may be in any units, and keep
            them. ``neighbours=False`` corrects each slice alone.
    """
    images = np.asarray(hu, np.float32)
    recipe = Recipe(Settings(**settings), str(device))
    if images.ndim < 2 or not 0 < pixel_mm < np.inf:
        raise InputError(f"give images (..., H, W) and a pixel_mm above 0, not shape {images.shape} and {pixel_mm}")
    warn(*diagnosis.of_settings([recipe.settings], images=True))
    slices = images.reshape(-1, *images.shape[-2:])
    masks: Any = [None] * len(slices)
    if metal_mask is not None:
        masks = as_mask(metal_mask, images.shape, "cpu", "metal_mask", matched=2).numpy().reshape(slices.shape)

    levels = None
    sample = [slices[number] for number in spread(len(slices))]
    if sample and recipe.settings.uncalibrated:
        levels = find_levels([*sample, max(slices, key=np.nanmax)])
    elif sample and (doubt := doubt_of_hu(sample)):
        warn(f"the images may not be in HU, as {doubt[0]}; if so, pass uncalibrated=True")

    corrected = np.empty(slices.shape, np.float32)
    uncertainty = np.empty_like(corrected)
    extents: dict[int, Extent] = {}
    messages = []
    series_length = len(slices) if images.ndim < 4 else images.shape[-3]
    for number, image in enumerate(slices):
        neighbours = tuple((slices[other], masks[other]) for other in beside(number, series_length))
        context = Context(masks[number], levels=levels, neighbours=neighbours)
        solution = solve_slice(image, pixel_mm, context, recipe, callback)
        corrected[number] = solution.result.image.cpu()
        if return_uncertainty:
            uncertainty[number] = _uncertainty(solution, recipe.settings)
        extents.update(enumerate(solution.extents, number))
        messages += _messages(solution)
    warn(*messages, *warnings_on(extents))
    whole = corrected.reshape(images.shape)
    return (whole, uncertainty.reshape(images.shape)) if return_uncertainty else whole


def _sample(scan: Scan, ignored: np.ndarray | None) -> survey.Sample:
    """Copies of a few scans of the batch, without their broken readings."""
    every = scans.each_scan(scan, ignored)
    sample = [(scans.writable(every[number][0], in_place=False), every[number][1]) for number in spread(len(every))]
    for each in sample:
        scans.repair_readings(*each)
    return sample


def _uncertainty(solution: Solution, settings: Settings) -> np.ndarray:
    if solution.result.uncertainty is None:
        raise InputError(
            f'{settings.method} gives no uncertainty map; use method="auto", or leave return_uncertainty out'
        )
    return solution.result.uncertainty.cpu().numpy()


def _messages(solution: Solution) -> list[str]:
    """To be raised. A method's own notes come on most scans of some kinds, so they are only logged."""
    for note in solution.result.notes:
        logging.getLogger("torchmar").info(note)
    return [*solution.messages, *solution.result.warnings]
