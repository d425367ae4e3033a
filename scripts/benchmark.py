"""Time and memory beside ASTRA, deepinv and RTK, in one run. It prints the tables of docs/speed.md.

    pip install ".[test]" && pip install --no-deps deepinv
    python scripts/benchmark.py --xcist ../shared/data/xcist
    pip install itk-rtk && python scripts/benchmark.py --only cone

A pair is the time of one forward and one back projection by ASTRA's CPU line_fanflat. Run it on an idle machine.
"""

import dataclasses
import importlib.metadata
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import click
import nibabel
import numpy as np
import torch
from printing import header, row

import torchmar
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


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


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
    return seconds(lambda: astra.create_sino(image, peer), 2), seconds(
        lambda: astra.create_backprojection(sinogram, peer), 2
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


def alone(*arguments: object) -> tuple[float, float, str]:
    """Seconds, peak GB and output of Python with these arguments. A small process starts it, to inherit no peak."""
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command, started = [sys.executable, "-c", starter, sys.executable, *map(str, arguments)], time.perf_counter()
    *output, peak = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return (
        time.perf_counter() - started,
        int(peak) * (1e-9 if sys.platform == "darwin" else 1.024e-6),
        "\n".join(output),
    )


def compare_projectors(astra: tuple[float, float], threads: int) -> None:
    def report(name: str, *how: object, times: tuple[float, float]) -> None:
        row(name, *how, *(f"{mine * 1e3:.0f} ms, {peer / mine:.1f}×" for mine, peer in zip(times, astra, strict=True)))

    header("Projector", "Threads", "Batch", "Forward, and speed over ASTRA", "Adjoint, and speed over ASTRA")
    report("ASTRA `line_fanflat`", 1, 1, times=astra)
    operator = projector()
    for count in sorted({1, threads}):
        torch.set_num_threads(count)
        for batch in (1, 8):
            report("torchmar", count, batch, times=ours(operator, batch))
            if importlib.util.find_spec("deepinv"):
                report("deepinv `Radon`", count, batch, times=deepinv_seconds(operator, batch))
    shifted = torchmar.Projector(operator.geometry, operator.grid.replace(center_mm=(0.1, 0)))
    report("torchmar, image off centre", threads, 1, times=ours(shifted, 1))
    if torch.cuda.is_available():
        for batch in (1, 8):
            report(f"torchmar on {torch.cuda.get_device_name()}", "", batch, times=ours(operator, batch, "cuda"))


def count_cycles(threads: int) -> None:
    """A ray step is one ray crossing one row or column of pixels."""
    clock = re.search(r"cpu MHz\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text()) if sys.platform == "linux" else None
    operator = projector()
    spans = ray_table(Layout(operator.geometry, operator.grid))[..., 2]
    steps = int(((spans >> SPAN_BITS & SPAN_MASK) - (spans & SPAN_MASK)).sum())
    if clock:
        forward, back = (each * threads * float(clock[1]) * 1e6 / steps for each in ours(operator, 1))
        print(f"\n{steps:.3g} ray steps. Cycles each at {clock[1]} MHz: {forward:.2f} forward, {back:.2f} adjoint.")


def time_command(command: list[object], out: Path) -> tuple[float, float, float]:
    """Seconds in all, seconds of the reconstruction, and peak GB."""
    whole, peak, _ = alone(*command)
    return whole, json.loads((out / "run.json").read_text())["timings_s"]["reconstruction"], peak


def time_commands(pair: float, xcist: Path | None) -> None:
    header("Command", "Whole command", "Reconstruction alone", "Peak memory")
    operator = projector()
    scanner = torchmar.Scanner(operator.geometry, operator.grid, torchmar.DataFormat(kind="counts", kvp=130))
    with tempfile.TemporaryDirectory() as name:
        scan, out = Path(name) / "scan.npz", Path(name) / "out"
        torchmar.save_scan(dataclasses.replace(torchmar.simulate("pelvis", scanner), truth_hu=None), scan)
        runs: dict[str, list[object]] = {
            f"`{method}`, titanium hips": [scan, "--method", method] for method in ("nmar", "wpsart-pics", "auto")
        }
        if xcist:
            hips = xcist / "hips_titanium_900x1000.raw"
            runs["`auto`, XCIST hips"] = [hips, "--scanner", "aapm", "--pixel-mm", 0.976562]
        for label, arguments in runs.items():
            command = ["-m", "torchmar", "reconstruct", *arguments, "--device", "cpu", "--out", out, "--overwrite"]
            alone(*command, "--iterations", 2, "--prior-iterations", 2)  # warms the caches
            whole, part, peak = min(time_command(command, out) for _ in range(2))  # the best of two, as for ASTRA
            row(label, *(f"{each:.1f} s, {each / pair:.2f} pairs" for each in (whole, part)), f"{peak:.2f} GB")
        time_images(pair, Path(name))
    row("`torchmar --help`", f"{min(alone('-m', 'torchmar', '--help')[0] for _ in range(3)):.2f} s", "", "")


def time_images(pair: float, folder: Path) -> None:
    """A series of clipped slices that all have steel hips. Times are for each slice."""
    operator, count = projector(), 8
    scanner = torchmar.Scanner(operator.geometry, operator.grid, torchmar.DataFormat(kind="counts", kvp=130))
    scans = (torchmar.simulate("pelvis", scanner, metal="steel", seed=seed) for seed in range(count))
    volume = np.stack([torchmar.reconstruct(scan, method="fbp").T for scan in scans], axis=-1).clip(-1024, 3071)
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([*[operator.grid.pixel_mm] * 2, 2, 1])), folder / "series.nii")
    command: list[object] = ["-m", "torchmar", "reconstruct", folder / "series.nii", "--device", "cpu"]
    runs = (time_command([*command, "--out", folder / "series", "--overwrite"], folder / "series") for _ in range(2))
    whole, part, peak = min(runs)
    times = (f"{each / count:.1f} s, {each / count / pair:.2f} pairs" for each in (whole, part))
    row(f"`auto`, each of {count} images", *times, f"{peak:.2f} GB")


