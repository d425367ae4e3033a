"""Frozen, validated descriptions of a scan, and the rays they stand for."""

from torchmar.geometry.beams import Beam, FanBeam, ParallelBeam
from torchmar.geometry.grid import ImageGrid
from torchmar.geometry.layout import Layout

__all__ = ["Beam", "FanBeam", "ImageGrid", "Layout", "ParallelBeam"]
