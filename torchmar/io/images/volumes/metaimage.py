"""MetaImage, as docs.itk.org/en/latest/learn/metaio.html describes it. The tests hold this to ITK's reader."""

import shutil
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from torchmar.io.images.volumes.header import LPS, Header, affine_of
from torchmar.io.images.volumes.storage import Encoding, Part, pack
from torchmar.io.images.volumes.text import data_files, lines_through
from torchmar.support.errors import InputError
from torchmar.support.files import atomic

_SIGNED = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"} | {
    f"MET_{sign}{name}": f"{kind}{size}" for name, size in _SIGNED.items() for sign, kind in (("", "i"), ("U", "u"))
}
_OF_STORAGE = ("ElementDataFile", "CompressedDataSize", "HeaderSize")
_OF_VALUES = ("ElementType", "ElementMin", "ElementMax", "ElementToIntensityFunction", "Modality", "scl_")
_MM = {"um": 1e-3, "cm": 10.0}


class MetaImageHeader(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            lines = lines_through(file, lambda line: _key(line) == "ElementDataFile")
            self._fields = fields = {_key(line): line.partition(b"=")[2].strip().decode("latin-1") for line in lines}
            if missing := [name for name in ("DimSize", "ElementType", "ElementDataFile") if not fields.get(name)]:
                raise InputError(f"its MetaImage header is truncated or lacks {missing[0]}; copy or export it again")
            local = fields["ElementDataFile"].upper() == "LOCAL"
            paths, start = ([path], file.tell()) if local else (data_files(path, lines[-1].partition(b"=")[2], file), 0)
        kind = _TYPES.get(fields["ElementType"].upper())
        if kind is None or int(fields.get("ElementNumberOfChannels", 1)) != 1:
            raise InputError("is a MetaImage file of colours, vectors or an unknown type; export a scalar CT volume")
        self.shape = tuple(map(int, fields["DimSize"].split()))
        big = self._says("BinaryDataByteOrderMSB", self._says("ElementByteOrderMSB", False))
        self.dtype = np.dtype(kind).newbyteorder(">" if big else "<")
        encoding: Encoding = "zlib" if self._says("CompressedData", False) else "raw"
        encoding = encoding if self._says("BinaryData", True) else "text"
        skip = int(fields.get("HeaderSize", 0))  # from the file's start, or -1 if the voxels are its end
        self.parts = [Part(each, encoding, max(start, skip), min(skip, 0)) for each in paths]
        data = [] if local else ["image.zraw" if encoding == "zlib" else "image.raw"]
        self.results = (f"image{path.suffix.lower()}", *data)
        self._lines = [line for line in lines if _key(line) not in _OF_STORAGE]
        self._locate()

    def write(self, folder: Path, voxels: IO[bytes], words: str) -> None:
        encoding, data = self.parts[0].encoding, self.results[1:]
        with tempfile.TemporaryFile(dir=folder) as packed:
            pack(packed, voxels, encoding, self.dtype)
            size = f"CompressedDataSize = {packed.tell()}\n" if encoding == "zlib" else ""
            text = b"".join(self._lines) + f"{size}ElementDataFile = {data[0] if data else 'LOCAL'}\n".encode()
            packed.seek(0)
            with atomic(folder / self.results[-1]) as temporary, temporary.open("wb") as file:
                file.write(b"" if data else text)
                shutil.copyfileobj(packed, file)
        if data:
            with atomic(folder / self.results[0]) as temporary:
                temporary.write_bytes(text)

    def _retype(self, *, floats: bool) -> None:
        kept = [line for line in self._lines if not _key(line).startswith(_OF_VALUES) and "ByteOrder" not in _key(line)]
        self._lines = [
            *kept,
            b"ElementByteOrderMSB = False\nElementType = MET_%b\n" % (b"FLOAT" if floats else b"UCHAR"),
        ]

    def _locate(self) -> None:
        count, spacing = len(self.shape), self._numbers("ElementSpacing", "ElementSize")
        unit_mm = _MM.get(self._fields.get("DistanceUnits", ""), 1.0)
        if spacing is not None:
            self.spacing_mm = np.abs(spacing[:3]) * unit_mm
        if (origin := self._numbers("Offset", "Position", "Origin")) is not None:
            self.origin_mm = origin[:3] * unit_mm
        matrix = self._numbers("TransformMatrix", "Rotation", "Orientation")
        if matrix is None and (self.origin_mm.any() or (spacing is not None and spacing.min() < 0)):
            matrix, self.anatomical = np.eye(count), False
        if count >= 3 and matrix is not None:
            steps = matrix.reshape(count, count)[:3, :3] * (1 if spacing is None else spacing[:3, None] * unit_mm)
            self.affine = affine_of(steps * LPS, self.origin_mm * LPS)

    def _says(self, name: str, default: bool) -> bool:
        return self._fields[name].upper().startswith(("T", "1")) if name in self._fields else default

    def _numbers(self, *names: str) -> np.ndarray | None:
        texts = [self._fields[name] for name in names if self._fields.get(name)]
        return np.array(texts[0].replace(",", ".").split(), float) if texts else None


def _key(line: bytes) -> str:
    return line.partition(b"=")[0].strip().decode("latin-1")