def measure_growth() -> None:
    header("Image", "Views × bins", "Forward", "Adjoint", "Peak memory, torch included")
    for size, rays in ((256, 1), (512, 1), (1024, 1), (512, 10)):
        _, peak, output = alone(__file__, "--one", size, rays)
        times = (f"{each * 1e3:.0f} ms" for each in json.loads(output))
        row(f"{size}²", "{} × {}".format(*projector(size, rays).sinogram_shape), *times, f"{peak:.2f} GB")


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
        alone(Path(__file__).with_name("rtk_peer.py"), given, found)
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
    _, peak, output = alone(__file__, "--fdk", size)
    print(
        f"\nFDK of {size}³ from {size} views of {size}² takes {float(output):.1f} s. "
        f"The process peaks at {peak:.2f} GB, of which input and output are {8e-9 * size**3:.2f} GB."
    )


@click.command(help=__doc__)
@click.option("--xcist", type=click.Path(exists=True, path_type=Path), help="The folder of the XCIST scans.")
@click.option("--only", type=click.Choice(["projectors", "commands", "growth", "cone"]), help="Just this table.")
@click.option("--one", type=(int, float), hidden=True)
@click.option("--fdk", type=int, hidden=True)
def main(xcist: Path | None, only: str | None, one: tuple[int, float] | None, fdk: int | None) -> None:
    if fdk:
        operator, projections = torchmar.FBP(cone_projector(fdk)), torch.rand(fdk, fdk, fdk)
        print(seconds(lambda: operator(projections), 1))
        return
    if one:
        print(json.dumps(ours(projector(*one), 1)))
        return
    if only == "cone":
        measure_cones()
        return
    astra, threads = astra_seconds(projector()), torch.get_num_threads()
    print(f"{os.cpu_count()} cores, {threads} threads. A pair is {sum(astra):.1f} s.")
    if only in (None, "projectors"):
        compare_projectors(astra, threads)
        count_cycles(threads)
    if only in (None, "commands"):
        time_commands(sum(astra), xcist)
    if only in (None, "growth"):
        measure_growth()
    if only is None:
        measure_cones()


if __name__ == "__main__":
    main()
