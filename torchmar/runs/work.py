"""The work on one slice, cone scan or slab. It touches no file, so it runs the same here and on a cluster's worker."""

import functools
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchmar.geometry import VolumeGrid
from torchmar.io.stacks import Slice, Stack
from torchmar.methods.image.virtual_scan import virtual_projector
from torchmar.metrics.truth import Truth
from torchmar.physics.scan import Scan
from torchmar.pipeline.devices import choose_device
from torchmar.pipeline.images import check_size, solve_slice
from torchmar.pipeline.large.slabs import Slab, solve_slab
from torchmar.pipeline.recipe import Context, Recipe
from torchmar.pipeline.scans import method_for, solve_scan
from torchmar.projection import Projector
from torchmar.solvers import Callback
from torchmar.support.errors import notes_and_warnings
from torchmar.support.threads import most_threads

Subject = Scan | Slice
Task = Subject | Slab


@dataclass(frozen=True, eq=False)
class ScanInContext(Scan):
    context: Context = field(kw_only=True)

    @functools.cached_property
    def truth(self) -> Truth:
        """Its regions take a while to find in a volume."""
        return Truth.of(self)


@dataclass(frozen=True, eq=False)
class SliceInContext(Slice):
    context: Context = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Outcome:
    """``facts`` go into ``run.json``, and ``by_products`` are the prior, the metal and its trace."""

    image: np.ndarray
    uncorrected: np.ndarray
    metal: np.ndarray | None
    uncertainty: np.ndarray | None
    facts: dict[str, Any]
    by_products: dict[str, np.ndarray] = field(default_factory=dict)


def check(subject: Subject, recipe: Recipe) -> None:
    """Refuse settings that do not suit the subject, before anything is written."""
    device, _ = choose_device(recipe.device)
    if isinstance(subject, Scan):
        method_for(subject.scanner, recipe.settings, device, recipe.backend)
    else:
        check_size(subject.hu)
    _projector(subject, recipe).backend_on(device)


def truth_of(subject: Task) -> Truth | None:
    if not isinstance(subject, Scan) or subject.truth_hu is None:
        return None
    return subject.truth if isinstance(subject, ScanInContext) else Truth.of(subject)


def volume_grid(stack: Stack) -> VolumeGrid | None:
    """That of a cone scan."""
    grid = getattr(getattr(stack, "scanner", None), "image", None)
    return grid if isinstance(grid, VolumeGrid) else None


def slice_mm(stack: Stack) -> float | None:
    """The usual distance between its slices, if the input says."""
    heights = stack.heights_mm() if (grid := volume_grid(stack)) is None else grid.heights_mm()
    return None if heights is None or len(heights) < 2 else float(np.median(np.diff(np.sort(heights))))


def values_of(subject: Subject) -> np.ndarray:
    """An image with NaN for its padding."""
    assert isinstance(subject, Slice)
    return subject.hu if subject.padding is None else np.where(subject.padding, np.float32(np.nan), subject.hu)


def context_of(subject: Subject) -> Context:
    return subject.context if isinstance(subject, ScanInContext | SliceInContext) else Context(from_file=True)


def solve(subject: Task, recipe: Recipe, callback: Callback | None = None) -> Outcome:
    """The callback's iterates are in the stack's units."""
    started = time.perf_counter()
    if isinstance(subject, Scan):
        result, messages, device, extents = solve_scan(subject, context_of(subject), recipe, callback)
        assert result.uncorrected is not None
        image, uncorrected = result.image.cpu().numpy(), result.uncorrected.cpu().numpy()
    elif isinstance(subject, Slab):
        result, messages, device, extents = solve_slab(subject, recipe)
        image = result.image.cpu().numpy()
        uncorrected = image if result.uncorrected is None else result.uncorrected.cpu().numpy()
    else:
        result, messages, device, extents = solve_slice(
            values_of(subject), subject.pixel_mm, context_of(subject), recipe, callback
        )
        image, uncorrected = result.image.cpu().numpy(), subject.hu
        image = image if subject.padding is None else np.where(subject.padding, subject.hu, image)
    notes, warnings = notes_and_warnings(messages)
    truth = truth_of(subject)
    facts = {
        "device": str(device),
        "backend": _projector(subject, recipe).backend_on(device),
        "threads": most_threads(),
        "seconds": round(time.perf_counter() - started, 3),
        "metal_pixels": None if result.metal is None else int(result.metal.count_nonzero()),
        "extents": extents,
        "estimates": result.estimates,
        "errors": {} if truth is None else truth.errors(image),
        "notes": [*notes, *result.notes],
        "warnings": [*warnings, *result.warnings],
    }
    parts = {"prior": result.prior, "metal": result.metal, "trace": result.trace}
    by_products = {name: part.cpu().numpy() for name, part in parts.items() if part is not None}
    uncertainty = None if result.uncertainty is None else result.uncertainty.cpu().numpy()
    return Outcome(image, uncorrected, by_products.get("metal"), uncertainty, facts, by_products)


def _projector(subject: Task, recipe: Recipe) -> Projector:
    if isinstance(subject, Slab):
        return Projector(subject.measured.beam, subject.grid, backend=recipe.backend)
    if isinstance(subject, Scan):
        return Projector(subject.scanner.geometry, subject.scanner.image, backend=recipe.backend)
    return virtual_projector(subject.hu.shape, subject.pixel_mm, recipe.backend)
