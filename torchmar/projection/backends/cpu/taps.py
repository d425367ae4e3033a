"""What one view adds to one block of pixels, a tile at a time.

The pixels of a tile land within about a vector's width of bins, so taking one bin for each (a tap) is a load and a
permutation. ``together`` means that four sinograms share each weight. It and ``known`` are constants where they are
passed, so each of their values gets a loop without branches.

In the terms of :mod:`.frames`, let ``top = a x + b y`` and ``bottom = 1 + c x + d y``. The ray that lands t bins from
a block's centre is the line ``t * bottom - top = 0``, and along a row that expression changes by ``a - t c`` a pixel.
So Joseph's weight, times the size of that change, is the lesser of the expression at the pixel's one neighbour and of
its negative at the other, or 0. That takes no division and no exact landing.
"""

from typing import Any

import numpy as np

from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper
from torchmar.kernels.lanes import COUNT, WHOLE
from torchmar.projection.backends.cpu.frames import BLOCK, COLUMNS, HALF, ROWS, TILE_HEIGHT, TILE_WIDTH

PIXELS, TOGETHER = BLOCK * BLOCK, 4
_ACROSS, _DOWN = BLOCK // TILE_WIDTH, BLOCK // TILE_HEIGHT
_TILES = _ACROSS * _DOWN
_ZERO, _ONE = np.float32(0), np.float32(1)
# From the block's centre: the pixels of its first tile, and the centre of each tile.
_X, _Y = lanes.NUMBERS % TILE_WIDTH - HALF, lanes.NUMBERS // TILE_WIDTH - HALF
_TILE_X = (np.arange(_TILES) % _ACROSS * TILE_WIDTH + (TILE_WIDTH - BLOCK) / 2).astype(np.float32)
_TILE_Y = (np.arange(_TILES) // _ACROSS * TILE_HEIGHT + (TILE_HEIGHT - BLOCK) / 2).astype(np.float32)

# A block's scratch memory holds each item's sums. Then for each tile, the first bin of its window, and what rounds a
# landing to a lane of that window. Then the frame's tables, about its centre bin: each bin's t, and each item's values.
TABLE_LENGTH = 2080
_BASES = TOGETHER * PIXELS
_ROUNDERS, _TABLES = _BASES + _TILES, _BASES + 2 * _TILES + TABLE_LENGTH // 2
SCRATCH = _TABLES + (1 + TOGETHER) * TABLE_LENGTH


@inlined_helper
def add_joseph(
    frame: np.void, values: np.ndarray, start: int, bend: float, scratch: np.ndarray, together: bool
) -> None:
    """Add the transpose of Joseph's interpolation.

    ``start`` is the flat place of the frame's centre bin in ``values``. ``bend`` is the square of an arc's pitch, or 0.
    """
    axes = np.int64(frame["axes"])
    while axes:  # LLVM would unroll a loop over the two axes, and so compile every variant below twice
        axis = axes & -axes  # the lowest bit
        top, bottom = (frame["a"], frame["c"]) if axis == ROWS else (frame["b"], frame["d"])
        step = (top, bottom) if top > 0 else (-top, -bottom)  # to the neighbour that lands further on
        _tabulate(frame, axis, values, start, bend, scratch)
        _place_windows(frame, -step[0], _ONE - step[1], scratch)
        known, axes = frame["taps"] * frame["regular"], axes - axis
        if known == 2:
            _gather_joseph(frame, step, scratch, together, np.int64(2))
        elif known == 3:
            _gather_joseph(frame, step, scratch, together, np.int64(3))
        elif known == 4:
            _gather_joseph(frame, step, scratch, together, np.int64(4))
        elif known == 5:
            _gather_joseph(frame, step, scratch, together, np.int64(5))
        else:
            _gather_joseph(frame, step, scratch, together, np.int64(0))


@inlined_helper
def add_linear(
    frame: np.void, values: np.ndarray, start: int, bend: float, squared: bool, scratch: np.ndarray, together: bool
) -> None:
    """Add FBP's interpolation between the two bins about each landing, over the depth or its square."""
    _place_windows(frame, _ZERO, _ONE, scratch)
    _land(frame, bend, squared, scratch)
    if frame["regular"]:
        _gather_linear(frame, values, start, scratch, together, np.int64(2))
    else:
        _gather_linear(frame, values, start, scratch, together, np.int64(0))


@helper
def _place_windows(frame: np.void, top: float, bottom: float, scratch: np.ndarray) -> None:
    """Choose each tile's window, for landings that have these terms at the block's centre."""
    for tile in range(0, _TILES, COUNT):
        x, y = lanes.load(_TILE_X, tile), lanes.load(_TILE_Y, tile)
        nearness = lanes.rough_reciprocal(x * frame["c"] + y * frame["d"] + bottom)
        base = (x * frame["a"] + y * frame["b"] + top) * nearness + (frame["shift"] - frame["lead"]) + WHOLE
        lanes.store(scratch, _BASES + tile, base)
        lanes.store(scratch, _ROUNDERS + tile, 2 * WHOLE - base)


@helper
def _tabulate(frame: np.void, axis: int, values: np.ndarray, start: int, bend: float, scratch: np.ndarray) -> None:
    """Fill the tables. Values are divided by the change along the axis, and are 0 for rays of the other axis."""
    radius, apart = np.int64(frame["radius"]), values.shape[1] * values.shape[2]
    for first in range(-radius, radius + 1, COUNT):
        t = lanes.load(lanes.NUMBERS, 0) + first - frame["lag"]
        if bend:  # the series of a tangent
            square = t * t * bend
            t = t + t * square * (1 / 3 + square * (2 / 15 + square * (17 / 315 + square * (62 / 2835))))
        lanes.store(scratch, _TABLES + first, t + frame["shift"])
        along_row = lanes.magnitude(frame["a"] - t * frame["c"])
        along_column = lanes.magnitude(frame["b"] - t * frame["d"])
        scale = lanes.reciprocal(lanes.greater(along_row, along_column))
        if frame["axes"] != axis:
            scale = scale * lanes.where_less(along_row, along_column, axis == COLUMNS, axis == ROWS)
        for item in range(len(values)):
            scaled = lanes.load(values, start + item * apart + first) * scale
            lanes.store(scratch, _TABLES + (item + 1) * TABLE_LENGTH + first, scaled)


@inlined_helper
def _gather_joseph(frame: np.void, step: tuple[float, float], scratch: np.ndarray, together: bool, known: int) -> None:
    """``known`` is the count of taps if the frame is regular, and else 0."""
    taps, shift = known if known else np.int64(frame["taps"]), frame["shift"]
    # Like t in its table, top / bottom has the shift added.
    tops, top_across, top_down = _plane(shift, frame["a"] + shift * frame["c"], frame["b"] + shift * frame["d"])
    bottoms, bottom_across, bottom_down = _plane(_ONE, frame["c"], frame["d"])
    top_step, bottom_step = step[0] + shift * step[1], step[1]
    for row in range(_DOWN):
        top, bottom = tops + top_down * row, bottoms + bottom_down * row
        top_before, top_after = top - top_step, top + top_step
        bottom_before, bottom_after = bottom - bottom_step, bottom + bottom_step
        for column in range(_ACROSS):
            tile = row * _ACROSS + column
            base, _, offsets = _window(scratch, tile, top_before * lanes.rough_reciprocal(bottom_before), known)
            sums = _load_sums(scratch, tile)
            for tap in range(taps):
                t = lanes.look_up(scratch, _TABLES + base + tap, offsets)
                rising, falling = t * bottom_before - top_before, top_after - t * bottom_after
                if known < 3:
                    weight = lanes.greater(lanes.lesser(rising, falling), 0)
                elif 0 < tap < known - 1:
                    weight = lanes.lesser(rising, falling)
                else:
                    weight = lanes.greater(falling if tap else rising, 0)
                place = _TABLES + TABLE_LENGTH + base + tap
                sums = _add_tap(sums, weight, scratch, place, TABLE_LENGTH, offsets, together)
            _store_sums(scratch, tile, sums, together)
            top_before, top_after = top_before + top_across, top_after + top_across
            bottom_before, bottom_after = bottom_before + bottom_across, bottom_after + bottom_across


@helper
def _land(frame: np.void, bend: float, squared: bool, scratch: np.ndarray) -> None:
    """In place of the tables: each pixel's shifted landing, and then its weight."""
    tops, top_across, top_down = _plane(_ZERO, frame["a"], frame["b"])
    bottoms, bottom_across, bottom_down = _plane(_ONE, frame["c"], frame["d"])
    scale, shift, place = 1 / (frame["depth"] ** 2 if squared else frame["depth"]), frame["shift"], _TABLES
    for row in range(_DOWN):
        top, bottom = tops + top_down * row, bottoms + bottom_down * row
        for _ in range(_ACROSS):
            nearness = lanes.reciprocal(bottom)
            ratio, weight = top * nearness, (nearness * nearness if squared else nearness) * scale
            if bend:  # the series of an arctangent, and of its cosine's square
                square = ratio * ratio * bend
                ratio = ratio - ratio * square * (1 / 3 - square * (1 / 5 - square * (1 / 7)))
                weight = weight + weight * square * (square * (1 - square) - 1)
            lanes.store(scratch, place, ratio + shift)
            lanes.store(scratch, place + PIXELS, weight)
            top, bottom, place = top + top_across, bottom + bottom_across, place + COUNT


@inlined_helper
def _gather_linear(
    frame: np.void, values: np.ndarray, start: int, scratch: np.ndarray, together: bool, known: int
) -> None:
    taps, apart = known if known else np.int64(frame["taps"]), values.shape[1] * values.shape[2]
    for tile in range(_TILES):
        place = _TABLES + tile * COUNT
        landing, weight = lanes.load(scratch, place), lanes.load(scratch, place + PIXELS)
        base, rounder, offsets = _window(scratch, tile, landing, known)
        past, sums = landing + 0.5 - (offsets - rounder), _load_sums(scratch, tile)  # past its first bin
        for tap in range(taps):
            if known:
                share = weight * past if tap else weight - weight * past
            else:
                share = weight * lanes.greater(1 - lanes.magnitude(past - tap), 0)
            sums = _add_tap(sums, share, values, start + base + tap, apart, offsets, together)
        _store_sums(scratch, tile, sums, together)


@inlined_helper
def _plane(at_centre: float, per_column: float, per_row: float) -> tuple[Any, Any, Any]:
    """A linear function of the pixel: its lanes in the first tile, and its change to the next and to the one below."""
    first = lanes.load(_X, 0) * per_column + lanes.load(_Y, 0) * per_row + at_centre
    return first, lanes.fill(per_column * TILE_WIDTH), lanes.fill(per_row * TILE_HEIGHT)


@inlined_helper
def _window(scratch: np.ndarray, tile: int, landing: Any, known: int) -> tuple[int, float, Any]:
    """A tile's first bin, its rounder, and the lane that each pixel starts from."""
    base, rounder = lanes.integer(scratch[np.uint64(_BASES + tile)]), scratch[np.uint64(_ROUNDERS + tile)]
    return base, rounder, landing + rounder if known else lanes.lesser(landing + rounder, WHOLE + COUNT - 1)


@inlined_helper
def _add_tap(sums: Any, weight: Any, array: np.ndarray, base: int, apart: int, offsets: Any, together: bool) -> Any:
    one = sums[0] + weight * lanes.look_up(array, base, offsets)
    if not together:
        return one, one, one, one
    two = sums[1] + weight * lanes.look_up(array, base + apart, offsets)
    three = sums[2] + weight * lanes.look_up(array, base + 2 * apart, offsets)
    return one, two, three, sums[3] + weight * lanes.look_up(array, base + 3 * apart, offsets)


@inlined_helper
def _load_sums(scratch: np.ndarray, tile: int) -> Any:
    at = tile * COUNT
    one, two = lanes.load(scratch, at), lanes.load(scratch, at + PIXELS)
    return one, two, lanes.load(scratch, at + 2 * PIXELS), lanes.load(scratch, at + 3 * PIXELS)


@inlined_helper
def _store_sums(scratch: np.ndarray, tile: int, sums: Any, together: bool) -> None:
    at = tile * COUNT
    lanes.store(scratch, at, sums[0])
    if together:
        lanes.store(scratch, at + PIXELS, sums[1])
        lanes.store(scratch, at + 2 * PIXELS, sums[2])
        lanes.store(scratch, at + 3 * PIXELS, sums[3])
