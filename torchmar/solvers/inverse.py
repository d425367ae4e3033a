"""See projection/inverse.py."""

from torchmar.projection.inverse import inverse

__all__ = ["inverse"]
