"""What joins a tile of the volume to one view. Both are held as upright lines: along z, and down the detector.

All rays of a bin cross a plane of voxels on one straight line, and a line of voxels lands on one straight line of a
flat detector. Either is a link. Element ``first + i`` of the line ``single`` takes a bilinear sample of the ``count``
lines ``bank + n · stride``, at ``n = side + g · lean`` and element ``place + g · slope``. Here
``g = i / (1 + i · bend)``, and ``slope`` is positive. Joseph's samples have a ``weight`` of 1, and FDK's are times
``weight / (1 + i · bend)²``. Under an upright detector ``lean`` and ``bend`` are 0. The links of one bin follow each
other, and have the same ``bend``.
"""

import math

import numpy as np

from torchmar.kernels.jit import helper, inlined_helper
from torchmar.projection.backends.cone_tables import DOWN, LEAD, SOURCE
from torchmar.projection.backends.cpu.cone.frames import land, level_ray

TILE = 16  # lines of voxels along each side. The tile is a small volume of its own, with zeros all round.
LINK = np.dtype(
    [(name, np.float64) for name in ("side", "lean", "place", "slope", "bend", "weight")]
    + [(name, np.int32) for name in ("single", "first", "stop", "bank", "stride", "count")]
)


@inlined_helper
def _axis(frame: np.ndarray, level: tuple, row: int) -> int:
    return 2 if abs(level[2] + row * frame[DOWN, 2]) > LEAD * abs(level[1] + row * frame[DOWN, 1]) else 1


@helper
def of_rays(frame: np.ndarray, voxels: np.ndarray, tile: tuple, window: tuple, links: np.ndarray) -> int:
    """Joseph's links, without the steps' lengths: a bin is the single line. Returns their number."""
    (top, left, slices, height, width), (rows, bins) = tile, window
    low, high, made = float(bins), -1.0, 0
    for corner in range(8):
        z, y, x = (corner & 1) * (slices + 1), (corner >> 1 & 1) * (height + 1), (corner >> 2) * (width + 1)
        u = land(voxels, z - 1.0, top + y - 1.0, left + x - 1.0)[0]
        low, high = min(low, u), max(high, u)
    for bin_ in range(math.ceil(max(low, 0)), math.floor(min(high, bins - 1)) + 1):
        level, first = level_ray(frame, bin_), 0
        while first < rows:  # twice, where the rays of a leaning bin change their axis
            m, stop = _axis(frame, level, first), rows
            while _axis(frame, level, stop - 1) != m:
                stop -= 1
            a, corner_m, corner_a = (1, left, top) if m == 2 else (2, top, left)
            steps, count, step_stride, stride = (width, height, 1, TILE) if m == 2 else (height, width, TILE, 1)
            per_step = 1 / (level[m] + first * frame[DOWN, m])
            bend = frame[DOWN, m] * per_step
            sideways, downward = level[a] + first * frame[DOWN, a], level[0] + first * frame[DOWN, 0]
            lean, slope = frame[DOWN, a] - sideways * bend, frame[DOWN, 0] - downward * bend
            sway = lean * (stop - first - 1) / (1 + (stop - first - 1) * bend)
            for step in range(steps):
                reach = (corner_m + step - frame[SOURCE, m]) * per_step
                side = frame[SOURCE, a] - corner_a + reach * sideways
                if reach > 0 and side + reach * max(sway, 0) > -1 and side + reach * min(sway, 0) < count:
                    link, made = links[made], made + 1
                    link.single, link.first, link.stop = bin_, first, stop
                    link.bank, link.stride, link.count = step * step_stride, stride, count
                    link.side, link.place = side, frame[SOURCE, 0] + reach * downward
                    link.lean, link.slope, link.bend, link.weight = reach * lean, reach * slope, bend, 1
            first = stop
    return made


@helper
def of_voxels(frame: np.ndarray, tile: tuple, window: tuple, links: np.ndarray) -> int:
    """FDK's links: a line of voxels is the single line. Returns their number."""
    (top, left, slices, height, width), made = tile, 0
    for y in range(height):
        for x in range(width):
            u, v, nearness = land(frame, 0.0, float(top + y), float(left + x))
            link, made, bend = links[made], made + 1, frame[0, 0] * nearness
            link.single, link.first, link.stop = y * TILE + x, 0, slices
            link.bank, link.stride, link.count = 0, 1, window[1]
            link.side, link.lean = u, frame[1, 0] * nearness - (u - frame[3, 0]) * bend
            link.place, link.slope = v, frame[2, 0] * nearness - (v - frame[3, 1]) * bend
            link.bend, link.weight = bend, nearness * nearness
    return made
