"""Whether a cone-beam reconstruction fits in memory, and if not, what would."""

import functools
import math
from dataclasses import dataclass

import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.physics.scan import Scanner
from torchmar.support.errors import InputError
from torchmar.support.memory import free_bytes

_BASE = 0.4e9  # bytes for kernels, tables and blocks of views, beyond what is loaded already
_COPIES = {  # at the peak, in float32: of the volume, and of the projections
    "fbp": (1.2, 1.3),
    "li": (11, 13),
    "nmar": (11, 13),
    "wpsart-tv": (24, 14),
    "wpsart-pics": (28, 16),
    "auto": (26, 24),
}
_BESIDE_A_GPU = (4, 2)  # the same, of the host's memory
_SPARE = 0.9  # of what is free goes to the size that is suggested, so that it still fits a moment later
_MOST_BINNING = 64  # pixels along each side: past this no detector has enough left


def needed_bytes(copies: tuple[float, float], voxels: float, readings: float) -> float:
    """For so many float32 copies of the volume and of the projections."""
    return _BASE + 4 * (copies[0] * voxels + copies[1] * readings)


@dataclass(frozen=True)
class Room:
    """The memory of a device, for ``workers`` that run side by side. It is looked at once, before they take any."""

    device: torch.device
    workers: int = 1

    def check(self, scanner: Scanner, method: str, *, scans: int = 1, binning: int = 1) -> None:
        """Refuse a batch of cone scans that is too large. ``binning`` is what the detector has had already."""
        beam, grid = scanner.geometry, scanner.image
        if not isinstance(beam, ConeBeam) or not isinstance(grid, VolumeGrid):
            return
        for name, (free, workers) in self._free.items():
            copies = _BESIDE_A_GPU if name == "memory" and self.device.type != "cpu" else _COPIES[method]
            one, count = needed_bytes(copies, math.prod(grid.shape), math.prod(beam.shape)), workers * scans
            if (needed := workers * (_BASE + scans * (one - _BASE))) <= free:
                continue
            fewer = "use fewer --workers" if workers > 1 else "give one scan at a time"
            cure = fewer if one <= free else _smaller(beam, grid, copies, free / count, binning)
            voxels, readings = (" × ".join(map(str, each.shape)) for each in (grid, beam))
            raise InputError(
                f"{method} needs about {needed / 1e9:,.1f} GB for {f'{count} times ' if count > 1 else ''}{voxels} "
                f"voxels from {readings} readings, and {free / 1e9:.1f} GB of {name} are free; {cure}"
            )

    @functools.cached_property
    def _free(self) -> dict[str, tuple[float, int]]:
        """Bytes, and how many workers share them."""
        host, device = {"memory": (free_bytes(), self.workers)}, self.device
        if device.type != "cuda":
            return host
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        sharing = math.ceil(self.workers / torch.cuda.device_count()) if device.index is None else self.workers
        return {"GPU memory": (torch.cuda.mem_get_info(device)[0] + unused, sharing), **host}


def _smaller(beam: ConeBeam, grid: VolumeGrid, copies: tuple[float, float], free: float, binning: int) -> str:
    """The same field of view in larger voxels. The detector is binned once the voxels would be coarser than that."""
    spacing_mm = beam.bin_mm * beam.source_to_center_mm / beam.source_to_detector_mm
    for times in range(1, min(beam.rows, beam.bins // 2, _MOST_BINNING) + 1):
        readings = beam.views * (beam.rows // times) * (beam.bins // times)
        voxels = (_SPARE * free - needed_bytes(copies, 0, readings)) / (4 * copies[0])
        if voxels < 8**3:
            continue
        step = max((math.prod(grid.shape) / voxels) ** (1 / 3), 1)
        if step > 1 and step * grid.pixel_mm > (times + 1) * spacing_mm:
            continue
        slices, height, width = (max(int(side / step), 1) for side in grid.shape)
        image = (
            f"[image] size = {height if height == width else [height, width]}, "
            f"pixel_mm = {grid.pixel_mm * max(grid.size) / max(height, width):.4g}, "
            f"slices = {slices}, slice_mm = {grid.slice_mm * grid.slices / slices:.4g}"
        )
        changes = [image] * (step > 1) + [f"[geometry] binning = {binning * times}"] * (times > 1)
        return f"it would fit with {' and '.join(changes)}"
    return "free some, or use another machine"
