"""The letters at the edges of a patient's pictures: Right, Left, Anterior, Posterior, Head and Feet, as in DICOM."""

import numpy as np

from torchmar.io.stacks import Stack

_LETTERS = ("LR", "PA", "FH")
_OBLIQUE = 0.25  # a direction that leans this far along a further axis gets its letter too


def sides_of(stack: Stack) -> dict[str, list[str]]:
    """For each view, the letters of its left, top, right and bottom edge. It is empty unless the input says.

    The axial view is a slice as ``upright`` shows it. The coronal one runs along its rows and the sagittal one down its
    columns, both with the greatest of ``heights_mm`` on top.
    """
    if (place := stack.place()) is None or not place.anatomical:
        return {}
    _, down, across = place.planes[0]
    down = -down if stack.upright(np.arange(2)[:, None])[0, 0] else down
    depths, heights = place.depths_mm(), stack.heights_mm()
    heights = -np.arange(len(depths)) if heights is None else heights
    first = place.phases() == 0
    rise = np.sign(depths[first][heights[first].argmax()] - depths[first][heights[first].argmin()])
    up = place.normal * (rise or np.copysign(1, place.normal[2]))
    views = {"axial": (across, -down), "coronal": (across, up), "sagittal": (down, up)}
    return {view: [_letters(each) for each in (-right, top, right, -top)] for view, (right, top) in views.items()}


def _letters(direction: np.ndarray) -> str:
    shares = np.abs(direction) / np.linalg.norm(direction)
    return "".join(_LETTERS[axis][int(direction[axis] > 0)] for axis in np.argsort(-shares) if shares[axis] > _OBLIQUE)
