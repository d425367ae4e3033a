"""What the kernels for slices and for cones have in common, and how they are launched."""

import contextlib
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchmar.geometry import Layout

_LOAD_BYTES = 16  # the widest load of one thread

# Triton compiles anew for an integer that is 1 or a multiple of 16, and subsets would meet every combination.
_SIZES = ["items", "first_view", "view_step", "views", "rows", "bins", "slices", "height", "width", "all_views"]
kernel = triton.jit(do_not_specialize=_SIZES)


@triton.jit
def read(source: tl.tensor, position: tl.tensor, wanted: tl.tensor, CHANNELS: tl.constexpr) -> tl.tensor:
    return tl.load(source + position[:, None] * CHANNELS + tl.arange(0, CHANNELS)[None, :], wanted[:, None], 0.0)


@triton.jit
def write(
    out: tl.tensor, group: tl.tensor, items: tl.tensor, size: tl.tensor, position: tl.tensor, wanted: tl.tensor,
    total: tl.tensor, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    item = group * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    tl.store(out + item * size + position[:, None], total, wanted[:, None] & (item < items))


@triton.jit
def polar(across: tl.tensor, along: tl.tensor) -> tuple:
    """``atan(across / along)``, and the squared distance."""
    # Triton's own arctangent is a vendor's library call, which its interpreter lacks. So quarter the angle, and
    # sum enough of the series for the dtype.
    depth_squared = across * across + along * along
    half = across / (along + tl.sqrt(depth_squared))
    quarter = half / (1 + tl.sqrt(1 + half * half))
    TERMS: tl.constexpr = 19 if across.dtype == tl.float64 else 9
    square, series = quarter * quarter, tl.full(quarter.shape, 0, quarter.dtype)
    for term in tl.static_range(TERMS):
        series = 1 / (2 * (TERMS - term) - 1) - square * series
    return 4 * quarter * series, depth_squared


def launch(
    function: Any, programs: int, items: Tensor, tables: list[Tensor], out: Tensor, layout: Layout, views: slice,
    **constants: Any,
) -> Tensor:  # fmt: skip
    """Interleave ``items`` in groups, and run ``programs`` programs on each group to fill ``out``."""
    channels = min(1 << (len(items) - 1).bit_length(), _LOAD_BYTES // items.element_size())
    filled = pad(items, (0, 0) * (items.ndim - 1) + (0, spare)) if (spare := -len(items) % channels) else items
    groups, chosen = filled.unflatten(0, (-1, channels)).movedim(1, -1).contiguous(), range(layout.beam.views)[views]
    sizes = len(items), chosen.start, chosen.step, len(chosen), *layout.beam.shape[1:], *layout.grid.shape
    with torch.cuda.device(out.device) if out.is_cuda else contextlib.nullcontext():
        run = function[(len(groups) * programs,)]
        run(groups, *tables, out, *sizes, CHANNELS=channels, enable_fp_fusion=True, **constants)
    return out


def upload(table: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(table)).to(device, dtype)
