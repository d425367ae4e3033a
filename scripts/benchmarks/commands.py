"""Whole ``torchmar reconstruct`` commands: beside ASTRA, on a busy machine, and on many slices."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import torch
from numpy.typing import ArrayLike
from printing import header, row

import torchmar
from benchmarks.clock import alone, busy, in_turns
from benchmarks.projectors import astra_seconds, projector

_SINOGRAMS, _IMAGES = 4, 8  # in the stack and in the series
Trials = dict[object, Callable[[], ArrayLike]]


class Commands:
    """It writes the inputs into ``folder``. All are of the drawn pelvis with two hips, or XCIST's scan of real ones."""

    def __init__(self, folder: Path, xcist: Path | None, rounds: int) -> None:
        self._out, self._rounds, operator = folder / "out", rounds, projector()
        scanner = torchmar.Scanner(operator.geometry, operator.grid, torchmar.DataFormat(kind="counts", kvp=130))
        scans = [torchmar.simulate("pelvis", scanner, seed=seed) for seed in range(_SINOGRAMS)]
        torchmar.save_scan(dataclasses.replace(scans[0], truth_hu=None), folder / "scan.npz")
        self._stack, self._series = folder / "stack.npz", folder / "series.nii"
        torchmar.save_scan(torchmar.Scan(np.stack([scan.sinogram for scan in scans]), scans[0].scanner), self._stack)
        steel = (torchmar.simulate("pelvis", scanner, metal="steel", seed=seed) for seed in range(_IMAGES))
        volume = np.stack([torchmar.reconstruct(scan, method="fbp").T for scan in steel], axis=-1).clip(-1024, 3071)
        nibabel.save(nibabel.Nifti1Image(volume, np.diag([*[operator.grid.pixel_mm] * 2, 2, 1])), self._series)
        self._scans: dict[str, list[object]] = {"drawn hips": [folder / "scan.npz"]}
        if xcist:
            hips = xcist / "hips_titanium_900x1000.raw"
            self._scans["XCIST hips"] = [hips, "--scanner", "aapm", "--pixel-mm", 0.976562]
        for scan in self._scans.values():  # warms the caches
            self._run(*scan)
            self._run(*scan, "--method", "wpsart-pics", "--iterations", 2, "--prior-iterations", 2)

    def beside_astra(self) -> None:
        trials: Trials = {"pair": lambda: sum(astra_seconds(projector()))}
        for name, scan in self._scans.items():
            for method in ("nmar", "wpsart-pics", "auto"):
                trials[f"`{method}`, {name}"] = functools.partial(self._run, *scan, "--method", method)
        trials[f"`auto`, each of {_IMAGES} images"] = lambda: self._run(self._series) / [_IMAGES, _IMAGES, 1]
        figures = in_turns(trials, self._rounds)
        pair = figures.pop("pair")
        print(f"\nA pair is {pair:.1f} s.")
        header("Command", "Whole command", "Without start-up", "Peak memory")
        for label, (*times, peak) in figures.items():
            row(label, *(f"{each:.1f} s, {each / pair:.2f} pairs" for each in times), f"{peak:.2f} GB")
        row("`torchmar --help`", f"{min(alone('-m', 'torchmar', '--help')[0] for _ in range(3)):.2f} s", "", "")

    def when_busy(self) -> None:
        name, scan = list(self._scans.items())[-1]
        methods, loads = ("wpsart-pics", "auto"), (0, 1, 3)
        trials: Trials = {
            (method, load): functools.partial(self._run, *scan, "--method", method, others=load)
            for method in methods
            for load in loads
        }
        figures = in_turns(trials, self._rounds)
        header(f"The {name}, without start-up", "Idle", *(f"Beside {load} busy" for load in loads[1:]))
        for method in methods:
            times = [figures[method, load][1] for load in loads]
            row(f"`{method}`", *(f"{each:.1f} s, {each / times[0]:.2f}×" for each in times))

    def on_many_slices(self) -> None:
        inputs = {f"{_SINOGRAMS} sinograms": self._stack, f"{_IMAGES} images": self._series}
        counts = 1, torch.get_num_threads()
        trials: Trials = {
            (name, count): functools.partial(self._run, path, threads=count)
            for name, path in inputs.items()
            for count in counts
        }
        for name in inputs:
            trials[name, 1]()  # one thread has kernels of its own
        figures = in_turns(trials, self._rounds)
        header("Whole `auto` command", "On 1 thread", f"On {counts[1]} threads", "Gain")
        for name in inputs:
            one, many = (figures[name, count] for count in counts)
            row(name, *(f"{each[0]:.1f} s, {each[2]:.2f} GB" for each in (one, many)), f"{one[0] / many[0]:.2f}×")

    def _run(self, *arguments: object, others: int = 0, threads: int | None = None) -> np.ndarray:
        """Seconds in all, seconds from opening the input to the last file, and peak GB."""
        command = "-m", "torchmar", "reconstruct", *arguments, "--device", "cpu", "--out", self._out, "--overwrite"
        with busy(others), mock.patch.dict(os.environ, {} if threads is None else {"OMP_NUM_THREADS": str(threads)}):
            whole, peak, _ = alone(*command)
        return np.array([whole, json.loads((self._out / "run.json").read_text())["timings_s"]["total"], peak])
