"""Whole commands on a cone scan of a real size: a drawn limb with screws, written to disk view by view."""

import json
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from printing import header, row

import torchmar
from benchmarks.clock import alone
from torchmar.metrics.truth import Truth
from torchmar.physics.materials import attenuation

_PHOTONS, _KVP = 50_000, 120
_SOURCE_MM, _DETECTOR_MM, _FIELD_MM = 600.0, 1000.0, 160.0


class Ellipsoid(NamedTuple):
    """It takes the place of the material ``within`` which it lies."""

    material: str
    within: str | None
    centre_mm: tuple[float, float, float]
    radii_mm: tuple[float, float, float]
    angle_deg: float = 0.0

    def unit(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Vectors in the frame where it is a unit ball."""
        cos, sin = np.cos(np.radians(self.angle_deg)), np.sin(np.radians(self.angle_deg))
        turned = cos * x + sin * y, cos * y - sin * x, z
        return tuple(each / radius for each, radius in zip(turned, self.radii_mm, strict=True))


_LIMB = [
    Ellipsoid("water", None, (0, 0, 0), (70, 58, 72)),
    Ellipsoid("bone", "water", (-12, 4, 0), (30, 26, 50)),
    Ellipsoid("water", "bone", (-12, 4, 0), (27, 23, 46)),
    Ellipsoid("bone", "water", (40, -14, 0), (7, 6, 35)),
    Ellipsoid("titanium", "water", (-12, 12, 0), (18, 2.5, 2.5), 10),
    Ellipsoid("titanium", "water", (-12, -2, 18), (18, 2, 2), -25),
    Ellipsoid("steel", "water", (-18, -6, -8), (3, 3, 20)),
    Ellipsoid("steel", "water", (30, 24, 0), (2, 2, 2)),
]


def write_scan(folder: Path, views: int, size: int) -> torchmar.VolumeGrid:
    """``scan.npy`` with counts from exact chords, and ``scanner.toml``."""
    pixel_mm = _FIELD_MM / size
    pitch = pixel_mm * _DETECTOR_MM / _SOURCE_MM
    (folder / "scanner.toml").write_text(
        f'[geometry]\nkind = "cone-flat"\nviews = {views}\nrows = {size}\nbins = {size}\nrow_mm = {pitch}\n'
        f"bin_mm = {pitch}\nsource_to_center_mm = {_SOURCE_MM}\nsource_to_detector_mm = {_DETECTOR_MM}\n"
        f"[image]\nsize = {size}\nslices = {size}\npixel_mm = {pixel_mm}\nslice_mm = {pixel_mm}\n"
        f'[data]\nkind = "counts"\nkvp = {_KVP}\nphotons = {_PHOTONS}\n'
    )
    names = sorted({each.material for each in _LIMB})
    spectrum = torchmar.Spectrum.tube(_KVP).binned(12.0)
    per_mm = torch.tensor(np.stack([attenuation(name, spectrum.energies_kev) for name in names], 1) / 10).float()
    photons = _PHOTONS * (spectrum.weights / spectrum.weights.sum()).detach().float()
    along, random = (np.arange(size) - (size - 1) / 2) * pitch, torch.Generator().manual_seed(0)
    with (folder / "scan.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<u2", "fortran_order": False, "shape": (views, size, size)}
        )
        for angle in np.arange(views) * 2 * np.pi / views:
            paths = np.zeros((len(names), size, size), np.float32)
            for shape in _LIMB:
                box, chords = _chords(shape, angle, along)
                paths[names.index(shape.material)][box] += chords
                if shape.within:
                    paths[names.index(shape.within)][box] -= chords
            mean = photons @ (-per_mm @ torch.from_numpy(paths).flatten(1)).exp_()
            counts = mean + mean.sqrt() * torch.randn(mean.shape, generator=random)
            file.write(counts.round_().clamp_(0, 65535).numpy().astype("<u2").tobytes())
    return torchmar.VolumeGrid(size=size, pixel_mm=pixel_mm, slices=size, slice_mm=pixel_mm)


def _chords(shape: Ellipsoid, angle: float, along: np.ndarray) -> tuple[tuple[slice, slice], np.ndarray]:
    """The rows and bins around its shadow in one view, and its chords there in mm."""
    cos, sin, (x, y, z) = np.cos(angle), np.sin(angle), shape.centre_mm
    reach = max(shape.radii_mm[:2])
    scales = _DETECTOR_MM / (_SOURCE_MM - x * cos - y * sin + np.array([-reach, reach]))

    def around(middle: float, radius: float) -> slice:
        ends = np.outer([middle - radius, middle + radius], scales)
        return slice(*np.searchsorted(along, [ends.min(), ends.max()]))

    rows, bins = around(-z, shape.radii_mm[2]), around(y * cos - x * sin, reach)
    ray = -_DETECTOR_MM * cos - along[bins] * sin, -_DETECTOR_MM * sin + along[bins] * cos, -along[rows, None]
    step, source = shape.unit(*ray), shape.unit(_SOURCE_MM * cos - x, _SOURCE_MM * sin - y, np.array(-z))

    def dot(one: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...]) -> np.ndarray:
        return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]

    square = dot(step, step)
    inside = (dot(step, source) ** 2 - square * (dot(source, source) - 1)).clip(0)
    return (rows, bins), 2 * np.sqrt(inside * dot(ray, ray)) / square


def middle_truth(grid: torchmar.VolumeGrid) -> Truth:
    """Of the slice below the middle, from 3 × 3 points in each pixel."""
    plane = grid.plane()
    x, y = plane.resampled([slice(0, side) for side in plane.size], 1 / 3).coordinates_mm()
    z, hu = grid.heights_mm()[grid.slices // 2], np.full((y.size, x.size), -1000.0)
    metal = np.zeros(hu.shape)
    for shape in _LIMB:
        offsets = (place - centre for place, centre in zip((x, y, z), shape.centre_mm, strict=True))
        inside = sum(each**2 for each in shape.unit(*offsets)) < 1
        hu[inside] = 1000 * (attenuation(shape.material) / attenuation("water") - 1)
        metal[inside] = shape.material not in ("water", "bone")
    hu, metal = (each.reshape(plane.size[0], 3, -1, 3).mean((1, 3)) for each in (hu, metal))
    return Truth(hu, metal, grid.pixel_mm)


def measure_large(views: int, size: int) -> None:
    """The scan and the results are in ``TMPDIR``."""
    header(
        f"{views} views of {size}² into {size}³", "Whole command", "CPU time", "Peak", "Estimate", "RMSE", "Sharpness"
    )
    with tempfile.TemporaryDirectory() as name:
        folder, first = Path(name), None
        truth = middle_truth(write_scan(folder, views, size))
        for method in ("fbp", "auto"):
            given = folder / "scan.npy", "--scanner", folder / "scanner.toml", "--method", method, "--device", "cpu"
            with tempfile.TemporaryDirectory() as out:
                before = sum(os.times()[2:4])
                whole, peak, _ = alone("-m", "torchmar", "reconstruct", *given, "--out", out)
                cpu = sum(os.times()[2:4]) - before
                notes = json.loads(Path(out, "run.json").read_text("utf-8"))["notes"]
                scores = truth.benchmark(np.array(np.load(Path(out, "image.npy"), mmap_mode="r")[size // 2]))
            first = first or (whole, cpu)
            times = (f"{each:.0f} s, {each / base:.1f}×" for each, base in zip((whole, cpu), first, strict=True))
            estimate = "".join(re.findall(r"in about (\S+ GB)", " ".join(notes)))
            row(
                f"`{method}`",
                *times,
                f"{peak:.2f} GB",
                estimate,
                f"{scores['body']:.0f} HU",
                f"{scores['sharpness']:.2f}",
            )
