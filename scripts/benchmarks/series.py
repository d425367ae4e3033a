"""A planning CT as a clinic has it: a long DICOM series with a structure set, and metal in few of its slices."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from printing import header, row

import torchmar
from benchmarks.clock import alone, in_turns
from benchmarks.projectors import astra_seconds, projector
from torchmar.io.cone_results import write_dicom
from torchmar.io.inputs import contents
from torchmar.io.reader import Reader
from torchmar.io.stacks import Structure
from torchmar.runs.work import values_of

_SERIES = (100, 15), (400, 0), (400, 60)  # slices, and those with metal
_SCANS, _SLICE_MM = 4, 2.0
_NOISE_HU = 2  # makes all slices differ, or the work on one would be reused for its twins


def measure_series(rounds: int) -> None:
    """The short series shows whether memory grows, and the one without metal what the other slices cost."""
    trials: dict[object, Callable[[], ArrayLike]] = {"pair": lambda: sum(astra_seconds(projector()))}
    with tempfile.TemporaryDirectory() as folder:
        _run(write_series(Path(folder, "first"), 3, 2))  # warms the caches
        for counts in _SERIES:
            trials[counts] = functools.partial(_run, write_series(Path(folder, str(len(trials))), *counts))
        figures = in_turns(trials, rounds)
    pair = figures["pair"]
    print(f"\nA pair is {pair:.1f} s.")
    header("DICOM series", "With metal", "Whole `auto` command", "Peak memory")
    for counts in _SERIES:
        whole, peak = figures[counts]
        row(f"{counts[0]} slices", counts[1], f"{whole:.1f} s, {whole / pair:.1f} pairs", f"{peak:.2f} GB")


def write_series(folder: Path, slices: int, with_metal: int) -> Path:
    """The drawn pelvis, with two steel hips in its middle slices, and the body's outline on every slice."""
    scanned, clean = _images()
    random, first = np.random.default_rng(0), (slices - with_metal) // 2
    volume = np.empty((slices, *clean.shape), np.int16)
    for number in range(slices):
        image = scanned[number % _SCANS] if first <= number < first + with_metal else clean
        volume[number] = (image + random.integers(-_NOISE_HU, _NOISE_HU + 1, image.shape)).clip(-1024, 3071)
    pixel_mm = projector().grid.pixel_mm
    grid = torchmar.VolumeGrid(size=clean.shape, pixel_mm=pixel_mm, slices=slices, slice_mm=_SLICE_MM)
    (raw := folder / "raw").mkdir(parents=True)
    (study := folder / "study").mkdir()
    write_dicom(raw, volume, grid, "HU", "fbp")
    stack = contents(raw, Reader()).items[0].open()
    stack.export(study, lambda number: values_of(stack.read(number)[0]), "fbp")
    body = Structure("Body", "", (0, 255, 0), lambda _: clean[:, ::-1] > -500)
    assert not list(stack.export_structures(study, [body], "fbp", seg=False))
    return study


@functools.cache
def _images() -> tuple[list[np.ndarray], np.ndarray]:
    operator = projector()
    scanner = torchmar.Scanner(operator.geometry, operator.grid, torchmar.DataFormat(kind="counts", kvp=130))
    scans = [torchmar.simulate("pelvis", scanner, metal="steel", seed=seed) for seed in range(_SCANS)]
    scans.append(torchmar.simulate("pelvis", scanner, implants="none"))
    *scanned, clean = (np.rint(torchmar.reconstruct(scan, method="fbp")) for scan in scans)
    return scanned, clean


def _run(study: Path) -> tuple[float, float]:
    """Seconds and peak GB."""
    with tempfile.TemporaryDirectory() as out:
        return alone("-m", "torchmar", "reconstruct", study, "--device", "cpu", "--out", out)[:2]
