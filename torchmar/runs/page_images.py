"""Bringing slices into a page, within its size. Every kind of page comes through here."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from torchmar.metrics.protocols import UNCERTAIN_HU
from torchmar.pipeline.uncertainty import in_hu
from torchmar.preprocess.levels import WINDOW_HU, Levels
from torchmar.report.packing import pack
from torchmar.report.page import About, Images, Shown
from torchmar.report.pictures import CONE_HU
from torchmar.runs import thinning
from torchmar.runs.page_layout import Layout
from torchmar.support.errors import InputError, Note

PAGE_BYTES = 24_000_000  # of all images in the page
PIXELS = 44_000_000  # of all images, which leaves each 3.3 bits: CT in steps of 2 to 8 HU
_CLIPPED = 0.9  # of the threshold: files clip metal a little under it
_MARGIN = 2  # slices on each side of the metal that count with it
_FULLEST = 0.9  # of the most metal in a slice. The page starts at the middle one of such slices
_UNCERTAIN, _METAL = 1, 2  # the bits of the marks, as in voxels.js


class Layer(NamedTuple):
    """A method's result for one slice or a volume, as it is stored and in the data's own units."""

    image: np.ndarray
    metal: np.ndarray | None = None
    uncertainty: np.ndarray | None = None

    def at(self, number: int) -> "Layer":
        """A slice of a volume."""
        return Layer(self.image[number], *(None if each is None else each[number] for each in self[1:]))


Layers = Mapping[str, Layer]  # by name. Those of a slice lack the methods that failed on it
Count = Callable[[int, int], None]  # is told how many slices are done, and of how many


class PageImages:
    """``names`` are those of the layers. ``threshold_hu`` finds the metal in a layer that has no mask."""

    def __init__(self, layout: Layout, names: Sequence[str], levels: Levels | None, threshold_hu: float) -> None:
        self._layout, self._names, self._levels = layout, names, levels
        self._threshold = levels.from_hu(_CLIPPED * threshold_hu) if levels else _CLIPPED * threshold_hu
        self._has_metal = self._has_uncertainty = False
        self._metal: dict[int, tuple[int, int, int]] = {}  # of each slice: its pixels, and its deepest row and column
        self._notes: list[str] = []
        self.slices: list[Shown] = []

    @property
    def fits_whole(self) -> bool:
        return thinning.fits_whole(self._layout.count, self._layout.size, PIXELS // len(self._names))

    def metal_of(self, layer: Layer) -> np.ndarray:
        return layer.image >= self._threshold if layer.metal is None else layer.metal != 0

    def add_one(self, number: int, layers: Layers) -> None:
        """In full, whatever its size."""
        self._add(number, layers, 1, math.inf)
        if self._layout.count > 1:
            self._notes.append(f"this is slice {number} of {self._layout.count}")

    def add_all(self, layers_of: Callable[[int], Layers], with_metal: np.ndarray, count: Count) -> None:
        """The slices that fit. Those at and beside the ones ``with_metal`` are kept best."""
        layout, order = self._layout, self._layout.order()
        at_metal = ndimage.binary_dilation(with_metal[order], iterations=_MARGIN)
        groups = order[at_metal].tolist(), order[~at_metal].tolist()
        factors = thinning.thinned(*groups, layout.size, PIXELS // len(self._names))
        weights = thinning.weights(groups, factors, layout.size)
        budget, left = PAGE_BYTES, sum(weights.values())
        for done, number in enumerate(each for each in order.tolist() if each in weights):
            count(done, len(weights))
            self._add(number, layers_of(number), factors[number], budget * weights[number] / left)
            budget, left = budget - len(self.slices[-1].text), left - weights[number]
        if layout.heights_mm is None and layout.ordered:
            self._notes.append("the slice spacing is not known, so the side views take it to be the pixel size")
        self._notes += thinning.notes_on(groups, factors, layout.size)
        if (step := max(shown.step_hu for shown in self.slices)) > 1:
            self._notes.append(f"to bound this page's size, values are rounded to steps of at most {step} HU")

    def add_stored(
        self, layers_of: Callable[[int], Layers], number: int | None, count: Count = lambda *_: None
    ) -> None:
        """One slice or all, from results that are cheap to read twice."""
        total = self._layout.count
        if number is not None or total == 1:
            self.add_one(number or 0, layers_of(number or 0))
            return
        with_metal = np.ones(total, bool)
        for each in () if self.fits_whole else range(total):
            count(each, total)
            with_metal[each] = any(self.metal_of(layer).any() for layer in self._masked(layers_of(each)))
        self.add_all(layers_of, with_metal, count)

    def about(self, source: str, tables: Mapping[str, Mapping[str, Any]], messages: Sequence[str]) -> About:
        notes, windows = list(self._notes), {}
        if self._levels:
            notes.append("this page shows values on a scale where air is -1000 HU and the bulk material is 0")
            windows = {"Whole": WINDOW_HU}
        elif "slices" in tables.get("image", {}):
            windows = {"Wide": CONE_HU}
        failed = [shown.number for shown in self.slices if len(shown.names) < len(self._names)]
        blank = [f"{len(failed)} slice(s) failed and are blank, the first of them slice {failed[0]}"] if failed else []
        return About(source, tables, [*blank, *messages, *map(Note, notes)], windows)

    def images(self) -> Images:
        layout = self._layout
        start = layout.count // 2, layout.size[0] // 2, layout.size[1] // 2
        if self._metal:
            most = max(pixels for pixels, _, _ in self._metal.values())
            fullest = [
                (n, row, column) for n, (pixels, row, column) in self._metal.items() if pixels >= _FULLEST * most
            ]
            start = fullest[len(fullest) // 2]
        return Images(
            self.slices,
            self._names,
            layout.count,
            layout.size,
            layout.pixel_mm,
            start,
            layout.sides,
            side_views=layout.ordered and len(self.slices) > 1,
            has_metal=self._has_metal,
            has_uncertainty=self._has_uncertainty,
        )

    @staticmethod
    def _masked(layers: Layers) -> list[Layer]:
        """Those that have a mask, or else the last."""
        return [layer for layer in layers.values() if layer.metal is not None] or list(layers.values())[-1:]

    def _add(self, number: int, layers: Layers, factor: int, most_bytes: float) -> None:
        layout, rows = self._layout, slice(None, None, -1 if self._layout.flipped else 1)

        def small(plane: np.ndarray) -> np.ndarray:
            return thinning.shrunk(plane[rows], factor)

        images = [small(self._levels.to_hu(each.image) if self._levels else each.image) for each in layers.values()]
        marks: dict[str, np.ndarray] = {}
        for name, (_, metal, uncertainty) in layers.items():  # a shrunk pixel has every mark of its block
            if metal is not None:
                self._has_metal = True
                marks[name] = _METAL * (small(metal != 0) > 0)
            if uncertainty is not None:
                self._has_uncertainty = True
                certain = in_hu(uncertainty, self._levels) <= UNCERTAIN_HU  # and not where it is unknown
                marks[name] = marks.get(name, 0) + _UNCERTAIN * (small(~certain) > 0)
        if layers and (found := self.metal_of(self._masked(layers)[-1])[rows]).any():
            row, column = divmod(int(ndimage.distance_transform_edt(found).argmax()), found.shape[1])
            self._metal[number] = int(found.sum()), row, column
        packed = pack(images, most_bytes, list(marks.values())) if images else ("", 1)
        height_mm = round(float(layout.heights()[number]), 4)
        self.slices.append(Shown(number, height_mm, layout.plane(number), factor, list(layers), list(marks), *packed))


def check_slice(source: object, number: int | None, count: int) -> None:
    if number is not None and number >= count:
        raise InputError(f"{source}: has {count} slice(s); choose one with --slice, from 0 to {count - 1}")
