"""How many taps the adjoint kernels' loops take. Found on the host, so a program's threads need not agree on it."""

import numpy as np

from torchmar.geometry import Layout
from torchmar.geometry.rays import detector, pixel_table

BLOCK = 32  # the side of a block of pixels; a whole number of the kernels' tiles
_MARGIN = 1e-5  # bins or pixels, for the rounding of the rays to fixed point
_NEARLY_DIAGONAL = 0.99  # in float32 the kernel may walk such a ray along either axis
_BOUNDED = 1e-3  # well above the kernel's own limit
_RAYS_AT_ONCE = 1 << 15  # bounds the temporary arrays


def ratios(layout: Layout) -> np.ndarray:
    """``across / along`` for bins -1 to ``bins``."""
    center, pitch, curved = detector(layout)
    offsets, widest = (np.arange(-1, layout.beam.bins + 1) - center) * pitch, np.pi / 2 - 1e-6
    return np.tan(offsets.clip(-widest, widest)) if curved else offsets


def rays_per_pixel(layout: Layout) -> np.ndarray:
    """``(blocks down, blocks across, views)``: a pixel's rays are among so many bins, centred on its landing.

    A ray that touches a pixel passes between its neighbours. With r = across / along, a neighbour's r differs by
    (Δacross − r Δalong) / (along + Δalong). Over a block, r and along are greatest and least at corners.
    """
    (height, width), (_, pitch, curved) = layout.grid.size, detector(layout)
    (across_x, across_y, _), (along_x, along_y, _) = table = pixel_table(layout).transpose(1, 2, 0)
    columns = np.minimum(np.arange(0, width, BLOCK) + np.array([[0], [BLOCK - 1]] * 2), width - 1)
    bands = []
    for top in range(0, height, BLOCK):
        rows = np.repeat([[top], [min(top + BLOCK, height) - 1]], 2, axis=0)
        across, along = (np.stack(np.broadcast_arrays(columns, rows, 1.0), axis=-1) @ each for each in table)
        ratio = across / along
        reach = np.maximum(abs(across_x - ratio * along_x), abs(across_y - ratio * along_y)).max(0)
        reach /= np.maximum(along.min(0) - np.maximum(abs(along_x), abs(along_y)), 1e-9)
        if curved:  # the arctangent's slope, where it is greatest
            reach /= 1 + np.maximum(np.maximum(ratio.min(0), -ratio.max(0)) - reach, 0) ** 2
        bands.append(np.minimum(np.ceil(2 * reach / abs(pitch) + _MARGIN), layout.beam.bins).astype(np.int32))
    return np.stack(bands)


def wedges(layout: Layout, together: int) -> np.ndarray:
    """``(views, groups of together bins, 4)``: ``first, stop, widest, growth`` of each group's wedges.

    A bin's wedge lies between the rays of its two neighbours. It meets the image only in lines ``first <= i < stop``,
    and is no wider there than ``widest + growth * i`` pixels: its width is convex in i, and so is the greatest of a
    group's, which therefore stays under its chord.
    """
    (height, width), edges, frames = layout.grid.size, ratios(layout), pixel_table(layout)[..., None]
    step, groups, parts = max(_RAYS_AT_ONCE // len(edges), 1), np.arange(0, layout.beam.bins, together), []
    longest = max(height, width)
    for view in range(0, len(frames), step):
        some = frames[view : view + step]
        per_column, per_row, constant = (some[:, 0] - edges * some[:, 1]).transpose(1, 0, 2)
        upright = _extents(per_column, per_row, constant, width, longest)
        sideways = _extents(per_row, per_column, constant, height, longest)
        before, after, start, end = np.maximum.reduceat(np.maximum(upright, sideways), groups, axis=-1)
        growth = (end - start) / max(longest - 1, 1)
        parts.append(np.stack([longest - before, after, start + _MARGIN, growth], axis=-1))
    return np.concatenate(parts)


def _extents(per_place: np.ndarray, per_line: np.ndarray, constant: np.ndarray, places: int, lines: int) -> np.ndarray:
    """Of the wedges between the rays ``per_place * place + per_line * line + constant = 0``.

    The lines left after each one enters the image, those passed when it leaves, and its width in the first and in the
    last line. All four are 0 for a wedge that the kernel walks along the other axis.
    """
    walked = (abs(per_place) >= _NEARLY_DIAGONAL * abs(per_line))[:, 1:-1]
    bounded = per_place[:, :-2] * per_place[:, 2:] > _BOUNDED
    start, slope = -np.stack([constant, per_line]) / np.where(per_place, per_place, 1)
    ends, toward = np.stack([start, start + slope * (lines - 1)]), np.stack([slope, -slope])
    # From each end, and for each side of the image: the lines in which a ray is still over a pixel beyond that side.
    beyond = np.stack([-1 - ends, ends - places]).clip(0) / np.maximum(np.stack([toward, -toward]), 1e-9)
    missed = np.minimum(beyond[..., :-2], beyond[..., 2:]).max(0).clip(0, lines)
    extents = np.concatenate([lines - np.floor(missed), abs(ends[..., 2:] - ends[..., :-2])])
    return walked * np.where(bounded, extents, lines)
