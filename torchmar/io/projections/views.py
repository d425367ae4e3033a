"""Folders with a file for each view."""

import collections
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchmar.geometry import ConeBeam
from torchmar.io.arrays.stored import Arrays, StoredArray
from torchmar.io.images import volumes
from torchmar.io.projections.cones import ConeProjections
from torchmar.io.projections.field_files import role_in, stack_of, words
from torchmar.io.projections.members import closeness, is_own
from torchmar.io.projections.numbering import Numbering, pattern
from torchmar.io.projections.sinograms import Sinograms
from torchmar.io.projections.view_formats import by_instance_number, is_only_a_view, pages_of, series_of, view_format
from torchmar.io.registry import TIFF, format_of, is_input
from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError, Note, blaming

VIEW_FILES = "TIFF, PNG, JPEG, DICOM or MetaImage files, one for each view"
_FEWEST_VIEWS = 8  # files that are named alike, from which a folder without a scanner is taken for one of views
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


def candidates(files: Sequence[Path]) -> list[Path]:
    """The files that could be views, fields or stacks, without those that only hold another's pixels."""
    data = {path for file in files if format_of(file).holds_projections for path in volumes.files_of(file)[0][1:]}
    return [file for file in files if file not in data and (format_of(file).arrays or _is_view(file))]


def _is_view(path: Path) -> bool:
    return bool(format_of(path).view) if is_input(path) else is_only_a_view(path)


