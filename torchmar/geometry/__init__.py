"""Frozen, validated descriptions of a scan, and the rays they stand for.

beams           parallel and fan beams
cone            cone beams, which ``poses`` describes view by view
grid            the image's pixels and the volume's voxels
layout          a beam together with a grid: all that a projector depends on
rays            the tables of Joseph's method and of backprojection, for the back ends
"""

from torchmar.geometry.beams import Beam, FanBeam, ParallelBeam
from torchmar.geometry.cone import ConeBeam
from torchmar.geometry.grid import ImageGrid, VolumeGrid
from torchmar.geometry.layout import Layout

__all__ = ["Beam", "ConeBeam", "FanBeam", "ImageGrid", "Layout", "ParallelBeam", "VolumeGrid"]
