"""NRRD, as teem.sourceforge.net/nrrd/format.html defines it. pynrrd parses the header, but cannot stream voxels."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchmar.io.images.volumes.header import LPS, Header, affine_of
from torchmar.io.images.volumes.storage import Encoding, Part, pack
from torchmar.io.images.volumes.text import data_files, lines_through
from torchmar.support.errors import InputError
from torchmar.support.files import atomic

_ENCODINGS: dict[str, Encoding] = {
    **{"raw": "raw", "hex": "hex", "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"},
    **{"txt": "text", "text": "text", "ascii": "text"},
}
_DATA_SUFFIXES = {"raw": ".raw", "hex": ".hex", "gzip": ".raw.gz", "bzip2": ".raw.bz2", "text": ".txt"}
_TYPES = {
    r"signed char|int8(_t)?": "i1",
    r"uchar|unsigned char|uint8(_t)?": "u1",
    r"(signed )?short( int)?|int16(_t)?": "i2",
    r"ushort|unsigned short( int)?|uint16(_t)?": "u2",
    r"(signed )?int|int32(_t)?": "i4",
    r"uint|unsigned int|uint32(_t)?": "u4",
    r"(signed )?long ?long( int)?|int64(_t)?": "i8",
    r"ulonglong|unsigned long long( int)?|uint64(_t)?": "u8",
    "float": "f4",
    "double": "f8",
}
_MM = {"m": 1000.0, "cm": 10.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_SPACES = {  # the signs that take each to right, front and head. ITK reads any other space as LPS
    ("rightanteriorsuperior", "ras"): (1, 1, 1),
    ("leftanteriorsuperior", "las"): (-1, 1, 1),
    ("leftposteriorsuperior", "lps"): (-1, -1, 1),
}
_OF_VOXELS = ("domain", "space", "time", "list", "none", "???", "scalar", "stub")
_LIST = re.compile(rb"data ?file: *LIST\b", re.IGNORECASE)
_DATA_FILE, _SKIP = (re.compile(name + rb":(?!=)", re.IGNORECASE) for name in (rb"data ?file", rb"(line|byte) ?skip"))
_OF_VALUES = re.compile(rb"(type|endian|content|(old ?)?(min|max)|sample ?units):|[^:]*:=", re.IGNORECASE)


class NrrdHeader(Header):
    def __init__(self, path: Path) -> None:
        import nrrd

        super().__init__(path)
        with path.open("rb") as file:
            lines = [line for line in lines_through(file, lambda x: not x.strip() or _LIST.match(x)) if line.strip()]
            named = [line.partition(b":")[2] for line in lines if _DATA_FILE.match(line)]
            paths, start = (data_files(path, named[0], file), 0) if named else ([path], file.tell())
        if not lines:
            raise InputError("is empty; copy it again")
        text = [line.decode(errors="replace") for line in lines if not re.match(rb"[^:]*:=", line)]
        fields = {name.replace(" ", "").lower(): value for name, value in nrrd.read_header(text).items()}
        if missing := [name for name in ("type", "sizes", "encoding") if name not in fields]:
            raise InputError(f"its NRRD header is truncated or lacks '{missing[0]}'; copy or export it again")
        encoding = _ENCODINGS.get(fields["encoding"].lower())
        kind = next((code for names, code in _TYPES.items() if re.fullmatch(names, fields["type"].lower())), None)
        if encoding is None or kind is None or any(each.lower() not in _OF_VOXELS for each in fields.get("kinds", ())):
            raise InputError("is a NRRD file of colours, vectors or an unknown encoding; export a scalar CT volume")
        if "endian" not in fields and encoding != "text" and kind[1] != "1":
            raise InputError("its NRRD header does not give the byte order; add 'endian: little' or 'endian: big'")
        self.shape = tuple(map(int, fields["sizes"]))
        self.dtype = np.dtype(kind).newbyteorder(">" if fields.get("endian", "").lower() == "big" else "<")
        self.parts = [_part(each, encoding, start, fields) for each in paths]
        self.results = (f"image{path.suffix.lower()}", *([f"image{_DATA_SUFFIXES[encoding]}"] if named else []))
        self._lines = [line.rstrip(b"\r\n") for line in lines if not (_DATA_FILE.match(line) or _SKIP.match(line))]
        self.comments = b"".join(line for line in lines if line.startswith(b"#"))
        self._locate(fields)

    def write(self, folder: Path, voxels: IO[bytes], words: str) -> None:
        text = b"\n".join([self._lines[0], f"# {words}".encode(), *self._lines[1:], b""])
        detached = len(self.results) > 1
        with atomic(folder / self.results[-1]) as temporary, temporary.open("wb") as file:
            file.write(b"" if detached else text + b"\n")
            pack(file, voxels, self.parts[0].encoding, self.dtype)
        if detached:
            with atomic(folder / self.results[0]) as temporary:
                temporary.write_bytes(text + f"data file: {self.results[1]}\n".encode())

    def _retype(self, *, floats: bool) -> None:
        magic, *rest = (line for line in self._lines if not _OF_VALUES.match(line))
        self._lines = [magic, b"type: float" if floats else b"type: unsigned char", b"endian: little", *rest]

    def _locate(self, fields: dict[str, Any]) -> None:
        unit_mm = _MM.get(next(filter(None, fields.get("spaceunits") or fields.get("units") or ()), ""), 1.0)
        steps = {
            axis: np.array(step[:3], float) * unit_mm
            for axis, step in enumerate(fields.get("spacedirections", ()))
            if step is not None and np.isfinite(step).all() and np.any(step[:3])
        }
        kinds = [kind.lower() for kind in fields.get("kinds", ())]
        axes = list(steps) or [axis for axis, kind in enumerate(kinds) if kind in ("domain", "space")]
        if len(axes) >= 2:
            self.axes = (*axes, len(self.shape))[:3]
        if steps:
            rows = np.array(list(steps.values())[:3])
            self.spacing_mm = np.linalg.norm(rows, axis=1)
            space = re.sub("[- ]", "", fields.get("space", "").lower())
            named = [signs for names, signs in _SPACES.items() if space.startswith(names)]
            signs, self.anatomical = np.array(named[0] if named else LPS), bool(named)
            if rows.shape == (3, 3):
                origin = np.nan_to_num(fields.get("spaceorigin", np.zeros(3)))[:3] * unit_mm
                self.affine = affine_of(rows * signs, origin * signs)
        elif "spacings" in fields:
            self.spacing_mm = np.abs(np.append(fields["spacings"], 1)[list(self.axes)]) * unit_mm


def _part(path: Path, encoding: Encoding, start: int, fields: dict[str, Any]) -> Part:
    if (count := int(fields.get("lineskip", 0))) and path.is_file():
        with path.open("rb") as file:
            file.seek(start)
            start += sum(len(line) for _, line in zip(range(count), file, strict=False))
    skip = int(fields.get("byteskip", 0))
    in_file = encoding in ("text", "hex")  # only compressed data are skipped after decoding
    return Part(path, encoding, start + max(skip, 0), 0) if in_file else Part(path, encoding, start, skip)
