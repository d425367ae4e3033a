"""The tables that back ends walk: rays across the pixel grid, and pixels onto the detector.

Joseph's method steps along a ray one row at a time (one column, if the ray is nearer horizontal) and interpolates
linearly between the two pixels that it passes. Every geometry reduces to the same table of such walks.
"""

import functools

import numpy as np

from torchmar.geometry.beams import Beam, FanBeam
from torchmar.geometry.layout import Layout

FRACTION_BITS = 32
ONE = 1 << FRACTION_BITS
SPAN_BITS = 16
SPAN_MASK = (1 << SPAN_BITS) - 1
_RAYS_AT_ONCE = 1 << 15


@functools.lru_cache(maxsize=4)
def ray_table(layout: Layout) -> np.ndarray:
    """``(views, bins, 3)`` int64: ``start``, ``slope`` and ``span`` of each ray. It is shared, so do not change it.

    ``span`` packs ``first``, ``stop`` and ``axis``, ``SPAN_BITS`` each from the low end. With axis 0 the ray crosses
    row i, for ``first <= i < stop``, at column ``(start + i * slope) / ONE`` of the image padded by one pixel on each
    side. With axis 1 the same holds for the transposed image. Fixed-point positions are exact, so a projection and its
    adjoint use the very same weights.
    """
    views, bins = layout.beam.shape
    table = np.empty((views, bins, 3), np.int64)
    step = max(1, _RAYS_AT_ONCE // bins)
    for view in range(0, views, step):
        table[view : view + step] = _walks(layout, slice(view, view + step))
    return table


def _walks(layout: Layout, views: slice) -> np.ndarray:
    normal_x, normal_y, offset_mm = layout.beam.lines(views)
    (height, width), (x, y) = layout.grid.size, layout.grid.coordinates_mm()
    # In pixels the ray is: normal_x * column - normal_y * row = level.
    level = (offset_mm - normal_x * x[0, 0] - normal_y * y[0, 0]) / layout.grid.pixel_mm
    axis = np.abs(normal_y) > np.abs(normal_x)
    major = np.where(axis, -normal_y, normal_x)
    start = np.rint((np.clip(level / major, -(2.0**20), 2.0**20) + 1) * ONE).astype(np.int64)
    slope = np.rint(np.where(axis, -normal_x, normal_y) / major * ONE).astype(np.int64)

    # Keep the steps with 0 <= position <= top. Mirroring the falling rays leaves one case.
    steps, top = np.where(axis, width, height), (np.where(axis, height, width).astype(np.int64) + 1) * ONE - 1
    rising, rate = np.where(slope < 0, top - start, start), np.maximum(np.abs(slope), 1)
    first, stop = np.clip(-(rising // rate), 0, steps), np.clip((top - rising) // rate + 1, 0, steps)
    level_ray = slope == 0
    first = np.where(level_ray, 0, first)
    stop = np.where(level_ray, np.where((start >= 0) & (start <= top), steps, 0), np.maximum(stop, first))
    return np.stack([start, slope, first | stop << SPAN_BITS | axis.astype(np.int64) << 2 * SPAN_BITS], axis=-1)


@functools.lru_cache(maxsize=4)
def step_lengths_cm(layout: Layout, dtype: type) -> np.ndarray:
    """``(views, bins)``: how far each ray travels from one line of the image to the next."""
    slopes = ray_table(layout)[..., 1] / ONE
    return (layout.grid.pixel_mm / 10 * np.sqrt(1 + slopes * slopes)).astype(dtype)


@functools.lru_cache(maxsize=4)
def pixel_table(layout: Layout) -> np.ndarray:
    """``(views, 2, 3)`` float64: ``across, along = table[view] @ (column, row, 1)`` locates a pixel in a view.

    Both are in pixels, from the source, across and along the central ray. In a parallel beam ``along`` is 1.
    :func:`detector` turns them into a bin.
    """
    beam, grid = layout.beam, layout.grid
    x, y = grid.coordinates_mm()
    to_centred = np.array([[1, 0, x[0, 0] / grid.pixel_mm], [0, -1, y[0, 0] / grid.pixel_mm]])
    angles = beam.view_angles()
    across = np.stack([-np.sin(angles), np.cos(angles)], axis=-1) @ to_centred
    along = np.tile([0.0, 0.0, 1.0], (beam.views, 1))
    if isinstance(beam, FanBeam):
        along *= beam.source_to_center_mm / grid.pixel_mm
        along -= np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ to_centred
    return np.stack([across, along], axis=1)


def quarter_turn(layout: Layout, views: np.ndarray) -> int:
    """1 or -1 if each quarter of ``views`` is the one before, turned by that many right angles along with the grid.

    Otherwise 0.
    """
    (height, width), count = layout.grid.size, len(views)
    if height != width or any(layout.grid.center_mm) or count % 4:
        return 0
    angles = layout.beam.view_angles()[views]
    turns = np.exp(1j * (angles[count // 4 :] - angles[: -count // 4]))
    return next((turn for turn in (1, -1) if np.abs(turns - turn * 1j).max() < 1e-9), 0)


def chosen_views(layout: Layout, views: slice) -> tuple[np.ndarray, int]:
    """The numbers of some views, which are shared, and their :func:`quarter_turn`."""
    return _chosen_views(layout, range(layout.beam.views)[views])


@functools.lru_cache(maxsize=256)
def _chosen_views(layout: Layout, views: range) -> tuple[np.ndarray, int]:
    numbers = np.arange(views.start, views.stop, views.step)
    return numbers, quarter_turn(layout, numbers)


def ray_spacing_mm(beam: Beam) -> float:
    """The distance between neighbouring rays at the centre of rotation."""
    return float(np.abs(np.diff(beam.ray_offsets_mm())).max())


def detector(layout: Layout) -> tuple[float, float, bool]:
    """``center, pitch, curved``. A pixel lands on bin ``center + across / along / pitch``, at depth ``along``.

    On a curved detector it lands on ``center + atan(across / along) / pitch``, at depth ``hypot(across, along)``.
    """
    beam = layout.beam
    pitch = beam.bin_mm / (beam.source_to_detector_mm if isinstance(beam, FanBeam) else layout.grid.pixel_mm)
    curved = isinstance(beam, FanBeam) and beam.detector == "arc"
    return float(beam.central_bin), -pitch if beam.reverse_bins else pitch, curved
