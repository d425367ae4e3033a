"""NIfTI files, and the pairs of header and image that NIfTI took over from Analyze."""

import contextlib
import gzip
import io
import shutil
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import IO, Any

import numpy as np

from torchmar.io.images.volumes.header import Header
from torchmar.io.images.volumes.storage import Part, pack
from torchmar.support.errors import InputError
from torchmar.support.files import atomic

HEADERS, DATA = (".hdr", ".hdr.gz"), (".img", ".img.gz")
_MM = {1: 1000.0, 3: 0.001}  # the codes of metres and microns, in the lowest three bits of xyzt_units
_OF_BYTES = {
    "datatype": 2,
    "bitpix": 8,
    "scl_slope": 1,
    "scl_inter": 0,
    "cal_min": 0,
    "cal_max": 1,
    "glmin": 0,
    "glmax": 1,
}
_OF_FLOATS = _OF_BYTES | {"datatype": 16, "bitpix": 32, "cal_max": 0, "glmax": 0}
_STARTS = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]


class NiftiHeader(Header):
    _changes: Mapping[str, float] = MappingProxyType({})

    def __init__(self, path: Path) -> None:
        import nibabel

        super().__init__(path)
        self._describe(nibabel.load(path), path)
        self.results = (f"image.nii{_gz(path)}",)

    def write(self, folder: Path, voxels: IO[bytes], words: str) -> None:
        self._write_voxels(folder, voxels, self._signed(self._before_voxels(), words))

    def _describe(self, image: Any, data: Path) -> None:
        proxy, header = image.dataobj, image.header
        self.shape, self.dtype, self.slope, self.intercept = proxy.shape, proxy.dtype, proxy.slope, proxy.inter
        self.parts = [Part(data, "gzip" if _gz(data) else "raw", 0, proxy.offset)]
        self._fields = header.structarr.dtype.fields
        self.comments = header["descrip"].item()
        nifti = "sform_code" in self._fields
        unit_mm = _MM.get(int(header["xyzt_units"]) % 8, 1.0) if nifti else 1.0
        self.spacing_mm = np.array(header.get_zooms()[:3], float) * unit_mm
        if (header["sform_code"] or header["qform_code"]) if nifti else image.file_map["mat"].filename:
            self.affine = image.affine * np.c_[[unit_mm, unit_mm, unit_mm, 1]]

    def _retype(self, *, floats: bool) -> None:
        changes = _OF_FLOATS if floats else _OF_BYTES
        self._changes = {name: value for name, value in changes.items() if name in self._fields}
        self.dtype = self.dtype.newbyteorder(self._fields["bitpix"][0].byteorder)  # that of the header

    def _signed(self, header: bytes, words: str) -> bytes:
        for name, value in {**self._changes, "descrip": words.encode()}.items():
            kind, place = self._fields[name]
            header = header[:place] + np.array(value, kind).tobytes() + header[place + kind.itemsize :]
        return header

    def _before_voxels(self) -> bytes:
        return _start(self.parts[0].path, self.parts[0].skip)

    def _write_voxels(self, folder: Path, voxels: IO[bytes], before: bytes) -> None:
        with atomic(folder / self.results[0]) as temporary, temporary.open("wb") as file:
            pack(file, voxels, self.parts[0].encoding, self.dtype, before)


class PairHeader(NiftiHeader):
    """Either file names the pair. SPM keeps an Analyze volume's affine in a third, ``.mat``."""

    def __init__(self, path: Path) -> None:
        import nibabel

        header, data = partner(path, HEADERS), partner(path, DATA)
        if header is None or data is None:
            path.stat()
            what, end = ("header", ".hdr") if header is None else ("data file", ".img")
            raise InputError(f"its {what} {_stem(path)}{end} is missing; copy both files of the pair")
        self.path, self._bytes = header, _start(header, 1 << 24)
        kinds: Any = nibabel.Nifti1Pair, nibabel.Nifti2Pair
        kind = next((each for each in kinds if each.header_class.may_contain_header(self._bytes)), None)
        self._matrix = None if kind else partner(path, (".mat", ".mat.gz"))
        kind = kind or nibabel.Spm2AnalyzeImage
        files = {name: nibabel.FileHolder(str(each)) for name, each in (("header", header), ("image", data))}
        files["mat"] = nibabel.FileHolder(str(self._matrix)) if self._matrix else nibabel.FileHolder(None, io.BytesIO())
        self._describe(kind.from_file_map(files), data)
        self.results = (
            f"image.img{_gz(data)}",
            f"image.hdr{_gz(header)}",
            *([f"image.mat{_gz(self._matrix)}"] if self._matrix else []),
        )

    @property
    def files(self) -> tuple[Path, ...]:
        return (*super().files, *([self._matrix] if self._matrix else []))

    def write(self, folder: Path, voxels: IO[bytes], words: str) -> None:
        self._write_voxels(folder, voxels, self._before_voxels())
        with atomic(folder / self.results[1]) as temporary:
            header = self._signed(self._bytes, words)
            temporary.write_bytes(gzip.compress(header, mtime=0) if _gz(self.path) else header)
        if self._matrix:
            with atomic(folder / self.results[2]) as temporary:
                shutil.copyfile(self._matrix, temporary)


def is_pair(path: Path) -> bool:
    """An empty or unreadable header counts, so that it is reported."""
    if header := partner(path, HEADERS):
        with contextlib.suppress(OSError, EOFError):
            return _start(header, 4) in (*_STARTS, b"", bytes(4))
    return header is not None


def partner(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The file beside ``path`` that has one of these suffixes."""
    own = [path] if path.name.lower().endswith(suffixes) else []
    others = [path.with_name(_stem(path) + end) for each in suffixes for end in (each, each.upper())]
    return next((each for each in own or others if each.is_file()), None)


def _gz(path: Path) -> str:
    return ".gz" if path.suffix.lower() == ".gz" else ""


def _stem(path: Path) -> str:
    return path.name[: -len(f".hdr{_gz(path)}")]


def _start(path: Path, size: int) -> bytes:
    with gzip.open(path) if _gz(path) else path.open("rb") as file:
        return file.read(size)
