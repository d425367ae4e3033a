"""Whether a cone-beam reconstruction fits in memory: whole, in slabs, or not at all, and then what would."""

import functools
import math

import torch

from torchmar.geometry import ConeBeam, VolumeGrid
from torchmar.methods.registry import method_class
from torchmar.physics.scan import Scanner
from torchmar.pipeline.devices import CPU, DoesNotFitError, choose_device, is_automatic
from torchmar.pipeline.large.plan import METHODS, Plan, can_stream, plan_within
from torchmar.support.errors import InputError
from torchmar.support.memory import free_bytes

USUAL_GB = 8.0  # the budget. It does not grow with the machine, so that most machines give the same volume.

_LOADED = 0.15e9  # more bytes for Python and the libraries, which count against a budget and are no longer free
_BASE = 0.4e9  # bytes for kernels, tables and blocks of views, beyond what is loaded already
_BESIDE_A_GPU = (4, 3)  # float32 copies of the volume and of the projections in the host's memory
_SPARE = 0.9  # of what is free goes to the size that is suggested, so that it still fits a moment later
_MOST_BINNING = 64  # pixels along each side: past this no detector has enough left


def needed_bytes(copies: tuple[float, float], voxels: float, readings: float) -> float:
    """For so many float32 copies of the volume and of the projections."""
    return _BASE + 4 * (copies[0] * voxels + copies[1] * readings)


def peak_gb(plan: Plan) -> float:
    """Of the whole process."""
    return (_LOADED + _BASE + plan.peak_bytes) / 1e9


class MemoryBudget:
    """The free memory of a named device, for ``workers`` that run side by side. It is read before they take any.

    ``limit_gb`` is the user's budget for each. Where they are not ``here``, it is all that is known.
    """

    def __init__(self, device: str, workers: int = 1, limit_gb: float | None = None, *, here: bool = True) -> None:
        if limit_gb is not None and not limit_gb > 0:
            raise InputError(f"a memory budget of {limit_gb:g} GB is not above 0; give one such as {USUAL_GB:g}")
        self._device = choose_device(device)[0]
        self._may_use_cpu = is_automatic(device) and self._device != CPU
        self._workers = workers
        self._limit_gb = limit_gb
        if not here:
            self._host_bytes = math.inf

    def plan(self, scanner: Scanner, method: str, *, scans: int = 1, binning: int = 1) -> Plan | None:
        """How to divide a cone scan that is over the budget, or ``None`` to solve it whole. Else it is refused."""
        if not isinstance(scanner.geometry, ConeBeam):
            return None
        shapes = math.prod(scanner.image.shape), math.prod(scanner.geometry.shape)
        whole = scans * (needed_bytes(method_class(method).peak_copies, *shapes) - _BASE)
        free = self._host_bytes / self._workers - _BASE
        if self._device.type == "cuda" and not self._may_use_cpu:
            on_gpu, sharing = self._gpu_bytes_and_workers
            free = min(free, on_gpu / sharing - _BASE)
        budget = 1e9 * (self._limit_gb or USUAL_GB) - _LOADED - _BASE
        streams = scans == 1 and can_stream(scanner, method)
        for room in [min(budget, free), *([] if self._limit_gb else [free])] if streams else []:
            if whole <= room:
                break
            if plan := plan_within(room, scanner, method):
                return plan
        self.check(scanner, method, scans=scans, binning=binning)
        if self._limit_gb and whole > budget:
            only = f"; only {', '.join(METHODS)} work in slabs, on one circular scan at a time"
            raise DoesNotFitError(
                f"{method} cannot keep to a memory budget of {self._limit_gb:g} GB{'' if streams else only}; "
                f"raise it, up to the {(_LOADED + _BASE + whole) / 1e9:,.1f} GB of the whole scan, or use larger voxels"
            )
        return None

    def check(self, scanner: Scanner, method: str, *, scans: int = 1, binning: int = 1) -> None:
        """Refuse a batch of cone scans that is too large. ``binning`` is what the detector has had already."""
        beam, grid = scanner.geometry, scanner.image
        if not isinstance(beam, ConeBeam) or not isinstance(grid, VolumeGrid):
            return
        copies = method_class(method).peak_copies

        def refusal(name: str, copies: tuple[float, float], free: float, workers: int) -> str | None:
            one = needed_bytes(copies, math.prod(grid.shape), math.prod(beam.shape))
            if (needed := workers * (_BASE + scans * (one - _BASE))) <= free:
                return None
            count = workers * scans
            fewer = "use fewer --workers" if workers > 1 else "give one scan at a time"
            cure = fewer if one <= free else _smaller(beam, grid, copies, free / count, binning)
            voxels, readings = (" × ".join(map(str, each.shape)) for each in (grid, beam))
            return (
                f"{method} needs about {needed / 1e9:,.1f} GB for {f'{count} times ' if count > 1 else ''}{voxels} "
                f"voxels from {readings} readings, and {free / 1e9:.1f} GB of {name} are free; {cure}"
            )

        message = refusal("memory", copies if self._device == CPU else _BESIDE_A_GPU, self._host_bytes, self._workers)
        if self._device.type == "cuda" and (on_gpu := refusal("GPU memory", copies, *self._gpu_bytes_and_workers)):
            message = f"{on_gpu}, or use --device cpu"
        if message and self._may_use_cpu:
            message = refusal("memory", copies, self._host_bytes, self._workers)
        if message:
            raise DoesNotFitError(message)

    @functools.cached_property
    def _host_bytes(self) -> float:
        return free_bytes()

    @functools.cached_property
    def _gpu_bytes_and_workers(self) -> tuple[float, int]:
        device = self._device
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        sharing = math.ceil(self._workers / torch.cuda.device_count()) if device.index is None else self._workers
        return torch.cuda.mem_get_info(device)[0] + unused, sharing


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
