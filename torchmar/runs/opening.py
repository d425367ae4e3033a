"""Opening a stack for work: what has to be found once for all its slices, and the user's masks."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from torchmar.io.descriptions.scanners import to_tables
from torchmar.io.folders import Map
from torchmar.io.images.placement import Place
from torchmar.io.inputs import Item
from torchmar.io.masks import metal_mask, ray_masks
from torchmar.io.projections.cones import ConeProjections
from torchmar.io.reader import Reader
from torchmar.io.stacks import Corrected, Slice, Stack, Structure
from torchmar.methods.settings import Settings
from torchmar.physics.scan import Scan, as_stated
from torchmar.pipeline import diagnosis, survey
from torchmar.pipeline.large.plan import Plan
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Context, Recipe
from torchmar.pipeline.scans import check_geometry
from torchmar.preprocess.levels import WINDOW_HU, Levels, find_levels
from torchmar.report.pictures import CONE_HU
from torchmar.runs.grey_values import check_hu
from torchmar.runs.metal_value import metal_hu
from torchmar.runs.work import ScanInContext, SliceInContext, Subject, values_of, volume_grid
from torchmar.support.errors import InputError, Note, blaming
from torchmar.support.sampling import spread
from torchmar.support.stages import announce

_CHECKED_SLICES = 3
_MOVED_MASK = 1 << 40  # added to the number that names a finished slice


def open_item(
    item: Item, reader: Reader, recipes: Sequence[Recipe], budget: MemoryBudget, *, in_slabs: bool = False
) -> Stack:
    """The recipes differ only in their methods.

    A cone scan that does not fit the ``budget`` is refused unread, unless it may and can be solved ``in_slabs``.
    """
    stack, plan = item.open(), None
    scanner, settings = stack.scanner, recipes[-1].settings
    if scanner is not None:
        with blaming(stack.path):
            for recipe in reversed(recipes):
                check_geometry(scanner, recipe.settings)
                fit = budget.plan if in_slabs else budget.check
                plan = fit(scanner, recipe.settings.method, binning=stack.binning)
        if isinstance(stack, ConeProjections):
            stack.on_disk = plan is not None
    elif not settings.uncalibrated:
        every = (each for number in range(len(stack)) for each in _readable(stack, [number]).values())
        check_hu(stack, _readable(stack, spread(len(stack), _CHECKED_SLICES)).values(), every, settings)
    stack.notes += tuple(diagnosis.of_settings([each.settings for each in recipes], images=scanner is None))
    return Surveyed(stack, reader, settings, plan)


class Surveyed(Stack):
    """Another stack, whose slices come with their context."""

    def __init__(self, stack: Stack, reader: Reader, settings: Settings, plan: Plan | None = None) -> None:
        self._plan = plan
        self._stack, self._settings, self.scanner = stack, settings, stack.scanner
        self.format, self.tables, self.leading, self.path = stack.format, stack.tables, stack.leading, stack.path
        self.frame_of_reference = stack.frame_of_reference
        self.notes, self._cone = stack.notes, volume_grid(stack) is not None
        self.window = CONE_HU if self._cone else None
        self._kept: tuple[Subject, list[str]] | None = None  # a cone's projections, from the survey to the work
        if reader.ignore_rays and self.scanner is None:
            raise InputError(f"{self.path}: is an image, and has no rays; leave --ignore-rays out")
        if reader.metal_structure and not reader.metal_mask:
            raise InputError("--metal-structure names a structure of --metal-mask; give that RTSTRUCT or SEG file too")
        if reader.metal_value is not None:
            self.metal_hu, message = metal_hu(reader.metal_value, stack, settings)
            self.notes += (message,)
        given = metal_mask(Path(reader.metal_mask), stack, reader, self._projections) if reader.metal_mask else None
        self._metal = given.of_slice if given else None
        self._mask_moved = bool(given and given.moved)
        self.notes += given.notes if given else ()
        self._rays = ray_masks(Path(reader.ignore_rays), stack) if reader.ignore_rays else None
        if self.scanner is not None and self.scanner.find_center:
            some = self._scans(spread(len(stack)), "finding the centre")
            with blaming(self.path):
                self.scanner = survey.centred(some, settings)
            self.tables = self.tables | {"geometry": to_tables(self.scanner)["geometry"]}
            self.notes += (Note(f"found center_bin = {as_stated(self.scanner).geometry.center_bin:g}"),)
        if settings.uncalibrated:
            self.levels = levels = self._find_levels()
            self.units, self.estimates = "1/cm" if self.scanner else "as the input", levels._asdict()
            self.window = levels.from_hu(WINDOW_HU[0]), levels.from_hu(WINDOW_HU[1])
            metal = levels.from_hu(settings.on_scale(levels).threshold_hu)
            self.notes += (
                Note(
                    f"took {levels.air:.4g} for air, {levels.bulk:.4g} for the bulk, and {metal:.4g} or more for metal"
                ),
            )

    def read(self, number: int) -> tuple[Subject, list[str]]:
        if self._cone and self._kept is None:
            announce("reading")
        (subject, notes), self._kept = self._kept or self._stack.read(number), None
        metal, ignored = (None if masks is None else masks(number) for masks in (self._metal, self._rays))
        context = Context(metal, ignored, self.levels, from_file=True, plan=self._plan)
        if isinstance(subject, Slice):
            if self._may_hold_metal(subject, metal):
                context = context._replace(neighbours=tuple(self._neighbours(number)))
            return SliceInContext(**vars(subject), context=context), notes
        assert self.scanner is not None
        scanner = dataclasses.replace(self.scanner, data=subject.scanner.data)
        truths = () if self.levels else (subject.truth_hu, subject.truth_metal)
        return ScanInContext(subject.sinogram, scanner, *truths, context=context), notes

    def origin(self, number: int) -> tuple[Path, int]:
        """Earlier releases did not bring a mask over by its place, so their slices with such a mask are made again."""
        path, place = self._stack.origin(number)
        return path, place + _MOVED_MASK * self._mask_moved

    def export(self, folder: Path, corrected: Corrected, method: str) -> None:
        return self._stack.export(folder, corrected, method)

    def export_map(self, folder: Path, kind: Map, values: Corrected, method: str) -> None:
        return self._stack.export_map(folder, kind, values, method)

    def export_structures(
        self, folder: Path, structures: Sequence[Structure], method: str, *, seg: bool
    ) -> Iterable[str]:
        return self._stack.export_structures(folder, structures, method, seg=seg)

    def place(self) -> Place | None:
        return self._stack.place()

    def heights_mm(self) -> np.ndarray | None:
        return self._stack.heights_mm()

    def beside(self, number: int) -> list[int]:
        return self._stack.beside(number) if self.scanner is None and self._settings.neighbours else []

    def upright(self, image: np.ndarray) -> np.ndarray:
        return self._stack.upright(image)

    def _projections(self) -> Scan:
        announce("reading")
        self._kept = self._stack.read(0)
        assert isinstance(self._kept[0], Scan)
        return self._kept[0]

    def _may_hold_metal(self, image: Slice, mask: np.ndarray | None) -> bool:
        settings = self._settings.on_scale(self.levels)
        hu = self.levels.to_hu(image.hu) if self.levels else image.hu
        return bool((hu > settings.threshold_hu / 2).any() if mask is None else mask.any())

    def _neighbours(self, number: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        for other in self.beside(number):
            with contextlib.suppress(InputError):  # the job reports it
                yield values_of(self._stack.read(other)[0]), self._metal(other) if self._metal else None

    def _find_levels(self) -> Levels:
        numbers = sorted({*spread(len(self)), *([self._densest()] if len(self) > 1 else [])})
        if self.scanner is not None:
            some = self._scans(numbers, "finding the levels")
            with blaming(self.path):
                return survey.levels_of(some, self._settings)
        images = [values_of(each) for each in self._sample(numbers).values()]
        with blaming(self.path):
            return find_levels(images)

    def _densest(self) -> int:
        """Metal may lie in a few slices only."""

        def peak(number: int) -> float:
            for subject in _readable(self._stack, [number]).values():
                if isinstance(subject, Slice):
                    return float(np.nan_to_num(values_of(subject), nan=-np.inf).max())
                sign = -1 if subject.scanner.data.kind == "counts" else 1
                return float(np.quantile((sign * subject.sinogram).max(-1).clip(max=1e30), 0.5))
            return -np.inf

        return max(range(len(self)), key=peak)

    def _sample(self, numbers: list[int]) -> dict[int, Subject]:
        return _readable(self, numbers) or {numbers[0]: self.read(numbers[0])[0]}  # which raises the cause

    def _scans(self, numbers: list[int], stage: str) -> survey.Sample:
        subjects: Iterable[Subject]
        if self._cone:
            self._kept = self.read(0)
            subjects = self._kept[:1]
            announce(stage)
        else:
            subjects = self._sample(numbers).values()
        return [(each, each.context.ignored) for each in subjects if isinstance(each, ScanInContext)]


def _readable(stack: Stack, numbers: Iterable[int]) -> dict[int, Subject]:
    """The job reports the others."""
    subjects = {}
    for number in numbers:
        with contextlib.suppress(InputError):
            subjects[number] = stack.read(number)[0]
    return subjects
