"""What a cone's scanner file may leave out or add: its volume, and the binning of its detector."""

from typing import Any

from torchmar.geometry import ConeBeam, ImageGrid, VolumeGrid
from torchmar.geometry.swept import voxels_in
from torchmar.support.errors import InputError


def binned(beam: ConeBeam, binning: Any) -> ConeBeam:
    """The detector in blocks of ``binning``² pixels. The last rows and bins are dropped where they fill no block."""
    most = min(beam.rows, beam.bins // 2)
    if type(binning) is not int or not 1 <= binning <= most:
        raise InputError(f"binning = {binning!r:.40}: should be a whole number from 1 to {most}")
    if binning == 1:
        return beam
    return beam.resampled((0, beam.rows // binning * binning), (0, beam.bins // binning * binning), binning)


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
    fields.setdefault("size", [voxels_in(side * default.pixel_mm, float(fields["pixel_mm"])) for side in default.size])
    fields.setdefault("slices", voxels_in(default.slices * default.slice_mm, float(fields["slice_mm"])))
    return VolumeGrid(**fields)
