"""Which planes of a volume are its axial slices."""

from typing import NamedTuple

import numpy as np

from torchmar.io.images.volumes.header import Header


class AxialCut(NamedTuple):
    """``rows`` and ``columns`` count the axes that lie in space."""

    rows: int
    columns: int
    front_last: bool = False
    head_first: bool = False
    notes: tuple[str, ...] = ()


def axial_cut(header: Header) -> AxialCut:
    """Across the axis nearest to head-to-foot. Rows run along the later of the two others, as the first is fastest."""
    from nibabel import aff2axcodes

    sides = [(*header.shape, 1)[axis] for axis in header.axes]
    affine = np.eye(4) if header.affine is None else header.affine
    codes = aff2axcodes(affine)
    flat = [axis for axis, side in enumerate(sides) if side == 1]
    axial = (flat or [axis for axis, code in enumerate(codes) if code in ("S", "I")] or [2])[-1]
    columns, rows = (axis for axis in range(3) if axis != axial)
    cut = AxialCut(rows, columns, codes[rows] == "A", codes[axial] == "I")
    if flat or not np.array_equal(affine, np.diag(np.diag(affine))):
        return cut
    zyx, planes = _is_zyx(sides, header.spacing_mm), f"{sides[columns]} × {sides[rows]} planes"
    if not np.array_equal(np.abs(affine), np.eye(4)):  # only a voxel size, which may have been typed in by hand
        doubt = f"the affine makes the {planes} axial, which is unlikely; if the array is (z, y, x), transpose it"
        return cut._replace(notes=(doubt,) if zyx else ())
    if zyx:
        note = (
            f"the array was taken for (z, y, x) and cut along its first axis, as its {planes} are unlikely to be axial"
        )
        return AxialCut(1, 2, notes=(f"the file gives no orientation, so {note}",))
    if sides[0] != sides[1] or sides[1] == sides[2]:
        return cut._replace(notes=(f"the file gives no orientation, so its {planes} were taken to be axial",))
    return cut


def _is_zyx(sides: list[int], spacing_mm: np.ndarray | None) -> bool:
    """CT slices have square pixels, and mostly are square."""
    if spacing_mm is not None and len(spacing_mm) == 3:
        first, last = np.isclose(spacing_mm[:2], spacing_mm[1:])
        if first != last:
            return bool(last) and sides[0] != sides[1]
    return sides[0] != sides[1] and (sides[1] == sides[2] or 2 * sides[0] <= min(sides[1:]))
