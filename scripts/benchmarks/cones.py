"""The cone beam's projectors and FDK beside RTK's."""

import importlib.metadata
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from printing import header, row

import torchmar
from benchmarks.clock import alone, seconds
from benchmarks.projectors import ours


def cone_projector(size: int, **changes: float) -> torchmar.Projector:
    """``size``³ voxels, and as many views of ``size``². At 192 they are 1.3 mm, and the pixels 2 mm."""
    scale = 192 / size
    detector = {"rows": size, "bins": size, "row_mm": 2 * scale, "bin_mm": 2 * scale}
    geometry = torchmar.ConeBeam(
        views=size, source_to_center_mm=1000, source_to_detector_mm=1500, **detector, **changes
    )
    grid = torchmar.VolumeGrid(size=size, pixel_mm=1.3 * scale, slices=size, slice_mm=1.3 * scale)
    return torchmar.Projector(geometry, grid)


def cone_seconds(operator: torchmar.Projector, device: str = "cpu") -> tuple[float, ...]:
    """Forward, adjoint and FDK."""
    fdk, projections = torchmar.FBP(operator).to(device), 1 + torch.rand(operator.sinogram_shape, device=device)
    return *ours(operator, 1, device), seconds(lambda: float(fdk(projections)[0, 0, 0]))


def rtk_seconds(operator: torchmar.Projector, threads: int) -> list[float]:
    assert isinstance(operator.geometry, torchmar.ConeBeam)
    volume, grid = 1 + torch.rand(operator.image_shape), operator.grid.model_dump()
    with tempfile.TemporaryDirectory() as name:
        given, found, arrays = Path(name) / "given.npz", Path(name) / "found.npz", {"projections": operator(volume)}
        np.savez(given, poses=operator.geometry.vectors(), volume=volume, threads=threads, **arrays, **grid)
        alone(Path(__file__).parents[1] / "rtk_peer.py", given, found)
        return np.load(found)["seconds"].tolist()


def compare_cones(size: int, threads: int = 2) -> None:
    def report(name: str, times: Sequence[float]) -> None:
        ratios = [f", {peer / mine:.1f}×" for peer, mine in zip(rtk, times, strict=True)] if rtk else [""] * 3
        row(name, *(f"{mine:.2f} s{ratio}" for mine, ratio in zip(times, ratios, strict=True)))

    torch.set_num_threads(threads)
    rtk = rtk_seconds(cone_projector(size), threads) if any(importlib.metadata.distributions(name="itk-rtk")) else []
    header(f"{size}³, on {threads} threads", "Forward", "Adjoint", "FDK")
    if rtk:
        report("RTK", rtk)
    report("torchmar", cone_seconds(cone_projector(size)))
    report("torchmar, detector tilted by 1°", cone_seconds(cone_projector(size, tilt_deg=1)))
    if torch.cuda.is_available():
        report(f"torchmar on {torch.cuda.get_device_name()}", cone_seconds(cone_projector(size), "cuda"))


def measure_cones(compared: int = 192, size: int = 512) -> None:
    compare_cones(compared)
    _, peak, output = alone(sys.argv[0], "--fdk", size)
    print(
        f"\nFDK of {size}³ from {size} views of {size}² takes {float(output):.1f} s. "
        f"The process peaks at {peak:.2f} GB, of which input and output are {8e-9 * size**3:.2f} GB."
    )
