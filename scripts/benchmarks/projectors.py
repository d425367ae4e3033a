"""The fan beam's projectors beside ASTRA's and deepinv's."""

import functools
import importlib.util
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from printing import header, row

import torchmar
from benchmarks.clock import alone, in_turns, seconds
from torchmar.geometry import Layout
from torchmar.geometry.rays import SPAN_BITS, SPAN_MASK, ray_table

SOURCE_MM, DETECTOR_MM, FIELD_MM = 541, 949, 409.6
DEEPINV_SHARE = 10  # it stores a sampling grid for each view, gigabytes in all, so it gets every tenth view


def projector(size: int = 512, rays: float = 1.0) -> torchmar.Projector:
    """At 512², 900 views of 888 bins. Rays keep in step with the size, and ``rays`` multiplies their number."""
    scale = size / 512 * rays**0.5
    geometry = torchmar.FanBeam(
        detector="flat",
        views=4 * round(225 * scale),
        bins=round(888 * scale),
        bin_mm=1 / scale,
        source_to_center_mm=SOURCE_MM,
        source_to_detector_mm=DETECTOR_MM,
    )
    return torchmar.Projector(geometry, torchmar.ImageGrid(size=size, pixel_mm=FIELD_MM / size))


def ours(operator: torchmar.Projector, batch: int, device: str = "cpu") -> tuple[float, float]:
    """Seconds an image, forward and adjoint. The image has no zeros to skip."""
    image = 1 + torch.rand(batch, *operator.image_shape, device=device)
    sinogram = operator(image)
    operator.adjoint(sinogram)
    forward, back = (  # reading a value waits for a GPU
        seconds(lambda: float(operator(image).flatten()[0])),
        seconds(lambda: float(operator.adjoint(sinogram).flatten()[0])),
    )
    return forward / batch, back / batch


def astra_seconds(operator: torchmar.Projector) -> tuple[float, float]:
    import astra

    beam, pixel_mm = operator.geometry, operator.grid.pixel_mm
    lengths = SOURCE_MM / pixel_mm, (DETECTOR_MM - SOURCE_MM) / pixel_mm
    rays = astra.create_proj_geom("fanflat", beam.bin_mm / pixel_mm, beam.bins, beam.view_angles(), *lengths)
    peer = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(*operator.image_shape))
    image, sinogram = np.ones(operator.image_shape, np.float32), np.ones(operator.sinogram_shape, np.float32)
    return seconds(lambda: astra.create_sino(image, peer), 1), seconds(
        lambda: astra.create_backprojection(sinogram, peer), 1
    )


def deepinv_seconds(operator: torchmar.Projector, batch: int) -> tuple[float, float]:
    """Its Radon module, with autograd for the adjoint as in its Tomography. That one file needs only torch."""
    package = importlib.util.find_spec("deepinv")
    assert package is not None
    path = Path(package.origin or "").parent / "physics" / "functional" / "radon.py"
    spec = importlib.util.spec_from_file_location("radon", path)
    assert spec is not None
    assert spec.loader is not None
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    fan = {
        "pixel_spacing": operator.grid.pixel_mm,
        "source_radius": SOURCE_MM,
        "detector_radius": DETECTOR_MM - SOURCE_MM,
        "n_detector_pixels": operator.geometry.bins,
        "detector_spacing": operator.geometry.bin_mm,
    }
    angles = torch.tensor(np.degrees(operator.geometry.view_angles()[::DEEPINV_SHARE])).float()
    peer = module.Radon(operator.image_shape[0], angles, fan_beam=True, fan_parameters=fan)
    image = torch.rand(batch, 1, *operator.image_shape, requires_grad=True)
    sinogram = peer(image)
    forward = seconds(lambda: peer(image.detach()), 1)
    back = seconds(lambda: torch.autograd.grad(sinogram, image, torch.ones_like(sinogram)), 1)
    return forward * DEEPINV_SHARE / batch, back * DEEPINV_SHARE / batch


def compare_projectors(rounds: int) -> None:
    def on(threads: int, timer: Callable[..., tuple[float, float]], *arguments: object) -> tuple[float, float]:
        torch.set_num_threads(threads)
        return timer(*arguments)

    operator, threads, peer = projector(), torch.get_num_threads(), ("ASTRA `line_fanflat`", 1, 1)
    shifted = torchmar.Projector(operator.geometry, operator.grid.replace(center_mm=(0.1, 0)))
    trials = {peer: functools.partial(astra_seconds, operator)}
    for count in sorted({1, threads}):
        for batch in (1, 8):
            trials["torchmar", count, batch] = functools.partial(on, count, ours, operator, batch)
    trials["torchmar, image off centre", threads, 1] = functools.partial(on, threads, ours, shifted, 1)
    if importlib.util.find_spec("deepinv"):
        trials["deepinv `Radon`", threads, 1] = functools.partial(on, threads, deepinv_seconds, operator, 1)
    for batch in (1, 8) if torch.cuda.is_available() else ():
        trials[f"torchmar on {torch.cuda.get_device_name()}", 1, batch] = functools.partial(
            ours, operator, batch, "cuda"
        )
    times = in_turns(trials, rounds)
    header("Projector", "Threads", "Batch", "Forward, and speed over ASTRA", "Adjoint, and speed over ASTRA")
    for how, own in times.items():
        row(*how, *(f"{mine * 1e3:.0f} ms, {its / mine:.1f}×" for mine, its in zip(own, times[peer], strict=True)))
    count_cycles(threads, times["torchmar", threads, 1])


def count_cycles(threads: int, times: np.ndarray) -> None:
    """A ray step is one ray crossing one row or column of pixels."""
    clock = re.search(r"cpu MHz\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text()) if sys.platform == "linux" else None
    operator = projector()
    spans = ray_table(Layout(operator.geometry, operator.grid))[..., 2]
    steps = int(((spans >> SPAN_BITS & SPAN_MASK) - (spans & SPAN_MASK)).sum())
    if clock:
        forward, back = (each * threads * float(clock[1]) * 1e6 / steps for each in times)
        print(f"\n{steps:.3g} ray steps. Cycles each at {clock[1]} MHz: {forward:.2f} forward, {back:.2f} adjoint.")


def measure_growth() -> None:
    header("Image", "Views × bins", "Forward", "Adjoint", "Peak memory, torch included")
    for size, rays in ((256, 1), (512, 1), (1024, 1), (512, 10)):
        _, peak, output = alone(sys.argv[0], "--one", size, rays)
        times = (f"{each * 1e3:.0f} ms" for each in json.loads(output))
        row(f"{size}²", "{} × {}".format(*projector(size, rays).sinogram_shape), *times, f"{peak:.2f} GB")
