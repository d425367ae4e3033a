"""Caches for the tables that back ends hold on a device.

A CUDA graph replays addresses. So a table that one may read is kept for good, and the others while they are recent.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchmar.geometry import Layout

_RECENT = 16  # a few layouts on each of several GPUs
_keeping = contextvars.ContextVar("keeping", default=False)


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Tables that are used within this are never freed."""
    token = _keeping.set(True)
    try:
        yield
    finally:
        _keeping.reset(token)


def device_table(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Cache ``build(layout, device, ...)``."""
    recent = functools.lru_cache(_RECENT)(build)
    kept: dict[tuple[Any, ...], Tensor] = {}

    @functools.wraps(build)
    def table(layout: Layout, device: torch.device, *more: Any) -> Tensor:
        key = layout, device, *more
        if kept and (found := kept.get(key)) is not None:
            return found
        if _keeping.get() or (device.type == "cuda" and torch.cuda.is_current_stream_capturing()):
            return kept.setdefault(key, recent(*key))
        return recent(*key)

    return table
