"""One scan to one run folder."""

import contextlib
import platform
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchmar
from torchmar.io import runs
from torchmar.io.scanners import to_tables
from torchmar.methods.factory import make_method
from torchmar.methods.settings import Settings
from torchmar.physics.calibration import USUAL_KVP, DataFormat
from torchmar.physics.scan import Scan
from torchmar.projection import FBP, Projector
from torchmar.report.metrics import Truth
from torchmar.report.pictures import save_panels
from torchmar.report.tensorboard import TensorBoardLog
from torchmar.solvers import Callback, Iteration
from torchmar.support.errors import InputError

RESULTS = ("image.npy", "run.json", "picture.png")


def choose_device(name: str) -> torch.device:
    """The named device, if it works. ``auto`` is a CUDA GPU where there is one, and else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"the device '{name}' is not available to this PyTorch; use --device cpu") from None
    return device


class Run:
    """Building it checks the input and writes nothing, so bad input leaves no folder behind."""

    def __init__(self, scan: Scan, settings: Settings, device: torch.device, backend: str = "auto") -> None:
        if scan.sinogram.ndim != 2:
            raise InputError(f"the sinogram has shape {scan.sinogram.shape}; give one slice")
        self._started = time.perf_counter()
        self.scan, self.settings, self.device = scan, settings, device
        self.projector = Projector(scan.scanner.geometry, scan.scanner.image, backend=backend)
        self.backend = self.projector.backend_on(device)
        self.method = make_method(self.projector, scan.scanner.data, **settings.model_dump()).to(device)

    def execute(self, folder: Path, source: str, progress: Callback | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Reconstruct and fill ``folder``. Returns the image in HU, and the contents of ``run.json``."""
        scan, method = self.scan, self.method
        tables = to_tables(scan.scanner) | {"method": self.settings.model_dump(mode="json")}
        truth = None if scan.truth_hu is None else Truth(scan.truth_hu, scan.truth_metal, scan.scanner.image.pixel_mm)
        sinogram = torch.as_tensor(np.array(scan.sinogram, np.float32), device=self.device)
        stale_events = list(folder.glob("events.out.tfevents.*"))
        with contextlib.closing(TensorBoardLog(folder, method.to_hu, truth)) as log, torch.no_grad():

            def report(iteration: Iteration) -> None:
                log(iteration)
                if progress is not None:
                    progress(iteration)

            log.parameters(tables)
            prepared = time.perf_counter()
            result = method.run(sinogram, callback=report)
            hu = method.to_hu(result.image).cpu().numpy()
            solved = time.perf_counter()
            log.result(result)
            panels: dict[str, np.ndarray] = {self.settings.method: hu}
            if self.settings.method != "fbp":
                before = FBP(self.projector, window=self.settings.window)(method.calibration(sinogram).corrected)
                panels = {"uncorrected": method.to_hu(before).cpu().numpy()} | panels
        save_panels(folder / "picture.png", [panels if truth is None else panels | {"truth": truth.hu}])
        runs.write_image(folder, hu)
        for events in stale_events:
            events.unlink()
        record = {
            "input": source,
            "configuration": tables,
            "device": str(self.device),
            "backend": self.backend,
            "threads": torch.get_num_threads(),
            "versions": versions(),
            "timings_s": {
                "setup": round(prepared - self._started, 3),
                "reconstruction": round(solved - prepared, 3),
                "total": round(time.perf_counter() - self._started, 3),
            },
            "metal_pixels": None if result.metal is None else int(result.metal.sum()),
            "estimates": result.estimates,
            "errors": {} if truth is None else truth.errors(hu),
            "warnings": [*_assumptions(scan.scanner.data, self.settings), *result.warnings],
        }
        runs.write_record(folder, record)
        return hu, record


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "spekpy", "xraydb")}
    return {"torchmar": torchmar.__version__, "python": platform.python_version(), **libraries}


def _assumptions(data: DataFormat, settings: Settings) -> list[str]:
    notes = []
    needs_spectrum = data.kind != "water-corrected" or settings.method.startswith("wpsart")
    if needs_spectrum and data.kvp is None and data.spectrum is None:
        notes.append(f"the scanner gives neither kvp nor spectrum, so {USUAL_KVP:g} kVp was assumed")
    if data.kind == "counts" and data.photons is None:
        notes.append("the scanner does not give photons, so the brightest rays were taken to be air")
    return notes
