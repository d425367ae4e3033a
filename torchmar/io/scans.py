"""Our scan file, and scans from other people's sinogram files."""

import json
import zipfile
from pathlib import Path

import numpy as np

from torchmar.io.arrays import read_sinogram
from torchmar.io.scanners import from_tables, load_scanner, to_tables
from torchmar.io.text import blaming
from torchmar.physics.scan import Scan, Scanner
from torchmar.support.errors import InputError
from torchmar.support.files import atomic

VERSION = 1
_HEADER = "torchmar_scan"
_ARRAYS = ("sinogram", "truth_hu", "truth_metal")


def save_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan with its scanner and truth to one ``.npz`` file. It replaces a file of that name."""
    header = json.dumps({"version": VERSION, "scanner": to_tables(scan.scanner)})
    arrays = {name: getattr(scan, name) for name in _ARRAYS if getattr(scan, name) is not None}
    with atomic(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **{_HEADER: np.array(header)}, **arrays)


def load_scan(path: str | Path, scanner: Scanner | str | Path | None = None) -> Scan:
    """Read a scan file, or any sinogram file together with its scanner (a preset's name, a file or a ``Scanner``)."""
    path = Path(path)
    if scanner is not None and not isinstance(scanner, Scanner):
        scanner = load_scanner(scanner)
    stored = stored_scanner(path)
    with blaming(path):
        scanner = scanner or stored
        if scanner is None:
            raise InputError("does not describe its scanner; give --scanner with a preset's name or a scanner file")
        if stored is None:
            return Scan(read_sinogram(path, scanner), scanner)
        with _open(path) as file:
            # A truth on another grid would give wrong errors.
            names = _ARRAYS if stored.image == scanner.image else _ARRAYS[:1]
            try:
                return Scan(
                    scanner=scanner, **{name: file[name] for name in names if name in file or name == "sinogram"}
                )
            except (KeyError, zipfile.BadZipFile) as error:
                raise InputError(f"is damaged ({error}); copy or simulate it again") from None


def stored_scanner(path: Path) -> Scanner | None:
    """The scanner in one of our scan files, or ``None`` for any other file."""
    with blaming(path):
        path.stat()
        if not zipfile.is_zipfile(path):
            return None
        with _open(path) as file:
            if _HEADER not in file:
                return None
            try:
                header = json.loads(str(file[_HEADER]))
                version, tables = header["version"], header["scanner"]
            except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
                raise InputError("has a damaged header; copy or simulate it again") from None
        if version != VERSION:
            raise InputError(f"has version {version}, and this torchmar reads version {VERSION}; upgrade torchmar")
        return from_tables(tables)


def _open(path: Path) -> np.lib.npyio.NpzFile:
    return np.lib.npyio.NpzFile(path.open("rb"), own_fid=True, allow_pickle=False)
