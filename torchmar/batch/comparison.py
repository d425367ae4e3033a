"""Several methods on one slice."""

import collections
from pathlib import Path

import numpy as np

from torchmar.batch import results, work
from torchmar.batch.opening import open_item
from torchmar.batch.work import Recipe
from torchmar.io.images.slices import read_truth
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.methods.levels import WINDOW_HU
from torchmar.report.metrics import Truth, figures
from torchmar.report.page import Panel, write_page
from torchmar.solvers import Callback, Iteration
from torchmar.support.errors import InputError


class Comparison:
    """Building it checks the input and every recipe."""

    def __init__(
        self, source: Path, reader: Reader, number: int | None, recipes: list[Recipe], truth: Path | None
    ) -> None:
        items = contents(source, reader).items
        if len(items) > 1:
            raise InputError(f"{source}: holds {len(items)} scans, and compare takes one; give one file or --series")
        self._stack = stack = open_item(items[0], reader, recipes[0])
        if (number is None and len(stack) > 1) or (number or 0) >= len(stack):
            raise InputError(
                f"{source}: has {len(stack)} slice(s); choose one with --slice, from 0 to {len(stack) - 1}"
            )
        self._subject, notes = stack.read(number or 0)
        for recipe in recipes:
            work.check(self._subject, recipe)
        self._truth = work.truth_of(self._subject) if truth is None else self._read_truth(truth)
        self._notes, self._tables = [*stack.notes, *notes], results.configuration(stack, recipes[0])
        del self._tables["method"]["method"]
        self._levels = getattr(stack, "levels", None)
        if self._levels:
            self._notes.append("this page shows values on a scale where air is -1000 HU and the bulk material is 0")
        self._panels: list[Panel] = []

    def run(self, recipe: Recipe, progress: Callback) -> None:
        curves: dict[str, list[float]] = collections.defaultdict(list)

        def record(iteration: Iteration) -> None:
            progress(iteration)
            for name, value in figures(iteration, self._truth).items():
                curves[f"{iteration.stage}: {name}"].append(value)

        outcome = work.solve(self._subject, recipe, record)
        if not self._panels:
            self._panels.append(self._panel("uncorrected", outcome.uncorrected))
        panel = self._panel(recipe.settings.method, outcome.image)
        self._panels.append(panel._replace(seconds=outcome.facts["seconds"], curves=curves))
        self._notes += outcome.facts["warnings"]

    def write(self, path: Path) -> None:
        truth = None if self._truth is None else self._stack.upright(self._truth.hu)
        windows = {"Whole": WINDOW_HU} if self._levels else {}
        tables = self._tables | {"versions": results.versions()}
        write_page(path, self._stack.format, self._panels, truth, tables, list(dict.fromkeys(self._notes)), windows)

    def _panel(self, name: str, hu: np.ndarray) -> Panel:
        hu = self._levels.to_hu(hu) if self._levels else hu
        return Panel(name, self._stack.upright(hu), {} if self._truth is None else self._truth.scores(hu), None, {})

    def _read_truth(self, path: Path) -> Truth:
        subject, (hu, metal) = self._subject, read_truth(path)
        if isinstance(subject, Slice):
            size, pixel_mm = subject.hu.shape, subject.pixel_mm
        else:
            size, pixel_mm = subject.scanner.image.size, subject.scanner.image.pixel_mm
        if hu.shape != size:
            raise InputError(f"{path}: has shape {hu.shape}, but the image is {size}; give a truth on the same grid")
        return Truth(hu, metal, pixel_mm)
