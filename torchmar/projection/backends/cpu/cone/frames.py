"""The formulas of ``cone_tables`` for one ray or one voxel, which the plain and the vector kernels share."""

import math

import numpy as np

from torchmar.kernels.jit import helper, inlined_helper
from torchmar.projection.backends.cone_tables import ACROSS, DOWN, FOOT, NORMAL


@helper
def level_ray(frame: np.ndarray, bin_: int) -> tuple[float, float, float]:
    """The direction of a bin's ray in row 0."""
    u, pitch, forward = bin_ - frame[FOOT, 0], frame[FOOT, 2], 1.0
    if pitch:
        u, forward = math.sin(u * pitch) / pitch, math.cos(u * pitch)
    return (
        forward * frame[NORMAL, 0] + u * frame[ACROSS, 0] - frame[FOOT, 1] * frame[DOWN, 0],
        forward * frame[NORMAL, 1] + u * frame[ACROSS, 1] - frame[FOOT, 1] * frame[DOWN, 1],
        forward * frame[NORMAL, 2] + u * frame[ACROSS, 2] - frame[FOOT, 1] * frame[DOWN, 2],
    )


@inlined_helper
def clip(first: float, last: float, start: float, slope: float, low: float, high: float) -> tuple[float, float]:
    """The part of ``first`` to ``last`` in which ``start + slope · i`` is between ``low`` and ``high``."""
    if slope == 0:
        return first, last if low < start < high else first - 1
    one, other = (low - start) / slope, (high - start) / slope
    return max(first, min(one, other)), min(last, max(one, other))


@inlined_helper
def land(frame: np.ndarray, z: float, y: float, x: float) -> tuple[float, float, float]:
    """A voxel's bin and row, and the reciprocal of its depth."""
    depth = frame[0, 0] * z + frame[0, 1] * y + frame[0, 3] + frame[0, 2] * x
    u = frame[1, 0] * z + frame[1, 1] * y + frame[1, 3] + frame[1, 2] * x
    v = frame[2, 0] * z + frame[2, 1] * y + frame[2, 3] + frame[2, 2] * x
    nearness, pitch = 1 / depth, frame[3, 2]
    u *= nearness
    if pitch:
        u, nearness = math.atan(u * pitch) / pitch, nearness / math.sqrt(1 + (u * pitch) ** 2)
    return frame[3, 0] + u, frame[3, 1] + v * nearness, nearness
