"""Writes what ``stored/`` holds into the working folder. It runs on commit 79b3152 only; see README.md."""

import contextlib
import json
from pathlib import Path
from unittest import mock

import numpy as np
import portable
from torchmar.batch import work

import torchmar
from torchmar.cli import main
from torchmar.io import scanners
from torchmar.methods.settings import Settings
from torchmar.simulation import Simulation


def write_toml(name, tables):
    lines = ["version = 1"]
    for title, table in tables.items():
        lines += [f"\n[{title}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    Path(name).write_text("\n".join(lines) + "\n")


beam = torchmar.FanBeam(
    views=40, bins=44, bin_mm=15, start_deg=90, center_bin=21.75, reverse_bins=True, detector="arc",
    source_to_center_mm=560, source_to_detector_mm=980,
)  # fmt: skip
data = torchmar.DataFormat(kind="counts", kvp=120, photons=1e6, water_per_cm=0.193, key="sinogram")
scanner = torchmar.Scanner(beam, torchmar.ImageGrid(size=(24, 32), pixel_mm=11), data)
write_toml("scanner.toml", scanners.to_tables(scanner))

method = Settings(method="wpsart-pics", subsets=4, iterations=8, prior_iterations=4, tolerance=1e-6, metal="titanium")
simulation = Simulation(implants="hips", metal="titanium", noise=False)
records = {"method": method, "simulation": simulation}
write_toml("config.toml", {name: record.model_dump(exclude={"implant"}) for name, record in records.items()})

scans = [torchmar.simulate("pelvis", scanner, noise=False, metal=metal) for metal in ("steel", "titanium")]
arrays = {name: np.stack([getattr(scan, name) for scan in scans]) for name in ("sinogram", "truth_hu", "truth_metal")}
torchmar.save_scan(torchmar.Scan(scanner=scans[0].scanner, **arrays), "scan.npz")

for run in portable.RUNS:  # Ctrl-C during the second slice
    calls = iter([work.solve, mock.Mock(side_effect=KeyboardInterrupt)])
    with (
        portable.as_if_never_moved(),
        mock.patch.object(work, "solve", lambda *given, calls=calls: next(calls)(*given)),
        contextlib.suppress(SystemExit),
    ):
        main(portable.command(run))
