"""Several methods on the slices of a stack, one slice at a time."""

import collections
from pathlib import Path

import numpy as np
from scipy import ndimage

from torchmar.io.stacks import Slice
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import Extent, warnings_on
from torchmar.report.packing import pack
from torchmar.report.page import Shown, ShownSeries, write_series_page
from torchmar.runs import thinning, work
from torchmar.runs.comparison import Opened
from torchmar.runs.job import Listener
from torchmar.runs.work import Subject, values_of
from torchmar.support.errors import InputError
from torchmar.support.sampling import spread

PAGE_BYTES = 24_000_000  # of all images in the page
PIXELS = 44_000_000  # of all images, which leaves each 3.3 bits: CT in steps of 2 to 8 HU
_CLIPPED = 0.9  # of the threshold: files clip metal a little under it
MARGIN = 2  # slices on each side of the metal that count with it
_SURVEYED_SINOGRAMS, _SLICES_TRIED, _MOST_NOTES = 48, 5, 20


class SeriesComparison:
    """Building it checks every recipe. What fails later goes into ``failures``, and leaves a blank in the page."""

    def __init__(self, opened: Opened, recipes: list[Recipe]) -> None:
        self._opened, self._stack, self._recipes = opened, opened.stack, recipes
        sample = self._sample()
        for recipe in recipes:
            work.check(sample, recipe)
        self._images, self._size = isinstance(sample, Slice), tuple(self._stack.tables["image"]["size"])
        settings = recipes[0].settings.on_scale(opened.levels)
        self._metal_hu = _CLIPPED * settings.threshold_hu
        self._notes = [] if work.truth_of(sample) is None else ["a series is not scored; choose a slice with --slice"]
        if opened.damaged:
            self._notes.append(f"{len(opened.damaged)} file(s) of the input are damaged or missing")
        self._warned: collections.Counter[str] = collections.Counter()
        self._seconds: dict[str, float] = {recipe.settings.method: 0.0 for recipe in recipes}
        self._extents: dict[str, dict[int, Extent]] = collections.defaultdict(dict)  # of each method
        self._shown: list[Shown] = []
        self._most_metal, self._start = 0, (len(self._stack) // 2, self._size[0] // 2, self._size[1] // 2)
        self.failures: list[str] = []

    def run(self, listener: Listener) -> None:
        self._listener, count, pixels = listener, len(self._stack), PIXELS // (len(self._recipes) + 1)
        for message in self._opened.damaged:
            self._fail(message)
        known = self._stack.heights_mm()
        self._heights = -np.arange(count) * self._stack.tables["image"]["pixel_mm"] if known is None else known
        if known is None:
            self._notes.append("the input gives no slice spacing, so the side views take it to be the pixel size")
        order = np.argsort(self._heights if self._heights[0] < self._heights[-1] else -self._heights)
        at_metal = np.ones(count, bool) if thinning.fits_whole(count, self._size, pixels) else self._survey(order)
        groups = order[at_metal].tolist(), order[~at_metal].tolist()
        factors = thinning.thinned(*groups, self._size, pixels)
        self._notes += thinning.notes_on(groups, factors, self._size)
        weights = thinning.weights(groups, factors, self._size)
        budget, left = PAGE_BYTES, sum(weights.values())
        for done, number in enumerate(each for each in order.tolist() if each in weights):
            listener.count(done, len(weights))
            self._shown.append(shown := self._show(number, factors[number], int(budget * weights[number] / left)))
            budget, left = budget - len(shown.text), left - weights[number]
        if not any(shown.names for shown in self._shown):
            raise InputError(f"nothing could be reconstructed; the first failure was {self.failures[0]}")

    def write(self, path: Path) -> None:
        notes = list(self._notes)
        if failed := [shown.number for shown in self._shown if len(shown.names) <= len(self._recipes)]:
            notes.append(f"{len(failed)} slice(s) failed and are blank, the first of them slice {failed[0]}")
        notes += on_rounding(self._shown)
        notes += [warning for extents in self._extents.values() for warning in warnings_on(extents)]
        notes += [f"{count} slice(s): {warning}" for warning, count in self._warned.most_common(_MOST_NOTES)]
        image = self._stack.tables["image"]
        series = ShownSeries(self._shown, len(self._stack), self._size, image["pixel_mm"], self._start, self._seconds)
        write_series_page(path, self._opened.about(self._recipes[0], notes), series)

    def _sample(self) -> Subject:
        """If none of a few slices can be read, the fault is the whole input's."""
        errors = []
        for number in spread(len(self._stack), _SLICES_TRIED):
            try:
                return self._stack.read(number)[0]
            except InputError as error:
                errors.append(self._opened.reworded(str(error)))
        raise InputError(errors[0])

    def _survey(self, order: np.ndarray) -> np.ndarray:
        """Which of these slices are at or beside metal. A sinogram costs an FBP, so some stand for those between."""
        places = list(range(len(order))) if self._images else spread(len(order), _SURVEYED_SINOGRAMS)
        self._listener.tell("the stack is too large for one page, so looking for its metal first")
        found = []
        for done, place in enumerate(places):
            self._listener.count(done, len(places))
            found.append(self._has_metal(int(order[place])))
        return ndimage.binary_dilation(np.interp(range(len(order)), places, found) > 0, iterations=MARGIN)

    def _has_metal(self, number: int) -> bool:
        first = self._recipes[0]
        try:
            subject = self._stack.read(number)[0]
            if (given := work.context_of(subject).metal) is not None:
                return bool(given.any())
            plain = Recipe(first.settings.replace(method="fbp"), first.device, first.backend)
            values = values_of(subject) if self._images else work.solve(subject, plain).image
        except InputError:  # it is reported if it is shown
            return False
        return bool((self._opened.shown(values) >= self._metal_hu).any())

    def _show(self, number: int, factor: int, budget: int) -> Shown:
        images, masks = self._solve(number)
        small, marks = ([thinning.shrunk(each, factor) for each in some.values()] for some in (images, masks))
        height_mm = round(float(self._heights[number]), 4)
        packed = pack(small, budget, marks) if small else ("", 1)
        return Shown(number, height_mm, factor, list(images), list(masks), *packed)

    def _solve(self, number: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The uncorrected image first, then that of each method that did not fail; and where those are uncertain."""
        try:
            subject, notes = self._stack.read(number)
        except InputError as error:
            self._fail(str(error))
            return {}, {}
        images: dict[str, np.ndarray] = {}
        masks: dict[str, np.ndarray] = {}
        warnings = dict.fromkeys(notes)
        for recipe in self._recipes:
            method = recipe.settings.method
            try:
                outcome = work.solve(subject, recipe)
            except Exception as error:  # whatever it is, the other slices are still wanted
                self._fail(f"slice {number}, {method}: {error if isinstance(error, InputError) else repr(error)}")
                continue
            images.setdefault("uncorrected", self._opened.shown(outcome.uncorrected))
            images[method] = self._opened.shown(outcome.image)
            if (uncertain := self._opened.uncertain(outcome)) is not None:
                masks[method] = uncertain
                (self._extents[method][number],) = outcome.facts["extents"]
            self._seconds[method] += outcome.facts["seconds"]
            warnings |= dict.fromkeys(outcome.facts["warnings"] + outcome.facts["notes"])
            metal = images[method] >= self._metal_hu if outcome.metal is None else self._stack.upright(outcome.metal)
            if metal.sum() > self._most_metal:
                row, column = divmod(int(ndimage.distance_transform_edt(metal).argmax()), metal.shape[1])
                self._most_metal, self._start = metal.sum(), (number, row, column)
        self._warned.update(list(warnings))
        return images, masks

    def _fail(self, message: str) -> None:
        """Messages name files, so they stay out of the page."""
        self.failures.append(self._opened.reworded(message))
        self._listener.tell(f"error: {self.failures[-1]}")


def on_rounding(slices: list[Shown]) -> list[str]:
    step = max(shown.step_hu for shown in slices)
    return [f"to bound this page's size, values are rounded to steps of at most {step} HU"] if step > 1 else []
