"""What NRRD and MetaImage share: a header of text, with the voxels after it or in files that it names."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from torchmar.io.limits import MOST_SLICES
from torchmar.support.errors import InputError

_LONGEST_HEADER = 16 << 20


def lines_of(file: IO[bytes]) -> Iterator[bytes]:
    while line := file.readline(_LONGEST_HEADER):
        if file.tell() >= _LONGEST_HEADER:
            raise InputError(f"has no end to its header within {_LONGEST_HEADER:,} bytes; copy or export it again")
        yield line


def lines_through(file: IO[bytes], last: Callable[[bytes], object]) -> list[bytes]:
    lines = []
    for line in lines_of(file):
        lines.append(line)
        if last(line):
            break
    return lines


def data_files(header: Path, value: bytes, rest: IO[bytes]) -> list[Path]:
    """``value`` is a name, a pattern as ``slice%03d.raw 1 40 1``, or LIST, after which the names are the ``rest``."""
    words = (text := _name(value)).split()
    if words[0] == "LIST":
        names = [_name(line) for line in lines_of(rest) if line.strip()]
    elif "%" in text and (counts := list(itertools.takewhile(_is_whole, words[::-1]))[::-1]):
        first, last, step = map(int, [*counts, "1"][:3])
        if len(numbers := range(first, last + (1 if step > 0 else -1), step)) > MOST_SLICES:
            raise InputError(f"names {len(numbers):,} data files, over the limit of {MOST_SLICES:,}")
        names = [" ".join(words[: -len(counts)]) % number for number in numbers]
    else:
        names = [text]
    return [header.parent / name for name in names]


def _name(text: bytes) -> str:
    return text.strip().decode(errors="surrogateescape")


def _is_whole(word: str) -> bool:
    return word.removeprefix("-").isdecimal()
