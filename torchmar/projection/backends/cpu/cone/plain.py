"""The four maps, one ray or voxel at a time, for any processor, any poses and float64.

``rays`` and ``voxels`` are rows of the tables in ``cone_tables``. Each output is summed by one thread in a fixed order.
"""

import math

import numpy as np
from numba import prange

from torchmar.projection.backends.cone_tables import ACROSS, DOWN, FOOT, LEAD, NORMAL, SOURCE
from torchmar.support.jit import helper, inlined_helper, kernel

BORDER = 2  # zeros round a box of voxels: one to interpolate with, and one for rounding
_BAND = 16  # slices that one thread adds to at a time
_BITS = 44  # of a position's fraction
_ONE = 1 << _BITS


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


@helper
def _walk(frame: np.ndarray, level: tuple, row: int, box: tuple, voxel_cm: tuple, steep: bool) -> tuple:
    """A ray's steps in a box: how many, and their length; the first plane's offset, and the stride to the next; and for
    each of the other two axes the position, its change in a step, and the stride. ``steep`` leaves out level rays."""
    corner, shape = box
    d = level[0] + row * frame[DOWN, 0], level[1] + row * frame[DOWN, 1], level[2] + row * frame[DOWN, 2]
    strides = shape[1] * shape[2], shape[2], 1
    m, a, b = (2, 0, 1) if abs(d[2]) > LEAD * abs(d[1]) else (1, 0, 2)
    if abs(d[0]) > LEAD * max(abs(d[1]), abs(d[2])):
        m, a, b = 0, 1, 2
    elif steep:
        return 0, 0.0, 0, 0, 0, 0, 0, 0, 0, 0
    behind, slope_a, slope_b = corner[m] - frame[SOURCE, m], d[a] / d[m], d[b] / d[m]
    start_a, start_b = frame[SOURCE, a] - corner[a] + behind * slope_a, frame[SOURCE, b] - corner[b] + behind * slope_b
    first, last = clip(float(BORDER), shape[m] - 1.0 - BORDER, start_a, slope_a, BORDER - 1.0, shape[a] - 2.0)
    first, last = clip(first, last, start_b, slope_b, BORDER - 1.0, shape[b] - 2.0)
    if first > last:
        return 0, 0.0, 0, 0, 0, 0, 0, 0, 0, 0
    plane = math.ceil(first)
    length = math.sqrt((d[0] * voxel_cm[0]) ** 2 + (d[1] * voxel_cm[1]) ** 2 + (d[2] * voxel_cm[2]) ** 2) / abs(d[m])
    return (
        int(last) + 1 - plane, length, plane * strides[m], strides[m],
        int((start_a + plane * slope_a) * _ONE), int(slope_a * _ONE), strides[a],
        int((start_b + plane * slope_b) * _ONE), int(slope_b * _ONE), strides[b],
    )  # fmt: skip


@kernel
def project(box: np.ndarray, corner: tuple, rays: np.ndarray, voxel_cm: tuple, steep: bool, out: np.ndarray) -> None:
    """Add to ``out`` the integrals through a ``box`` that has a border. Its first element is the voxel ``corner``."""
    flat, real, bins = box.reshape(-1), box.dtype.type, out.shape[2]
    for column in prange(len(rays) * bins):
        view, bin_ = np.int64(column) // bins, np.int64(column) % bins
        level = level_ray(rays[view], bin_)
        for row in range(out.shape[1]):
            walk = _walk(rays[view], level, row, (corner, box.shape), voxel_cm, steep)
            steps, length, plane, stride, p, p_step, p_stride, q, q_step, q_stride = walk
            total = real(0)
            for _ in range(steps):
                at = plane + (p >> _BITS) * p_stride + (q >> _BITS) * q_stride
                f, g = real(p & (_ONE - 1)) * real(1 / _ONE), real(q & (_ONE - 1)) * real(1 / _ONE)
                near, far = flat[np.uint64(at)], flat[np.uint64(at + p_stride)]
                near += g * (flat[np.uint64(at + q_stride)] - near)
                far += g * (flat[np.uint64(at + p_stride + q_stride)] - far)
                total += near + f * (far - near)
                plane, p, q = plane + stride, p + p_step, q + q_step
            out[view, row, bin_] += total * length


