"""Between a slice's mask and polygons. Points are (row, column), with the pixels' centres at whole numbers."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

# For a pixel's top, right, bottom and left side, walked clockwise: the corner where it ends, and its direction.
_ENDS = np.array([(-0.5, 0.5), (0.5, 0.5), (0.5, -0.5), (-0.5, -0.5)])
_AHEAD = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
_RIGHT, _LEFT = 1, 3
_ON_PATH = 0.01  # of a pixel: how far rounding may move a contour off a centre that it runs through


def outlines(mask: np.ndarray) -> Iterator[np.ndarray]:
    """One polygon for each connected piece, along the edges of its pixels, so that it has exactly their area.

    Each hole is joined to the outside by a channel without width, DICOM's "keyhole". Such a polygon means the same to
    a reader that unites a slice's contours and to one that subtracts the inner from the outer.
    """
    if not mask.any():
        return
    (box,) = ndimage.find_objects(mask.astype(np.int8))
    inside = np.pad(mask[box], 1)
    walls = np.stack([inside & ~np.roll(inside, -_AHEAD[side - 1], (0, 1)) for side in range(4)], axis=-1)
    _cut_channels(inside, walls)
    edges = np.argwhere(walls)
    pixels, sides = edges[:, :2], edges[:, 2]
    following = _following(walls, pixels, sides)
    turns = sides[following] != sides
    ends = pixels + _ENDS[sides] + [box[0].start - 1, box[1].start - 1]
    unvisited = dict(enumerate(following.tolist()))
    for edge in range(len(edges)):
        loop = []
        while edge in unvisited:
            loop.append(edge)
            edge = unvisited.pop(edge)
        if loop:
            yield ends[loop][turns[loop]]


def _cut_channels(inside: np.ndarray, walls: np.ndarray) -> None:
    """From each hole's first corner straight up, between two columns, to the outside or to another hole."""
    gaps, _ = ndimage.label(~inside, np.ones((3, 3)))
    for label, (rows, columns) in enumerate(ndimage.find_objects(gaps)[1:], 2):  # the first gap is the outside
        row, column = rows.start - 1, columns.start + np.argmax(gaps[rows.start, columns] == label)
        while inside[row, column - 1] and inside[row, column]:
            walls[row, column - 1, _RIGHT] = walls[row, column, _LEFT] = True
            row -= 1


def _following(walls: np.ndarray, pixels: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each edge's successor: round its pixel's corner if a wall is there, else straight on, else to the left."""
    ahead = pixels + _AHEAD[sides]
    choices = (pixels, (sides + 1) % 4), (ahead, sides), (ahead + _AHEAD[sides - 1], (sides - 1) % 4)
    right, straight, left = (np.ravel_multi_index((*at.T, side), walls.shape) for at, side in choices)
    chosen = np.where(walls.flat[right], right, np.where(walls.flat[straight], straight, left))
    return np.searchsorted(np.flatnonzero(walls), chosen)


def filled(polygons: Sequence[np.ndarray], size: tuple[int, int]) -> np.ndarray:
    """The pixels whose centres lie within an odd number of polygons, or on a path, which DICOM counts as inside."""
    mask = np.zeros(size, bool)
    starts, ends = np.concatenate(polygons), np.concatenate([np.roll(each, -1, 0) for each in polygons])
    for nudge in itertools.product((-_ON_PATH, _ON_PATH), (-_ON_PATH / 2, _ON_PATH / 2)):
        (top, left), (bottom, right) = (starts + nudge).T, (ends + nudge).T
        first, last = np.ceil(np.sort([top, bottom], axis=0)).clip(0, size[0]).astype(int)
        edge = np.repeat(np.arange(len(top)), last - first)  # once for each row that the edge crosses
        row = first[edge] + np.arange(len(edge)) - np.searchsorted(edge, edge)
        column = left[edge] + (row - top[edge]) * (right - left)[edge] / (bottom - top)[edge]
        crossings = np.zeros((size[0], size[1] + 1), bool)
        np.logical_xor.at(crossings, (row, np.ceil(column).clip(0, size[1]).astype(int)), True)
        mask |= np.logical_xor.accumulate(crossings, axis=1)[:, :-1]
    return mask
