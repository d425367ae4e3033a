"""Several methods on the slices of a stack, one slice at a time."""

import collections
from pathlib import Path

import numpy as np

from torchmar.io.stacks import Slice
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import Extent, warnings_on
from torchmar.report.page import Panel
from torchmar.runs import work
from torchmar.runs.comparison import Opened, messages_of
from torchmar.runs.job import Listener
from torchmar.runs.page_images import Layer, Layers
from torchmar.runs.work import Subject, values_of
from torchmar.support.errors import InputError, Note
from torchmar.support.sampling import spread

_SURVEYED_SINOGRAMS, _SLICES_TRIED, _MOST_MESSAGES = 48, 5, 20


class SeriesComparison:
    """Building it checks every recipe. What fails later goes into ``failures``, and leaves a blank in the page."""

    def __init__(self, opened: Opened, recipes: list[Recipe]) -> None:
        self._opened, self._stack, self._recipes = opened, opened.stack, recipes
        sample = self._sample()
        for recipe in recipes:
            work.check(sample, recipe)
        self._of_images = isinstance(sample, Slice)
        self._messages: list[str] = []
        if work.truth_of(sample) is not None:
            self._messages.append(Note("a series is not scored; choose a slice with --slice"))
        if opened.damaged:
            self._messages.append(f"{len(opened.damaged)} file(s) of the input are damaged or missing")
        self._said: collections.Counter[str] = collections.Counter()  # of how many slices
        self._seconds: dict[str, float] = {recipe.settings.method: 0.0 for recipe in recipes}
        self._extents: dict[str, dict[int, Extent]] = collections.defaultdict(dict)  # of each method
        self._images = opened.page_images(["uncorrected", *self._seconds])
        self.failures: list[str] = []

    def run(self, listener: Listener) -> None:
        self._listener = listener
        for message in self._opened.damaged:
            self._fail(message)
        with_metal = np.ones(len(self._stack), bool) if self._images.fits_whole else self._survey()
        self._images.add_all(self._solve, with_metal, listener.count)
        if not any(shown.names for shown in self._images.slices):
            raise InputError(f"nothing could be reconstructed; the first failure was {self.failures[0]}")

    def write(self, path: Path) -> None:
        messages = self._messages + [warning for each in self._extents.values() for warning in warnings_on(each)]
        for message, count in self._said.most_common(_MOST_MESSAGES):
            messages.append(type(message)(f"{count} slice(s): {message}"))  # a note stays one
        self._opened.write(path, self._images, [Panel(*each) for each in self._seconds.items()], messages)

    def _sample(self) -> Subject:
        """If none of a few slices can be read, the fault is the whole input's."""
        errors = []
        for number in spread(len(self._stack), _SLICES_TRIED):
            try:
                return self._stack.read(number)[0]
            except InputError as error:
                errors.append(self._opened.reworded(str(error)))
        raise InputError(errors[0])

    def _survey(self) -> np.ndarray:
        """Which slices have metal. A sinogram costs an FBP, so some stand for those between."""
        count = len(self._stack)
        numbers = list(range(count)) if self._of_images else spread(count, _SURVEYED_SINOGRAMS)
        self._listener.tell("the stack is too large for one page, so looking for its metal first")
        found = []
        for done, number in enumerate(numbers):
            self._listener.count(done, len(numbers))
            found.append(self._has_metal(number))
        return np.interp(range(count), numbers, found) > 0

    def _has_metal(self, number: int) -> bool:
        first = self._recipes[0]
        try:
            subject = self._stack.read(number)[0]
            if (given := work.context_of(subject).metal) is not None:
                return bool(given.any())
            plain = Recipe(first.settings.replace(method="fbp"), first.device, first.backend)
            values = values_of(subject) if self._of_images else work.solve(subject, plain).image
        except InputError:  # it is reported if it is shown
            return False
        return bool(self._images.metal_of(Layer(values)).any())

    def _solve(self, number: int) -> Layers:
        """The uncorrected image first, then the result of each method that did not fail."""
        try:
            subject, notes = self._stack.read(number)
        except InputError as error:
            self._fail(str(error))
            return {}
        layers: dict[str, Layer] = {}
        messages = dict.fromkeys(notes)
        for recipe in self._recipes:
            method = recipe.settings.method
            try:
                outcome = work.solve(subject, recipe)
            except Exception as error:  # whatever it is, the other slices are still wanted
                self._fail(f"slice {number}, {method}: {error if isinstance(error, InputError) else repr(error)}")
                continue
            layers.setdefault("uncorrected", Layer(outcome.uncorrected))
            layers[method] = Layer(outcome.image, outcome.metal, outcome.uncertainty)
            if outcome.uncertainty is not None:
                (self._extents[method][number],) = outcome.facts["extents"]
            self._seconds[method] += outcome.facts["seconds"]
            messages |= dict.fromkeys(messages_of(outcome))
        self._said.update(list(messages))
        return layers

    def _fail(self, message: str) -> None:
        """Messages name files, so they stay out of the page."""
        self.failures.append(self._opened.reworded(message))
        self._listener.tell(f"error: {self.failures[-1]}")
