"""What a cone's scanner file may leave out or add: its volume, and the binning of its detector."""

from typing import Any

import numpy as np

from torchmar.geometry import ConeBeam, ImageGrid, VolumeGrid
from torchmar.support.errors import InputError

_LARGEST_SIDE = 16384


def binned(beam: ConeBeam, binning: Any) -> ConeBeam:
    """The detector in blocks of ``binning``² pixels. The last rows and bins are dropped where they fill no block."""
    most = min(beam.rows, beam.bins // 2)
    if type(binning) is not int or not 1 <= binning <= most:
        raise InputError(f"binning = {binning!r:.40}: should be a whole number from 1 to {most}")
    if binning == 1:
        return beam
    return beam.resampled((0, beam.rows // binning * binning), (0, beam.bins // binning * binning), binning)


def field_of_view(beam: ConeBeam) -> VolumeGrid:
    """The volume that the detector sweeps, and a voxel for each of its pixels, as they appear on the axis."""
    radius, scale = beam.source_to_center_mm, beam.source_to_center_mm / beam.source_to_detector_mm
    pixel_mm, slice_mm = beam.bin_mm * scale, beam.row_mm * scale
    reach = (max(beam.central_bin, beam.bins - 1 - beam.central_bin) + 0.5) * pixel_mm
    half = min(reach, 0.69 * radius)  # under 1/√2, so that the source passes outside the corners
    heights, down = beam.vectors()[:, 2], slice_mm if beam.reverse_rows else -slice_mm
    height = beam.rows * slice_mm + np.ptp(heights)
    middle = (heights.max() + heights.min()) / 2 + ((beam.rows - 1) / 2 - beam.central_row) * down
    side = _count(2 * half, pixel_mm)
    return VolumeGrid(
        size=(side, side),
        pixel_mm=pixel_mm,
        slices=_count(height, slice_mm),
        slice_mm=slice_mm,
        center_mm=(0, 0, round(middle, 6) + 0),
    )


def volume(given: dict[str, Any], default: VolumeGrid) -> VolumeGrid:
    """An ``[image]`` table. One that gives both ``size`` and ``slices`` is centred on the origin unless it says.

    Counts that it leaves out cover the ``default`` volume, and a size without ``pixel_mm`` spans it.
    """
    default.replace(**given)  # refuses bad keys and values
    fields = dict(given)
    if "pixel_mm" not in fields and "size" in fields:
        sides = ImageGrid(size=fields["size"], pixel_mm=1).size
        fields["pixel_mm"] = default.pixel_mm * max(default.size) / max(sides)
    fields.setdefault("slice_mm", fields.get("pixel_mm", default.slice_mm))
    fields.setdefault("pixel_mm", default.pixel_mm)
    if not {"size", "slices"} <= fields.keys():
        fields.setdefault("center_mm", default.center_mm)
    fields.setdefault("size", [_count(side * default.pixel_mm, float(fields["pixel_mm"])) for side in default.size])
    fields.setdefault("slices", _count(default.slices * default.slice_mm, float(fields["slice_mm"])))
    return VolumeGrid(**fields)


def _count(length_mm: float, step_mm: float) -> int:
    return min(max(round(length_mm / step_mm), 1), _LARGEST_SIDE)
