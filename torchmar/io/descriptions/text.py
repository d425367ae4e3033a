"""The one place that reads text files."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from torchmar.support.errors import InputError

_LARGEST_TEXT = 16 << 20
_TOML_CURES = {
    r"=\s*-?\d+,\d": "write decimals with a point, and no separator between thousands",
    r"[“”‘’]": 'use plain quotes (")',
    r"\\": "write paths with / in place of \\",
    r"(?i)=\s*(true|false)": "write true and false in lower case",
    r"=\s*[A-Za-z]": "put words in quotes",
    r"\xa0": "replace its non-breaking spaces with plain ones",
    r"^[^=\[]+$": "write key = value, or start a title or remark with #",
}


def read_text(path: Path) -> str:
    """The text, whatever its encoding and line ends."""
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(f"is over {_LARGEST_TEXT >> 20} MB, too large for a text file of settings; check the path")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))  # UTF-8, -16 or -32, by the mark or by the zero bytes
    except UnicodeDecodeError:  # in an old code page, numbers and keys are still ASCII
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("is not text; check the path, or save it as plain text in UTF-8")
    return "\n".join(text.replace("\ufeff", "").rstrip("\x1a").splitlines())


def read_toml(path: Path) -> dict[str, Any]:
    """With all keys in lower case."""
    text = read_text(path)
    try:
        return _lowered(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        cure = next((cure for pattern, cure in _TOML_CURES.items() if re.search(pattern, line)), "mend that line")
        raise InputError(f"is not valid TOML: {error} in {line!r:.80}; {cure}") from None


def _lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [_lowered(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"gives '{key.lower()}' twice, in different letter case; keep one")
        lowered[key.lower()] = _lowered(item)
    return lowered
