"""A file of sinograms or projections as a stack: its array and axes, put together with its fields and angles."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.arrays.slicing import Slicer
from torchmar.io.arrays.stored import Arrays, Planes, StoredArray
from torchmar.io.descriptions.scanners import to_tables
from torchmar.io.limits import MOST_READINGS, check_image_size
from torchmar.io.projections import angles
from torchmar.io.projections.field_files import fields_in, files_of
from torchmar.io.projections.fields import FlatOrDarkField, ScanAxes, averaged
from torchmar.io.projections.flatfield import FlatField, Row
from torchmar.io.projections.image_key import FIELD_KEYS, PROJECTION, ImageKey
from torchmar.io.projections.members import Members
from torchmar.io.registry import FORMATS, Format, suffix_of
from torchmar.io.stacks import Stack
from torchmar.physics.scan import Scan, Scanner, Stored
from torchmar.preprocess import readings
from torchmar.support.errors import InputError, Note, blaming, parsing
from torchmar.support.files import fingerprint

_Given = str | Path | Sequence[Path] | None


class Sinograms(Stack):
    """``flat`` and ``dark`` are files, folders, or the names of arrays in the same file. ``dtype`` is for ``.raw``.

    ``held`` are the file's arrays, if they have been read already. ``notes`` are from finding it and its scanner.
    """

    scanner: Scanner
    _files: list[Path]  # all that a slice depends on
    _noun = "sinogram"

    def __init__(
        self,
        path: Path,
        scanner: Scanner,
        *,
        dtype: str | None = None,
        flat: _Given = None,
        dark: _Given = None,
        suffix: str | None = None,
        held: Arrays | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        self.path, self._dtype, self._suffix = path, dtype, suffix or suffix_of(path)
        self._stored, self.scanner = scanner.stored, dataclasses.replace(scanner, stored=Stored())
        self._stacked_last = FORMATS.get(self._suffix, Format()).stacked_last
        self.format, shape, given = f"{self._suffix} {self._noun}", scanner.geometry.shape, {"flat": flat, "dark": dark}
        with blaming(path), parsing(f"a {self.format}"):
            check_image_size(scanner.image.size)
            if shape[0] * shape[-1] > MOST_READINGS:
                raise InputError(f"the scanner has over {MOST_READINGS:,} rays a slice; check views and bins")
            self._held = held or self._list()
            if scanner.data.kind != "counts" and (flat or dark):
                raise InputError(f'flat and dark fields are for counts, but [data] has kind = "{scanner.data.kind}"')
            taken = [str(name) for name in given.values() if isinstance(name, str | Path)]
            members = Members(
                self._held, scanner.data.key, self._fits, taken, self._wanted(), top_first=self._suffix == ".mat"
            )
            self._open(members)
        self._fields = {role: self._field(role, name, members) for role, name in given.items()}
        for field in itertools.chain(*self._fields.values()):
            self.notes, self._files = (*self.notes, *field.notes), [*self._files, *field.files]
        self.scanner = self._as_read()
        self.notes, self.tables = tuple(dict.fromkeys((*members.notes, *self.notes, *notes))), to_tables(self.scanner)
        if keys := self._stored.model_dump(exclude_defaults=True):
            self.notes += (Note(f"read the files with {', '.join(f'{k} = {v}' for k, v in keys.items())}"),)
        self._flat_field = FlatField(self._row, self._scan_axes, scanner.data.photons)

    def read(self, number: int) -> tuple[Scan, list[str]]:
        with blaming(f"{self.path}, slice {number}" if self.leading else self.path), np.errstate(all="ignore"):
            flattened, scanner = self._flat_field.apply(number), self.scanner
            if flattened.photons is not None:
                scanner = dataclasses.replace(scanner, data=scanner.data.replace(photons=flattened.photons))
            values, notes = readings.checked(flattened.counts, scanner.data.kind, flattened.dead)
            return Scan(values, scanner), flattened.notes + notes

    def origin(self, number: int) -> tuple[Path, int]:
        """Where a slice depends on further files, its place changes whenever one of them does."""
        return self.path, number + self._stamp

    @functools.cached_property
    def _stamp(self) -> int:
        others = [path for path in self._files if path != self.path]
        if self._stored != Stored():
            return int(fingerprint(others, self._stored), 16)
        return int(fingerprint(others), 16) if others else 0

    def _list(self) -> Arrays:
        if self._suffix == ".raw":
            return {"": formats.raw_array(self.path, self._stored_shape(), self._dtype)}
        return formats.list_arrays(self.path, self._suffix)

    def _stored_shape(self) -> tuple[int, ...]:
        views, *detector = self.scanner.geometry.shape
        return views, *(detector[::-1] if self._stored.axis == "horizontal" else detector)

    def _open(self, members: Members) -> None:
        def own(role: str) -> StoredArray | None:
            return next(iter(members.own(role).values()), None)

        array, beam = members.array, self.scanner.geometry
        if array.fault:
            raise InputError(array.fault)
        self._image_key = image_key = ImageKey.read(own("image_key"), own("image_key_control"))
        listed = own("angles") if beam.angles_deg is None else None
        if image_key is not None and len(image_key.keys) not in array.shape:
            raise InputError(
                f"has shape {array.shape}, but {len(image_key.keys)} frames in its image_key; export it again"
            )
        kept = np.arange(beam.views) if image_key is None else image_key.among(beam.views)
        self._prepare(array, image_key is not None or listed is not None or "exchange" in members.name)
        if image_key is not None and image_key.keys.any():
            self.notes += (Note(f"by the file's image_key {image_key.described()}"),)
        if listed is None:
            beam = angles.with_views(beam, kept)
        else:
            beam, notes = angles.with_own_angles(beam, listed, image_key, kept)
            self.notes += tuple(notes)
        if beam is not self.scanner.geometry:
            self.scanner = dataclasses.replace(self.scanner, geometry=beam)

    def _prepare(self, array: StoredArray, by_view: bool) -> None:
        self._planes = self._find_axes(array, by_view)
        self._scan_axes = ScanAxes.of(self._planes, stacked_last=self._stacked_last)
        self.leading, self._slicer = self._planes.leading, Slicer(array, self._planes.axes)
        self._files = list(self._slicer.files)
        if self._slicer.lacks_room:
            self.notes += (
                "there is no room for a temporary copy, so each slice costs a pass over the file; set TMPDIR",
            )

    def _as_read(self) -> Scanner:
        return self.scanner

    def _frame_count(self) -> int:
        return self.scanner.geometry.views if self._image_key is None else len(self._image_key.keys)

    def _has_frames(self, role: str) -> bool:
        """Whether the array of counts holds frames of the flat or dark field."""
        keyed = self._image_key is not None and FIELD_KEYS[role] in self._image_key.keys
        return keyed and self.scanner.data.kind == "counts"

    def _wanted(self) -> str:
        return "{} views of {} bins".format(*self.scanner.geometry.shape)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        keyed = (array.shape[0] for name, array in self._keys.items() if array.shape)
        return any(self._placements(shape, frames) for frames in (self.scanner.geometry.views, *keyed))

    @functools.cached_property
    def _keys(self) -> Arrays:
        return {name: array for name, array in self._held.items() if "image_key" in name}

    def _placements(self, shape: tuple[int, ...], frames: int) -> list[tuple[int, ...]]:
        """The pairs of axes that could be views and bins, the format's usual ones first."""
        pairs, wanted = itertools.permutations(range(len(shape)), 2), (frames, self.scanner.geometry.bins)
        fitting = [(one, other) for one, other in pairs if (shape[one], shape[other]) == wanted]
        return sorted(fitting, key=lambda axes: sum(axes) * (1 if self._stacked_last else -1))

    def _find_axes(self, array: StoredArray, by_view: bool) -> Planes:
        """``by_view`` says that the file follows Data Exchange or NXtomo, whose arrays are (views, rows, bins)."""
        shape = array.shape
        if not (placements := self._placements(shape, self._frame_count())):
            sides = [side for side in shape if side != 1]
            if tuple(sides[-2:]) == self.scanner.image.size or (len(sides) == 2 and sides[0] == sides[1]):
                cure = "it looks like an image, not a sinogram; give images as DICOM or NIfTI, and without --scanner"
            else:
                cure = "check that it is the right scanner"
            raise InputError(f"has shape {shape}, but the scanner has {self._wanted()}; {cure}")
        declared = array.view_axes
        usual = [len(shape) - 3] if by_view and not self._stacked_last else []
        if len({frozenset(axes) for axes in placements}) > 1:
            placements = [axes for axes in placements if axes[0] in (declared or usual)] or placements
            if not declared:
                note = f"the shape {shape} leaves it open, so axes {placements[0]} were taken for views and bins"
                self.notes += (note,)
        return Planes(shape, (placements[0][0], placements[0][1]))

    def _field(self, role: str, given: _Given, members: Members) -> list[FlatOrDarkField]:
        if self.scanner.data.kind != "counts" or (self._has_frames(role) and not given):
            return []
        arrays: Arrays = {}
        with blaming(self.path):
            if not given:
                arrays = members.own(role)
                self.notes += tuple(Note(f"took the file's array '{name}' for the {role} field") for name in arrays)
            elif isinstance(given, str | Path) and (str(given).strip("/") in self._held or not Path(given).exists()):
                arrays = {} if (array := members.named(str(given))) is None else {str(given): array}
        if given and not arrays:
            files = files_of(Path(given), role) if isinstance(given, str | Path) else given
            self._files += files
            return fields_in(files, role, self._scan_axes, self._dtype)
        fields = []
        for name, array in arrays.items():
            with blaming(f"{self.path}, {name}"), parsing(f"a {role} field"):
                fields.append(FlatOrDarkField(array, role, self._scan_axes))
        return fields

    def _row(self, number: int) -> Row:
        with parsing(f"a {self.format}"):
            values = np.ascontiguousarray(self._planes.oriented(self._slicer.fetch(self._planes.index(number))))
            fields = {role: averaged(some, number) for role, some in self._fields.items()}
        if self._suffix == ".raw":
            readings.check_bytes(values)
        if self._image_key is not None:
            for role, key in FIELD_KEYS.items():
                if fields[role] is None and self._has_frames(role):
                    fields[role] = values[self._image_key.of(key)].mean(0)
            values = values[self._image_key.of(PROJECTION)]
        return Row(
            self._stored.readings(values),
            **{role: None if each is None else self._stored.readings(each) for role, each in fields.items()},
        )
