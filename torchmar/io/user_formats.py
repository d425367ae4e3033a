"""Formats that a user's own function reads."""

import math
import numbers
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from torchmar.io.arrays.stored import Arrays, Planes, in_memory
from torchmar.io.limits import check_image_size
from torchmar.io.registry import FORMATS, PICTURES, Format, format_of
from torchmar.io.stacks import Slice, Stack
from torchmar.physics.scan import Scan, Scanner
from torchmar.support.errors import InputError, parsing

ReadFunction = TypeVar("ReadFunction", bound=Callable[[Path], object])


def register_reader(suffix: str) -> Callable[[ReadFunction], ReadFunction]:
    """A decorator for ``read(path)``, with which ``load_scan`` and the commands then read files that end in ``suffix``.

    The function gets a ``Path``, and returns one of three things. A ``Scan`` is treated as a scan file is: it needs no
    scanner, but one that is given wins. A NumPy array of readings needs a scanner. A pair ``(hu, pixel_mm)`` is a CT
    image ``(H, W)`` or a stack ``(slices, H, W)``, for the commands only. Anything else, and any exception, becomes an
    ``InputError`` that names the file.

    Args:
        suffix: such as ``".xyz"`` or ``".xyz.gz"``, in any letter case. One that is built in is refused, and one that
            was registered before gets the new reader.
    """
    if not isinstance(suffix, str) or not re.fullmatch(r"(\.[\w-]+){1,2}", suffix):
        raise InputError(f'{suffix!r:.60} is not a suffix; write @register_reader(".xyz")')
    if (taken := FORMATS.get(suffix.lower())) and not taken.reader and taken not in PICTURES:
        raise InputError(f"the suffix {suffix} is built in, for {taken.name}; give the files another")

    def register(read: ReadFunction) -> ReadFunction:
        name = suffix.lower()
        FORMATS[name] = Format(f"{name} file", arrays=lambda path: run_reader(path).arrays, reader=read)
        return read

    return register


class Loaded(NamedTuple):
    """What is known of a file before it is opened as a stack."""

    arrays: Arrays  # empty if they are still to be listed
    scanner: Scanner | None = None
    pixel_mm: float | None = None  # given for CT images only


def run_reader(path: Path) -> Loaded:
    """Call the function that was registered for the file, and check what it returns."""
    own = format_of(path)
    assert own.reader is not None
    path.stat()  # a missing file is no fault of the reader
    with parsing(f"a {own.name}"):
        try:
            result = own.reader(path)
        except (InputError, FileNotFoundError) as error:  # the missing file is another one, which the message names
            raise InputError(" ".join(str(error).split())) from None
    match result:
        case Scan():
            named = {name: getattr(result, name) for name in ("sinogram", "truth_hu", "truth_metal")}
            arrays = {name: in_memory(np.asarray(each)) for name, each in named.items() if each is not None}
            return Loaded(arrays, result.scanner)
        case np.ndarray():
            return Loaded({"": in_memory(result)})
        case (np.ndarray() as hu, numbers.Real() as pixel_mm):
            if hu.ndim not in (2, 3) or not hu.size or hu.dtype.kind not in "fiu" or not 0 < float(pixel_mm) < math.inf:
                raise InputError(
                    f"its reader returned {hu.dtype} of shape {hu.shape} with pixel_mm = {pixel_mm}; "
                    "it should return HU as (H, W) or (slices, H, W), and a length above 0"
                )
            check_image_size(hu.shape[-2:])
            return Loaded({"": in_memory(hu)}, pixel_mm=float(pixel_mm))
    raise InputError(
        f"its reader returned {type(result).__name__}; it should return a Scan, a NumPy array, or (hu, pixel_mm)"
    )


class LoadedImages(Stack):
    """The CT images that a registered function returned."""

    def __init__(self, path: Path, loaded: Loaded, pixel_mm: float) -> None:
        self.path = path
        self.format = format_of(path).name
        self._hu = loaded.arrays[""]
        self._pixel_mm = pixel_mm
        shape = self._hu.shape
        self._planes = Planes(shape, (len(shape) - 2, len(shape) - 1))
        self.leading = self._planes.leading
        self.tables = {"image": {"size": shape[-2:], "pixel_mm": pixel_mm}}

    def read(self, number: int) -> tuple[Slice, list[str]]:
        return Slice(self._hu.fetch(self._planes.index(number)).astype(np.float32), self._pixel_mm), []
