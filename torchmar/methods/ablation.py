"""Running ``auto`` or image correction with some tuned constants changed, to measure what they earn."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

Tuning = TypeVar("Tuning", bound=NamedTuple)

_changes: contextvars.ContextVar[Mapping[str, Any] | None] = contextvars.ContextVar("changes", default=None)


@contextlib.contextmanager
def ablated(**changes: Any) -> Iterator[None]:
    """Within this, the fields of these names have these values, in whichever tuning record has them."""
    token = _changes.set(changes)
    try:
        yield
    finally:
        _changes.reset(token)


def in_effect(tuning: Tuning) -> Tuning:
    return tuning._replace(**{name: value for name, value in (_changes.get() or {}).items() if name in tuning._fields})
