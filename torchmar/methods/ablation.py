"""Running ``auto`` or image correction with some tuned constants changed, to measure what they earn."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

Tuning = TypeVar("Tuning", bound=NamedTuple)

_changes: contextvars.ContextVar[Mapping[str, Any] | None] = contextvars.ContextVar("changes", default=None)


@contextlib.contextmanager
def ablated(**changes: Any) -> Iterator[None]:
    """Within this, the named fields of the tuning records have these values, or what these functions make of them."""
    token = _changes.set(changes)
    try:
        yield
    finally:
        _changes.reset(token)


def in_effect(tuning: Tuning) -> Tuning:
    changes = {name: new for name, new in (_changes.get() or {}).items() if name in tuning._fields}
    return tuning._replace(
        **{name: new(getattr(tuning, name)) if callable(new) else new for name, new in changes.items()}
    )
