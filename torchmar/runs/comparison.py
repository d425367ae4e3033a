"""Several methods on one slice, or on one cone scan."""

import collections
from pathlib import Path

import numpy as np

from torchmar.io.images.sides import sides_of
from torchmar.io.images.slices import read_truth, truth_over
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.metrics.truth import Truth
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import in_hu, warnings_on
from torchmar.preprocess.levels import WINDOW_HU
from torchmar.report.iterations import figures
from torchmar.report.page import About, Panel, write_page
from torchmar.runs import results, work
from torchmar.runs.opening import open_item
from torchmar.solvers import Callback, Iteration
from torchmar.support.errors import InputError


class Opened:
    """The one stack that a page is about. ``damaged`` has messages on files that may have been part of it."""

    def __init__(self, source: Path, reader: Reader, recipes: list[Recipe]) -> None:
        items, self.damaged, archive = contents(source, reader)
        if len(items) > 1:
            raise InputError(f"{source}: holds {len(items)} scans, and compare takes one; give one file or --series")
        self.source = source
        self.stack = open_item(items[0], reader, recipes, MemoryBudget(recipes[0].device))
        self.levels, self.reworded = self.stack.levels, archive.reworded if archive else str

    def to_hu(self, image: np.ndarray) -> np.ndarray:
        return self.levels.to_hu(image) if self.levels else image

    def shown(self, image: np.ndarray) -> np.ndarray:
        return self.stack.upright(self.to_hu(image))

    def uncertain(self, outcome: work.Outcome) -> np.ndarray | None:
        """Where it is, as the page shows it."""
        values = outcome.uncertainty
        return None if values is None else self.stack.upright(in_hu(values, self.levels) > UNCERTAIN_HU)

    def about(self, recipe: Recipe, notes: list[str]) -> About:
        tables = results.configuration(self.stack, recipe) | {"versions": results.versions()}
        del tables["method"]["method"]
        scale = ["this page shows values on a scale where air is -1000 HU and the bulk material is 0"]
        notes = list(dict.fromkeys([*self.stack.notes, *(scale if self.levels else []), *notes]))
        return About(
            self.stack.format, tables, notes, {"Whole": WINDOW_HU} if self.levels else {}, sides_of(self.stack)
        )


class Comparison:
    """Building it checks the slice and every recipe."""

    def __init__(self, opened: Opened, number: int, recipes: list[Recipe], truth: Path | None) -> None:
        if number >= (count := len(opened.stack)):
            raise InputError(f"{opened.source}: has {count} slice(s); choose one with --slice, from 0 to {count - 1}")
        self._opened, self._recipe, self._slice = opened, recipes[0], number
        self._subject, self._notes = opened.stack.read(number)
        for recipe in recipes:
            work.check(self._subject, recipe)
        self._truth = work.truth_of(self._subject) if truth is None else self._read_truth(truth)
        self._panels: list[Panel] = []

    def run(self, recipe: Recipe, progress: Callback) -> work.Outcome:
        curves: dict[str, list[float]] = collections.defaultdict(list)

        def record(iteration: Iteration) -> None:
            progress(iteration)
            for name, value in figures(iteration, self._truth).items():
                curves[f"{iteration.stage}: {name}"].append(value)

        outcome = work.solve(self._subject, recipe, record)
        if not self._panels:
            self._panels.append(self._panel("uncorrected", outcome.uncorrected))
        panel = self._panel(recipe.settings.method, outcome.image)
        uncertain = self._opened.uncertain(outcome)
        self._panels.append(panel._replace(seconds=outcome.facts["seconds"], curves=curves, uncertain=uncertain))
        doubts = warnings_on(dict(enumerate(outcome.facts["extents"])), work.slice_mm(self._opened.stack))
        self._notes = [*self._notes, *outcome.facts["warnings"], *doubts, *outcome.facts["notes"]]
        return outcome

    def write(self, path: Path) -> None:
        truth = None if self._truth is None else self._opened.stack.upright(self._truth.hu)
        write_page(path, self._opened.about(self._recipe, self._notes), self._panels, truth)

    def _panel(self, name: str, image: np.ndarray) -> Panel:
        scores = {} if self._truth is None else self._truth.scores(self._opened.to_hu(image))
        return Panel(name, self._opened.shown(image), scores, None, {})

    def _read_truth(self, path: Path) -> Truth:
        subject, (hu, metal) = self._subject, read_truth(path)
        if isinstance(subject, Slice):
            size, pixel_mm = subject.hu.shape, subject.pixel_mm
            if (place := self._opened.stack.place()) is not None:
                hu = truth_over(path, hu, place.part(np.array([self._slice])))
        else:
            size, pixel_mm = subject.scanner.image.size, subject.scanner.image.pixel_mm
        if hu.shape != size:
            raise InputError(f"{path}: has shape {hu.shape}, but the image is {size}; give a truth on the same grid")
        return Truth(hu, metal, pixel_mm)