@helper
def _scatter(values: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, box: tuple, flat: np.ndarray) -> None:
    real = flat.dtype.type
    for view in range(len(rays)):
        for bin_ in range(values.shape[2]):
            level = level_ray(rays[view], bin_)
            for row in range(values.shape[1]):
                walk = _walk(rays[view], level, row, box, voxel_cm, steep)
                steps, length, plane, stride, p, p_step, p_stride, q, q_step, q_stride = walk
                amount = real(values[view, row, bin_] * length) if steps else real(0)
                for _ in range(steps if amount else 0):
                    at = plane + (p >> _BITS) * p_stride + (q >> _BITS) * q_stride
                    far, g = amount * real(p & (_ONE - 1)) * real(1 / _ONE), real(q & (_ONE - 1)) * real(1 / _ONE)
                    near = amount - far
                    flat[np.uint64(at)] += near - g * near
                    flat[np.uint64(at + q_stride)] += g * near
                    flat[np.uint64(at + p_stride)] += far - g * far
                    flat[np.uint64(at + p_stride + q_stride)] += g * far
                    plane, p, q = plane + stride, p + p_step, q + q_step


@kernel
def project_adjoint(values: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, out: np.ndarray) -> None:
    """Add the transpose of :func:`project` to the volume ``out``. Each band of slices is a box of its own."""
    slices, height, width = out.shape
    for band in prange((slices + _BAND - 1) // _BAND):
        top = np.int64(band) * _BAND
        box = np.zeros((min(_BAND, slices - top) + 2 * BORDER, height + 2 * BORDER, width + 2 * BORDER), out.dtype)
        _scatter(values, rays, voxel_cm, steep, ((top - BORDER, -BORDER, -BORDER), box.shape), box.reshape(-1))
        for z in range(len(box) - 2 * BORDER):
            for y in range(height):
                for x in range(width):
                    out[top + z, y, x] += box[z + BORDER, y + BORDER, x + BORDER]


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


@helper
def _exchange(padded: np.ndarray, frame: np.ndarray, z: int, plane: np.ndarray, to_voxels: bool) -> None:
    """Backproject one view, padded by a pixel on each side, onto one slice; or the transpose of that."""
    flat, stride = padded.reshape(-1), np.uint64(padded.shape[1])
    for y in range(plane.shape[0]):
        for x in range(plane.shape[1]):
            u, v, nearness = land(frame, z, y, x)
            u, v = u + 1, v + 1
            if not (0 < u < padded.shape[1] - 1 and 0 < v < padded.shape[0] - 1):
                continue
            at, one = np.uint64(int(v) * padded.shape[1] + int(u)), np.uint64(1)
            right, lower = u - int(u), (v - int(v)) * nearness * nearness
            left, upper = 1 - right, nearness * nearness - lower
            if to_voxels:
                above = left * flat[at] + right * flat[at + one]
                plane[y, x] += upper * above + lower * (left * flat[at + stride] + right * flat[at + stride + one])
            else:
                upper, lower = upper * plane[y, x], lower * plane[y, x]
                flat[at] += upper * left
                flat[at + one] += upper * right
                flat[at + stride] += lower * left
                flat[at + stride + one] += lower * right


@kernel
def backproject(padded: np.ndarray, voxels: np.ndarray, volume: np.ndarray, to_voxels: bool) -> None:
    """Add FDK's sum over ``padded`` views to ``volume``; or without ``to_voxels``, the transpose to the views."""
    for owned in prange(len(volume) if to_voxels else len(padded)):
        for other in range(len(padded) if to_voxels else len(volume)):
            z, view = (np.int64(owned), other) if to_voxels else (other, np.int64(owned))
            _exchange(padded[view], voxels[view], z, volume[z], to_voxels)
