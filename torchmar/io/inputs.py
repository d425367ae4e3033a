"""From the path that a user gives to the stacks in it."""

import collections
import functools
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from torchmar.io import archives
from torchmar.io.archives import Unzipped
from torchmar.io.images import volumes
from torchmar.io.images.dicom import missing
from torchmar.io.images.dicom.recognition import is_dicom, is_dicomdir, may_be_dicom
from torchmar.io.images.volumes.nifti import DATA as PAIR_DATA
from torchmar.io.projections.described import names_views
from torchmar.io.projections.finding import described_scans, scans_in
from torchmar.io.projections.view_formats import is_only_a_view
from torchmar.io.projections.views import check_not_views
from torchmar.io.reader import Reader
from torchmar.io.registry import array_suffixes, format_of, is_input, suffix_of
from torchmar.io.stacks import Item, Stack
from torchmar.io.walking import walk
from torchmar.support.errors import InputError, Note, blaming

if TYPE_CHECKING:  # pydicom loads only once an input turns out to be DICOM
    from torchmar.io.images.dicom.study import Study

_NOT_SINOGRAMS = "holds DICOM images, not sinograms; leave --scanner out"


class Contents(NamedTuple):
    items: list[Item]
    damaged: list[str]  # messages on files that belong to no item
    archive: Unzipped | None = None  # that the items' files came out of

    @property
    def single(self) -> bool:
        """Whether there is one stack, whose results go straight into the run's folder."""
        return self.items[0].place == Path()


def contents(source: Path, reader: Reader) -> Contents:
    if source.is_dir():
        return _folder(source, reader)
    if is_input(source):
        return _arrays(source, [source], reader)
    with blaming(source):
        listing, packing = is_dicomdir(source), archives.format_of(source)
        dicom = listing or is_dicom(source)
        if dicom and reader.describes_cone and is_only_a_view(source):  # with a frame for each view
            return _arrays(source, [source], reader)
        if dicom and reader.scanner:
            raise InputError(_NOT_SINOGRAMS)
        if not dicom and packing not in (None, "zip"):
            raise InputError(f"is a {packing} archive, and only zip is read; unpack it, and give what it holds")
        if not dicom and not packing and (fault := missing.fault_of(source)):
            raise InputError(f"{fault}; copy it again")
    if dicom:
        from torchmar.io.images.dicom.study import study_in, study_of

        return _dicom(
            study_of(source, reader.series) if listing else study_in(source, [source], [], reader.series), reader
        )
    if packing:
        return _zipped(source, reader)
    if volumes.suffix(source):  # half of a pair, whose error says so
        return Contents([Item(source, (source,), functools.partial(volumes.open_volume, source))], [])
    return _arrays(source, [source], reader)


def _folder(source: Path, reader: Reader) -> Contents:
    found = walk(source, reader)
    kinds = {path: "named" if is_input(path) else "dicom" if may_be_dicom(path) else "" for path in found.files}
    named, dicom, others = ([path for path in kinds if kinds[path] == kind] for kind in ("named", "dicom", ""))
    packed = [path for path in others if archives.format_by_name(path)]
    damaged = found.closed + [
        f"{path}: is a link to {path.readlink()}, which is missing; mend or remove the link"
        for path in found.dangling
        if path.is_symlink() and (missing.may_be_data(path) or (not dicom and is_input(path)))
    ]
    views = list(filter(is_only_a_view, dicom + others)) if reader.describes_scanner else []
    if dicom and not reader.scanner and not set(dicom) <= set(views):
        from torchmar.io.images.dicom.study import study_in

        try:
            study = study_in(source, dicom, others, reader.series)
        except InputError:
            check_not_views(source, dicom)
            raise
        study.skipped["file(s) in other formats (--pattern picks those)"] += len(named)
        study.skipped["archive(s)"] += len(packed)
        return _dicom(study._replace(damaged=damaged + study.damaged), reader)
    if any(volumes.suffix(path) in PAIR_DATA for path in named):  # then one without its header is missing data
        named += [path for path in others if volumes.suffix(path) in PAIR_DATA]
    if (named or views) and (held := _arrays(source, named + views, reader)).items:
        return held._replace(damaged=damaged)
    if not reader.describes_scanner:
        check_not_views(source, others)
    if dicom or damaged:
        raise InputError(f"{source}: {_NOT_SINOGRAMS}" if dicom else damaged[0])
    if packed:
        cure = "give that file itself" if archives.format_by_name(packed[0]) == "zip" else "unpack it"
        raise InputError(f"{source}: holds no images or scans, but the archive {packed[0].name}; {cure}")
    matching = f" that match {reader.pattern}" if reader.pattern else ""
    known = f"DICOM, NRRD, MetaImage, Analyze, {', '.join(array_suffixes())}"
    raise InputError(f"{source}: holds no {known} files{matching}; check the path")


