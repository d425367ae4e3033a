"""Spectrum files."""

import re
from pathlib import Path

from torchmar.io.text import blaming, read_text
from torchmar.physics.spectrum import Spectrum
from torchmar.support.errors import InputError


def read_spectrum(path: Path) -> list[tuple[float, float]]:
    """Rows of (keV, weight) from two columns of text. Comments and lines before the first row are skipped."""
    rows: list[tuple[float, float]] = []
    with blaming(path):
        for number, line in enumerate(read_text(path).splitlines(), 1):
            cells = [cell for cell in re.split(r"[\s,]+", line.partition("#")[0]) if cell]
            try:
                energy, weight = map(float, cells)
            except ValueError:
                if cells and rows:
                    raise InputError(
                        f"line {number} should be an energy in keV and a weight, not {line!r:.60}"
                    ) from None
                continue
            if weight != 0:
                rows.append((energy, weight))
        if not rows:
            raise InputError("has no rows; it should have two columns, the energy in keV and its weight")
        Spectrum(*zip(*rows, strict=True))  # checks the values
    return rows
