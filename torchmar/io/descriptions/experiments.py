"""Simulating what a config file describes."""

from pathlib import Path
from typing import Any

import numpy as np

from torchmar.geometry import ImageGrid, VolumeGrid
from torchmar.io.descriptions import cones
from torchmar.io.descriptions.scanners import Tables, from_tables, merge, to_tables
from torchmar.io.images.slices import read_slice
from torchmar.physics.scan import Scan, Scanner
from torchmar.simulation.acquisition import PHANTOMS, default_scanner, simulate
from torchmar.support.errors import InputError, blaming, suggest


def simulate_from(source: str | Path, tables: Tables, pixel_mm: float | None = None) -> Scan:
    """Scan a phantom or a slice's file. What ``tables`` leave out is as in the paper; a slice keeps its own grid."""
    subject: str | np.ndarray
    image: dict[str, Any]
    if isinstance(source, str) and source in PHANTOMS:
        subject, default, image = source, default_scanner(source), {"pixel_mm": pixel_mm}
        if isinstance(default.image, VolumeGrid):  # a size or a voxel size alone keeps the extent
            with blaming("[image]"):
                image = cones.volume(merge(tables, {"image": image})["image"], default.image).model_dump()
    elif not Path(source).exists():
        raise InputError(f"'{source}' is neither a file nor a phantom; {suggest(str(source), PHANTOMS)}")
    else:
        subject, own_mm = read_slice(Path(source))
        if (pixel_mm := pixel_mm or own_mm or tables.get("image", {}).get("pixel_mm")) is None:
            raise InputError(f"{source} does not give its pixel size; add --pixel-mm")
        default = default_scanner(ImageGrid(size=subject.shape, pixel_mm=pixel_mm))
        image = {"size": subject.shape, "pixel_mm": pixel_mm}
    return simulate(subject, completed(merge(tables, {"image": image}), default), **tables.get("simulation", {}))


def completed(tables: Tables, default: Scanner) -> Scanner:
    """The scanner of ``tables``, and ``default``'s for what they leave out. Nikon's tube counts as given."""
    tube = {key: value for key, value in tables.get("foreign", {}).get("data", {}).items() if key != "kind"}
    return from_tables(merge(to_tables(default), {"data": tube}, tables))