def _zipped(source: Path, reader: Reader) -> Contents:
    def opened(item: Item) -> Stack:
        stack = item.open()
        weakref.finalize(stack, id, archive)  # so the files last as long as the stack
        return stack

    with blaming(source):
        archive = Unzipped(source)
    try:
        items, damaged, _ = _folder(archive.folder, reader)
    except InputError as error:
        archive.close()
        raise InputError(archive.reworded(str(error))) from None
    return Contents([item._replace(open=functools.partial(opened, item)) for item in items], damaged, archive)


def _dicom(study: "Study", reader: Reader) -> Contents:
    from torchmar.io.images.dicom.series import DicomSeries

    notes = tuple(Note(f"left out {count} {what}") for what, count in study.skipped.items() if count)
    items = [
        Item(
            series.frames[0].path.parent,
            (*dict.fromkeys(frame.path for frame in series.frames), *(each.path for each in series.structure_sets)),
            functools.partial(DicomSeries, series, reader.pixel_mm, notes),
            place=Path(f"series-{name}") if len(study.series) > 1 else Path(),
        )
        for name, series in study.series.items()
    ]
    return Contents(items, study.damaged)


def _arrays(source: Path, named: list[Path], reader: Reader) -> Contents:
    """Volumes and scans. With a scanner, a NIfTI file is a scan, and so is the data file of any other volume.

    With a cone's scanner, NRRD and MetaImage files are scans too. A file that names its views, as Nikon's
    ``.xtekct`` does, stands for all that is in its folder.
    """
    by_rows = source.is_dir() and reader.describes_scanner and not reader.describes_cone
    descriptions = list(filter(names_views, named))
    described = [] if by_rows else described_scans(descriptions, reader)
    owned = {folder for each in described for folder in (each.path.parent, each.files[0].parent)}
    named = [path for path in named if path.parent not in owned and path not in descriptions]
    images = [path for path in named if volumes.suffix(path)]
    if by_rows and descriptions and not any(map(is_input, named)):
        raise InputError(f"{source}: holds {format_of(descriptions[0]).name} but no projections; check the path")
    if reader.describes_scanner and images:
        stacks = [path for path in images if format_of(path).holds_projections] if reader.describes_cone else []
        data = {path for stack in stacks for path in volumes.files_of(stack)[0]}
        named = stacks + [path for path in named if _may_be_scan(path) and path not in data]
        if not named and not described:
            raise InputError(
                f"{images[0]}: is read as CT images ({format_of(images[0]).name}), not as sinograms; "
                "leave --scanner out, or save the sinograms as .npy, TIFF or HDF5"
            )
        images = []
    held = {files[0]: (files, exports) for files, exports in map(volumes.files_of, images)}
    taken = {*images, *(path for files, _ in held.values() for path in files)}
    found = scans_in(source, scans, reader) if (scans := [path for path in named if path not in taken]) else []
    for path, (files, exports) in held.items():
        found.append(Item(path, files, functools.partial(volumes.open_volume, path, reader.pixel_mm), exports))
    found = sorted(found + described, key=lambda each: each.path)
    alone = len(found) == 1 and (not source.is_dir() or found[0].path.is_dir() or bool(described))
    places = [Path()] if alone else _places(source, [each.path for each in found])
    return Contents([item._replace(place=place) for item, place in zip(found, places, strict=True)], [])


def _may_be_scan(path: Path) -> bool:
    return bool(format_of(path).arrays) or is_only_a_view(path)


def _places(source: Path, found: list[Path]) -> list[Path]:
    """Each folder's path, and each file's without its suffix, or with it where that would not tell two apart."""
    paths = [path.relative_to(source) for path in found]
    folders = {folder for path in paths for folder in path.parents}
    own = Path(source.resolve().name or "scan")  # for a scan that is the files of ``source`` itself
    while own in paths or own in folders:
        own = Path(f"{own}_")
    paths = [own if path == Path() else path for path in paths]
    short = [
        path if whole.is_dir() else path.with_name(path.name[: -len(suffix_of(path)) or None])
        for path, whole in zip(paths, found, strict=True)
    ]
    taken = collections.Counter([*short, *paths, *folders])
    return [place if taken[place] == 1 else path for place, path in zip(short, paths, strict=True)]
