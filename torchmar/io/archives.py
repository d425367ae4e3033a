"""Zipped inputs, which are unpacked to a temporary folder."""

import contextlib
import re
import shutil
import stat
import tempfile
import weakref
import zipfile
from pathlib import Path

import filelock

from torchmar.io.arrays.stored import unpacking
from torchmar.io.limits import MOST_SLICES
from torchmar.support.errors import InputError, parsing

_PREFIX, _LOCK = "torchmar-zip-", "lock"
_MOST_FILES = 2 * MOST_SLICES
_SMALL_BYTES, _MOST_RATIO = 1 << 30, 200  # a study shrinks to a half or a third
_FORMATS = {  # the end of the name, and the start of the file
    "zip": (r"\.zip", rb"PK\x03\x04"),
    "tar": (r"\.(tar(\.\w+)?|tgz|tbz2?|txz)", rb".{257}ustar"),
    "7z": (r"\.7z", rb"7z\xbc\xaf"),
    "RAR": (r"\.rar", rb"Rar!"),
    "gzip": (r"\.gz", rb"\x1f\x8b"),
    "bzip2": (r"\.bz2", rb"BZh\d"),
    "xz": (r"\.xz", rb"\xfd7zXZ"),
    "Zstandard": (r"\.zst", rb"\x28\xb5\x2f\xfd"),
    "ISO": (r"\.iso", rb"(?!)"),
}


def format_by_name(path: Path) -> str | None:
    return next((name for name, (end, _) in _FORMATS.items() if re.search(f"{end}$", path.name.lower())), None)


def format_of(path: Path) -> str | None:
    """For a file that is nothing else: a scan file is a zip archive too."""
    with path.open("rb") as file:
        start = file.read(262)
    by_content = (name for name, (_, mark) in _FORMATS.items() if re.match(mark, start, re.DOTALL))
    return format_by_name(path) or next(by_content, None)


class Unzipped:
    """``folder`` lasts until this is closed or collected. What a killed run left is removed by the next."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _remove_abandoned()
        top = Path(tempfile.mkdtemp(prefix=_PREFIX))
        lock = filelock.FileLock(top / _LOCK, thread_local=False)
        lock.acquire()
        self.folder, self.close = top / "files" / path.name, weakref.finalize(self, _remove, top, lock)
        with contextlib.ExitStack() as on_failure, parsing("a zip archive"):
            on_failure.callback(self.close)
            self.folder.mkdir(parents=True)
            with zipfile.ZipFile(path) as archive:
                self._unpack(archive)
            on_failure.pop_all()

    def reworded(self, message: str) -> str:
        """With the archive's name in place of the temporary folder's."""
        return message.replace(str(self.folder), str(self.path))

    def _unpack(self, archive: zipfile.ZipFile) -> None:
        members = [each for each in archive.infolist() if not each.filename.endswith(("/", "\\"))]
        size = sum(each.file_size for each in members)
        if len(members) > _MOST_FILES or size > max(_SMALL_BYTES, _MOST_RATIO * self.path.stat().st_size):
            raise InputError(
                f"unpacks to {len(members):,} file(s) of {size:,} bytes; if that is right, unzip it yourself"
            )
        with unpacking(size):
            for member in members:
                self._extract(archive, member)

    def _extract(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        parts = [part for part in re.split(r"[/\\]|^\w:", member.filename) if part not in ("", ".")]
        if ".." in parts or not parts:
            raise InputError(f"has a file outside its own folders, {member.filename!r}; zip the study again")
        if member.flag_bits & 1:
            raise InputError("is an encrypted zip archive; unzip it, and give the folder")
        target = self.folder.joinpath(*parts)
        target.parent.mkdir(parents=True, exist_ok=True)
        while target.exists():  # an archive may use a name twice
            target = target.with_name(f"_{target.name}")
        if stat.S_ISLNK(member.external_attr >> 16):
            target.touch()  # never followed, and reported if it stood for a slice
            return
        try:
            with archive.open(member) as source, target.open("wb") as file:
                shutil.copyfileobj(source, file)
        except NotImplementedError:
            raise InputError("is zipped by a method that Python lacks; unzip it, and give the folder") from None


def _remove(top: Path, lock: filelock.BaseFileLock) -> None:
    shutil.rmtree(top / "files", ignore_errors=True)
    lock.release()
    shutil.rmtree(top, ignore_errors=True)


def _remove_abandoned() -> None:
    for top in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):  # it is another user's, or in use
            if not top.is_symlink() and (top / "files").is_dir():
                lock = filelock.FileLock(top / _LOCK, timeout=0)
                lock.acquire()
                _remove(top, lock)
