"""Writing that never leaves half a file, and a disk cache for tables that are slow to make."""

import contextlib
import hashlib
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import platformdirs

_FINGERPRINT_VERSION = 1  # of the ledger, whose entries are named by fingerprints
_MAKING = threading.RLock()  # the libraries behind the arrays share a database session between threads


@contextlib.contextmanager
def writing(path: Path, temporary: Path | None = None) -> Iterator[None]:
    """Name ``path`` in an ``OSError`` that names no file, as that of a full disk, or only its ``temporary`` one."""
    try:
        yield
    except OSError as error:
        if error.filename and str(error.filename) != str(temporary):
            raise
        raise OSError(error.errno, error.strerror or f"cannot be written ({error})", str(path)) from error


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which replaces ``path`` if the block ends well."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial{''.join(path.suffixes[-2:])}")
    try:
        with writing(path, temporary):
            yield temporary
            with temporary.open("rb+") as file:  # or a power cut could leave an empty file under the final name
                os.fsync(file.fileno())
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def fingerprint(files: Iterable[Path], *more: object) -> str:
    """Changes when one of the files is changed or replaced, or when anything in ``more`` does."""
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()]
    return hashlib.sha256(repr((_FINGERPRINT_VERSION, stamps, more)).encode()).hexdigest()[:32]


def cached_array(key: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """``make()``, from the user's cache folder if it was made before. ``key`` must name all that it depends on."""
    folder = Path(os.environ.get("TORCHMAR_CACHE_DIR") or platformdirs.user_cache_dir("torchmar"))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(path)
    with _MAKING:
        array = make()
    with contextlib.suppress(OSError):  # without a writable cache, the next run is merely slower
        folder.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            np.save(temporary, array)
    return array
