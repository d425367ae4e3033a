"""The pixels of one DICOM file, any frame of which is read without a pass over the others or over the header."""

import contextlib
import struct
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydicom import Dataset, encaps, uid
from pydicom.datadict import keyword_for_tag
from pydicom.filereader import read_dataset
from pydicom.pixels import as_pixel_options, get_decoder

from torchmar.io.arrays.stored import blocks_of, unpacked
from torchmar.io.images.dicom import files
from torchmar.support.errors import InputError

_PIXEL_TAGS = (0x7FE00008, 0x7FE00009, 0x7FE00010)
_VRS = (b"OB", b"OW", b"OF", b"OD", b"UN")  # read as an implicit length each is odd, which no length is
_NO_OFFSETS, _DELIMITER = b"\xfe\xff\x00\xe0" + bytes(4), b"\xfe\xff\xdd\xe0"
_ITEM_BYTES, _UNDEFINED = 8, 0xFFFFFFFF


class PixelReader:
    """Keeps what the frames need of the header, which in an enhanced file is large."""

    def __init__(self, path: Path) -> None:
        self._path, self._inflated = path, None
        with path.open("rb") as file:
            header = files.read_header(file)
            syntax, self.count = header.file_meta.TransferSyntaxUID, files.frame_count(header)
            self._decoder = _decoder(header)
            if syntax.is_deflated:
                buffer: Any = header.buffer
                self._inflated = unpacked(blocks_of(buffer), len(buffer.getvalue()))
                weakref.finalize(self, self._inflated.close)
                self._inflated.seek(0)
            self._options: dict[str, Any] = {**as_pixel_options(header)}
            self._options.pop("extended_offsets", None)
            self._encoding = header.original_encoding, header.original_character_set
            self._find(self._inflated or file, header)
        self.rescales = [files.rescale(header, place) for place in range(self.count)]
        self.sizes_mm = [files.pixel_size_mm(header, place) for place in range(self.count)]
        self.bits, self.has_table = header.get("BitsStored"), bool(header.get("ModalityLUTSequence"))
        kind = "f" if self.tag != _PIXEL_TAGS[-1] else "i" if header.get("PixelRepresentation") else "u"
        self.type_code = f"{kind}{header.BitsAllocated // 8}"
        self.padding = header.get("PixelPaddingValue"), header.get("PixelPaddingRangeLimit")

    def read(self, place: int) -> np.ndarray:
        """The stored values."""
        start, end = self._bounds[place : place + 2] if place + 1 < len(self._bounds) else (0, 0)
        with self._open() as file:
            file.seek(start)
            data = file.read(end - start)
        if not data or len(data) < end - start:
            raise InputError("is truncated: it ends within its pixels; copy it again")
        data = _NO_OFFSETS + data if self._decoder.is_encapsulated else data + bytes(len(data) % 2)
        return self._decoder.as_array(data, index=0, **self._options | {"number_of_frames": 1})[0]

    def trailer(self) -> Dataset:
        """The private elements after the pixels. A signature or padding there would be stale."""
        (implicit, little), characters = self._encoding
        if little:
            with contextlib.suppress(Exception), self._open() as file:  # some files end in rubbish
                file.seek(self._end)
                found = read_dataset(file, bool(implicit), True, parent_encoding=characters)
                for tag, element in list(found.items()):
                    length = getattr(element, "length", _UNDEFINED)
                    whole = length == _UNDEFINED or length == len(element.value or b"")
                    if not (tag > self.tag and tag.is_private and whole and (implicit or element.VR)):
                        del found[tag]
                return found
        return Dataset()

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        with contextlib.nullcontext(self._inflated) if self._inflated else self._path.open("rb") as file:
            yield file

    def _find(self, file: IO[bytes], header: Dataset) -> None:
        """Where each frame starts, and the last ends. ``file`` stands at the pixels' element."""
        order, start = "<" if header.original_encoding[1] else ">", file.read(_ITEM_BYTES)
        explicit = start[4:6] in _VRS
        start += file.read(4 * explicit)
        group, element = struct.unpack(f"{order}HH", start[:4].ljust(4))
        self.tag = group << 16 | element
        if self.tag not in _PIXEL_TAGS or len(start) < _ITEM_BYTES + 4 * explicit:
            raise InputError("is truncated: it ends before its pixels; copy it again")
        self._options["pixel_keyword"] = keyword_for_tag(self.tag)
        if explicit:
            self._options["pixel_vr"] = start[4:6].decode()
        (length,), here = struct.unpack(f"{order}I", start[-4:]), file.tell()
        if self._decoder.is_encapsulated:
            self._bounds = _fragment_bounds(file, self.count)
            self._end = self._bounds[-1] + _ITEM_BYTES
        elif length == _UNDEFINED:
            raise InputError("has compressed pixels, but says that they are not; export it again")
        else:
            size = header.Rows * header.Columns * header.get("SamplesPerPixel", 1) * header.BitsAllocated // 8
            self._bounds, self._end = range(here, here + length + 1, size), here + length


def _fragment_bounds(file: Any, count: int) -> Any:
    start = file.tell()
    encaps.parse_basic_offsets(file)
    bounds = [file.tell()]
    file.seek(start)
    for fragments in encaps.generate_fragmented_frames(file, number_of_frames=count):
        bounds.append(bounds[-1] + sum(_ITEM_BYTES + len(fragment) for fragment in fragments))
    file.seek(bounds[-1])
    return bounds if file.read(4) == _DELIMITER else bounds[:-1] or bounds  # a decoder may accept a cut frame


def _decoder(header: Dataset) -> Any:
    syntax = header.file_meta.TransferSyntaxUID
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"is compressed as {syntax.name}, which cannot be read; export it uncompressed") from None
    # Pillow and GDCM offer to read this syntax, but only at 8 bits.
    if syntax == uid.JPEGExtended12Bit and header.BitsStored > 8 and "pylibjpeg" not in decoder.available_plugins:
        raise InputError(f"is compressed as {syntax.name}; to read it, run: pip install pylibjpeg pylibjpeg-libjpeg")
    if not decoder.is_available:
        raise InputError(
            f"is compressed as {syntax.name}; to read it, run: pip install python-gdcm pylibjpeg pylibjpeg-openjpeg"
        )
    return decoder
