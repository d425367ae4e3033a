"""The method ``auto``, which sets itself from the scan. docs/auto.md tells why each step is there."""

from torchmar.methods.auto.method import Auto

__all__ = ["Auto"]
