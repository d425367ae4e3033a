"""Spectrum files."""

import re
from pathlib import Path

from torchmar.io.descriptions.numbers import NUMBER, cells_of, column_of
from torchmar.io.descriptions.text import read_text
from torchmar.physics.spectrum import Spectrum
from torchmar.support.errors import InputError, blaming

# The last heading must not be a first row with one good cell.
_DAMAGED_ROW = re.compile(rf"(?i)(.*[,;\t]|nan |inf )? *{NUMBER.pattern}|{NUMBER.pattern} *([,;\t].*| nan| inf)")


def read_spectrum(path: Path) -> list[tuple[float, float]]:
    """Rows of (keV, weight) from two columns of text. Comments, blank rows and headings are skipped."""
    with blaming(path):
        rows: dict[int, list[str]] = {}
        heading = 0, ""
        for number, line in enumerate(read_text(path).splitlines(), 1):
            cells = cells_of(line)
            if len(cells) == 2 and all(map(NUMBER.fullmatch, cells)):
                if not rows and _DAMAGED_ROW.fullmatch(heading[1].strip().replace('"', "")):
                    raise _bad_line(*heading)
                rows[number] = cells
            elif cells and (rows or (len(cells) > 1 and not re.search(r"[^\W\d_]{2}", line))):
                raise _bad_line(number, line)
            elif cells:
                heading = number, line
        if not rows:
            raise InputError("has no rows; it should have two columns, the energy in keV and its weight")
        energies, weights = (column_of({number: row[side] for number, row in rows.items()}) for side in (0, 1))
        kept = sorted((energy, weight) for energy, weight in zip(energies, weights, strict=True) if weight != 0)
        if energies not in (sorted(energies), sorted(energies, reverse=True)) and weights == sorted(set(weights)):
            raise InputError("seems to have its weights first; put the energy in keV in the first column")
        Spectrum([row[0] for row in kept], [row[1] for row in kept])  # checks the values
    return kept


def _bad_line(number: int, line: str) -> InputError:
    return InputError(
        f"line {number} should be two plain numbers, an energy in keV and a weight, not {line!r:.60}; "
        "mend it, remove other columns, or start it with # if it is a remark"
    )
