"""Several methods on one slice, or on one cone scan."""

import collections
from pathlib import Path

import numpy as np

from torchmar.io.images.slices import read_true_volume, read_truth, truth_over
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Slice
from torchmar.metrics.truth import Truth
from torchmar.pipeline.memory import MemoryBudget
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import warnings_on
from torchmar.report.iterations import figures
from torchmar.report.page import Panel, write_page
from torchmar.runs import results, work
from torchmar.runs.opening import open_item
from torchmar.runs.page_images import Layer, PageImages, check_slice
from torchmar.runs.page_layout import Layout
from torchmar.solvers import Callback, Iteration
from torchmar.support.errors import InputError, Note


class Opened:
    """The one stack that a page is about. ``damaged`` has messages on files that may have been part of it."""

    def __init__(self, source: Path, reader: Reader, recipes: list[Recipe]) -> None:
        items, self.damaged, archive = contents(source, reader)
        if len(items) > 1:
            raise InputError(f"{source}: holds {len(items)} scans, and compare takes one; give one file or --series")
        self.source, self.recipes = source, recipes
        self.stack = open_item(items[0], reader, recipes, MemoryBudget(recipes[0].device))
        self.layout, self.reworded = Layout.of_stack(self.stack), archive.reworded if archive else str

    def page_images(self, names: list[str]) -> PageImages:
        levels = self.stack.levels
        return PageImages(self.layout, names, levels, self.recipes[0].settings.on_scale(levels).threshold_hu)

    def write(self, path: Path, images: PageImages, panels: list[Panel], messages: list[str]) -> None:
        tables = results.configuration(self.stack, self.recipes[0]) | {"versions": results.versions()}
        del tables["method"]["method"]
        about = images.about(self.stack.format, tables, [*self.stack.notes, *messages])
        write_page(path, about, images.images(), panels)


def messages_of(outcome: work.Outcome) -> list[str]:
    return [*outcome.facts["warnings"], *map(Note, outcome.facts["notes"])]


class Comparison:
    """Building it checks the input and every recipe. A cone scan is corrected whole, whichever slice is shown."""

    def __init__(self, opened: Opened, number: int | None, truth: Path | None) -> None:
        check_slice(opened.source, number, opened.layout.count)
        self._opened, self._number, self._grid = opened, number, work.volume_grid(opened.stack)
        self._subject, self._messages = opened.stack.read(0 if self._grid else number or 0)
        for recipe in opened.recipes:
            work.check(self._subject, recipe)
        self._truth = work.truth_of(self._subject) if truth is None else self._read_truth(truth)
        self._panels: list[Panel] = []
        self._layers: dict[str, Layer] = {}

    def run(self, recipe: Recipe, progress: Callback) -> None:
        curves: dict[str, list[float]] = collections.defaultdict(list)

        def record(iteration: Iteration) -> None:
            progress(iteration)
            for name, value in figures(iteration, self._truth).items():
                curves[f"{iteration.stage}: {name}"].append(value)

        outcome, method = work.solve(self._subject, recipe, record), recipe.settings.method
        if not self._panels:
            self._layers["uncorrected"] = Layer(outcome.uncorrected)
            self._panels.append(Panel("uncorrected", scores=self._scores(outcome.uncorrected)))
        self._layers[method] = Layer(outcome.image, outcome.metal, outcome.uncertainty)
        self._panels.append(Panel(method, outcome.facts["seconds"], self._scores(outcome.image), curves))
        doubts = warnings_on(dict(enumerate(outcome.facts["extents"])), work.slice_mm(self._opened.stack))
        self._messages = [*self._messages, *messages_of(outcome), *doubts]

    def write(self, path: Path) -> None:
        layers, messages, levels = dict(self._layers), list(self._messages), self._opened.stack.levels
        if self._truth is not None:
            layers["truth"] = Layer(levels.from_hu(self._truth.hu) if levels else self._truth.hu)
            if self._grid and self._number is not None:
                messages.append(Note("the scores are those of the whole volume"))
        images = self._opened.page_images(list(layers))
        if self._grid:
            images.add_stored(lambda number: {name: each.at(number) for name, each in layers.items()}, self._number)
        else:
            images.add_one(self._number or 0, layers)
        self._opened.write(path, images, self._panels, messages)

    def _scores(self, image: np.ndarray) -> dict[str, float]:
        levels = self._opened.stack.levels
        return {} if self._truth is None else self._truth.scores(levels.to_hu(image) if levels else image)

    def _read_truth(self, path: Path) -> Truth:
        if grid := self._grid:
            return Truth(*read_true_volume(path, grid.shape), grid.pixel_mm, grid.slice_mm)
        subject, (hu, metal) = self._subject, read_truth(path)
        if isinstance(subject, Slice):
            size, pixel_mm = subject.hu.shape, subject.pixel_mm
            if (place := self._opened.stack.place()) is not None:
                hu = truth_over(path, hu, place.part(np.array([self._number or 0])))
        else:
            size, pixel_mm = subject.scanner.image.size, subject.scanner.image.pixel_mm
        if hu.shape != size:
            raise InputError(f"{path}: has shape {hu.shape}, but the image is {size}; give a truth on the same grid")
        return Truth(hu, metal, pixel_mm)
