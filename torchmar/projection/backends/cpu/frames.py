"""Where each block of pixels lands on the detector in each view: the table that the tiled backprojections read.

A frame is one block in one view. A pixel at (x, y) from the block's centre has ``1 + c x + d y`` times the centre's
``depth``, and lands ``(a x + b y) / (1 + c x + d y)`` bins from the centre's landing, which is ``lag`` past bin
``centre``. On an arc that ratio is a tangent. Counting from the block's centre keeps float32 accurate.
"""

import functools
import math

import numpy as np

from torchmar.geometry import FanBeam, Layout
from torchmar.geometry.rays import detector, pixel_table
from torchmar.kernels.lanes import COUNT, ROUGHNESS

BLOCK = 32
HALF = (BLOCK - 1) / 2
TILE_WIDTH, TILE_HEIGHT = 4, COUNT // 4  # a tile has a pixel in each lane
ROWS, COLUMNS = 1, 2  # the bits of a frame's `axes`
_WIDEST_BLOCK = 0.24  # radians, from its centre to a corner as the source sees it; the arc's series hold up to there
_FRAMES_AT_ONCE = 1 << 14

_FRAME = np.dtype(
    [
        *((name, np.float32) for name in ("a", "b", "c", "d", "depth", "lag")),
        ("shift", np.float32),  # makes a ratio round to a pixel's first bin: its own for FBP, a neighbour's for Joseph
        ("lead", np.float32),  # no pixel of a tile lands further than this before the tile's centre
        ("centre", np.int32),
        ("radius", np.int32),  # no pixel takes from a bin further than this from `centre`
        ("taps", np.int16),  # the bins that a pixel takes from; 0 where the detector misses the block
        ("regular", np.int8),  # a tile's first bins fit one vector, and only a pixel's outer taps can miss it
        ("axes", np.int8),  # whether rays here step from row to row, from column to column, or some each way
    ]
)


def has_frames(layout: Layout) -> bool:
    """Whether the source keeps far enough from the image, in pixels, for frames."""
    if not isinstance(layout.beam, FanBeam):
        return True
    clearance = (layout.beam.source_to_center_mm - layout.grid.radius_mm) / layout.grid.pixel_mm
    return clearance * _WIDEST_BLOCK > BLOCK * math.sqrt(0.5) * (1 + 2 * _WIDEST_BLOCK)


@functools.lru_cache(maxsize=8)
def frame_table(layout: Layout, joseph: bool) -> tuple[np.ndarray, int]:
    """The ``(blocks, views)`` frames for Joseph's weights or for FBP's, and how many bins the widest one reads."""
    rows, columns = (np.arange(0, side, BLOCK) + HALF for side in layout.grid.size)
    centres = np.stack(np.broadcast_arrays(columns, rows[:, None], 1.0), axis=-1).reshape(-1, 3)
    frames, step = np.empty((len(centres), layout.beam.views), _FRAME), max(_FRAMES_AT_ONCE // layout.beam.views, 1)
    for at in range(0, len(frames), step):
        for name, field in _describe(centres[at : at + step], layout, joseph).items():
            frames[name][at : at + step] = field
    return frames, 2 * (int(frames["radius"].max()) + COUNT)


def _describe(centres: np.ndarray, layout: Layout, joseph: bool) -> dict[str, np.ndarray]:
    center, pitch, curved = detector(layout)
    (across_x, across_y, _), (along_x, along_y, _) = table = pixel_table(layout).transpose(1, 2, 0)
    across, along = centres @ table[0], centres @ table[1]
    middle = center + (np.arctan(across / along) if curved else across / along) / pitch
    depth, lean = (np.sqrt(across**2 + along**2), across) if curved else (along, 0.0)
    scale = 1 / depth**2
    a, b = (along * across_x - across * along_x) * scale / pitch, (along * across_y - across * along_y) * scale / pitch
    c, d = (along * along_x + lean * across_x) * scale, (along * along_y + lean * across_y) * scale

    # Bounds over the block, and a pixel beyond it: on the landing, and on its change from pixel to pixel.
    nearest = 1 - (abs(c) + abs(d)) * (HALF + 1)
    extent = (abs(a) + abs(b)) * (HALF + 1) / nearest
    bend = (extent * pitch) ** 2 * curved
    (least_x, most_x), (least_y, most_y) = (
        (abs(slope) - extent * abs(tilt), abs(slope) + extent * abs(tilt)) for slope, tilt in ((a, c), (b, d))
    )
    by_rows, by_columns = most_x >= least_y, most_y >= least_x
    least = np.minimum(np.where(by_rows, least_x, np.inf), np.where(by_columns, least_y, np.inf))
    narrowest, reach = least / ((2 - nearest) * (1 + bend)), np.maximum(most_x, most_y) / nearest
    doubt = (extent + 2 * reach + 2) * (ROUGHNESS + bend / 3) + 1e-3  # in a landing that only picks the bins
    spread = ((TILE_WIDTH - 1) * most_x + (TILE_HEIGHT - 1) * most_y) / nearest + 2 * doubt

    taps = np.maximum(np.ceil(2 * (reach + doubt)), 2) if joseph else np.full_like(middle, 2)
    nudge = reach - (taps - 1) / 2 if joseph else np.full_like(middle, -0.5)  # so that the taps lie evenly about it
    regular = spread <= COUNT - 1
    if joseph:
        regular &= (taps == 2) | (nudge + 0.5 + doubt <= np.minimum(narrowest, 2 * narrowest - taps + 2))
    taps += np.maximum(np.ceil(spread) - (COUNT - 1), 0)  # pixels beyond the last lane start early, and take more
    radius = np.ceil(extent + taps + 2)
    seen = (middle + radius > 0) & (middle - radius < layout.beam.bins)
    centre = np.rint(middle)
    lag = middle - centre
    return {
        "a": a, "b": b, "c": c, "d": d, "depth": depth, "lag": lag, "shift": lag + nudge, "lead": spread / 2,
        "centre": centre * seen, "radius": radius * seen, "taps": taps * seen, "regular": regular,
        "axes": by_rows * ROWS + by_columns * COLUMNS,
    }  # fmt: skip
