"""Tables of numbers in text, and the poses and angles that a scanner file keeps in files of their own."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchmar.io.arrays import formats
from torchmar.io.descriptions.text import read_text
from torchmar.io.registry import format_of
from torchmar.support.errors import InputError, blaming, parsing

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand times 1.234
_APART = re.compile(r"(?<![\w.])\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?![\w.])")
_NO_NUMBER = re.compile(r"(?i)[-+]?(nan|inf)|n/?a|#.*|\W*\d.*")  # what stands in a damaged cell, and in no heading


def read_poses(path: Path) -> np.ndarray:
    """``(views, 12)``. The file may hold its transpose."""
    with blaming(path):
        table = _table(path, lambda shape: len(shape) == 2 and 12 in shape, "12 numbers for each view")
        return table if table.shape[1] == 12 else table.T


def read_angles(path: Path) -> list[float]:
    with blaming(path):
        angles = _table(path, lambda shape: sum(side > 1 for side in shape) == 1, "one angle for each view").ravel()
        if len(angles) > 20 and np.ptp(angles) < 7:
            raise InputError(f"has angles that span only {np.ptp(angles):.3g}, as radians do; save them in degrees")
        return angles.tolist()


def cells_of(line: str) -> list[str]:
    """Commas part the cells only where nothing else does. Elsewhere they are decimal commas."""
    line = _COMMENT.split(line)[0].replace("\xa0", " ").replace("−", "-").strip()
    spaced = re.fullmatch(r"\S*[^\s,]( +[^\s,]\S*(?<!,))* +[^\s,]\S*", line) or "," not in line
    mark = next((mark for mark in ";\t|" if mark in line), " " if spaced else ",")
    cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
    return [cell for cell in (cell.strip(" ,'") for cell in cells) if cell]


def column_of(cells: dict[int, str]) -> list[float]:
    """The numbers in cells that are keyed by their line's number."""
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


def _table(path: Path, fits: Callable[[tuple[int, ...]], bool], wanted: str) -> np.ndarray:
    if not format_of(path).arrays or format_of(path).reader:  # a reader of scans may have taken .txt or .dat
        if not fits((table := _text_table(path)).shape):
            raise InputError(f"has {len(table)} line(s) of {table.shape[1]} number(s), but should have {wanted}")
        return table
    found = [array for array in set(formats.list_arrays(path).values()) if fits(array.shape)]
    if len(found) != 1:
        raise InputError(f"holds {len(found) or 'no'} arrays with {wanted}; save that array alone")
    with parsing("an array of numbers"):
        return found[0].whole().astype(float)


def _text_table(path: Path) -> np.ndarray:
    """Comments, blank rows and headings are skipped."""
    rows: dict[int, list[str]] = {}
    heading = 0, ""
    for number, line in enumerate(read_text(path).splitlines(), 1):
        cells = cells_of(line)
        if cells and all(map(NUMBER.fullmatch, cells)) and len(cells) == len(next(iter(rows.values()), cells)):
            if not rows and len(_APART.findall(heading[1])) >= len(cells):  # it is a first row with a stray word
                raise _bad_line(*heading, len(cells))
            rows[number] = cells
        elif cells and (rows or sum(bool(_NO_NUMBER.fullmatch(cell)) for cell in cells) > len(cells) / 2):
            raise _bad_line(number, line, len(next(iter(rows.values()), ())))
        elif cells:
            heading = number, line
    if not rows:
        raise InputError("has no line of plain numbers; check the path")
    return np.array([column_of(dict(zip(rows, cells, strict=True))) for cells in zip(*rows.values(), strict=True)]).T


def _bad_line(number: int, line: str, count: int) -> InputError:
    return InputError(
        f"line {number} should be {count or 'only'} plain number(s), not {line!r:.60}; "
        "mend it, or start it with # if it is a remark"
    )
