"""From the path that a user gives to the stacks in it."""

import collections
import fnmatch
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchmar.io.arrays import formats
from torchmar.io.images.dicom.files import is_dicom
from torchmar.io.images.dicom.series import DicomSeries
from torchmar.io.images.dicom.survey import survey
from torchmar.io.projections.finding import scans_in
from torchmar.io.reader import Reader
from torchmar.io.runs.folders import is_run_folder
from torchmar.io.stacks import Found, Stack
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


def contents(source: Path, reader: Reader) -> Contents:
    with blaming(source):
        paths = list(_walk(source, reader)) if source.is_dir() else [source]
        named = [path for path in paths if formats.suffix(path) in formats.SUFFIXES]
        if source.is_dir():
            dicom = [path for path in paths if formats.suffix(path) not in formats.SUFFIXES and _is_dicom(path)]
        else:
            dicom = paths if not named and is_dicom(source) else []
        if dicom and reader.scanner and not named:
            raise InputError("holds DICOM images, not sinograms; leave --scanner out")
    if dicom and not reader.scanner:
        return _dicom(source, dicom, len(named), reader)
    if source.is_dir() and not named:
        matching = f" that match {reader.pattern}" if reader.pattern else ""
        raise InputError(f"{source}: holds no DICOM, {', '.join(formats.SUFFIXES)} files{matching}; check the path")
    named = named or [source]
    volumes = [
        path for path in named if formats.suffix(path) in formats.NIFTI_SUFFIXES and not reader.describes_scanner
    ]
    found = scans_in(source, [path for path in named if path not in volumes], reader)
    found += [Found(path, (path,), functools.partial(_volume, path, reader)) for path in volumes]
    found.sort(key=lambda each: each.path)
    if len(found) == 1 and (found[0].path == source or found[0].path.is_dir()):
        return Contents([Item(Path(), *found[0][1:])], [])
    places = _places(source, [each.path for each in found])
    return Contents([Item(place, *each[1:]) for place, each in zip(places, found, strict=True)], [])


def _walk(top: Path, reader: Reader) -> Iterator[Path]:
    """Every file but hidden ones, earlier results, and the flat and dark fields."""
    fields = {Path(name).resolve() for name in (reader.flat, reader.dark) if name}
    for folder, folders, names in os.walk(top):
        folders[:] = sorted(name for name in folders if name[0] != "." and not is_run_folder(Path(folder, name)))
        for path in (Path(folder, name) for name in sorted(names) if name[0] != "."):
            wanted = reader.pattern is None or any(
                fnmatch.fnmatch(text, reader.pattern) for text in (path.name, path.relative_to(top).as_posix())
            )
            if wanted and path.is_file() and not (fields and path.resolve() in fields):
                yield path


def _dicom(source: Path, paths: list[Path], others: int, reader: Reader) -> Contents:
    found = survey(paths)
    if found.damaged and not found.series:
        raise InputError(found.damaged[0])
    with blaming(source):
        chosen = found.choose(reader.series)
    skipped = found.skipped + collections.Counter({"file(s) in other formats (--pattern picks those)": others})
    notes = tuple(f"left out {count} {what}" for what, count in skipped.items())
    items = [
        Item(
            Path(f"series-{name}") if len(chosen) > 1 else Path(),
            tuple(dict.fromkeys(frame.path for frame in series.frames)),
            functools.partial(DicomSeries, series, reader.pixel_mm, notes),
        )
        for name, series in chosen.items()
    ]
    return Contents(items, found.damaged)


def _volume(path: Path, reader: Reader) -> Stack:
    from torchmar.io.images.nifti import NiftiVolume

    return NiftiVolume(path, reader.pixel_mm)


def _is_dicom(path: Path) -> bool:
    """A file that cannot be opened may be a slice, so the survey gets to report it."""
    try:
        return is_dicom(path)
    except OSError:
        return True


def _places(source: Path, found: list[Path]) -> list[Path]:
    """Each folder's path, and each file's without its suffix, or with it where that would not tell two apart."""
    paths = [path.relative_to(source) for path in found]
    folders = {folder for path in paths for folder in path.parents}
    own = Path(source.resolve().name or "scan")  # for a scan that is the files of ``source`` itself
    while own in paths or own in folders:
        own = Path(f"{own}_")
    paths = [own if path == Path() else path for path in paths]
    short = [
        path if whole.is_dir() else path.with_name(path.name[: -len(formats.suffix(path)) or None])
        for path, whole in zip(paths, found, strict=True)
    ]
    taken = collections.Counter([*short, *paths, *folders])
    return [place if taken[place] == 1 else path for place, path in zip(short, paths, strict=True)]
