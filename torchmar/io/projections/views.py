"""Folders with a TIFF for each view."""

import collections
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchmar.geometry import ConeBeam
from torchmar.io.arrays import formats
from torchmar.io.arrays.stored import Arrays, StoredArray
from torchmar.io.projections.cones import ConeProjections
from torchmar.io.projections.field_files import role_in, stack_of, words
from torchmar.io.projections.members import closeness, is_own
from torchmar.io.projections.numbering import Numbering, pattern
from torchmar.io.projections.sinograms import Sinograms
from torchmar.io.registry import TIFF, format_of
from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError, Note, blaming, parsing

_VIEW_WORDS = {"proj", "projs", "projection", "projections", "view", "views", "radio", "radios", "radiograph"}
_LIST_WORDS = {"angle", "angles", "theta", "poses", "vectors"}
_QUALIFIERS = {"field", "fields", "pre", "post", "before", "after", "start", "end"}


@dataclasses.dataclass
class ViewSeries:
    """The views of one scan, and the flat and dark fields that lie nearest to them."""

    views: list[Path]
    fields: dict[str, list[Path]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    described_by: tuple[Path, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self.views, *(path for paths in self.fields.values() for path in paths), *self.described_by)


def series_in(top: Path, paths: Sequence[Path], shape: tuple[int, ...]) -> tuple[list[ViewSeries], list[Path]]:
    """The scans of ``shape``, a beam's, among the files in ``top``, and the files that are inputs of their own."""
    groups = collections.defaultdict(list)
    for path in paths:
        groups[path.parent, pattern(path), format_of(path) is TIFF].append(path)

    def named(files: list[Path]) -> list[str]:
        return words(files[0].parent.name if files[0].parent != top else "") + words(files[0].stem)

    def plainly_a_field(files: list[Path]) -> bool:
        last = (words(name) for name in (files[0].stem, files[0].parent.name if files[0].parent != top else ""))
        return any(role_in([word for word in some if word not in _QUALIFIERS][-1:]) for some in last)

    numbered = [files for (*_, tiff), files in groups.items() if tiff and len(files) > 1 and _are_views(files, shape)]
    numbered = [files for files in numbered if not plainly_a_field(files)]
    if not numbered:
        return [], list(paths)
    # A word that the views have too, as in white_rock_0001, does not make a field.
    whole = [files for files in numbered if len(files) % shape[0] == 0 and not role_in(named(files))]
    common = {word for files in whole or [max(numbered, key=len)] for word in named(files)}
    fields: dict[str, list[Path]] = {"flat": [], "dark": []}
    scans: list[ViewSeries] = []
    rest: list[Path] = []
    for files in groups.values():
        role = role_in(word for word in named(files) if word not in common or plainly_a_field(files))
        if role and (len(files) != shape[0] or files not in numbered or whole):
            fields[role] += files
        elif files in numbered:
            runs = Numbering(files).runs()
            scans += map(ViewSeries, runs if all(len(run) == shape[0] for run in runs) else [files])
        else:
            rest += files

    places = {path: path.relative_to(top).as_posix() for path in paths}
    for scan in scans:
        mine, rivals = places[scan.views[0]], [places[other.views[0]] for other in scans if other is not scan]
        for role, files in fields.items():
            if own := _nearest({path: places[path] for path in files}, mine, rivals):
                scan.fields[role] = own
        strays = [path for path in rest if path.parent == scan.views[0].parent and not _holds_sinograms(path, shape)]
        if strays:
            scan.notes = (Note(f"left out {len(strays)} file(s) that are not named as the views are"),)
            rest = [path for path in rest if path not in strays]
    return scans, rest


def _nearest(fields: dict[Path, str], mine: str, rivals: list[str]) -> list[Path]:
    """In one folder, ``a_flat`` goes with ``a_0001`` and not with ``b_0001``."""

    def parted(place: str) -> str:
        return place.replace("_", "/").replace("-", "/")

    beside = [parted(rival) for rival in rivals if rival.rpartition("/")[0] == mine.rpartition("/")[0]]
    own = {
        path: closeness(place, mine)
        for path, place in fields.items()
        if is_own(place, [mine], rivals)
        and all(closeness(parted(place), rival) <= closeness(parted(place), parted(mine)) for rival in beside)
    }
    return [path for path in own if own[path] == max(own.values())]


def _are_views(files: list[Path], shape: tuple[int, ...]) -> bool:
    """By a few headers. Where a file is as tall as there are views and files, only its name can tell."""
    sides = [found for path in {files[0], files[len(files) // 2], files[-1]} if (found := _shape(path))]
    if not sides or any(len(each) > 2 for each in sides):
        return False
    if not any(sorted(each) == sorted(shape) for each in sides):
        return True
    return len(files) == shape[0] and bool(_VIEW_WORDS & {*words(files[0].stem), *words(files[0].parent.name)})


def may_be_views(paths: Sequence[Path], shape: tuple[int, ...]) -> set[Path]:
    """The TIFFs that are taken for sinograms, though there is one for each view and their names do not tell."""
    groups = collections.defaultdict(list)
    for path in paths:
        if format_of(path) is TIFF and "sino" not in (path.parent.name + path.stem).lower():
            groups[path.parent, pattern(path)].append(path)
    alike = (files for files in groups.values() if len(files) == shape[0] and _shape(files[0]) == shape)
    return {path for files in alike for path in files}


def _holds_sinograms(path: Path, shape: tuple[int, ...]) -> bool:
    if format_of(path) is not TIFF:
        return not _LIST_WORDS & set(words(path.stem))
    return not collections.Counter(shape) - collections.Counter(_shape(path))


def _shape(path: Path) -> tuple[int, ...]:
    try:
        return tuple(side for side in _pages(path).shape if side > 1)
    except (InputError, OSError):
        return ()


def _pages(path: Path) -> StoredArray:
    from torchmar.io.arrays.tiff import own_pages

    formats.check_not_empty(path)
    with parsing("a TIFF file"):
        return own_pages(path)


class ViewFiles(Sinograms):
    """Fields that lie with the views are used where none are given."""

    def __init__(self, series: ViewSeries, scanner: Scanner, **options: Any) -> None:
        self._series, self.notes = series, series.notes
        for role, files in series.fields.items():
            if not options.get(role) and scanner.data.kind == "counts":
                options[role] = files
                self.notes += (Note(f"took {len(files)} file(s) for the {role} field, by their names"),)
        super().__init__(series.views[0].parent, scanner, suffix=".tif", **options)
        self.format = "folder of TIFF projections"
        self._files += [*series.views, *series.described_by]

    def _list(self) -> Arrays:
        numbering = Numbering(self._series.views)
        files, gaps = numbering.files, numbering.gaps()
        if pair := numbering.repeated():
            raise InputError(f"{pair[0].name} and {pair[1].name} have the same number; remove or rename one")
        skipping = f"the files' numbers skip after {', '.join(f'{number:g}' for number in gaps[:5])}"
        pages = {}
        for path in files:
            with blaming(path.name):
                pages[path] = _pages(path)
        usual = collections.Counter(array.shape for array in pages.values()).most_common(1)[0][0]
        if odd := [path for path in files if pages[path].shape != usual]:
            raise InputError(
                f"{odd[0].name} has shape {pages[odd[0]].shape}, and the other views {usual}; replace or remove it"
            )
        if not self._are_its_views(len(files), usual[1:]):
            raise InputError(
                f"has {len(files)} TIFF files of {' × '.join(map(str, usual[1:]))}, but the scanner has "
                f"{self._wanted()}, so they are neither its views nor its sinograms; "
                + (f"{skipping}, so restore what is missing" if gaps else "check the scanner, or pick with --pattern")
            )
        if gaps:
            self.notes += (
                "the files' numbers have gaps, though there is one for each view; check that none is missing",
            )
        return {"": dataclasses.replace(stack_of(pages), axes="theta:y:x")}

    def _are_its_views(self, count: int, shape: tuple[int, ...]) -> bool:
        views, bins = self.scanner.geometry.shape
        return count == views and bins in shape


class ConeViewFiles(ViewFiles, ConeProjections):
    def _are_its_views(self, count: int, shape: tuple[int, ...]) -> bool:
        """A file for each detector row will do too."""
        return bool(self._placements((count, *shape), self.scanner.geometry.views))


def open_views(series: ViewSeries, scanner: Scanner, **options: Any) -> ViewFiles:
    return (ConeViewFiles if isinstance(scanner.geometry, ConeBeam) else ViewFiles)(series, scanner, **options)
