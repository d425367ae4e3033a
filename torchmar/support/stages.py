"""Telling whoever shows progress about a long step that has no iterations to report."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import torch

_listener: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(stage: str) -> None:
    """Such as ``"finding metal"``. It lasts until the next announcement or iteration."""
    if not torch.compiler.is_compiling() and (listener := _listener.get()) is not None:
        listener(stage)
