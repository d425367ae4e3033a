"""A volume's voxels on disk: in one file or several, plain, compressed or as text."""

import bz2
import contextlib
import gzip
import math
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from torchmar.io.arrays.stored import BLOCK_BYTES, StoredArray, blocks_of, mapped, unpacked
from torchmar.io.limits import check_loadable
from torchmar.support.errors import InputError

Encoding = Literal["raw", "gzip", "bzip2", "zlib", "text", "hex"]
_LEVEL = 4
_MOST_DEFLATION = 1100  # no gzip or zlib stream shrinks that much


class Part(NamedTuple):
    """A file's stream begins at ``start``. Decoded, its voxels follow ``skip`` bytes, or if that is -1 come last."""

    path: Path
    encoding: Encoding = "raw"
    start: int = 0
    skip: int = 0


def open_voxels(parts: list[Part], shape: tuple[int, ...], dtype: np.dtype) -> StoredArray:
    size, first = _share(parts, shape, dtype), parts[0]
    for part in parts:
        if not part.path.is_file():
            raise InputError(f"its data file {part.path.name} is missing; copy it beside the header")
        found = part.path.stat().st_size - part.start - (max(part.skip, 0) if part.encoding == "raw" else 0)
        if size > found * {"raw": 1, "gzip": _MOST_DEFLATION, "zlib": _MOST_DEFLATION}.get(part.encoding, size):
            raise _truncated(part, found, size)
    if len(parts) == 1 and first.encoding == "raw":
        offset = first.start + first.skip if first.skip >= 0 else first.path.stat().st_size - size
        return mapped(first.path, shape, dtype, offset, "F")
    return mapped(unpacked(blocks(parts, shape, dtype), size * len(parts)), shape, dtype, 0, "F")


def blocks(parts: list[Part], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[bytes]:
    """The voxels' bytes. Each stream is read to its end, where its checksum is."""
    size = _share(parts, shape, dtype)
    for part in parts:
        skip = part.skip if part.skip >= 0 else max(sum(map(len, _decoded(part, dtype))) - size, 0)
        passed = 0
        for block in _decoded(part, dtype):
            yield block[max(skip - passed, 0) : max(skip + size - passed, 0)]
            passed += len(block)
        if passed < skip + size:
            raise _truncated(part, passed - skip, size)


def pack(file: IO[bytes], voxels: IO[bytes], encoding: Encoding, dtype: np.dtype, before: bytes = b"") -> None:
    voxels.seek(0)
    if encoding == "zlib":
        packer = zlib.compressobj(_LEVEL)
        file.writelines(map(packer.compress, blocks_of(voxels)))
        file.write(packer.flush())
    elif encoding == "text":
        for block in blocks_of(voxels):
            np.savetxt(file, np.frombuffer(block, dtype), "%.17g" if dtype.kind == "f" else "%d")
    elif encoding == "hex":
        file.writelines(block.hex("\n", -32).encode() + b"\n" for block in blocks_of(voxels))
    else:
        stream: Any = contextlib.nullcontext(file)
        if encoding != "raw":
            stream = gzip.GzipFile("", "wb", _LEVEL, file, mtime=0) if encoding == "gzip" else bz2.BZ2File(file, "wb")
        with stream as packed:
            packed.write(before)
            shutil.copyfileobj(voxels, packed)


def _share(parts: list[Part], shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The bytes in each part, which holds whole rows, slices or volumes."""
    if not any(parts and math.prod(shape[axis:]) == len(parts) for axis in range(len(shape) + 1)) and (
        not parts or shape[-1] % len(parts)
    ):
        raise InputError(f"names {len(parts)} data files for {shape[-1]} slices; mend the header's list")
    return math.prod(shape) * dtype.itemsize // len(parts)


def _truncated(part: Part, found: int, size: int) -> InputError:
    return InputError(
        f"is truncated: {part.path.name} has {max(found, 0):,} bytes of voxels, and the header needs {size:,}; "
        "copy it again"
    )


def _decoded(part: Part, dtype: np.dtype) -> Iterator[bytes]:
    with part.path.open("rb") as file:
        file.seek(part.start)
        if part.encoding == "raw":
            yield from blocks_of(file)
        elif part.encoding == "bzip2":
            yield from blocks_of(bz2.BZ2File(file))
        elif part.encoding == "gzip":
            yield from blocks_of(gzip.GzipFile(fileobj=file))
        elif part.encoding == "zlib":
            yield from _inflated(file)
        else:
            check_loadable((part.path.stat().st_size,))
            words = file.read().replace(b",", b" ").split()
            hexadecimal = part.encoding == "hex"
            yield bytes.fromhex(b"".join(words).decode()) if hexadecimal else np.array(words, dtype).tobytes()


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)
    while not unpacker.eof:
        packed = unpacker.unconsumed_tail or file.read(BLOCK_BYTES)
        yield (block := unpacker.decompress(packed, BLOCK_BYTES))
        if not packed and not block and not unpacker.eof:
            raise EOFError("its compressed voxels end early")
