"""A cone scan's projections as a stack of one item. They are read view by view into one array, and mended in it."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from torchmar.geometry import ConeBeam
from torchmar.io.arrays.slicing import Slicer
from torchmar.io.arrays.stored import Arrays, Planes, StoredArray
from torchmar.io.descriptions import cones
from torchmar.io.images import volumes
from torchmar.io.projections import panels, view_formats
from torchmar.io.projections.fields import ScanAxes, averaged
from torchmar.io.projections.image_key import FIELD_KEYS, PROJECTION
from torchmar.io.projections.sinograms import Sinograms
from torchmar.io.registry import format_of
from torchmar.physics.scan import Scan, Scanner
from torchmar.preprocess import readings
from torchmar.support import paging
from torchmar.support.errors import InputError, blaming, parsing

_NAMES = ("views", "rows", "bins")
# The places of views, rows and bins among an array's axes: ours, ASTRA's, views last, and the three reversed.
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1), (0, 2, 1), (1, 2, 0), (2, 1, 0))


class ConeProjections(Sinograms):
    """Opening it reads no pixels of the views. ``scanner`` has the detector as it is after binning."""

    _noun = "stack of projections"
    _has_our_order = False
    on_disk = False  # whether they are read into a temporary file, and not into memory

    def read(self, number: int) -> tuple[Scan, list[str]]:
        data = self.scanner.data
        with blaming(self.path), np.errstate(all="ignore"):
            with parsing(f"a {self.format}"):
                values, fields = self._views(), {role: self._mean(role) for role in FIELD_KEYS}
            photons, notes = panels.mend(values, data.kind, data.photons, **fields)
        return Scan(values, dataclasses.replace(self.scanner, data=data.replace(photons=photons))), notes

    def _list(self) -> Arrays:
        if format_of(self.path).holds_projections:
            return {"": volumes.voxels_of(volumes.header_of(self.path))}
        return {"": view_formats.pages_of(self.path)} if view_formats.is_only_a_view(self.path) else super()._list()

    def _wanted(self) -> str:
        on_its_side = ", stored on their side" * (self._stored.axis == "horizontal")
        return "{} views of {} rows × {} bins".format(*self.scanner.geometry.shape) + on_its_side

    def _placements(self, shape: tuple[int, ...], frames: int) -> list[tuple[int, ...]]:
        """The axes that could be views, rows and bins, the likeliest first. Any others have length 1."""
        wanted = (frames, *self._stored_shape()[1:])
        triples = list(itertools.combinations(range(len(shape)), 3)) if math.prod(shape) == math.prod(wanted) else []
        options = [tuple(axes[place] for place in order) for order in (self._usual(), *_ORDERS) for axes in triples]
        return [axes for axes in dict.fromkeys(options) if tuple(shape[axis] for axis in axes) == wanted]

    def _usual(self) -> tuple[int, int, int]:
        """Headers of volumes list the fastest axis first, and MATLAB stacks images along the last."""
        return (2, 1, 0) if volumes.suffix(self.path) else (2, 0, 1) if self._suffix == ".mat" else (0, 1, 2)

    def _prepare(self, array: StoredArray, by_view: bool) -> None:
        shape, beam = array.shape, self.scanner.geometry
        assert isinstance(beam, ConeBeam)
        if not (placements := self._placements(shape, self._frame_count())):
            raise InputError(f"has shape {shape}, but the scanner has {self._wanted()}; {_cure(shape, beam.shape)}")
        if array.dtype.kind not in "fiu":
            raise InputError(f"holds {array.dtype}, not real numbers")
        declared = array.view_axes
        placements = [axes for axes in placements if axes[0] in declared] or placements
        self._array, self._axes = array, placements[0]
        order = tuple(sorted(self._axes).index(axis) for axis in self._axes)
        maybe_astra = beam.poses is not None and beam.views == beam.rows and self._usual() == (0, 1, 2)
        settled = self._has_our_order or ((by_view or declared) and order == (0, 1, 2))
        doubtful = order != self._usual() or self._suffix == ".mat" or maybe_astra
        if len(placements) > 1 and min(beam.shape) > 1 and doubtful and not settled:
            taken = ", ".join(_NAMES[order.index(place)] for place in range(3))
            self.notes += (f"the shape {shape} leaves it open, so its axes were taken for ({taken})",)
        views, rows, bins = self._axes
        self._scan_axes = ScanAxes(Planes(shape, (views, bins)), (rows,) if shape[rows] > 1 else (), by_view=True)
        self.leading, self._files, self.binning = (), [], self.scanner.binning

    def _as_read(self) -> Scanner:
        beam, data, binning = self.scanner.geometry, self.scanner.data, self.binning
        assert isinstance(beam, ConeBeam)
        if data.photons and data.kind != "counts":  # a block has the noise of all its pixels' photons
            data = data.replace(photons=data.photons * binning**2)
        beam, unbinned = cones.binned(beam, binning), self.scanner if binning > 1 else None
        return dataclasses.replace(self.scanner, geometry=beam, data=data, binning=1, unbinned=unbinned)

    @functools.cached_property
    def _stamp(self) -> int:
        if self._suffix != ".npz":  # which names no other file, and would be unpacked to say so
            with blaming(self.path), parsing(f"a {self.format}"):
                self._files += self._array.storage().files
        return super()._stamp

    def _views(self, key: int = PROJECTION) -> np.ndarray:
        """``(views, rows, bins)``, or the frames with another ``image_key``."""
        (views, rows, bins), shape = self._axes, self._array.shape
        slicer, planes = Slicer(self._array, (rows, bins)), Planes(shape, (rows, bins))
        numbers = np.arange(shape[views]) if self._image_key is None else self._image_key.of(key)
        allocate = paging.temporary if self.on_disk and key == PROJECTION else np.empty
        values = allocate((len(numbers), *self.scanner.geometry.shape[1:]), np.float32)
        for place, number in enumerate(numbers):
            view = planes.oriented(slicer.fetch(planes.index(int(number))))
            if self._suffix == ".raw" and place == len(numbers) // 2:
                readings.check_bytes(view)
            values[place] = panels.binned(self._stored.readings(view), self.binning)
        return values

    def _mean(self, role: str) -> np.ndarray | None:
        """A field as ``(rows, bins)``, or as ``(views, rows, bins)`` if each view has its own."""
        if fields := self._fields[role]:
            lines = [np.asarray(averaged(fields, row)) for row in range(self._scan_axes.rows)]
            return panels.binned(self._stored.readings(np.stack(lines, axis=-2)), self.binning)
        return self._views(FIELD_KEYS[role]).mean(0) if self._has_frames(role) else None


def _cure(shape: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    sides = [side for side in shape if side > 1]
    if len(sides) > 3 and all(sides.count(side) >= wanted.count(side) for side in wanted):
        return f"it holds {math.prod(shape) // math.prod(wanted)} scans, so save each in a file of its own"
    if sorted(sides) == sorted(wanted[1:]):
        return "if it is one view, give the folder of them all"
    return "check that it is the right scanner"
