"""The four maps, one ray or pixel at a time, for any processor and for float64.

Each output is summed by one thread in a fixed order, so results do not depend on the number of threads. ``rays`` and
``pixels`` are rows of the tables in ``geometry.rays``. ``detector`` is as there, and then ``inverse_square``.
"""

import math

import numpy as np
from numba import prange

from torchmar.geometry.rays import FRACTION_BITS, ONE, SPAN_BITS, SPAN_MASK
from torchmar.kernels.jit import helper, kernel

_BAND = 64  # lines taken at a time, so that what one ray touched is still in the cache when its neighbour comes


@helper
def _crossing(walks: np.ndarray, ray: int, axis: int, low: int, high: int, stride: int) -> tuple[int, int, int]:
    """Within lines ``low`` to ``high`` of a flattened plane: a ray's position, its change in a step, and the steps."""
    start, slope, span = walks[ray, 0], walks[ray, 1], walks[ray, 2]
    first, stop = max(span & SPAN_MASK, low), min((span >> SPAN_BITS) & SPAN_MASK, high)
    step = slope + stride * ONE
    return start + first * step, step, stop - first if span >> 2 * SPAN_BITS == axis else 0


@kernel
def project(plane: np.ndarray, axis: int, rays: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` (views, bins) the sums along the rays of one axis. ``plane`` is padded by a pixel on each side."""
    flat, unit = plane.reshape(-1), plane.dtype.type(1 / ONE)
    for view in prange(len(rays)):
        walks = rays[view]
        for low in range(0, len(plane), _BAND):
            for ray in range(len(walks)):
                position, step, steps = _crossing(walks, ray, axis, low, low + _BAND, plane.shape[1])
                total = plane.dtype.type(0)
                for _ in range(steps):
                    index = np.uint64(position >> FRACTION_BITS)
                    left, right = flat[index], flat[index + np.uint64(1)]
                    total += left + (right - left) * (plane.dtype.type(position & (ONE - 1)) * unit)
                    position += step
                out[view, ray] += total


@kernel
def project_adjoint(values: np.ndarray, axis: int, rays: np.ndarray, plane: np.ndarray) -> None:
    """The transpose of :func:`project`. A thread owns whole bands of ``plane``, so no writes collide."""
    flat, unit = plane.reshape(-1), plane.dtype.type(1 / ONE)
    walks, amounts = rays.reshape(-1, 3), values.reshape(-1)
    for band in prange((len(plane) + _BAND - 1) // _BAND):
        low = np.int64(band) * _BAND
        for ray in range(len(walks)):
            position, step, steps = _crossing(walks, ray, axis, low, low + _BAND, plane.shape[1])
            amount = amounts[ray]
            for _ in range(steps):
                index = np.uint64(position >> FRACTION_BITS)
                right = amount * (plane.dtype.type(position & (ONE - 1)) * unit)
                flat[index] += amount - right
                flat[index + np.uint64(1)] += right
                position += step


@helper
def _arctangent(ratio: float) -> float:
    """Good to 1e-9, and unlike the library's it vectorises: halve the angle three times, then sum the series."""
    for _ in range(3):
        ratio /= 1 + math.sqrt(1 + ratio * ratio)
    square = ratio * ratio
    return 8 * ratio * (1 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square * (1 / 9 - square / 11)))))


@helper
def _land(pixels: np.ndarray, row: int, detector: tuple, bins: int, index: np.ndarray, shares: np.ndarray) -> None:
    """For a row of pixels in one view: the left bin of each, counted from -1, and the shares of it and the next."""
    center, pitch, curved, squared = detector
    across_start, along_start = pixels[0, 1] * row + pixels[0, 2], pixels[1, 1] * row + pixels[1, 2]
    across_step, along_step = pixels[0, 0], pixels[1, 0]
    for column in range(len(index)):
        nearness = 1 / (along_start + along_step * np.int32(column))
        ratio = (across_start + across_step * np.int32(column)) * nearness
        weight = nearness * nearness if squared else nearness
        if curved:
            ratio, weight = _arctangent(ratio), weight / (1 + ratio * ratio)
        position = min(max(center + 1 + ratio / pitch, 0.0), bins + 1.0)
        whole = min(np.int32(position), np.int32(bins))
        index[column] = whole
        shares[0, column], shares[1, column] = (1 + whole - position) * weight, (position - whole) * weight


@kernel
def backproject(padded: np.ndarray, pixels: np.ndarray, detector: tuple, out: np.ndarray) -> None:
    """Add a sinogram, padded by a bin on each side, to the image ``out``."""
    for row in prange(len(out)):
        index, shares = np.empty(out.shape[1], np.uint32), np.empty((2, out.shape[1]), out.dtype)
        for view in range(len(pixels)):
            _land(pixels[view], np.int64(row), detector, padded.shape[1] - 2, index, shares)
            for column in range(len(index)):
                left, right = padded[view, index[column]], padded[view, index[column] + 1]
                out[row, column] += shares[0, column] * left + shares[1, column] * right


@kernel
def backproject_adjoint(image: np.ndarray, pixels: np.ndarray, detector: tuple, padded: np.ndarray) -> None:
    """The transpose of :func:`backproject`."""
    for view in prange(len(pixels)):
        index, shares = np.empty(image.shape[1], np.uint32), np.empty((2, image.shape[1]), image.dtype)
        for row in range(len(image)):
            _land(pixels[view], row, detector, padded.shape[1] - 2, index, shares)
            for column in range(len(index)):
                padded[view, index[column]] += shares[0, column] * image[row, column]
                padded[view, index[column] + 1] += shares[1, column] * image[row, column]
