"""The volume that a cone beam's detector sweeps."""

import numpy as np

from torchmar.geometry.cone import ConeBeam
from torchmar.geometry.grid import VolumeGrid

_LARGEST_SIDE = 16384


def field_of_view(beam: ConeBeam) -> VolumeGrid:
    """The volume that the detector sweeps, and a voxel for each of its pixels, as they appear on the axis."""
    radius, scale = beam.source_to_center_mm, beam.source_to_center_mm / beam.source_to_detector_mm
    pixel_mm, slice_mm = beam.bin_mm * scale, beam.row_mm * scale
    reach = (max(beam.central_bin, beam.bins - 1 - beam.central_bin) + 0.5) * pixel_mm
    half = min(reach, 0.69 * radius)  # under 1/√2, so that the source passes outside the corners
    heights, down = beam.vectors()[:, 2], slice_mm if beam.reverse_rows else -slice_mm
    height = beam.rows * slice_mm + np.ptp(heights)
    middle = (heights.max() + heights.min()) / 2 + ((beam.rows - 1) / 2 - beam.central_row) * down
    side = voxels_in(2 * half, pixel_mm)
    return VolumeGrid(
        size=(side, side),
        pixel_mm=pixel_mm,
        slices=voxels_in(height, slice_mm),
        slice_mm=slice_mm,
        center_mm=(0, 0, round(middle, 6) + 0),
    )


def voxels_in(length_mm: float, step_mm: float) -> int:
    return min(max(round(length_mm / step_mm), 1), _LARGEST_SIDE)
