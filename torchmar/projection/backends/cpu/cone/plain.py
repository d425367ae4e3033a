"""The four maps, one ray or voxel at a time, for any processor, any poses and float64.

``rays`` and ``voxels`` are rows of the tables in ``cone_tables``. Each output is summed by one thread in a fixed order.
"""

import math

import numpy as np

from torchmar.kernels.jit import helper, share_out, task, thread_count
from torchmar.projection.backends.cone_tables import DOWN, LEAD, SOURCE
from torchmar.projection.backends.cpu.cone.frames import clip, land, level_ray

_BORDER = 2  # zeros round a box of voxels: one to interpolate with, and one for rounding
_BAND = 16  # slices that one thread adds to at a time
_BITS = 44  # of a position's fraction
_ONE = 1 << _BITS


def project(volume: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, out: np.ndarray) -> None:
    """Add the line integrals to ``out``. Only the box round what is not zero is walked."""
    filled = volume != 0
    places = [np.flatnonzero(filled.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    if len(places[0]):
        box = np.pad(volume[tuple(slice(each[0], each[-1] + 1) for each in places)], _BORDER)
        corner = tuple(int(each[0]) - _BORDER for each in places)

        def fill(view: int) -> None:
            _gather(out[view : view + 1], rays[view : view + 1], voxel_cm, steep, corner, box)

        share_out(fill, range(len(out)), thread_count(box.size * len(out)))


def project_adjoint(values: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, out: np.ndarray) -> None:
    """Add the transpose of :func:`project` to the volume ``out``. Each band of slices is a box of its own."""

    def fill(top: int) -> None:
        box = np.zeros([side + 2 * _BORDER for side in out[top : top + _BAND].shape], out.dtype)
        _scatter(values, rays, voxel_cm, steep, (top - _BORDER, -_BORDER, -_BORDER), box)
        out[top : top + _BAND] += box[(slice(_BORDER, -_BORDER),) * 3]

    share_out(fill, range(0, len(out), _BAND), thread_count(out.size * len(values)))


def backproject(values: np.ndarray, voxels: np.ndarray, out: np.ndarray) -> None:
    """Add FDK's sum over the views to the volume ``out``."""
    padded, threads = np.pad(values, ((0, 0), (1, 1), (1, 1))), thread_count(out.size * len(values))
    share_out(lambda z: _sweep(padded, voxels, out[z : z + 1], z, True), range(len(out)), threads)


def backproject_adjoint(volume: np.ndarray, voxels: np.ndarray, out: np.ndarray) -> None:
    def fill(view: int) -> None:
        padded = np.zeros((1, out.shape[1] + 2, out.shape[2] + 2), out.dtype)
        _sweep(padded, voxels[view : view + 1], volume, 0, False)
        out[view] = padded[0, 1:-1, 1:-1]

    share_out(fill, range(len(out)), thread_count(volume.size * len(out)))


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
    first, last = clip(float(_BORDER), shape[m] - 1.0 - _BORDER, start_a, slope_a, _BORDER - 1.0, shape[a] - 2.0)
    first, last = clip(first, last, start_b, slope_b, _BORDER - 1.0, shape[b] - 2.0)
    if first > last:
        return 0, 0.0, 0, 0, 0, 0, 0, 0, 0, 0
    plane = math.ceil(first)
    length = math.sqrt((d[0] * voxel_cm[0]) ** 2 + (d[1] * voxel_cm[1]) ** 2 + (d[2] * voxel_cm[2]) ** 2) / abs(d[m])
    return (
        int(last) + 1 - plane, length, plane * strides[m], strides[m],
        int((start_a + plane * slope_a) * _ONE), int(slope_a * _ONE), strides[a],
        int((start_b + plane * slope_b) * _ONE), int(slope_b * _ONE), strides[b],
    )  # fmt: skip


@task
def _gather(values: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, corner: tuple, box: np.ndarray) -> None:
    flat, real, bins = box.reshape(-1), box.dtype.type, values.shape[2]
    for column in range(len(rays) * bins):
        view, bin_ = column // bins, column % bins
        level = level_ray(rays[view], bin_)
        for row in range(values.shape[1]):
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
            values[view, row, bin_] += total * length


@task
def _scatter(
    values: np.ndarray, rays: np.ndarray, voxel_cm: tuple, steep: bool, corner: tuple, box: np.ndarray
) -> None:
    flat, real = box.reshape(-1), box.dtype.type
    for view in range(len(rays)):
        for bin_ in range(values.shape[2]):
            level = level_ray(rays[view], bin_)
            for row in range(values.shape[1]):
                walk = _walk(rays[view], level, row, (corner, box.shape), voxel_cm, steep)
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


@task
def _sweep(padded: np.ndarray, voxels: np.ndarray, volume: np.ndarray, top: int, to_voxels: bool) -> None:
    for z in range(len(volume)):
        for view in range(len(padded)):
            _exchange(padded[view], voxels[view], top + z, volume[z], to_voxels)
