"""The methods by name. This module does not import torch, so the command line can describe itself quickly."""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from torchmar.support.errors import InputError, suggest
from torchmar.support.plugins import load_plugins

if TYPE_CHECKING:
    from torchmar.methods.base import Method

MethodClass = TypeVar("MethodClass", bound="type[Method]")

BUILT_IN = {
    "fbp": "torchmar.methods.direct:FBPMethod",
    "li": "torchmar.methods.direct:LIMethod",
    "nmar": "torchmar.methods.direct:NMARMethod",
    "wpsart-tv": "torchmar.methods.wpsart:WPSARTTV",
    "wpsart-pics": "torchmar.methods.wpsart:WPSARTPICS",
    "auto": "torchmar.methods.auto.method:Auto",
}
_registered: dict[str, "type[Method]"] = {}


def register_method(name: str) -> Callable[[MethodClass], MethodClass]:
    """A decorator that makes a subclass of :class:`Method` available as ``method=name`` and ``--method name``.

    The subclass defines :meth:`Method.solve`, and lists in ``reads`` the settings that it uses. docs/development.md has
    an example.
    """
    if not isinstance(name, str) or not name.replace("-", "_").isidentifier() or name != name.lower():
        raise InputError(f'{name!r} cannot name a method; give a word in lower case, as in @register_method("mine")')
    if name in BUILT_IN:
        raise InputError(f"the method '{name}' is built in; choose another name")

    def register(method: MethodClass) -> MethodClass:
        _registered[name] = method
        return method

    return register


def checked_name(name: str) -> str:
    if name not in BUILT_IN:
        load_plugins()
    if name not in (names := [*BUILT_IN, *_registered]):
        raise InputError(f"there is no method '{name:.60}'; {suggest(name, names)}")
    return name


def method_class(name: str) -> "type[Method]":
    return pkgutil.resolve_name(BUILT_IN[name]) if checked_name(name) in BUILT_IN else _registered[name]
