"""Our scan file, and scans from other people's sinogram files."""

import dataclasses
import itertools
import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.io.arrays.stored import Planes, StoredArray
from torchmar.io.descriptions.scanners import Tables, from_tables, is_cone, scanner_tables, to_tables
from torchmar.io.images.placement import Place
from torchmar.io.limits import check_loadable
from torchmar.io.projections import described
from torchmar.io.projections.cones import ConeProjections
from torchmar.io.projections.field_files import without_fields
from torchmar.io.projections.sinograms import Sinograms
from torchmar.io.projections.views import VIEW_FILES, candidates, check_not_views, open_views, series_in
from torchmar.io.registry import format_of
from torchmar.io.user_formats import Loaded, run_reader
from torchmar.physics.scan import Scan, Scanner, Stored
from torchmar.support.errors import InputError, blaming, parsing, warn
from torchmar.support.files import atomic

VERSION = 1
_HEADER, _LONGEST_HEADER = "torchmar_scan", 64 << 20
_TRUTHS = ("truth_hu", "truth_metal")
_AXES = "patient_axes"


class PatientScan(Scan):
    """A cone scan whose x, y and z are known to be a patient's right, front and head."""


def save_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan with its scanner and truth to one ``.npz`` file. It replaces a file of that name."""
    if isinstance(beam := scan.scanner.geometry, ConeBeam) and scan.sinogram.size != math.prod(beam.shape):
        raise InputError(f"the projections have shape {scan.sinogram.shape}; save each cone scan in a file of its own")
    header = json.dumps({"version": VERSION, "scanner": to_tables(scan.scanner)})
    arrays = {name: getattr(scan, name) for name in ("sinogram", *_TRUTHS) if getattr(scan, name) is not None}
    arrays[_HEADER] = np.array(header)
    arrays |= {_AXES: np.array("RAS")} if isinstance(scan, PatientScan) else {}
    with atomic(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def load_scan(
    path: str | Path,
    scanner: Scanner | str | Path | None = None,
    *,
    dtype: str | None = None,
    flat: str | Path | None = None,
    dark: str | Path | None = None,
) -> Scan:
    """Read a scan file, or any sinogram file together with its scanner (a preset's name, a file or a ``Scanner``).

    ``path`` may be a folder with a file for each view. Nikon's ``.xtekct``, or its folder, needs no scanner. A folder
    of files for a ``register_reader`` function is one stack, in the order of their names. All slices are read. Repaired
    readings raise a ``TorchmarWarning``, and so do angles in the file that differ from the scanner's; the scan's own
    scanner has those that were used. Routine steps raise a ``TorchmarNote``.

    Args:
        dtype: the type of a ``.raw`` file's numbers, in NumPy's words. By default, little-endian float32.
        flat, dark: for counts, files or folders with these fields, or the names of arrays in the same file.
    """
    path, tables = Path(path), Tables()
    given = {} if scanner is None else to_tables(scanner) if isinstance(scanner, Scanner) else scanner_tables(scanner)
    by_rows = "kind" in given.get("geometry", {}) and not is_cone(given)
    inside = sorted(path.glob("[!.]*")) if path.is_dir() else []
    if not by_rows and len(whole := described.latest(list(filter(described.names_views, inside)))) == 1:
        path, inside = whole[0], []
    if not isinstance(scanner, Scanner) and (scanner is not None or described.names_views(path)):
        tables = described.tables_for(described.headed_view(inside) or path, given)
        with blaming(scanner or path):
            scanner = from_tables(tables)
    files = without_fields(path, [file for file in inside if format_of(file).reader and file.is_file()], flat, dark)
    scans = []
    for file in files or [path]:
        stack = open_sinograms(file, scanner, dtype=dtype, flat=flat, dark=dark)
        leading = (len(files), *stack.leading) if len(files) > 1 else stack.leading
        if leading:
            with blaming(path):
                check_loadable((math.prod(leading), *stack.scanner.geometry.shape))
        some, notes = zip(*map(stack.read, range(len(stack))), strict=True)
        warn(*stack.notes, *described.notes_of(tables), *itertools.chain(*notes), prefix=f"{file}: ")
        scans.append(_stacked(some, stack.leading))
        if _shapes_and_scanner(scans[-1]) != _shapes_and_scanner(scans[0]):
            raise InputError(f"{file}: differs from {files[0].name} in its scanner or shape; load each file on its own")
    return _stacked(scans, (len(scans),) if len(scans) > 1 else ())


def _shapes_and_scanner(scan: Scan) -> tuple[object, ...]:
    """What the scans of one stack have in common. Their counts in air may differ."""
    data = scan.scanner.data
    scanner = dataclasses.replace(scan.scanner, data=data.replace(photons=data.photons and 1))
    return scan.sinogram.shape, *(np.shape(getattr(scan, name)) for name in _TRUTHS), scanner


def _stacked(scans: Sequence[Scan], leading: tuple[int, ...]) -> Scan:
    if not leading:
        return scans[0]

    def gathered(name: str) -> Any:
        parts = [getattr(scan, name) for scan in scans]
        return None if parts[0] is None else np.reshape(parts, leading + parts[0].shape)

    sinogram, scanner = gathered("sinogram"), scans[0].scanner
    photons = np.array([scan.scanner.data.photons for scan in scans])
    if scanner.data.kind == "counts" and len(set(photons)) > 1:  # each slice had a flat field of its own
        sinogram *= (photons[0] / photons).astype(np.float32).reshape(leading + (1,) * scans[0].sinogram.ndim)
    return Scan(sinogram, scanner, *map(gathered, _TRUTHS))


def load(path: Path) -> Loaded:
    """What a registered reader returns, or else the scanner of a scan file."""
    if path.is_dir():
        return Loaded({})
    with blaming(path):
        return run_reader(path) if format_of(path).reader else Loaded({}, _stored_scanner(path))


def open_sinograms(path: Path, scanner: Scanner | None, loaded: Loaded | None = None, **options: Any) -> Sinograms:
    """``scanner`` replaces the one in a scan file. ``options`` are those of :class:`Sinograms`."""
    held, stored, pixel_mm = loaded or load(path)
    if pixel_mm is not None:
        raise InputError(f"{path}: holds CT images, not sinograms; give it to `torchmar reconstruct` without a scanner")
    if stored is not None:
        scanner = scanner or stored
        kind = _ConeScanFile if isinstance(scanner.geometry, ConeBeam) else _ScanFile
        return kind(path, scanner, stored, held=held, **options)
    if scanner is None:
        check_not_views(path, sorted(path.iterdir()) if path.is_dir() else [])
        raise InputError(f"{path}: does not describe its scanner; give --scanner with a preset's name or a file")
    if described.names_views(path):
        return open_views(described.views_of(path), scanner, **options)
    if not path.is_dir():
        cone = isinstance(scanner.geometry, ConeBeam)
        return (ConeProjections if cone else Sinograms)(path, scanner, held=held, **options)
    shown = (file for file in path.rglob("*") if not any(part[0] == "." for part in file.relative_to(path).parts))
    files = candidates(sorted(filter(Path.is_file, shown)))
    files = without_fields(path, files, options.get("flat"), options.get("dark"))
    if len(found := series_in(path, files, scanner.geometry.shape)[0]) != 1:
        raise InputError(
            f"{path}: holds {len(found) or 'no'} series of {VIEW_FILES}; give the folder of one, or a file"
        )
    return open_views(found[0], scanner, **options)


def _stored_scanner(path: Path) -> Scanner | None:
    """The scanner in one of our scan files, or ``None`` for any other file."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return None
    with parsing("a .npz file"), zipfile.ZipFile(path) as archive:
        if f"{_HEADER}.npy" not in archive.namelist():
            return None
        if archive.getinfo(f"{_HEADER}.npy").file_size > _LONGEST_HEADER:
            raise ValueError("its header is too long")
        with archive.open(f"{_HEADER}.npy") as member:
            header = json.loads(str(np.lib.format.read_array(member, allow_pickle=False)))
        if (version := header["version"]) != VERSION:
            raise InputError(f"has version {version}, and this torchmar reads version {VERSION}; upgrade torchmar")
        return from_tables(header["scanner"])


class _ScanFile(Sinograms):
    def __init__(self, path: Path, scanner: Scanner, stored: Scanner, **options: Any) -> None:
        named = dataclasses.replace(scanner, data=scanner.data.replace(key="sinogram"), stored=Stored())
        super().__init__(path, named, suffix=".npz", **options)
        self.scanner = dataclasses.replace(self.scanner, data=self.scanner.data.replace(key=scanner.data.key))
        self.format = format_of(path).name if options["held"] else "scan file"
        self.tables = to_tables(self.scanner)
        # A truth on another grid would give wrong errors.
        self._truths = [name for name in _TRUTHS if name in self._held and stored.image == scanner.image]
        self._of_patient = _AXES in self._held and stored.geometry == scanner.geometry

    def read(self, number: int) -> tuple[Scan, list[str]]:
        scan, notes = super().read(number)
        with blaming(self.path), parsing("a scan file"):
            truths = {name: self._truth(self._held[name], number) for name in self._truths}
            return Scan(scan.sinogram, scan.scanner, **truths), notes

    def _truth(self, array: StoredArray, number: int) -> np.ndarray:
        planes = Planes(array.shape, (len(array.shape) - 2, len(array.shape) - 1))
        return array.fetch(planes.index(number if planes.leading else 0))


class _ConeScanFile(_ScanFile, ConeProjections):
    _has_our_order = True

    def read(self, number: int) -> tuple[Scan, list[str]]:
        """The truth of a scan that stays on disk is left there too."""
        return ConeProjections.read(self, number) if self.on_disk else super().read(number)

    def place(self) -> Place | None:
        assert isinstance(self.scanner.image, VolumeGrid)
        return dataclasses.replace(Place.of_grid(self.scanner.image), anatomical=self._of_patient)

    def _truth(self, array: StoredArray, number: int) -> np.ndarray:
        return array.fetch((slice(None),) * len(array.shape)).reshape(self.scanner.image.shape)
