"""Where long loops leave their state, so that a run that was stopped can go on from there.

A loop asks for its :func:`slot` once. A run that is repeated asks in the same order, and so finds its own states.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

State = dict[str, Tensor]


class Store(Protocol):
    def load(self, slot: int) -> State | None:
        """The last state that was kept, on the CPU."""

    def save(self, slot: int, state: Callable[[], State], *, last: bool) -> None:
        """Offered after every iteration, and may keep only some. ``last`` says that the loop has ended."""


class Slot(NamedTuple):
    store: Store | None
    number: int

    def load(self, like: Tensor) -> State | None:
        state = None if self.store is None else self.store.load(self.number)
        return None if state is None else {name: each.to(like.device) for name, each in state.items()}

    def restore(self, like: Tensor, *parts: Any) -> None:
        """Give the state that was kept, if any, to each part's ``restore``."""
        if state := self.load(like):
            for part in parts:
                part.restore(state)

    def save(self, done: int, total: int, **state: Tensor) -> None:
        """After so many iterations. The count comes back as ``"done"``."""
        if self.store is not None:
            self.store.save(self.number, lambda: state | {"done": torch.tensor(done)}, last=done == total)


_current: contextvars.ContextVar[tuple[Store, list[Slot]] | None] = contextvars.ContextVar("slots", default=None)


@contextlib.contextmanager
def keeping(store: Store) -> Iterator[None]:
    """Loops within this use the store. They must not be tracked by autograd."""
    token = _current.set((store, []))
    try:
        yield
    finally:
        _current.reset(token)


def slot() -> Slot:
    if torch.compiler.is_compiling() or (current := _current.get()) is None:
        return Slot(None, 0)
    store, taken = current
    taken.append(Slot(store, len(taken)))
    return taken[-1]


def rewind() -> None:
    """Before the same work is tried again, so that its loops get the same slots."""
    if (current := _current.get()) is not None:
        current[1].clear()
