"""The files in a folder and in all that it links to."""

import fnmatch
import os
from pathlib import Path
from typing import NamedTuple

from torchmar.io.folders import is_run_folder
from torchmar.io.images.dicom.recognition import holds_structures
from torchmar.io.reader import Reader

_OF_SYSTEMS = ("__MACOSX", "lost+found", "System Volume Information", "$RECYCLE.BIN")


class Walk(NamedTuple):
    files: list[Path]
    dangling: list[Path]  # links to nothing
    closed: list[str]  # messages on folders that cannot be listed


def walk(top: Path, reader: Reader) -> Walk:
    """All but hidden files, earlier results, and the files that flags name. Each folder is entered once."""
    found, flagged, roots, seen = Walk([], [], []), named_by(reader), [top], set()
    if reader.metal_mask and holds_structures(mask := Path(reader.metal_mask)):
        flagged.remove(mask.resolve())  # it is still one of the study's structure sets

    def complain(error: OSError) -> None:
        found.closed.append(f"{error.filename}: cannot be listed ({error.strerror}); check its permissions")

    for root in roots:  # links come last, so a folder goes by its own name if it has one here
        for folder, folders, names in os.walk(root, onerror=complain):
            if (real := Path(folder).resolve()) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(name for name in folders if _is_entered(Path(folder, name)))
            links = [path for name in folders if (path := Path(folder, name)).is_symlink()]
            roots += [
                link for link in links if not any(at.is_relative_to(link.resolve()) for at in (real, top.resolve()))
            ]
            for path in (Path(folder, name) for name in sorted(names) if name[0] != "."):
                if not _matches(path.relative_to(top), reader.pattern):
                    continue
                if not os.path.exists(path):
                    found.dangling.append(path)
                elif path.is_file() and not (flagged and path.resolve() in flagged):
                    found.files.append(path)
    return found


def named_by(reader: Reader) -> set[Path]:
    """The flat and dark fields, and the masks."""
    return {Path(name).resolve() for name in (reader.flat, reader.dark, reader.metal_mask, reader.ignore_rays) if name}


def _is_entered(folder: Path) -> bool:
    try:
        return folder.name[0] != "." and folder.name not in _OF_SYSTEMS and not is_run_folder(folder)
    except OSError:  # listing it reports the cause
        return True


def _matches(path: Path, pattern: str | None) -> bool:
    return pattern is None or any(fnmatch.fnmatch(text, pattern) for text in (path.name, path.as_posix()))
