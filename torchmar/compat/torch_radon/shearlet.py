"""Shearlets are not included. The name is here because much code imports it and never uses it."""

from typing import Any

from torchmar.support.errors import InputError


class ShearletTransform:
    """Raises when it is built."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise InputError("torchmar has no shearlets; take ShearletTransform from torch-radon itself, or do without")