def grouped(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of one folder, format and series."""
    groups = collections.defaultdict(list)
    for path in paths:
        groups[path.parent, series_of(path), role_in(words(path.stem)), view_format(path)].append(path)
    return list(groups.values())


def check_not_views(folder: Path, paths: Sequence[Path]) -> None:
    """For files that cannot be read without a scanner: one error for the folder, if they look like its views."""
    files = max(grouped([path for path in paths if _is_view(path)]), key=len, default=[])
    if len(files) >= _FEWEST_VIEWS:
        raise InputError(
            f"{folder}: holds {len(files):,} {_format_name(files[0])} files and no scanner; give --scanner, or if they "
            "are a cone beam's views, have `torchmar calibrate` write its file"
        )


def _format_name(path: Path) -> str:
    return (view_format(path) or TIFF).name.removesuffix(" volume")


def series_in(top: Path, paths: Sequence[Path], shape: tuple[int, ...]) -> tuple[list[ViewSeries], list[Path]]:
    """The scans of ``shape``, a beam's, among the files in ``top``, and the files that are inputs of their own."""
    groups = grouped(paths)

    def named(files: list[Path]) -> list[str]:
        return words(files[0].parent.name if files[0].parent != top else "") + words(files[0].stem)

    def plainly_a_field(files: list[Path]) -> bool:
        last = (words(name) for name in (files[0].stem, files[0].parent.name if files[0].parent != top else ""))
        return any(role_in([word for word in some if word not in _QUALIFIERS][-1:]) for some in last)

    numbered = [files for files in groups if len(files) > 1 and _are_views(files, shape) and not plainly_a_field(files)]
    inputs = [files for files in groups if is_input(files[0]) and not plainly_a_field(files)]
    if any(files in numbered for files in inputs):  # pictures beside a scan are its previews
        numbered = [files for files in numbered if files in inputs]
    elif inputs:
        numbered = [files for files in numbered if abs(len(files) - shape[0]) <= shape[0] // 10]
    if not numbered:
        return [], list(filter(is_input, paths))
    # A word that the views have too, as in white_rock_0001, does not make a field.
    whole = [files for files in numbered if len(files) % shape[0] == 0 and not role_in(named(files))]
    common = {word for files in whole or [max(numbered, key=len)] for word in named(files)}
    fields: dict[str, list[Path]] = {"flat": [], "dark": []}
    scans: list[ViewSeries] = []
    rest: list[Path] = []
    for files in groups:
        role = role_in(word for word in named(files) if word not in common or plainly_a_field(files))
        if role and (len(files) != shape[0] or files not in numbered or whole):
            fields[role] += files
        elif files in numbered:
            runs = [files] if by_instance_number(files) else Numbering(files).runs()
            scans += map(ViewSeries, runs if all(len(run) == shape[0] for run in runs) else [files])
        else:
            rest += filter(is_input, files)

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
    if not format_of(path).view:
        return not _LIST_WORDS & set(words(path.stem))
    return not collections.Counter(shape) - collections.Counter(_shape(path))


def _shape(path: Path) -> tuple[int, ...]:
    try:
        return tuple(side for side in pages_of(path).shape if side > 1)
    except (InputError, OSError):
        return ()


def stack_of_views(files: list[Path]) -> tuple[StoredArray, list[float]]:
    """``(views, height, width)`` in the order of the files' numbers, and the numbers after which some are missing."""
    gaps: list[float] = []
    if (ordered := by_instance_number(files)) is None:
        if len(set(map(pattern, files))) > 1:
            raise InputError("its DICOM files lack instance numbers of their own; number the files' names")
        numbering = Numbering(files)
        ordered, gaps = numbering.files, numbering.gaps()
        if pair := numbering.repeated():
            raise InputError(f"{pair[0].name} and {pair[1].name} have the same number; remove or rename one")
    pages = {}
    for path in ordered:
        with blaming(path.name):
            pages[path] = pages_of(path)
    usual = collections.Counter(array.shape for array in pages.values()).most_common(1)[0][0]
    if odd := [path for path in ordered if pages[path].shape != usual]:
        raise InputError(
            f"{odd[0].name} has shape {pages[odd[0]].shape}, and the other views {usual}; replace or remove it"
        )
    return stack_of(pages), gaps


class ViewFiles(Sinograms):
    """Fields that lie with the views are used where none are given."""

    def __init__(self, series: ViewSeries, scanner: Scanner, **options: Any) -> None:
        self._series, self.notes = series, series.notes
        for role, files in series.fields.items():
            if not options.get(role) and scanner.data.kind == "counts":
                options[role] = files
                self.notes += (Note(f"took {len(files)} file(s) for the {role} field, by their names"),)
        super().__init__(series.views[0].parent, scanner, suffix=".tif", **options)
        self.format = f"folder of {_format_name(series.views[0])} projections"
        self._files += [*series.views, *series.described_by]

    def _list(self) -> Arrays:
        (stack, gaps), files = stack_of_views(self._series.views), self._series.views
        skipping = f"the files' numbers skip after {', '.join(f'{number:g}' for number in gaps[:5])}"
        if not self._are_its_views(len(files), stack.shape[1:]):
            raise InputError(
                f"has {len(files)} {_format_name(files[0])} files of {' × '.join(map(str, stack.shape[1:]))}, "
                "but the scanner has "
                f"{self._wanted()}, so they are neither its views nor its sinograms; "
                + (f"{skipping}, so restore what is missing" if gaps else "check the scanner, or pick with --pattern")
            )
        if gaps:
            self.notes += (
                "the files' numbers have gaps, though there is one for each view; check that none is missing",
            )
        return {"": dataclasses.replace(stack, axes="theta:y:x")}

    def _are_its_views(self, count: int, shape: tuple[int, ...]) -> bool:
        views, bins = self.scanner.geometry.shape
        return count == views and bins in shape


class ConeViewFiles(ViewFiles, ConeProjections):
    def _are_its_views(self, count: int, shape: tuple[int, ...]) -> bool:
        """A file for each detector row will do too."""
        return bool(self._placements((count, *shape), self.scanner.geometry.views))


def open_views(series: ViewSeries, scanner: Scanner, **options: Any) -> ViewFiles:
    return (ConeViewFiles if isinstance(scanner.geometry, ConeBeam) else ViewFiles)(series, scanner, **options)
