"""From the path that a user gives to the stacks in it."""

import collections
import fnmatch
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchmar.io import arrays, scanners
from torchmar.io.dicom.files import is_dicom
from torchmar.io.dicom.series import DicomSeries
from torchmar.io.dicom.survey import survey
from torchmar.io.runs import is_run_folder
from torchmar.io.scans import open_sinograms, stored_scanner
from torchmar.io.stacks import Stack
from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError, blaming


class Item(NamedTuple):
    """A stack that is not open yet. Its results go to ``place`` within the run's folder."""

    place: Path
    files: tuple[Path, ...]
    open: Callable[[], Stack]


class Contents(NamedTuple):
    items: list[Item]
    damaged: list[str]  # messages on files that belong to no item

    @property
    def single(self) -> bool:
        """Whether there is one stack, whose results go straight into the run's folder."""
        return self.items[0].place == Path()


@dataclass(frozen=True)
class Reader:
    """What the command line says about how to read its input."""

    config: scanners.Tables = field(default_factory=dict)
    scanner: scanners.Tables = field(default_factory=dict)
    described_by: str | None = None  # the scanner or config file to name in an error
    pixel_mm: float | None = None
    key: str | None = None
    dtype: str | None = None
    flat: str | None = None
    dark: str | None = None
    series: str | None = None
    pattern: str | None = None

    def contents(self, source: Path) -> Contents:
        with blaming(source):
            paths = list(self._walk(source)) if source.is_dir() else [source]
            named = [path for path in paths if arrays.suffix(path) in arrays.SUFFIXES]
            if source.is_dir():
                dicom = [path for path in paths if arrays.suffix(path) not in arrays.SUFFIXES and _is_dicom(path)]
            else:
                dicom = paths if not named and is_dicom(source) else []
            if dicom and self.scanner and not named:
                raise InputError("holds DICOM images, not sinograms; leave --scanner out")
        if dicom and not self.scanner:
            return self._dicom(source, dicom, len(named))
        if not source.is_dir():
            return Contents([Item(Path(), (source,), functools.partial(self._open, source))], [])
        if not named:
            matching = f" that match {self.pattern}" if self.pattern else ""
            raise InputError(f"{source}: holds no DICOM, {', '.join(arrays.SUFFIXES)} files{matching}; check the path")
        if self.scanner:
            self._scanner(source, None)  # a wrong scanner is one error, not one for each file
        places = _places([path.relative_to(source) for path in named])
        opened = (functools.partial(self._open, path) for path in named)
        return Contents([Item(place, (path,), how) for place, path, how in zip(places, named, opened, strict=True)], [])

    def _walk(self, top: Path) -> Iterator[Path]:
        """Every file but hidden ones, earlier results, and the flat and dark fields."""
        fields = {Path(name).resolve() for name in (self.flat, self.dark) if name}
        for folder, folders, names in os.walk(top):
            folders[:] = sorted(name for name in folders if name[0] != "." and not is_run_folder(Path(folder, name)))
            for path in (Path(folder, name) for name in sorted(names) if name[0] != "."):
                wanted = self.pattern is None or any(
                    fnmatch.fnmatch(text, self.pattern) for text in (path.name, path.relative_to(top).as_posix())
                )
                if wanted and path.is_file() and not (fields and path.resolve() in fields):
                    yield path

    def _dicom(self, source: Path, paths: list[Path], others: int) -> Contents:
        found = survey(paths)
        if found.damaged and not found.series:
            raise InputError(found.damaged[0])
        with blaming(source):
            chosen = found.choose(self.series)
        skipped = found.skipped + collections.Counter({"file(s) in other formats (--pattern picks those)": others})
        notes = tuple(f"left out {count} {what}" for what, count in skipped.items())
        items = [
            Item(
                Path(f"series-{name}") if len(chosen) > 1 else Path(),
                tuple(dict.fromkeys(frame.path for frame in series.frames)),
                functools.partial(DicomSeries, series, self.pixel_mm, notes),
            )
            for name, series in chosen.items()
        ]
        return Contents(items, found.damaged)

    def _open(self, path: Path) -> Stack:
        if arrays.suffix(path) in arrays.NIFTI_SUFFIXES and not self._describes_scanner():
            from torchmar.io.nifti import NiftiVolume

            return NiftiVolume(path, self.pixel_mm)
        scanner = self._scanner(path, stored_scanner(path))
        return open_sinograms(path, scanner, dtype=self.dtype, flat=self.flat, dark=self.dark)

    def _describes_scanner(self) -> bool:
        return bool(self.scanner) or "kind" in self.config.get("geometry", {})

    def _scanner(self, path: Path, stored: Scanner | None) -> Scanner | None:
        if stored is None and not self._describes_scanner():
            return None
        # A scan file knows its scanner better than the config that it may have been made from.
        own = {} if stored is None else scanners.to_tables(stored)
        flags: scanners.Tables = {"image": {"pixel_mm": self.pixel_mm}, "data": {"key": self.key}}
        with blaming(self.described_by or path):
            return scanners.from_tables(scanners.merge(self.config, own, self.scanner, flags))


def _is_dicom(path: Path) -> bool:
    """A file that cannot be opened may be a slice, so the survey gets to report it."""
    try:
        return is_dicom(path)
    except OSError:
        return True


def _places(paths: list[Path]) -> list[Path]:
    """Each file's path without its suffix, or with it where that would not tell two apart."""
    short = [path.with_name(path.name[: -len(arrays.suffix(path))]) for path in paths]
    taken = collections.Counter([*short, *paths, *{folder for path in paths for folder in path.parents}])
    return [place if taken[place] == 1 else path for place, path in zip(short, paths, strict=True)]
