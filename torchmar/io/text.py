"""The one place that reads text files."""

import codecs
import contextlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchmar.support.errors import InputError

_LARGEST_TEXT = 16 << 20


@contextlib.contextmanager
def blaming(where: object) -> Iterator[None]:
    """Start the message of any input error, or failure to read, with the file or table that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{where}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{where}: cannot be read ({error.strerror or error})") from None


def read_text(path: Path) -> str:
    """The text, whatever its byte-order mark and line ends."""
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(f"is over {_LARGEST_TEXT >> 20} MB, too large for a text file of settings; check the path")
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return "\n".join(raw.decode(encoding).splitlines())
    except UnicodeDecodeError:
        raise InputError("is not UTF-8 text; save it as UTF-8") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}") from None
