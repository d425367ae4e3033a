"""Both backprojections in float32, a tile of neighbouring pixels at a time, with no scatter.

A pixel that lands on bin u takes ``value[j] * max(0, 1 - |j - u| * depth * steepness[j])`` from each bin j nearby.
With the right steepness that is exactly its weight in Joseph's method. With steepness and depth 1 it is FBP's linear
interpolation. The pixels of a tile land within about a vector's width of bins, so a tap is a load and a permutation.
Landings are computed relative to the centre of a block of tiles, which keeps float32 accurate.
Four sinograms share one set of weights: four items of a batch, or the four quarters of a full turn.
"""

import functools
import math

import numpy as np
from numba import prange
from torch import Tensor

from torchmar.geometry import FanBeam, Layout
from torchmar.geometry.rays import detector, pixel_table, quarter_turn, step_lengths_cm
from torchmar.projection.backends.cpu import lanes
from torchmar.projection.backends.cpu.lanes import COUNT
from torchmar.support.jit import helper, inlined_helper, kernel

_BLOCK = 32
_PIXELS, _TOGETHER = _BLOCK * _BLOCK, 4
_HALF = (_BLOCK - 1) / 2
_TILE_WIDTH, _TILE_HEIGHT = 4, max(COUNT // 4, 1)
_X = (np.arange(COUNT) % _TILE_WIDTH - _HALF).astype(np.float32)
_Y = (np.arange(COUNT) // _TILE_WIDTH - _HALF).astype(np.float32)
_WIDEST_BLOCK = 0.24  # radians, from its centre to a corner as the source sees it; the arc's series hold up to there
_FRAMES_AT_ONCE = 1 << 14

# A frame is one block in one view. A pixel at (x, y) from the block's centre has 1 + c x + d y times the centre's
# depth, and lands (a x + b y) / (1 + c x + d y) / pitch bins further on (on an arc, the arctangent of that ratio).
# Bins count from `origin`. No pixel takes from a bin further than `reach` from its landing. In each tile, no lane
# starts more than `slack` bins before lane `corner`. A frame is `crowded` if a tile's lanes may not fit one vector.
_FRAME = np.dtype(
    [(name, np.float32) for name in ("middle", "depth", "a", "b", "c", "d", "reach")]
    + [("origin", np.int32), ("taps", np.int16), ("crowded", np.int16), ("slack", np.int16), ("corner", np.int16)]
)


def suits(layout: Layout) -> bool:
    """Whether the source keeps far enough from the image, in pixels, for this method."""
    if not isinstance(layout.beam, FanBeam):
        return True
    clearance = (layout.beam.source_to_center_mm - layout.grid.radius_mm) / layout.grid.pixel_mm
    return clearance * _WIDEST_BLOCK > _BLOCK * math.sqrt(0.5) * (1 + 2 * _WIDEST_BLOCK)


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    return _run(sinograms, step_lengths_cm(layout, np.float32)[views], layout, views, joseph=True)


def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    return _run(sinograms, 1.0, layout, views, joseph=False)


def _run(sinograms: Tensor, scale: np.ndarray | float, layout: Layout, views: slice, *, joseph: bool) -> Tensor:
    frames, margin = _frames(layout, joseph)
    _, pitch, curved = detector(layout)
    steepness = _steepness(layout, margin) if joseph else np.empty((0, 0), np.float32)
    chosen, out = np.arange(*views.indices(layout.beam.views)), sinograms.new_empty(len(sinograms), *layout.grid.size)
    turn, first = quarter_turn(layout, chosen), 0
    while first < len(sinograms):
        some = slice(first, first + (_TOGETHER if len(sinograms) - first >= _TOGETHER and not turn else 1))
        values = np.zeros((some.stop - first, len(chosen), layout.beam.bins + 2 * margin), np.float32)
        np.multiply(sinograms[some].numpy(), scale, out=values[..., margin:-margin])
        if turn:
            quarters, parts = values.reshape(4, len(chosen) // 4, -1), out.new_empty(4, *layout.grid.size)
            _backproject(quarters, steepness, frames, chosen[: len(chosen) // 4], margin, pitch, curved, parts.numpy())
            out[first] = parts[0] + parts[2].rot90(2) + (parts[1] + parts[3].rot90(2)).rot90(turn)
        else:
            _backproject(values, steepness, frames, chosen, margin, pitch, curved, out[some].numpy())
        first = some.stop
    return out


@functools.lru_cache(maxsize=4)
def _steepness(layout: Layout, margin: int) -> np.ndarray:
    """At depth 1, how many pixels along a line of the image lie between a ray and the next."""
    _, pitch, curved = detector(layout)
    spacing = abs(pitch) * (1.0 if curved else np.cos(layout.beam.fan_angles())) / (layout.grid.pixel_mm / 10)
    return np.pad((step_lengths_cm(layout, np.float32) * spacing).astype(np.float32), ((0, 0), (margin, margin)))


@functools.lru_cache(maxsize=6)
def _frames(layout: Layout, joseph: bool) -> tuple[np.ndarray, int]:
    """The ``(blocks, views)`` frames, and how many bins past the detector's ends they read."""
    rows, columns = (np.arange(0, side, _BLOCK) + _HALF for side in layout.grid.size)
    centres = np.stack(np.broadcast_arrays(columns, rows[:, None], 1.0), axis=-1).reshape(-1, 3)
    frames, step = np.empty((len(centres), layout.beam.views), _FRAME), max(_FRAMES_AT_ONCE // layout.beam.views, 1)
    margins = [
        _fill(frames[at : at + step], centres[at : at + step], layout, joseph) for at in range(0, len(frames), step)
    ]
    return frames, max(margins)


def _fill(frames: np.ndarray, centres: np.ndarray, layout: Layout, joseph: bool) -> int:
    center, pitch, curved = detector(layout)
    (across_x, across_y, _), (along_x, along_y, _) = table = pixel_table(layout).transpose(1, 2, 0)
    across, along = centres @ table[0], centres @ table[1]
    middle = center + (np.arctan(across / along) if curved else across / along) / pitch
    depth, lean = (np.sqrt(across**2 + along**2), across) if curved else (along, 0.0)
    a, b = (along * across_x - across * along_x) / depth**2, (along * across_y - across * along_y) / depth**2
    c, d = (along * along_x + lean * across_x) / depth**2, (along * along_y + lean * across_y) / depth**2

    # Bounds over the block, and a pixel beyond it, on the landing and on its change from pixel to pixel.
    nearest = 1 - (abs(c) + abs(d)) * (_HALF + 1)
    ratio, to_bins = (abs(a) + abs(b)) * (_HALF + 1) / nearest, 1 / (nearest * abs(pitch))
    per_column, per_row = (abs(a) + ratio * abs(c)) * to_bins, (abs(b) + ratio * abs(d)) * to_bins
    reach = np.maximum(per_column, per_row) if joseph else np.ones_like(middle)
    against = (_TILE_WIDTH - 1) * np.maximum(ratio * abs(c) - abs(a), 0)
    slack = np.floor((against + (_TILE_HEIGHT - 1) * np.maximum(ratio * abs(d) - abs(b), 0)) * to_bins) + 1
    # In a tile that lands on more bins than there are lanes, some pixels start early. So it takes more taps.
    spread = np.ceil((_TILE_WIDTH - 1) * per_column + (_TILE_HEIGHT - 1) * per_row) + slack
    taps = np.ceil(2 * reach) + np.maximum(spread - (COUNT - 1), 0)
    extent = ratio / abs(pitch) + reach + slack
    seen = (middle + extent > 0) & (middle - extent < layout.beam.bins)
    origin = np.floor(middle - extent)
    corner = (a * pitch < 0) * (_TILE_WIDTH - 1) + (b * pitch < 0) * (COUNT - _TILE_WIDTH)
    fields = middle - origin, depth, a, b, c, d, reach, origin, taps * seen, spread >= COUNT, slack, corner
    for name, field in zip(_FRAME.names or (), fields, strict=True):
        frames[name] = field
    return int(((2 * extent + taps) * seen).max()) + COUNT + 2


@inlined_helper
def _land(frame: np.void, pitch: float, curved: bool, joseph: bool, scratch: np.ndarray) -> None:
    """For each pixel of a block, tile by tile: its landing less ``reach - 1``, and its depth (for FBP, 1 / depth²)."""
    x, y, place = lanes.load(_X, 0), lanes.load(_Y, 0), 0
    a, b, c, d, depth, shift = frame["a"], frame["b"], frame["c"], frame["d"], frame["depth"], frame["middle"]
    shift += 1 - frame["reach"]
    for row in range(0, _BLOCK, _TILE_HEIGHT):
        top, bottom = x * a + (y + row) * b, x * c + (y + row) * d + 1
        for _ in range(0, _BLOCK, _TILE_WIDTH):
            nearness = lanes.reciprocal(bottom)
            ratio, distance = top * nearness, bottom * depth if joseph else nearness * nearness * (1 / depth**2)
            if curved:
                square = ratio * ratio
                ratio = ratio - ratio * square * (1 / 3 - square * (1 / 5 - square * (1 / 7)))
                series = 1 / 2 - square * (1 / 8) if joseph else square * (1 - square) - 1
                distance = distance + distance * square * series
            lanes.store(scratch, place, ratio * (1 / pitch) + shift)
            lanes.store(scratch, place + _PIXELS, distance)
            top, bottom, place = top + a * _TILE_WIDTH, bottom + c * _TILE_WIDTH, place + COUNT


@inlined_helper
def _gather(
    frame: np.void, scratch: np.ndarray, values: np.ndarray, start: int, steepness: np.ndarray, steep_start: int,
    joseph: bool, together: bool, known: int,
) -> None:  # fmt: skip
    """Add one view's taps to the block's sums: of one sinogram, or of four ``together``.

    ``known`` is the frame's count of taps if it is not crowded, as a constant, and else 0.
    """
    taps = known if known else np.int64(frame["taps"])
    corner, slack, lead = frame["corner"], np.int64(frame["slack"]), 1 - frame["reach"]
    apart = values.shape[1] * values.shape[2]
    for place in range(0, _PIXELS, COUNT):
        landing, depth = lanes.load(scratch, place), lanes.load(scratch, place + _PIXELS)
        base = np.int64(scratch[0, np.uint64(place + corner)]) - slack
        first = lanes.truncate(landing) if known else lanes.at_most(lanes.truncate(landing), base + COUNT - 1)
        offsets, gap = first - base, lanes.to_float(first) - landing
        gap = (gap + lead) * depth if joseph else gap
        sums = place + 2 * _PIXELS
        one = two = three = four = lanes.load(scratch, sums)
        if together:
            two, three = lanes.load(scratch, sums + _PIXELS), lanes.load(scratch, sums + 2 * _PIXELS)
            four = lanes.load(scratch, sums + 3 * _PIXELS)
        for tap in range(taps):
            if joseph:
                steep = lanes.look_up(steepness, steep_start + base + tap, offsets)
                # Of three or more taps, the first lies before the landing and the last after it.
                outer = known > 2 and (tap == 0 or tap == known - 1)
                distance = (gap if tap else -gap) if outer else lanes.magnitude(gap)
                weight, gap = lanes.positive_part(1 - distance * steep), gap + depth
            elif known:
                weight = -gap * depth if tap else depth + gap * depth
            else:
                weight, gap = lanes.positive_part(depth - lanes.magnitude(gap) * depth), gap + 1
            at = start + base + tap
            one = one + weight * lanes.look_up(values, at, offsets)
            if together:
                two = two + weight * lanes.look_up(values, at + apart, offsets)
                three = three + weight * lanes.look_up(values, at + 2 * apart, offsets)
                four = four + weight * lanes.look_up(values, at + 3 * apart, offsets)
        lanes.store(scratch, sums, one)
        if together:
            lanes.store(scratch, sums + _PIXELS, two)
            lanes.store(scratch, sums + 2 * _PIXELS, three)
            lanes.store(scratch, sums + 3 * _PIXELS, four)


@inlined_helper
def _add_views(
    values: np.ndarray, steepness: np.ndarray, frames: np.ndarray, views: np.ndarray, margin: int, pitch: float,
    curved: bool, joseph: bool, together: bool, scratch: np.ndarray,
) -> None:  # fmt: skip
    for slot in range(len(views)):
        frame = frames[views[slot]]
        taps, origin = np.int64(frame["taps"]), margin + frame["origin"]
        if not taps:
            continue
        _land(frame, pitch, curved, joseph, scratch)
        start, steep_start = slot * values.shape[2] + origin, views[slot] * values.shape[2] + origin
        usual = not frame["crowded"]  # the usual counts of taps get loops of their own, unrolled
        if usual and (taps == 2 or not joseph):
            _gather(frame, scratch, values, start, steepness, steep_start, joseph, together, np.int64(2))
        elif usual and taps == 3:
            _gather(frame, scratch, values, start, steepness, steep_start, joseph, together, np.int64(3))
        elif usual and taps == 4:
            _gather(frame, scratch, values, start, steepness, steep_start, joseph, together, np.int64(4))
        else:
            _gather(frame, scratch, values, start, steepness, steep_start, joseph, together, np.int64(0))


@helper
def _fill_block(
    values: np.ndarray, steepness: np.ndarray, frames: np.ndarray, views: np.ndarray, margin: int, pitch: float,
    curved: bool, scratch: np.ndarray, row: int, column: int, out: np.ndarray,
) -> None:  # fmt: skip
    yes, no = np.bool_(True), np.bool_(False)  # as constants they make four kernels without branches
    if len(steepness) and len(values) > 1:
        _add_views(values, steepness, frames, views, margin, pitch, curved, yes, yes, scratch)
    elif len(steepness):
        _add_views(values, steepness, frames, views, margin, pitch, curved, yes, no, scratch)
    elif len(values) > 1:
        _add_views(values, steepness, frames, views, margin, pitch, curved, no, yes, scratch)
    else:
        _add_views(values, steepness, frames, views, margin, pitch, curved, no, no, scratch)
    for item in range(len(values)):
        for y in range(min(_BLOCK, out.shape[1] - row)):
            sums, line = scratch[2 + item, y // _TILE_HEIGHT * _BLOCK * _TILE_HEIGHT :], out[item, row + y, column:]
            for x in range(min(_BLOCK, len(line))):
                line[x] = sums[np.uint64(x // _TILE_WIDTH * COUNT + y % _TILE_HEIGHT * _TILE_WIDTH + x % _TILE_WIDTH)]


@kernel
def _backproject(
    values: np.ndarray, steepness: np.ndarray, frames: np.ndarray, views: np.ndarray, margin: int, pitch: float,
    curved: bool, out: np.ndarray,
) -> None:  # fmt: skip
    across = (out.shape[2] + _BLOCK - 1) // _BLOCK
    for task in prange(len(frames)):
        block = np.int64(task)
        room = np.zeros((2 + len(values)) * _PIXELS + COUNT, np.float32)
        skip = (-np.int64(room.ctypes.data) // 4) % COUNT  # so that no vector straddles two cache lines
        scratch = room[skip : skip + len(room) - COUNT].reshape(-1, _PIXELS)  # landings, depths, each item's sums
        row, column = block // across * _BLOCK, block % across * _BLOCK
        _fill_block(values, steepness, frames[block], views, margin, pitch, curved, scratch, row, column, out)
