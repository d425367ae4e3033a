"""Frozen, validated descriptions of a scan, and the rays they stand for."""

from torchmar.geometry.beams import Beam, FanBeam, ParallelBeam
from torchmar.geometry.cone import ConeBeam
from torchmar.geometry.grid import ImageGrid, VolumeGrid
from torchmar.geometry.layout import Layout

__all__ = ["Beam", "ConeBeam", "FanBeam", "ImageGrid", "Layout", "ParallelBeam", "VolumeGrid"]
