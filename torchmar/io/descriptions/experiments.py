"""Simulating what a config file describes."""

from pathlib import Path
from typing import Any

import numpy as np

from torchmar.geometry import ImageGrid
from torchmar.io.descriptions.scanners import Tables, from_tables, merge, to_tables
from torchmar.io.images.slices import read_slice
from torchmar.physics.scan import Scan
from torchmar.simulation.acquisition import PHANTOMS, default_scanner, simulate
from torchmar.support.errors import InputError, suggest


def simulate_from(source: str | Path, tables: Tables, pixel_mm: float | None = None) -> Scan:
    """Scan a phantom or a slice's file. What ``tables`` leave out is as in the paper; a slice keeps its own grid."""
    subject: str | np.ndarray
    image: dict[str, Any]
    if isinstance(source, str) and source in PHANTOMS:
        subject, default, image = source, default_scanner(source), {"pixel_mm": pixel_mm}
    elif not Path(source).exists():
        raise InputError(f"'{source}' is neither a file nor a phantom; {suggest(str(source), PHANTOMS)}")
    else:
        subject, own_mm = read_slice(Path(source))
        if (pixel_mm := pixel_mm or own_mm or tables.get("image", {}).get("pixel_mm")) is None:
            raise InputError(f"{source} does not give its pixel size; add --pixel-mm")
        default = default_scanner(ImageGrid(size=subject.shape, pixel_mm=pixel_mm))
        image = {"size": subject.shape, "pixel_mm": pixel_mm}
    scanner = from_tables(merge(to_tables(default), tables, {"image": image}))
    return simulate(subject, scanner, **tables.get("simulation", {}))
