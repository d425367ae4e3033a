"""Both backprojections in float32, a block of pixels at a time, with no scatter.

Four sinograms share one set of weights: four items of a batch, or the four quarters of a full turn.
"""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchmar.geometry import Layout
from torchmar.geometry.rays import chosen_views, detector, step_lengths_cm
from torchmar.kernels import lanes
from torchmar.kernels.jit import helper, inlined_helper, kernel
from torchmar.kernels.lanes import COUNT
from torchmar.projection.backends.cpu.frames import BLOCK, TILE_HEIGHT, TILE_WIDTH, frame_table, has_frames
from torchmar.projection.backends.cpu.taps import PIXELS, SCRATCH, TABLE_LENGTH, TOGETHER, add_joseph, add_linear

# A block's sums lie tile by tile. A pixel's place among them is that of its row plus that of its column.
# The kernel takes this as an argument: as a constant it is unrolled, and takes many times as long to compile.
_PLACES = np.array(
    [
        [y // TILE_HEIGHT * BLOCK * TILE_HEIGHT + y % TILE_HEIGHT * TILE_WIDTH for y in range(BLOCK)],
        [x // TILE_WIDTH * COUNT + x % TILE_WIDTH for x in range(BLOCK)],
    ],
    np.uint64,
)


def suits(layout: Layout, *, joseph: bool) -> bool:
    """Whether the source is far enough away, and a block meets few enough rays."""
    return has_frames(layout) and frame_table(layout, joseph)[1] <= TABLE_LENGTH


def project_adjoint(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    return _run(sinograms, step_lengths_cm(layout, np.float32)[views], layout, views, joseph=True)


def backproject(sinograms: Tensor, layout: Layout, views: slice) -> Tensor:
    return _run(sinograms, 1.0, layout, views, joseph=False)


def _run(sinograms: Tensor, scale: np.ndarray | float, layout: Layout, views: slice, *, joseph: bool) -> Tensor:
    frames, margin = frame_table(layout, joseph)
    _, pitch, curved = detector(layout)
    constants = margin, np.float32(pitch**2 * curved), layout.inverse_square, joseph, _PLACES
    chosen, turn = chosen_views(layout, views)
    out, first = sinograms.new_empty(len(sinograms), *layout.grid.size), 0
    while first < len(sinograms):
        some = slice(first, first + (TOGETHER if len(sinograms) - first >= TOGETHER and not turn else 1))
        values = np.zeros((some.stop - first, len(chosen), layout.beam.bins + 2 * margin), np.float32)
        np.multiply(sinograms[some].numpy(), scale, out=values[..., margin:-margin])
        if turn:
            quarters, parts = values.reshape(4, len(chosen) // 4, -1), out.new_empty(4, *layout.grid.size)
            _backproject(quarters, frames, chosen[: len(chosen) // 4], *constants, turn, parts.numpy())
            torch.add(parts[0], parts[1], out=out[first]).add_(parts[2]).add_(parts[3])
        else:
            _backproject(values, frames, chosen, *constants, 0, out[some].numpy())
        first = some.stop
    return out


@inlined_helper
def _look_ahead(values: np.ndarray, frames: np.ndarray, views: np.ndarray, slot: int, margin: int) -> None:
    """Fetch the next frame's values, and the frame after it, while this one is computed."""
    if slot + 2 < len(views):
        coming = frames[views[slot + 1]]
        lanes.prefetch(frames, views[slot + 2])
        lanes.prefetch(frames, views[slot + 2] + 1)  # a frame can straddle two cache lines
        for item in range(len(values)):
            start = (item * len(views) + slot + 1) * values.shape[2] + margin + coming["centre"]
            for place in range(start - coming["radius"], start + coming["radius"] + 2 * COUNT, COUNT):
                lanes.prefetch(values, place)


@helper
def _add_views(
    values: np.ndarray,
    frames: np.ndarray,
    views: np.ndarray,
    margin: int,
    bend: float,
    squared: bool,
    joseph: bool,
    scratch: np.ndarray,
) -> None:
    yes, no = np.bool_(True), np.bool_(False)
    for place in range(len(values) * PIXELS):
        scratch[place] = 0
    for slot in range(len(views)):
        frame = frames[views[slot]]
        _look_ahead(values, frames, views, slot, margin)
        if not frame["taps"]:
            continue
        start = slot * values.shape[2] + margin + frame["centre"]
        if joseph and len(values) > 1:
            add_joseph(frame, values, start, bend, scratch, yes)
        elif joseph:
            add_joseph(frame, values, start, bend, scratch, no)
        elif len(values) > 1:
            add_linear(frame, values, start, bend, squared, scratch, yes)
        else:
            add_linear(frame, values, start, bend, squared, scratch, no)


@helper
def _write_block(scratch: np.ndarray, places: np.ndarray, top: int, left: int, turn: int, out: np.ndarray) -> None:
    """Put a block into each image. Each is turned by ``turn`` more right angles than the last, as by ``rot90``."""
    for item in range(len(out)):
        sums, row, column = scratch[item * PIXELS :], top, left
        down, across = places[0, : out.shape[1] - top], places[1, : out.shape[2] - left]
        for _ in range(item * turn % 4):
            row, column, down, across = out.shape[1] - column - len(across), row, across[::-1], down
        for y in range(len(down)):
            line, start = out[item, row + y, column:], down[y]
            for x in range(len(across)):
                line[x] = sums[start + across[x]]


@kernel
def _backproject(
    values: np.ndarray, frames: np.ndarray, views: np.ndarray, margin: int, bend: float, squared: bool, joseph: bool,
    places: np.ndarray, turn: int, out: np.ndarray,
) -> None:  # fmt: skip
    across = (out.shape[2] + BLOCK - 1) // BLOCK
    for task in prange(len(frames)):
        block, scratch = np.int64(task), lanes.aligned(SCRATCH)
        _add_views(values, frames[block], views, margin, bend, squared, joseph, scratch)
        _write_block(scratch, places, block // across * BLOCK, block % across * BLOCK, turn, out)
