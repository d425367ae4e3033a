"""Spectrum files."""

import csv
import re
from pathlib import Path

from torchmar.io.descriptions.text import read_text
from torchmar.physics.spectrum import Spectrum
from torchmar.support.errors import InputError, blaming

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
# The last heading must not be a first row with one good cell.
_DAMAGED_ROW = re.compile(rf"(?i)(.*[,;\t]|nan |inf )? *{_NUMBER.pattern}|{_NUMBER.pattern} *([,;\t].*| nan| inf)")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand times 1.234


def read_spectrum(path: Path) -> list[tuple[float, float]]:
    """Rows of (keV, weight) from two columns of text. Comments, blank rows and headings are skipped."""
    with blaming(path):
        rows: dict[int, list[str]] = {}
        heading = 0, ""
        for number, line in enumerate(read_text(path).splitlines(), 1):
            cells = _cells(_COMMENT.split(line)[0])
            if len(cells) == 2 and all(map(_NUMBER.fullmatch, cells)):
                if not rows and _DAMAGED_ROW.fullmatch(heading[1].strip().replace('"', "")):
                    raise _bad_line(*heading)
                rows[number] = cells
            elif cells and (rows or (len(cells) > 1 and not re.search(r"[^\W\d_]{2}", line))):
                raise _bad_line(number, line)
            elif cells:
                heading = number, line
        if not rows:
            raise InputError("has no rows; it should have two columns, the energy in keV and its weight")
        energies, weights = (_column({number: row[side] for number, row in rows.items()}) for side in (0, 1))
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


def _cells(line: str) -> list[str]:
    """Commas part the cells only where nothing else does. Elsewhere they are decimal commas."""
    line = line.replace("\xa0", " ").replace("−", "-").strip()
    spaced = re.fullmatch(r"\S*[^\s,] +[^\s,]\S*", line) or "," not in line
    mark = next((mark for mark in ";\t|" if mark in line), " " if spaced else ",")
    cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
    return [cell for cell in (cell.strip(" ,'") for cell in cells) if cell]


def _column(cells: dict[int, str]) -> list[float]:
    marked = {number: cell for number, cell in cells.items() if re.search("[.,]", cell)}
    commas = [cell for cell in marked.values() if "," in cell]
    mixed = 0 < len(commas) < len(marked)
    # Thousands are marked in the large numbers only, while fixed decimals are in all.
    plain = [cell for number, cell in cells.items() if number not in marked and float(cell)]
    if mixed or (commas and plain and all(map(_GROUPED.fullmatch, commas))):
        number = next(number for number, cell in marked.items() if "," in cell)
        raise InputError(
            f"line {number}: the comma in {marked[number]!r} may mark decimals or thousands; "
            "write decimals with a point, and no separator between thousands"
        )
    return [float(cell.replace(",", ".")) for cell in cells.values()]
