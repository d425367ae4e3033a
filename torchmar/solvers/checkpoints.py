"""Where long loops leave their state, so that a run that was stopped can go on from there.

A loop asks for its :func:`slot` once. A run that is repeated asks in the same order, and so finds its own states.
"""

import contextlib
import contextvars
import itertools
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


_slots: contextvars.ContextVar[Iterator[Slot] | None] = contextvars.ContextVar("slots", default=None)


@contextlib.contextmanager
def keeping(store: Store) -> Iterator[None]:
    """Loops within this use the store. They must not be tracked by autograd."""
    token = _slots.set(Slot(store, number) for number in itertools.count())
    try:
        yield
    finally:
        _slots.reset(token)


def slot() -> Slot:
    slots = None if torch.compiler.is_compiling() else _slots.get()
    return Slot(None, 0) if slots is None else next(slots)
