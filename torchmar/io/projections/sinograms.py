"""A file of sinograms as a stack: which array, which axes, and its flat and dark fields."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import Planes, StoredArray
from torchmar.io.descriptions.scanners import to_tables
from torchmar.io.limits import MOST_READINGS, check_image_size
from torchmar.io.projections import readings
from torchmar.io.stacks import Stack
from torchmar.physics.scan import Scan, Scanner
from torchmar.support.errors import InputError, blaming, parsing, suggest

_FIELD_NAMES = {"flat": ("flat", "data_white"), "dark": ("dark", "data_dark")}
_STACKED_LAST = (".mat", *formats.NIFTI_SUFFIXES)


class Sinograms(Stack):
    """``flat`` and ``dark`` are files, or the names of arrays in the same file. ``dtype`` is for ``.raw`` files."""

    def __init__(
        self,
        path: Path,
        scanner: Scanner,
        *,
        dtype: str | None = None,
        flat: str | Path | None = None,
        dark: str | Path | None = None,
        suffix: str | None = None,
    ) -> None:
        self.path, self.scanner, self._dtype, suffix = path, scanner, dtype, suffix or formats.suffix(path)
        self.format, self.tables, shape = f"{suffix} sinogram", to_tables(scanner), scanner.geometry.shape
        with blaming(path):
            check_image_size(scanner.image.size)
            if shape[0] * shape[1] > MOST_READINGS:
                raise InputError(f"the scanner has over {MOST_READINGS:,} rays a slice; check views and bins")
            raw = suffix == ".raw"
            self._held = {"": formats.raw_array(path, shape, dtype)} if raw else formats.list_arrays(path, suffix)
            fields = {"flat": flat, "dark": dark}
            if scanner.data.kind == "counts":
                fields = {role: given or self._beside(role) for role, given in fields.items()}
            elif flat or dark:
                raise InputError(f'flat and dark fields are for counts, but [data] has kind = "{scanner.data.kind}"')
            self._array = self._choose([str(name) for name in fields.values() if name])
            self._planes = self._find_axes(self._array.shape)
            self.leading = self._planes.leading
        self._flat, self._dark = (None if name is None else self._field(name) for name in fields.values())

    def read(self, number: int) -> tuple[Scan, list[str]]:
        with blaming(f"{self.path}, slice {number}" if self.leading else self.path), np.errstate(all="ignore"):
            with parsing(f"a {self.format}"):
                values = _numbers(self._planes.oriented(self._array.fetch(self._planes.index(number))))
            if formats.suffix(self.path) == ".raw":
                readings.check_bytes(values)
            values, scanner = self._normalised(values, number)
            values, notes = readings.checked(values, scanner.data.kind)
            return Scan(values, scanner), notes

    def _beside(self, role: str) -> str | None:
        for name in self._held:
            if name.rpartition("/")[2].lower() in _FIELD_NAMES[role]:
                self.notes += (f"took the file's array '{name.rpartition('/')[2]}' for the {role} field",)
                return name
        return None

    def _choose(self, fields: list[str]) -> StoredArray:
        held, key = self._held, self.scanner.data.key
        if "" in held:
            return held[""]
        fitting = [name for name in held if name not in fields and self._placements(held[name].shape)]
        if key is not None:
            if key.strip("/") in held:
                return held[key.strip("/")]
            if len(held) != 1:
                raise InputError(f"has no array '{key}'; name another with --key: {suggest(key, held)}")
            self.notes += ("the file has no array with the name in [data] key, so its only array was read",)
        if len(fitting) == 1 or len(held) == 1:
            return held[(fitting or list(held))[0]]
        if fitting:
            raise InputError(f"has several arrays that could be the sinogram, {fitting!r:.300}; name one with --key")
        listed = ", ".join(f"{name!r} {array.shape}" for name, array in itertools.islice(held.items(), 12))
        raise InputError(
            f"has no array of {self._wanted()}; it holds {listed or 'no plain numbers (pickles are never loaded)'}"
        )

    def _wanted(self) -> str:
        return "{} views of {} bins".format(*self.scanner.geometry.shape)

    def _placements(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        """The pairs of axes that could be views and bins, the format's usual ones first."""
        pairs = itertools.permutations(range(len(shape)), 2)
        fitting = [(one, other) for one, other in pairs if (shape[one], shape[other]) == self.scanner.geometry.shape]
        return sorted(fitting, key=lambda axes: sum(axes) * (1 if formats.suffix(self.path) in _STACKED_LAST else -1))

    def _find_axes(self, shape: tuple[int, ...]) -> Planes:
        if not (placements := self._placements(shape)):
            sides = [side for side in shape if side != 1]
            if tuple(sides[-2:]) == self.scanner.image.size or (len(sides) == 2 and sides[0] == sides[1]):
                cure = "it looks like an image, not a sinogram; give images as DICOM or NIfTI, and without --scanner"
            else:
                cure = "check that it is the right scanner"
            raise InputError(f"has shape {shape}, but the scanner has {self._wanted()}; {cure}")
        if len({frozenset(axes) for axes in placements}) > 1:
            self.notes += (f"the shape {shape} leaves it open, so axes {placements[0]} were taken for views and bins",)
        return Planes(shape, placements[0])

    def _field(self, name: str | Path) -> np.ndarray:
        """``(slices, views, bins)``, where the first two may be 1. Repeated exposures are averaged."""
        (views, bins), path = self.scanner.geometry.shape, Path(name)
        with blaming(name), parsing("a flat or dark field"):
            if str(name).strip("/") in self._held:
                held = [self._held[str(name).strip("/")]]
            elif formats.suffix(path) == ".raw":
                held = [formats.raw_array(path, (bins,), self._dtype)]
            elif len(held := list(formats.list_arrays(path).values())) != 1:
                raise InputError(f"holds {len(held)} arrays; a flat or dark field's file should hold one")
            field = np.squeeze(_numbers(held[0].whole()))
            if bins not in (*field.shape[:1], *field.shape[-1:]):
                raise InputError(f"has shape {field.shape}; a flat or dark field needs a value for each of {bins} bins")
        field = field if field.shape[-1] == bins else field.T
        if field.shape == (views, bins):
            return field[None]
        if len(self) > 1 and field.shape == (len(self), views, bins):
            return field
        slices = len(self) if field.shape[-2:] == (len(self), bins) else 1
        return field.reshape(-1, slices, 1, bins).mean(0)

    def _normalised(self, counts: np.ndarray, number: int) -> tuple[np.ndarray, Scanner]:
        """Counts as an even detector without a dark current would give them."""
        dark = np.float32(0) if self._dark is None else self._dark[number % len(self._dark)]
        if self._flat is None:
            return counts - dark, self.scanner
        air = self._flat[number % len(self._flat)] - dark
        if (air > 0).mean() < 0.5:
            raise InputError("its flat field is no brighter than its dark field; check that they are not swapped")
        photons = self.scanner.data.photons or float(np.median(air[air > 0]))
        even = np.where(air > 0, (counts - dark) / air * np.float32(photons), np.float32(np.nan))
        return even, dataclasses.replace(self.scanner, data=self.scanner.data.replace(photons=photons))


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "fiu":
        raise InputError(f"holds {values.dtype}, not real numbers")
    return np.ascontiguousarray(values, np.float32)
